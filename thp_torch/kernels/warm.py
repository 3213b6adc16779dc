"""Twin of `begin` in solvers/loop.py, and of `state_of` in blocks/finish.py."""

from thp_torch.kernels.job import COMPLEX_PARTS, Job, transfer
from thp_torch.kernels.linalg import copy_where, energy, scale
from thp_torch.kernels.order import load_order, take_greedy_order
from thp_torch.kernels.problem import UNIT, Problem, State, copy_state, keep_where
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, spread, sqrt
from thp_torch.kernels.simd.stack import one, regroup, rewind, top, transposed
from thp_torch.kernels.steps import reduce, stream_channels, update_tx_digital
from thp_torch.support.linalg import TINY


@kernel
def take_better_start(job: Job, first: int, problem: Problem, state: State, joint: bool) -> None:
    """Put the caller's start into `state` in the lanes where it has the lower J."""
    mark, warm = top(state.order), copy_state(state)
    transfer(job, first, job.start.tx_analog, warm.tx_analog, COMPLEX_PARTS, True)
    transfer(job, first, job.start.feedback, warm.feedback, COMPLEX_PARTS, True)
    transfer(job, first, job.start.rx_analog, warm.rx_analog, COMPLEX_PARTS, True)
    transfer(job, first, job.start.rx_digital, warm.rx_digital, COMPLEX_PARTS, True)
    copy_where(spread(1.0), load_order(job, first, job.start.order, problem), warm.order)
    for m in range(problem.channel.count):
        scale(one(warm.rx_digital, m), problem.levels[UNIT, m].real)
    if problem.is_weighted:
        transfer(job, first, job.start.tx_digital, warm.tx_digital, COMPLEX_PARTS, True)
        _set_uplink_powers(warm)
    keep_where(_solved(job, problem, warm, joint) < _solved(job, problem, state, joint), warm, state)
    rewind(state.order, mark)


@kernel
def _set_uplink_powers(state: State) -> None:
    slots = state.order.columns
    sent = regroup(transposed((state.tx_analog @ state.tx_digital) @ state.order), slots)
    heard, rows = regroup(state.rx_digital @ state.rx_analog, slots), regroup(state.rx_digital, slots)
    for slot in range(slots):
        scale(one(rows, slot), sqrt(energy(one(sent, slot)) / (energy(one(heard, slot)) + TINY)))


@kernel
def _solved(job: Job, problem: Problem, state: State, joint: bool) -> Real:
    combiner, channels = stream_channels(problem, state)
    reduced = reduce(problem, state, combiner, channels)
    if joint and job.greedy and problem.feedback:
        take_greedy_order(problem, state, reduced)
    return update_tx_digital(problem, state, reduced, joint)[0]
