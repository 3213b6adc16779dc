"""The best linear prediction of a time series in noise of variance 1, for a Doppler spectrum on a grid of bins.

A spectrum p has the correlations r(τ) = mean over the bins of p(ω) e^(jωτ). The soundings y then have the covariance
C = [r(t − s)] + I. With c = [r(wanted − t)], the prediction is cᵀ C⁻¹ y, and its error r(0) − cᵀ C⁻¹ c*.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.tensors import identity_like


class Posterior(NamedTuple):
    """What the soundings of each series tell, under its spectrum."""

    mean: Tensor  # [...]: at the wanted time
    variance: Tensor  # [...]
    weighted_soundings: Tensor  # [..., times]: C⁻¹ y


def frequencies(bins: int, device: torch.device) -> Tensor:
    """[bins], in radians in an interval, and in the order of an FFT."""
    return 2 * math.pi * torch.fft.fftfreq(bins, dtype=torch.float64, device=device)


def posterior(series: Tensor, spectrum: Tensor, ahead: float) -> Posterior:
    """`series` is [..., times], and `spectrum` [..., bins]. Both are in double precision."""
    times = series.shape[-1]
    steps = torch.arange(times, dtype=torch.float64, device=series.device)
    correlations = _correlations(spectrum, torch.cat([-steps[1:].flip(0), steps]))
    toeplitz = correlations.unfold(-1, times, 1).flip(-1)
    cross = _correlations(spectrum, times - 1 + ahead - steps)
    solved = torch.linalg.solve(toeplitz + identity_like(toeplitz), torch.stack([series, cross.conj()], -1))
    mean, explained = (cross[..., None] * solved).sum(-2).unbind(-1)
    return Posterior(mean, (spectrum.mean(-1) - explained.real).clamp(min=0), solved[..., 0])


def _correlations(spectrum: Tensor, lags: Tensor) -> Tensor:
    """[..., lags]."""
    bins = spectrum.shape[-1]
    angles = frequencies(bins, spectrum.device)[:, None] * lags
    return torch.complex(spectrum @ angles.cos(), spectrum @ angles.sin()) / bins
