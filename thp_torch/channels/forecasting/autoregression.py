"""Vector autoregression of a channel's columns, with its order and its regularisation chosen by cross-validation.

A history is [..., times, subcarriers, rx, tx]. Each column of it, at each time, is one example.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.forecasting.prediction import Prediction, blended
from thp_torch.support.linalg import TINY, cholesky, leading_eigenvectors, solve
from thp_torch.support.tensors import abs2, energy

ORDERS = (1, 2, 4)
RIDGES = (1e-4, 3e-2, 3.0)  # times the mean power of a regressor: from a free matrix to scalar taps alone
SCALAR_RIDGE = 1e-10  # times the energy of the regressors
WEAKEST_COLUMN = 10.0  # times the noise: weaker columns are raised no further
LEAST_RESIDUAL_SHARE = 1e-3
MOST_ENERGY = 2  # times that of a sounding: the limit of an unstable recursion


class Recursion(NamedTuple):
    """One fitted model, H(t) = A_1 H(t − 1) + ... + A_L H(t − L)."""

    matrix: Tensor  # [..., rx, order × rx]: the A side by side, oldest lag first
    taps: Tensor  # [..., order]: the best scalars in their place
    error: Tensor  # [...]: the cross-validated squared error of one step, summed over the entries
    score: Tensor  # [...]: the same with weak columns raised, by which the models are compared


class MatrixFit(NamedTuple):
    """A ridge regression, and how it does on examples that it has not seen."""

    matrix: Tensor  # [..., rx, order × rx]
    residuals: Tensor  # [..., rx, examples], each with that example left out of the fit


def fit_recursions(
    history: Tensor, noise: Tensor, noise_left: Tensor, rows: Tensor, has_subcarriers: bool
) -> list[Recursion]:
    """A model of each order with each ridge.

    `noise` [...] is the variance of a sounding, and `noise_left` [..., tx] what denoising left of it in each column.
    `rows` [...] counts those that are no padding.
    """
    times = history.shape[-4]
    examples = _side_by_side(history)
    if has_subcarriers:
        examples = _without_repeats(examples)

    # Weak columns hold other mixtures of the paths, and teach as much as strong ones, so they are raised halfway.
    power = abs2(examples).sum((-3, -2)) / (times * rows[..., None])
    relative_power = (power + WEAKEST_COLUMN * noise[..., None]) / (power.amax(-1, keepdim=True) + TINY)
    scale = (relative_power + TINY) ** 0.25
    examples = examples / scale[..., None, None, :]
    row_noise = noise_left.sum(-1) / rows * _mean_by_power(scale**-2, power, noise)

    highest_order = max(1, times // 2)
    orders = sorted({min(order, highest_order) for order in ORDERS})
    judged_times = times - orders[-1]  # every order is judged on the same last soundings
    recursions = []
    for order in orders:
        fitted_times = times - order
        lagged = [examples[..., lag : fitted_times + lag, :, :] for lag in range(order)]
        past = _side_by_side(torch.stack(lagged, -4))
        following = _side_by_side(examples[..., order:, :, :])
        taps = _scalar_taps(past, following)
        for fit in _matrix_fits(past, following, taps, fitted_times * row_noise, rows):
            errors_by_time = abs2(fit.residuals).sum(-2).unflatten(-1, (fitted_times, -1))
            errors = errors_by_time[..., -judged_times:, :].mean(-2)
            recursions.append(Recursion(fit.matrix, taps, (errors * scale.square()).sum(-1), errors.sum(-1)))
    return recursions


def predict(recursions: list[Recursion], history: Tensor, steps: int) -> Prediction:
    """The blend of the models' forecasts, `steps` after the history. Its error is summed over the entries."""
    times, subcarriers = history.shape[-4:-2]
    columns = _side_by_side(history)
    # The fit's own error is made again at each step, and counts most where the soundings are few.
    fitting_growth = steps ** (1 / (times - 1))
    predictions = []
    for recursion in recursions:
        order = recursion.taps.shape[-1]
        later = _extrapolated(recursion.matrix, columns[..., -order:, :, :], steps)
        channel = later.unflatten(-1, (subcarriers, -1)).movedim(-2, -3)
        error = recursion.error * _error_growth(recursion.taps, steps) * fitting_growth
        predictions.append(Prediction(channel, error))
    return blended(predictions, [recursion.score for recursion in recursions])


def _side_by_side(matrices: Tensor) -> Tensor:
    """[..., count, rows, columns] to [..., rows, count × columns]."""
    return matrices.movedim(-3, -2).flatten(-2)


def _mean_by_power(values: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """The mean of `values` over the columns that stand above the noise."""
    share = power / (power + noise[..., None])
    return (values * share).sum(-1) / (share.sum(-1) + TINY)


def _without_repeats(columns: Tensor) -> Tensor:
    """Orthogonal columns with the same sums of products: neighbouring subcarriers would give each other away."""
    stacked = columns.flatten(-3, -2)
    height, width = stacked.shape[-2:]
    if width <= height:
        return columns @ leading_eigenvectors(stacked.mH @ stacked, width)[..., None, :, :]
    basis = leading_eigenvectors(stacked @ stacked.mH, height)
    lengths = (abs2(basis.mH @ stacked).sum(-1) + TINY).sqrt()
    return (basis * lengths[..., None, :]).unflatten(-2, columns.shape[-3:-1])


def _scalar_taps(past: Tensor, following: Tensor) -> Tensor:
    """[..., order]: the least-squares c of following ≈ Σ c_l past_l, for `past` [..., order, rx, examples]."""
    lags = past.flatten(-2)
    correlations = lags @ following.flatten(-2)[..., None].conj()
    return solve(lags @ lags.mH, correlations, SCALAR_RIDGE * energy(lags))[..., 0].conj()


def _matrix_fits(past: Tensor, following: Tensor, taps: Tensor, noise: Tensor, rows: Tensor) -> list[MatrixFit]:
    """For each ridge, the A that minimises ‖following − A · past‖² + ridge · ‖A − A₀‖².

    A₀ holds the scalar `taps`. The residual of an example that is left out of the fit is its ordinary one over 1 − its
    leverage.
    """
    identity = torch.eye(past.shape[-2], dtype=past.dtype, device=past.device)
    prior = (taps[..., None, :, None] * identity[:, None]).flatten(-2)
    regressors = past.flatten(-3, -2)
    gram = regressors @ regressors.mH
    unexplained = following - prior @ regressors
    mean_energy = energy(regressors) / (taps.shape[-1] * rows)
    fits = []
    for ridge in RIDGES:
        factor = cholesky(gram, noise + ridge * mean_energy)
        whitened = torch.linalg.solve_triangular(factor, regressors, upper=False)
        explained = unexplained @ whitened.mH
        leverage = abs2(whitened).sum(-2, keepdim=True)
        residuals = (unexplained - explained @ whitened) / (1 - leverage).clamp(min=LEAST_RESIDUAL_SHARE)
        correction = torch.linalg.solve_triangular(factor, explained, upper=False, left=False)
        fits.append(MatrixFit(prior + correction, residuals))
    return fits


def _extrapolated(matrix: Tensor, last: Tensor, steps: int) -> Tensor:
    """The recursion, from the `last` soundings [..., order, rx, columns]. An unstable fit is held near their power."""
    order, rows = last.shape[-3:-1]
    state = last.flatten(-3, -2)
    most_energy = MOST_ENERGY * energy(state) / order + TINY
    for _ in range(steps):
        newest = matrix @ state
        damping = (most_energy / energy(newest).maximum(most_energy)).sqrt()
        state = torch.cat([state[..., rows:, :], newest * damping[..., None, None]], -2)
    return state[..., -rows:, :]


def _error_growth(taps: Tensor, steps: int) -> Tensor:
    """The squared error after `steps` over that after one: the energy of the recursion's impulse response."""
    response = torch.zeros_like(taps)
    response[..., -1] = 1
    total = torch.ones_like(taps[..., 0].real)
    for _ in range(steps - 1):
        newest = (taps * response).sum(-1, keepdim=True)
        newest = newest / abs2(newest).clamp(min=steps**2).sqrt() * steps  # no faster than a steady drift
        response = torch.cat([response[..., 1:], newest], -1)
        total = total + abs2(newest[..., 0])
    return total
