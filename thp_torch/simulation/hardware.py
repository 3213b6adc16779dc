"""The impairments of the radio hardware. Each is a differentiable function of the signal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.solvers.fixed_analog import whitener
from thp_torch.structure.limits import RIDGE
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, complex_noise

NEPERS_IN_DB = math.log(10) / 20  # of an amplitude


class Hardware(NamedTuple):
    """The levels of the impairments. The fields are those of `Link`."""

    calibration_db: float = 0.0
    calibration_deg: float = 0.0
    evm: float = 0.0
    phase_noise_deg: float = 0.0

    @property
    def is_ideal(self) -> bool:
        return not any(self)

    @property
    def calibration_variance(self) -> float:
        """E|c − E c|² = 1 − exp(−σ_a² − σ_φ²), for the gains c of `with_calibration_error`."""
        amplitude_std = NEPERS_IN_DB * self.calibration_db
        return -math.expm1(-(amplitude_std**2) - math.radians(self.calibration_deg) ** 2)


def with_evm(sent: Tensor, tx_analog: Tensor, evm: float, generator: torch.Generator | None) -> Tensor:
    """x + Π n: the RF chains add white Gaussian distortion, with evm² times the mean power of the drop's signal.

    It passes through T like the signal, so it is spread evenly over the span of T, onto which Π projects.

    Args:
        sent: x, [drops, 1, tx, symbols, subcarriers].
        tx_analog: T, [drops, subcarriers, tx, tx_chains].
    """
    if not evm:
        return sent
    basis = span_of(tx_analog).to(sent.dtype)
    dimensions = abs2(basis).sum((-2, -1), keepdim=True).clamp(min=1)  # fewer than the chains if some beams are equal
    white = complex_noise(sent, generator)[:, 0].permute(0, 3, 1, 2)  # [drops, subcarriers, tx, symbols]
    unit_distortion = basis @ (basis.mH @ white) * dimensions.rsqrt()
    mean_power = abs2(sent).sum(2, keepdim=True).mean((3, 4), keepdim=True)
    return sent + evm * (mean_power + TINY).sqrt() * unit_distortion.permute(0, 2, 3, 1)[:, None]


def span_of(tx_analog: Tensor) -> Tensor:
    """An orthonormal basis of the columns of T, in complex128. A column that adds no dimension gives zeros."""
    rows = tx_analog.to(torch.complex128).mH
    return (whitener(rows, RIDGE[tx_analog.dtype]) @ rows).mH


def with_calibration_error(
    sent: Tensor, calibration_db: float, calibration_deg: float, generator: torch.Generator | None
) -> Tensor:
    """c x: each antenna sends with a gain c = exp(a − σ_a² + jφ) that the uplink's soundings do not show.

    a and φ are Gaussian, with the given standard deviations, and are the same throughout a drop's slot. The term σ_a²
    makes E|c|² = 1. `sent` is x, [drops, 1, tx, symbols, subcarriers].
    """
    if not (calibration_db or calibration_deg):
        return sent
    amplitude_std = NEPERS_IN_DB * calibration_db
    amplitude, phase = _pair_of_gaussians(sent[..., :1, :1], generator)
    log_gain = amplitude_std * amplitude - amplitude_std**2
    return sent * torch.polar(log_gain.exp(), math.radians(calibration_deg) * phase)


def with_phase_noise(received: Tensor, phase_noise_deg: float, generator: torch.Generator | None) -> Tensor:
    """e^(jθ) y: a Gaussian common phase error θ, independent for each user and OFDM symbol.

    `received` is y, [drops, users, rx, symbols, subcarriers].
    """
    if not phase_noise_deg:
        return received
    phase, _ = _pair_of_gaussians(received[:, :, :1, :, :1], generator)
    return received * torch.exp(1j * math.radians(phase_noise_deg) * phase)


def _pair_of_gaussians(like: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Two real N(0, 1) draws for each entry of the complex `like`."""
    draw = math.sqrt(2) * complex_noise(like, generator)
    return draw.real, draw.imag
