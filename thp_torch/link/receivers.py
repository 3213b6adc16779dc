"""Receivers that follow the true channel, while the base station keeps sending as it designed."""

from functools import partial

import torch
from torch import Tensor

from thp_torch.csi import CSI, expanded_csi
from thp_torch.design import Design, mean_over_rx_subband
from thp_torch.link.pilots import GOLDEN_RATIO, Pilots, send_in_groups
from thp_torch.link.response import check_pair
from thp_torch.matrices import mmse_receivers, without_bias
from thp_torch.structure.streams import split_streams
from thp_torch.structure.subbands import grouped, on_subcarriers
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.export import broadcast_shapes
from thp_torch.support.linalg import root
from thp_torch.support.tensors import abs2, complex_noise, energy, move
from thp_torch.system import System

Receivers = str | int  # "designed", "adapted", or the number of pilots that they are learned from


def adapt_receivers(
    design: Design,
    truth: CSI,
    pilots: int | Pilots | None = None,
    *,
    spread: bool = False,
    generator: torch.Generator | None = None,
) -> Design:
    r"""The design with each user's digital receiver fitted to the channel `truth`. Differentiable.

    T, W, U, the order and F stay as they are. Without pilots, user m gets its MMSE receiver

    .. math::

        P_m = U_m S^H \big(S S^H + (\sigma^2 + \sigma_e^2 \|T W\|^2) \, F_m F_m^H\big)^{-1}, \qquad
        S = F_m H_m T W ,

    where U_m are its rows of U. A stream without a modulo also gets its bias as `rx_gain`. The `error_std` of
    `truth` is a part of the channel that nobody can track, and counts as noise.

    Under a design with an `rx_subband`, a user gets one filter for each group, and `pilots` is their number in a group.

    Args:
        truth: the channel when the data is sent. Its batch may be larger than the design's, if that broadcasts.
        pilots: a number of channel uses, or a `Pilots`. Each user then estimates its receiver from the noisy pilots.
            The measures do not deduct the pilots' airtime.
        spread: the subcarriers of a subband share out the pilots, and a user learns one filter for all of them.
            That divides the overhead by `design.subband`, but suits only a channel that is flat over a subband.
        generator: for the noise on the pilots.

    >>> import thp_torch as thp
    >>> rays = thp.ClusteredChannel(thp.System()).sample_rays(8)
    >>> old, truth = (thp.CSI.from_snr(each.channel(), 20) for each in (rays, rays.after(1e-3, doppler_hz=80)))
    >>> design = thp.precoder("zf", thp.System())(old)
    >>> bool((thp.mse(thp.adapt_receivers(design, truth), truth) < thp.mse(design, truth)).all())
    True
    """
    check_pair(design, truth)
    design = design.expanded(broadcast_shapes(design.batch_shape, truth.batch_shape))
    if spread and (pilots is None or not design.wideband):
        raise ValueError("spread shares pilots among the subcarriers of a subband. Give pilots, and a wideband design.")
    if pilots is None:
        rx_digital, rx_gain = _best(design, truth)
    else:
        pilots = pilots if isinstance(pilots, Pilots) else Pilots(_system_of(design), pilots)
        rx_digital, rx_gain = _learned(design, truth, pilots, spread, generator)
    rx_digital = rx_digital * split_streams(design.active[..., None], design.streams)
    precision = truth.channel.dtype
    rx_gain = rx_gain.where(design.active, 1)
    return design.with_fields(rx_digital=move(rx_digital, precision), rx_gain=move(rx_gain, precision))


def _best(design: Design, truth: CSI) -> tuple[Tensor, Tensor]:
    """P and the streams' gains, for users that know their true channel."""
    precision = truth.channel.dtype
    design = design.to(torch.complex128)
    truth = truth.to(torch.complex128)
    beams = design.tx_analog @ design.tx_digital
    seen = design.rx_analog @ truth.channel @ beams[..., None, :, :]
    noise = truth.noise_std.square() + truth.error_std.square() * energy(beams)[..., None]
    pooled = partial(mean_over_rx_subband, design)
    rx_digital = mmse_receivers(
        seen, design.rx_analog, noise, design.feedback, design.order, design.streams, precision, pooled
    )
    if design.modulo and design.plain is None:
        return rx_digital, torch.ones_like(design.rx_gain)
    return without_bias(rx_digital, seen, design.order, design.streams, design.folded, pooled)


def _learned(
    design: Design, truth: CSI, pilots: Pilots, spread: bool, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """P and the streams' gains, as each user estimates them from pilots sent over the true channel."""
    if design.rx_subband > 1:
        return _learned_for_groups(design, truth, pilots, generator)
    signal, offset = pilots.send(design)
    combined = _received(design, truth, signal, generator)
    if spread:
        combined = _from_the_subband(combined, truth, design.subband)
    return _estimated(design, pilots, combined, offset)


def _learned_for_groups(
    design: Design, truth: CSI, pilots: Pilots, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """One filter for each group, whose live subcarriers carry the pilots in turn, each with its own W and U."""
    carriers = _pilot_subcarriers(design.active.any(-1), design.rx_subband, pilots.uses, scattered=True)
    signal, offset = send_in_groups(pilots, design, carriers)
    picks = carriers.flatten(-2)
    groups = design.select_subcarriers(carriers[..., 0])
    truth = expanded_csi(truth, design.batch_shape)
    each_use = signal.mT.flatten(-3, -2)[..., None]
    combined = _received(design.select_subcarriers(picks), truth.select_subcarriers(picks), each_use, generator)
    combined = combined[..., 0].unflatten(-3, carriers.shape[-2:]).movedim(-3, -1)
    rx_digital, rx_gain = _estimated(groups, pilots, combined, offset)
    repeated = partial(
        on_subcarriers, subband=design.rx_subband, axis=carriers.ndim - 2, subcarriers=design.subcarriers
    )
    return repeated(rx_digital), repeated(rx_gain)


def _received(design: Design, truth: CSI, signal: Tensor, generator: torch.Generator | None) -> Tensor:
    """`signal` [..., tx_antennas, uses] behind each user's analog combiner, [..., users, rx_chains, uses]."""
    clean = truth.channel @ signal[..., None, :, :]
    # An untracked error is new at each use, as in `mse`, and is then Gaussian noise that grows with the signal.
    sent_power = abs2(signal).sum(-2)[..., None, :]
    variance = truth.noise_std[..., None].square() + truth.error_std[..., None].square() * sent_power
    noise = complex_noise(clean, generator)
    return design.rx_analog @ (clean + root(variance)[..., None, :].to(clean.dtype) * noise)


def _estimated(design: Design, pilots: Pilots, combined: Tensor, offset: Tensor | None) -> tuple[Tensor, Tensor]:
    told = zip(design.stream_qam.split(design.streams, -1), design.folded.split(design.streams, -1), strict=True)
    learned = [
        pilots.receive(user, combined[..., user, :, :], offset, qam=qam[..., 0], folded=folded)
        for user, (qam, folded) in enumerate(told)
    ]
    rx_digital = split_streams(torch.cat([each.rx_digital for each in learned], -2), design.streams)
    return rx_digital, torch.cat([each.rx_gain for each in learned], -1)


def _from_the_subband(combined: Tensor, truth: CSI, subband: int) -> Tensor:
    """Give each subcarrier the pilots of its subband, whose live subcarriers carry them in turn.

    `combined` and the result are [..., subcarriers, users, rx_chains, uses].
    """
    is_live = (truth.channel != 0).any((-3, -2, -1)).expand(combined.shape[:-3])
    of_each_group = _pilot_subcarriers(is_live, subband, uses=combined.shape[-1])
    carriers = on_subcarriers(of_each_group, subband, -2, combined.shape[-4])
    return combined.gather(-4, carriers[..., None, None, :].expand_as(combined))


def _pilot_subcarriers(is_live: Tensor, subband: int, uses: int, scattered: bool = False) -> Tensor:
    """[..., groups, uses]: the live subcarrier of each pilot. If `scattered`, any run of pilots covers the group."""
    is_live = grouped(is_live, subband, -1)
    use = torch.arange(uses, device=is_live.device)
    count = is_live.sum(-1, keepdim=True).clamp(min=1)
    among_live = (use * GOLDEN_RATIO % 1 * count).long() if scattered else use % count
    live_first = (~is_live).argsort(dim=-1, stable=True)
    within_group = live_first.gather(-1, among_live)
    groups, group_size = is_live.shape[-2:]
    group_starts = group_size * torch.arange(groups, device=is_live.device)
    return within_group + group_starts[:, None]


def _system_of(design: Design) -> System:
    """A System with the sizes that `Pilots` needs."""
    chains = max(design.rx_analog.shape[-2], *design.streams)
    return System(len(design.streams), 1, 1, chains, chains, design.streams, design.qam)


def check_receivers(receivers: Receivers) -> Receivers:
    """One of the two names, or a number of pilots, which may be written as text."""
    if isinstance(receivers, str) and not receivers.strip().isdecimal():
        try:
            return check_choice("receivers", receivers.lower(), ("designed", "adapted"))
        except ValueError as error:
            raise ValueError(f"{error} Or give a number of pilots.") from None
    return check_count("receivers, as a number of pilots,", int(receivers) if isinstance(receivers, str) else receivers)


def with_receivers(design: Design, truth: CSI, receivers: Receivers, generator: torch.Generator | None) -> Design:
    """The design as it works on `truth` with these receivers."""
    if receivers == "designed":
        return design
    return adapt_receivers(design, truth, None if isinstance(receivers, str) else receivers, generator=generator)


def drawn_truth(csi: CSI, generator: torch.Generator) -> CSI:
    """One draw of the channel that `csi` is an estimate of. Receivers that track it also track the estimate's error."""
    return csi.with_channel(csi.sample_channel(generator), error_std=0)


def receivers_in_words(receivers: Receivers) -> str:
    """For the title of a table or a plot."""
    return f"{receivers} receivers" if isinstance(receivers, str) else f"receivers from {receivers} pilots"
