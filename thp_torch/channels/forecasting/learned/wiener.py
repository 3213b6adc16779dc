"""The best linear prediction of a time series in noise of variance 1, for a Doppler spectrum on a grid of bins.

A spectrum p has the correlations r(τ) = mean over the bins of p(ω) e^(jωτ). The soundings y then have the covariance
C = [r(t − s)] + I. With c = [r(wanted − t)], the prediction is cᵀ C⁻¹ y, and its error r(0) − cᵀ C⁻¹ c*.

C is Hermitian and Toeplitz. So with the reversal J, the unitary Q = (I + jJ) / √2 makes it real, and quicker to solve.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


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
    factor = torch.linalg.cholesky_ex(_real_covariance(spectrum, times)).L
    cross = _correlations(spectrum, times - 1 + ahead - steps)
    solved = _solve(factor, torch.stack([series, cross.conj()], -1))
    mean, explained = (cross[..., None] * solved).sum(-2).unbind(-1)
    return Posterior(mean, (spectrum.mean(-1) - explained.real).clamp(min=0), solved[..., 0])


def _real_covariance(spectrum: Tensor, times: int) -> Tensor:
    """[..., times, times]: Qᴴ C Q = [Re r(t − s) + Im r(times − 1 − t − s)] + I."""
    lags = torch.arange(1 - times, times, dtype=torch.float64, device=spectrum.device)
    correlations = _correlations(spectrum, lags)
    toeplitz = (correlations.real + (lags == 0)).unfold(-1, times, 1).flip(-1)
    hankel = correlations.imag.flip(-1).unfold(-1, times, 1)
    return toeplitz + hankel


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    """C⁻¹ `columns` [..., times, count], from the Cholesky `factor` of Qᴴ C Q."""
    transformed = torch.view_as_real(columns - 1j * columns.flip(-2)).flatten(-2)
    whitened = torch.linalg.solve_triangular(factor, transformed, upper=False)
    parts = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    solved = torch.complex(parts[..., 0::2], parts[..., 1::2])
    return (solved + 1j * solved.flip(-2)) / 2


def _correlations(spectrum: Tensor, lags: Tensor) -> Tensor:
    """[..., lags]."""
    bins = spectrum.shape[-1]
    angles = frequencies(bins, spectrum.device)[:, None] * lags
    return torch.complex(spectrum @ angles.cos(), spectrum @ angles.sin()) / bins
