"""The solve and the final update for the throughput.

They mirror the same torch code as iterate.py and final_update.py, which finish one group of lanes before they begin the
next. Here the subcarriers share their weights and their receive filters, so each step goes over the whole band.
"""

import math

from thp_torch.blocks.final_update import WEAK_ERROR
from thp_torch.kernels.job import Codes
from thp_torch.kernels.simd.compiler import kernel

from .coding import coded_rates
from .final_update import error_terms, match_uplink, stream_errors, switch_off, worth_sending
from .folding import choose_streams
from .iterate import NegativeGradients, Solution, add_gradients, add_up_gradients
from .linalg import assign, copy, energy, row_of, scale
from .order import evened_gram, greedy_order
from .problem import LIVE, Problem, State, band_mean, band_sum, beams, problem_at, share, state_at
from .simd.lanes import Real, exp, join, maximum, minimum, spread, sqrt, where
from .simd.products import gram
from .simd.stack import Stack, empty, empty_like, one, part, rewind, top, transposed, zeros
from .steps import (
    Reduced,
    arrive,
    receiver_products,
    reduce,
    set_rx_digital,
    stream_channels,
    tx_whitener,
    update_feedback,
    update_tx_digital,
)
from .subbands import average_in_subbands
from .tolerances import TINY


@kernel
def solve_for_throughput(
    codes: Codes, problem: Problem, state: State, chooses: bool, gradients: NegativeGradients, gather: bool
) -> Solution:
    """W and U on every subcarrier. If it `chooses`, first the order and the streams; with `gather`, the `gradients`."""
    whitener = tx_whitener(problem, state)
    before = top(whitener)
    if chooses:
        _choose(codes, problem, state, whitener)
        rewind(whitener, before)
    residuals = empty_like(state.feedback)
    errors = empty_like(state.plain)
    mark = top(whitener)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        solved = update_tx_digital(here, own, _reduced(here, own, whitener), True)
        assign(one(residuals, group), solved.residual)
        assign(one(errors, group), solved.errors)
        rewind(whitener, mark)
    score, weights = _cost_and_weights(codes, problem, state, errors)
    for group in range(problem.groups):
        for k in range(weights.columns):
            root = sqrt(weights[group, 0, k].real)
            for matrices in (residuals, state.feedback, state.tx_digital):
                scale(row_of(transposed(one(matrices, group)), k), root)
    power = spread(0.0)
    noise = spread(0.0)
    if gather:
        power, noise = _gather(problem, state, whitener, residuals, gradients)
    rewind(whitener, before)
    return Solution(score, whitener, power, noise)


@kernel
def _reduced(problem: Problem, state: State, whitener: Stack) -> Reduced:
    combiner, channels = stream_channels(problem, state)
    return reduce(problem, state, whitener, combiner, channels)


@kernel
def _choose(codes: Codes, problem: Problem, state: State, whitener: Stack) -> None:
    """Full THP takes the greedy order. Other designs choose which streams are folded, or which are kept."""
    folds_all = problem.shape.feedback and not codes.chooses_folding
    grams = empty(whitener.arena, problem.groups, state.order.columns, state.order.columns)
    mark = top(whitener)
    for group in range(problem.groups):
        reduced = _reduced(problem_at(problem, group), state_at(state, group), whitener)
        if folds_all:
            assign(one(grams, group), evened_gram(problem, reduced))
        else:
            assign(one(grams, group), gram(reduced.whitened))
            scale(one(grams, group), 1.0 / reduced.noise)
        rewind(whitener, mark)
    if folds_all:
        greedy_order(problem, grams, state.order, 0, True)
    else:
        choose_streams(codes, problem, state, grams)


@kernel
def _cost_and_weights(codes: Codes, problem: Problem, state: State, errors: Stack) -> tuple[Real, Stack]:
    """The cost, and the weights with a mean of 1, from the MSEs [groups, 1, D] in encoding order."""
    average_in_subbands(problem, errors, True)
    nats, slopes = coded_rates(codes, problem, errors @ state.order, state.plain @ state.order, 1)
    total_nats = spread(0.0)
    total_weight = spread(0.0)
    total_priority = spread(0.0)
    for slot in range(nats.columns):
        priority = problem.priorities[0, slot].real
        total_priority += priority
        for group in range(problem.groups):
            counts = share(problem, group)
            slopes[group, 0, slot] = slopes[group, 0, slot] * priority
            total_weight += counts * slopes[group, 0, slot].real
            if problem.shape.rx_subband > 1:
                counts *= problem.levels[group, LIVE, 0].real
            total_nats += counts * priority * nats[group, 0, slot].real
    weights = slopes @ state.order.H
    factor = float(problem.shape.streams) / band_mean(problem, total_weight)
    for group in range(problem.groups):
        for k in range(weights.columns):
            weights[group, 0, k] = weights[group, 0, k] * factor + TINY
    return exp(0.0 - band_mean(problem, total_nats) / total_priority) * float(problem.shape.streams), weights


@kernel
def _gather(
    problem: Problem, state: State, whitener: Stack, residuals: Stack, gradients: NegativeGradients
) -> tuple[Real, Real]:
    """Fill the `gradients`, and return Σ ‖B‖² and Σ c. A shared P gets the mean gradient, weighted by ‖B‖²."""
    powers = empty(whitener.arena, problem.groups, 1, 1)
    total_power = spread(0.0)
    total_noise = spread(0.0)
    mark = top(whitener)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        counts = share(problem, group)
        combiner, channels = stream_channels(here, own)
        reduced = Reduced(combiner, channels, energy(combiner) + TINY, whitener, channels)  # E is not needed
        power = energy(beams(here, own)) + TINY
        weighted_residual = (own.order.H @ one(residuals, group)) @ own.tx_digital.H
        rx_digital = part(gradients.rx_digital, group, problem.groups)
        kept = spread(1.0 if group else 0.0)
        add_gradients(here, own, reduced, weighted_residual, power, counts, kept, gradients, rx_digital)
        scale(rx_digital, power)
        powers[group, 0, 0] = join(power, 0.0)
        total_power += counts * power
        total_noise += counts * reduced.noise
        rewind(whitener, mark)
    if problem.shape.hybrid:
        add_up_gradients(problem, gradients)
    average_in_subbands(problem, gradients.rx_digital, False)
    average_in_subbands(problem, powers, False)
    for group in range(problem.groups):
        scale(part(gradients.rx_digital, group, problem.groups), 1.0 / powers[group, 0, 0].real)
    return band_sum(problem, total_power), band_sum(problem, total_noise)


@kernel
def final_update_for_throughput(codes: Codes, problem: Problem, state: State) -> None:
    """Match the uplink's MSEs; and then steps 1 and 2, both before and after the weak streams are switched off."""
    before = top(state.order)
    terms = empty_like(state.feedback)
    mark = top(terms)
    for group in range(problem.groups):
        assign(one(terms, group), error_terms(problem_at(problem, group), state_at(state, group)))
        rewind(terms, mark)
    average_in_subbands(problem, terms, True)
    for group in range(problem.groups):
        match_uplink(state_at(state, group), one(terms, group))
        rewind(terms, mark)
    is_on = _worth_coding(codes, problem, state, _update_receivers(problem, state))
    for group in range(problem.groups):
        switch_off(state_at(state, group), one(is_on, group))
    rewind(terms, before)
    _update_receivers(problem, state)
    rewind(terms, before)


@kernel
def _update_receivers(problem: Problem, state: State) -> Stack:
    """Steps 1 and 2, with one P for each subband. Returns the subbands' MSEs, [groups, 1, D]."""
    arena = state.order.arena
    groups = problem.groups
    chains = state.rx_digital.columns
    errors = empty_like(state.plain)
    arrivals = empty(arena, problem.channel.count, problem.channel.rows, state.order.rows)
    covariances = empty(arena, problem.channel.count, chains, chains)
    correlations = empty(arena, problem.channel.count, chains, state.rx_digital.rows)
    powers = empty(arena, groups, 1, 1)
    mark = top(errors)
    for group in range(groups):
        own = state_at(state, group)
        arriving, power = arrive(problem_at(problem, group), own)
        covariance, correlation = receiver_products(own, arriving, power)
        assign(part(arrivals, group, groups), arriving)
        assign(part(covariances, group, groups), covariance)
        assign(part(correlations, group, groups), correlation)
        powers[group, 0, 0] = join(power, 0.0)
        rewind(errors, mark)
    mean_powers = copy(powers)
    for values in (covariances, correlations, mean_powers):
        average_in_subbands(problem, values, False)
    mark = top(errors)
    for group in range(groups):
        own = state_at(state, group)
        arriving = part(arrivals, group, groups)
        covariance = part(covariances, group, groups)
        set_rx_digital(problem, own, covariance, part(correlations, group, groups), mean_powers[group, 0, 0].real)
        update_feedback(problem, own, arriving)
        assign(one(errors, group), stream_errors(own, arriving, powers[group, 0, 0].real))
        rewind(errors, mark)
    average_in_subbands(problem, errors, True)
    return errors


@kernel
def _worth_coding(codes: Codes, problem: Problem, state: State, errors: Stack) -> Stack:
    """[groups, 1, D]: the streams that the lowest MCS can use; or the strongest, if the whole band has none."""
    is_usable = empty_like(errors)
    is_strongest = zeros(errors.arena, problem.groups, 1, errors.columns)
    usable_count = spread(0.0)
    mark = top(errors)
    for group in range(problem.groups):
        own = state_at(state, group)
        is_on = worth_sending(problem, own, one(errors, group))
        suits = _suits_a_code(codes, own, one(errors, group))
        least = spread(math.inf)
        for k in range(errors.columns):
            is_usable[group, 0, k] = is_on[0, k] * suits[0, k].real
            usable_count += is_usable[group, 0, k].real
            is_stronger = is_on[0, k].real * (errors[group, 0, k].real < least)
            least = where(is_stronger, errors[group, 0, k].real, least)
            scale(one(is_strongest, group), 1.0 - is_stronger)
            is_strongest[group, 0, k] = join(is_stronger, 0.0)
        rewind(errors, mark)
    is_heard = minimum(band_sum(problem, usable_count), 1.0)
    for group in range(problem.groups):
        for k in range(errors.columns):
            is_usable[group, 0, k] = where(is_heard, is_usable[group, 0, k], is_strongest[group, 0, k])
    return is_usable


@kernel
def _suits_a_code(codes: Codes, state: State, errors: Stack) -> Stack:
    """A row in encoding order. A user with a strong stream keeps no weak one."""
    by_slot = errors @ state.order
    slots = state.rx_digital.rows
    for first in range(0, by_slot.columns, slots):
        has_strong_stream = spread(0.0)
        for slot in range(first, first + slots):
            error = by_slot[0, slot].real  # 0 in a slot that is padding
            has_strong_stream = maximum(has_strong_stream, (error > 0.0) * (error < WEAK_ERROR))
        most_error = where(has_strong_stream, spread(WEAK_ERROR), codes.most_error)
        for slot in range(first, first + slots):
            by_slot[0, slot] = join(by_slot[0, slot].real < most_error, 0.0)
    return by_slot @ state.order.H
