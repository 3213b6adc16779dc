"""A user's channel during the slot, interpolated between the samples of its history.

Each user's channel is taken for a Gaussian process with a flat Doppler spectrum of some bandwidth B, plus white
noise. Its autocorrelation is then sinc(2Bτ). The bandwidth and the noise are those of the greatest likelihood, and
the Wiener filter for them gives the channel at any time. Times are counted in samples, from the middle of the slot.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.linalg import TINY

SAMPLES_BEFORE = 8
SAMPLES_AFTER = 4  # if the history has them
BANDWIDTHS = torch.linspace(0, 0.5, 51, dtype=torch.float64)  # in cycles for each sample
NOISE_SHARES = torch.logspace(-8, 0, 9, dtype=torch.float64)
# Beyond these the samples may be aliased, or tell too little of each other.
WIDEST_BANDWIDTH = 0.4
MOST_NOISE_SHARE = 0.05
MOST_ERROR = 3e-3  # of the interpolated change, as a share of the channel's power


class Interpolator(NamedTuple):
    """For one drop."""

    samples: Tensor  # [times, subcarriers, users, rx, tx], around the slot
    times: Tensor  # of those samples; 0 is among them
    bandwidth: Tensor  # [users]
    noise_share: Tensor  # [users]

    @classmethod
    def around(cls, track: Tensor, middle: int) -> "Interpolator":
        """For a slot at the sample `middle` of a `track` [times, subcarriers, users, rx, tx]."""
        first = max(0, middle - SAMPLES_BEFORE)
        samples = track[first : middle + SAMPLES_AFTER + 1]
        times = torch.arange(len(samples), dtype=torch.float64) + (first - middle)
        bandwidth, noise_share = _most_likely_spectrum(samples, times)
        return cls(samples, times, bandwidth, noise_share)

    @property
    def is_resolved(self) -> Tensor:
        """[users]: whether the samples are close enough to tell how the channel moves. If not, it stands still."""
        return (self.bandwidth <= WIDEST_BANDWIDTH) & (self.noise_share <= MOST_NOISE_SHARE)

    def is_accurate_at(self, times: Tensor) -> Tensor:
        """[users]: whether the interpolation can be trusted at all of these `times`."""
        correlation, weights = self._wiener_filter(times)
        variance_of_change = 2 - 2 * torch.sinc(2 * self.bandwidth[:, None] * times)
        error = variance_of_change - (correlation * weights).sum(1)
        return self.is_resolved & (error.amax(-1) <= MOST_ERROR)

    def at(self, times: Tensor) -> Tensor:
        """[times, subcarriers, users, rx, tx]. At time 0 it is the history's own sample."""
        _, weights = self._wiener_filter(times)
        weights = weights * self.is_resolved[:, None, None]
        middle = self.samples[self.times == 0]
        change = torch.einsum("ust,skura->tkura", weights.to(torch.complex128), self.samples.to(torch.complex128))
        return middle + change.to(middle.dtype)

    def _wiener_filter(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """For the change H(t) − H(0): its correlation with each sample, and the weights. [users, samples, times]."""
        bandwidth = self.bandwidth[:, None, None]
        with_later = torch.sinc(2 * bandwidth * (self.times[:, None] - times))
        with_middle = torch.sinc(2 * bandwidth * self.times[:, None])
        correlation = with_later - with_middle
        return correlation, torch.linalg.solve(_covariance(self.times, self.bandwidth, self.noise_share), correlation)


def _covariance(times: Tensor, bandwidth: Tensor, noise_share: Tensor) -> Tensor:
    """[spectra, times, times]."""
    signal = torch.sinc(2 * bandwidth[:, None, None] * (times[:, None] - times))
    return signal + noise_share[:, None, None] * torch.eye(len(times))


def _most_likely_spectrum(samples: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's bandwidth and share of noise. With the power at its best, the cost is n log tr(R⁻¹C) + log det R."""
    entries = samples.to(torch.complex128).movedim(2, 0).flatten(2)  # [users, times, all else]
    observed = (entries @ entries.mH).real
    bandwidths, noise_shares = torch.cartesian_prod(BANDWIDTHS, NOISE_SHARES).unbind(-1)
    covariances = _covariance(times, bandwidths, noise_shares)
    misfit = torch.einsum("sab,uab->us", torch.linalg.inv(covariances), observed)
    cost = len(times) * misfit.clamp(min=TINY).log() + torch.logdet(covariances)
    best = cost.argmin(-1)
    return bandwidths[best], noise_shares[best]
