"""Soundings as radios record them: lost, noisy, or with jumps in timing, phase and gain.

Each repair is made only for the users whose soundings it makes clearly more predictable.
"""

import math

import torch
from torch import Tensor

from thp_torch.channels.forecasting.doppler import time_gram
from thp_torch.support.linalg import TINY, solve
from thp_torch.support.tensors import abs2, diagonal

FAR_NOISIER = 4.0  # times the median sounding's variance
UNKNOWN = 1e6  # times the channel's power: the variance of a sounding that was lost
FEWEST_ENTRIES = 4  # a factor on a sounding of fewer would fit away the channel's own change
CLEARLY_LESS = 0.7  # a ratio of prediction errors
OVERSAMPLING = 4
NEWTON_STEPS = 2


def sounding_noise(gram: Tensor, stated: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
    """Each sounding's variance [users, times], and whether it is usable as it is."""
    power = diagonal(gram)
    times = gram.shape[-1]
    is_lost = (power == 0) & (power != 0).any(-1, keepdim=True)
    noise = stated.where(~is_lost, UNKNOWN * (stated + power).amax(-1, keepdim=True))
    if times > 3:
        # What the other soundings cannot explain of one. The two ends have more of that, and are held to each other.
        identity = torch.eye(times, dtype=gram.dtype, device=gram.device)
        unexplained = 1 / diagonal(solve(gram + torch.diag_embed(noise * is_lost), identity, 1e-6 * power.mean(-1)))
        usual = torch.maximum(unexplained.median(-1, keepdim=True).values, unexplained.flip(-1))
        is_noisy = (unexplained > FAR_NOISIER * usual.maximum(noise)) & (entries >= 2 * times)[:, None]
        noise = unexplained.where(is_noisy, noise)
        # With fewer entries the other soundings explain anything, and only its power gives a noisy one away.
        median = power.median(-1, keepdim=True).values
        has_few = ((entries < 2 * times) & (entries >= 2 * FEWEST_ENTRIES))[:, None]
        noise = noise.maximum((power - median) * (has_few & (power > FAR_NOISIER**2 * median) & (median > 0)))
    typical = noise.masked_fill(is_lost, math.nan).nanmedian(-1, keepdim=True).values
    return noise, noise <= FAR_NOISIER * typical


def prediction_error(gram: Tensor, is_usable: Tensor) -> Tensor:
    """[users]: the share of the power that a scalar recursion of order 2 leaves, run forward and backward."""
    order = min(2, gram.shape[-1] // 2)
    windows = gram.unfold(1, order + 1, 1).unfold(2, order + 1, 1).diagonal(dim1=1, dim2=2)
    sums = (windows * is_usable.unfold(1, order + 1, 1).all(-1)[:, None, None]).sum(-1)
    sums = sums + sums.flip(-2, -1).conj()
    mean = diagonal(sums).mean(-1) + TINY
    identity = torch.eye(order + 1, dtype=gram.dtype, device=gram.device)
    return 1 / (mean * diagonal(solve(sums, identity, 1e-6 * mean))[:, -1])


def aligning_factors(gram: Tensor, noise: Tensor, is_usable: Tensor) -> Tensor:
    """[users, times]: factors that give the soundings one power, and each the phase of the next. The last is 1."""
    times = torch.arange(gram.shape[-1], device=gram.device)
    previous = _previous_usable(is_usable)
    products = gram.gather(-1, previous[..., None])[..., 0]
    angles = products.where(is_usable & (previous < times) & (products != 0), 1).angle().cumsum(-1)
    amplitudes = torch.maximum(diagonal(gram) - noise, diagonal(gram) / 4).clamp(min=TINY).sqrt()
    factors = torch.exp(-1j * angles) / amplitudes
    return (factors / factors[:, -1:]).where(is_usable, 1)


def may_be_incoherent(gram: Tensor, factors: Tensor, is_usable: Tensor, entries: Tensor) -> Tensor:
    """[users]: whether these `factors` make the soundings clearly more predictable."""
    before, after = (prediction_error(each.detach(), is_usable) for each in (gram, _scaled(gram, factors)))
    return (after < CLEARLY_LESS * before) & (entries >= FEWEST_ENTRIES)


def without_timing_offsets(history: Tensor, noise: Tensor, is_usable: Tensor, entries: Tensor) -> Tensor:
    """Give each sounding the last one's slope of phase over the subcarriers, for the users whose slopes jump."""
    subcarriers = history.shape[2]
    if subcarriers < 2 or history.shape[1] < 3:
        return history
    rows = history.flatten(3)
    previous = _previous_usable(is_usable)
    users = torch.arange(len(rows), device=rows.device)
    each_time = [torch.linalg.vecdot(rows[users, previous[:, time]], rows[:, time]) for time in range(rows.shape[1])]
    products = torch.stack(each_time, 1).to(torch.complex128) * is_usable[..., None]
    places = torch.arange(subcarriers, dtype=torch.float64, device=rows.device) - (subcarriers - 1) / 2
    slopes = _slopes(products, places)
    # A moving channel's own delay drifts evenly. Only jumps that stand out of the noise are worth a closer look.
    jitter = slopes[:, 1:].var(-1) * places.square().mean() * products.abs().sum(-1).amax(-1) / entries
    if not (jitter > noise.amin(-1) / 8).any():
        return history
    slopes = slopes.cumsum(-1)
    moved = history * torch.exp(1j * (slopes[:, -1:] - slopes)[..., None] * places)[..., None, None].to(history.dtype)
    grams = [time_gram(each.detach(), entries) for each in (history, moved)]
    as_given, aligned, after = (
        prediction_error(gram, is_usable)
        for gram in (grams[0], *(_scaled(each, aligning_factors(each, noise, is_usable)) for each in grams))
    )
    is_better = (after < CLEARLY_LESS * as_given.minimum(aligned)) & (jitter > noise.amin(-1) / 8)
    return moved.where((is_better & (entries >= 2 * FEWEST_ENTRIES))[:, None, None, None, None], history)


def _slopes(products: Tensor, places: Tensor) -> Tensor:
    """The s that maximises |Σ products · e^(−j·s·place)|: the peak of an FFT, and then Newton's steps."""
    size = OVERSAMPLING * len(places)
    peaks = abs2(torch.fft.fft(products.detach(), size)).argmax(-1)
    slopes = 2 * math.pi * torch.fft.fftfreq(size, dtype=torch.float64, device=places.device)[peaks]
    for _ in range(NEWTON_STEPS):
        turned = products * torch.exp(-1j * slopes[..., None] * places)
        total, first, second = ((turned * places**power).sum(-1) for power in range(3))
        curvature = (second * total.conj()).real - abs2(first)
        step = (first * total.conj()).imag / curvature.where(curvature > 0, math.inf)
        slopes = slopes + step.clamp(-math.pi / size, math.pi / size)
    return slopes


def _previous_usable(is_usable: Tensor) -> Tensor:
    """[users, times]: the last usable time before each; the time itself if there is none."""
    times = torch.arange(is_usable.shape[-1], device=is_usable.device)
    earlier = times.where(is_usable, -1).cummax(-1).values.roll(1, -1)
    return earlier.where((earlier >= 0) & (times > 0), times)


def _scaled(gram: Tensor, factors: Tensor) -> Tensor:
    return gram * factors[:, :, None] * factors[:, None].conj()
