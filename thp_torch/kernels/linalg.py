"""Compiled implementation of support/linalg.py."""

import math

from thp_torch.kernels.simd.compiler import kernel

from .simd.lanes import (
    Complex,
    Real,
    abs2,
    any_lane,
    conj,
    cos,
    join,
    maximum,
    sin,
    spread,
    sqrt,
    where,
)
from .simd.products import gram
from .simd.stack import (
    Stack,
    empty_like,
    rewind,
    some_rows,
    summed,
    top,
    zeros,
    zeros_like,
)
from .tolerances import NO_PHASE, NULL_EIGENVALUE, PURE, ROUNDING, SMALLEST, TINY

MOST_SQUARINGS = 40


@kernel
def energy(a: Stack) -> Real:
    """‖A‖², summed over the stack."""
    total = spread(0.0)
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                total += abs2(a[m, i, j])
    return summed(a, total)


@kernel
def trace(a: Stack) -> Real:
    """The real part of tr A."""
    total = spread(0.0)
    for i in range(a.rows):
        total += a[i, i].real
    return total


@kernel
def combine(a: Stack, a_factor: Real, b: Stack, b_factor: Real) -> None:
    """a ← a · a_factor + b · b_factor."""
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                a[m, i, j] = a[m, i, j] * a_factor + b[m, i, j] * b_factor


@kernel
def scale(a: Stack, factor: Real) -> None:
    """A ← factor · A."""
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                a[m, i, j] = a[m, i, j] * factor


@kernel
def replaced_where(condition: Real, new: Complex, old: Complex) -> Complex:
    """`where`, for a result that overwrites `old`. The sum keeps LLVM from a masked store, which is slow on AMD."""
    return where(condition, new, old + join(0.0, 0.0))


@kernel
def copy_where(condition: Real, source: Stack, target: Stack) -> None:
    """Copy `source` into `target`, in the lanes where `condition` holds."""
    for m in range(target.count):
        for i in range(target.rows):
            for j in range(target.columns):
                target[m, i, j] = replaced_where(condition, source[m, i, j], target[m, i, j])


@kernel
def assign(target: Stack, source: Stack) -> None:
    for m in range(target.count):
        for i in range(target.rows):
            for j in range(target.columns):
                target[m, i, j] = source[m, i, j]


@kernel
def row_of(a: Stack, i: int) -> Stack:
    return some_rows(a, i, 1)


@kernel
def copy(a: Stack) -> Stack:
    """A new stack with the entries of `a`, which may be an adjoint view."""
    out = empty_like(a)
    assign(out, a)
    return out


@kernel
def add_to_diagonal(a: Stack, value: Real) -> None:
    """A ← A + value · I."""
    for m in range(a.count):
        for i in range(min(a.rows, a.columns)):
            a[m, i, i] = a[m, i, i] + value


@kernel
def cholesky(a: Stack, loading: Real) -> Stack:
    """Of one matrix."""
    factor = zeros_like(a)
    for j in range(a.rows):
        pivot = a[j, j].real * (1.0 + ROUNDING) + loading + TINY
        for k in range(j):
            pivot -= abs2(factor[j, k])
        factor[j, j] = join(sqrt(pivot), 0.0)
        inverse = 1.0 / factor[j, j].real
        for i in range(j + 1, a.rows):
            entry = a[i, j]
            for k in range(j):
                entry -= factor[i, k] * conj(factor[j, k])
            factor[i, j] = entry * inverse
    return factor


@kernel
def invert_lower(factor: Stack) -> Stack:
    """L⁻¹ of a lower triangular L with a real diagonal, by forward substitution."""
    inverse = zeros_like(factor)
    for i in range(factor.rows):
        reciprocal = 1.0 / factor[i, i].real
        inverse[i, i] = join(reciprocal, 0.0)
        for j in range(i):
            entry = join(0.0, 0.0)
            for k in range(j, i):
                entry -= factor[i, k] * inverse[k, j]
            inverse[i, j] = entry * reciprocal
    return inverse


@kernel
def solve(a: Stack, rhs: Stack, loading: Real) -> Stack:
    """(A + loading · I)⁻¹ rhs, for a Hermitian A."""
    inverse = invert_lower(cholesky(a, loading))
    return inverse.H @ (inverse @ rhs)


@kernel
def sgn(z: Complex) -> Complex:
    return z * (1.0 / sqrt(abs2(z) + SMALLEST))


@kernel
def dft(row: Real, column: int, period: int) -> Complex:
    """exp(2πj · row · column / period)."""
    angle = row * (2 * math.pi * column / period)
    return join(cos(angle), sin(angle))


@kernel
def phase_or_dft(z: Complex, row: Real, column: int, period: int) -> Complex:
    """The phase of z; or, where z is too small to have one, an entry of the DFT."""
    trusted = abs2(z) > NO_PHASE
    return where(trusted, sgn(z), dft(row, column, period)) if any_lane(1.0 - trusted) else sgn(z)


@kernel
def leading_eigenvectors(a: Stack, count: int) -> Stack:
    """Of one matrix, which is used up; as conjugated rows. Repeated squaring suits lanes, as it has no branches."""
    rows = zeros(a.arena, 1, count, a.rows)
    largest = spread(0.0)
    for n in range(count):
        mark = top(a)
        row = _dominant_row(a)
        value = ((row @ a) @ row.H)[0, 0].real
        largest = maximum(largest, value)
        combine(a, spread(1.0), row.H @ row, 0.0 - value)
        gauge = where(abs2(row[0, 0]) > NO_PHASE, sgn(conj(row[0, 0])), join(1.0, 0.0))
        for j in range(a.rows):
            rows[n, j] = row[0, j] * gauge * (value > NULL_EIGENVALUE * largest + TINY)
        rewind(a, mark)
    return rows


@kernel
def _dominant_row(a: Stack) -> Stack:
    """Square `a` until it is the projector on its leading eigenvector, and take that projector's largest row."""
    power = copy(a)
    running = spread(1.0)
    mark = top(a)
    for squarings in range(MOST_SQUARINGS):
        squared = gram(power)
        purity = trace(squared)
        combine(power, 1.0 - running, squared, running / (purity + SMALLEST))
        rewind(a, mark)
        running *= (purity > SMALLEST) * (purity < PURE if squarings else running)
        if not any_lane(running):
            break
    row = zeros(a.arena, 1, 1, a.rows)
    longest = spread(0.0)
    for i in range(a.rows):
        copy_where(power[i, i].real > longest, row_of(power, i), row)
        longest = maximum(longest, power[i, i].real)
    scale(row, 1.0 / sqrt(energy(row) + SMALLEST))
    return row
