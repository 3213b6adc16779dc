"""Compiled implementation of blocks/start.py. W is left for the first solve."""

from typing import NamedTuple

from thp_torch.blocks.start import LEAST_BENT, TX_SPAN_ITERATIONS, TX_SPAN_LOADING, WIRING_ITERATIONS, WIRING_PASSES
from thp_torch.blocks.step_sizes import LEARNED_SETTINGS, START_SCALE, StartSettings
from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .control import strength
from .initial_combiners import initialise_combiners, matched_beams
from .linalg import (
    add_to_diagonal,
    assign,
    cholesky,
    dft,
    energy,
    invert_lower,
    phase_or_dft,
    replaced_where,
    row_of,
    scale,
    sgn,
    solve,
)
from .loading import blank_state
from .loop import at_feature
from .objective import power
from .order import first_order, take_greedy_order, users_order, with_directions_first
from .problem import NOISE, NOISE_SCALE, STREAMS, Problem, State, problem_at, state_at
from .simd.lanes import (
    LANES,
    Real,
    abs2,
    conj,
    exp,
    join,
    lane_numbers,
    log,
    maximum,
    spread,
    sqrt,
    where,
)
from .simd.products import gram
from .simd.stack import (
    Stack,
    empty,
    marked,
    one,
    part,
    rewind,
    some_rows,
    summed,
    top,
    transposed,
    zeros,
)
from .steps import chain_energy, reduce, stream_channels, tx_whitener
from .subbands import average_in_subbands
from .tolerances import NO_PHASE, TINY

UNTRAINED = tuple(StartSettings())[:LEARNED_SETTINGS]
BEAM_LOADING, KNEE, SHARPNESS, TILT, EVENING = range(LEARNED_SETTINGS)


@kernel
def matched_start(job: Job, problem: Problem) -> State:
    """For one subcarrier."""
    state = blank_state(problem)
    most = spread(0.0)
    users = problem.channel.count
    combiners, selector = initialise_combiners(problem, state, False)
    assign(state.order, first_order(job, problem))
    for m in range(users):
        most = maximum(most, problem.levels[NOISE_SCALE, m].real / problem.levels[NOISE, m].real)
    for m in range(users):
        streams = problem.shape.sizes[STREAMS, m]
        gains = zeros(combiners.arena, 1, streams, streams)
        for k in range(streams):
            gains[k, k] = join(problem.levels[NOISE_SCALE, m].real / problem.levels[NOISE, m].real / most, 0.0)
        _set_rx_digital(state, m, gains, selector)
    matched = matched_beams(problem, combiners @ problem.channel)
    if job.request.greedy:
        _set_tx_analog(problem, state.tx_analog, state.order @ matched, False)
        combiner, channels = stream_channels(problem, state)
        take_greedy_order(problem, state, reduce(problem, state, tx_whitener(problem, state), combiner, channels))
    _set_tx_analog(problem, state.tx_analog, state.order @ matched, False)
    return state


class Started(NamedTuple):
    """A start without its order, and what the backward pass needs of the way there."""

    state: State
    gains: Stack  # [groups × users, 1, streams]: of each direction
    selector: Stack
    beams: Stack  # the matched ones, before they lean towards zero-forcing


@kernel
def accelerated_start(job: Job, problem: Problem) -> State:
    """For a job that wants only the analog parts, it is `matched_analog`."""
    plan = job.plan
    state = blank_state(problem)
    mark = top(state.order)
    refined = plan.start_weights != 0 or (plan.eases_in and not plan.weights)
    fill_start(problem, state, _settings(job, problem), refined, job.design.order != 0 or job.handover.kept.order != 0)
    for group in range(problem.groups):
        rewind(state.order, mark)
        assign(state_at(state, group).order, first_order(job, problem_at(problem, group)))
    rewind(state.order, mark)
    return state


@kernel
def fill_start(problem: Problem, state: State, settings: Stack, refined: bool, leans: bool) -> Started:
    """Set P, F and T of a blank state. With `leans` the beams go towards zero-forcing."""
    channel = problem.channel
    slots = state.rx_digital.rows
    seen = marked(empty(channel.arena, channel.count, slots, channel.columns), channel.split)
    gains = empty(channel.arena, channel.count, 1, slots)
    combiners, selector = initialise_combiners(problem, state, refined)
    users = channel.count // problem.groups
    sets = combiners.count // users
    mark = top(channel)
    for group in range(problem.groups):
        own_combiners = part(combiners, group % sets, sets)
        assign(part(seen, group, problem.groups), own_combiners @ part(channel, group, problem.groups))
        rewind(channel, mark)
    for index in range(seen.count):
        for j in range(slots):
            gain = energy(row_of(one(seen, index), j)) / chain_energy(problem, index % users)
            gains[index, 0, j] = join(gain + TINY, 0.0)
    average_in_subbands(problem, gains, True)
    for group in range(problem.groups):
        for m in range(users):
            own_gains = one(gains, group * users + m)
            loading = mixing(problem, m, own_gains, settings) @ amplitudes(problem, m, own_gains, settings)
            _set_rx_digital(state_at(state, group), m, loading, part(selector, group % sets, sets))
            rewind(channel, mark)
    if not problem.shape.hybrid:
        return Started(state, gains, selector, seen)
    beams = users_order(problem) @ matched_beams(problem, seen)
    matched = solve(gram(beams), beams, settings[0, BEAM_LOADING].real) if leans else beams
    _set_tx_analog(problem, state.tx_analog, matched, refined)
    return Started(state, gains, selector, beams)


@kernel
def _settings(job: Job, problem: Problem) -> Stack:
    """The start's `StartSettings`, each scaled by its learned factor if the layer has one."""
    settings = empty(problem.channel.arena, 1, 1, LEARNED_SETTINGS)
    table = job.plan.start_weights
    feature = strength(problem)
    for k in range(LEARNED_SETTINGS):
        factor = exp(at_feature(table, k, job.plan.single, feature) * START_SCALE) if table else spread(1.0)
        settings[0, k] = join(factor * UNTRAINED[k], 0.0)
    return settings


@kernel
def mean_gain(problem: Problem, m: int, gains: Stack) -> Real:
    streams = problem.shape.sizes[STREAMS, m]
    total = spread(0.0)
    for j in range(streams):
        total += gains[0, j].real
    return total / float(streams)


@kernel
def amplitudes(problem: Problem, m: int, gains: Stack, settings: Stack) -> Stack:
    """The roots of the powers of user m's directions, on a diagonal."""
    shape = problem.shape
    streams = problem.shape.sizes[STREAMS, m]
    mean = mean_gain(problem, m, gains)
    loading = zeros(gains.arena, 1, streams, streams)
    lean = -shape.exponent / (shape.exponent + 1)
    tilted = exp((log(mean) + log(mean + LEAST_BENT) * (settings[0, TILT].real - 1.0)) * lean)
    for j in range(streams):
        filled = gains[0, j].real / (gains[0, j].real + settings[0, KNEE].real * float(shape.streams))
        filled *= exp(log(filled + LEAST_BENT) * (settings[0, SHARPNESS].real - 1.0))
        if shape.is_weighted:
            filled *= power(problem.priorities[0, m * gains.columns + j].real + TINY**3, 1 / (shape.exponent + 1))
        loading[j, j] = join(sqrt(filled * tilted / chain_energy(problem, m)), 0.0)
    return loading


@kernel
def mixing(problem: Problem, m: int, gains: Stack, settings: Stack) -> Stack:
    """The unitary mix of user m's directions. Only THP for the MSE or fairness has one."""
    shape = problem.shape
    streams = problem.shape.sizes[STREAMS, m]
    mix = zeros(gains.arena, 1, streams, streams)
    if not (shape.feedback and shape.exponent):
        add_to_diagonal(mix, spread(1.0))
        return mix
    for j in range(streams):
        weight = exp(log(1.0 + gains[0, j].real / float(shape.streams)) * (0.0 - settings[0, EVENING].real))
        for i in range(streams):
            mix[i, j] = (dft(spread(float(i)), j, streams) if i * j else join(1.0, 0.0)) * weight
    return invert_lower(cholesky(gram(mix), spread(0.0))) @ mix


@kernel
def _set_rx_digital(state: State, m: int, gains: Stack, selector: Stack) -> None:
    assign(some_rows(one(state.rx_digital, m), 0, gains.rows), gains @ some_rows(one(selector, m), 0, gains.rows))


@kernel
def _set_tx_analog(problem: Problem, analog: Stack, matched: Stack, refined: bool) -> None:
    """T takes the phases of the matched beams. Spare chains take those of what they miss, and then DFT columns."""
    if not problem.shape.hybrid:
        return
    antennas = problem.shape.tx_antennas
    total = matched.rows
    if total > analog.columns:
        matched = with_directions_first(matched)
    for j in range(analog.columns):
        mean = spread(0.0)
        for i in range(analog.rows if total <= j < 2 * total else 0):
            mean += sqrt(abs2(matched[j - total, i])) / float(antennas)
        mean = summed(analog, mean)
        for i in range(analog.rows):
            wanted = conj(matched[j % total, i]) if j < 2 * total else join(0.0, 0.0)
            if j >= total:
                wanted = where(abs2(wanted) > NO_PHASE, wanted - sgn(wanted) * mean, wanted)
            antenna = lane_numbers() + float(i * LANES) if analog.split else spread(float(i))
            phase = phase_or_dft(wanted, antenna, j, antennas)
            analog[i, j] = phase * problem.wiring[i, j].real if problem.shape.is_wired else phase
    if problem.shape.is_wired:
        _fit_to_wiring(problem, analog, matched)
    elif refined:
        _fit_to_span(analog, matched)


@kernel
def _fit_to_span(analog: Stack, matched: Stack) -> None:
    """Project each column of T on the span of all matched beams, take its phases, and repeat."""
    inverse = gram(invert_lower(cholesky(gram(matched), spread(TX_SPAN_LOADING))).H)
    mark = top(analog)
    for _ in range(TX_SPAN_ITERATIONS):
        projected = matched.H @ (inverse @ (matched @ analog))
        for j in range(min(analog.columns, matched.rows)):
            has_beam = energy(row_of(matched, j)) > 0.0
            for i in range(analog.rows):
                analog[i, j] = replaced_where(
                    has_beam * (abs2(projected[i, j]) > NO_PHASE), sgn(projected[i, j]), analog[i, j]
                )
        rewind(analog, mark)


@kernel
def _fit_to_wiring(problem: Problem, analog: Stack, matched: Stack) -> None:
    """Each chain in turn takes the phases t ← phases of Gᴴ (I + EEᴴ)⁻¹ G t, with E from the other chains."""
    mark = top(analog)
    chains = analog.columns
    for _ in range(WIRING_PASSES):
        for j in range(chains):
            others = matched @ analog
            column = transposed(row_of(transposed(analog), j))
            for k in range(chains):
                scale(row_of(transposed(others), k), sqrt((0.0 if k == j else chains / 2) / wired_antennas(problem, k)))
            inverse = gram(invert_lower(cholesky(gram(others), spread(1.0))).H)
            for _ in range(WIRING_ITERATIONS):
                wanted = matched.H @ (inverse @ (matched @ column))
                for i in range(analog.rows):
                    phase = sgn(wanted[i, 0]) * problem.wiring[i, j].real
                    column[i, 0] = replaced_where(abs2(wanted[i, 0]) > NO_PHASE, phase, column[i, 0])
            rewind(analog, mark)


@kernel
def wired_antennas(problem: Problem, chain: int) -> Real:
    """How many antennas this RF chain drives."""
    count = spread(0.0)
    for i in range(problem.wiring.rows):
        count += problem.wiring[i, chain].real
    return summed(problem.wiring, count) if problem.shape.is_wired else spread(float(problem.shape.tx_antennas))
