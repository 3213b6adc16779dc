"""What Python hands to one compiled block, forward or backward. Tensors go by their address, 0 being none."""

from typing import NamedTuple

from thp_torch.kernels.job import Sizes
from thp_torch.system import System

SOLVE, DIRECTIONS, STEP, START = range(4)  # the blocks
BAD_ORDER = 1  # the status of a solve whose order is no permutation


class Operands(NamedTuple):
    """The tensors of a block, or the gradients in them. Each has the samples first."""

    channel: int = 0  # in the lanes' own layout, like the next
    products: int = 0  # all that a solve leaves for the directions and for the backward passes
    rx_digital: int = 0
    rx_analog: int = 0
    tx_analog: int = 0
    order: int = 0
    tx_digital: int = 0
    feedback: int = 0
    score: int = 0
    steps: int = 0  # the last four of `Steps`, which shape the directions
    settings: int = 0  # the first five of `StartSettings`
    direction_p: int = 0
    direction_f: int = 0  # real, as all angles are
    direction_t: int = 0
    size_p: int = 0
    size_f: int = 0
    size_t: int = 0
    velocity_p: int = 0
    velocity_f: int = 0
    velocity_t: int = 0
    last_score: int = 0
    best_score: int = 0
    weights: int = 0  # these three are shared by all samples, but each sample has its own gradient in them
    control_hidden: int = 0
    control_output: int = 0


class BlockSettings(NamedTuple):
    """What is the same in every block of a run."""

    ridge: float
    feedback: bool
    exponent: int
    caution: float
    priorities: int  # float64 [samples, D]
    training: bool  # whether the controller's inputs count as constants
    shapes: int  # int64 [fields, 3]: what `product_shapes` gives


class BlockJob(NamedTuple):
    """One block, for narrowband channels and a hybrid design."""

    sizes: Sizes
    settings: BlockSettings
    block: int = SOLVE
    variant: bool = False  # whether a solve takes the greedy order, or a start is refined
    single_weights: bool = False
    inputs: Operands = Operands()
    outputs: Operands = Operands()
    backward: bool = False  # then the outputs are given too, and the two below are used
    d_inputs: Operands = Operands()
    d_outputs: Operands = Operands()


def product_shapes(system: System) -> list[tuple[int, int, int]]:
    """The matrices, rows and columns of each field of `saved.Products`."""
    users, antennas, tx_antennas = system.channel_shape
    streams = system.total_streams
    tx_chains = system.tx_chains
    chains = max(system.user_chains)
    slots = max(system.user_streams)
    rows = users * slots
    square = (1, streams, streams)
    return [
        (users, slots, chains),
        (users, chains, antennas),
        (1, tx_antennas, tx_chains),
        (1, streams, rows),
        (1, tx_chains, streams),
        square,
        (users, slots, antennas),
        (1, rows, tx_antennas),
        (1, tx_chains, tx_chains),
        (1, rows, tx_chains),
        square,
        square,
        (1, rows, tx_chains),
        (1, 1, 3),
    ]
