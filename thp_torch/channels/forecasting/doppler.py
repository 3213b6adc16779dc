"""The Wiener filter in time for a Doppler spectrum, averaged over spectra by how well each explains a history.

A spectrum has a centre ω and a spread. The soundings of one entry then have the covariance D (p·K + diag v) Dᴴ, where K
holds the spread's real correlations, v the noise, and D = diag(e^(jωt)). Only the history's Gram matrix is needed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.forecasting.prediction import Prediction
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import diagonal

SPREADS = (0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.32, 0.45, 0.62, 0.85, 1.15, 1.6, 2.2, 3.1)  # radians in an interval
CENTRES = 64
USUAL_CENTRE = 0.1  # slow users are the more likely: the prior falls as 1 / (this + |ω|)
STANDING_STILL = 0.5  # the prior odds of a user that does not move at all


class Spectra(NamedTuple):
    """How well each spectrum explains each user's soundings. A shape is a flat or a Gaussian one of some spread."""

    weights: Tensor  # [users, shapes, centres]: the posterior probabilities
    power: Tensor  # [users, 1, 1, 1]: p, that of the channel without the noise
    inverse: Tensor  # [users, shapes, times, times]: (p·K + diag v)⁻¹
    underfit: Tensor  # [users]: 1, or more by as much as the channel is less predictable than the spectra say

    def without_last_sounding(self) -> "Spectra":
        """The same spectra, to filter the earlier soundings alone. Their inverse is a Schur complement."""
        column = self.inverse[..., :-1, -1:]
        return self._replace(inverse=self.inverse[..., :-1, :-1] - column * column.mT / self.inverse[..., -1:, -1:])


class Filter(NamedTuple):
    """For some times: the channel there is `taps` times the soundings."""

    taps: Tensor  # [users, wanted times, times]
    error: Tensor  # [users, wanted times]: the expected squared error of an entry


def time_gram(history: Tensor, entries: Tensor) -> Tensor:
    """[users, times, times]: the mean of x(t) x(s)* over a user's live `entries`."""
    rows = history.flatten(2)
    return (rows @ rows.mH).to(torch.complex128) / entries[:, None, None]


def fit_spectra(gram: Tensor, noise: Tensor, examples: Tensor) -> Spectra:
    """`noise` is [users, times] or [users, 1], and `examples` [users] counts the independent entries."""
    times = torch.arange(gram.shape[-1], dtype=torch.float64, device=gram.device)
    lags = times[:, None] - times
    noise = noise.expand(-1, len(times))
    power = _channel_power(gram, noise, examples)[:, None, None, None]
    covariance = power * _correlations(lags) + torch.diag_embed(noise)[:, None]
    factor = torch.linalg.cholesky(covariance)
    inverse = torch.cholesky_inverse(factor)
    log_determinant = 2 * diagonal(factor).log().sum(-1)

    centres = _centres(gram.device)
    rotations = torch.exp(-1j * lags.flatten()[:, None] * centres)
    misfit = ((inverse * gram[:, None]).flatten(-2) @ rotations).real  # tr(C⁻¹G), [users, shapes, centres]
    log_likelihood = -examples[:, None, None] * (misfit + log_determinant[..., None])
    prior = (USUAL_CENTRE + centres.abs()).reciprocal().repeat(misfit.shape[1], 1)
    prior[0, 0] = STANDING_STILL * prior.sum()
    weights = (log_likelihood + prior.log()).flatten(1).softmax(-1).view_as(log_likelihood)

    # The misfit is 1 for each sounding if the spectrum is the true one.
    underfit = ((weights * misfit).sum((1, 2)) / len(times)).clamp(min=1)
    return Spectra(weights, power, inverse, underfit)


def wiener_taps(spectra: Spectra, wanted: Tensor) -> Filter:
    """For the `wanted` times, which count the intervals from the first sounding, and need not be whole."""
    times = torch.arange(spectra.inverse.shape[-1], dtype=torch.float64, device=wanted.device)
    lags = wanted.to(times)[:, None] - times
    cross_covariance = spectra.power * _correlations(lags)
    taps = cross_covariance @ spectra.inverse
    errors = (spectra.power[..., 0] - (taps * cross_covariance).sum(-1)).clamp(min=0)

    rotations = torch.exp(1j * _centres(wanted.device)[:, None] * lags.flatten())
    weighted_rotations = (spectra.weights.to(rotations) @ rotations).unflatten(-1, lags.shape)
    mean_error = (spectra.weights.sum(-1, keepdim=True) * errors).sum(1)
    return Filter((taps * weighted_rotations).sum(1), mean_error * spectra.underfit[:, None] + TINY)


def filtered(taps: Tensor, history: Tensor) -> Tensor:
    """The history at the times of these `taps`."""
    return (taps.to(history.dtype) @ history.flatten(2)).unflatten(2, history.shape[2:])


def channel_at(time: float, spectra: Spectra, history: Tensor) -> Prediction:
    """The Wiener filter's estimate at one time, from the history that the `spectra` were fitted to."""
    wiener = wiener_taps(spectra, torch.tensor([time], dtype=torch.float64, device=history.device))
    return Prediction(filtered(wiener.taps, history)[:, 0], wiener.error[:, 0])


def highest_shifts(device: torch.device) -> Tensor:
    """[shapes, centres]: the largest Doppler shift of each spectrum, in radians in an interval."""
    spreads = torch.tensor([*SPREADS, *SPREADS[1:]], dtype=torch.float64, device=device)
    return spreads[:, None] + _centres(device).abs()


def _channel_power(gram: Tensor, noise: Tensor, examples: Tensor) -> Tensor:
    """[users]: the soundings' power less their noise, in which the noisier soundings count less."""
    reliability = noise.amin(-1, keepdim=True) / noise
    mean_noise = (noise * reliability).sum(-1) / reliability.sum(-1)
    observed = (diagonal(gram) * reliability).sum(-1) / reliability.sum(-1)
    # A power below the noise's own uncertainty cannot be told from that.
    uncertainty = mean_noise / (examples * gram.shape[-1]).sqrt()
    return torch.maximum(observed - mean_noise, uncertainty)


def _centres(device: torch.device) -> Tensor:
    """[centres], in radians in an interval."""
    return 2 * math.pi * torch.fft.fftfreq(CENTRES, dtype=torch.float64, device=device)


def _correlations(lags: Tensor) -> Tensor:
    """[shapes, ...]: of a flat spectrum of each spread, and of a Gaussian one of the same variance."""
    angles = lags.new_tensor(SPREADS)[:, None, None] * lags
    flat = torch.sinc(angles / math.pi)
    gaussian = torch.exp(-angles[1:].square() / 6)  # without spread it is the flat one
    return torch.cat([flat, gaussian])
