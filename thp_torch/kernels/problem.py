"""Compiled implementation of blocks/problem.py and blocks/state.py.

What the lanes hold depends on the job:
- in a batch of narrowband channels, a sample each;
- in a wideband sample, a subcarrier each. There are then several groups of lanes, one after another in each stack
  that belongs to a subcarrier, while the analog parts are the same in every lane;
- for one channel alone, a share of the transmit antennas each, and the same small matrices.

An order is a matrix of zeros and ones, [D, users × streams]: `order @ rows` takes the users' padded rows in
encoding order, and `order.H @ rows` puts them back. Each lane can so have an order of its own.
"""

from typing import Any, NamedTuple

from thp_torch.kernels.simd.compiler import kernel

from .linalg import copy, copy_where
from .simd.lanes import LANES, Real, lane_numbers, log, maximum, spread, sum_lanes
from .simd.memory import Span
from .simd.stack import Stack, add_up_lanes, part, regroup

ANTENNAS, CHAINS, STREAMS = range(3)  # the rows of `sizes`
# The rows of `levels`. SNR is the normalised channel's energy. The last three have one number, in column 0: P_t,
# whether the subcarrier is no null, and whether it counts in the mean over a subband's live subcarriers.
NOISE_SCALE, NOISE, SNR, POWER, LIVE, COUNTED = range(6)


class Shape(NamedTuple):
    """What is the same on every subcarrier."""

    sizes: Any
    streams: int  # D
    tx_antennas: int
    tx_chains: int
    ridge: float
    feedback: bool
    hybrid: bool
    exponent: int
    is_weighted: bool
    is_wired: bool  # whether `wiring` has zeros
    is_wideband: bool
    is_coded: bool  # whether the objective is the throughput
    rx_subband: int


class Problem(NamedTuple):
    channel: Stack  # [groups × users, rx, tx]
    levels: Stack  # [groups, 6, users]
    priorities: Stack  # [2, users × streams], padded like the columns of an order; then the greedy order's delays
    wiring: Stack  # [tx, tx_chains]
    shape: Shape
    span: Span  # of the flat batch [samples × subcarriers]
    groups: int


class State(NamedTuple):
    """Unlike torch's `State`, it is updated in place."""

    rx_digital: Stack
    rx_analog: Stack
    tx_analog: Stack
    order: Stack
    tx_digital: Stack
    feedback: Stack
    plain: Stack  # [groups, 1, D], in encoding order: 1 for a stream without feedback


@kernel
def problem_at(p: Problem, group: int) -> Problem:
    """One group of lanes."""
    span = Span(p.span.first + group * LANES, p.span.stop)
    return Problem(
        part(p.channel, group, p.groups), part(p.levels, group, p.groups), p.priorities, p.wiring, p.shape, span, 1
    )


@kernel
def state_at(s: State, group: int) -> State:
    """A view of the state on one group of subcarriers. All groups share F and T."""
    n = s.order.count
    digital = part(s.tx_digital, group, n)
    return State(
        part(s.rx_digital, group, n),
        s.rx_analog,
        s.tx_analog,
        part(s.order, group, n),
        digital,
        part(s.feedback, group, n),
        part(s.plain, group, n),
    )


@kernel
def share(problem: Problem, group: int) -> Real:
    """1 in the lanes of this group that count in a sum over the band: not those that repeat the last subcarrier."""
    if not problem.shape.is_wideband:
        return spread(1.0)
    return lane_numbers() < float(problem.span.stop - problem.span.first - group * LANES)


@kernel
def band_sum(problem: Problem, value: Real) -> Real:
    """`value`, which is summed over the groups, summed over all subcarriers."""
    return sum_lanes(value) if problem.shape.is_wideband else value


@kernel
def band_mean(problem: Problem, value: Real) -> Real:
    return sum_lanes(value) / float(problem.span.stop - problem.span.first) if problem.shape.is_wideband else value


@kernel
def add_up_band(problem: Problem, a: Stack) -> None:
    """In a wideband problem, where the lanes are subcarriers, give each lane the sum over all."""
    if problem.shape.is_wideband:
        add_up_lanes(a)


@kernel
def samples_of(problem: Problem) -> Span:
    """The samples that the lanes hold, for what has no subcarriers."""
    if not problem.shape.is_wideband:
        return problem.span
    sample = problem.span.first // (problem.span.stop - problem.span.first)
    return Span(sample, sample + 1)


@kernel
def largest(sizes: Any, which: int) -> int:
    most = 0
    for m in range(sizes.shape[1]):
        most = max(most, sizes[which, m])
    return most


@kernel
def total(sizes: Any, which: int) -> int:
    count = 0
    for m in range(sizes.shape[1]):
        count += sizes[which, m]
    return count


@kernel
def log_mse_feature(score: Real, streams: int) -> Real:
    return maximum(log(score / float(streams)) / 3.0 + 4 / 3, -1.5)


@kernel
def copy_state(s: State) -> State:
    return State(
        copy(s.rx_digital),
        copy(s.rx_analog),
        copy(s.tx_analog),
        copy(s.order),
        copy(s.tx_digital),
        copy(s.feedback),
        copy(s.plain),
    )


@kernel
def keep_where(condition: Real, state: State, kept: State) -> None:
    """Copy `state` into `kept`, in the lanes where `condition` holds."""
    for field in range(len(state)):
        copy_where(condition, state[field], kept[field])


@kernel
def beams(problem: Problem, state: State) -> Stack:
    return state.tx_analog @ state.tx_digital if problem.shape.hybrid else state.tx_digital


@kernel
def combiners(problem: Problem, state: State) -> Stack:
    return state.rx_digital @ state.rx_analog if problem.shape.hybrid else state.rx_digital


@kernel
def by_user(state: State, rows: Stack) -> Stack:
    return regroup(state.order.H @ rows, state.rx_digital.count)


@kernel
def in_order(state: State, rows: Stack) -> Stack:
    return state.order @ regroup(rows, 1)
