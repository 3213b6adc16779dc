"""The digital design with the analog parts fixed, from the effective channel FHT alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.matrices import scaled_to_budget
from thp_torch.solvers.request import Request
from thp_torch.structure.limits import RIDGE
from thp_torch.support.linalg import cholesky, invert_lower
from thp_torch.system import System

DigitalSolver = Callable[[Request], Design]
EffectiveSolver = Callable[[Request, Tensor, Tensor], Design]  # from a request for the effective channel, T and F


@lru_cache(maxsize=64)
def effective_system(system: System) -> System:
    """The system that the digital parts see: each RF chain is an antenna."""
    return replace(system, tx_antennas=system.tx_chains, rx_antennas=system.rx_chains, connection="full")


@lru_cache(maxsize=64)
def digital_system(system: System) -> System:
    """The system with an RF chain on every antenna."""
    return replace(system, tx_chains=system.tx_antennas, rx_chains=system.rx_antennas, connection="full")


def whitener(chains: Tensor, ridge: float) -> Tensor:
    """L⁻¹, where LLᴴ is the loaded Gram matrix of the rows of `chains`: it makes them orthonormal."""
    return invert_lower(cholesky(chains @ chains.mH, ridge * chains.shape[-1]))


def whiteners(tx_analog: Tensor, rx_analog: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
    """L_T⁻ᴴ and L_F⁻¹ in complex128, with which T L_T⁻ᴴ and L_F⁻¹ F are orthonormal. `precision` sets the loading."""
    tx_whitener = whitener(tx_analog.to(torch.complex128).mH, RIDGE[precision]).mH
    rx_whitener = whitener(rx_analog.to(torch.complex128), RIDGE[precision])
    return tx_whitener, rx_whitener


def whitened_csi(effective: CSI, tx_whitener: Tensor, rx_whitener: Tensor) -> CSI:
    """The effective channel in orthonormal beams, in complex128."""
    return effective.with_channel(rx_whitener @ effective.channel.to(rx_whitener) @ tx_whitener[..., None, :, :])


def effective_csi(csi: CSI, tx_analog: Tensor, rx_analog: Tensor) -> CSI:
    """FH̄T, [..., users, rx_chains, tx_chains]. Noise and error keep their values at the antennas."""
    return csi.with_channel(rx_analog @ csi.channel @ tx_analog[..., None, :, :])


def design_with_analog(solver: EffectiveSolver, request: Request, tx_analog: Tensor, rx_analog: Tensor) -> Design:
    """The design with these analog parts, for a request that holds the full channel."""
    effective = effective_csi(request.csi, tx_analog, rx_analog)
    return solver(request._replace(csi=effective), tx_analog, rx_analog)


def design_on_effective(solver: DigitalSolver, request: Request, tx_analog: Tensor, rx_analog: Tensor) -> Design:
    """Whitening both ends makes noise, error and power i.i.d. again: a small, fully digital problem."""
    effective = request.csi
    dtype = effective.channel.dtype
    batch = effective.batch_shape
    tx_whitener, rx_whitener = whiteners(tx_analog, rx_analog, dtype)
    whitened = whitened_csi(effective, tx_whitener, rx_whitener)
    design = solver(request._replace(system=effective_system(request.system), csi=whitened, start=None, hybrid=False))
    # The loading makes the whitening slightly short, so the power is set again.
    tx_digital, rx_factor = scaled_to_budget(
        tx_analog.to(tx_whitener),
        tx_whitener @ design.tx_digital,
        effective.power,
        rx_subband=design.rx_subband,
        is_live=design.active.any(-1),
    )
    return design.to(dtype).with_fields(
        tx_analog=tx_analog.expand(*batch, -1, -1),
        rx_analog=rx_analog.expand(*batch, -1, -1, -1),
        tx_digital=tx_digital.to(dtype),
        rx_digital=(design.rx_digital @ rx_whitener * rx_factor).to(dtype),
    )
