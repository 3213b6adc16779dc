"""Linear algebra that stays finite, with finite gradients, on singular and zero matrices."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from thp_torch.support.modules import is_differentiated
from thp_torch.support.precision import DOUBLE, tiny, tolerances
from thp_torch.support.tensors import abs2, diagonal, identity_like

# for code that always works in double precision
TINY = DOUBLE.tiny
ROUNDING = DOUBLE.rounding


def cholesky(gram: Tensor, loading: Tensor | float = 0.0) -> Tensor:
    """Lower C with CCᴴ = gram + loading · I, for a positive semidefinite `gram`; `loading` is [...]."""
    return _or_nan(*torch.linalg.cholesky_ex(_loaded(gram, loading)))


def solve(gram: Tensor, rhs: Tensor, loading: Tensor | float = 0.0) -> Tensor:
    """(gram + loading · I)⁻¹ rhs."""
    return _or_nan(*torch.linalg.solve_ex(_loaded(gram, loading), rhs.expand(*gram.shape[:-1], -1)))


def _loaded(gram: Tensor, loading: Tensor | float) -> Tensor:
    loading = loading[..., None] if isinstance(loading, Tensor) else loading
    return gram + torch.diag_embed(tolerances(gram).rounding * diagonal(gram.detach()) + (loading + tiny(gram)))


def _or_nan(result: Tensor, failed: Tensor) -> Tensor:
    """A failure must reach the check on the finished design, and not pass as half a result."""
    return result.masked_fill(failed[..., None, None] != 0, math.nan)


def invert_lower(factor: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def phase_or(z: Tensor, fallback: Tensor, floor: Tensor | float | None = None) -> Tensor:
    """z / |z|, or the phase of `fallback` where |z|² is at most `floor` and so has no phase to trust."""
    floor = tolerances(z).no_phase if floor is None else floor
    return torch.where(abs2(z.detach()) > floor, z, fallback).sgn()


def dft(rows: int, columns: int, period: Tensor | int, like: Tensor) -> Tensor:
    """exp(2πj · row · column / period): [rows, columns], or [..., rows, columns] for a period [..., 1, 1]."""
    row = torch.arange(rows, dtype=like.dtype.to_real(), device=like.device)
    column = torch.arange(columns, dtype=like.dtype.to_real(), device=like.device)
    return torch.exp(2j * math.pi * (row[:, None] * column / period))


def leading_eigenvectors(gram: Tensor, count: int) -> Tensor:
    """[..., n, count]: unit eigenvectors, strongest first, each with a real first entry. Null ones are zero."""
    rising = torch.linalg.eigh(gram.detach())
    values = rising.eigenvalues.flip(-1)
    vectors = rising.eigenvectors.flip(-1)
    leading = vectors[..., :count]
    largest = values[..., :1, None]
    small = tolerances(gram)
    if is_differentiated(gram):
        # Perturbation theory to second order, zero in value. Unlike eigh's own backward it survives repeated values.
        gap = values[..., None, :count] - values[..., :, None]
        inverse_gap = gap / (gap.square() + (small.rounding * largest).square() + small.tiny**2)
        change = vectors.mH @ (gram - gram.detach()) @ vectors
        linear = inverse_gap * change[..., :count]
        quadratic = inverse_gap * (change @ linear - linear * diagonal(change)[..., None, :count])
        leading = leading * (1 - abs2(linear).sum(-2, keepdim=True) / 2) + vectors @ (linear + quadratic)
    first = leading[..., :1, :]
    gauge = phase_or(first.conj(), torch.ones_like(first))
    return leading * gauge * (values[..., None, :count] > small.null_eigenvalue * largest + small.tiny)


def wiener_filter(
    seen: Tensor,
    noise: Tensor | float,
    targets: Tensor,
    loading: Tensor | float,
    pooled: Callable[[Tensor], Tensor] = lambda products: products,
) -> Tensor:
    """The P that minimises ‖PS − U‖² + tr(PNPᴴ): U Sᴴ (SSᴴ + N + loading · I)⁻¹.

    Shapes: S = `seen` [..., n, D], N = `noise` [..., n, n] and U = `targets` [..., m, D], to [..., m, n].
    One filter for several S takes the mean of their products, which `pooled` gives.
    """
    return solve(pooled(seen @ seen.mH) + noise, pooled(seen @ targets.mH), loading).mH


def water_fill(gains: Tensor) -> Tensor:
    """The powers p ≥ 0, Σ p = 1, that maximise Σ log(1 + gain · p) along the last axis: p = (μ − 1 / gain)₊."""
    floors = 1 / gains.clamp(min=TINY)
    floors = floors - floors.amin(-1, keepdim=True)  # so that a unit of power is not lost beside a huge floor
    counts = torch.arange(1, gains.shape[-1] + 1, device=gains.device)
    level = ((1 + floors.sort(-1).values.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level - floors).clamp(min=0)


def root(power: Tensor) -> Tensor:
    """√power, with a finite gradient at zero."""
    is_positive = power > 0
    return power.where(is_positive, 1).sqrt() * is_positive
