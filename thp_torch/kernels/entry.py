"""The two compiled entry points, their cache, and their threads."""

import hashlib
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from numba.core import event

from thp_torch.kernels.accelerated import run_accelerated
from thp_torch.kernels.bcd import run_bcd
from thp_torch.kernels.finish import finish, polish
from thp_torch.kernels.job import Job
from thp_torch.kernels.order import first_order
from thp_torch.kernels.problem import load_problem
from thp_torch.kernels.simd.lanes import LANES
from thp_torch.kernels.simd.stack import ENTRY_BYTES, open_arena

GROUP_ITERATIONS_PER_THREAD = 32  # less work than this is over before a thread has started
GROUP_ITERATIONS_PER_SHARE = 48  # shares of about a millisecond, so that no thread waits long for the last


def execute(job: Job, accelerated: bool, threads: int) -> bool:
    """Run `job`. Returns whether every design is finite."""
    entry, groups = _entry(accelerated), -(-job.sizes.samples // LANES)
    threads = min(threads, groups, groups * job.plan.iterations // GROUP_ITERATIONS_PER_THREAD)

    share = LANES * -(-GROUP_ITERATIONS_PER_SHARE // (job.plan.iterations + 1))
    pending = deque(range(0, job.sizes.samples, share))

    def work() -> bool:
        arena, finite = np.empty(arena_bytes(job), np.uint8), True
        try:
            with suppress(IndexError):  # the last share has been taken
                while True:
                    first = pending.popleft()
                    finite &= entry(job, first, min(first + share, job.sizes.samples), arena)
        finally:
            pending.clear()  # on an interrupt the other threads stop too
        return finite

    if not entry.overloads:
        with event.install_listener("numba:compile", _Announcer(entry)):
            entry(job, 0, 0, np.empty(0, np.uint8))
    if threads < 2:
        return work()
    # Threads live for one call, and the kernels release the GIL: there is no pool for a fork to break.
    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        return all([work(), *(helper.result() for helper in helpers)])


def arena_bytes(job: Job) -> int:
    """A generous bound on the scratch memory of one thread. Pages that stay untouched cost nothing."""
    users, (antennas, chains, _) = job.sizes.users.shape[1], (max(row) + 1 for row in job.sizes.users.tolist())
    rows, side = users * antennas, max(job.sizes.tx_chains, users * chains) + 1
    entries = (rows + 20 * side) * (job.sizes.tx_antennas + 1) + 60 * side**2 + rows * (20 * antennas + 6 * side)
    return ENTRY_BYTES * (entries + 1024)


@cache
def _entry(accelerated: bool) -> Any:
    # numba's cache sees changes to this file only. It also hashes the closure, so the rest goes in there.
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("kernels/**/*.py"), *package.glob("blocks/*.py"), *package.glob("support/*.py")])
    version = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()

    def solve(job: Job, start: int, stop: int, memory: Any) -> bool:
        finite = len(version) > 0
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

    entry = njit(nogil=True, error_model="numpy", _nrt=False)(solve)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        entry.enable_caching()
    return entry


class _Announcer(event.Listener):
    def __init__(self, entry: Callable[..., bool]) -> None:
        self.entry = entry

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.entry:
            print("thp-torch: compiling CPU kernels, once; this takes about 20 s.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        """The designs that follow say that it is over."""
