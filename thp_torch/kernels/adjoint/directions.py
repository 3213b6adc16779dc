"""The backward pass of blocks/directions.py, from the gradients in the directions to those in a solve's products."""

from thp_torch.kernels.simd.compiler import kernel

from ..directions import IN_SPAN, LOADING_F, LOADING_T, ROTATION
from ..heavy_ball import F, P, T, Triple
from ..linalg import add_to_diagonal, cholesky, combine, copy, energy, invert_lower, scale, solve, trace
from ..problem import CHAINS, Problem
from ..saved import NOISE, POWER, Products
from ..simd.lanes import Real, conj, join, spread
from ..simd.products import gram
from ..simd.stack import Stack, empty_like, one, regroup, rewind, top, zeros_like
from ..steps import chain_energy
from ..tolerances import TINY
from .terms import add, add_at, dot, solved_by, with_adjoint


@kernel
def undo_directions(
    problem: Problem, saved: Products, values: Stack, d_moves: Triple, d: Products, d_values: Stack, d_channel: Stack
) -> None:
    """`d_channel` has no rows if that gradient is not wanted."""
    mark = top(values)
    _undo_tx_direction(problem, saved, values, d_moves[T], d, d_values)
    rewind(values, mark)
    _undo_rx_directions(problem, saved, values, d_moves, d, d_values, d_channel)
    rewind(values, mark)


@kernel
def _undo_tx_direction(
    problem: Problem, saved: Products, values: Stack, d_direction: Stack, d: Products, d_values: Stack
) -> None:
    """change = (GᴴRWᴴ / c + εT) (WWᴴ + εI)⁻¹, and its angles.

    On a sub-connected array that matrix is only its diagonal, and its other entries go to the first factor.
    """
    analog = saved.tx_analog
    normal = gram(saved.tx_digital)
    noise = saved.numbers[0, NOISE].real
    mean = trace(normal) / float(normal.rows)
    loading = values[0, LOADING_T].real * mean
    descent = saved.channels.H @ saved.weighted_residual
    others = zeros_like(normal)
    combine(descent, 1.0 / noise, analog, loading)
    if problem.shape.is_wired:
        _move_off_diagonal(normal, others)
        add(descent, analog @ others, spread(-1.0))
    normal_inverse = gram(invert_lower(cholesky(normal, loading)).H)
    change = descent @ normal_inverse

    d_angle = _undo_stretch(saved, _parts(change, analog, True), values[0, IN_SPAN].real, d_direction, d, d_values)
    d_descent = _undo_angle(change, analog, d_angle, d.tx_analog) @ normal_inverse
    d_normal = change.H @ d_descent
    if problem.shape.is_wired:
        add(d.tx_analog, d_descent @ others, spread(-1.0))
        _move_off_diagonal(d_normal, others)
        _move_off_diagonal(analog.H @ d_descent, others)
        add(d_normal, others, spread(1.0))
    scale(d_normal, spread(-1.0))
    d_loading = trace(d_normal) + dot(d_descent, analog)
    add_at(d_values, LOADING_T, d_loading * mean)
    add_to_diagonal(d_normal, d_loading * values[0, LOADING_T].real / float(normal.rows))
    add(d.tx_digital, with_adjoint(d_normal, 1.0) @ saved.tx_digital, spread(1.0))
    add(d.tx_analog, d_descent, loading)
    d_weighted_residual = saved.channels @ d_descent
    add(d.weighted_residual, d_weighted_residual, 1.0 / noise)
    add(d.channels, saved.weighted_residual @ d_descent.H, 1.0 / noise)
    add_at(d.numbers, NOISE, 0.0 - dot(d_weighted_residual, saved.weighted_residual) / (noise * noise))


@kernel
def _undo_stretch(
    saved: Products, angle: Stack, in_span: Real, d_direction: Stack, d: Products, d_values: Stack
) -> Stack:
    """direction = angle + in_span · Re(T (TᴴT)⁻¹ Tᴴ (T ∘ angle) ∘ T*). Returns the gradient in the angle."""
    analog = saved.tx_analog
    turned = _times(analog, angle)
    inside = solved_by(saved.whitener, analog.H @ turned)
    absorbed = analog @ inside

    d_absorbed = _times(analog, d_direction)
    add_at(d_values, IN_SPAN, dot(d_absorbed, absorbed))
    scale(d_absorbed, in_span)
    d_seen = solved_by(saved.whitener, analog.H @ d_absorbed)  # in Tᴴ · turned
    d_turned = analog @ d_seen
    add(d.whitener, d_seen @ inside.H, spread(-1.0))
    add(d.tx_analog, _times(absorbed, d_direction), in_span)
    for term in (d_absorbed @ inside.H, turned @ d_seen.H, _times(d_turned, angle)):
        add(d.tx_analog, term, spread(1.0))
    d_angle = _parts(d_turned, analog, False)
    add(d_angle, d_direction, spread(1.0))
    return d_angle


@kernel
def _move_off_diagonal(source: Stack, target: Stack) -> None:
    for i in range(source.rows):
        for j in range(source.columns):
            if i != j:
                target[i, j] = source[i, j]
                source[i, j] = join(0.0, 0.0)


@kernel
def _undo_rx_directions(
    problem: Problem, saved: Products, values: Stack, d_moves: Triple, d: Products, d_values: Stack, d_channel: Stack
) -> None:
    """Each user's two directions, and then g = RWᴴTᴴHᴴ / ‖B‖² − X, from which both come."""
    analog = saved.tx_analog
    users = problem.channel.count
    power = saved.numbers[0, POWER].real
    sent_back = regroup(saved.weighted_residual @ analog.H, users)
    arriving = sent_back @ problem.channel.H
    descent = copy(arriving)
    d_descent = zeros_like(arriving)
    combine(descent, 1.0 / power, saved.combiner, spread(-1.0))
    mark = top(values)
    for m in range(users):
        own = one(descent, m)
        d_own = one(d_descent, m)
        _undo_rx_digital(problem, saved, m, values, own, one(d_moves[P], m), d_own, d, d_values)
        _undo_rx_analog(problem, saved, m, values, own, one(d_moves[F], m), d_own, d, d_values)
        rewind(values, mark)
    add(d.combiner, d_descent, spread(-1.0))
    if d_channel.rows:
        add(d_channel, d_descent.H @ sent_back, 1.0 / power)
    d_sent_back = regroup(d_descent @ problem.channel, 1)  # times ‖B‖²
    add(d.weighted_residual, d_sent_back @ analog, 1.0 / power)
    add(d.tx_analog, d_sent_back.H @ saved.weighted_residual, 1.0 / power)
    d_power = 0.0 - dot(d_descent, arriving) / (power * power)  # ‖B‖² = tr(Wᴴ TᴴT W)
    add(d.whitener, gram(saved.tx_digital), d_power)
    add(d.tx_digital, gram(analog.H) @ saved.tx_digital, 2.0 * d_power)


@kernel
def _undo_rx_digital(
    problem: Problem,
    state: Products,
    m: int,
    values: Stack,
    descent: Stack,
    d_direction: Stack,
    d_descent: Stack,
    d: Products,
    d_values: Stack,
) -> None:
    """plain = g Fᴴ / N_d; skew = plain Pᴴ − P plainᴴ; direction = plain + skew P · rotation / ‖P‖²."""
    digital = one(state.rx_digital, m)
    analog = one(state.rx_analog, m)
    d_digital = one(d.rx_digital, m)
    per_antenna = spread(1.0 / chain_energy(problem, m))
    norm2 = energy(digital) + TINY
    plain = descent @ analog.H
    stretch = values[0, ROTATION].real / norm2
    scale(plain, per_antenna)
    skew = with_adjoint(plain @ digital.H, -1.0)

    d_stretch = dot(d_direction, skew @ digital)
    add_at(d_values, ROTATION, d_stretch / norm2)
    d_product = with_adjoint(d_direction @ digital.H, -1.0)  # in plain Pᴴ, over the stretch
    add(d_digital, digital, -2.0 * d_stretch * stretch / norm2)
    add(d_digital, skew.H @ d_direction, stretch)
    add(d_digital, d_product.H @ plain, stretch)
    d_plain = d_product @ digital
    combine(d_plain, stretch, d_direction, spread(1.0))
    add(d_descent, d_plain @ analog, per_antenna)
    add(one(d.rx_analog, m), d_plain.H @ descent, per_antenna)


@kernel
def _undo_rx_analog(
    problem: Problem,
    state: Products,
    m: int,
    values: Stack,
    descent: Stack,
    d_angle: Stack,
    d_descent: Stack,
    d: Products,
    d_values: Stack,
) -> None:
    """change = (PᴴP + εI)⁻¹ Pᴴ g; angle = Im(change ∘ F*)."""
    digital = one(state.rx_digital, m)
    chains = float(problem.shape.sizes[CHAINS, m])
    normal = gram(digital.H)
    mean = energy(digital) / chains
    loading = values[0, LOADING_F].real * mean
    change = solve(normal, digital.H @ descent, loading)

    d_rhs = solve(normal, _undo_angle(change, one(state.rx_analog, m), d_angle, one(d.rx_analog, m)), loading)
    d_normal = d_rhs @ change.H
    scale(d_normal, spread(-1.0))
    d_loading = trace(d_normal)
    add_at(d_values, LOADING_F, d_loading * mean)
    add_to_diagonal(d_normal, d_loading * values[0, LOADING_F].real / chains)
    for term in (digital @ with_adjoint(d_normal, 1.0), descent @ d_rhs.H):
        add(one(d.rx_digital, m), term, spread(1.0))
    add(d_descent, digital @ d_rhs, spread(1.0))


@kernel
def _undo_angle(change: Stack, phases: Stack, d_angle: Stack, d_phases: Stack) -> Stack:
    """For angle = Im(change ∘ phases*): add to `d_phases`, and return the gradient in `change`."""
    d_change = empty_like(change)
    for i in range(change.rows):
        for j in range(change.columns):
            quarter_turn = join(0.0, d_angle[i, j].real)
            d_change[i, j] = phases[i, j] * quarter_turn
            d_phases[i, j] = d_phases[i, j] - change[i, j] * quarter_turn
    return d_change


@kernel
def _parts(a: Stack, phases: Stack, imaginary: bool) -> Stack:
    """The real or the imaginary parts of a ∘ phases*."""
    out = empty_like(a)
    for i in range(a.rows):
        for j in range(a.columns):
            entry = a[i, j] * conj(phases[i, j])
            out[i, j] = join(entry.imag if imaginary else entry.real, 0.0)
    return out


@kernel
def _times(a: Stack, factors: Stack) -> Stack:
    """a ∘ Re(factors)."""
    out = empty_like(a)
    for i in range(a.rows):
        for j in range(a.columns):
            out[i, j] = a[i, j] * factors[i, j].real
    return out
