"""The gradient of blocks/start.py in its five settings, for a full array with an RF chain for each stream."""

from thp_torch.blocks.start import LEAST_BENT, TX_SPAN_ITERATIONS, TX_SPAN_LOADING
from thp_torch.kernels.simd.compiler import kernel

from ..linalg import cholesky, copy, energy, invert_lower, phase_or_dft, replaced_where, row_of, scale, sgn, solve
from ..problem import STREAMS, Problem
from ..simd.lanes import Real, abs2, conj, join, log, real_dot, spread
from ..simd.products import gram
from ..simd.stack import Stack, one, rewind, some_rows, top, zeros_like
from ..start import BEAM_LOADING, EVENING, KNEE, SHARPNESS, TILT, Started, amplitudes, mean_gain, mixing
from ..tolerances import NO_PHASE, SMALLEST
from .terms import add, add_at, dot, with_adjoint


@kernel
def undo_start(problem: Problem, found: Started, settings: Stack, d_rx_digital: Stack, d_tx_analog: Stack) -> Stack:
    """From the gradients in P and T of a refined start. F does not depend on the settings."""
    d_settings = zeros_like(settings)
    for m in range(problem.channel.count):
        streams = problem.shape.sizes[STREAMS, m]
        d_loading = some_rows(one(d_rx_digital, m), 0, streams) @ some_rows(one(found.selector, m), 0, streams).H
        _undo_loading(problem, m, one(found.gains, m), settings, d_loading, d_settings)
    add_at(d_settings, BEAM_LOADING, dot(d_tx_analog, _tx_analog_slope(found.beams, settings[0, BEAM_LOADING].real)))
    return d_settings


@kernel
def _undo_loading(problem: Problem, m: int, gains: Stack, settings: Stack, d_loading: Stack, d_settings: Stack) -> None:
    """loading = Q · amplitudes. As the columns behind Q grow at rates r, it turns by the triangles of Q diag(r) Qᴴ."""
    shape = problem.shape
    mix = mixing(problem, m, gains, settings)
    loading = mix @ amplitudes(problem, m, gains, settings)
    total = float(shape.streams)
    grown = copy(mix)
    tilt_slope = log(mean_gain(problem, m, gains) + LEAST_BENT) * (-shape.exponent / (shape.exponent + 1))
    for j in range(mix.columns):
        gain = gains[0, j].real
        d_log_power = spread(0.0)
        for i in range(mix.rows):
            d_log_power += 0.5 * real_dot(d_loading[i, j], loading[i, j])
            grown[i, j] = mix[i, j] * (0.0 - log(1.0 + gain / total))
        divisor = gain + settings[0, KNEE].real * total
        filled = gain / divisor
        bend = 1.0 + (settings[0, SHARPNESS].real - 1.0) * filled / (filled + LEAST_BENT)
        add_at(d_settings, KNEE, 0.0 - d_log_power * bend * total / divisor)
        add_at(d_settings, SHARPNESS, d_log_power * log(filled + LEAST_BENT))
        add_at(d_settings, TILT, d_log_power * tilt_slope)
    rotation = grown @ mix.H
    for i in range(mix.rows):
        for j in range(mix.columns):
            rotation[i, j] = rotation[i, j] * (1.0 if j > i else -1.0 if j < i else 0.0)
    add_at(d_settings, EVENING, dot(d_loading, rotation @ loading))


@kernel
def _tx_analog_slope(beams: Stack, loading: Real) -> Stack:
    """The derivative of T in the beams' loading. That is one number, so it is carried forward beside each value."""
    matched = solve(gram(beams), beams, loading)
    matched_slope = solve(gram(beams), matched, loading)
    scale(matched_slope, spread(-1.0))
    analog = copy(matched.H)
    slope = zeros_like(copy(matched.H))
    for i in range(analog.rows):
        for j in range(analog.columns):
            analog[i, j] = phase_or_dft(analog[i, j], spread(float(i)), j, analog.rows)
    _take_phases(matched, copy(matched.H), copy(matched_slope.H), analog, slope)
    inverse = gram(invert_lower(cholesky(gram(matched), spread(TX_SPAN_LOADING))).H)
    gram_slope = with_adjoint(matched_slope @ matched.H, 1.0)
    mark = top(analog)
    for _ in range(TX_SPAN_ITERATIONS):
        weights = inverse @ (matched @ analog)
        rhs_slope = matched_slope @ analog
        add(rhs_slope, matched @ slope, spread(1.0))
        add(rhs_slope, gram_slope @ weights, spread(-1.0))
        projected_slope = matched_slope.H @ weights
        add(projected_slope, matched.H @ (inverse @ rhs_slope), spread(1.0))
        _take_phases(matched, matched.H @ weights, projected_slope, analog, slope)
        rewind(analog, mark)
    return slope


@kernel
def _take_phases(matched: Stack, wanted: Stack, wanted_slope: Stack, analog: Stack, slope: Stack) -> None:
    """T ← the phases of z, where z has one and the chain has a beam. They turn at the rate Im(ż z*) / |z|²."""
    for j in range(analog.columns):
        has_beam = energy(row_of(matched, j)) > 0.0
        for i in range(analog.rows):
            z = wanted[i, j]
            is_trusted = has_beam * (abs2(z) > NO_PHASE)
            rate = (wanted_slope[i, j] * conj(z)).imag / (abs2(z) + SMALLEST)
            analog[i, j] = replaced_where(is_trusted, sgn(z), analog[i, j])
            slope[i, j] = replaced_where(is_trusted, analog[i, j] * join(0.0, rate), slope[i, j])
