"""Compiled implementation of `Problem.of`, and the moves of a state between tensors and the lanes."""

from thp_torch.blocks.objective import RATE_ORDER_EXPONENT
from thp_torch.blocks.problem import LEAST_NOISE
from thp_torch.kernels.job import Fields, Job, Sizes
from thp_torch.kernels.simd.compiler import kernel

from .fixed_analog import whiten_channel
from .linalg import add_to_diagonal, assign, energy, scale
from .order import load_order, store_order
from .problem import (
    ANTENNAS,
    CHAINS,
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
from .simd.lanes import LANES, exp, join, log, maximum, minimum, spread, sqrt
from .simd.memory import COMPLEX_PARTS, REAL_PARTS, Span, load, store
from .simd.stack import BY_COLUMNS, WHOLE, Stack, empty, marked, one, rewind, some_rows, top, zeros
from .tolerances import LEAST_RIDGE, MOST_DELAY, NOISE_FLOOR, TINY


@kernel
def load_problem(job: Job, span: Span, arena: int, split: bool) -> Problem:
    """With `split`, the lanes share the antennas of one channel."""
    sizes = job.sizes
    request = job.request
    shape = shape_of(sizes, request.ridge, request.feedback, request.hybrid, request.exponent, request.priorities)
    groups = -(-sizes.subcarriers // LANES)
    users = sizes.users.shape[1]
    columns, how = (sizes.tx_antennas // LANES, BY_COLUMNS) if split else (sizes.tx_antennas, WHOLE)
    channel = marked(empty(arena, groups * users, largest(sizes.users, ANTENNAS), columns), how)
    wiring = marked(empty(arena, 1, columns if sizes.wiring else 0, sizes.tx_chains), -how)
    load(wiring, Span(0, 1), sizes.wiring, REAL_PARTS, False)
    priorities = load_priorities(shape, request.priorities, span, arena)
    problem = Problem(channel, empty(arena, groups, 4, users), priorities, wiring, shape, span, groups)
    for group in range(groups):
        _load_group(job, problem_at(problem, group))
    return problem


@kernel
def shape_of(sizes: Sizes, ridge: float, feedback: bool, hybrid: bool, exponent: int, priorities: int) -> Shape:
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
    )


@kernel
def _load_group(job: Job, problem: Problem) -> None:
    """Read one group of channels, and divide each user's by √ν, with ν = σ_e² + σ² / P_t."""
    request = job.request
    channel = problem.channel
    levels = problem.levels
    span = problem.span
    mark = top(channel)
    users = channel.count
    load(channel, span, request.channel, COMPLEX_PARTS, request.single)
    power = load(empty(channel.arena, 1, 1, 1), span, request.power, REAL_PARTS, request.single)[0, 0].real
    noise_std = load(empty(channel.arena, 1, 1, users), span, request.noise_std, REAL_PARTS, request.single)
    error_std = load(empty(channel.arena, 1, 1, users), span, request.error_std, REAL_PARTS, request.single)
    if job.fixed_analog.tx_analog:
        whiten_channel(job, problem)
    levels[POWER, 0] = join(power, 0.0)
    for m in range(users):
        antennas = problem.shape.sizes[ANTENNAS, m]
        scale(some_rows(one(channel, m), antennas, channel.rows - antennas), spread(0.0))
        sigma = noise_std[0, m].real
        error = error_std[0, m].real
        gain = energy(one(channel, m))
        noise = maximum(sigma * sigma / power, LEAST_NOISE * gain) + NOISE_FLOOR
        noise_scale = sqrt(noise + maximum(error * error, gain * request.error_floor**2))
        levels[NOISE_SCALE, m] = join(noise_scale, 0.0)
        levels[NOISE, m] = join(sqrt(noise), 0.0)
        levels[SNR, m] = join(gain / (noise_scale * noise_scale), 0.0)
        scale(one(channel, m), 1.0 / noise_scale)
    rewind(channel, mark)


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
    )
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
