"""Soundings as radios record them: lost, noisy, or with jumps in timing, phase and gain.

Each repair is made only for the users whose soundings it makes clearly more predictable.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.forecasting.doppler import time_gram
from thp_torch.support.linalg import TINY, solve
from thp_torch.support.tensors import abs2, diagonal, identity_like

FAR_NOISIER = 4.0  # times the median sounding's variance
UNKNOWN = 1e6  # times the channel's power: the variance of a sounding that was lost
FEWEST_ENTRIES = 4  # a factor on a sounding of fewer would fit away the channel's own change
FEWEST_TIMES_TO_COMPARE = 4  # below this, the other soundings cannot tell that one is noisy
CLEARLY_LESS = 0.7  # a ratio of prediction errors
LOADING = 1e-6  # of a Gram matrix's mean power
LEAST_SIGNAL_SHARE = 1 / 4  # of a sounding's power, however much noise is stated
NOTABLE_JITTER = 1 / 8  # of the noise: the error from timing offsets that is worth a closer look
OVERSAMPLING = 4
NEWTON_STEPS = 2


class Soundings(NamedTuple):
    """Some users' history, and what is known of its quality."""

    history: Tensor  # [users, times, subcarriers, rx, tx]
    noise: Tensor  # [users, times]: the variance of an entry
    is_usable: Tensor  # [users, times]: false where a sounding is lost, or far noisier than the rest
    is_live: Tensor  # [users, subcarriers, rx]: false on null subcarriers, and on the padded rows of a small user

    def entries(self) -> Tensor:
        """[users]: the number of live entries in one sounding."""
        return count_entries(self.is_live, self.history.shape[-1])

    def gram(self) -> Tensor:
        """[users, times, times]."""
        return time_gram(self.history, self.entries())

    def of_users(self, users: Tensor | slice) -> "Soundings":
        return Soundings(self.history[users], self.noise[users], self.is_usable[users], self.is_live[users])

    def until(self, times: int) -> "Soundings":
        return Soundings(self.history[:, :times], self.noise[:, :times], self.is_usable[:, :times], self.is_live)

    def scaled(self, factors: Tensor) -> "Soundings":
        """With a complex factor [users, times] on each sounding."""
        history = self.history * factors[..., None, None, None].to(self.history.dtype)
        return self._replace(history=history, noise=self.noise * abs2(factors))


def count_entries(is_live: Tensor, columns: int) -> Tensor:
    """[users], and at least those of one row."""
    return is_live.sum((1, 2)).clamp(min=1).double() * columns


def with_lost_soundings(stated_noise: Tensor, powers: Tensor) -> Tensor:
    """Each sounding's variance [users, times], which is huge for one that is all zeros."""
    return stated_noise.where(~_are_lost(powers), UNKNOWN * (stated_noise + powers).amax(-1, keepdim=True))


def are_usable(noise: Tensor, powers: Tensor) -> Tensor:
    """[users, times]: whether each sounding can be used as it is."""
    typical = noise.masked_fill(_are_lost(powers), math.nan).nanmedian(-1, keepdim=True).values
    return noise <= FAR_NOISIER * typical


def _are_lost(powers: Tensor) -> Tensor:
    return (powers == 0) & (powers != 0).any(-1, keepdim=True)


def with_unstated_noise(soundings: Soundings, gram: Tensor) -> Soundings:
    """Raise the noise of the soundings that are far noisier than they claim, and mark those as not usable."""
    if gram.shape[-1] < FEWEST_TIMES_TO_COMPARE:
        return soundings
    noise = soundings.noise
    entries = soundings.entries()
    power = diagonal(gram)
    has_many_entries = (entries >= 2 * gram.shape[-1])[:, None]

    # What the other soundings cannot explain of one. The two ends have more of that, and are held to each other.
    inverse = solve(gram + torch.diag_embed(noise * _are_lost(power)), identity_like(gram), LOADING * power.mean(-1))
    unexplained = 1 / diagonal(inverse)
    usual = torch.maximum(unexplained.median(-1, keepdim=True).values, unexplained.flip(-1))
    is_noisy = has_many_entries & (unexplained > FAR_NOISIER * usual.maximum(noise))
    noise = unexplained.where(is_noisy, noise)

    # With fewer entries the other soundings explain anything, and only its power gives a noisy one away.
    has_few_entries = ~has_many_entries & (entries >= 2 * FEWEST_ENTRIES)[:, None]
    median_power = power.median(-1, keepdim=True).values
    is_far_stronger = (power > FAR_NOISIER**2 * median_power) & (median_power > 0)
    noise = noise.maximum((power - median_power) * (has_few_entries & is_far_stronger))
    return soundings._replace(noise=noise, is_usable=are_usable(noise, power))


def prediction_error(gram: Tensor, is_usable: Tensor) -> Tensor:
    """[users]: the share of the power that a scalar recursion of order 2 leaves, run forward and backward."""
    length = min(2, gram.shape[-1] // 2) + 1
    windows = gram.unfold(1, length, 1).unfold(2, length, 1).diagonal(dim1=1, dim2=2)  # [users, length, length, starts]
    is_window_usable = is_usable.unfold(1, length, 1).all(-1)
    forward = (windows * is_window_usable[:, None, None]).sum(-1)
    covariance = forward + forward.flip(-2, -1).conj()
    power = diagonal(covariance).mean(-1) + TINY
    inverse = solve(covariance, identity_like(covariance), LOADING * power)
    return 1 / (power * diagonal(inverse)[:, -1])


def aligning_factors(gram: Tensor, noise: Tensor, is_usable: Tensor) -> Tensor:
    """[users, times]: factors that give the soundings one power, and each the phase of the next. The last is 1."""
    times = torch.arange(gram.shape[-1], device=gram.device)
    previous = _previous_usable(is_usable)
    products = gram.gather(-1, previous[..., None])[..., 0]
    has_phase = is_usable & (previous < times) & (products != 0)
    angles = products.where(has_phase, 1).angle().cumsum(-1)
    power = diagonal(gram)
    amplitudes = torch.maximum(power - noise, LEAST_SIGNAL_SHARE * power).clamp(min=TINY).sqrt()
    factors = torch.exp(-1j * angles) / amplitudes
    return (factors / factors[:, -1:]).where(is_usable, 1)


def may_be_incoherent(gram: Tensor, factors: Tensor, is_usable: Tensor, entries: Tensor) -> Tensor:
    """[users]: whether these `factors` make the soundings clearly more predictable."""
    before = prediction_error(gram.detach(), is_usable)
    after = prediction_error(_scaled(gram, factors).detach(), is_usable)
    return (after < CLEARLY_LESS * before) & (entries >= FEWEST_ENTRIES)


def without_timing_offsets(soundings: Soundings) -> Soundings:
    """Give each sounding the last one's slope of phase over the subcarriers, for the users whose slopes jump."""
    history, noise, is_usable, _ = soundings
    times, subcarriers = history.shape[1:3]
    if subcarriers < 2 or times < 3:
        return soundings
    entries = soundings.entries()
    places = torch.arange(subcarriers, dtype=torch.float64, device=history.device) - (subcarriers - 1) / 2
    products = _products_with_previous(history, is_usable)
    slope_changes = _slopes(products, places)

    # A moving channel's own delay drifts evenly. Only jumps that stand out of the noise are worth a closer look.
    phase_variance = slope_changes[:, 1:].var(-1) * places.square().mean()
    jitter = phase_variance * products.abs().sum(-1).amax(-1) / entries
    has_jitter = jitter > NOTABLE_JITTER * noise.amin(-1)
    if not has_jitter.any():
        return soundings

    slopes = slope_changes.cumsum(-1)
    rotations = torch.exp(1j * (slopes[:, -1:] - slopes)[..., None] * places)
    retimed = history * rotations[..., None, None].to(history.dtype)
    gram = time_gram(history.detach(), entries)
    before = prediction_error(gram, is_usable).minimum(_error_once_aligned(gram, noise, is_usable))
    after = _error_once_aligned(time_gram(retimed.detach(), entries), noise, is_usable)
    is_better = has_jitter & (after < CLEARLY_LESS * before) & (entries >= 2 * FEWEST_ENTRIES)
    return soundings._replace(history=retimed.where(is_better[:, None, None, None, None], history))


def _products_with_previous(history: Tensor, is_usable: Tensor) -> Tensor:
    """[users, times, subcarriers]: each usable sounding's inner product with the usable one before it."""
    vectors = history.flatten(3)
    previous = _previous_usable(is_usable)
    users = torch.arange(len(history), device=history.device)
    products = []
    for time in range(history.shape[1]):
        products.append(torch.linalg.vecdot(vectors[users, previous[:, time]], vectors[:, time]))
    return torch.stack(products, 1).to(torch.complex128) * is_usable[..., None]


def _error_once_aligned(gram: Tensor, noise: Tensor, is_usable: Tensor) -> Tensor:
    return prediction_error(_scaled(gram, aligning_factors(gram, noise, is_usable)), is_usable)


def _slopes(products: Tensor, places: Tensor) -> Tensor:
    """The s that maximises |Σ products · e^(−j·s·place)|: the peak of an FFT, and then Newton's steps."""
    size = OVERSAMPLING * len(places)
    half_bin = math.pi / size
    peaks = abs2(torch.fft.fft(products.detach(), size)).argmax(-1)
    slopes = 2 * math.pi * torch.fft.fftfreq(size, dtype=torch.float64, device=places.device)[peaks]
    for _ in range(NEWTON_STEPS):
        rotated = products * torch.exp(-1j * slopes[..., None] * places)
        total = rotated.sum(-1)
        first_moment = (rotated * places).sum(-1)
        second_moment = (rotated * places**2).sum(-1)
        curvature = (second_moment * total.conj()).real - abs2(first_moment)
        step = (first_moment * total.conj()).imag / curvature.where(curvature > 0, math.inf)
        slopes = slopes + step.clamp(-half_bin, half_bin)
    return slopes


def _previous_usable(is_usable: Tensor) -> Tensor:
    """[users, times]: the last usable time before each; the time itself if there is none."""
    times = torch.arange(is_usable.shape[-1], device=is_usable.device)
    earlier = times.where(is_usable, -1).cummax(-1).values.roll(1, -1)
    return earlier.where((earlier >= 0) & (times > 0), times)


def _scaled(gram: Tensor, factors: Tensor) -> Tensor:
    return gram * factors[:, :, None] * factors[:, None].conj()
