"""Tensors that stay in the lanes' layout from one block to the next, and so need no copying."""

from typing import NamedTuple

from thp_torch.kernels.block_job import BlockJob
from thp_torch.kernels.simd.compiler import kernel

from .problem import Problem, State
from .simd.lanes import LANES, join
from .simd.stack import ENTRY_BYTES, Stack, empty, placed, read_int, regroup

NOISE, POWER, SCORE = range(3)  # the columns of `numbers`: c = ‖X‖², ‖B‖² and J


class Products(NamedTuple):
    """What a solve has computed; or, in the same layout, the gradients in that."""

    rx_digital: Stack
    rx_analog: Stack
    tx_analog: Stack
    order: Stack
    tx_digital: Stack  # W = ZR, with Z = (TᴴT)⁻¹ Eᴴ / c and E = GT in encoding order
    feedback: Stack
    combiner: Stack  # X
    channels: Stack  # G, in the users' order
    whitener: Stack  # L⁻¹; among the gradients, this is that in TᴴT = LLᴴ
    whitened: Stack  # G T L⁻ᴴ
    inverse: Stack  # C⁻¹, where CCᴴ = I + EZ
    residual: Stack  # R = (CCᴴ)⁻¹ U
    weighted_residual: Stack  # RWᴴ, in the users' order
    numbers: Stack


FIELDS = len(Products._fields)


@kernel
def products_at(job: BlockJob, problem: Problem, address: int) -> Products:
    """Those of the problem's lanes, in the tensor at `address`."""
    first = address + problem.span.first // LANES * _offset(job, FIELDS)
    return Products(
        _field(job, problem, first, 0),
        _field(job, problem, first, 1),
        _field(job, problem, first, 2),
        _field(job, problem, first, 3),
        _field(job, problem, first, 4),
        _field(job, problem, first, 5),
        _field(job, problem, first, 6),
        _field(job, problem, first, 7),
        _field(job, problem, first, 8),
        _field(job, problem, first, 9),
        _field(job, problem, first, 10),
        _field(job, problem, first, 11),
        _field(job, problem, first, 12),
        _field(job, problem, first, 13),
    )


@kernel
def _field(job: BlockJob, problem: Problem, first: int, field: int) -> Stack:
    shapes = job.settings.shapes
    count = read_int(shapes, 3 * field)
    rows = read_int(shapes, 3 * field + 1)
    columns = read_int(shapes, 3 * field + 2)
    return placed(problem.channel.arena, first + _offset(job, field), count, rows, columns)


@kernel
def _offset(job: BlockJob, field: int) -> int:
    """The bytes of all earlier fields."""
    shapes = job.settings.shapes
    entries = 0
    for k in range(field):
        entries += read_int(shapes, 3 * k) * read_int(shapes, 3 * k + 1) * (read_int(shapes, 3 * k + 2) | 1)
    return entries * ENTRY_BYTES


@kernel
def channel_at(arena: int, address: int, first_sample: int, users: int, antennas: int, tx_antennas: int) -> Stack:
    """The channels of the lanes that begin with `first_sample`, or the gradients in them."""
    size = users * antennas * (tx_antennas | 1) * ENTRY_BYTES
    return placed(arena, address + first_sample // LANES * size, users, antennas, tx_antennas)


@kernel
def clear(a: Stack) -> None:
    """Set all to zero, also the gap after each row: torch adds and checks whole tensors."""
    rows = regroup(a, 1)
    for i in range(rows.rows):
        for j in range(rows.columns | 1):
            rows[i, j] = join(0.0, 0.0)


@kernel
def state_in(products: Products) -> State:
    """A view of the state's matrices."""
    return State(
        products.rx_digital,
        products.rx_analog,
        products.tx_analog,
        products.order,
        products.tx_digital,
        products.feedback,
        empty(products.order.arena, 1, 0, 0),  # no block looks at the plain streams
    )
