"""Vector autoregression of a channel's columns, with its order and its regularisation chosen by cross-validation.

A history is [..., times, subcarriers, rx, tx]. Each column of it, at each time, is one example.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.linalg import TINY, cholesky, leading_eigenvectors, solve
from thp_torch.support.tensors import abs2, energy

ORDERS = (1, 2, 4)
RIDGES = (1e-4, 3e-2, 3.0)  # times the mean power of a regressor: from a free matrix to scalar taps alone
SHARPNESS = 4  # a forecast's weight falls with this power of its error
WEAKEST_COLUMN = 10.0  # times the noise: weaker columns are raised no further
LEAST_RESIDUAL_SHARE = 1e-3


class Prediction(NamedTuple):
    """A channel, and the squared error that it is expected to have."""

    channel: Tensor  # [..., subcarriers, rx, tx]
    miss: Tensor  # [...]


class Candidates(NamedTuple):
    """The forecast of each model, with its miss summed over the entries, and each model's cross-validated error."""

    forecasts: list[Prediction]
    scores: list[Tensor]


def blended(forecasts: Sequence[Prediction], errors: Sequence[Tensor]) -> Prediction:
    """The weighted mean of the forecasts. Unlike picking the best, it is smooth, and gains where several are good."""
    weights = (-SHARPNESS * (torch.stack(list(errors)) + TINY).log()).softmax(0)
    channels, misses = (torch.stack(parts) for parts in zip(*forecasts, strict=True))
    return Prediction((weights[..., None, None, None] * channels).sum(0), (weights * misses).sum(0))


def predictions(history: Tensor, noise: Tensor, noise_left: Tensor, ahead: int, has_subcarriers: bool) -> Candidates:
    """Fit a model of each order with each ridge, and run it `ahead` steps on.

    `noise` [...] is the variance of a sounding, and `noise_left` [..., tx] what denoising left of it in each column.
    """
    times, subcarriers, rows, _ = history.shape[-4:]
    columns = history.movedim(-3, -2).flatten(-2)  # [..., times, rx, subcarriers × tx]
    examples = _without_repeats(columns) if has_subcarriers else columns
    # Weak columns hold other mixtures of the paths, and teach as much as strong ones, so they are raised halfway.
    power = abs2(examples).mean((-3, -2))
    scale = ((power + WEAKEST_COLUMN * noise[..., None]) / (power.amax(-1, keepdim=True) + TINY) + TINY) ** 0.25
    examples = examples / scale[..., None, None, :]
    row_noise = noise_left.sum(-1) / rows * _mean_by_power(scale**-2, power, noise)
    orders = sorted({min(order, max(1, times // 2)) for order in ORDERS})
    judged = times - orders[-1]  # every order is judged on the same last soundings
    found = Candidates([], [])
    for order in orders:
        past = torch.stack([examples[..., lag : times - order + lag, :, :] for lag in range(order)], -4)
        past, following = (part.movedim(-3, -2).flatten(-2) for part in (past, examples[..., order:, :, :]))
        taps = _scalar_taps(past, following)
        for matrix, residuals in _matrix_fits(past, following, taps, (times - order) * row_noise):
            errors = abs2(residuals).sum(-2).unflatten(-1, (times - order, -1))[..., -judged:, :].mean(-2)
            later = _run_on(matrix, columns[..., -order:, :, :], ahead).unflatten(-1, (subcarriers, -1))
            # The fit's own error is made again at each step, and counts most where the soundings are few.
            miss = (errors * scale.square()).sum(-1) * _growth(taps, ahead) * ahead ** (1 / (times - 1))
            found.forecasts.append(Prediction(later.movedim(-2, -3), miss))
            found.scores.append(errors.sum(-1))
    return found


def _mean_by_power(values: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """The mean of `values` over the columns that stand above the noise."""
    share = power / (power + noise[..., None])
    return (values * share).sum(-1) / (share.sum(-1) + TINY)


def _without_repeats(columns: Tensor) -> Tensor:
    """Orthogonal columns with the same sums of products: neighbouring subcarriers would give each other away."""
    stacked = columns.flatten(-3, -2)
    if stacked.shape[-1] <= stacked.shape[-2]:
        return columns @ leading_eigenvectors(stacked.mH @ stacked, stacked.shape[-1])[..., None, :, :]
    basis = leading_eigenvectors(stacked @ stacked.mH, stacked.shape[-2])
    lengths = (abs2(basis.mH @ stacked).sum(-1) + TINY).sqrt()
    return (basis * lengths[..., None, :]).unflatten(-2, columns.shape[-3:-1])


def _scalar_taps(past: Tensor, following: Tensor) -> Tensor:
    """[..., order]: the least-squares c of following ≈ Σ c_l past_l, for `past` [..., order, rx, examples]."""
    lags = past.flatten(-2)
    return solve(lags @ lags.mH, lags @ following.flatten(-2)[..., None].conj(), 1e-10 * energy(lags))[..., 0].conj()


def _matrix_fits(past: Tensor, following: Tensor, taps: Tensor, noise: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each ridge, the matrix A [..., rx, order × rx] and its leave-one-out residuals [..., rx, examples].

    A minimises ‖following − A · past‖² + ridge · ‖A − A₀‖², where A₀ holds the scalar `taps`. The residual of an
    example that is left out of the fit is its ordinary one over 1 − its leverage.
    """
    identity = torch.eye(past.shape[-2], dtype=past.dtype, device=past.device)
    prior = (taps[..., None, :, None] * identity[:, None]).flatten(-2)
    past = past.flatten(-3, -2)
    gram = past @ past.mH
    unexplained = following - prior @ past
    fits = []
    for ridge in RIDGES:
        factor = cholesky(gram, noise + ridge * energy(past) / past.shape[-2])
        whitened = torch.linalg.solve_triangular(factor, past, upper=False)
        explained = unexplained @ whitened.mH
        leverage = abs2(whitened).sum(-2, keepdim=True)
        residuals = (unexplained - explained @ whitened) / (1 - leverage).clamp(min=LEAST_RESIDUAL_SHARE)
        fits.append((prior + torch.linalg.solve_triangular(factor, explained, upper=False, left=False), residuals))
    return fits


def _run_on(matrix: Tensor, last: Tensor, steps: int) -> Tensor:
    """The recursion, from the `last` soundings [..., order, rx, columns]. An unstable fit is held at their power."""
    rows = last.shape[-2]
    state = last.flatten(-3, -2)
    most = 2 * energy(state) / last.shape[-3] + TINY
    for _ in range(steps):
        new = matrix @ state
        new = new * (most / energy(new).maximum(most)).sqrt()[..., None, None]
        state = torch.cat([state[..., rows:, :], new], -2)
    return state[..., -rows:, :]


def _growth(taps: Tensor, steps: int) -> Tensor:
    """The squared miss after `steps` over that after one: the energy of the recursion's impulse response."""
    response = torch.zeros_like(taps)
    response[..., -1] = 1
    total = torch.ones_like(taps[..., 0].real)
    for _ in range(steps - 1):
        new = (taps * response).sum(-1, keepdim=True)
        new = new / abs2(new).clamp(min=steps**2).sqrt() * steps  # no faster than a steady drift
        response = torch.cat([response[..., 1:], new], -1)
        total = total + abs2(new[..., 0])
    return total
