"""What a link adapter sees of each user. Saved weights rely on the order and the scale of these features."""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.forecasting import forecast
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.mcs import Selection
from thp_torch.link.rates import rate, user_rates
from thp_torch.link.receivers import adapt_receivers
from thp_torch.link.response import check_sizes
from thp_torch.structure.streams import stack_streams
from thp_torch.structure.subbands import mean_in_subband
from thp_torch.support.tensors import abs2, energy, take_rows

FEATURES = 20
SMOOTHED_SUBCARRIERS = 48  # over which a change of the channel is averaged, to take off the soundings' noise
PROBED_MARGINS_DB = (0.0, 3.0, 6.0)  # at which the network is told the user's MCS
PROBED_TABLE = 2

# Each feature is brought to a size near 1 by these.
LEAST_POWER_RATIO = 1e-4
USUAL_LOG_RATIO = -1.5
USUAL_FEEDBACK_POWER = 30
RATE_SCALE = 3  # in bits
USUAL_SCALED_RATE = 1.5
MOST_STREAMS = 3
USUAL_STREAMS = 1.5
MCS_SCALE = 10
USUAL_SCALED_MCS = 1.3


class PowerRatios(NamedTuple):
    """The features that are given as logarithms. Each is [..., users], and relative to the user's signal or channel."""

    noise: Tensor  # behind the user's filter
    white_error: Tensor  # the interference from the stated prediction error, if it is white
    shaped_error: Tensor  # the same, if it lies in the channel's own subspace, where the beams have gain
    stated_error: Tensor
    last_error: Tensor  # the size of the last prediction error
    interference_of_last_step: Tensor  # from the change between the last two soundings, less their noise
    interference_of_next_step: Tensor  # from the change that the forecast expects
    last_step: Tensor  # the size of the change between the last two soundings, less their noise
    feedback: Tensor  # the power of the user's rows of U


@torch.no_grad()
def user_features(design: Design, csi: CSI, soundings: CSI, last_error: Tensor) -> Tensor:
    """[..., users, FEATURES]. `last_error` is that of `last_prediction_error`."""
    check_sizes(design, csi)
    if not csi.wideband or last_error.shape != csi.channel.shape:
        raise ValueError(f"The CSI must be a forecast from these soundings, and so of shape {list(last_error.shape)}.")
    users = _UserMeans(design, csi.power)
    earlier, last = soundings.channel[..., -2:, :, :, :, :].to(csi.channel).unbind(-5)
    last_step = last - earlier
    next_step = csi.channel - last
    sounding_noise = soundings.error_std[..., -1, :, :].square().mean(-2)

    ratios = _power_ratios(design, csi, users, last_error, last_step, next_step, sounding_noise)
    logarithms = [ratio.clamp(LEAST_POWER_RATIO, 1 / LEAST_POWER_RATIO).log10() - USUAL_LOG_RATIO for ratio in ratios]

    rates = rate(design, csi)
    mean_rate = users.mean(rates)
    rate_spread = (users.mean(rates.square()) - mean_rate.square()).clamp(min=0).sqrt()
    of_the_design = [
        mean_rate / RATE_SCALE - USUAL_SCALED_RATE,
        rate_spread,
        users.streams.clamp(max=MOST_STREAMS) - USUAL_STREAMS,
        users.mean(design.folded.to(mean_rate)),
    ]

    smoothed_steps = [mean_in_subband(step, SMOOTHED_SUBCARRIERS, -4) for step in (next_step, last_step)]
    likely_errors = [last_error, *(_as_large_as_stated(change, csi) for change in (last_error, *smoothed_steps))]
    rate_losses = [users.mean(_rates_after(design, csi, error)) - mean_rate for error in likely_errors]

    selection = Selection(design, csi, PROBED_TABLE)
    numbers = [selection.at(margin_db, with_the_mix=False).number for margin_db in PROBED_MARGINS_DB]
    schemes = [number.to(mean_rate) / MCS_SCALE - USUAL_SCALED_MCS for number in numbers]

    features = [*logarithms, *of_the_design, *rate_losses, *schemes]
    return torch.stack([feature.to(mean_rate) for feature in features], -1)


class _UserMeans:
    """Means over a user's streams that are on, and over the subcarriers."""

    def __init__(self, design: Design, like: Tensor) -> None:
        self._counts = design.streams
        self._is_on = design.active.to(like)
        self.streams = user_rates(self._is_on, self._counts).mean(-2).clamp(min=LEAST_POWER_RATIO)

    def mean(self, values: Tensor) -> Tensor:
        """[..., subcarriers, D] to [..., users]."""
        return user_rates(values * self._is_on, self._counts).mean(-2) / self.streams


def _power_ratios(
    design: Design,
    csi: CSI,
    users: _UserMeans,
    last_error: Tensor,
    last_step: Tensor,
    next_step: Tensor,
    sounding_noise: Tensor,
) -> PowerRatios:
    channel = csi.channel
    combiners = design.rx_digital @ design.rx_analog
    beams = design.tx_analog @ design.tx_digital

    def row_power(rows: Tensor) -> Tensor:
        return users.mean(abs2(stack_streams(rows, design.streams)).sum(-1))

    def interference(change: Tensor) -> Tensor:
        return row_power(combiners @ change @ beams[..., None, :, :])

    entries = channel.shape[-2:].numel()
    gain = energy(channel).mean(-2).clamp(min=torch.finfo(csi.power.dtype).tiny)  # of a blocked user too
    filter_gain = row_power(combiners)
    white_gain = filter_gain * energy(beams).mean(-1, keepdim=True)  # what an error of variance 1 lets through
    shaped_gain = row_power(combiners @ channel) * energy(channel @ beams[..., None, :, :]).mean(-2) / gain
    error_variance = csi.error_std.square().mean(-2)
    stated_error = error_variance * entries / gain
    feedback_rows = take_rows(abs2(design.feedback), design.order.argsort(-1))
    return PowerRatios(
        noise=filter_gain * csi.noise_std.square().mean(-2),
        white_error=white_gain * error_variance,
        shaped_error=shaped_gain * stated_error,
        stated_error=stated_error,
        last_error=energy(last_error).mean(-2) / gain,
        interference_of_last_step=interference(last_step) - 2 * white_gain * sounding_noise,
        interference_of_next_step=interference(next_step) - white_gain * sounding_noise,
        last_step=(energy(last_step).mean(-2) - 2 * entries * sounding_noise) / gain,
        feedback=users.mean(feedback_rows.sum(-1)) / USUAL_FEEDBACK_POWER,
    )


@torch.no_grad()
def last_prediction_error(soundings: CSI) -> Tensor:
    """The error of a forecast of the last sounding from the earlier ones. The next error tends to lie the same way."""
    if not soundings.wideband or len(soundings.batch_shape) < 2 or soundings.batch_shape[-2] < 2:
        raise ValueError(
            "A LinkAdapter needs at least two soundings, as a wideband CSI [..., times, subcarriers]; got "
            f"{list(soundings.batch_shape)}."
        )
    before = soundings[..., :-1]
    predicted = forecast(before) if before.batch_shape[-2] > 1 else before[..., 0]
    return forecast(soundings, ahead=0).channel - predicted.channel


def _as_large_as_stated(change: Tensor, csi: CSI) -> Tensor:
    size = abs2(change).mean((-2, -1)).mean(-2, keepdim=True).sqrt()
    return change * (csi.error_std / size).where(size > 0, 0)[..., None, None]


def _rates_after(design: Design, csi: CSI, error: Tensor) -> Tensor:
    """Each stream's rate with adapted receivers, if the forecast is off by `error`."""
    truth = csi.with_channel(csi.channel + error.to(csi.channel), error_std=0)
    return rate(adapt_receivers(design, truth), truth)
