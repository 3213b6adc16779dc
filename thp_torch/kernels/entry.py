"""The compiled entry points, and their threads."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np

from thp_torch.kernels.block_job import BlockJob
from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.cache import compile_aloud, entry_point
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.version import AT_IMPORT, sources_digest, with_constants

from .accelerated import run_accelerated
from .bcd import run_bcd
from .block_runs import run_block
from .denormalisation import denormalise
from .loading import load_problem, store_state
from .search import search_sweep
from .simd.lanes import IS_SINGLE, LANES
from .simd.memory import Span
from .simd.stack import ENTRY_BYTES, close_arena, open_arena
from .warm import state_of

GROUP_ITERATIONS_PER_THREAD = 32  # less work than this is over before a thread has started
GROUP_ITERATIONS_PER_SHARE = 48  # shares of about a millisecond, so that no thread waits long for the last
PASSES_AROUND = 2  # the start and the final update cost about as much as two iterations
LONG_SHARE = 3e9  # arena bytes times iterations: about a tenth of a second, for which Python hears no Ctrl-C
POLL_SECONDS = 0.05
PURPOSES = {
    "accelerated": "the accelerated iteration and the networks",
    "bcd": "BCD",
    "search": "the search for quantised phases",
    "blocks": "training and for your own layers",
}
_native: dict[Any, Any] = {}

if numba.config.DISABLE_JIT:
    raise RuntimeError("numba's compiler is switched off")
if sources_digest() != AT_IMPORT:
    raise RuntimeError("its files have changed since this program began")


def prepared(job: Job | BlockJob, variant: str) -> Any:
    """The entry point for `job`, loaded or compiled."""
    entry = _entry(variant)
    if entry not in _native:
        purpose = PURPOSES[variant] + (" in single precision" if IS_SINGLE else "")
        compile_aloud(entry, purpose, job, 0, 0, np.empty(0, np.uint8))
        # Every job has the same types. Working them out, or only hashing them, would take as long as several layers.
        _native[entry] = next(iter(entry.overloads.values())).entry_point
    return _native[entry]


def execute(entry: Any, job: Job | BlockJob, threads: int) -> int:
    """Run `job`, and return its status."""
    samples = job.sizes.samples
    passes = PASSES_AROUND + (job.plan.iterations if isinstance(job, Job) else 0)
    size, memory = memory_needs(job)
    together, band = (LANES, 1) if job.sizes.subcarriers == 1 else (1, -(-job.sizes.subcarriers // LANES))
    units = -(-samples // together)
    units_per_share = -(-GROUP_ITERATIONS_PER_SHARE // (passes * band))
    is_long = size * passes * band * min(units, units_per_share) > LONG_SHARE
    threads = min(threads, units, units if is_long else units * band * passes // GROUP_ITERATIONS_PER_THREAD)
    if threads <= 1 and not is_long and units <= units_per_share:
        return int(entry(job, 0, samples, np.empty(memory, np.uint8)))
    share = together if is_long else together * units_per_share
    pending = deque(range(0, samples, share))

    def work(arena: np.ndarray) -> int:
        status = 0
        with suppress(IndexError):  # the last share has been taken
            while True:
                first = pending.popleft()
                status |= entry(job, first, min(first + share, samples), arena)
        return status

    return _in_threads(work, [np.empty(memory, np.uint8) for _ in range(max(threads, 1))], pending, is_long)


def _in_threads(
    work: Callable[[np.ndarray], int], arenas: list[np.ndarray], pending: deque[int], only_wait: bool
) -> int:
    """One thread for each arena. With `only_wait` this thread is none of them, and so can be interrupted."""
    outcomes = list[int | BaseException]()
    done = threading.Semaphore(0)

    def report(arena: np.ndarray) -> None:
        try:
            outcomes.append(work(arena))
        except BaseException as error:  # it is raised again in the calling thread
            pending.clear()
            outcomes.append(error)
        done.release()

    # Threads live for one call, and the kernels release the GIL: there is no pool for a fork to break, or for the end
    # of the main thread to shut down.
    helpers: list[threading.Thread] = []
    try:
        with suppress(RuntimeError):  # Python refuses new threads as it exits, and this one then does the work
            for arena in arenas if only_wait else arenas[1:]:
                helper = threading.Thread(target=report, args=(arena,))
                helper.start()
                helpers.append(helper)
        status = 0 if only_wait and helpers else work(arenas[0])
        while len(outcomes) < len(helpers):
            done.acquire(timeout=POLL_SECONDS)  # on Windows a wait without an end cannot be interrupted
    except BaseException:
        pending.clear()
        while len(outcomes) < len(helpers):
            for arena in arenas:
                close_arena(arena)
            time.sleep(POLL_SECONDS / 10)
        raise
    finally:
        for helper in helpers:
            helper.join()
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
        status |= outcome
    return status


def memory_needs(job: Job | BlockJob) -> tuple[int, int]:
    """Generous bounds in bytes: on the scratch memory of one group of lanes, and on the arena of one thread.

    The first also measures the work of an iteration. Pages that stay untouched cost nothing.
    """
    sizes = job.sizes
    fixed_analog = job.fixed_analog[2:4] if isinstance(job, Job) else (0, 0)
    scratch, kept, coded = _bounds(sizes.users.tobytes(), sizes.tx_antennas, sizes.tx_chains, fixed_analog)
    passes = 1 if isinstance(job, Job) else 2  # a backward pass holds a gradient beside each product
    further_groups = (sizes.subcarriers - 1) // LANES
    memory = passes * scratch + kept * further_groups
    if isinstance(job, Job) and job.codes.tables:
        memory += coded * (further_groups + 1)
    return scratch, memory


@lru_cache(maxsize=64)
def _bounds(user_sizes: bytes, tx_antennas: int, tx_chains: int, fixed_analog: tuple[int, int]) -> tuple[int, int, int]:
    """Upper bounds in bytes: on the scratch memory of one solve, on what each group of subcarriers keeps, and on what
    it keeps besides for the throughput.
    """
    sizes = np.frombuffer(user_sizes, np.int64).reshape(3, -1)
    users = sizes.shape[1]
    antennas, chains, streams = (sizes.max(1) + 1).tolist()
    rows = users * antennas
    slots = users * streams
    side = max(tx_chains, users * chains) + 1
    scratch = (
        (rows + 32 * side) * (max(tx_antennas, *fixed_analog) + 1)
        + 90 * side**2
        + rows * (20 * antennas + 6 * side)
        + 4096
    )
    kept = (rows + 2 * slots) * (tx_antennas + 1) + 16 * side * slots + rows * (side + antennas + 8 * chains)
    coded = 16 * slots**2 + rows * (slots + 2 * antennas)
    return ENTRY_BYTES * scratch, ENTRY_BYTES * kept, ENTRY_BYTES * coded


@kernel
def _accelerated(job: Job, span: Span, arena: int) -> int:
    is_alone = job.sizes.samples * job.sizes.subcarriers == 1 and job.request.hybrid
    problem = load_problem(job, span, arena, is_alone and job.sizes.tx_antennas % LANES == 0)
    state, score = run_accelerated(job, problem)
    if job.design.order:
        return denormalise(job, problem, state, score)
    store_state(problem, state, job.design, job.request.single)
    return 0


@kernel
def _bcd(job: Job, span: Span, arena: int) -> int:
    problem = load_problem(job, span, arena, False)
    state, score = run_bcd(job, problem)
    return denormalise(job, problem, state, score) if job.design.order else 0


@kernel
def _search(job: Job, span: Span, arena: int) -> int:
    problem = load_problem(job, span, arena, False)
    state = state_of(job, problem)
    search_sweep(problem, state, job.sweep)
    store_state(problem, state, job.design, job.request.single)
    return 0


@cache
def _entry(variant: str) -> Any:
    """The compiled function that runs the samples from `start` to `stop`, for one kind of job."""
    is_accelerated, is_bcd, is_blocks = (variant == name for name in ("accelerated", "bcd", "blocks"))

    def solve(job: Any, start: int, stop: int, memory: Any) -> int:
        status = 0
        subcarriers = job.sizes.subcarriers
        for first in range(start, stop, LANES if subcarriers == 1 else 1):
            span = Span(first, stop) if subcarriers == 1 else Span(first * subcarriers, (first + 1) * subcarriers)
            arena = open_arena(memory.ctypes.data, len(memory), job.sizes.samples * subcarriers == 1).arena
            # numba sees these as constants, and compiles only one branch.
            if is_accelerated:
                status |= _accelerated(job, span, arena)
            elif is_bcd:
                status |= _bcd(job, span, arena)
            elif is_blocks:
                status |= run_block(job, span, arena)
            else:
                status |= _search(job, span, arena)
        return status

    return entry_point(solve, f"single_{variant}" if IS_SINGLE else variant, with_constants(AT_IMPORT, __package__))
