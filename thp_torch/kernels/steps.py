"""Compiled implementation of blocks/steps.py. `arriving` is H_m B for every user, and `power` is ‖B‖²."""

from typing import NamedTuple

from thp_torch.kernels.simd.compiler import kernel

from .linalg import (
    add_to_diagonal,
    assign,
    cholesky,
    combine,
    copy,
    energy,
    invert_lower,
    scale,
    sgn,
    solve,
)
from .objective import weigh
from .problem import ANTENNAS, Problem, State, beams, by_user, combiners, in_order
from .simd.lanes import Real, abs2, add_product, any_lane, conj, join, maximum, spread, sqrt
from .simd.products import gram
from .simd.stack import Stack, empty, one, regroup, transposed
from .tolerances import TINY


@kernel
def arrive(problem: Problem, state: State) -> tuple[Stack, Real]:
    """H_m B, which arrives at each user's antennas, and the power ‖B‖²."""
    sent = beams(problem, state)
    return problem.channel @ sent, energy(sent)


@kernel
def chain_energy(problem: Problem, m: int) -> float:
    return float(problem.shape.sizes[ANTENNAS, m]) if problem.shape.hybrid else 1.0


@kernel
def update_rx_digital(problem: Problem, state: State, arriving: Stack, power: Real) -> None:
    """Step 1: P_m = U_m Sᴴ (SSᴴ + ‖B‖² F_m F_mᴴ)⁻¹, with S = F_m H_m B."""
    covariance, correlation = receiver_products(state, arriving, power)
    set_rx_digital(problem, state, covariance, correlation, power)


@kernel
def receiver_products(state: State, arriving: Stack, power: Real) -> tuple[Stack, Stack]:
    """SSᴴ + ‖B‖² F_m F_mᴴ and S U_mᴴ, for each user."""
    seen = state.rx_analog @ arriving
    covariance = gram(seen)
    combine(covariance, spread(1.0), gram(state.rx_analog), power)
    return covariance, seen @ by_user(state, state.feedback).H


@kernel
def set_rx_digital(problem: Problem, state: State, covariance: Stack, correlation: Stack, power: Real) -> None:
    """P from the `receiver_products`."""
    for m in range(covariance.count):
        loading = power * (problem.shape.ridge * chain_energy(problem, m))
        assign(one(state.rx_digital, m), solve(one(covariance, m), one(correlation, m), loading).H)


@kernel
def response(state: State, arriving: Stack) -> Stack:
    """GB."""
    return in_order(state, state.rx_digital @ (state.rx_analog @ arriving))


@kernel
def update_feedback(problem: Problem, state: State, arriving: Stack) -> None:
    """Step 2: below its diagonal, U becomes GB, but for the rows of the plain streams."""
    if problem.shape.feedback:
        received = response(state, arriving)
        for i in range(received.rows):
            for j in range(i):
                state.feedback[i, j] = received[i, j] * (1.0 - state.plain[0, i].real)


@kernel
def update_rx_analog(state: State, arriving: Stack, power: Real) -> None:
    """Step 3: sweep the phases of each F_m."""
    covariance = gram(arriving)
    target = by_user(state, state.feedback) @ arriving.H
    add_to_diagonal(covariance, power)
    for m in range(arriving.count):
        sweep(one(state.rx_analog, m), one(state.rx_digital, m), spread(0.0), one(target, m), one(covariance, m))


@kernel
def update_tx_analog(state: State, combiner: Stack, channels: Stack) -> None:
    """Step 4: sweep the phases of T."""
    target = state.order.H @ (state.feedback @ state.tx_digital.H)
    sweep(state.tx_analog, channels, energy(combiner), target, gram(state.tx_digital))


@kernel
def sweep(x: Stack, g: Stack, noise: Real, target: Stack, c: Stack) -> None:
    """Torch's `sweep` with A = gᴴg + noise · I and B = gᴴ target. A has low rank, and is never formed."""
    seen = g @ x
    residual = empty(x.arena, 1, 1, g.rows)
    curvature = empty(x.arena, 1, 1, x.rows)
    for i in range(x.rows):
        total = noise
        for k in range(g.rows):
            total += abs2(g[k, i])
        curvature[0, i] = join(total, 0.0)
    for j in range(x.columns):
        weight = c[j, j].real
        for k in range(g.rows):
            entry = target[k, j]
            for other in range(x.columns):
                entry -= seen[k, other] * c[other, j]
            residual[0, k] = entry
        for i in range(x.rows):
            before = x[i, j]
            mixed = join(0.0, 0.0)
            if not any_lane(abs2(before)):  # there is no phase shifter here
                continue
            for other in range(x.columns):
                mixed += x[i, other] * c[other, j]
            linear_term = before * (weight * curvature[0, i].real + TINY) - mixed * noise
            for k in range(g.rows):
                linear_term += conj(g[k, i]) * residual[0, k]
            x[i, j] = sgn(linear_term)
            change = x[i, j] - before
            weighted = change * (0.0 - weight)
            for k in range(g.rows):
                entry = g[k, i]
                residual[0, k] = add_product(residual[0, k], entry, weighted)
                seen[k, j] = add_product(seen[k, j], entry, change)


class Reduced(NamedTuple):
    combiner: Stack
    channels: Stack
    noise: Real
    whitener: Stack
    whitened: Stack


@kernel
def stream_channels(problem: Problem, state: State) -> tuple[Stack, Stack]:
    """The combiners X_m = P_m F_m, and G, which stacks every X_m H_m."""
    combiner = combiners(problem, state)
    return combiner, regroup(combiner @ problem.channel, 1)


@kernel
def tx_whitener(problem: Problem, state: State) -> Stack:
    """L⁻¹, which all subcarriers share."""
    if not problem.shape.hybrid:
        return state.tx_analog
    return invert_lower(cholesky(gram(state.tx_analog.H), spread(problem.shape.ridge * problem.shape.tx_antennas)))


@kernel
def reduce(problem: Problem, state: State, whitener: Stack, combiner: Stack, channels: Stack) -> Reduced:
    """What the solve for W needs of P, F and T: c = ‖X‖², and E = G T L⁻ᴴ."""
    whitened = (channels @ state.tx_analog) @ whitener.H if problem.shape.hybrid else channels
    return Reduced(combiner, channels, energy(combiner) + TINY, whitener, whitened)


class Solved(NamedTuple):
    """What the solve for W and U leaves, besides those two."""

    moment: Real  # of the MSEs, from which the cost follows
    residual: Stack  # R = U − GB
    power: Real  # ‖TW‖²
    inverse: Stack  # C⁻¹
    errors: Stack  # the MSEs in the dual uplink; or the weights, if the solve has put those on U


@kernel
def update_tx_digital(problem: Problem, state: State, reduced: Reduced, joint: bool) -> Solved:
    """Step 5, and with `joint` the best U too: W = L⁻ᴴ Eᴴ R / c, where R = (CCᴴ)⁻¹ U and CCᴴ = I + EEᴴ / c.

    The weights of the throughput depend on the whole band, and are left to the caller.
    """
    whitened = state.order @ reduced.whitened
    root = 1.0 / sqrt(reduced.noise)
    scale(whitened, root)
    factor = cholesky(gram(whitened), spread(1.0))
    inverse = invert_lower(factor)
    size = factor.rows
    errors = empty(factor.arena, 1, 1, size)
    if problem.shape.is_weighted:
        scale(state.feedback, spread(0.0))
        add_to_diagonal(state.feedback, spread(1.0))
    if problem.shape.feedback and (joint or problem.shape.is_weighted) and not problem.shape.is_coded:
        residual = copy(inverse.H)
        for j in range(size):
            reciprocal = inverse[j, j].real
            errors[0, j] = join(reciprocal * reciprocal, 0.0)
            for i in range(j + 1):
                residual[i, j] = residual[i, j] * reciprocal
            for i in range(j + 1, size):
                state.feedback[i, j] = factor[i, j] * reciprocal
    else:
        half = _with_plain_streams(state, factor, inverse) if problem.shape.is_coded else inverse @ state.feedback
        residual = inverse.H @ half
        columns = regroup(transposed(half), size)
        for j in range(size):
            errors[0, j] = join(energy(one(columns, j)), 0.0)
    objective = spread(0.0)
    for j in range(size):
        objective += errors[0, j].real / float(size)
    if problem.shape.is_weighted and not problem.shape.is_coded:
        objective = weigh(problem, state, errors)
        for j in range(size):
            weight = sqrt(errors[0, j].real)
            for i in range(size):
                residual[i, j] = residual[i, j] * weight
                state.feedback[i, j] = state.feedback[i, j] * weight
    loaded = whitened.H @ residual
    power = energy(loaded) / reduced.noise
    combine(state.tx_digital, spread(0.0), reduced.whitener.H @ loaded if problem.shape.hybrid else loaded, root)
    if problem.shape.hybrid:  # ‖LᴴW‖² is ‖TW‖² and the part that the loading of TᴴT adds
        power -= energy(state.tx_digital) * (problem.shape.ridge * problem.shape.tx_antennas)
    return Solved(objective, residual, maximum(power, 0.0), inverse, errors)


@kernel
def _with_plain_streams(state: State, factor: Stack, inverse: Stack) -> Stack:
    """Set the best U whose plain rows have no feedback, and return C⁻¹U."""
    half = copy(inverse)
    for i in range(half.rows):
        for j in range(i):
            half[i, j] = half[i, j] * state.plain[0, i].real
    best = factor @ half
    for i in range(half.rows):
        for j in range(i):
            state.feedback[i, j] = best[i, j] * (1.0 - state.plain[0, i].real)
    return half
