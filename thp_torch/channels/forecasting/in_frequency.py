"""Wiener interpolation between evenly spaced subcarriers, for a delay spectrum that is fitted to them.

The channel is taken as a sum of uncorrelated paths on a fine grid of delays. With a_i the response of path i on some
neighbouring subcarriers, their covariance is C = Σ p_i a_i a_iᴴ + σ² I. The powers p are fitted by maximum likelihood.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.linalg import TINY, solve
from thp_torch.support.tensors import abs2

NEIGHBOURS = 16  # known subcarriers from which one is interpolated
MOST_WINDOWS = 32  # of that length, to which the spectrum is fitted
DELAYS = 256
ITERATIONS = 20
LEAST_NOISE = 1e-6  # of the channel's power


class DelaySpectrum(NamedTuple):
    """Both are [users, delays]."""

    powers: Tensor
    slopes: Tensor  # the phase that each delay adds from one subcarrier to the next

    def correlations(self, lags: Tensor) -> Tensor:
        """[users, *lags.shape]: the mean of h(k + lag) h(k)*."""
        distinct, index = lags.unique(return_inverse=True)
        rotations = torch.exp(1j * self.slopes[..., None] * distinct)
        return (self.powers[..., None] * rotations).sum(1)[:, index]


def interpolate(values: Tensor, known: Tensor, wanted: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The channel on the `wanted` subcarriers, [users, wanted, ...], and its mean squared error [users].

    `values` [users, known, ...] lie on the rising subcarriers `known`, and have white `noise` [users].
    """
    examples = values.flatten(2).to(torch.complex128)
    power = abs2(examples).mean((1, 2)) + noise
    power = power.where(power > 0, 1)
    noise = noise / power + LEAST_NOISE
    spectrum = _fit_spectrum(examples * power.rsqrt()[:, None, None], known, noise)

    count = min(NEIGHBOURS, len(known))
    first = (torch.searchsorted(known, wanted) - count // 2).clamp(0, len(known) - count)
    neighbours = first[:, None] + torch.arange(count, device=known.device)  # [wanted, count]
    # Away from the edges the neighbours lie alike, so few filters are needed.
    distances, filter_index = (wanted[:, None] - known[neighbours]).unique(dim=0, return_inverse=True)
    covariance = spectrum.correlations(distances[:, None] - distances[..., None])
    cross_covariance = spectrum.correlations(distances)
    taps = solve(covariance, cross_covariance.conj()[..., None], noise[:, None])[..., 0].conj()
    errors = spectrum.powers.sum(-1, keepdim=True) - (taps * cross_covariance.conj()).sum(-1).real

    channel = examples.new_zeros(len(examples), len(wanted), examples.shape[-1])
    for place in range(count):
        channel = channel + taps[:, filter_index, place, None] * examples[:, neighbours[:, place]]
    error = errors[:, filter_index].mean(-1).clamp(min=0) * power
    return channel.unflatten(2, values.shape[2:]).to(values.dtype), error


def _fit_spectrum(examples: Tensor, known: Tensor, noise: Tensor) -> DelaySpectrum:
    """For `examples` [users, known, examples] of unit power."""
    spacing = int(known.diff().min())
    windows = examples[:, _even_windows(known, spacing)].transpose(1, 2).flatten(2)  # [users, length, examples]
    gram = windows @ windows.mH / windows.shape[-1]
    length = gram.shape[-1]

    grid = 2 * math.pi * torch.fft.fftfreq(DELAYS, dtype=torch.float64, device=known.device)
    responses = torch.exp(1j * torch.arange(length, device=known.device)[:, None] * grid)  # [length, delays]
    powers = (responses.conj() * (gram @ responses)).real.sum(-2).clamp(min=0) / (length * DELAYS)  # the periodogram
    for _ in range(ITERATIONS):
        # The likelihood is stationary where aᴴC⁻¹ G C⁻¹a = aᴴC⁻¹a for each delay with any power.
        whitened = solve((responses * powers[:, None]) @ responses.mH, responses, noise)
        observed = (whitened.conj() * (gram @ whitened)).real.sum(-2).clamp(min=0)
        expected = (responses.conj() * whitened).real.sum(-2)
        powers = powers * observed / (expected + TINY)

    # Delays that differ by 1 / (the known subcarriers' spacing) look alike. Take those nearest to the mean delay.
    centre = gram.detach().diagonal(-1, -2, -1).sum(-1, keepdim=True).angle()
    periods = ((centre - grid) / (2 * math.pi)).round()
    return DelaySpectrum(powers, (grid + 2 * math.pi * periods) / spacing)


def _even_windows(known: Tensor, spacing: int) -> Tensor:
    """[windows, length]: places in `known` of runs that are evenly spaced, and so do not cross a DC null."""
    for length in range(min(NEIGHBOURS, len(known)), 1, -1):
        windows = torch.arange(len(known), device=known.device).unfold(0, length, 1)
        windows = windows[known[windows[:, -1]] - known[windows[:, 0]] == spacing * (length - 1)]
        if len(windows):
            break
    return windows[:: math.ceil(len(windows) / MOST_WINDOWS)]
