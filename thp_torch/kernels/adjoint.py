"""Compiled implementation of autograd's backward pass through a solve and its directions, for training.

It covers narrowband THP for the sum MSE on a fully connected array. `d_x` is the gradient of the loss in x, in torch's
convention: for Y = AB, d_A gains d_Y Bᴴ and d_B gains Aᴴ d_Y. The steps undo blocks/directions.py, and then
blocks/iterate.py and blocks/steps.py, from the last line to the first.
"""

from typing import NamedTuple

from thp_torch.kernels.directions import IN_SPAN, LOADING_F, LOADING_T, ROTATION
from thp_torch.kernels.linalg import (
    add_to_diagonal,
    cholesky,
    combine,
    copy,
    energy,
    invert_lower,
    scale,
    solve,
    trace,
)
from thp_torch.kernels.problem import CHAINS, Problem, State
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, conj, join, real_dot, spread
from thp_torch.kernels.simd.products import gram
from thp_torch.kernels.simd.stack import Stack, one, regroup, rewind, top, zeros, zeros_like
from thp_torch.kernels.steps import chain_energy, reduce, stream_channels, tx_whitener, update_tx_digital
from thp_torch.support.linalg import TINY


class Forward(NamedTuple):
    """The products of a solve, made again."""

    combiner: Stack  # X
    channels: Stack  # G, in the users' order
    noise: Real  # c
    gram_inverse: Stack  # (TᴴT)⁻¹
    effective: Stack  # E = GT, in encoding order
    matched: Stack  # Z = (TᴴT)⁻¹ Eᴴ / c
    inverse: Stack  # C⁻¹, where CCᴴ = I + EZ
    residual: Stack  # R = C⁻ᴴ diag(C⁻¹)
    digital: Stack  # W = ZR
    weighted_residual: Stack  # RWᴴ, in the users' order


class Gradients(NamedTuple):
    """Sums that each step adds to."""

    rx_digital: Stack
    rx_analog: Stack
    tx_analog: Stack
    values: Stack  # in the numbers of `Steps`
    combiner: Stack
    channels: Stack
    noise: Stack  # one entry
    gram: Stack
    digital: Stack
    weighted_residual: Stack


@kernel
def layer_gradients(
    problem: Problem, state: State, values: Stack, d_score: Real, d_moves: State, has_moves: bool
) -> Gradients:
    """From the gradients in J and, with `has_moves`, in the three directions."""
    f = _forward(problem, state)
    d = Gradients(
        zeros_like(state.rx_digital),
        zeros_like(state.rx_analog),
        zeros_like(state.tx_analog),
        zeros_like(values),
        zeros_like(f.combiner),
        zeros_like(f.channels),
        zeros(values.arena, 1, 1, 1),
        zeros_like(f.gram_inverse),
        zeros_like(f.digital),
        zeros_like(f.weighted_residual),
    )
    mark = top(values)
    if has_moves:
        _undo_tx_direction(state.tx_analog, values, f, d_moves.tx_analog, d)
        rewind(values, mark)
        _undo_rx_directions(problem, state, values, f, d_moves, d)
        rewind(values, mark)
    _undo_solve(problem, state, f, d_score, d)
    return d


@kernel
def _forward(problem: Problem, state: State) -> Forward:
    """Solve again, and form the products in which the backward pass is written."""
    combiner, channels = stream_channels(problem, state)
    reduced = reduce(problem, state, tx_whitener(problem, state), combiner, channels)
    solved = update_tx_digital(problem, state, reduced, True)
    gram_inverse, effective = gram(reduced.whitener.H), state.order @ (channels @ state.tx_analog)
    matched = gram_inverse @ effective.H
    scale(matched, 1.0 / reduced.noise)
    weighted_residual = (state.order.H @ solved.residual) @ state.tx_digital.H
    return Forward(
        combiner,
        channels,
        reduced.noise,
        gram_inverse,
        effective,
        matched,
        solved.inverse,
        solved.residual,
        state.tx_digital,
        weighted_residual,
    )


@kernel
def _undo_tx_direction(analog: Stack, values: Stack, f: Forward, d_direction: Stack, d: Gradients) -> None:
    """change = (GᴴRWᴴ / c + εT) (WWᴴ + εI)⁻¹; angle = Im(change ∘ T*); and its stretch within the span of T."""
    normal, in_span = gram(f.digital), values[0, IN_SPAN].real
    mean = trace(normal) / float(normal.rows)
    loading = values[0, LOADING_T].real * mean
    normal_inverse, descent = gram(invert_lower(cholesky(normal, loading)).H), f.channels.H @ f.weighted_residual
    combine(descent, 1.0 / f.noise, analog, loading)
    change = descent @ normal_inverse
    angle = _parts(change, analog, True)
    turned = _times(analog, angle)
    inside = f.gram_inverse @ (analog.H @ turned)
    absorbed = analog @ inside

    d_absorbed = _times(analog, d_direction)
    _add_at(d.values, IN_SPAN, _dot(d_absorbed, absorbed))
    scale(d_absorbed, in_span)
    d_seen = f.gram_inverse @ (analog.H @ d_absorbed)  # in Tᴴ · turned
    d_turned = analog @ d_seen
    _add(d.gram, d_seen @ inside.H, spread(-1.0))
    _add(d.tx_analog, _times(absorbed, d_direction), in_span)
    for term in (d_absorbed @ inside.H, turned @ d_seen.H, _times(d_turned, angle)):
        _add(d.tx_analog, term, spread(1.0))
    d_angle = _parts(d_turned, analog, False)
    _add(d_angle, d_direction, spread(1.0))
    d_descent = _undo_angle(change, analog, d_angle, d.tx_analog) @ normal_inverse
    d_normal = change.H @ d_descent
    scale(d_normal, spread(-1.0))
    d_loading = trace(d_normal) + _dot(d_descent, analog)
    _add_at(d.values, LOADING_T, d_loading * mean)
    add_to_diagonal(d_normal, d_loading * values[0, LOADING_T].real / float(normal.rows))
    _add(d.digital, _with_adjoint(d_normal, 1.0) @ f.digital, spread(1.0))
    _add(d.tx_analog, d_descent, loading)
    d_weighted_residual = f.channels @ d_descent
    _add(d.weighted_residual, d_weighted_residual, 1.0 / f.noise)
    _add(d.channels, f.weighted_residual @ d_descent.H, 1.0 / f.noise)
    _add_at(d.noise, 0, 0.0 - _dot(d_weighted_residual, f.weighted_residual) / (f.noise * f.noise))


@kernel
def _undo_rx_directions(
    problem: Problem, state: State, values: Stack, f: Forward, d_moves: State, d: Gradients
) -> None:
    """Each user's two directions, and then g = RWᴴTᴴHᴴ / ‖B‖² − X, from which both come."""
    analog, users = state.tx_analog, problem.channel.count
    sent = analog @ f.digital
    power = energy(sent) + TINY
    arriving = regroup(f.weighted_residual @ analog.H, users) @ problem.channel.H
    descent, d_descent = copy(arriving), zeros_like(arriving)
    combine(descent, 1.0 / power, f.combiner, spread(-1.0))
    mark = top(values)
    for m in range(users):
        _undo_rx_digital(problem, state, m, values, one(descent, m), one(d_moves.rx_digital, m), one(d_descent, m), d)
        _undo_rx_analog(problem, state, m, values, one(descent, m), one(d_moves.rx_analog, m), one(d_descent, m), d)
        rewind(values, mark)
    _add(d.combiner, d_descent, spread(-1.0))
    d_sent_back = regroup(d_descent @ problem.channel, 1)  # in RWᴴTᴴ, times ‖B‖²
    _add(d.weighted_residual, d_sent_back @ analog, 1.0 / power)
    _add(d.tx_analog, d_sent_back.H @ f.weighted_residual, 1.0 / power)
    twice_d_power = -2.0 * _dot(d_descent, arriving) / (power * power)
    _add(d.tx_analog, sent @ f.digital.H, twice_d_power)
    _add(d.digital, analog.H @ sent, twice_d_power)


@kernel
def _undo_rx_digital(
    problem: Problem,
    state: State,
    m: int,
    values: Stack,
    descent: Stack,
    d_direction: Stack,
    d_descent: Stack,
    d: Gradients,
) -> None:
    """plain = g Fᴴ / N_d; skew = plain Pᴴ − P plainᴴ; direction = plain + skew P · rotation / ‖P‖²."""
    digital, analog, d_digital = one(state.rx_digital, m), one(state.rx_analog, m), one(d.rx_digital, m)
    per_antenna, norm2 = spread(1.0 / chain_energy(problem, m)), energy(digital) + TINY
    plain, stretch = descent @ analog.H, values[0, ROTATION].real / norm2
    scale(plain, per_antenna)
    skew = _with_adjoint(plain @ digital.H, -1.0)

    d_stretch = _dot(d_direction, skew @ digital)
    _add_at(d.values, ROTATION, d_stretch / norm2)
    d_product = _with_adjoint(d_direction @ digital.H, -1.0)  # in plain Pᴴ, over the stretch
    _add(d_digital, digital, -2.0 * d_stretch * stretch / norm2)
    _add(d_digital, skew.H @ d_direction, stretch)
    _add(d_digital, d_product.H @ plain, stretch)
    d_plain = d_product @ digital
    combine(d_plain, stretch, d_direction, spread(1.0))
    _add(d_descent, d_plain @ analog, per_antenna)
    _add(one(d.rx_analog, m), d_plain.H @ descent, per_antenna)


@kernel
def _undo_rx_analog(
    problem: Problem,
    state: State,
    m: int,
    values: Stack,
    descent: Stack,
    d_angle: Stack,
    d_descent: Stack,
    d: Gradients,
) -> None:
    """change = (PᴴP + εI)⁻¹ Pᴴ g; angle = Im(change ∘ F*)."""
    digital, chains = one(state.rx_digital, m), float(problem.shape.sizes[CHAINS, m])
    normal, mean = gram(digital.H), energy(digital) / chains
    loading = values[0, LOADING_F].real * mean
    change = solve(normal, digital.H @ descent, loading)

    d_rhs = solve(normal, _undo_angle(change, one(state.rx_analog, m), d_angle, one(d.rx_analog, m)), loading)
    d_normal = d_rhs @ change.H
    scale(d_normal, spread(-1.0))
    d_loading = trace(d_normal)
    _add_at(d.values, LOADING_F, d_loading * mean)
    add_to_diagonal(d_normal, d_loading * values[0, LOADING_F].real / chains)
    for term in (digital @ _with_adjoint(d_normal, 1.0), descent @ d_rhs.H):
        _add(one(d.rx_digital, m), term, spread(1.0))
    _add(d_descent, digital @ d_rhs, spread(1.0))


@kernel
def _undo_solve(problem: Problem, state: State, f: Forward, d_score: Real, d: Gradients) -> None:
    """The lines of `Forward`, and J = Σ (C⁻¹)_kk²."""
    plain, analog, d_weighted_residual = spread(1.0), state.tx_analog, state.order @ d.weighted_residual
    _add(d.digital, d_weighted_residual.H @ f.residual, plain)
    d_residual = d_weighted_residual @ f.digital
    _add(d_residual, f.matched.H @ d.digital, plain)
    d_square = _undo_factor(f.inverse, d_residual, d_score)
    d_matched = d.digital @ f.residual.H
    _add(d_matched, f.effective.H @ d_square, plain)
    d_effective, d_rhs = d_square @ f.matched.H, f.gram_inverse @ d_matched
    _add(d_effective, copy(d_rhs.H), 1.0 / f.noise)
    _add(d.gram, d_rhs @ f.matched.H, spread(-1.0))
    d_noise, d_unordered = d.noise[0, 0].real - _dot(d_matched, f.matched) / f.noise, state.order.H @ d_effective
    for term in (analog @ _with_adjoint(d.gram, 1.0), f.channels.H @ d_unordered):
        _add(d.tx_analog, term, plain)
    _add(d.channels, d_unordered @ analog.H, plain)
    _add(d.combiner, regroup(d.channels, problem.channel.count) @ problem.channel.H, plain)
    _add(d.combiner, f.combiner, 2.0 * d_noise)
    _add(d.rx_digital, d.combiner @ state.rx_analog.H, plain)
    _add(d.rx_analog, state.rx_digital.H @ d.combiner, plain)


@kernel
def _undo_factor(inverse: Stack, d_residual: Stack, d_score: Real) -> Stack:
    """The gradient in M = CCᴴ, from δC⁻¹ = −Φ(C⁻¹ δM C⁻ᴴ) C⁻¹. Φ keeps the lower triangle and halves its diagonal."""
    d_inverse, size = zeros_like(inverse), inverse.rows
    for j in range(size):
        pivot = inverse[j, j].real
        d_pivot = 2.0 * pivot * d_score
        for i in range(j + 1):
            d_inverse[j, i] = conj(d_residual[i, j]) * pivot
            d_pivot += (d_residual[i, j] * inverse[j, i]).real
        d_inverse[j, j] = d_inverse[j, j] + d_pivot
    lower = d_inverse @ inverse.H
    for i in range(size):
        for j in range(size):
            lower[i, j] = lower[i, j] * (-1.0 if j < i else -0.5 if j == i else 0.0)
    return inverse.H @ (lower @ inverse)


@kernel
def _undo_angle(change: Stack, phases: Stack, d_angle: Stack, d_phases: Stack) -> Stack:
    """For angle = Im(change ∘ phases*): add to `d_phases`, and return the gradient in `change`."""
    d_change = zeros_like(change)
    for i in range(change.rows):
        for j in range(change.columns):
            quarter_turn = join(0.0, d_angle[i, j].real)
            d_change[i, j] = phases[i, j] * quarter_turn
            d_phases[i, j] = d_phases[i, j] - change[i, j] * quarter_turn
    return d_change


@kernel
def _parts(a: Stack, phases: Stack, imaginary: bool) -> Stack:
    """The real or the imaginary parts of a ∘ phases*."""
    out = zeros_like(a)
    for i in range(a.rows):
        for j in range(a.columns):
            entry = a[i, j] * conj(phases[i, j])
            out[i, j] = join(entry.imag if imaginary else entry.real, 0.0)
    return out


@kernel
def _times(a: Stack, factors: Stack) -> Stack:
    """a ∘ Re(factors)."""
    out = zeros_like(a)
    for i in range(a.rows):
        for j in range(a.columns):
            out[i, j] = a[i, j] * factors[i, j].real
    return out


@kernel
def _with_adjoint(a: Stack, sign: float) -> Stack:
    """a ± aᴴ."""
    out = copy(a.H)
    combine(out, spread(sign), a, spread(1.0))
    return out


@kernel
def _dot(a: Stack, b: Stack) -> Real:
    """Re tr(aᴴb), over the whole stack."""
    total = spread(0.0)
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                total += real_dot(a[m, i, j], b[m, i, j])
    return total


@kernel
def _add(total: Stack, term: Stack, factor: Real) -> None:
    combine(total, spread(1.0), term, factor)


@kernel
def _add_at(row: Stack, index: int, value: Real) -> None:
    row[0, index] = row[0, index] + value
