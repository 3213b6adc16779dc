"""The forecast of a chunk of users, from their soundings as they were recorded."""

import torch
from torch import Tensor

from thp_torch.channels.forecasting import repairs
from thp_torch.channels.forecasting.autoregression import Prediction, blended, predictions
from thp_torch.channels.forecasting.delay import in_delays
from thp_torch.channels.forecasting.denoising import denoised
from thp_torch.channels.forecasting.doppler import doppler_filter, filtered, time_gram
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, diagonal

LEAST_NOISE = 1e-6  # of the channel's power: keeps the fits well posed on exact soundings
WORTH_ALIGNING = 0.5  # a ratio of misses; aligning also hides a part of a coherent channel's own change
FEW_EXAMPLES = 40  # entries times soundings; on fewer, a fit to denoised soundings overrates itself
RECURSIONS_LEAD = 2.0  # their miss is cross-validated, and their blend beats it; a Doppler filter's is neither


def forecast_users(history: Tensor, variances: Tensor, ahead: int) -> Prediction:
    """The channel [users, subcarriers, rx, tx] and its mean squared miss [users].

    `variances` [users, times, subcarriers] is the stated noise of the soundings.
    """
    # Null subcarriers and the padded rows of a small user are zeros, and must not count in any mean.
    sizes = torch.view_as_real(history.detach().resolve_conj()).flatten(-2).abs().amax(-1)
    is_live = (sizes != 0).any(1)
    unit = sizes.amax((1, 2, 3))
    entries = is_live.sum((1, 2)).clamp(min=1).double() * history.shape[-1]
    is_sounded = is_live.any(-1)[:, None]
    unit = torch.exp2(unit.where(unit > 0, 1).log2().round())  # physical units would underflow in single precision
    history = history * unit.reciprocal()[:, None, None, None, None]
    gram = time_gram(history, entries)
    stated = (variances * is_sounded).sum(-1) / is_sounded.sum(-1).clamp(min=1) / unit.double().square()[:, None]
    least = LEAST_NOISE * diagonal(gram).median(-1, keepdim=True).values.maximum(diagonal(gram).mean(-1, True) / 1e3)
    noise, is_usable = repairs.sounding_noise(gram, stated + least + TINY, entries)
    # Soundings after a user's last usable one are left out, and its forecast reaches further.
    counts = history.shape[1] - is_usable.flip(-1).int().argmax(-1)
    channel = torch.zeros_like(history[:, 0])
    miss = torch.zeros_like(entries)
    for count in counts.unique().tolist():
        own = slice(None) if (counts == count).all() else counts == count
        soundings, noises, usable = (each[own][:, :count] for each in (history, noise, is_usable))
        steps = ahead + history.shape[1] - count
        channel[own], miss[own] = _aligned_if_better(soundings, noises, usable, is_live[own], steps)
    is_blocked = ~is_live.any((1, 2))
    channel = channel * (unit[:, None, None] * is_live)[..., None]
    return Prediction(channel, miss.masked_fill(is_blocked, 0) * unit.double().square())


def _aligned_if_better(history: Tensor, noise: Tensor, is_usable: Tensor, is_live: Tensor, ahead: int) -> Prediction:
    """The forecast from the soundings as they are, or aligned in phase and gain where that clearly lowers the miss."""
    entries = is_live.sum((1, 2)).clamp(min=1).double() * history.shape[-1]
    if history.shape[1] == 1:  # nothing tells how fast the channel moves
        power = diagonal(time_gram(history, entries))[:, 0]
        return Prediction(history[:, 0], noise[:, 0] + power * min(ahead, 1) / 2)
    history = repairs.without_timing_offsets(history, noise, is_usable, entries)
    gram = time_gram(history, entries)
    channel, miss = _by_delay(history, gram, noise, is_usable, is_live, ahead)
    factors = repairs.aligning_factors(gram, noise, is_usable)
    if (own := repairs.may_be_incoherent(gram, factors, is_usable, entries)).any():
        aligned = history[own] * factors[own, :, None, None, None].to(history.dtype)
        gram = time_gram(aligned, entries[own])
        noise = noise[own] * abs2(factors[own])
        other = _by_delay(aligned, gram, noise, is_usable[own], is_live[own], ahead)
        is_better = other.miss < WORTH_ALIGNING * miss[own]
        # Aligning has also taken out the channel's mean Doppler shift, which goes on.
        turns = factors[own, :-1] * factors[own, 1:].conj()
        onward = other.channel * (turns.sum(-1).sgn() ** ahead).to(channel.dtype)[:, None, None, None]
        places = (own.nonzero()[is_better, 0],)
        channel = channel.index_put(places, onward[is_better])
        miss = miss.index_put(places, other.miss[is_better])
    return Prediction(channel, miss)


def _by_delay(
    history: Tensor, gram: Tensor, noise: Tensor, is_usable: Tensor, is_live: Tensor, ahead: int
) -> Prediction:
    """Fill in the soundings that are not usable, forecast the delay components, and go back to the subcarriers."""
    rows, subcarriers = (is_live.any(axis).sum(-1).clamp(min=1).double() for axis in (1, 2))
    times = torch.arange(history.shape[1], device=history.device)
    columns = history.shape[-1]
    if not is_usable.all():
        taps = doppler_filter(gram, noise, rows * columns, times).taps
        history = filtered(taps.where(~is_usable[..., None], torch.diag(torch.ones_like(times)).to(taps)), history)
    typical = (noise * is_usable).sum(-1) / is_usable.sum(-1)
    delays = in_delays(history, typical, rows * columns)
    components = (delays.history.detach() != 0).any(1).flatten(2).any(-1).sum(-1).clamp(min=1).double()
    has_subcarriers = history.shape[2] > 1
    channel, miss = _in_time(delays.history.to(torch.complex128), typical, rows, components, ahead, has_subcarriers)
    return Prediction(
        delays.on_subcarriers(channel).to(history.dtype), (miss * components + delays.dropped) / subcarriers
    )


def _in_time(
    history: Tensor, noise: Tensor, rows: Tensor, components: Tensor, ahead: int, has_subcarriers: bool
) -> Prediction:
    """The blend of three forecasts: a Doppler filter's, before and after denoising, and the recursions'."""
    times = history.shape[1]
    columns = history.shape[-1]
    entries = rows * components * columns
    power = abs2(history).sum((1, 2, 3, 4)) / (times * entries) + TINY
    history = history * power.rsqrt()[:, None, None, None, None]
    noise = noise / power
    clean = denoised(history, noise, rows * components, components)

    def at_antennas(coefficients: Tensor) -> Tensor:
        return clean.rx_basis[:, None] @ coefficients @ clean.tx_basis.mH[:, None]

    wanted = torch.tensor([times - 1 + ahead], device=history.device)
    taps, misses = doppler_filter(time_gram(history, entries), noise[:, None].expand(-1, times), entries, wanted)
    as_sounded = Prediction(filtered(taps, history)[:, 0], misses[:, 0])
    left = noise * clean.share_kept + LEAST_NOISE
    gram = time_gram(clean.coefficients, entries)
    taps, misses = doppler_filter(gram, left[:, None].expand(-1, times), entries * clean.share_kept + 1, wanted)
    found = [Prediction(filtered(taps, clean.coefficients)[:, 0], misses[:, 0])]
    if ahead:
        moving = predictions(clean.coefficients, noise, clean.noise_left, ahead, has_subcarriers)
        channel, squared_miss = blended(moving.forecasts, moving.scores)
        found.append(Prediction(channel, (squared_miss / entries).clamp(max=1)))
    # Denoising may have removed a weak channel along with the noise.
    removed = (1 - noise).maximum(noise / (entries * times).sqrt()) - diagonal(gram).mean(-1)
    overrated = (FEW_EXAMPLES / (entries * times)).square() * as_sounded.miss
    found = [as_sounded] + [
        Prediction(at_antennas(channel), (miss + clean.subspace_miss).maximum(removed) + overrated)
        for channel, miss in found
    ]
    errors = [each.miss * lead for each, lead in zip(found, (RECURSIONS_LEAD, RECURSIONS_LEAD, 1), strict=False)]
    channel, miss = blended(found, errors)
    return Prediction(channel * power.sqrt()[:, None, None, None], miss * power)
