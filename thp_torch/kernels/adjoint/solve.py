"""The backward pass of `blocks.solve`, for THP and linear designs and every objective. The order is a constant."""

from thp_torch.kernels.simd.compiler import kernel

from ..linalg import copy, scale
from ..problem import Problem
from ..saved import NOISE, SCORE, Products
from ..simd.lanes import abs2, conj, join, real_dot, spread
from ..simd.products import gram
from ..simd.stack import Stack, regroup, zeros, zeros_like
from .terms import add, dot, solved_by, with_adjoint

ERROR, D_LOG_ERROR = range(2)


@kernel
def undo_solve(problem: Problem, saved: Products, d: Products, d_channel: Stack) -> None:
    """From the gradients in all products to those in P, F and T; and in the channel, if `d_channel` has rows.

    Forward it is X = PF, G = XH, c = ‖X‖², E = GT, Z = (TᴴT)⁻¹ Eᴴ / c, M = I + EZ, R = M⁻¹U and W = ZR.
    """
    plain = spread(1.0)
    analog = saved.tx_analog
    noise = saved.numbers[0, NOISE].real
    whitened = saved.order @ saved.whitened
    matched = saved.whitener.H @ whitened.H  # Z
    scale(matched, 1.0 / noise)

    d_weighted_residual = saved.order @ d.weighted_residual
    add(d.tx_digital, d_weighted_residual.H @ saved.residual, plain)
    d_residual = d_weighted_residual @ saved.tx_digital
    add(d_residual, matched.H @ d.tx_digital, plain)
    streams = _undo_objective(problem, saved, d, d_residual)
    if problem.shape.feedback:
        d_square = _undo_factor(saved, streams, d_residual, d.feedback)
    else:
        d_square = _undo_inverse(saved, streams, d_residual)
    d_rhs = solved_by(saved.whitener, d.tx_digital @ saved.residual.H)  # in Eᴴ / c
    add(d_rhs, matched @ d_square, noise)
    d_effective = d_square @ matched.H
    add(d_effective, copy(d_rhs.H), 1.0 / noise)
    add(d.whitener, d_rhs @ matched.H, spread(-1.0))
    d_scale = dot(d.tx_digital, saved.tx_digital) + dot(d_square, gram(whitened)) / noise  # in a factor on Z
    d_noise = d.numbers[0, NOISE].real - d_scale / noise
    d_unordered = saved.order.H @ d_effective
    for term in (analog @ with_adjoint(d.whitener, 1.0), saved.channels.H @ d_unordered):
        add(d.tx_analog, term, plain)
    add(d.channels, d_unordered @ analog.H, plain)
    d_by_user = regroup(d.channels, problem.channel.count)
    if d_channel.rows:
        add(d_channel, saved.combiner.H @ d_by_user, plain)
    add(d.combiner, d_by_user @ problem.channel.H, plain)
    add(d.combiner, saved.combiner, 2.0 * d_noise)
    add(d.rx_digital, d.combiner @ saved.rx_analog.H, plain)
    add(d.rx_analog, saved.rx_digital.H @ d.combiner, plain)


@kernel
def _undo_objective(problem: Problem, saved: Products, d: Products, d_residual: Stack) -> Stack:
    """Each stream's MSE m, and the gradient in log m, as two rows.

    J follows log m_k by J w_k m_k / Σ w m. The weights w ∝ m^(p−1) have a mean of 1, and scale the columns of R and U
    by √w. `d_residual` becomes the gradient in R before that scaling.
    """
    size = saved.inverse.rows
    inverse = saved.inverse
    feedback = saved.feedback
    streams = zeros(inverse.arena, 1, 2, size)
    weighted_sum = spread(0.0)
    d_sum = spread(0.0)
    for k in range(size):
        error = spread(0.0)
        d_log_weight = spread(0.0)
        for i in range(k, k + 1 if problem.shape.feedback else size):
            error += abs2(inverse[i, k])
        for i in range(size):
            d_log_weight += 0.5 * real_dot(d_residual[i, k], saved.residual[i, k])
            d_log_weight += 0.5 * real_dot(d.feedback[i, k], feedback[i, k])
            d_residual[i, k] = d_residual[i, k] * feedback[k, k].real
        streams[ERROR, k] = join(error, 0.0)
        streams[D_LOG_ERROR, k] = join(d_log_weight, 0.0)
        weighted_sum = weighted_sum + abs2(feedback[k, k]) * error
        d_sum = d_sum + d_log_weight
    d_log_score = d.numbers[0, SCORE].real * saved.numbers[0, SCORE].real
    for k in range(size):
        weight = abs2(feedback[k, k])
        error = streams[ERROR, k].real
        through_weights = (streams[D_LOG_ERROR, k].real - weight * d_sum / float(size)) * (problem.shape.exponent - 1.0)
        streams[D_LOG_ERROR, k] = join(through_weights + d_log_score * weight * error / weighted_sum, 0.0)
    return streams


@kernel
def _undo_factor(saved: Products, streams: Stack, d_residual: Stack, d_feedback: Stack) -> Stack:
    """For THP, the gradient in M = CCᴴ. There R = C⁻ᴴ diag(C⁻¹), U = C diag(C⁻¹) and m_k = (C⁻¹)_kk².

    δC⁻¹ = −Φ(C⁻¹ δM C⁻ᴴ) C⁻¹, where Φ keeps the lower triangle and halves its diagonal.
    """
    inverse = saved.inverse
    feedback = saved.feedback
    size = saved.inverse.rows
    d_inverse = zeros_like(inverse)
    for j in range(size):
        pivot = inverse[j, j].real
        d_pivot = 2.0 * streams[D_LOG_ERROR, j].real / pivot
        for i in range(j + 1):
            d_inverse[j, i] = conj(d_residual[i, j]) * pivot
            d_pivot += (d_residual[i, j] * inverse[j, i]).real
        d_inverse[j, j] = d_inverse[j, j] + d_pivot
    lower = d_inverse @ inverse.H
    through_feedback = feedback.H @ d_feedback
    for i in range(size):
        reciprocal = 1.0 / (inverse[i, i].real * feedback[i, i].real)
        for j in range(i):
            ratio = inverse[j, j].real * feedback[j, j].real * reciprocal
            lower[i, j] = through_feedback[i, j] * ratio - lower[i, j]
            lower[j, i] = join(0.0, 0.0)
        lower[i, i] = lower[i, i] * -0.5
    return inverse.H @ (lower @ inverse)


@kernel
def _undo_inverse(saved: Products, streams: Stack, d_residual: Stack) -> Stack:
    """For a linear design, the gradient in M. There R = M⁻¹, and m_k is its diagonal."""
    for k in range(d_residual.rows):
        d_residual[k, k] = d_residual[k, k] + streams[D_LOG_ERROR, k].real / streams[ERROR, k].real
    inverse = saved.inverse
    d_square = solved_by(inverse, (d_residual @ inverse.H) @ inverse)
    scale(d_square, spread(-1.0))
    return d_square
