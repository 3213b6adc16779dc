"""Compiled implementation of blocks/denormalisation.py."""

from thp_torch.blocks.denormalisation import SILENT
from thp_torch.kernels.final_update import final_update
from thp_torch.kernels.fixed_analog import undo_whitening
from thp_torch.kernels.job import EXTREME_SNR, OVERFLOWED, Job
from thp_torch.kernels.linalg import add_to_diagonal, energy, scale
from thp_torch.kernels.loading import store_state
from thp_torch.kernels.order import users_order
from thp_torch.kernels.problem import NOISE_SCALE, POWER, SNR, Problem, State, beams, problem_at, state_at
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, any_lane, join, spread, sqrt, where
from thp_torch.kernels.simd.memory import REAL_PARTS, store
from thp_torch.kernels.simd.stack import empty, one, regroup, rewind, top
from thp_torch.kernels.steps import arrive, response
from thp_torch.support.linalg import LEAST_GAIN, SAFE_SNR

LARGEST_SINGLE = 3e38


@kernel
def denormalise(job: Job, problem: Problem, state: State, score: Real) -> int:
    """Give the designs their final MMSE update, and write them out. Returns their status."""
    mark, status = top(state.order), 0
    for group in range(problem.groups):
        here, own = problem_at(problem, group), state_at(state, group)
        if job.plan.keep_best:
            final_update(job, here, own, score)
            rewind(state.order, mark)
        _to_callers_units(job, here, own)
        if any_lane(
            1.0
            - (energy(own.tx_digital) + energy(own.rx_digital) < (LARGEST_SINGLE**2 if job.request.single else 1e308))
        ):
            status |= OVERFLOWED
        for m in range(here.channel.count):
            if any_lane(here.levels[SNR, m].real > SAFE_SNR):
                status |= EXTREME_SNR
        rewind(state.order, mark)
    store_state(problem, state, job.design, job.request.single)
    return status


@kernel
def _to_callers_units(job: Job, problem: Problem, state: State) -> None:
    """Theorem 1: with a = √P_t / ‖TW‖, W becomes aW and P_m becomes P_m / (a √ν_m)."""
    if problem.shape.is_weighted:
        _to_unit_diagonal(state)
    power = energy(beams(problem, state))
    silent = power < SILENT
    if any_lane(silent):
        scale(state.tx_digital, 1.0 - silent)
        add_to_diagonal(state.tx_digital, silent)
        scale(state.rx_digital, 1.0 - silent)
        power = energy(beams(problem, state))
    _write_gain(job, problem, state)
    if job.fixed_analog.tx_analog:
        power = undo_whitening(job, problem, state)
    factor = sqrt(problem.levels[POWER, 0].real / power)
    scale(state.tx_digital, factor)
    for m in range(problem.channel.count):
        scale(one(state.rx_digital, m), 1.0 / (factor * problem.levels[NOISE_SCALE, m].real))


@kernel
def _to_unit_diagonal(state: State) -> None:
    """Divide each stream's rows of U and P by its √w, which a weighted objective keeps on the diagonal of U."""
    factors = empty(state.order.arena, 1, 1, state.order.rows)
    for k in range(factors.columns):
        factors[0, k] = join(1.0 / state.feedback[k, k].real, 0.0)
        scale(one(regroup(state.feedback, factors.columns), k), factors[0, k].real)
        state.feedback[k, k] = join(1.0, 0.0)
    by_slot, rows = factors @ state.order, regroup(state.rx_digital, state.order.columns)
    for slot in range(rows.count):
        scale(one(rows, slot), by_slot[0, slot].real)


@kernel
def _write_gain(job: Job, problem: Problem, state: State) -> None:
    """Store each stream's gain at its receiver: 1 for THP, and the diagonal of GB for a linear design."""
    received = state.feedback if problem.shape.feedback else response(state, arrive(problem, state)[0])
    gains = empty(state.order.arena, 1, 1, state.order.rows)
    for k in range(gains.columns):
        gains[0, k] = join(where(received[k, k].real > LEAST_GAIN, received[k, k].real, spread(1.0)), 0.0)
    if not problem.shape.feedback:
        gains = (gains @ state.order) @ users_order(problem).H
    store(gains, problem.span, job.design.rx_gain, REAL_PARTS, job.request.single)
