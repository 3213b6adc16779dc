"""The small sums that every backward pass is made of."""

from thp_torch.kernels.simd.compiler import kernel

from ..linalg import combine, copy
from ..simd.lanes import Real, real_dot, spread
from ..simd.stack import Stack


@kernel
def with_adjoint(a: Stack, sign: float) -> Stack:
    """a ± aᴴ."""
    out = copy(a.H)
    combine(out, spread(sign), a, spread(1.0))
    return out


@kernel
def dot(a: Stack, b: Stack) -> Real:
    """Re tr(aᴴb), over the whole stack."""
    total = spread(0.0)
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                total += real_dot(a[m, i, j], b[m, i, j])
    return total


@kernel
def add(total: Stack, term: Stack, factor: Real) -> None:
    combine(total, spread(1.0), term, factor)


@kernel
def add_at(row: Stack, index: int, value: Real) -> None:
    row[0, index] = row[0, index] + value


@kernel
def solved_by(inverse_factor: Stack, rhs: Stack) -> Stack:
    """(LLᴴ)⁻¹ rhs, from L⁻¹. If that matrix is nearly singular, forming its inverse first would spread its rounding."""
    return inverse_factor.H @ (inverse_factor @ rhs)
