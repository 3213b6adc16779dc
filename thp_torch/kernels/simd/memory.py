"""Moves between tensors and the lanes."""

from typing import NamedTuple

from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import LANES
from thp_torch.kernels.simd.stack import (
    BY_COLUMNS,
    BY_ROWS,
    Stack,
    read_double,
    read_single,
    write_double,
    write_single,
)

REAL_PARTS, COMPLEX_PARTS = 1, 2  # the numbers in each entry of a tensor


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


@kernel
def load(a: Stack, span: Span, address: int, parts: int, single: bool) -> Stack:
    """Fill `a` from a real or complex tensor, and return it. A real one sets only the real parts."""
    _transfer(a, span, address, parts, single, True)
    return a


@kernel
def store(a: Stack, span: Span, address: int, parts: int, single: bool) -> None:
    _transfer(a, span, address, parts, single, False)


@kernel
def _transfer(a: Stack, span: Span, address: int, parts: int, single: bool, loading: bool) -> None:
    rows, row_lanes, column_lanes = (
        a.count * a.rows,
        LANES if a.split == BY_ROWS else 1,
        LANES if a.split == BY_COLUMNS else 1,
    )
    for row in range(rows):
        entries = a.address + row * a.row_step
        for lane in range(LANES if loading or a.split else used_lanes(span)):
            its_row = (item(span, lane) * rows + row) * row_lanes + (lane if row_lanes > 1 else 0)
            start = (its_row * a.columns * column_lanes + (lane if column_lanes > 1 else 0)) * parts
            for part in range(parts):
                for column in range(a.columns):
                    index, slot = start + column * column_lanes * parts + part, (2 * column + part) * LANES + lane
                    if loading:
                        write_double(entries, slot, read_number(address, index, single))
                    elif single:
                        write_single(address, index, read_double(entries, slot))
                    else:
                        write_double(address, index, read_double(entries, slot))
