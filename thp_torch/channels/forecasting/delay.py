"""Neighbouring subcarriers hold a few delay components, and the rest is noise.

The components are the eigenvectors of each user's covariance over the subcarriers, so no spacing is needed. A wide
carrier is reduced block by block, and then again over what the blocks have left.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thp_torch.support.linalg import leading_eigenvectors

MOST_IN_BLOCK = 96
HIDDEN_SIGNAL = 0.03  # of the noise: if the weak components hold more than this, they are not noise alone


class Delays(NamedTuple):
    """A history with components in the place of its subcarriers. Those that a user does not need are zero."""

    history: Tensor
    bases: list[tuple[Tensor, int]]  # of each reduction: [users, blocks, size, components], and the length before it
    dropped: Tensor  # [users]: the channel's energy in what was left out, for one sounding and one pair of antennas

    def on_subcarriers(self, channel: Tensor) -> Tensor:
        """[users, components, rx, tx] to [users, subcarriers, rx, tx]."""
        for basis, length in reversed(self.bases):
            parts = channel.flatten(2).unflatten(1, (basis.shape[1], -1)).to(basis.dtype)
            channel = (basis @ parts).flatten(1, 2)[:, :length].unflatten(2, channel.shape[2:])
        return channel


def in_delays(history: Tensor, noise: Tensor, antenna_pairs: Tensor) -> Delays:
    """`noise` [users] is the variance of an entry, and `antenna_pairs` [users] counts those that are no padding."""
    times, rows, columns = history.shape[1], *history.shape[-2:]
    values = history.transpose(1, 2).flatten(2)
    bases = []
    dropped = torch.zeros_like(noise)
    while (length := values.shape[1]) > 1:
        blocks = -(-length // MOST_IN_BLOCK)
        parts = (pad(values, (0, 0, 0, -length % blocks)) if length % blocks else values).unflatten(1, (blocks, -1))
        basis, lost = _components((parts @ parts.mH).to(torch.complex128), noise, times * antenna_pairs)
        if basis.shape[-1] == basis.shape[-2] and blocks > 1:
            break  # the subcarriers are unrelated
        bases.append((basis.to(values.dtype), length))
        values = (bases[-1][0].mH @ parts).flatten(1, 2)
        dropped = dropped + lost
        if blocks == 1:
            break
    return Delays(values.unflatten(2, (times, rows, columns)).transpose(1, 2), bases, dropped)


def _components(gram: Tensor, noise: Tensor, examples: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors that stand above the noise, [users, blocks, size, components], and the energy of the rest."""
    vectors = leading_eigenvectors(gram, gram.shape[-1])
    powers = (vectors.conj() * (gram @ vectors)).real.sum(-2) / examples[:, None, None]
    live = (gram.diagonal(dim1=-2, dim2=-1) != 0).sum(-1, keepdim=True)
    noise = noise[:, None, None]
    examples = examples[:, None, None]
    is_live = torch.arange(gram.shape[-1], device=gram.device) < live
    # By the Marchenko-Pastur law, noise alone gives an eigenvalue up to this edge.
    is_weak = is_live & (powers < noise * (1 + (live / examples).sqrt()).square())
    count = is_weak.sum(-1, keepdim=True)
    excess = ((powers - noise) * is_weak).sum(-1, keepdim=True)
    is_noise = excess <= noise * (HIDDEN_SIGNAL * count + 3 * (count / examples).sqrt())
    is_kept = is_live & ~(is_weak & is_noise)
    kept = max(1, int(is_kept.sum(-1).max()))
    # Where nothing is left, a channel as strong as the noise's own uncertainty may have gone with it.
    unseen = noise[:, 0, 0] * (count / examples).sum((1, 2)).sqrt() * ~is_kept.any((1, 2))
    return (vectors * is_kept[..., None, :])[..., :kept], (excess * is_noise).sum((1, 2)).maximum(unseen)
