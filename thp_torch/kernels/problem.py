"""Twin of blocks/problem.py.

An order is a matrix of zeros and ones, [D, users × streams]: `order @ rows` takes the users' padded rows in
encoding order, and `order.H @ rows` puts them back. Each lane can so have an order of its own.
"""

from typing import Any, NamedTuple

from thp_torch.blocks.goal import MOST_DELAY, RATE_ORDER_EXPONENT
from thp_torch.blocks.problem import LEAST_NOISE
from thp_torch.kernels.job import COMPLEX_PARTS, REAL_PARTS, Job, load, sample_of
from thp_torch.kernels.linalg import copy, copy_where, energy, scale
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import LANES, Real, exp, join, log, maximum, minimum, spread, sqrt
from thp_torch.kernels.simd.stack import Stack, empty, one, read_double, regroup, write_double, zeros, zeros_like
from thp_torch.support.linalg import TINY

ANTENNAS, CHAINS, STREAMS = range(3)  # the rows of `sizes`


class Problem(NamedTuple):
    channel: Stack  # [users, rx, tx]
    levels: Stack  # [1, 3, users]: unit, noise, and the power in the first place
    sizes: Any
    ridge: float
    feedback: bool
    exponent: int
    is_weighted: bool
    priorities: Stack  # [1, users × streams], padded like the columns of an order
    delays: Stack  # likewise


class State(NamedTuple):
    """Unlike its twin, it is updated in place."""

    rx_digital: Stack
    rx_analog: Stack
    tx_analog: Stack
    order: Stack
    tx_digital: Stack
    feedback: Stack


UNIT, NOISE, POWER = range(3)  # the rows of `levels`


@kernel
def load_problem(job: Job, first: int, arena: int) -> Problem:
    users, antennas = job.sizes.users.shape[1], largest(job.sizes.users, ANTENNAS)
    channel = load(job, first, job.csi.channel, arena, users, antennas, job.sizes.tx_antennas, COMPLEX_PARTS)
    power = load(job, first, job.csi.power, arena, 1, 1, 1, REAL_PARTS)[0, 0].real
    noise_std = load(job, first, job.csi.noise_std, arena, 1, 1, users, REAL_PARTS)
    error_std = load(job, first, job.csi.error_std, arena, 1, 1, users, REAL_PARTS)
    levels = empty(arena, 1, 3, users)
    levels[POWER, 0] = join(power, 0.0)
    for m in range(users):
        for i in range(job.sizes.users[ANTENNAS, m], antennas):
            for j in range(job.sizes.tx_antennas):
                channel[m, i, j] = join(0.0, 0.0)
        sigma, error = noise_std[0, m].real, error_std[0, m].real
        noise = maximum(sigma * sigma / power, LEAST_NOISE * energy(one(channel, m))) + TINY
        unit = sqrt(noise + error * error)
        levels[UNIT, m], levels[NOISE, m] = join(unit, 0.0), join(sqrt(noise), 0.0)
        scale(one(channel, m), 1.0 / unit)
    priorities, is_weighted = _load_priorities(job, first, arena), job.exponent != 1 or job.priorities != 0
    delays = _delays(priorities, job.exponent) if job.priorities else priorities
    return Problem(
        channel, levels, job.sizes.users, job.ridge, job.feedback, job.exponent, is_weighted, priorities, delays
    )


@kernel
def _load_priorities(job: Job, first: int, arena: int) -> Stack:
    """Ones, if the job has none."""
    sizes, slots, total = job.sizes.users, largest(job.sizes.users, STREAMS), 0
    for m in range(sizes.shape[1]):
        total += sizes[STREAMS, m]
    padded, k = zeros(arena, 1, 1, sizes.shape[1] * slots), 0
    for m in range(sizes.shape[1]):
        for stream in range(sizes[STREAMS, m]):
            for lane in range(LANES):
                value = read_double(job.priorities, sample_of(job, first, lane) * total + k) if job.priorities else 1.0
                write_double(padded.address + (m * slots + stream) * padded.column_step, lane, value)
            k += 1
    return padded


@kernel
def _delays(priorities: Stack, exponent: int) -> Stack:
    """Twin of Goal.delays."""
    factors, most = zeros_like(priorities), spread(0.0)
    for slot in range(priorities.columns):
        most = maximum(most, priorities[0, slot].real)
    for slot in range(priorities.columns):
        ratio = most / (priorities[0, slot].real + TINY)
        factors[0, slot] = join(exp(minimum(log(ratio) / max(exponent, RATE_ORDER_EXPONENT), MOST_DELAY)), 0.0)
    return factors


@kernel
def largest(sizes: Any, which: int) -> int:
    most = 0
    for m in range(sizes.shape[1]):
        most = max(most, sizes[which, m])
    return most


@kernel
def level(objective: Real, state: State) -> Real:
    return maximum(log(objective / float(state.order.rows)) / 3.0 + 4 / 3, -1.5)


@kernel
def copy_state(s: State) -> State:
    return State(
        copy(s.rx_digital), copy(s.rx_analog), copy(s.tx_analog), copy(s.order), copy(s.tx_digital), copy(s.feedback)
    )


@kernel
def keep_where(condition: Real, state: State, kept: State) -> None:
    for field in range(len(state)):
        copy_where(condition, state[field], kept[field])


@kernel
def by_user(state: State, rows: Stack) -> Stack:
    return regroup(state.order.H @ rows, state.rx_digital.count)


@kernel
def in_order(state: State, rows: Stack) -> Stack:
    return state.order @ regroup(rows, 1)
