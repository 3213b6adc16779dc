"""Denoising a history in the directions that it occupies at both ends' antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.linalg import TINY, leading_eigenvectors, root
from thp_torch.support.tensors import abs2


class Denoised(NamedTuple):
    """A history in the eigenvectors of its two covariances: H = rx_basis · coefficients · tx_basisᴴ."""

    coefficients: Tensor  # shaped like the history
    rx_basis: Tensor
    tx_basis: Tensor
    share_kept: Tensor  # [...]: of the noise's power
    noise_left: Tensor  # [..., tx]: the noise's energy in each column, over the rows and subcarriers of one sounding
    subspace_error: Tensor  # [...]: the mean squared error that comes from taking the bases from noisy data

    def at_antennas(self, coefficients: Tensor) -> Tensor:
        """The channel [users, subcarriers, rx, tx] that has these coefficients."""
        return self.rx_basis[:, None] @ coefficients @ self.tx_basis.mH[:, None]


def denoised(history: Tensor, noise: Tensor, live_rows: Tensor, live_subcarriers: Tensor) -> Denoised:
    """Shrink each coefficient by 1 − σ² / (its mean power), and drop the columns that hold only noise."""
    times, _, rows, columns = history.shape[-4:]
    by_row = history.movedim(-2, -4).flatten(-3)
    by_column = history.flatten(-4, -2)
    rx_basis = leading_eigenvectors(by_row @ by_row.mH, rows)
    tx_basis = leading_eigenvectors(by_column.mH @ by_column, columns)
    coefficients = rx_basis.mH[..., None, None, :, :] @ (by_column @ tx_basis).view_as(history)

    energies = abs2(coefficients).sum((-4, -3)) + TINY
    variance = noise[..., None, None]
    noise_energy = variance * (times * live_subcarriers)[..., None, None]
    wiener_gain = (1 - noise_energy / energies).clamp(min=0)

    # By the Marchenko-Pastur law, noise alone gives a column up to this energy.
    examples = times * live_rows
    noise_edge = variance * (examples.double().sqrt() + columns**0.5).square()[..., None, None]
    signal_share = (1 - (noise_edge / energies.sum(-2, keepdim=True)).square()).clamp(min=0)

    # With few examples the bases hold much of the noise, and shrinking would mix older soundings into the last one.
    strength = (examples / columns).clamp(max=1)[..., None, None]
    full_shrinkage = wiener_gain * root(signal_share)
    shrinkage = torch.where(full_shrinkage > 0, full_shrinkage.clamp(min=TINY) ** strength, 0)
    entries_kept = shrinkage.square().sum(-2) * live_subcarriers[..., None]
    return Denoised(
        coefficients * shrinkage[..., None, None, :, :],
        rx_basis,
        tx_basis,
        share_kept=entries_kept.sum(-1) / (live_rows * columns),
        noise_left=noise[..., None] * entries_kept,
        subspace_error=noise * signal_share.sum((-2, -1)) / examples,
    )
