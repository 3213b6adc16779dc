"""From noisy past soundings to the channel at a later time. Each user is forecast alone.

| module | |
|---|---|
| combs.py | Soundings that leave out subcarriers. |
| in_frequency.py | The interpolation that fills those in. |
| users.py | The whole way, for a chunk of users. |
| repairs.py | Lost and noisy soundings, timing offsets, and jumps in phase or gain. |
| delay.py | From the subcarriers to the few delay components that they hold. |
| in_time.py | The forecast of those components, as a blend of what the next three modules give. |
| denoising.py | From both ends' antennas to the few directions that they hold. |
| autoregression.py | A recursion in time for the signals at a user's antennas. |
| doppler.py | A filter in time for a Doppler spectrum, where there is too little to fit that recursion on. |
| between.py | Times between two whole steps. |
| prediction.py | A channel with its expected error. |
| learned/ | `Forecaster`, whose networks refine the forecast of in_time.py. Nothing else here is trained. |

In these modules a history is [users, times, subcarriers, rx, tx], with the users of all samples along one axis.
"""

import warnings

import torch

from thp_torch.channels.forecasting.combs import forecast_with_combs
from thp_torch.channels.forecasting.prediction import Refinement
from thp_torch.csi import CSI
from thp_torch.support.checks import check_number
from thp_torch.support.export import refuse_export
from thp_torch.support.linalg import TINY, root
from thp_torch.support.tensors import energy

MOST_SOUNDINGS = 32  # older ones add little, as the paths themselves change
MOST_STEPS = 1000
STEP_ROUNDING = 1e-6  # an age over an interval that is this near to a whole number is one
CHUNK_ENTRIES = 2**20  # of the soundings that are forecast at once, which bounds the memory
PROBED_SAMPLES = 4  # of which a few times are compared, to see whether the axes were mistaken
PROBED_TIMES = 9
LIKENESS_MARGIN = 1e-3


def forecast(soundings: CSI, ahead: float = 1) -> CSI:
    r"""The CSI at a later time, from evenly spaced soundings. Its `error_std` is the expected error. Differentiable.

    The soundings are reduced to the delays and the directions that stand above the noise. Then autoregressive models of
    several orders are fitted to each user,

    .. math::

        H(t) = A_1 H(t - 1) + \cdots + A_L H(t - L) ,

    with matrices A [rx, rx], and run forward. Their forecasts are averaged by how well each predicts examples that it
    was not fitted on. What cannot be predicted is left out of the channel and counted in `error_std`, so a robust
    design allows for it.

    Soundings on a comb of subcarriers, with zeros between, are interpolated to the whole band. Guard bands stay null.
    A sounding that is all zeros, or far noisier than the rest, is filled in from the others. If a user's soundings jump
    in phase, gain or timing, they are aligned with the last one. Its forecast and its error then hold only up to a
    complex factor on each subcarrier, which receivers that adapt undo.

    Args:
        soundings: a CSI of batch [..., times], oldest first, or [..., times, subcarriers] with `wideband=True`. Its
            `error_std` is the noise of each sounding. There must be at least two, and the last 32 are used.
        ahead: how many intervals after the last sounding. 0 only denoises that one. Between whole numbers the
            forecast is interpolated, which needs Doppler shifts below half the sounding rate. If the soundings show
            faster ones, `error_std` grows.

    Returns:
        A CSI of batch [...], or [..., subcarriers], with the power and noise of the last sounding.

    >>> import thp_torch as thp
    >>> from thp_torch import ClusteredChannel, System
    >>> rays = ClusteredChannel(System()).sample_rays(5).over_time(8, interval=2e-3, doppler_hz=80)
    >>> thp.forecast(thp.CSI.from_snr(rays.channel(), snr_db=10), ahead=1).channel.shape
    torch.Size([5, 4, 8, 32])
    """
    return refined_forecast(soundings, ahead, refine=None)


def refined_forecast(soundings: CSI, ahead: float, refine: Refinement | None) -> CSI:
    """`forecast`, in which `refine` may improve on the forecast of each user's delay components."""
    refuse_export("a forecast", "its steps depend on the soundings. Call it outside the module.")
    _check_soundings(soundings)
    ahead = _check_ahead(ahead)
    recent = soundings[..., -MOST_SOUNDINGS:]
    last = soundings[..., -1]
    users, rows, columns = last.channel.shape[-3:]
    shape = (-1, recent.sample_shape[-1], recent.subcarriers, users)
    histories = recent.channel.reshape(*shape, rows, columns).movedim(3, 1)  # [samples, users, times, ...]
    noise_stds = recent.error_std.reshape(shape).movedim(3, 1)
    sounded_by_any = (histories[..., 0] != 0).any((1, 2, 4))  # [samples, subcarriers]

    everyone = torch.arange(len(histories) * users, device=histories.device)
    users_in_chunk = max(1, CHUNK_ENTRIES // histories[0, 0].numel())
    predictions = []
    for chunk in everyone.split(users_in_chunk):
        sample = chunk // users
        user = chunk % users
        variances = noise_stds[sample, user].double().square()
        predictions.append(
            forecast_with_combs(histories[sample, user], variances, ahead, sounded_by_any[sample], refine)
        )

    channel = torch.cat([each.channel for each in predictions]).unflatten(0, (-1, users))
    channel = channel.movedim(1, 2).reshape(last.channel.shape)
    error = torch.cat([each.error for each in predictions]).unflatten(0, (-1, users))
    error_std = root(error)[:, None].expand(-1, last.subcarriers, -1).reshape(last.error_std.shape)
    return CSI(channel, last.power, last.noise_std, error_std, wideband=last.wideband)


def check_forecast(later: object, soundings: CSI) -> CSI:
    """What a user's forecaster has returned for wideband `soundings` [drops, times, subcarriers], if it fits them."""
    shape = soundings.channel[:, 0].shape
    if not isinstance(later, CSI) or later.channel.shape != shape or not later.wideband:
        raise ValueError(f"The forecaster must return a wideband CSI of shape {list(shape)}; got {later}.")
    return later


def whole_if_close(steps: float) -> float:
    """An int if `steps` is one to within rounding, as 0.3 / 0.1 is."""
    return round(steps) if abs(steps - round(steps)) <= STEP_ROUNDING else steps


def _check_ahead(ahead: float) -> float:
    steps = check_number("ahead", ahead, 0)
    if steps > MOST_STEPS:
        raise ValueError(f"ahead is {ahead}, above the limit of {MOST_STEPS:,}.")
    return whole_if_close(steps)


def _check_soundings(soundings: CSI) -> None:
    if not isinstance(soundings, CSI):
        raise TypeError(
            f"Expected a CSI, but got {type(soundings).__name__}. Use CSI.from_snr(history, snr_db, error_std)."
        )
    if not soundings.sample_shape or soundings.sample_shape[-1] < 2:
        axes = "times, subcarriers" if soundings.wideband else "times"
        raise ValueError(
            f"A forecast needs at least two soundings, as [..., {axes}, users, rx, tx], but the channel has shape "
            f"{list(soundings.channel.shape)}."
        )
    if not soundings.wideband and _may_end_in_subcarriers(soundings):
        warnings.warn(
            f"The last batch axis, of length {soundings.batch_shape[-1]}, is taken for the times. But the axis before "
            "it does not seem to hold independent samples. If the batch is [..., times, subcarriers], make the CSI "
            "with wideband=True.",
            stacklevel=4,
        )


def _may_end_in_subcarriers(soundings: CSI) -> bool:
    """Whether the last batch axis but one could be the times: neighbours along it are alike, or it is not the first."""
    batch = soundings.batch_shape
    rows, columns = soundings.channel.shape[-2:]
    if len(batch) < 2 or batch[-2] < 2:
        return False
    if len(batch) > 2 and batch[-1] > MOST_SOUNDINGS:
        return True
    samples = soundings.channel.detach().reshape(-1, *soundings.channel.shape[-5:])
    probed = samples[:PROBED_SAMPLES, :PROBED_TIMES, batch[-1] // 2].to(torch.complex128)
    earlier = probed[:, :-1]
    later = probed[:, 1:]
    inner_products = (earlier.conj() * later).sum((-2, -1))
    squared_cosines = inner_products.abs().square() / (energy(earlier) * energy(later) + TINY)
    by_chance = 1 / (rows * columns)
    return bool(squared_cosines.mean() > (1 + by_chance) / 2 + LIKENESS_MARGIN)
