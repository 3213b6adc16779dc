"""Moves between a block's tensors and the lanes. An absent tensor reads as zeros, and is not written."""

from thp_torch.kernels.block_job import Operands
from thp_torch.kernels.simd.compiler import kernel

from .heavy_ball import Triple
from .linalg import copy
from .problem import Problem
from .saved import Products
from .simd.lanes import IS_SINGLE, Real
from .simd.memory import COMPLEX_PARTS, REAL_PARTS, load, store
from .simd.stack import Stack, empty, empty_like, some_rows, transposed, zeros_like

Addresses = tuple[int, int, int]  # of something for each of P, F and T


@kernel
def matrices_of(operands: Operands) -> Addresses:
    return operands.rx_digital, operands.rx_analog, operands.tx_analog


@kernel
def directions_of(operands: Operands) -> Addresses:
    return operands.direction_p, operands.direction_f, operands.direction_t


@kernel
def sizes_of(operands: Operands) -> Addresses:
    return operands.size_p, operands.size_f, operands.size_t


@kernel
def velocity_of(operands: Operands) -> Addresses:
    return operands.velocity_p, operands.velocity_f, operands.velocity_t


@kernel
def read(problem: Problem, like: Stack, address: int, parts: int) -> Stack:
    return load(empty_like(like), problem.span, address, parts, IS_SINGLE) if address else zeros_like(like)


@kernel
def read_three(problem: Problem, like: Products, addresses: Addresses, analog_parts: int) -> Triple:
    """Shaped like P, F and T. The last two are complex, or real angles."""
    return (
        read(problem, like.rx_digital, addresses[0], COMPLEX_PARTS),
        read(problem, like.rx_analog, addresses[1], analog_parts),
        read(problem, like.tx_analog, addresses[2], analog_parts),
    )


@kernel
def read_number_or(problem: Problem, address: int, otherwise: Real) -> Real:
    """One number for each sample."""
    return (
        read(problem, empty(problem.channel.arena, 1, 1, 1), address, REAL_PARTS)[0, 0].real if address else otherwise
    )


@kernel
def write(problem: Problem, a: Stack, address: int, parts: int) -> None:
    if address:
        store(a, problem.span, address, parts, IS_SINGLE)


@kernel
def write_three(problem: Problem, triple: Triple, addresses: Addresses, analog_parts: int) -> None:
    for block in range(3):
        write(problem, triple[block], addresses[block], analog_parts if block else COMPLEX_PARTS)


@kernel
def copy_or_zeros(a: Stack, address: int) -> Stack:
    return copy(a) if address else zeros_like(a)


@kernel
def some_columns(row: Stack, first: int, count: int) -> Stack:
    return transposed(some_rows(transposed(row), first, count))
