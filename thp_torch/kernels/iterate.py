"""Compiled implementation of blocks/iterate.py, over all subcarriers."""

from typing import NamedTuple

from thp_torch.kernels.simd.compiler import kernel

from .linalg import combine
from .objective import cost
from .order import take_greedy_order
from .problem import Problem, State, add_up_band, band_sum, problem_at, share, state_at
from .simd.lanes import Real, spread
from .simd.products import gram
from .simd.stack import Stack, part, regroup, rewind, top, zeros, zeros_like
from .steps import Reduced, reduce, stream_channels, tx_whitener, update_tx_digital
from .tolerances import TINY


class NegativeGradients(NamedTuple):
    """What the directions need from a solve, gathered while each subcarrier's products are at hand."""

    rx_digital: Stack  # g Fᴴ, on each subcarrier
    rx_analog: Stack  # Σ ‖B‖² Pᴴ g
    rx_gram: Stack  # Σ ‖B‖² PᴴP
    tx_analog: Stack  # Σ GᴴRWᴴ
    tx_gram: Stack  # Σ c WWᴴ


class Solution(NamedTuple):
    score: Real
    whitener: Stack
    power: Real  # Σ ‖B‖²
    noise: Real  # Σ c


@kernel
def blank_gradients(problem: Problem, state: State) -> NegativeGradients:
    arena = state.order.arena
    chains = problem.shape.tx_chains
    rx_chains = state.rx_analog.rows
    rx_gram = zeros(arena, state.rx_analog.count, rx_chains, rx_chains)
    tx_gram = zeros(arena, 1, chains, chains)
    return NegativeGradients(
        zeros_like(state.rx_digital), zeros_like(state.rx_analog), rx_gram, zeros_like(state.tx_analog), tx_gram
    )


@kernel
def solve(
    problem: Problem, state: State, reorder: bool, joint: bool, gradients: NegativeGradients, gather: bool
) -> Solution:
    """The order, W and U on every subcarrier; with `gather`, also the `gradients`."""
    whitener = tx_whitener(problem, state)
    mark = top(whitener)
    moments = spread(0.0)
    powers = spread(0.0)
    noises = spread(0.0)
    for group in range(problem.groups):
        here = problem_at(problem, group)
        own = state_at(state, group)
        counts = share(problem, group)
        combiner, channels = stream_channels(here, own)
        reduced = reduce(here, own, whitener, combiner, channels)
        if reorder and problem.shape.feedback:
            take_greedy_order(here, own, reduced)
        moment, residual, power, _, _ = update_tx_digital(here, own, reduced, joint)
        moments = moments + counts * moment
        powers = powers + counts * (power + TINY)
        noises = noises + counts * reduced.noise
        if gather:
            weighted_residual = (own.order.H @ residual) @ own.tx_digital.H  # R Wᴴ, in the users' order
            add_gradients(
                here,
                own,
                reduced,
                weighted_residual,
                power + TINY,
                counts,
                spread(1.0 if group else 0.0),
                gradients,
                part(gradients.rx_digital, group, problem.groups),
            )
        rewind(whitener, mark)
    if gather and problem.shape.hybrid:
        add_up_gradients(problem, gradients)
    return Solution(cost(problem, moments), whitener, band_sum(problem, powers), band_sum(problem, noises))


@kernel
def add_up_gradients(problem: Problem, gradients: NegativeGradients) -> None:
    """Complete the sums over the band, which `add_gradients` has left in the lanes."""
    for total in (gradients.rx_analog, gradients.rx_gram, gradients.tx_analog, gradients.tx_gram):
        add_up_band(problem, total)


@kernel
def add_gradients(
    problem: Problem,
    state: State,
    reduced: Reduced,
    weighted_residual: Stack,
    power: Real,
    counts: Real,
    kept: Real,
    gradients: NegativeGradients,
    rx_digital: Stack,
) -> None:
    """Add one group's terms, in the lanes where `counts` is 1, to `kept` times the sums so far."""
    hybrid = problem.shape.hybrid
    mark = top(weighted_residual)
    gradient = (
        regroup(weighted_residual @ state.tx_analog.H if hybrid else weighted_residual, problem.channel.count)
        @ problem.channel.H
    )
    combine(gradient, 1.0 / power, reduced.combiner, spread(-1.0))
    combine(rx_digital, spread(0.0), gradient @ state.rx_analog.H if hybrid else gradient, spread(1.0))
    if hybrid:
        combine(gradients.rx_analog, kept, state.rx_digital.H @ gradient, counts * power)
        combine(gradients.rx_gram, kept, gram(state.rx_digital.H), counts * power)
        rewind(weighted_residual, mark)
        combine(gradients.tx_analog, kept, reduced.channels.H @ weighted_residual, counts)
        combine(gradients.tx_gram, kept, gram(state.tx_digital), counts * reduced.noise)
