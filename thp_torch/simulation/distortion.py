"""What a base station knows of its hardware: the distortion that each user will receive.

A distortion that leaves the array with the power ε² P, spread evenly over n dimensions, reaches a user through that
user's own channel H. So it has the covariance κ P H Hᴴ, with κ = ε² / n. Unlike noise, it is strongest on the user's
strongest eigenmode. This module puts it into forms that any method and `select_mcs` can take.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.rates import user_rates
from thp_torch.simulation.hardware import Hardware
from thp_torch.support.linalg import TINY, cholesky, invert_lower
from thp_torch.support.tensors import abs2, count_mask, energy
from thp_torch.system import System

WEAKEST_MODE = 0.01  # of a user's strongest; a weaker one is hardly sent on
NEGLIGIBLE_LEVEL = 1e-10  # rounding leaves less than this of a linear transmitter


class Distortion:
    """That of some hardware. Each CSI is wideband, and may be of the whole channel or of the whitened FHT.

    Args:
        array: the system with the RF chains that really send.
        phase_pilots: the number in each OFDM symbol, by which the users track the phase.
        own_level: the κ that a user's own transmitter adds.
    """

    def __init__(self, hardware: Hardware, array: System, phase_pilots: int, own_level: float = 0.0) -> None:
        self._hardware = hardware
        self._array = array
        self._phase_pilots = phase_pilots
        self._own_level = own_level
        self.is_zero = hardware.is_ideal and own_level < NEGLIGIBLE_LEVEL

    def as_error(self, csi: CSI) -> CSI:
        """With σ_e² raised by κ λ, which is the distortion on an eigenmode of the typical gain λ."""
        if self.is_zero:
            return csi
        variance = csi.error_std.double().square() + self._level(csi) * self._typical_mode_gain(csi)
        return csi.with_channel(csi.channel, (variance + TINY).sqrt())

    def design(self, design_for: Callable[[CSI], Design], csi: CSI, is_behind_beams: bool) -> Design:
        """The design for `csi` by a method that is told the distortion.

        Behind held beams a user's filter is fully digital, and can whiten the distortion. The method then designs for
        the channel behind that whitening. On the whole channel the analog combiner cannot, so the method is told an
        error.
        """
        if self.is_zero or not is_behind_beams:
            return design_for(self.as_error(csi))
        over_the_band = self._relative_covariance(csi).mean(-4, keepdim=True)  # the band shares one filter
        whitener = invert_lower(cholesky(over_the_band, 1.0)).to(csi.channel)
        design = design_for(csi.with_channel(whitener @ csi.channel))
        return design.with_fields(rx_analog=design.rx_analog @ whitener)

    def as_noise(self, design: Design, csi: CSI) -> tuple[Design, CSI]:
        """A design and a CSI whose SINRs, on ideal hardware, are those of this pair on the real hardware.

        If noise and distortion have L Lᴴ times the covariance of the noise, the filter F L on the channel L⁻¹ H passes
        the same signal, and white noise that is as strong as both.
        """
        if self.is_zero:
            return design, csi
        factor = cholesky(self._relative_covariance(csi, design), 1.0)
        whitened = csi.with_channel(invert_lower(factor).to(csi.channel) @ csi.channel)
        return design.with_fields(rx_analog=design.rx_analog @ factor.to(design.rx_analog)), whitened

    def _relative_covariance(self, csi: CSI, design: Design | None = None) -> Tensor:
        """[..., users, rx, rx]: that of the distortion, over the power of the noise and the CSI error."""
        channel = csi.channel.to(torch.complex128)
        return (self._level(csi, design) / _noise_over_power(csi))[..., None, None] * (channel @ channel.mH)

    def _level(self, csi: CSI, design: Design | None = None) -> Tensor:
        """κ, [..., users].

        The calibration error lasts for the whole slot, so a user's pilots show what it does to the user's own streams.
        Only the other users' share of the power is then distortion. Without a design, the shares count as equal.
        """
        hardware = self._hardware
        own_share = 1 / self._array.users if design is None else _power_shares(design)
        of_calibration = hardware.calibration_variance * (1 - own_share) / self._array.tx_antennas
        of_evm = hardware.evm**2 / self._array.tx_chains
        return of_calibration + of_evm + self._own_level + self._level_of_phase_noise(csi)

    def _level_of_phase_noise(self, csi: CSI) -> Tensor:
        """What the tracking leaves of it.

        A symbol's phase differs from that of the filter's pilots by the variance 2 σ_θ², which distorts each stream's
        own signal. An estimate from m pilot symbols leaves 1 / (2m) of the noise. The prior and the estimate combine
        as two independent estimates do.
        """
        untracked = 2 * math.radians(self._hardware.phase_noise_deg) ** 2 / self._array.total_streams
        streams = torch.tensor(self._array.user_streams, device=csi.channel.device)
        mode_gain = energy(csi.channel).double() / streams
        pilot_symbols = self._phase_pilots * streams
        return untracked / (1 + 2 * pilot_symbols * untracked * mode_gain / _noise_over_power(csi))

    def _typical_mode_gain(self, csi: CSI) -> Tensor:
        """[..., users]: the geometric mean of the eigenvalues of HHᴴ on which a user's streams are sent.

        A CSI has one error for all of a user's streams. This mean gives them the right mean SINR in dB.
        """
        streams = self._array.user_streams
        channel = csi.channel.to(torch.complex128)
        gains = torch.linalg.eigvalsh(channel @ channel.mH).flip(-1)[..., : max(streams)]
        gains = gains.maximum(WEAKEST_MODE * gains[..., :1]) + TINY
        is_used = count_mask(streams, channel.device)[:, : gains.shape[-1]]
        return ((gains.log() * is_used).sum(-1) / is_used.sum(-1)).exp()


def _power_shares(design: Design) -> Tensor:
    """[..., users]: each one's share of the power that is sent."""
    in_encoding_order = abs2(design.tx_analog @ design.tx_digital).sum(-2).double()
    by_user = user_rates(in_encoding_order.gather(-1, design.order.argsort(-1)), design.streams)
    return by_user / (by_user.sum(-1, keepdim=True) + TINY)


def _noise_over_power(csi: CSI) -> Tensor:
    """σ² / P + σ_e², [..., users]."""
    return csi.noise_std.double().square() / csi.power[..., None] + csi.error_std.double().square() + TINY
