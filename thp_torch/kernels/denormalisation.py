"""Compiled implementation of blocks/denormalisation.py."""

from thp_torch.blocks import reliability
from thp_torch.kernels.job import EXTREME_SNR, OVERFLOWED, UNRELIABLE, Job
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.structure.limits import LEAST_GAIN, SAFE_SNR

from .final_update import final_update
from .fixed_analog import undo_whitening
from .linalg import add_to_diagonal, assign, energy, scale
from .loading import store_state
from .order import users_order
from .problem import (
    LIVE,
    NOISE,
    NOISE_SCALE,
    POWER,
    SNR,
    Problem,
    State,
    band_sum,
    beams,
    problem_at,
    samples_of,
    state_at,
)
from .simd.lanes import IS_SINGLE, Real, any_lane, join, spread, sqrt, where
from .simd.memory import REAL_PARTS, store, write_column
from .simd.stack import Stack, empty, empty_like, one, regroup, rewind, top
from .steps import arrive, response
from .subbands import average_in_subbands
from .throughput import final_update_for_throughput
from .tolerances import SILENT

LARGEST_SINGLE = 3e38
holds_user = kernel(reliability.holds_user)


@kernel
def denormalise(job: Job, problem: Problem, state: State, score: Real) -> int:
    """Give the designs their final MMSE update, and write them out. Returns their status."""
    mark = top(state.order)
    status = 0
    is_reliable = spread(1.0)
    if problem.shape.is_coded:
        final_update_for_throughput(job.codes, problem, state)
    if problem.shape.rx_subband > 1:
        _subbands_to_callers_units(job, problem, state)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        if job.plan.keep_best and not problem.shape.is_coded:
            final_update(job, here, own, score)
            rewind(state.order, mark)
        if problem.shape.rx_subband == 1:
            _to_callers_units(job, here, own)
        is_reliable *= energy(own.tx_digital) + energy(own.rx_digital) < (
            LARGEST_SINGLE**2 if job.request.single else 1e308
        )
        levels = here.levels
        error_share = score / float(problem.shape.streams**2)
        for m in range(here.channel.count):
            if any_lane(levels[SNR, m].real > SAFE_SNR):
                status |= EXTREME_SNR
            if IS_SINGLE:
                is_reliable *= holds_user(
                    levels[SNR, m].real,
                    error_share,
                    levels[NOISE, m].real,
                    levels[NOISE_SCALE, m].real,
                    levels[POWER, 0].real,
                )
        rewind(state.order, mark)
    store_state(problem, state, job.design, job.request.single)
    if job.reliable:
        write_column(job.reliable, 1, 0, samples_of(problem), band_sum(problem, 1.0 - is_reliable) < 0.5)
    if any_lane(1.0 - is_reliable):
        status |= UNRELIABLE if job.reliable else OVERFLOWED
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
    _write_gains(job, problem, state, _gains(problem, state))
    if job.fixed_analog.tx_analog:
        power = undo_whitening(job, problem, state)
    _scale_to_budget(problem, state, power)


@kernel
def _subbands_to_callers_units(job: Job, problem: Problem, state: State) -> None:
    """The same with one factor for each subband. A null subcarrier sends nothing, and so does a silent subband."""
    powers = empty(state.order.arena, problem.groups, 1, 1)
    gains = empty_like(state.plain)
    mark = top(gains)
    for group in range(problem.groups):
        own = state_at(state, group)
        _to_unit_diagonal(own)
        powers[group, 0, 0] = join(energy(beams(problem, own)), 0.0)
        assign(one(gains, group), _gains(problem_at(problem, group), own))
        rewind(gains, mark)
    average_in_subbands(problem, powers, True)
    average_in_subbands(problem, gains, True)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        power = powers[group, 0, 0].real
        sends = here.levels[LIVE, 0].real * (power > SILENT)
        scale(own.tx_digital, sends)
        scale(own.rx_digital, sends)
        _write_gains(job, here, own, one(gains, group))
        _scale_to_budget(here, own, where(sends, power, 1.0))
        rewind(gains, mark)


@kernel
def _scale_to_budget(problem: Problem, state: State, power: Real) -> None:
    """From this `power` ‖TW‖²."""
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
    by_slot = factors @ state.order
    rows = regroup(state.rx_digital, state.order.columns)
    for slot in range(rows.count):
        scale(one(rows, slot), by_slot[0, slot].real)


@kernel
def _gains(problem: Problem, state: State) -> Stack:
    """A row in encoding order: the diagonal of GB, if the design can have plain streams, and else ones."""
    may_be_plain = problem.shape.is_coded or not problem.shape.feedback
    received = response(state, arrive(problem, state)[0]) if may_be_plain else state.feedback
    gains = empty_like(state.plain)
    for k in range(gains.columns):
        gains[0, k] = join(received[k, k].real, 0.0)
    return gains


@kernel
def _write_gains(job: Job, problem: Problem, state: State, gains: Stack) -> None:
    """Store each stream's gain at its receiver, which is 1 unless it is plain; and which streams are plain."""
    for k in range(gains.columns):
        is_biased = state.plain[0, k].real * (gains[0, k].real > LEAST_GAIN)
        gains[0, k] = join(where(is_biased, gains[0, k].real, 1.0), 0.0)
    if problem.shape.is_coded or not problem.shape.feedback:
        unpadded = users_order(problem)
        gains = (gains @ state.order) @ unpadded.H
        if job.codes.plain:
            store((state.plain @ state.order) @ unpadded.H, problem.span, job.codes.plain, REAL_PARTS, False)
    store(gains, problem.span, job.design.rx_gain, REAL_PARTS, job.request.single)
