"""What a link adapter sees of each user."""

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
FLOOR = 1e-4  # of a power ratio, before its logarithm
SMOOTHED_SUBCARRIERS = 48  # over which a change of the channel is averaged, to take off the soundings' noise
PROBED_MARGINS_DB = (0.0, 3.0, 6.0)  # at which the network is told the user's MCS


@torch.no_grad()
def user_features(design: Design, csi: CSI, soundings: CSI, last_miss: Tensor) -> Tensor:
    """[..., users, FEATURES], each of a size near 1."""
    check_sizes(design, csi)
    if not csi.wideband or last_miss.shape != csi.channel.shape:
        raise ValueError(f"The CSI must be a forecast from these soundings, and so of shape {list(last_miss.shape)}.")
    channel = csi.channel
    earlier, last = soundings.channel[..., -2:, :, :, :, :].to(csi.channel).unbind(-5)
    combiners = design.rx_digital @ design.rx_analog
    beams = design.tx_analog @ design.tx_digital
    is_on = design.active.to(csi.power)
    streams = user_rates(is_on, design.streams).mean(-2).clamp(min=FLOOR)

    def of_each_user(values: Tensor) -> Tensor:
        """[..., subcarriers, D] to the mean over a user's streams that are on."""
        return user_rates(values * is_on, design.streams).mean(-2) / streams

    def through_the_design(change: Tensor) -> Tensor:
        return of_each_user(abs2(stack_streams(combiners @ change, design.streams) @ beams).sum(-1))

    filter_gain = of_each_user(abs2(stack_streams(combiners, design.streams)).sum(-1))
    white = filter_gain * energy(beams).mean(-1, keepdim=True)  # what an error of variance 1 lets through
    gain = energy(channel).mean(-2).clamp(min=torch.finfo(csi.power.dtype).tiny)  # of a blocked user too
    # A forecast misses within the channel's own subspace, where the beams have gain.
    seen = of_each_user(abs2(stack_streams(combiners @ channel, design.streams)).sum(-1))
    shaped = seen * energy(channel @ beams[..., None, :, :]).mean(-2) / gain
    error = csi.error_std.square().mean(-2)
    sounding_noise = soundings.error_std[..., -1, :, :].square().mean(-2)
    entries = channel.shape[-2:].numel()
    rates = rate(design, csi)
    mean_rate = of_each_user(rates)
    powers = [
        filter_gain * csi.noise_std.square().mean(-2),
        white * error,
        shaped * error * entries / gain,
        error * entries / gain,
        energy(last_miss).mean(-2) / gain,
        through_the_design(last - earlier) - 2 * white * sounding_noise,
        through_the_design(channel - last) - white * sounding_noise,
        (energy(last - earlier).mean(-2) - 2 * entries * sounding_noise) / gain,
        of_each_user(take_rows(abs2(design.feedback), design.order.argsort(-1)).sum(-1)) / 30,
    ]
    logarithms = [(power.clamp(FLOOR, 1 / FLOOR).log10() + 1.5).to(gain) for power in powers]
    spread = (of_each_user(rates.square()) - mean_rate.square()).clamp(min=0).sqrt()
    others = [mean_rate / 3 - 1.5, spread, streams.clamp(max=3) - 1.5, of_each_user(design.folded.to(is_on))]
    changes = [mean_in_subband(change, SMOOTHED_SUBCARRIERS, -4) for change in (channel - last, last - earlier)]
    misses = [last_miss, *(_as_large_as_stated(change, csi) for change in (last_miss, *changes))]
    others += [of_each_user(_rates_after(design, csi, miss.to(channel))) - mean_rate for miss in misses]
    selection = Selection(design, csi, table=2)
    others += [selection.at(margin, with_the_mix=False).number.to(gain) / 10 - 1.3 for margin in PROBED_MARGINS_DB]
    return torch.stack([*logarithms, *others], -1)


@torch.no_grad()
def last_miss_of(soundings: CSI) -> Tensor:
    """By how much a forecast of the last sounding would have missed it. The next miss tends to lie the same way."""
    if not soundings.wideband or len(soundings.batch_shape) < 2 or soundings.batch_shape[-2] < 2:
        raise ValueError(
            "A LinkAdapter needs at least two soundings, as a wideband CSI [..., times, subcarriers]; got "
            f"{list(soundings.batch_shape)}."
        )
    before = soundings[..., :-1]
    foreseen = forecast(before) if before.batch_shape[-2] > 1 else before[..., 0]
    return forecast(soundings, ahead=0).channel - foreseen.channel


def _as_large_as_stated(change: Tensor, csi: CSI) -> Tensor:
    size = abs2(change).mean((-2, -1)).mean(-2, keepdim=True).sqrt()
    return change * (csi.error_std / size).where(size > 0, 0)[..., None, None]


def _rates_after(design: Design, csi: CSI, miss: Tensor) -> Tensor:
    """Each stream's rate with adapted receivers, if the forecast is off by `miss`."""
    truth = csi.with_channel(csi.channel + miss, error_std=0)
    return rate(adapt_receivers(design, truth), truth)
