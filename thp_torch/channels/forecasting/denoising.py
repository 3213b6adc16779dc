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
    subspace_miss: Tensor  # [...]: the mean squared error that comes from taking the bases from noisy data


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
    examples = times * live_rows
    wiener = (1 - variance * (times * live_subcarriers)[..., None, None] / energies).clamp(min=0)
    # By the Marchenko-Pastur law, noise alone gives a column up to this energy.
    edge = variance * (examples.double().sqrt() + columns**0.5).square()[..., None, None]
    is_signal = (1 - (edge / energies.sum(-2, keepdim=True)).square()).clamp(min=0)
    # With few examples the bases hold much of the noise, and shrinking would mix older soundings into the last one.
    trust = (examples / columns).clamp(max=1)[..., None, None]
    factor = wiener * root(is_signal)
    shrinkage = torch.where(factor > 0, factor.clamp(min=TINY) ** trust, 0)
    kept = shrinkage.square().sum(-2) * live_subcarriers[..., None]
    return Denoised(
        coefficients * shrinkage[..., None, None, :, :],
        rx_basis,
        tx_basis,
        share_kept=kept.sum(-1) / (live_rows * columns),
        noise_left=noise[..., None] * kept,
        subspace_miss=noise * is_signal.sum((-2, -1)) / examples,
    )
