"""The toolbox of a layer's author: the problem, the state, and the closed-form steps and directions.

The names in `__all__` are public. docs/extending.md shows them at work.
"""

from thp_torch.blocks.directions import Direction, rx_analog_direction, rx_digital_direction, turn, tx_analog_direction
from thp_torch.blocks.iterate import Iterate, Moves, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, per_sample
from thp_torch.blocks.step_sizes import Steps
from thp_torch.blocks.steps import stream_errors, update_feedback, update_rx_analog, update_rx_digital, update_tx_analog

__all__ = [
    "Direction",
    "Iterate",
    "Moves",
    "Problem",
    "State",
    "Steps",
    "per_sample",
    "rx_analog_direction",
    "rx_digital_direction",
    "solve",
    "stream_errors",
    "turn",
    "tx_analog_direction",
    "update_feedback",
    "update_rx_analog",
    "update_rx_digital",
    "update_tx_analog",
]
