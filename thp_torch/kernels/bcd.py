"""Compiled implementation of solvers/bcd.py, with its loop."""

from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .iterate import blank_gradients
from .linalg import sgn
from .loading import blank_state
from .loop import advance, at_feature, hand_over, no_progress
from .objective import cost
from .problem import Problem, State, copy_state, log_mse_feature
from .simd.lanes import Real, any_lane, spread
from .simd.stack import read_int, rewind, top
from .start import matched_start
from .steps import (
    arrive,
    reduce,
    stream_channels,
    tx_whitener,
    update_feedback,
    update_rx_analog,
    update_rx_digital,
    update_tx_analog,
    update_tx_digital,
)
from .tolerances import TINY
from .warm import take_better_start

P, F, T = range(3)  # their places in a State


@kernel
def run_bcd(job: Job, problem: Problem) -> tuple[State, Real]:
    """Algorithm 1: the matched start, and then steps 1 to 5 in turn. Returns the kept state and its J."""
    state = matched_start(job, problem)
    hybrid = problem.shape.hybrid
    if job.start.order:
        take_better_start(job, problem, state, False, blank_gradients(problem, state))
    kept = copy_state(state)
    previous = copy_state(state)
    moves = blank_state(problem)
    progress = no_progress()
    mark = top(state.order)
    score = spread(1.0)
    for index in range(job.plan.iterations + 1):
        rewind(state.order, mark)
        if index:
            arriving, power = arrive(problem, state)
            update_rx_digital(problem, state, arriving, power)
            _relax(job, index - 1, P, score, state, previous, moves)
            update_feedback(problem, state, arriving)
            if hybrid:
                update_rx_analog(state, arriving, power)
                _relax(job, index - 1, F, score, state, previous, moves)
        combiner, channels = stream_channels(problem, state)
        if index and hybrid:
            update_tx_analog(state, combiner, channels)
            _relax(job, index - 1, T, score, state, previous, moves)
        reduced = reduce(problem, state, tx_whitener(problem, state), combiner, channels)
        score = cost(problem, update_tx_digital(problem, state, reduced, job.plan.joint and index > 0).moment)
        progress = advance(job, problem, index, progress, state, score, kept)
        if not any_lane(progress.running):
            break
    rewind(state.order, mark)
    hand_over(job, problem, kept, state, moves)
    return kept, progress.kept


@kernel
def _relax(job: Job, layer: int, block: int, score: Real, state: State, previous: State, moves: State) -> None:
    """For a learnable layer: X* + relaxation · (X* − X) + momentum · (the last move), for one of P, F and T."""
    if not job.plan.weights:
        return
    table = read_int(job.plan.weights, 3 * layer)
    feature = log_mse_feature(score, state.order.rows)
    now = state[block]
    before = previous[block]
    move = moves[block]
    relaxation = at_feature(table, block, job.plan.single, feature)
    momentum = at_feature(table, block + 3, job.plan.single, feature)
    for m in range(now.count):
        for i in range(now.rows):
            for j in range(now.columns):
                after = now[m, i, j] + (now[m, i, j] - before[m, i, j]) * relaxation + move[m, i, j] * momentum
                after = sgn(after + before[m, i, j] * TINY) if block != P else after
                move[m, i, j] = after - before[m, i, j]
                now[m, i, j] = before[m, i, j] = after
