"""A stack of matrices of lanes, and the arena that holds them.

`a[user, row, column]` is an entry, and `a[row, column]` one of the first matrix. `a.H` is a view. As in torch,
`a @ b` multiplies matrix by matrix and repeats a stack of one. New stacks are cut from the arena of an
existing one; a loop calls `rewind` to use the same memory in each pass.

Usually each lane holds a matrix of its own. A stack may also be `split`: the lanes then share the rows or the columns
of one matrix, entry k of lane l being number k · LANES + l. A product over that axis sums over the lanes.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr, make_attribute_wrapper, models, register_model

from thp_torch.kernels.simd.compiler import kernel

from .lanes import (
    COMPLEX,
    IS_SINGLE,
    LANES,
    NUMBER_BYTES,
    VECTOR,
    Real,
    converted,
    join,
    primitive,
    sum_lanes,
)

Stack = Any  # for annotations; the compiled types are STACK and CONJUGATE
ENTRY_BYTES = 2 * NUMBER_BYTES * LANES
FIELDS = ("address", "count", "rows", "columns", "matrix_step", "row_step", "column_step", "arena", "split")
# the values of `split`
WHOLE = 0
BY_COLUMNS = 1
BY_ROWS = -1
INT = types.int64


class StackType(types.Type):
    """Conjugation is part of the type, so that it costs nothing at run time."""


STACK = StackType("Stack")
CONJUGATE = StackType("ConjugateStack")
register_model(StackType)(lambda manager, kind: models.StructModel(manager, kind, [(name, INT) for name in FIELDS]))
for _name in FIELDS:
    make_attribute_wrapper(StackType, _name, _name)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StackType

    def resolve_H(self, kind: Any) -> Any:
        return CONJUGATE if kind == STACK else STACK


@lower_getattr(StackType, "H")
def _adjoint(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    own = {name: builder.extract_value(value, index) for index, name in enumerate(FIELDS)}
    swapped = {"rows": "columns", "columns": "rows", "row_step": "column_step", "column_step": "row_step"}
    own["split"] = builder.neg(own["split"])
    return cgutils.pack_struct(builder, [own[swapped.get(name, name)] for name in FIELDS])


def _parts(builder: Any, stack: Any, index: Any) -> list[Any]:
    """Pointers to the real and the imaginary vector of one entry."""
    offset = INT_IR(0)
    for position, step in zip(reversed(index), reversed(stack[4:7]), strict=False):
        offset = builder.add(offset, builder.mul(position, step))
    entry = builder.gep(builder.inttoptr(stack[0], cgutils.voidptr_t), [offset])
    return [builder.gep(builder.bitcast(entry, VECTOR.as_pointer()), [INT_IR(part)]) for part in (0, 1)]


def _get(builder: Any, stack: Any, index: Any) -> tuple[Any, ...]:
    return tuple(builder.load(part) for part in _parts(builder, stack, index))


def _get_conjugate(builder: Any, stack: Any, index: Any) -> tuple[Any, ...]:
    real, imag = _get(builder, stack, index)
    return real, builder.fneg(imag)


def _set(builder: Any, stack: Any, index: Any, value: Any) -> None:
    for part, pointer in zip(value, _parts(builder, stack, index), strict=True):
        builder.store(part, pointer)


INT_IR = ir.IntType(64)
_INDICES = [types.UniTuple(INT, 2), types.UniTuple(INT, 3)]
primitive(operator.getitem, _get, *(COMPLEX(STACK, index) for index in _INDICES))
primitive(operator.getitem, _get_conjugate, *(COMPLEX(CONJUGATE, index) for index in _INDICES))
primitive(operator.setitem, _set, *(types.none(STACK, index, COMPLEX) for index in _INDICES))
view = primitive("view", lambda builder, *fields: fields, STACK(*[INT] * len(FIELDS)))


def _scalar_access(name: str, kind: Any, stored: Any) -> tuple[Any, Any]:
    """read(address, index) and write(address, index, value) on a plain array."""

    def pointer(builder: Any, address: Any, index: Any) -> Any:
        return builder.gep(builder.inttoptr(address, stored.as_pointer()), [index])

    def write(builder: Any, address: Any, index: Any, value: Any) -> None:
        if value.type == VECTOR:
            value = converted(builder, builder.extract_element(value, cgutils.int32_t(0)), stored)
        builder.store(value, pointer(builder, address, index))

    reader = primitive(f"read_{name}", lambda builder, *at: builder.load(pointer(builder, *at)), kind(INT, INT))
    return reader, primitive(f"write_{name}", write, types.none(INT, INT, kind))


read_int, write_int = _scalar_access("int", INT, INT_IR)
read_single, write_single = _scalar_access("single", types.float32, ir.FloatType())
read_double, write_double = _scalar_access("double", types.float64, ir.DoubleType())
read_lane, write_lane = (read_single, write_single) if IS_SINGLE else (read_double, write_double)  # in a stack's memory


@kernel
def open_arena(address: int, size: int, is_alone: bool) -> Stack:
    """An empty stack in the arena of `size` bytes at `address`.

    Its first words are its top, its end, and whether every stack that is not split is the same in all lanes.
    """
    write_int(address, 2, int(is_alone))
    write_int(address, 0, (address + 2 * ENTRY_BYTES) // ENTRY_BYTES * ENTRY_BYTES)
    write_int(address, 1, address + size)
    return view(0, 0, 0, 0, 0, 0, 0, address, WHOLE)


def close_arena(memory: Any) -> None:
    """From Python, and from any thread: make the kernel that works in `memory` fail at its next allocation."""
    memory[8:16] = 0


@kernel
def top(a: Stack) -> int:
    return read_int(a.arena, 0)


@kernel
def rewind(a: Stack, mark: int) -> None:
    """Give back everything made since `top` was `mark`."""
    write_int(a.arena, 0, mark)


@kernel
def placed(arena: int, address: int, count: int, rows: int, columns: int) -> Stack:
    """A stack of the memory at `address`. What is computed from it goes into `arena`."""
    row_step = (columns | 1) * ENTRY_BYTES  # an odd length spreads a column over the cache's sets
    return view(address, count, rows, columns, rows * row_step if count > 1 else 0, row_step, ENTRY_BYTES, arena, WHOLE)


@kernel
def empty(arena: int, count: int, rows: int, columns: int) -> Stack:
    a = placed(arena, read_int(arena, 0), count, rows, columns)
    write_int(arena, 0, a.address + count * rows * a.row_step)
    if read_int(arena, 0) > read_int(arena, 1):
        raise MemoryError("The compiled path ran out of scratch memory. Switch it off with use_fused(False).")
    return a


@kernel
def zeros(arena: int, count: int, rows: int, columns: int) -> Stack:
    a = empty(arena, count, rows, columns)
    for m in range(count):
        for i in range(rows):
            for j in range(columns):
                a[m, i, j] = join(0.0, 0.0)
    return a


@kernel
def empty_like(a: Stack) -> Stack:
    return marked(empty(a.arena, a.count, a.rows, a.columns), a.split)


@kernel
def zeros_like(a: Stack) -> Stack:
    return marked(zeros(a.arena, a.count, a.rows, a.columns), a.split)


@kernel
def marked(a: Stack, split: int) -> Stack:
    """The same entries, with this `split`."""
    return view(a.address, a.count, a.rows, a.columns, a.matrix_step, a.row_step, a.column_step, a.arena, split)


@kernel
def part(a: Stack, index: int, parts: int) -> Stack:
    """One of so many equal runs of the stack's matrices."""
    count = a.count // parts
    address = a.address + index * count * a.matrix_step
    step = a.matrix_step if count > 1 else 0
    return view(address, count, a.rows, a.columns, step, a.row_step, a.column_step, a.arena, a.split)


@kernel
def some_rows(a: Stack, first: int, rows: int) -> Stack:
    address = a.address + first * a.row_step
    return view(address, a.count, rows, a.columns, a.matrix_step, a.row_step, a.column_step, a.arena, a.split)


@kernel
def summed(a: Stack, value: Real) -> Real:
    """`value`, a sum over some of a's entries along its split axis, with those of the other lanes added."""
    return sum_lanes(value) if a.split else value


@kernel
def add_up_lanes(a: Stack) -> None:
    for m in range(a.count):
        for i in range(a.rows):
            for j in range(a.columns):
                a[m, i, j] = sum_lanes(a[m, i, j])


@kernel
def regroup(a: Stack, count: int) -> Stack:
    """The same rows as `count` matrices: one for each user, or all in one."""
    rows = a.count * a.rows // count
    step = rows * a.row_step if count > 1 else 0
    return view(a.address, count, rows, a.columns, step, a.row_step, a.column_step, a.arena, a.split)


@kernel
def one(a: Stack, m: int) -> Stack:
    """Matrix m of the stack."""
    return view(a.address + m * a.matrix_step, 1, a.rows, a.columns, 0, a.row_step, a.column_step, a.arena, a.split)


@kernel
def transposed(a: Stack) -> Stack:
    return view(a.address, a.count, a.columns, a.rows, a.matrix_step, a.column_step, a.row_step, a.arena, -a.split)
