"""Compiled implementation of `begin` in solvers/loop.py, and of `state_of` in blocks/denormalisation.py."""

from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .iterate import NegativeGradients, solve
from .linalg import energy, scale
from .loading import blank_state, load_state
from .problem import NOISE_SCALE, Problem, State, keep_where, problem_at, state_at
from .simd.lanes import join, sqrt
from .simd.memory import REAL_PARTS, load
from .simd.stack import empty, one, regroup, rewind, top, transposed
from .subbands import average_in_subbands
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
        own = state_at(state, group)
        for m in range(own.rx_digital.count):
            scale(one(own.rx_digital, m), problem.levels[group, NOISE_SCALE, m].real)
        if job.codes.start_plain:
            load(own.plain, problem_at(problem, group).span, job.codes.start_plain, REAL_PARTS, False)
    average_in_subbands(problem, state.rx_digital, True)  # a null subcarrier holds no filter
    if problem.shape.is_weighted:
        _set_uplink_powers(problem, state)
    return state


@kernel
def _set_uplink_powers(problem: Problem, state: State) -> None:
    """Scale each row of P to its stream's power in W, as a weighted objective holds √w · P."""
    slots = state.order.columns
    before = top(state.order)
    sent = empty(state.order.arena, problem.groups, 1, slots)
    mark = top(sent)
    for group in range(problem.groups):
        own = state_at(state, group)
        beams = regroup(transposed((own.tx_analog @ own.tx_digital) @ own.order), slots)
        for slot in range(slots):
            sent[group, 0, slot] = join(energy(one(beams, slot)), 0.0)
        rewind(sent, mark)
    average_in_subbands(problem, sent, False)
    for group in range(problem.groups):
        own = state_at(state, group)
        heard = regroup(own.rx_digital @ own.rx_analog, slots)
        rows = regroup(own.rx_digital, slots)
        for slot in range(slots):
            scale(one(rows, slot), sqrt(sent[group, 0, slot].real / (energy(one(heard, slot)) + TINY)))
        rewind(sent, mark)
    rewind(sent, before)
