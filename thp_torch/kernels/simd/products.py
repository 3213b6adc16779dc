"""Matrix products of stacks. Importing this module gives `a @ b` its meaning."""

import operator
from typing import Any

from numba import types
from numba.core import cgutils

from thp_torch.kernels.simd.compiler import kernel

from .lanes import (
    HAS_AVX512,
    LANES,
    Complex,
    Real,
    add_product,
    conj,
    declare,
    join,
    lane_numbers,
    spread,
    where,
)
from .stack import (
    BY_COLUMNS,
    CONJUGATE,
    ENTRY_BYTES,
    STACK,
    Stack,
    add_up_lanes,
    empty,
    marked,
    read_int,
    read_lane,
    rewind,
    top,
)

LEAST_PACKED = 4  # rows and columns, from which it pays to put a row's columns into the lanes


@kernel
def _accumulate(sums: tuple[Real, Real, Real], a: Complex, b: Complex) -> tuple[Real, Real, Real]:
    """sums + a · b. Gauss's three real products need more registers than the usual four, and only AVX-512 has them."""
    if HAS_AVX512:
        return (sums[0] + a.real * b.real, sums[1] + a.imag * b.imag, sums[2] + (a.real + a.imag) * (b.real + b.imag))
    total = add_product(join(sums[0], sums[1]), a, b)
    return total.real, total.imag, sums[2]


@kernel
def _total(sums: tuple[Real, Real, Real]) -> Complex:
    return join(sums[0] - sums[1], sums[2] - sums[0] - sums[1]) if HAS_AVX512 else join(sums[0], sums[1])


@kernel
def product(a: Stack, b: Stack, hermitian: bool) -> Stack:
    """a @ b in 2 × 2 blocks, whose sums stay in registers. At an odd edge a block repeats its row or column."""
    out = empty(a.arena, max(a.count, b.count), a.rows, b.columns)
    if read_int(a.arena, 2) and not (a.split or b.split) and min(a.rows, b.columns) >= LEAST_PACKED:
        _multiply_alone(a, b, out)
        return out
    for m in range(out.count):
        for i in range(0, a.rows, 2):
            i2 = min(i + 1, a.rows - 1)
            for j in range(0, i + 1 if hermitian else b.columns, 2):
                j2 = min(j + 1, b.columns - 1)
                t11 = t12 = t21 = t22 = (spread(0.0), spread(0.0), spread(0.0))
                for k in range(a.columns):
                    a1 = a[m, i, k]
                    a2 = a[m, i2, k]
                    b1 = b[m, k, j]
                    b2 = b[m, k, j2]
                    t11 = _accumulate(t11, a1, b1)
                    t12 = _accumulate(t12, a1, b2)
                    t21 = _accumulate(t21, a2, b1)
                    t22 = _accumulate(t22, a2, b2)
                s11 = _total(t11)
                s12 = _total(t12)
                s21 = _total(t21)
                s22 = _total(t22)
                out[m, i, j] = s11
                out[m, i, j2] = s12
                out[m, i2, j] = s21
                out[m, i2, j2] = s22
                if hermitian and j < i:
                    out[m, j, i] = conj(s11)
                    out[m, j2, i] = conj(s12)
                    out[m, j, i2] = conj(s21)
                    out[m, j2, i2] = conj(s22)
    if a.split == BY_COLUMNS:
        add_up_lanes(out)
        return out
    return marked(out, a.split or b.split)


@kernel
def _multiply_alone(a: Stack, b: Stack, out: Stack) -> None:
    """For matrices that are the same in every lane: each lane computes another column, which all then get."""
    mark = top(out)
    packed = empty(out.arena, 1, 1, a.columns + a.rows)
    numbers = lane_numbers()
    for m in range(out.count):
        for first in range(0, b.columns, LANES):
            width = min(LANES, b.columns - first)
            for k in range(a.columns):
                row = b[m, k, first]
                for j in range(1, width):
                    row = where(numbers > j - 0.5, b[m, k, first + j], row)
                packed[0, k] = row
            for i in range(0, a.rows, 2):
                i2 = min(i + 1, a.rows - 1)
                upper = join(0.0, 0.0)
                lower = join(0.0, 0.0)
                for k in range(a.columns):
                    upper = add_product(upper, a[m, i, k], packed[0, k])
                    lower = add_product(lower, a[m, i2, k], packed[0, k])
                packed[0, a.columns + i] = upper
                packed[0, a.columns + i2] = lower
            for i in range(a.rows):
                sums = packed.address + (a.columns + i) * ENTRY_BYTES
                for j in range(width):
                    out[m, i, first + j] = join(read_lane(sums, j), read_lane(sums, LANES + j))
    rewind(out, mark)


def _matmul(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """a @ b is product(a, b, False)."""
    callee = types.Dispatcher(product)
    inner = callee.get_call_type(context.typing_context, (*signature.args, types.boolean), {})
    return context.get_function(callee, inner)(builder, (*values, cgutils.false_bit))


declare(operator.matmul, _matmul, *(STACK(a, b) for a in (STACK, CONJUGATE) for b in (STACK, CONJUGATE)))


@kernel
def gram(a: Stack) -> Stack:
    """a @ a.H, at half the cost."""
    return product(a, a.H, True)
