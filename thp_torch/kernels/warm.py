"""Compiled implementation of `begin` in solvers/loop.py, and of `state_of` in blocks/denormalisation.py."""

from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .iterate import NegativeGradients, solve
from .linalg import energy, scale
from .loading import blank_state, load_state
from .problem import NOISE_SCALE, Problem, State, keep_where, state_at
from .simd.lanes import sqrt
from .simd.stack import one, regroup, rewind, top, transposed
from .tolerances import TINY


@kernel
def take_better_start(job: Job, problem: Problem, state: State, joint: bool, gradients: NegativeGradients) -> None:
    """Put the caller's start into `state` in the samples where it has the lower J."""
    mark = top(state.order)
    reorder = joint and job.request.greedy
    warm = state_of(job, problem)
    is_better = (
        solve(problem, warm, reorder, joint, gradients, False).score
        < solve(problem, state, reorder, joint, gradients, False).score
    )
    keep_where(is_better, warm, state)
    rewind(state.order, mark)


@kernel
def state_of(job: Job, problem: Problem) -> State:
    """The caller's earlier design as a state of the normalised problem."""
    state = blank_state(problem)
    load_state(problem, state, job.start, job.request.single)
    for group in range(problem.groups):
        mark = top(state.order)
        own = state_at(state, group)
        for m in range(own.rx_digital.count):
            scale(one(own.rx_digital, m), problem.levels[group, NOISE_SCALE, m].real)
        if problem.shape.is_weighted:
            _set_uplink_powers(own)
        rewind(state.order, mark)
    return state


@kernel
def _set_uplink_powers(state: State) -> None:
    """Scale each row of P to its stream's power in W, as a weighted objective holds √w · P."""
    slots = state.order.columns
    sent = regroup(transposed((state.tx_analog @ state.tx_digital) @ state.order), slots)
    heard = regroup(state.rx_digital @ state.rx_analog, slots)
    rows = regroup(state.rx_digital, slots)
    for slot in range(slots):
        scale(one(rows, slot), sqrt(energy(one(sent, slot)) / (energy(one(heard, slot)) + TINY)))
