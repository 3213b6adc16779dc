"""Compiled implementation of solvers/accelerated.py, with its loop."""

from thp_torch.blocks import step_sizes
from thp_torch.blocks.folding import CHOICE_EVERY
from thp_torch.blocks.step_sizes import CONVERGING_STEPS, RELEASED_STEPS, TRUST_LOST, TRUST_REGAINED
from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .control import Controller
from .directions import to_directions
from .heavy_ball import UNTRAINED, move, set_learned_values, shorten, update_velocity
from .iterate import blank_gradients, solve
from .loading import blank_state
from .loop import advance, hand_over, no_progress
from .problem import Problem, State, copy_state, log_mse_feature
from .simd.lanes import Real, any_lane, join, minimum, spread, where
from .simd.stack import Stack, empty, read_int, rewind, top
from .start import accelerated_start
from .throughput import solve_for_throughput
from .warm import state_of, take_better_start

CONVERGING = tuple(CONVERGING_STEPS)
RELEASED = tuple(RELEASED_STEPS)
easing = kernel(step_sizes.easing)


@kernel
def run_accelerated(job: Job, problem: Problem) -> tuple[State, Real]:
    """The start, and then heavy-ball steps on P, F and T with a solve after each. Returns the best state and its J."""
    plan = job.plan
    codes = job.codes
    state = state_of(job, problem) if codes.keeps_start else accelerated_start(job, problem)
    gradients = blank_gradients(problem, state)
    values = empty(state.order.arena, 1, 1, len(UNTRAINED))
    if job.start.order and not codes.keeps_start:
        take_better_start(job, problem, state, True, gradients)
    kept = copy_state(state)
    velocity = blank_state(problem)
    progress = no_progress()
    mark = top(values)
    trust = spread(1.0)
    rose = spread(0.0)
    for index in range(plan.iterations + 1):
        rewind(values, mark)
        gather = index < plan.iterations
        if problem.shape.is_coded:
            folds_all = problem.shape.feedback and not codes.chooses_folding  # and so has only its order to choose
            chooses = (folds_all or index % CHOICE_EVERY == 0) and not codes.keeps_start
            solution = solve_for_throughput(codes, problem, state, chooses, gradients, gather)
        else:
            solution = solve(problem, state, job.request.greedy, True, gradients, gather)
        score = solution.score
        scores = (score, progress.last, progress.kept) if index else (score, score, score)
        if index and not plan.weights:
            rose = score > progress.last
            trust = minimum(trust * where(rose, spread(TRUST_LOST), TRUST_REGAINED), 1.0)
        progress = advance(job, problem, index, progress, state, score, kept)
        if index == plan.iterations or not any_lane(progress.running):
            break
        _set_values(job, index, log_mse_feature(score, problem.shape.streams), values)
        shorten(values, trust * job.request.caution, 1.0 - rose)
        directions = to_directions(problem, state, gradients, solution, values)
        update_velocity(problem, state, directions, velocity[:3], values, scores, _controller(job, index))
        move(problem, state[:3], velocity[:3])
    rewind(values, mark)
    hand_over(job, problem, kept, state, velocity)
    return kept, progress.kept


@kernel
def _set_values(job: Job, layer: int, feature: Real, values: Stack) -> None:
    """Write this layer's `Steps` into `values`: learned or fixed."""
    plan = job.plan
    if plan.weights:
        set_learned_values(values, read_int(plan.weights, 3 * layer), plan.single, feature)
        return
    for k in range(values.columns):
        eased = UNTRAINED[k] + easing(layer) * (CONVERGING[k] - UNTRAINED[k])
        values[0, k] = join(eased if plan.eases_in else RELEASED[k], 0.0)


@kernel
def _controller(job: Job, layer: int) -> Controller:
    table = job.plan.weights
    if not table:
        return Controller(0, 0, False)
    return Controller(read_int(table, 3 * layer + 1), read_int(table, 3 * layer + 2), job.plan.single)
