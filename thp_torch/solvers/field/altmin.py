"""A hybrid linear design by alternating minimisation with phase extraction.

From "Alternating Minimization Algorithms for Hybrid Precoding in Millimeter Wave MIMO Systems" by Yu, Shen, Zhang
and Letaief, with its form for OFDM.
"""

import torch
from torch import Tensor

from thp_torch.solvers.field.factorised import Factorised
from thp_torch.support.linalg import ROUNDING, TINY, dft, phase_or
from thp_torch.support.modules import is_differentiated
from thp_torch.support.tensors import abs2, diagonal, energy, identity_like

MOST_ALTERNATIONS = 30
WEAK_STREAM = 1e-3  # of the mean power: a stream far below it does not claim a chain
LOADING = 1e-6  # of the trace, for a target of low rank


class PEAltMin(Factorised):
    """Take in turn the semi-unitary D nearest to TᴴB, and T = the phases of Σ B Dᴴ over the subcarriers."""

    def phases(self, target: Tensor, wiring: Tensor, transmit: bool) -> Tensor:
        antennas, chains = wiring.shape
        mean_energy = energy(target).mean(1, keepdim=True)[..., None, None]
        target = target * (mean_energy + TINY).rsqrt()
        power = abs2(target).sum(-2, keepdim=True)
        target = target * (power + WEAK_STREAM / target.shape[-1]).rsqrt()  # the paper's target has unit columns
        middle = target[:, target.shape[1] // 2, None]  # the subcarrier whose phases initialise T
        first = torch.nn.functional.pad(middle, (0, chains - target.shape[-1]))
        analog = phase_or(first, dft(antennas, chains, antennas, target), ROUNDING) * wiring
        for _ in range(min(self.iterations, MOST_ALTERNATIONS)):
            overlap = analog.mH @ target
            nearest = overlap @ _inverse_root(overlap.mH @ overlap)
            unconstrained = (target @ nearest.mH).sum(1, keepdim=True)
            analog = phase_or(unconstrained, analog, ROUNDING) * wiring
        return analog


def _inverse_root(gram: Tensor) -> Tensor:
    """gram^−½. Its derivatives, to second order, survive repeated eigenvalues, as those of an SVD do not."""
    loading = LOADING * diagonal(gram).sum(-1) + TINY
    gram = gram + loading[..., None, None] * identity_like(gram)
    values, vectors = torch.linalg.eigh(gram.detach())
    roots = values.sqrt()
    inner = torch.diag_embed(1 / roots).to(gram)
    if is_differentiated(gram):
        sums = roots[..., :, None] + roots[..., None, :]
        linear = vectors.mH @ (gram - gram.detach()) @ vectors / sums  # the change of the square root, zero in value
        change = (linear - linear @ linear / sums) @ inner
        inner = inner - inner @ change + inner @ change @ change
    return vectors @ inner @ vectors.mH
