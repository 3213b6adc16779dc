"""Compiled implementation of `Problem.of`, and the moves of a state between tensors and the lanes."""

from thp_torch.blocks.objective import RATE_ORDER_EXPONENT
from thp_torch.blocks.problem import LEAST_NOISE
from thp_torch.kernels.job import Fields, Job, Sizes
from thp_torch.kernels.simd.compiler import kernel

from .fixed_analog import whiten_channel
from .linalg import add_to_diagonal, assign, energy, row_of, scale
from .order import load_order, store_order
from .problem import (
    ANTENNAS,
    CHAINS,
    COUNTED,
    LIVE,
    NOISE,
    NOISE_SCALE,
    POWER,
    SNR,
    STREAMS,
    Problem,
    Shape,
    State,
    largest,
    problem_at,
    samples_of,
    state_at,
    total,
)
from .simd.lanes import LANES, abs2, exp, join, log, maximum, minimum, spread, sqrt
from .simd.memory import COMPLEX_PARTS, REAL_PARTS, Span, load, store
from .simd.stack import BY_COLUMNS, WHOLE, Stack, empty, marked, one, rewind, some_rows, top, zeros
from .subbands import average_in_subbands
from .tolerances import LEAST_RIDGE, MOST_DELAY, NOISE_FLOOR, TINY

GAIN, NOISE_VARIANCE, ERROR_VARIANCE, BUDGET = range(4)  # the rows of the levels as they are given


@kernel
def load_problem(job: Job, span: Span, arena: int, split: bool) -> Problem:
    """With `split`, the lanes share the antennas of one channel."""
    sizes = job.sizes
    request = job.request
    shape = shape_of(
        sizes,
        request.ridge,
        request.feedback,
        request.hybrid,
        request.exponent,
        request.priorities,
        job.codes.tables != 0,
        job.codes.rx_subband,
    )
    groups = -(-sizes.subcarriers // LANES)
    users = sizes.users.shape[1]
    columns, how = (sizes.tx_antennas // LANES, BY_COLUMNS) if split else (sizes.tx_antennas, WHOLE)
    channel = marked(empty(arena, groups * users, largest(sizes.users, ANTENNAS), columns), how)
    wiring = marked(empty(arena, 1, columns if sizes.wiring else 0, sizes.tx_chains), -how)
    load(wiring, Span(0, 1), sizes.wiring, REAL_PARTS, False)
    priorities = load_priorities(shape, request.priorities, span, arena)
    problem = Problem(channel, zeros(arena, groups, COUNTED + 1, users), priorities, wiring, shape, span, groups)
    mark = top(channel)
    given = empty(arena, groups, BUDGET + 1, users)
    for group in range(groups):
        _load_group(job, problem_at(problem, group), one(given, group))
    _count_null_subbands(problem)
    average_in_subbands(problem, given, True)  # a shared filter is designed for the mean levels of its subband
    for group in range(groups):
        _normalise_group(problem_at(problem, group), one(given, group), request.error_floor)
    rewind(channel, mark)
    return problem


@kernel
def shape_of(
    sizes: Sizes,
    ridge: float,
    feedback: bool,
    hybrid: bool,
    exponent: int,
    priorities: int,
    is_coded: bool,
    rx_subband: int,
) -> Shape:
    return Shape(
        sizes.users,
        total(sizes.users, STREAMS),
        sizes.tx_antennas,
        sizes.tx_chains,
        max(ridge, LEAST_RIDGE),
        feedback,
        hybrid,
        exponent,
        exponent != 1 or priorities != 0,
        sizes.wiring != 0,
        sizes.subcarriers > 1,
        is_coded,
        rx_subband,
    )


@kernel
def _load_group(job: Job, problem: Problem, given: Stack) -> None:
    """Read one group of channels, and fill in what is `given` of their levels."""
    request = job.request
    channel = problem.channel
    span = problem.span
    mark = top(channel)
    users = channel.count
    load(channel, span, request.channel, COMPLEX_PARTS, request.single)
    power = load(empty(channel.arena, 1, 1, 1), span, request.power, REAL_PARTS, request.single)
    noise_std = load(empty(channel.arena, 1, 1, users), span, request.noise_std, REAL_PARTS, request.single)
    error_std = load(empty(channel.arena, 1, 1, users), span, request.error_std, REAL_PARTS, request.single)
    if job.fixed_analog.tx_analog:
        whiten_channel(job, problem)
    total_gain = spread(0.0)
    for m in range(users):
        antennas = problem.shape.sizes[ANTENNAS, m]
        scale(some_rows(one(channel, m), antennas, channel.rows - antennas), spread(0.0))
        gain = energy(one(channel, m))
        total_gain += gain
        given[GAIN, m] = problem.levels[SNR, m] = join(gain, 0.0)
        given[NOISE_VARIANCE, m] = join(abs2(noise_std[0, m]), 0.0)
        given[ERROR_VARIANCE, m] = join(abs2(error_std[0, m]), 0.0)
        given[BUDGET, m] = power[0, 0]
    problem.levels[LIVE, 0] = problem.levels[COUNTED, 0] = join(total_gain > 0.0, 0.0)
    rewind(channel, mark)


@kernel
def _count_null_subbands(problem: Problem) -> None:
    """In a subband with no live subcarrier, all count."""
    levels = problem.levels
    average_in_subbands(problem, row_of(levels, COUNTED), False)
    for group in range(problem.groups):
        is_null_subband = 1.0 - (levels[group, COUNTED, 0].real > 0.0)
        levels[group, COUNTED, 0] = levels[group, LIVE, 0] + is_null_subband


@kernel
def _normalise_group(problem: Problem, given: Stack, error_floor: float) -> None:
    """Divide each user's channel by √ν, with ν = σ_e² + σ² / P_t."""
    levels = problem.levels
    levels[POWER, 0] = given[BUDGET, 0]
    for m in range(problem.channel.count):
        gain = given[GAIN, m].real
        noise = maximum(given[NOISE_VARIANCE, m].real / given[BUDGET, m].real, LEAST_NOISE * gain) + NOISE_FLOOR
        noise_scale = sqrt(noise + maximum(given[ERROR_VARIANCE, m].real, gain * error_floor**2))
        levels[NOISE_SCALE, m] = join(noise_scale, 0.0)
        levels[NOISE, m] = join(sqrt(noise), 0.0)
        levels[SNR, m] = join(levels[SNR, m].real / (noise_scale * noise_scale), 0.0)
        scale(one(problem.channel, m), 1.0 / noise_scale)


@kernel
def load_priorities(shape: Shape, address: int, span: Span, arena: int) -> Stack:
    """Ones, if there is no `address`. The second row is `Objective.delays`."""
    sizes = shape.sizes
    slots = largest(shape.sizes, STREAMS)
    padded = zeros(arena, 1, 2, sizes.shape[1] * slots)
    k = 0
    most = spread(0.0)
    given = load(empty(arena, 1, 1, total(sizes, STREAMS) if address else 0), span, address, REAL_PARTS, False)
    for m in range(sizes.shape[1]):
        for stream in range(sizes[STREAMS, m]):
            padded[0, m * slots + stream] = join(given[0, k].real if address else spread(1.0), 0.0)
            most = maximum(most, padded[0, m * slots + stream].real)
            k = k + 1
    for slot in range(padded.columns):
        delay = spread(1.0)
        if address:
            ratio = most / (padded[0, slot].real + TINY)
            delay = exp(minimum(log(ratio) / max(shape.exponent, RATE_ORDER_EXPONENT), MOST_DELAY))
        padded[1, slot] = join(delay, 0.0)
    return padded


@kernel
def blank_state(problem: Problem) -> State:
    """Zeros, with U = I; and T = F = I for a digital design."""
    shape = problem.shape
    channel = problem.channel
    arena = problem.channel.arena
    groups = problem.groups
    users = shape.sizes.shape[1]
    chains = largest(shape.sizes, CHAINS)
    slots = largest(shape.sizes, STREAMS)
    state = State(
        zeros(arena, groups * users, slots, chains),
        zeros(arena, users, chains, channel.rows),
        marked(zeros(arena, 1, channel.columns, shape.tx_chains), -channel.split),
        zeros(arena, groups, shape.streams, users * slots),
        zeros(arena, groups, shape.tx_chains, shape.streams),
        zeros(arena, groups, shape.streams, shape.streams),
        zeros(arena, groups, 1, shape.streams),
    )
    for group in range(0 if shape.feedback else groups):
        for k in range(shape.streams):
            state.plain[group, 0, k] = join(1.0, 0.0)
    add_to_diagonal(state.feedback, spread(1.0))
    if not shape.hybrid:
        add_to_diagonal(state.tx_analog, spread(1.0))
        for m in range(users):
            add_to_diagonal(some_rows(one(state.rx_analog, m), 0, shape.sizes[ANTENNAS, m]), spread(1.0))
    return state


@kernel
def load_state(problem: Problem, state: State, fields: Fields, single: bool) -> None:
    """From tensors that have every matrix on every subcarrier."""
    load(state.tx_analog, problem.span, fields.tx_analog, COMPLEX_PARTS, single)
    load(state.rx_analog, problem.span, fields.rx_analog, COMPLEX_PARTS, single)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        mark = top(own.order)
        load(own.tx_digital, here.span, fields.tx_digital, COMPLEX_PARTS, single)
        load(own.feedback, here.span, fields.feedback, COMPLEX_PARTS, single)
        load(own.rx_digital, here.span, fields.rx_digital, COMPLEX_PARTS, single)
        assign(own.order, load_order(here, fields.order))
        rewind(own.order, mark)


@kernel
def store_state(problem: Problem, state: State, fields: Fields, single: bool) -> None:
    """Those of its matrices for which `fields` has a tensor."""
    if fields.tx_analog:
        store(state.tx_analog, samples_of(problem), fields.tx_analog, COMPLEX_PARTS, single)
        store(state.rx_analog, samples_of(problem), fields.rx_analog, COMPLEX_PARTS, single)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        if fields.rx_digital:
            store(own.rx_digital, here.span, fields.rx_digital, COMPLEX_PARTS, single)
        if fields.order:
            store(own.tx_digital, here.span, fields.tx_digital, COMPLEX_PARTS, single)
            store(own.feedback, here.span, fields.feedback, COMPLEX_PARTS, single)
            store_order(here, own.order, fields.order)
