"""Compiled implementation of blocks/folding.py. `grams` is EEᴴ / c for each group of lanes, in the users' order."""

import math

from thp_torch.blocks.folding import LEAST_KEPT
from thp_torch.kernels.job import Codes
from thp_torch.kernels.simd.compiler import kernel

from .coding import coded_rates, relative_error
from .linalg import assign, cholesky, copy, copy_where, invert_lower, row_of, scale
from .order import greedy_order
from .problem import Problem, State, problem_at
from .simd.lanes import Real, abs2, any_lane, join, maximum, spread, where
from .simd.memory import REAL_PARTS, load
from .simd.stack import Stack, empty, empty_like, one, rewind, top, zeros, zeros_like
from .subbands import average_in_subbands
from .tolerances import TIE_BREAK

PRESENT, FOR_MSE, FOR_RATE = range(3)  # the candidate orders


@kernel
def choose_streams(codes: Codes, problem: Problem, state: State, grams: Stack) -> None:
    """`with_best_folding`, or for a linear design `with_best_streams`."""
    stays_linear = zeros(grams.arena, problem.groups, 1, 1)
    is_ever_linear = False
    for group in range(problem.groups):
        if codes.crowded:
            load(one(stays_linear, group), problem_at(problem, group).span, codes.crowded, REAL_PARTS, False)
        if not problem.shape.feedback:
            stays_linear[group, 0, 0] = join(1.0, 0.0)
        is_ever_linear |= any_lane(stays_linear[group, 0, 0].real)
    if is_ever_linear:
        order, plain = _best_order_and_count(codes, problem, state, grams, False)
        _fade_out(problem, state, plain @ order, stays_linear)
    if problem.shape.feedback:
        order, plain = _best_order_and_count(codes, problem, state, grams, True)
        assign(state.order, order)
        for group in range(problem.groups):
            for k in range(plain.columns):
                state.plain[group, 0, k] = join(maximum(plain[group, 0, k].real, stays_linear[group, 0, 0].real), 0.0)


@kernel
def _fade_out(problem: Problem, state: State, is_kept: Stack, applies: Stack) -> None:
    """Where it `applies`, scale down the filters of the streams that are not kept."""
    users = problem.levels.columns
    slots = state.rx_digital.rows
    for m in range(users):
        factor = maximum(relative_error(problem, m), LEAST_KEPT)
        for group in range(problem.groups):
            for k in range(slots):
                fades = applies[group, 0, 0].real * (1.0 - is_kept[group, 0, m * slots + k].real)
                scale(row_of(one(state.rx_digital, group * users + m), k), where(fades, factor, 1.0))


@kernel
def _best_order_and_count(
    codes: Codes, problem: Problem, state: State, grams: Stack, feedback: bool
) -> tuple[Stack, Stack]:
    """The best order, and which of its streams are plain. Without `feedback` the others count as off."""
    size = state.order.rows
    best_order = copy(state.order)
    best_plain = zeros_like(state.plain)
    least = empty(grams.arena, problem.groups, 1, 1)
    for group in range(problem.groups):
        least[group, 0, 0] = join(math.inf, 0.0)
    is_plain = zeros(grams.arena, 1, size, size)  # row c is for c + 1 plain streams
    for count in range(size):
        for k in range(count + 1):
            is_plain[count, k] = join(1.0, 0.0)
    mark = top(grams)
    for candidate in range(3):
        order = copy(state.order)
        if candidate != PRESENT:
            greedy_order(problem, grams, order, int(candidate == FOR_MSE), candidate == FOR_RATE)
        errors = empty_like(order)
        inner = top(grams)
        for group in range(problem.groups):
            own = one(order, group)
            assign(one(errors, group), _errors_for_each_count((own @ one(grams, group)) @ own.H, feedback) @ own)
            rewind(grams, inner)
        average_in_subbands(problem, errors, True)
        nats = coded_rates(codes, problem, errors, is_plain @ order, problem.shape.rx_subband)[0]
        weighted_nats = nats @ row_of(problem.priorities, 0).H
        for group in range(problem.groups):
            for count in range(size):
                cost = _with_tie_break(0.0 - weighted_nats[group, count, 0].real, candidate * size + count)
                is_better = cost < least[group, 0, 0].real
                least[group, 0, 0] = join(where(is_better, cost, least[group, 0, 0].real), 0.0)
                copy_where(is_better, one(order, group), one(best_order, group))
                copy_where(is_better, row_of(is_plain, count), one(best_plain, group))
        rewind(grams, mark)
    return best_order, best_plain


@kernel
def _with_tie_break(cost: Real, place: int) -> Real:
    return cost + (1.0 + maximum(cost, 0.0 - cost)) * (TIE_BREAK * place)


@kernel
def _errors_for_each_count(gram: Stack, feedback: bool) -> Stack:
    """[counts, D]: the uplink's MSEs, from EEᴴ / c in encoding order."""
    inverse = invert_lower(cholesky(gram, spread(1.0)))
    errors = empty_like(inverse)
    for k in range(errors.columns):
        if_folded = abs2(inverse[k, k]) if feedback else spread(1.0)
        if_plain = spread(0.0)
        for count in range(errors.rows):
            if_plain += abs2(inverse[count, k])
            errors[count, k] = join(if_plain if k <= count else if_folded, 0.0)
    return errors
