"""Compiled implementation of `Problem.shared`. A subband may span several groups of lanes, or share one with others."""

from thp_torch.kernels.simd.compiler import kernel

from .linalg import combine, copy_where, scale
from .problem import COUNTED, Problem
from .simd.lanes import LANES, Real, lane_numbers, spread, sum_lanes
from .simd.stack import Stack, add_up_lanes, part, rewind, top, zeros_like


@kernel
def average_in_subbands(problem: Problem, values: Stack, live_only: bool) -> None:
    """Replace `values` [groups × n, ...] by their means over the subcarriers that share a receive filter."""
    size = problem.shape.rx_subband
    if size == 1 or not problem.shape.is_wideband:
        return
    subcarriers = problem.span.stop - problem.span.first
    mark = top(values)
    for first in range(0, subcarriers, size):
        stop = min(first + size, subcarriers)
        first_group = first // LANES
        stop_group = (stop - 1) // LANES + 1
        mean = zeros_like(part(values, 0, problem.groups))
        count = spread(0.0)
        for group in range(first_group, stop_group):
            counts = _is_between(group, first, stop)
            if live_only:
                counts *= problem.levels[group, COUNTED, 0].real
            combine(mean, spread(1.0), part(values, group, problem.groups), counts)
            count += counts
        add_up_lanes(mean)
        scale(mean, 1.0 / sum_lanes(count))
        if stop == subcarriers:  # the spare lanes repeat the last subcarrier
            stop += LANES
        for group in range(first_group, stop_group):
            copy_where(_is_between(group, first, stop), mean, part(values, group, problem.groups))
        rewind(values, mark)


@kernel
def every_nth(problem: Problem, group: int, step: int) -> Real:
    """1 in the lanes of this group that hold the subcarriers 0, step, 2 · step and so on."""
    if not problem.shape.is_wideband:
        return spread(1.0)
    picked = spread(0.0)
    for subcarrier in range(group * LANES, min((group + 1) * LANES, problem.span.stop - problem.span.first)):
        if subcarrier % step == 0:
            picked += _is_between(group, subcarrier, subcarrier + 1)
    return picked


@kernel
def _is_between(group: int, first: int, stop: int) -> Real:
    """1 in the lanes of this group that hold the subcarriers from `first` up to `stop`."""
    subcarrier = lane_numbers() + float(group * LANES)
    return (subcarrier > first - 0.5) * (subcarrier < stop - 0.5)
