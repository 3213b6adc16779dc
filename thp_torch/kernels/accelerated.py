"""Compiled implementation of solvers/accelerated.py, with its loop."""

from thp_torch.blocks import step_sizes
from thp_torch.blocks.control import INPUTS
from thp_torch.blocks.step_sizes import CONVERGING_STEPS, RELEASED_STEPS, TRUST_LOST, TRUST_REGAINED, Steps
from thp_torch.kernels.control import NEW, SIZE2, observe, outputs, row_factors, set_block_inputs, whole_block
from thp_torch.kernels.directions import rx_analog_direction, rx_digital_direction, turn, tx_analog_direction
from thp_torch.kernels.iterate import NegativeGradients, blank_gradients, solve
from thp_torch.kernels.job import Job
from thp_torch.kernels.linalg import combine, energy
from thp_torch.kernels.loading import blank_state
from thp_torch.kernels.loop import advance, at_feature, hand_over, no_progress
from thp_torch.kernels.problem import ANTENNAS, CHAINS, Problem, State, copy_state, log_mse_feature, total
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, any_lane, exp, join, minimum, spread, sqrt, where
from thp_torch.kernels.simd.stack import Stack, empty, one, read_int, regroup, rewind, top, transposed, zeros
from thp_torch.kernels.start import accelerated_start, wired_antennas
from thp_torch.kernels.warm import take_better_start
from thp_torch.support.linalg import TINY

UNTRAINED, CONVERGING, RELEASED = tuple(Steps()), tuple(CONVERGING_STEPS), tuple(RELEASED_STEPS)
STEP, MOMENTUM, DAMPING = (Steps._fields.index(name) for name in ("step_p", "momentum_p", "damping_p"))
P, F, T = range(3)
easing = kernel(step_sizes.easing)


@kernel
def run_accelerated(job: Job, problem: Problem) -> tuple[State, Real]:
    """The start, and then heavy-ball steps on P, F and T with a solve after each. Returns the best state and its J."""
    plan, state = job.plan, accelerated_start(job, problem)
    gradients, values = blank_gradients(problem, state), empty(state.order.arena, 1, 1, len(UNTRAINED))
    if job.start.order:
        take_better_start(job, problem, state, True, gradients)
    kept, velocity, progress = copy_state(state), blank_state(problem), no_progress()
    mark, trust, rose = top(values), spread(1.0), spread(0.0)
    for index in range(plan.iterations + 1):
        rewind(values, mark)
        solution = solve(problem, state, job.request.greedy, True, gradients, index < plan.iterations)
        score = solution.score
        scores = (score, progress.last, progress.kept) if index else (score, score, score)
        if index and not plan.weights:
            rose = score > progress.last
            trust = minimum(trust * where(rose, spread(TRUST_LOST), TRUST_REGAINED), 1.0)
        progress = advance(job, problem, index, progress, state, score, kept)
        if index == plan.iterations or not any_lane(progress.running):
            break
        _set_values(job, index, log_mse_feature(score, problem.shape.streams), trust, rose, values)
        rx_digital_direction(problem, state, gradients, values)
        if problem.shape.hybrid:
            rx_analog_direction(problem, state, gradients, solution, values)
            tx_analog_direction(problem, state, gradients, solution, values)
        _set_velocity(job, index, problem, state, gradients, values, scores, velocity)
        combine(state.rx_digital, spread(1.0), velocity.rx_digital, spread(1.0))
        if problem.shape.hybrid:
            turn(state.rx_analog, velocity.rx_analog)
            turn(state.tx_analog, velocity.tx_analog)
    rewind(values, mark)
    hand_over(job, problem, kept, state, velocity)
    return kept, progress.kept


@kernel
def _set_values(job: Job, layer: int, feature: Real, trust: Real, rose: Real, values: Stack) -> None:
    """Write this layer's `Steps` into `values`: learned or fixed, and shortened where J has risen."""
    plan = job.plan
    for k in range(values.columns):
        if plan.weights:
            values[0, k] = join(
                UNTRAINED[k] * exp(at_feature(read_int(plan.weights, 3 * layer), k, plan.single, feature)), 0.0
            )
        elif plan.eases_in:
            values[0, k] = join(UNTRAINED[k] + easing(layer) * (CONVERGING[k] - UNTRAINED[k]), 0.0)
        else:
            values[0, k] = join(RELEASED[k], 0.0)
    for block in range(3):
        values[0, STEP + block] = values[0, STEP + block] * (trust * job.request.caution)
        values[0, MOMENTUM + block] = values[0, MOMENTUM + block] * (1.0 - rose)


@kernel
def _set_velocity(
    job: Job,
    layer: int,
    problem: Problem,
    state: State,
    gradients: NegativeGradients,
    values: Stack,
    scores: tuple[Real, Real, Real],
    velocity: State,
) -> None:
    """The heavy-ball step of every user's P and every RF chain."""
    shape, table, arena = problem.shape, job.plan.weights, values.arena
    directions = _blocks(gradients.rx_digital, gradients.rx_analog, gradients.tx_analog)
    moves = _blocks(velocity.rx_digital, velocity.rx_analog, velocity.tx_analog)
    seen = (observe(directions[P], moves[P]), observe(directions[F], moves[F]), observe(directions[T], moves[T]))
    rows, free = (shape.sizes.shape[1], total(shape.sizes, CHAINS), shape.tx_chains), 3 if shape.hybrid else 1
    is_controlled = table != 0 and read_int(table, 3 * layer + 1) != 0
    inputs, wholes = zeros(arena, 1, 1, INPUTS), empty(arena, 1, 1, 3)
    for block in range(free):
        for m in range(seen[block].rows):
            seen[block][m, SIZE2] = join(seen[block][m, NEW].real / _scale_of_row(problem, state, block, m) + TINY, 0.0)
        if is_controlled:
            cosine, mean2 = whole_block(problem, seen[block], rows[block], block == P)
            wholes[0, block] = join(cosine, mean2)
            set_block_inputs(inputs, block, cosine, mean2)
    output = inputs
    if is_controlled:
        output = outputs(
            problem, inputs, scores, (read_int(table, 3 * layer + 1), read_int(table, 3 * layer + 2)), job.plan.single
        )
    for block in range(free):
        for m in range(seen[block].rows):
            step, momentum, damping = (
                values[0, STEP + block].real,
                values[0, MOMENTUM + block].real,
                values[0, DAMPING + block].real,
            )
            if is_controlled:
                factors = row_factors(output, block, seen[block], m, wholes[0, block].real, wholes[0, block].imag)
                step, momentum, damping = step * factors[0], momentum * factors[1], damping * factors[2]
            length = step / (1.0 + damping * sqrt(seen[block][m, SIZE2].real))
            combine(one(moves[block], m), momentum, one(directions[block], m), length)


@kernel
def _blocks(rx_digital: Stack, rx_analog: Stack, tx_analog: Stack) -> tuple[Stack, Stack, Stack]:
    """Views with a matrix for each user's P, and for each RF chain."""
    return (
        rx_digital,
        regroup(rx_analog, rx_analog.count * rx_analog.rows),
        regroup(transposed(tx_analog), tx_analog.columns),
    )


@kernel
def _scale_of_row(problem: Problem, state: State, block: int, m: int) -> Real:
    """What a direction's squared norm is divided by: ‖P‖², or the chain's phase shifters."""
    if block == P:
        return energy(one(state.rx_digital, m)) + TINY
    if block == F:
        return spread(float(problem.shape.sizes[ANTENNAS, m // state.rx_analog.rows]))
    return wired_antennas(problem, m)
