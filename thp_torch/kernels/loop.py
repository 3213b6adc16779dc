"""Compiled implementation of solvers/loop.py: the book-keeping after each solve."""

from typing import NamedTuple

from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .loading import store_state
from .problem import Problem, State, keep_where, samples_of
from .simd.lanes import IS_SINGLE, Real, any_lane, maximum, spread, where
from .simd.memory import Span, read_number, write_column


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
def advance(
    job: Job, problem: Problem, index: int, before: Progress, state: State, objective: Real, kept: State
) -> Progress:
    """Take in iterate `index`, the start being 0."""
    running = before.running
    mark = before.mark
    accepted = running * (objective < before.kept) if job.plan.keep_best and index else running
    if any_lane(accepted) and (job.plan.keep_best or job.plan.tolerance or index == job.plan.iterations):
        keep_where(accepted, state, kept)
    last = where(running, objective, before.last)
    score = where(accepted, objective, before.kept)
    counts = before.counts + running
    if index % job.plan.window == 0:
        if index and job.plan.tolerance:
            running *= maximum(mark, last) - score > mark * (job.plan.tolerance * job.plan.window)
        mark = score
    if job.history:
        for column in range(index, index + 1 if any_lane(running) else job.plan.iterations + 1):
            _record(job, samples_of(problem), column, last)
        _record(job, samples_of(problem), job.plan.iterations + 1, counts)
        _record(job, samples_of(problem), job.plan.iterations + 2, 1.0 - running)
    return Progress(running, counts, last, score, mark)


@kernel
def at_feature(address: int, row: int, single: bool, feature: Real) -> Real:
    """offset + slope · feature, from a table [values, 2]."""
    return read_number(address, 2 * row, single) + read_number(address, 2 * row + 1, single) * feature


@kernel
def hand_over(job: Job, problem: Problem, kept: State, last: State, velocity: State) -> None:
    """Write what torch needs to go on, if the job asks for it."""
    if job.handover.kept.order:
        store_state(problem, kept, job.handover.kept, IS_SINGLE)
        store_state(problem, last, job.handover.last, IS_SINGLE)
        store_state(problem, velocity, job.handover.velocity, IS_SINGLE)


@kernel
def _record(job: Job, samples: Span, column: int, value: Real) -> None:
    write_column(job.history, job.plan.iterations + 3, column, samples, value)
