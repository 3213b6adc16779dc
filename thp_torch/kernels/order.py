"""Compiled implementation of blocks/order.py."""

import math

from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .linalg import copy, energy, scale
from .problem import NOISE, NOISE_SCALE, SNR, STREAMS, Problem, State, largest
from .simd.lanes import LANES, Complex, abs2, conj, join, maximum, minimum, spread, sqrt, where
from .simd.memory import item, used_lanes
from .simd.products import gram
from .simd.stack import (
    Stack,
    empty,
    empty_like,
    one,
    read_int,
    read_lane,
    regroup,
    rewind,
    top,
    write_int,
    write_lane,
    zeros,
    zeros_like,
)
from .steps import Reduced
from .subbands import average_in_subbands
from .tolerances import TIE_BREAK, TINY


@kernel
def users_order(problem: Problem) -> Stack:
    """The streams as they are numbered."""
    sizes = problem.shape.sizes
    k = 0
    users = sizes.shape[1]
    slots = largest(sizes, STREAMS)
    order = zeros(problem.channel.arena, 1, problem.shape.streams, users * slots)
    for m in range(users):
        for stream in range(sizes[STREAMS, m]):
            order[k, m * slots + stream] = join(1.0, 0.0)
            k += 1
    return order


@kernel
def first_order(job: Job, problem: Problem) -> Stack:
    """The caller's order, or the paper's; or, for the greedy rule to work on, the users'."""
    if job.request.order:
        return load_order(problem, job.request.order)
    return users_order(problem) if job.request.greedy else _paper_order(problem, users_order(problem))


@kernel
def load_order(problem: Problem, address: int) -> Stack:
    """The order matrix from an int64 tensor [..., D]."""
    size = problem.shape.streams
    positions = zeros(problem.channel.arena, 1, size, size)
    for lane in range(LANES):
        for k in range(size):
            stream = read_int(address, item(problem.span, lane) * size + k)
            write_lane(positions.address + k * positions.row_step + stream * positions.column_step, lane, 1.0)
    return positions @ users_order(problem)


@kernel
def holds_permutations(problem: Problem, address: int) -> bool:
    """Whether `load_order` can take this tensor."""
    size = problem.shape.streams
    for lane in range(used_lanes(problem.span)):
        first = item(problem.span, lane) * size
        for k in range(size):
            stream = read_int(address, first + k)
            for earlier in range(k):
                if read_int(address, first + earlier) == stream:
                    return False
            if not 0 <= stream < size:
                return False
    return True


@kernel
def store_order(problem: Problem, order: Stack, address: int) -> None:
    """Write a permutation matrix out as the streams' numbers in encoding order."""
    mark = top(order)
    numbers = empty(order.arena, 1, 1, order.rows)
    size = order.rows
    for k in range(size):
        numbers[0, k] = join(float(k), 0.0)
    streams = (numbers @ users_order(problem)) @ order.H
    for lane in range(used_lanes(problem.span)):
        for k in range(size):
            write_int(
                address, item(problem.span, lane) * size + k, int(read_lane(streams.address, 2 * LANES * k + lane))
            )
    rewind(order, mark)


@kernel
def with_directions_first(beams: Stack) -> Stack:
    """`beams` [D, tx] with its rows of zeros moved to the end."""
    keys = zeros(beams.arena, 1, 1, beams.rows)
    order = zeros(beams.arena, 1, beams.rows, beams.rows)
    taken = zeros_like(keys)
    rows = regroup(beams, beams.rows)
    for k in range(beams.rows):
        keys[0, k] = join(1.0 - (energy(one(rows, k)) > 0.0), 0.0)
    for k in range(beams.rows):
        _pick_least(keys, taken, order, k)
    return order @ beams


@kernel
def _paper_order(problem: Problem, order: Stack) -> Stack:
    """The permutation matrix that takes the users by rising ‖H̄_m‖ / σ_m."""
    users = problem.channel.count
    taken = _padding(order)
    keys = zeros_like(taken)
    for slot in range(keys.columns):
        m = slot * users // keys.columns
        gain = problem.levels[NOISE_SCALE, m].real / problem.levels[NOISE, m].real
        keys[0, slot] = join(problem.levels[SNR, m].real * (gain * gain) * (1.0 + TIE_BREAK * m), 0.0)
    for k in range(order.rows):
        _pick_least(keys, taken, order, k)
    return order


@kernel
def take_greedy_order(problem: Problem, state: State, reduced: Reduced) -> None:
    """For one group of lanes."""
    mark = top(state.order)
    greedy_order(problem, evened_gram(problem, reduced), state.order, problem.shape.exponent, True)
    rewind(state.order, mark)


@kernel
def evened_gram(problem: Problem, reduced: Reduced) -> Stack:
    """EEᴴ / c, with each user at equal power for each stream."""
    evened = copy(reduced.whitened)
    streams = float(problem.shape.streams)
    for m in range(reduced.combiner.count):
        share = energy(one(reduced.combiner, m)) / float(problem.shape.sizes[STREAMS, m]) * streams + TINY
        scale(one(regroup(evened, reduced.combiner.count), m), 1.0 / sqrt(share))
    return gram(evened)


@kernel
def greedy_order(problem: Problem, grams: Stack, orders: Stack, exponent: int, minds_priorities: bool) -> None:
    """Replace each group's order. A Cholesky factorisation of I + gram pivots on the smallest entry, or the largest."""
    mark = top(orders)
    slots = orders.columns
    rows = empty(orders.arena, problem.groups, orders.rows, slots)
    pivots = empty(orders.arena, problem.groups, 1, slots)
    taken = empty_like(pivots)
    keys = empty_like(pivots)
    padding = _padding(one(orders, 0))
    for group in range(problem.groups):
        for j in range(slots):
            pivots[group, 0, j] = grams[group, j, j] + 1.0
            taken[group, 0, j] = padding[0, j]
    for k in range(orders.rows):
        for group in range(problem.groups):
            for j in range(slots):
                keys[group, 0, j] = join(maximum(pivots[group, 0, j].real, 1.0), 0.0)
        if problem.shape.rx_subband > 1:
            average_in_subbands(problem, keys, False)
        for group in range(problem.groups):
            for j in range(slots):
                key = (keys[group, 0, j].real if exponent else 1.0 / keys[group, 0, j].real) * (1.0 + TIE_BREAK * j)
                keys[group, 0, j] = join(key * problem.priorities[1, j].real if minds_priorities else key, 0.0)
            _pick_least(one(keys, group), one(taken, group), one(orders, group), k)
            _eliminate(one(grams, group), one(orders, group), k, one(rows, group), one(pivots, group))
    rewind(orders, mark)


@kernel
def _eliminate(matrix: Stack, order: Stack, k: int, rows: Stack, pivots: Stack) -> None:
    """Form the factor's row for the stream encoded k-th, and take it off the `pivots`."""
    slots = order.columns
    inverse = 1.0 / sqrt(maximum(_picked(order, k, pivots, 0).real, 1.0))
    for j in range(slots):
        rows[k, j] = conj(_picked(order, k, matrix, j))
    for earlier in range(k):
        factor = conj(_picked(order, k, rows, earlier))
        for j in range(slots):
            rows[k, j] = rows[k, j] - factor * rows[earlier, j]
    for j in range(slots):
        rows[k, j] = rows[k, j] * inverse
        pivots[0, j] = pivots[0, j] - abs2(rows[k, j])


@kernel
def _picked(order: Stack, k: int, a: Stack, row: int) -> Complex:
    """In each lane, the entry of a's row that belongs to the stream encoded k-th."""
    entry = join(0.0, 0.0)
    for slot in range(order.columns):
        entry += a[row, slot] * order[k, slot].real
    return entry


@kernel
def _padding(order: Stack) -> Stack:
    """One in the slots that hold no stream."""
    padding = empty(order.arena, 1, 1, order.columns)
    for slot in range(order.columns):
        unused = spread(1.0)
        for k in range(order.rows):
            unused -= order[k, slot].real
        padding[0, slot] = join(unused, 0.0)
    return padding


@kernel
def _pick_least(keys: Stack, taken: Stack, order: Stack, k: int) -> None:
    """Encode k-th the first of the least keys that are not yet taken."""
    least = spread(math.inf)
    place = spread(-1.0)
    for slot in range(keys.columns):
        key = where(taken[0, slot].real, spread(math.inf), keys[0, slot].real)
        least, place = minimum(least, key), where(key < least, spread(float(slot)), place)
    for slot in range(keys.columns):
        order[k, slot] = join((place > slot - 0.5) * (place < slot + 0.5), 0.0)
        taken[0, slot] = taken[0, slot] + order[k, slot]
