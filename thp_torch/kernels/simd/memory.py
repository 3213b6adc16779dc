"""Moves between tensors and the lanes."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from thp_torch.kernels.simd.compiler import kernel

from .lanes import LANES, REAL, VECTOR, Real, converted, join, primitive, spread
from .stack import (
    BY_COLUMNS,
    BY_ROWS,
    INT,
    Stack,
    read_double,
    read_single,
)

# the numbers in each entry of a tensor
REAL_PARTS = 1
COMPLEX_PARTS = 2


class Span(NamedTuple):
    """The items of a batch that the lanes hold. Lanes from `stop` on repeat the last."""

    first: int
    stop: int


@kernel
def item(span: Span, lane: int) -> int:
    return min(span.first + lane, span.stop - 1)


@kernel
def used_lanes(span: Span) -> int:
    return min(LANES, span.stop - span.first)


@kernel
def read_number(address: int, index: int, single: bool) -> float:
    return float(read_single(address, index)) if single else read_double(address, index)


def _across_lanes(name: str, stored: Any) -> tuple[Any, Any]:
    """gather(address, index, step, last) and scatter(..., value): lane l is number index + min(l, last) · step."""
    vector = ir.VectorType(stored, LANES)

    def pointer(builder: Any, lane: int, address: Any, index: Any, step: Any, last: Any) -> Any:
        place = builder.select(builder.icmp_signed("<", last, last.type(lane)), last, last.type(lane))
        return builder.gep(
            builder.inttoptr(address, stored.as_pointer()), [builder.add(index, builder.mul(place, step))]
        )

    def gather(builder: Any, *at: Any) -> Any:
        value = vector(None)
        for lane in range(LANES):
            value = builder.insert_element(value, builder.load(pointer(builder, lane, *at)), ir.IntType(32)(lane))
        return converted(builder, value, VECTOR)

    def scatter(builder: Any, value: Any, *at: Any) -> None:
        value = converted(builder, value, vector)
        for lane in reversed(range(LANES)):  # so that lane `last` has the last word
            builder.store(builder.extract_element(value, ir.IntType(32)(lane)), pointer(builder, lane, *at))

    place = [INT] * 4
    return primitive(f"gather_{name}", gather, REAL(*place)), primitive(
        f"scatter_{name}", scatter, types.none(REAL, *place)
    )


gather_single, scatter_single = _across_lanes("single", ir.FloatType())
gather_double, scatter_double = _across_lanes("double", ir.DoubleType())


@kernel
def load(a: Stack, span: Span, address: int, parts: int, single: bool) -> Stack:
    """Fill `a` from a real or complex tensor, and return it."""
    first, row_step, column_step, step, last = _places(a, span, parts)
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                index = first + (m * a.rows + i) * row_step + j * column_step
                imag = spread(0.0)
                if single:
                    real = gather_single(address, index, step, last)
                    imag = gather_single(address, index + 1, step, last) if parts == COMPLEX_PARTS else imag
                else:
                    real = gather_double(address, index, step, last)
                    imag = gather_double(address, index + 1, step, last) if parts == COMPLEX_PARTS else imag
                a[m, i, j] = join(real, imag)
    return a


@kernel
def store(a: Stack, span: Span, address: int, parts: int, single: bool) -> None:
    """Write `a` into a complex tensor, or its real parts into a real one."""
    first, row_step, column_step, step, last = _places(a, span, parts)
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                index = first + (m * a.rows + i) * row_step + j * column_step
                entry = a[m, i, j]
                for part in range(parts):
                    if single:
                        scatter_single(entry.imag if part else entry.real, address, index + part, step, last)
                    else:
                        scatter_double(entry.imag if part else entry.real, address, index + part, step, last)


@kernel
def write_column(address: int, columns: int, column: int, span: Span, value: Real) -> None:
    """Into a float64 table with a row for each item."""
    scatter_double(value, address, span.first * columns + column, columns, used_lanes(span) - 1)


@kernel
def _places(a: Stack, span: Span, parts: int) -> tuple[int, int, int, int, int]:
    """Where a's first number lies in its tensor; the steps to the next row, column and lane; and the last lane."""
    row = a.columns * parts
    size = a.count * a.rows * a.columns * parts
    if a.split == BY_COLUMNS:
        return span.first * size * LANES, row * LANES, parts * LANES, parts, LANES - 1
    if a.split == BY_ROWS:
        return span.first * size * LANES, row * LANES, parts, row, LANES - 1
    return span.first * size, row, parts, size, used_lanes(span) - 1
