"""The compiled entry points, and their threads."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np

from thp_torch.kernels.accelerated import run_accelerated
from thp_torch.kernels.bcd import run_bcd
from thp_torch.kernels.finish import finish
from thp_torch.kernels.job import Job
from thp_torch.kernels.order import first_order
from thp_torch.kernels.polish import polish
from thp_torch.kernels.problem import load_problem
from thp_torch.kernels.simd.cache import compile_aloud, entry_point
from thp_torch.kernels.simd.lanes import LANES
from thp_torch.kernels.simd.stack import ENTRY_BYTES, close_arena, open_arena
from thp_torch.kernels.version import AT_IMPORT, sources_digest

GROUP_ITERATIONS_PER_THREAD = 32  # less work than this is over before a thread has started
GROUP_ITERATIONS_PER_SHARE = 48  # shares of about a millisecond, so that no thread waits long for the last
LONG_SHARE = 3e9  # arena bytes times iterations: about a tenth of a second, for which Python hears no Ctrl-C
POLL_SECONDS = 0.05

if numba.config.DISABLE_JIT:
    raise RuntimeError("numba's compiler is switched off")
if sources_digest() != AT_IMPORT:
    raise RuntimeError("its files have changed since this program began")


def prepared(job: Job, accelerated: bool) -> Any:
    """The entry point for `job`, loaded or compiled."""
    entry = _entry(accelerated)
    if not entry.overloads:
        compile_aloud(entry, job, 0, 0, np.empty(0, np.uint8))
    return entry


def execute(entry: Any, job: Job, threads: int) -> bool:
    """Run `job`. Returns whether every design is finite."""
    samples, passes, size = job.sizes.samples, job.plan.iterations + 1, arena_bytes(job)
    groups, groups_per_share = -(-samples // LANES), -(-GROUP_ITERATIONS_PER_SHARE // passes)
    is_long = size * passes * min(groups, groups_per_share) > LONG_SHARE
    threads = min(threads, groups, groups if is_long else groups * passes // GROUP_ITERATIONS_PER_THREAD)
    share = LANES if is_long else LANES * groups_per_share
    pending = deque(range(0, samples, share))

    def work(arena: np.ndarray) -> bool:
        finite = True
        with suppress(IndexError):  # the last share has been taken
            while True:
                first = pending.popleft()
                finite &= entry(job, first, min(first + share, samples), arena)
        return finite

    arenas = [np.empty(size, np.uint8) for _ in range(max(threads, 1))]
    if len(arenas) == 1 and not is_long:
        return work(arenas[0])
    return _in_threads(work, arenas, pending, only_wait=is_long)


def _in_threads(
    work: Callable[[np.ndarray], bool], arenas: list[np.ndarray], pending: deque[int], only_wait: bool
) -> bool:
    """One thread for each arena. With `only_wait` this thread is none of them, and so can be interrupted."""
    helpers: list[Future[bool]] = []
    # Threads live for one call, and the kernels release the GIL: there is no pool for a fork to break.
    with ThreadPoolExecutor(len(arenas)) as pool:
        try:
            helpers.extend(pool.submit(work, arena) for arena in (arenas if only_wait else arenas[1:]))
            finite = only_wait or work(arenas[0])
            while wait(helpers, POLL_SECONDS).not_done:
                pass  # on Windows a wait without an end cannot be interrupted
            return all([finite, *(helper.result() for helper in helpers)])
        except BaseException:
            pending.clear()
            while wait(helpers, POLL_SECONDS / 10).not_done:
                for arena in arenas:
                    close_arena(arena)
            raise


def arena_bytes(job: Job) -> int:
    """A generous bound on the scratch memory of one thread. Pages that stay untouched cost nothing."""
    users, (antennas, chains, _) = job.sizes.users.shape[1], (max(row) + 1 for row in job.sizes.users.tolist())
    rows, side = users * antennas, max(job.sizes.tx_chains, users * chains) + 1
    entries = (rows + 20 * side) * (job.sizes.tx_antennas + 1) + 60 * side**2 + rows * (20 * antennas + 6 * side)
    return ENTRY_BYTES * (entries + 1024)


@cache
def _entry(accelerated: bool) -> Any:
    def solve(job: Job, start: int, stop: int, memory: Any) -> bool:
        finite = True
        for first in range(start, stop, LANES):
            problem = load_problem(job, first, open_arena(memory.ctypes.data, len(memory)).arena)
            order = first_order(job, first, problem)
            if accelerated:
                state, objective = run_accelerated(job, first, problem, order)
            else:
                state, objective = run_bcd(job, first, problem, order)
            if job.plan.keep_best:
                polish(job, problem, state, objective)
            finite &= finish(job, first, problem, state)
        return finite

    return entry_point(solve, "accelerated" if accelerated else "bcd", AT_IMPORT)
