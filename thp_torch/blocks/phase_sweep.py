"""The paper's entry-by-entry minimisation over a matrix of phase shifters, for a cost summed over subcarriers."""

import torch
from torch import Tensor

from thp_torch.support.precision import tiny
from thp_torch.support.tensors import diagonal


def sweep(phases: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Minimise Σ_k tr(XᴴA_k X C_k) − 2 Re tr(XᴴB) over each unit-modulus entry of X, column by column, top down.

    With the other columns held, the cost of column j is xᴴQx − 2 Re xᴴ(r + Q x_old), where

    Q = Σ_k [C_k]_jj A_k and r = [B − Σ_k A_k X C_k]_j.

    These sums are formed before a column's entries are visited, so a visit costs the same for any number of terms.

    Shapes: X = `phases` and B are [S, 1, ..., n, m], A is [S, terms, ..., n, n] and C is [S, terms, ..., m, m].
    """
    columns = list(phases.unbind(-1))
    for j, old in enumerate(columns):
        present = torch.stack(columns, -1)[:, 0]
        mixed = torch.einsum("s...pl,sk...l->sk...p", present, c[..., j])  # column j of each X C_k
        # A is Hermitian, so Ax = (xᴴA)ᴴ. In that form the sum over k needs no copy of A.
        residual = b[..., j] - torch.einsum("sk...p,sk...pq->s...q", mixed.conj(), a).conj()[:, None]
        curvature = torch.einsum("sk...,sk...pq->s...pq", c[..., j, j], a)[:, None]
        columns[j] = _swept_column(old, curvature, residual)
    return torch.stack(columns, -1)


def _swept_column(old: Tensor, curvature: Tensor, residual: Tensor) -> Tensor:
    """Entry i becomes the phase of r_i + Q_ii x_i, with r kept up to date, and stays as it is where that is zero.

    Entries that are zero have no phase shifter, and stay zero.
    """
    linear_terms = residual + (diagonal(curvature) + tiny(curvature)) * old
    is_wired = (old != 0).split(1, -1)
    couplings = curvature.unbind(-1)
    entries = []
    for i, before in enumerate(old.split(1, -1)):
        entry = linear_terms[..., i, None].sgn() * is_wired[i]
        linear_terms = torch.addcmul(linear_terms, couplings[i], before - entry)
        entries.append(entry)
    return torch.cat(entries, -1)
