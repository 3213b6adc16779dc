"""What Python hands to a compiled solver, and the moves between its tensors and the lanes."""

from typing import Any, NamedTuple

from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import LANES
from thp_torch.kernels.simd.stack import Stack, empty, read_double, read_single, write_double, write_single

REAL_PARTS, COMPLEX_PARTS = 1, 2  # the numbers in each entry of a tensor


class Sizes(NamedTuple):
    samples: int
    users: Any  # int64 [3, users]: each user's antennas, chains and streams
    tx_antennas: int
    tx_chains: int


class Schedule(NamedTuple):
    """Twin of a Plan."""

    iterations: int
    tolerance: float
    window: int
    keep_best: bool
    joint: bool
    weights: Any  # float64 [layers, values, 2]; no layers if nothing is learned
    balance: Any  # float64 [2], or empty


class Inputs(NamedTuple):
    """The addresses of the CSI's tensors."""

    channel: int
    power: int
    noise_std: int
    error_std: int


class Fields(NamedTuple):
    """The addresses of a Design's tensors; all 0 for no design."""

    tx_analog: int = 0
    tx_digital: int = 0
    feedback: int = 0
    rx_analog: int = 0
    rx_digital: int = 0
    order: int = 0
    rx_gain: int = 0


class Job(NamedTuple):
    """Tensors go by the address of their contiguous data, so one compilation serves both precisions."""

    sizes: Sizes
    plan: Schedule
    single: bool  # complex64 and float32, or else complex128 and float64
    ridge: float
    feedback: bool
    exponent: int
    caution: float
    priorities: int  # float64 [samples, D], or 0
    greedy: bool
    given_order: int  # int64 [samples, D], or 0
    csi: Inputs
    start: Fields
    design: Fields  # the output
    history: int  # float64 [samples, iterations + 3]: the objectives, the count, and 1 if converged; or 0


@kernel
def sample_of(job: Job, first: int, lane: int) -> int:
    """Lanes past the end of the batch repeat its last sample."""
    return min(first + lane, job.sizes.samples - 1)


@kernel
def transfer(job: Job, first: int, address: int, a: Stack, parts: int, loading: bool) -> None:
    """Copy between `a` and the samples from `first` of a real (1 part) or complex (2 parts) tensor."""
    length, rows = a.columns * parts, a.count * a.rows
    for lane in range(LANES if loading else min(LANES, job.sizes.samples - first)):
        for row in range(rows):
            start, entries = (sample_of(job, first, lane) * rows + row) * length, a.address + row * a.row_step
            for k in range(length):
                slot = (k if parts == COMPLEX_PARTS else 2 * k) * LANES + lane  # a real tensor fills only real parts
                if loading:
                    value = read_single(address, start + k) if job.single else read_double(address, start + k)
                    write_double(entries, slot, value)
                elif job.single:
                    write_single(address, start + k, read_double(entries, slot))
                else:
                    write_double(address, start + k, read_double(entries, slot))


@kernel
def store(job: Job, first: int, address: int, a: Stack, parts: int) -> None:
    transfer(job, first, address, a, parts, False)


@kernel
def load(job: Job, first: int, address: int, arena: int, count: int, rows: int, columns: int, parts: int) -> Stack:
    a = empty(arena, count, rows, columns)
    transfer(job, first, address, a, parts, True)
    return a
