"""The networks that give each coefficient a Doppler spectrum. Saved weights rely on the order and scale of features.

All powers are relative to the noise. A network sees spectra as curves over the Doppler bins, and returns a factor on
the present spectrum. The first sees periodograms. The later ones see how the present spectrum explains the soundings,
as a step of expectation-maximisation does, and so resolve paths that a periodogram cannot tell apart.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from thp_torch.channels.forecasting.learned.wiener import Posterior, frequencies
from thp_torch.support.tensors import abs2

BINS_PER_STEP = 2  # of the time from the first sounding to the forecast
FEWEST_STEPS = 8  # fewer soundings still get as many bins as this many

CURVES = 10
WIDTH = 16
REACH = 5  # in bins to either side, of the three convolutions together
OUTPUT_SCALE = 2
MOST_LOG_FACTOR = 8

LEAST_POWER = 0.1
LOG_SCALE = 3
USUAL_SCALED_LOG = 0.4
USUAL_DOPPLER = 0.1  # in radians in an interval; a curve tells the network how far each bin is from standing still


def log_feature(power: Tensor) -> Tensor:
    """Near 1 in size, for any power from far below the noise to far above."""
    return (power + LEAST_POWER).log() / LOG_SCALE - USUAL_SCALED_LOG


class Series(NamedTuple):
    """The coefficients of some users, with what all stages use of them."""

    soundings: Tensor  # [users, coefficients, times]
    neighbourhoods: Tensor  # as of `Coefficients`
    power: Tensor  # [users, coefficients]
    periodogram: Tensor  # [users, coefficients, bins]
    windowed: Tensor  # the same with a window, which leaks less and resolves less

    @classmethod
    def of(cls, soundings: Tensor, neighbourhoods: Tensor, ahead: float) -> Self:
        times = soundings.shape[-1]
        bins = BINS_PER_STEP * (max(times, FEWEST_STEPS) + math.ceil(ahead))
        steps = torch.arange(times, dtype=torch.float64, device=soundings.device)
        window = torch.sin(math.pi * (steps + 0.5) / times)
        periodogram = abs2(torch.fft.fft(soundings, bins)) / times
        windowed = abs2(torch.fft.fft(soundings * window / window.norm(), bins))
        return cls(soundings, neighbourhoods, abs2(soundings).mean(-1), periodogram, windowed)

    def first_spectrum(self) -> Tensor:
        return (self.periodogram + self.windowed) / 2 + LEAST_POWER

    def first_curves(self) -> Tensor:
        """[users, coefficients, CURVES, bins]."""
        own = [self.periodogram, self.windowed]
        shapes = [*self._mean_shapes(self.periodogram), *self._mean_shapes(self.windowed)]
        same_delay = self._means(self.windowed)[1]
        return self._as_features([*own, *shapes, same_delay])

    def later_curves(self, spectrum: Tensor, found: Posterior) -> Tensor:
        """[users, coefficients, CURVES, bins], after a stage that gave this `spectrum` and this posterior."""
        times = self.soundings.shape[-1]
        surprise = spectrum * abs2(torch.fft.fft(found.weighted_soundings, spectrum.shape[-1])) / times
        fitted_power = spectrum * surprise  # of the posterior mean of each bin's amplitude
        own = [spectrum, surprise, fitted_power]
        return self._as_features([*own, *self._means(surprise), *self._mean_shapes(fitted_power)])

    def _means(self, curve: Tensor) -> tuple[Tensor, ...]:
        """Over each neighbourhood."""
        return (self.neighbourhoods @ curve[:, None]).unbind(1)

    def _mean_shapes(self, curve: Tensor) -> list[Tensor]:
        """The same, where weak coefficients count like strong ones. Each mean is scaled to the coefficient's power."""
        scale = self.power[..., None] + 1
        return [mean * scale for mean in self._means(curve / scale)]

    def _as_features(self, curves: list[Tensor]) -> Tensor:
        shifts = frequencies(self.periodogram.shape[-1], self.power.device).abs()
        slowness = USUAL_DOPPLER / (USUAL_DOPPLER + shifts)
        return torch.stack([*map(log_feature, curves), slowness.expand_as(self.periodogram)], -2)


class SpectrumStage(nn.Module):
    """Three circular convolutions along the Doppler axis. A new one leaves the spectrum as it is."""

    def __init__(self, context_features: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(CURVES, WIDTH, 5)
        self.context = nn.Linear(context_features, WIDTH, bias=False)
        self.second = nn.Conv1d(WIDTH, WIDTH, 3, dilation=2)
        self.last = nn.Conv1d(WIDTH, 1, 3)
        for weights in self.last.parameters():
            nn.init.zeros_(weights)

    def forward(self, spectrum: Tensor, curves: Tensor, context: Tensor) -> Tensor:
        """The next spectrum, [users, coefficients, bins]. `context` is [users, coefficients, features]."""
        curves = curves.flatten(0, 1).to(self.first.weight.dtype)
        wrapped = torch.cat([curves[..., -REACH:], curves, curves[..., :REACH]], -1)
        hidden = silu(self.first(wrapped) + self.context(context.flatten(0, 1))[..., None])
        log_factor = OUTPUT_SCALE * self.last(silu(self.second(hidden)))
        return spectrum * log_factor.view_as(spectrum).clamp(-MOST_LOG_FACTOR, MOST_LOG_FACTOR).exp()
