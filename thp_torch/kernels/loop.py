"""Twin of solvers/loop.py: the book-keeping after each solve."""

from typing import NamedTuple

from thp_torch.kernels.job import Job
from thp_torch.kernels.problem import State, keep_where
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import LANES, Real, any_lane, join, maximum, spread, where
from thp_torch.kernels.simd.stack import empty, read_double, rewind, write_double


class Progress(NamedTuple):
    running: Real
    counts: Real
    last: Real  # J of the latest iterate while running
    kept: Real  # J of the kept iterate
    mark: Real  # `kept` at the start of the window


@kernel
def no_progress() -> Progress:
    return Progress(spread(1.0), spread(-1.0), spread(0.0), spread(0.0), spread(0.0))


@kernel
def advance(job: Job, first: int, index: int, before: Progress, state: State, objective: Real, kept: State) -> Progress:
    """Take in iterate `index`, the start being 0."""
    running, mark = before.running, before.mark
    accepted = running * (objective < before.kept) if job.plan.keep_best and index else running
    if job.plan.keep_best or job.plan.tolerance or index == job.plan.iterations:
        keep_where(accepted, state, kept)
    last, score, counts = (
        where(running, objective, before.last),
        where(accepted, objective, before.kept),
        before.counts + running,
    )
    if index % job.plan.window == 0:
        if index and job.plan.tolerance:
            running *= maximum(mark, last) - score > mark * (job.plan.tolerance * job.plan.window)
        mark = score
    if job.history:
        for column in range(index, index + 1 if any_lane(running) else job.plan.iterations + 1):
            _record(job, first, column, last, state.order.arena)
        _record(job, first, job.plan.iterations + 1, counts, state.order.arena)
        _record(job, first, job.plan.iterations + 2, 1.0 - running, state.order.arena)
    return Progress(running, counts, last, score, mark)


@kernel
def _record(job: Job, first: int, column: int, value: Real, arena: int) -> None:
    lanes = empty(arena, 1, 1, 1)
    lanes[0, 0] = join(value, 0.0)
    for lane in range(min(LANES, job.sizes.samples - first)):
        write_double(job.history, (first + lane) * (job.plan.iterations + 3) + column, read_double(lanes.address, lane))
    rewind(lanes, lanes.address)
