"""Each compiled block as the torch code that defines it, for a backward pass that has to go through torch.

All take the problem and the block's tensors by name, and return its results by name.
"""

from dataclasses import replace

import torch

from thp_torch.blocks.directions import rx_analog_direction, rx_digital_direction, tx_analog_direction
from thp_torch.blocks.iterate import Iterate, Moves, solve as solve_in_torch
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.start import start_matrices
from thp_torch.blocks.state import State
from thp_torch.blocks.step_sizes import DIRECTION_STEPS, StartSettings, Steps
from thp_torch.solvers.engines.blockwise.function import PLAIN_CHANNEL, WEIGHTS, Tensors
from thp_torch.solvers.layers.accelerated import AcceleratedIteration

MATRICES = Moves._fields
DIRECTION_NAMES = ("direction_p", "direction_f", "direction_t")
SIZE_NAMES = ("size_p", "size_f", "size_t")
VELOCITY_NAMES = ("velocity_p", "velocity_f", "velocity_t")
EARLIER_NAMES = ("last_score", "best_score")


def start(refined: bool, problem: Problem, inputs: Tensors) -> Tensors:
    settings = StartSettings._make([*inputs["settings"].unbind(-1), refined])
    return dict(zip(MATRICES, start_matrices(problem, settings), strict=True))


def solve(problem: Problem, inputs: Tensors) -> Tensors:
    state = _solved(problem, inputs)[1].state
    return {"tx_digital": state.tx_digital, "feedback": state.feedback, "score": state.objective}


def directions(problem: Problem, inputs: Tensors) -> Tensors:
    problem, iterate = _solved(problem, inputs)
    steps = Steps(**dict(zip(DIRECTION_STEPS, inputs["steps"].unbind(-1), strict=True)))
    found = [each(problem, iterate, steps) for each in (rx_digital_direction, rx_analog_direction, tx_analog_direction)]
    values, sizes = zip(*found, strict=True)
    return dict(zip(DIRECTION_NAMES + SIZE_NAMES, values + sizes, strict=True))


def step(problem: Problem, inputs: Tensors) -> Tensors:
    problem, iterate = _solved(problem, inputs)
    earlier = (inputs["last_score"], inputs["best_score"]) if "last_score" in inputs else None
    iterate = replace(iterate, velocity=Moves(*(inputs.get(name, 0.0) for name in VELOCITY_NAMES)), earlier=earlier)
    layer = AcceleratedIteration()
    vars(layer).update({name: inputs.get(name) for name in WEIGHTS})
    moved = layer.moved(problem, iterate, layer.velocity(problem, iterate, layer.steps(problem, iterate)))
    velocity = dict(zip(VELOCITY_NAMES, map(torch.as_tensor, moved.velocity), strict=True))
    return velocity | {name: getattr(moved.state, name) for name in MATRICES}


def _solved(problem: Problem, inputs: Tensors) -> tuple[Problem, Iterate]:
    """The solve that the kernel made, in the order that it took."""
    problem = replace(problem, channel=inputs[PLAIN_CHANNEL])
    order = inputs["order"]
    identity = torch.eye(order.shape[-1], dtype=problem.channel.dtype, device=order.device)
    matrices = {name: inputs[name] for name in MATRICES}
    unsolved = State(**matrices, order=order, tx_digital=identity, feedback=identity, objective=problem.power)
    return problem, solve_in_torch(problem, Iterate(unsolved))
