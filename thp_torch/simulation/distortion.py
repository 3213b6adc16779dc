"""What a base station knows of its hardware, as an addition to the error of its CSI.

A distortion that leaves the array with the power ε² ‖x‖², spread evenly over n dimensions, reaches a user through that
user's own channel. On an eigenmode of the gain λ, it arrives with the power ε² λ ‖x‖² / n. A CSI error of the variance
σ_e² arrives with σ_e² ‖x‖². So the distortion is an error of σ_e² = ε² λ / n, which every method can be told.
"""

import math
import os

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.simulation.hardware import Hardware
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import count_mask
from thp_torch.system import System

WEAKEST_MODE = 0.01  # of a user's strongest; a weaker one is hardly sent on


def with_distortion(csi: CSI, hardware: Hardware, array: System, phase_pilots: int) -> CSI:
    """`csi` with the hardware's distortion in its `error_std`. It may be of the whole channel or of the whitened FHT.

    `phase_pilots` is the number in each OFDM symbol, by which the users track the phase.
    """
    if hardware.is_ideal:
        return csi
    mode_gain = _typical_mode_gain(csi.channel, array)
    of_calibration = hardware.calibration_variance * mode_gain / array.tx_antennas
    of_evm = hardware.evm**2 * mode_gain / array.tx_chains
    of_phase_noise = _after_tracking(csi, hardware, array, mode_gain, phase_pilots)
    variance = csi.error_std.double().square() + float(os.environ.get("TELL", 1)) * (
        of_calibration + of_evm + of_phase_noise
    )
    return csi.with_channel(csi.channel, (variance + TINY).sqrt())


def _typical_mode_gain(channel: Tensor, array: System) -> Tensor:
    """[..., users]: the geometric mean of the eigenvalues of HHᴴ on which a user's streams are sent.

    A CSI has one error for all of a user's streams. This mean gives them the right mean SINR in dB.
    """
    exact = channel.to(torch.complex128)
    streams = torch.tensor(array.user_streams, device=channel.device)
    gains = torch.linalg.eigvalsh(exact @ exact.mH).flip(-1)[..., : max(array.user_streams)]
    gains = gains.maximum(WEAKEST_MODE * gains[..., :1]) + TINY
    is_used = count_mask(array.user_streams, channel.device)
    if os.environ.get("MEAN"):
        return (gains * is_used).sum(-1) / streams
    return ((gains.log() * is_used).sum(-1) / streams).exp()


def _after_tracking(csi: CSI, hardware: Hardware, array: System, mode_gain: Tensor, phase_pilots: int) -> Tensor:
    """The error variance that stands for the phase noise, [..., users].

    A symbol's phase differs from that of the filter's pilots by the variance 2 σ_θ², which distorts each stream's own
    signal. An estimate from m pilot symbols leaves 1 / (2m) of the noise. The two combine as parallel estimates do.
    """
    untracked = 2 * math.radians(hardware.phase_noise_deg) ** 2 * mode_gain / array.total_streams
    noise = csi.noise_std.double().square() / csi.power[..., None] + csi.error_std.double().square()
    pilot_symbols = phase_pilots * torch.tensor(array.user_streams, device=mode_gain.device)
    return untracked / (1 + 2 * pilot_symbols * untracked / (noise + TINY))
