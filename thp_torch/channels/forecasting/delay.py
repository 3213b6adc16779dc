"""Neighbouring subcarriers hold a few delay components, and the rest is noise.

The components are the eigenvectors of each user's covariance over the subcarriers, so no spacing is needed. A wide
carrier is reduced block by block, and then again over what the blocks have left.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thp_torch.support.linalg import leading_eigenvectors

MOST_IN_BLOCK = 96
HIDDEN_SIGNAL = 0.03  # of the noise: if the weak components hold more than this, they are not noise alone
STANDARD_ERRORS = 3  # by which their power may exceed that by chance


class Reduction(NamedTuple):
    """One step from subcarriers, or from the components of the step before, to fewer components."""

    basis: Tensor  # [users, blocks, block size, components]
    length: int  # before the step


class Delays(NamedTuple):
    """A history with components in the place of its subcarriers. Those that a user does not need are zero."""

    history: Tensor
    reductions: list[Reduction]
    dropped: Tensor  # [users]: the channel's energy in what was left out, for one sounding and one pair of antennas

    def on_subcarriers(self, channel: Tensor) -> Tensor:
        """[users, components, rx, tx] to [users, subcarriers, rx, tx]."""
        for basis, length in reversed(self.reductions):
            blocks = channel.flatten(2).unflatten(1, (basis.shape[1], -1)).to(basis.dtype)
            expanded = (basis @ blocks).flatten(1, 2)[:, :length]
            channel = expanded.unflatten(2, channel.shape[2:])
        return channel


def in_delays(history: Tensor, noise: Tensor, antenna_pairs: Tensor) -> Delays:
    """`noise` [users] is the variance of an entry, and `antenna_pairs` [users] counts those that are no padding."""
    _, times, _, rows, columns = history.shape
    values = history.transpose(1, 2).flatten(2)  # [users, subcarriers, examples]
    reductions = []
    dropped = torch.zeros_like(noise)
    while values.shape[1] > 1:
        blocks = _in_blocks(values)
        is_one_block = blocks.shape[1] == 1
        gram = (blocks @ blocks.mH).to(torch.complex128)
        basis, left_out = _components(gram, noise, times * antenna_pairs)
        if basis.shape[-1] == basis.shape[-2] and not is_one_block:
            break  # the subcarriers are unrelated
        basis = basis.to(values.dtype)
        reductions.append(Reduction(basis, values.shape[1]))
        values = (basis.mH @ blocks).flatten(1, 2)
        dropped = dropped + left_out
        if is_one_block:
            break
    return Delays(values.unflatten(2, (times, rows, columns)).transpose(1, 2), reductions, dropped)


def _in_blocks(values: Tensor) -> Tensor:
    """[users, length, examples] to [users, blocks, block size, examples], with zeros to fill the last block."""
    length = values.shape[1]
    count = math.ceil(length / MOST_IN_BLOCK)
    missing = -length % count
    if missing:
        values = pad(values, (0, 0, 0, missing))
    return values.unflatten(1, (count, -1))


def _components(gram: Tensor, noise: Tensor, examples: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors that stand above the noise, [users, blocks, size, components], and the energy of the rest."""
    size = gram.shape[-1]
    noise = noise[:, None, None]
    examples = examples[:, None, None]
    vectors = leading_eigenvectors(gram, size)
    powers = (vectors.conj() * (gram @ vectors)).real.sum(-2) / examples
    live_count = (gram.diagonal(dim1=-2, dim2=-1) != 0).sum(-1, keepdim=True)
    is_live = torch.arange(size, device=gram.device) < live_count

    # By the Marchenko-Pastur law, noise alone gives an eigenvalue up to this edge.
    noise_edge = noise * (1 + (live_count / examples).sqrt()).square()
    is_weak = is_live & (powers < noise_edge)
    weak_count = is_weak.sum(-1, keepdim=True)
    excess = ((powers - noise) * is_weak).sum(-1, keepdim=True)
    allowed_excess = noise * (HIDDEN_SIGNAL * weak_count + STANDARD_ERRORS * (weak_count / examples).sqrt())
    are_weak_noise = excess <= allowed_excess
    is_kept = is_live & ~(is_weak & are_weak_noise)
    most_kept = max(1, int(is_kept.sum(-1).max()))
    basis = (vectors * is_kept[..., None, :])[..., :most_kept]

    # Where nothing is left, a channel as strong as the noise's own uncertainty may have gone with it.
    uncertainty = noise[:, 0, 0] * (weak_count / examples).sum((1, 2)).sqrt()
    unseen = uncertainty * ~is_kept.any((1, 2))
    return basis, (excess * are_weak_noise).sum((1, 2)).maximum(unseen)
