"""Twin of solvers/bcd.py, with its loop."""

from thp_torch.kernels.job import Job
from thp_torch.kernels.linalg import sgn
from thp_torch.kernels.loop import advance, no_progress
from thp_torch.kernels.problem import Problem, State, copy_state, level
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, any_lane, spread
from thp_torch.kernels.simd.stack import Stack, rewind, top, zeros_like
from thp_torch.kernels.start import matched_start
from thp_torch.kernels.steps import (
    arrive,
    reduce,
    stream_channels,
    update_feedback,
    update_rx_analog,
    update_rx_digital,
    update_tx_analog,
    update_tx_digital,
)
from thp_torch.kernels.warm import take_better_start
from thp_torch.support.linalg import TINY


@kernel
def run_bcd(job: Job, first: int, problem: Problem, order: Stack) -> tuple[State, Real]:
    state = matched_start(problem, job.sizes.tx_chains, order, job.greedy)
    if job.start.order:
        take_better_start(job, first, problem, state, False)
    kept, previous, progress = copy_state(state), copy_state(state), no_progress()
    moves = (zeros_like(state.rx_digital), zeros_like(state.rx_analog), zeros_like(state.tx_analog))
    mark, objective = top(order), spread(1.0)
    for index in range(job.plan.iterations + 1):
        rewind(order, mark)
        if index:
            arriving, power = arrive(problem, state)
            update_rx_digital(problem, state, arriving, power)
            _relax(job, index - 1, 0, objective, state, previous, moves[0])
            update_feedback(problem, state, arriving)
            update_rx_analog(state, arriving, power)
            _relax(job, index - 1, 1, objective, state, previous, moves[1])
        combiner, channels = stream_channels(problem, state)
        if index:
            update_tx_analog(state, combiner, channels)
            _relax(job, index - 1, 2, objective, state, previous, moves[2])
        reduced = reduce(problem, state, combiner, channels)
        objective = update_tx_digital(problem, state, reduced, job.plan.joint and index > 0)[0]
        progress = advance(job, first, index, progress, state, objective, kept)
        if not any_lane(progress.running):
            break
    rewind(order, mark)
    return kept, progress.kept


@kernel
def _relax(job: Job, layer: int, block: int, objective: Real, state: State, previous: State, move: Stack) -> None:
    if not len(job.plan.weights):
        return
    feature, now, before = level(objective, state), state[block], previous[block]
    relaxation = job.plan.weights[layer, block, 0] + job.plan.weights[layer, block, 1] * feature
    momentum = job.plan.weights[layer, block + 3, 0] + job.plan.weights[layer, block + 3, 1] * feature
    for m in range(now.count):
        for i in range(now.rows):
            for j in range(now.columns):
                after = now[m, i, j] + (now[m, i, j] - before[m, i, j]) * relaxation + move[m, i, j] * momentum
                after = sgn(after + before[m, i, j] * TINY) if block else after
                move[m, i, j] = after - before[m, i, j]
                now[m, i, j] = before[m, i, j] = after
