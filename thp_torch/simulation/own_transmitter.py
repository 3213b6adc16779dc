"""A user's own transmitter, such as an amplifier model: calling it, and measuring what it does."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.design import Design
from thp_torch.simulation.hardware import span_of
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, energy

OwnTransmitter = Callable[[Tensor, Design], Tensor]


class Specification(NamedTuple):
    """What a base station would know of that transmitter. The defaults are those of an ideal one."""

    power_gain: float = 1.0
    distortion: float = 0.0  # its power in each dimension of the span of T, over the power of the signal


def transmitted(transmitter: OwnTransmitter, signal: Tensor, design: Design) -> Tensor:
    """Its output for `signal` [drops, 1, tx, symbols, subcarriers]. It gets copies, which it may change."""
    output = transmitter(signal.clone(), design.clone())
    wanted = f"The transmitter must return a finite complex signal of shape {list(signal.shape)}"
    if not isinstance(output, Tensor):
        raise ValueError(f"{wanted}; got {type(output).__name__}.")
    if output.shape != signal.shape or not output.is_complex():
        raise ValueError(f"{wanted}; got {output.dtype} of shape {list(output.shape)}.")
    if not output.isfinite().all():
        raise ValueError(f"{wanted}; got some entries that are NaN or infinite.")
    return output.to(signal.dtype)


def specification_of(transmitter: OwnTransmitter, signal: Tensor, design: Design) -> Specification:
    """By Bussgang's decomposition: the output is g · signal, plus a distortion that is uncorrelated with the signal.

    Each drop and subcarrier has its own g, since the users' pilots show a gain that all antennas share.
    """
    output = transmitted(transmitter, signal, design)
    before, after = (each[:, 0].permute(0, 3, 1, 2).to(torch.complex128) for each in (signal, output))
    gain = (after * before.conj()).sum((-2, -1)) / (energy(before) + TINY)
    linear_part = gain[..., None, None] * before
    basis = span_of(design.tx_analog)
    in_each_dimension = energy(basis.mH @ (after - linear_part)) / energy(basis).clamp(min=1)
    return Specification(
        power_gain=float(abs2(after).sum() / (abs2(before).sum() + TINY)),
        distortion=float(in_each_dimension.sum() / (abs2(linear_part).sum() + TINY)),
    )
