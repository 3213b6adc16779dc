"""Designs behind analog beams that are held.

With Q_T = T L_T⁻ᴴ and Q_F = L_F⁻¹ F orthonormal, the *whitened channel* Q_F H Q_T has i.i.d. noise and error, and a
precoder W′ on it sends the power ‖W′‖². So it is the channel of a small, fully digital system, for which any method can
design. W = L_T⁻ᴴ W′ and P = P′ L_F⁻¹ then *lift* that design to the whole system.

T is [*samples, tx_antennas, tx_chains] and F is [*samples, users, rx_chains, rx_antennas]. They have no axis for the
subcarriers.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.power import back_off_share
from thp_torch.solvers.base import Precoder, configure, has_plain_call, options_of
from thp_torch.solvers.baselines import Digital, Separate
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.constraints import with_total_limit
from thp_torch.solvers.custom import on_system
from thp_torch.solvers.field.factorised import Factorised
from thp_torch.solvers.fixed_analog import effective_system, whiteners
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.options import NAMES
from thp_torch.solvers.own_analog import OwnAnalog
from thp_torch.solvers.quantized import QuantizedPhases
from thp_torch.solvers.request import Weights
from thp_torch.support.tensors import count_mask, energy, fits_into
from thp_torch.system import System
from thp_torch.timescale.shifters import check_beams


class Bases(NamedTuple):
    """Orthonormal bases of the beams. The whitened channel is rx · H · tx."""

    tx: Tensor  # [*samples, tx_antennas, tx_chains]
    rx: Tensor  # [*samples, users, rx_chains, rx_antennas]; a padded chain has a row of zeros


def whitened_system(system: System) -> System:
    """The small system of the whitened channel: each RF chain is an antenna, and only the total power is limited."""
    return effective_system(with_total_limit(system))


def orthonormal_bases(system: System, tx_analog: Tensor, rx_analog: Tensor) -> Bases:
    """The bases of T and F, which must be beams that the phase shifters of `system` can form."""
    check_beams(system, tx_analog, rx_analog)
    tx_whitener, rx_whitener = whiteners(tx_analog, rx_analog, tx_analog.dtype)
    tx_basis = tx_analog.to(tx_whitener) @ tx_whitener
    rx_basis = rx_whitener @ rx_analog.to(rx_whitener)
    return Bases(tx_basis.to(tx_analog.dtype), rx_basis.to(rx_analog.dtype))


def design_behind_beams(precoder: Precoder, csi: CSI, tx_analog: Tensor, rx_analog: Tensor) -> Design:
    """The design for the precoder's system with this T and F, from the `csi` of the whitened channel."""
    check_beams(precoder.system, tx_analog, rx_analog)
    return lifted(design_on_whitened(precoder, csi), precoder.system, tx_analog, rx_analog, csi)


def design_on_whitened(
    precoder: Precoder, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None
) -> Design:
    """The design for the small system, with all the precoder's options. Differentiable in the CSI and the weights."""
    check_designs_behind_beams(precoder)
    system = whitened_system(precoder.system)
    _check_whitened(system, csi)
    if weights is not None and "weights" not in precoder.call_options:
        raise ValueError(f"{type(precoder).__name__} takes no weights. The accelerated and unfolded precoders do.")
    given: dict[str, Any] = {"generator": generator, "weights": weights}
    arguments = {name: value for name, value in given.items() if value is not None}
    with on_system(precoder, system):
        design: Design = _without_analog_parts(precoder)(csi, **arguments)
    return design


def lifted(small: Design, system: System, tx_analog: Tensor, rx_analog: Tensor, csi: CSI) -> Design:
    """The design for `system` that does on H what `small` does on the whitened channel, of which `csi` is the CSI.

    Under a limit on each antenna it is then scaled down, and so has a lower SINR than `small`. Measure it on
    `lifted_csi`.
    """
    _check_pair(small, csi, tx_analog)
    precision = small.tx_digital.dtype
    tx_whitener, rx_whitener = whiteners(tx_analog, rx_analog, tx_analog.dtype)
    tx_analog, rx_analog = over_subcarriers(tx_analog, rx_analog, small.wideband)
    tx_whitener, rx_whitener = over_subcarriers(tx_whitener, rx_whitener, small.wideband)

    # A method may have split its small matrices into an analog and a digital part. Here both are digital.
    exact = small.to(torch.complex128)
    small_beams = exact.tx_analog @ exact.tx_digital
    is_chain = count_mask(system.user_chains, rx_analog.device)[:, None, :]
    small_filters = exact.rx_digital @ exact.rx_analog * is_chain
    tx_digital = tx_whitener @ small_beams
    rx_digital = small_filters @ rx_whitener

    # The loading makes the bases slightly shorter than 1, so the power is set again.
    sent = energy(tx_analog.to(tx_digital) @ tx_digital)
    amplitude = back_off_share(exact, sent, energy(small_beams)).sqrt()[..., None, None]
    design = small.with_fields(
        tx_analog=tx_analog.to(precision).expand(*small.batch_shape, -1, -1),
        rx_analog=rx_analog.to(precision).expand(*small.batch_shape, -1, -1, -1),
        tx_digital=(tx_digital * amplitude).to(precision),
        rx_digital=(rx_digital / amplitude[..., None]).to(precision),
    )
    if system.power_limit == "total":
        return design
    return scaled_down(design.with_fields(budget=None), csi)


def lifted_csi(csi: CSI, bases: Bases) -> CSI:
    """The whole channel as far as the whitened `csi` shows it: rxᴴ · channel · txᴴ, which is zero outside the beams."""
    tx_basis, rx_basis = over_subcarriers(bases.tx, bases.rx, csi.wideband)
    channel = csi.channel
    return csi.with_channel(rx_basis.mH.to(channel) @ channel @ tx_basis.mH.to(channel)[..., None, :, :])


def over_subcarriers(transmit: Tensor, receive: Tensor, wideband: bool) -> tuple[Tensor, Tensor]:
    """Matrices that are shaped like T and F, with an axis of length 1 for the subcarriers if there are any."""
    if not wideband:
        return transmit, receive
    return transmit.unsqueeze(-3), receive.unsqueeze(-4)


def check_designs_behind_beams(precoder: Precoder) -> None:
    """Refuse a method that is defined by its own analog parts, or by having none."""
    if not isinstance(precoder, Precoder):
        raise TypeError(f"Expected a Precoder, but got {type(precoder).__name__}. thp.precoder(yours, system) is one.")
    if isinstance(precoder, Digital):
        raise ValueError(
            'A fully digital array has no analog beams to hold. Give it sounding="sweep", or use accelerated or '
            "linear-accelerated behind the beams."
        )
    if isinstance(precoder, Factorised):
        raise ValueError(
            f"{type(precoder).__name__} finds its own analog beams from the whole channel, so it cannot design behind "
            'held ones. Give it sounding="sweep", or use wmmse, whose design it approximates.'
        )
    if isinstance(precoder, OwnAnalog):
        raise ValueError(
            "With `analog`, separate takes its beams from the whole channel, so it cannot design behind held ones. "
            'Give it sounding="sweep". Or leave out `analog`, and give your beams as Scheme(beams=...).'
        )
    if isinstance(precoder, QuantizedPhases):
        raise ValueError(
            "QuantizedPhases searches its own phases on the whole channel, so it cannot design behind held beams. Give "
            'it sounding="sweep". Or use the precoder inside it, behind beams from TwoTimescale(phase_bits=...).'
        )


def _without_analog_parts(precoder: Precoder) -> Precoder:
    """An iterative method with T and F held at I. Any other, and one with its own call, takes the system as it is."""
    solver = precoder.solver if isinstance(precoder, Separate) else precoder
    if not (isinstance(solver, Iterative) and has_plain_call(precoder)):
        return precoder
    digital = Digital(solver)
    options = options_of(precoder)
    configure(digital, **{name: getattr(options, name) for name in NAMES})
    return digital


def _check_whitened(system: System, csi: CSI) -> None:
    if isinstance(csi, CSI) and csi.channel.shape[-3:] != system.channel_shape:
        raise ValueError(
            f"Behind held beams the channel is [users, rx_chains, tx_chains], {list(system.channel_shape)}, but this "
            f"one is {list(csi.channel.shape[-3:])}. Give the whitened channel, and not the whole one."
        )


def _check_pair(small: Design, csi: CSI, tx_analog: Tensor) -> None:
    users, _, rx_chains = small.rx_analog.shape[-3:]
    sizes = (users, rx_chains, small.tx_analog.shape[-2])
    if sizes != csi.channel.shape[-3:]:
        raise ValueError(
            f"The design is for channels of shape {list(sizes)}, but behind the beams they are "
            f"{list(csi.channel.shape[-3:])}. Take the sizes from the CSI that the method is given."
        )
    if not fits_into(tx_analog.shape[:-2], small.sample_shape):
        raise ValueError(
            f"There are beams for {list(tx_analog.shape[:-2])} samples, but designs for {list(small.sample_shape)}."
        )
