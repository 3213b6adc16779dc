"""The forecast of a chunk of users, from their soundings as they were recorded."""

import torch
from torch import Tensor

from thp_torch.channels.forecasting import repairs
from thp_torch.channels.forecasting.delay import in_delays
from thp_torch.channels.forecasting.doppler import filtered, fit_spectra, time_gram, wiener_taps
from thp_torch.channels.forecasting.in_time import LEAST_NOISE, forecast_components
from thp_torch.channels.forecasting.prediction import Candidate, Prediction, Refinement
from thp_torch.channels.forecasting.repairs import Soundings
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import diagonal

WORTH_ALIGNING = 0.5  # a ratio of errors; aligning also hides a part of a coherent channel's own change
MEAN_OVER_MEDIAN = 1e3  # the most that is believed of the soundings' powers; the median is zero if most are lost


def forecast_users(history: Tensor, variances: Tensor, ahead: float, refine: Refinement | None) -> Prediction:
    """The channel [users, subcarriers, rx, tx] and its mean squared error [users].

    `variances` [users, times, subcarriers] is the stated noise of the soundings.
    """
    # Null subcarriers and the padded rows of a small user are zeros, and must not count in any mean.
    row_peaks = torch.view_as_real(history.detach().resolve_conj()).flatten(-2).abs().amax(-1)
    is_live = (row_peaks != 0).any(1)
    is_sounded = is_live.any(-1)[:, None]
    stated_noise = (variances * is_sounded).sum(-1) / is_sounded.sum(-1).clamp(min=1)

    # Physical units would underflow in single precision. A power of two changes no digit.
    peak = row_peaks.amax((1, 2, 3))
    unit = torch.exp2(peak.where(peak > 0, 1).log2().round())
    unit_power = unit.double().square()
    history = history * unit.reciprocal()[:, None, None, None, None]

    soundings = _screened(history, stated_noise / unit_power[:, None], is_live)
    later = _from_last_usable(soundings, ahead, refine)
    is_blocked = ~is_live.any((1, 2))
    channel = later.channel * (unit[:, None, None] * is_live)[..., None]
    return Prediction(channel, later.error.masked_fill(is_blocked, 0) * unit_power)


def _screened(history: Tensor, stated_noise: Tensor, is_live: Tensor) -> Soundings:
    """The history with each sounding's real noise, and with the lost and the noisy ones marked."""
    entries = repairs.count_entries(is_live, history.shape[-1])
    gram = time_gram(history, entries)
    powers = diagonal(gram)
    typical_power = powers.median(-1, keepdim=True).values.maximum(powers.mean(-1, keepdim=True) / MEAN_OVER_MEDIAN)
    noise = repairs.with_lost_soundings(stated_noise + LEAST_NOISE * typical_power + TINY, powers)
    as_stated = Soundings(history, noise, repairs.are_usable(noise, powers), is_live)
    screened = repairs.with_unstated_noise(as_stated, gram)
    if torch.equal(screened.is_usable, as_stated.is_usable):
        return screened
    # The other soundings cannot explain one with an unusual timing offset either, although it is not noisy.
    retimed = repairs.without_timing_offsets(as_stated)
    return repairs.with_unstated_noise(retimed, retimed.gram())


def _from_last_usable(soundings: Soundings, ahead: float, refine: Refinement | None) -> Prediction:
    """Soundings after a user's last usable one are left out, and its forecast reaches further."""
    times = soundings.history.shape[1]
    unusable_at_end = soundings.is_usable.flip(-1).int().argmax(-1)
    channel = torch.zeros_like(soundings.history[:, 0])
    error = torch.zeros_like(soundings.noise[:, 0])
    for skipped in unusable_at_end.unique().tolist():
        is_member = unusable_at_end == skipped
        users = slice(None) if is_member.all() else is_member  # a slice copies nothing
        group = soundings.of_users(users).until(times - skipped)
        channel[users], error[users] = _aligned_if_better(group, ahead + skipped, refine)
    return Prediction(channel, error)


def _aligned_if_better(soundings: Soundings, ahead: float, refine: Refinement | None) -> Prediction:
    """The forecast from the soundings as they are, or aligned in phase and gain where that clearly lowers the error."""
    if soundings.history.shape[1] == 1:  # nothing tells how fast the channel moves
        power = diagonal(soundings.gram())[:, 0]
        return Prediction(soundings.history[:, 0], soundings.noise[:, 0] + power * min(ahead, 1) / 2)
    soundings = repairs.without_timing_offsets(soundings)
    plain = _by_delay(soundings, ahead, refine)

    gram = soundings.gram()
    factors = repairs.aligning_factors(gram, soundings.noise, soundings.is_usable)
    is_suspect = repairs.may_be_incoherent(gram, factors, soundings.is_usable, soundings.entries())
    best, is_aligned = _try_factors(plain, WORTH_ALIGNING, soundings, factors, is_suspect, ahead)
    # Often only the phase jumps. Then the changes in gain are the channel's own, and help to predict it.
    best, _ = _try_factors(best, 1.0, soundings, factors.sgn(), is_aligned, ahead)
    return Prediction(best.channel, best.error)


def _try_factors(
    best: Candidate, error_ratio: float, soundings: Soundings, factors: Tensor, is_tried: Tensor, ahead: float
) -> tuple[Candidate, Tensor]:
    """The `best` forecast, replaced where `factors` bring its error below this ratio; and for which users they do."""
    if not is_tried.any():
        return best, is_tried
    aligned = _with_factors(soundings.of_users(is_tried), factors[is_tried], ahead)
    is_better = aligned.model_based_error < error_ratio * best.model_based_error[is_tried]
    users = (is_tried.nonzero()[is_better, 0],)
    fields = [old.index_put(users, new[is_better]) for old, new in zip(best, aligned, strict=True)]
    return Candidate(*fields), is_tried.masked_scatter(is_tried, is_better)


def _with_factors(soundings: Soundings, factors: Tensor, ahead: float) -> Candidate:
    """The forecast from soundings that these `factors` [users, times] align with the last one."""
    # Aligned soundings carry the factors' own errors, which a learned refinement has not been trained on.
    later = _by_delay(soundings.scaled(factors), ahead, refine=None)
    # Aligning has also taken out the channel's mean Doppler shift, which continues.
    rotation_in_interval = (factors[:, :-1] * factors[:, 1:].conj()).sum(-1).sgn()
    rotation = (rotation_in_interval**ahead).to(later.channel.dtype)
    return later._replace(channel=later.channel * rotation[:, None, None, None])


def _by_delay(soundings: Soundings, ahead: float, refine: Refinement | None) -> Candidate:
    """Fill in the soundings that are not usable, forecast the delay components, and go back to the subcarriers."""
    history, noise, is_usable, is_live = soundings
    rows = is_live.any(1).sum(-1).clamp(min=1).double()
    subcarriers = is_live.any(2).sum(-1).clamp(min=1).double()
    antenna_pairs = rows * history.shape[-1]
    if not is_usable.all():
        history = _filled_in(soundings, antenna_pairs)
    usable_noise = (noise * is_usable).sum(-1) / is_usable.sum(-1)

    delays = in_delays(history, usable_noise, antenna_pairs)
    components = (delays.history.detach() != 0).any(1).flatten(2).any(-1).sum(-1).clamp(min=1).double()
    has_subcarriers = history.shape[2] > 1
    reduced = delays.history.to(torch.complex128)
    later = forecast_components(reduced, usable_noise, rows, components, ahead, has_subcarriers, refine)

    channel = delays.on_subcarriers(later.channel).to(history.dtype)
    errors = [(each * components + delays.dropped) / subcarriers for each in (later.error, later.model_based_error)]
    return Candidate(channel, *errors)


def _filled_in(soundings: Soundings, examples: Tensor) -> Tensor:
    """The history, with the Doppler filter's estimate in the place of each sounding that is not usable."""
    history = soundings.history
    times = torch.arange(history.shape[1], device=history.device)
    taps = wiener_taps(fit_spectra(soundings.gram(), soundings.noise, examples), times).taps
    unchanged = torch.eye(len(times), dtype=taps.dtype, device=taps.device)
    return filtered(unchanged.where(soundings.is_usable[..., None], taps), history)
