"""The Wiener filter in time for a Doppler spectrum, averaged over spectra by how well each explains a history.

A spectrum has a centre ω and a spread. The soundings of one entry then have the covariance D (p·K + diag v) Dᴴ, where K
holds the spread's real correlations, v the noise, and D = diag(e^(jωt)). Only the history's Gram matrix is needed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import diagonal

SPREADS = (0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.32, 0.45, 0.62, 0.85, 1.15, 1.6, 2.2, 3.1)  # radians in an interval
CENTRES = 64
USUAL_CENTRE = 0.1  # slow users are the more likely: the prior falls as 1 / (this + |ω|)
STANDING_STILL = 0.5  # the prior odds of a user that does not move at all


class Filter(NamedTuple):
    """For some times: the channel there is `taps` times the soundings."""

    taps: Tensor  # [users, wanted times, times]
    miss: Tensor  # [users, wanted times]: the expected squared error of an entry


def time_gram(history: Tensor, entries: Tensor) -> Tensor:
    """[users, times, times]: the mean of x(t) x(s)* over a user's live `entries`."""
    rows = history.flatten(2)
    return (rows @ rows.mH).to(torch.complex128) / entries[:, None, None]


def doppler_filter(gram: Tensor, noise: Tensor, examples: Tensor, wanted: Tensor) -> Filter:
    """For the `wanted` times. `noise` is [users, times], and `examples` [users] counts the independent entries."""
    times = torch.arange(gram.shape[-1], dtype=torch.float64, device=gram.device)
    trust = noise.amin(-1, keepdim=True) / noise
    mean_noise, observed = ((x * trust).sum(-1) / trust.sum(-1) for x in (noise, diagonal(gram)))
    # A power below the noise's own uncertainty cannot be told from that.
    power = torch.maximum(observed - mean_noise, mean_noise / (examples * len(times)).sqrt())[:, None, None, None]
    covariance = power * _correlations(times[:, None] - times) + torch.diag_embed(noise)[:, None]
    factor = torch.linalg.cholesky(covariance)
    inverse = torch.cholesky_inverse(factor)
    log_determinant = 2 * diagonal(factor).log().sum(-1)
    centres = 2 * math.pi * torch.fft.fftfreq(CENTRES, dtype=torch.float64, device=gram.device)
    turns = torch.exp(-1j * (times[:, None] - times).flatten()[:, None] * centres)
    misfit = ((inverse * gram[:, None]).flatten(-2) @ turns).real  # tr(C⁻¹G), [users, spectra, centres]
    evidence = -examples[:, None, None] * (misfit + log_determinant[..., None])
    prior = (USUAL_CENTRE + centres.abs()).reciprocal().repeat(misfit.shape[1], 1)
    prior[0, 0] = STANDING_STILL * prior.sum()
    weights = (evidence + prior.log()).flatten(1).softmax(-1).view_as(evidence)
    lags = wanted.to(times)[:, None] - times
    between = power * _correlations(lags)
    taps = between @ inverse
    misses = (power[..., 0] - (taps * between).sum(-1)).clamp(min=0)
    turned = (weights.to(turns) @ torch.exp(1j * centres[:, None] * lags.flatten())).unflatten(-1, lags.shape)
    # The misfit is 1 for each sounding if the spectrum is the true one, and more if the channel is less predictable.
    surprise = ((weights * misfit).sum((1, 2)) / len(times)).clamp(min=1)
    miss = (weights.sum(-1, keepdim=True) * misses).sum(1) * surprise[:, None] + TINY
    return Filter((taps * turned).sum(1), miss)


def _correlations(lags: Tensor) -> Tensor:
    """[spectra, ...]: of a flat spectrum of each spread, and of a Gaussian one of the same variance."""
    angles = lags.new_tensor(SPREADS)[:, None, None] * lags
    return torch.cat([torch.sinc(angles / math.pi), torch.exp(-angles[1:].square() / 6)])


def filtered(taps: Tensor, history: Tensor) -> Tensor:
    """The history at the times of these `taps`."""
    return (taps.to(history.dtype) @ history.flatten(2)).unflatten(2, history.shape[2:])
