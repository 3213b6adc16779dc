"""Twin of solvers/accelerated.py, with its loop."""

from thp_torch.blocks.step_sizes import CONVERGING_STEPS, TRUST_LOST, TRUST_REGAINED, Steps
from thp_torch.kernels.job import Job
from thp_torch.kernels.linalg import (
    add_to_diagonal,
    cholesky,
    combine,
    copy,
    energy,
    invert_lower,
    scale,
    sgn,
    solve,
    trace,
)
from thp_torch.kernels.loop import advance, no_progress
from thp_torch.kernels.order import take_greedy_order
from thp_torch.kernels.problem import ANTENNAS, CHAINS, Problem, State, copy_state, level
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, any_lane, conj, exp, join, minimum, real_dot, spread, sqrt, where
from thp_torch.kernels.simd.stack import Stack, empty, gram, one, regroup, rewind, top, transposed, zeros_like
from thp_torch.kernels.start import accelerated_start
from thp_torch.kernels.steps import Reduced, reduce, stream_channels, update_tx_digital
from thp_torch.kernels.warm import take_better_start
from thp_torch.support.linalg import TINY

UNTRAINED, CONVERGING = tuple(Steps()), tuple(CONVERGING_STEPS)
STEP, MOMENTUM, DAMPING, LOADING_F, LOADING_T, ROTATION, IN_SPAN = (
    Steps._fields.index(name)
    for name in ("step_p", "momentum_p", "damping_p", "loading_f", "loading_t", "rotation", "in_span")
)
P, F, T = range(3)


@kernel
def run_accelerated(job: Job, first: int, problem: Problem, order: Stack) -> tuple[State, Real]:
    state = accelerated_start(problem, job.sizes.tx_chains, order)
    if job.start.order:
        take_better_start(job, first, problem, state, True)
    kept, progress, values = copy_state(state), no_progress(), empty(order.arena, 1, 1, len(UNTRAINED))
    velocity = (zeros_like(state.rx_digital), zeros_like(state.rx_analog), zeros_like(state.tx_analog))
    mark, trust, rose = top(order), spread(1.0), spread(0.0)
    for index in range(job.plan.iterations + 1):
        rewind(order, mark)
        combiner, channels = stream_channels(problem, state)
        reduced = reduce(problem, state, combiner, channels)
        if job.greedy and problem.feedback:
            take_greedy_order(problem, state, reduced)
        objective, residual, power = update_tx_digital(problem, state, reduced, True)
        if index and not len(job.plan.weights):
            rose = objective > progress.last
            trust = minimum(trust * where(rose, spread(TRUST_LOST), TRUST_REGAINED), 1.0)
        progress = advance(job, first, index, progress, state, objective, kept)
        if index == job.plan.iterations or not any_lane(progress.running):
            break
        _set_values(job, index, level(objective, state), trust, rose, values)
        aimed = (state.order.H @ residual) @ state.tx_digital.H  # R Wᴴ, in the users' order
        solved = top(order)
        _move_receivers(problem, state, reduced, aimed, power, values, velocity)
        rewind(order, solved)
        direction = transposed(_tx_analog_direction(state, reduced, aimed, values))
        _turn(transposed(state.tx_analog), direction, float(direction.columns), values, T, transposed(velocity[T]))
    rewind(order, mark)
    return kept, progress.kept


@kernel
def _set_values(job: Job, layer: int, feature: Real, trust: Real, rose: Real, values: Stack) -> None:
    for k in range(values.columns):
        if len(job.plan.weights):
            values[0, k] = join(
                UNTRAINED[k] * exp(job.plan.weights[layer, k, 0] + job.plan.weights[layer, k, 1] * feature), 0.0
            )
        else:
            values[0, k] = join(CONVERGING[k], 0.0)
    for block in range(3):
        values[0, STEP + block] = values[0, STEP + block] * (trust * job.caution)
        values[0, MOMENTUM + block] = values[0, MOMENTUM + block] * (1.0 - rose)


@kernel
def _move_receivers(
    problem: Problem,
    state: State,
    reduced: Reduced,
    aimed: Stack,
    power: Real,
    values: Stack,
    velocity: tuple[Stack, ...],
) -> None:
    users = problem.channel.count
    gradient = regroup(aimed @ state.tx_analog.H, users) @ problem.channel.H
    combine(gradient, 1.0 / (power + TINY), reduced.combiner, spread(-1.0))
    rx_digital_direction, rx_analog_pull = gradient @ state.rx_analog.H, state.rx_digital.H @ gradient
    rx_digital_gram = gram(state.rx_digital.H)
    for m in range(users):
        antennas, normal = float(problem.sizes[ANTENNAS, m]), one(rx_digital_gram, m)
        _move_rx_digital(one(state.rx_digital, m), one(rx_digital_direction, m), antennas, values, one(velocity[P], m))
        loading = values[0, LOADING_F].real * trace(normal) / float(problem.sizes[CHAINS, m])
        change, phases = solve(normal, one(rx_analog_pull, m), loading), one(state.rx_analog, m)
        for i in range(phases.rows):
            for j in range(phases.columns):
                change[i, j] = join((change[i, j] * conj(phases[i, j])).imag, 0.0)
        _turn(phases, change, antennas, values, F, one(velocity[F], m))


@kernel
def _move_rx_digital(digital: Stack, direction: Stack, antennas: float, values: Stack, velocity: Stack) -> None:
    scale(direction, spread(1.0 / antennas))
    norm2, turn = energy(digital) + TINY, direction @ digital.H
    combine(turn, spread(1.0), copy(turn.H), spread(-1.0))
    combine(direction, spread(1.0), turn @ digital, values[0, ROTATION].real / norm2)
    size = sqrt(energy(direction) / norm2 + TINY)
    step = values[0, STEP + P].real / (1.0 + values[0, DAMPING + P].real * size)
    combine(velocity, values[0, MOMENTUM + P].real, direction, step)
    combine(digital, spread(1.0), velocity, spread(1.0))


@kernel
def _tx_analog_direction(state: State, reduced: Reduced, aimed: Stack, values: Stack) -> Stack:
    """The real parts of the result hold it."""
    analog, normal = state.tx_analog, gram(state.tx_digital)
    loading = values[0, LOADING_T].real * trace(normal) / float(normal.rows)
    inverse = gram(invert_lower(cholesky(normal, loading)).H)
    direction = reduced.channels.H @ (aimed @ inverse)
    scale(inverse, 0.0 - loading)
    add_to_diagonal(inverse, spread(1.0))  # now WWᴴ (WWᴴ + εI)⁻¹
    held = analog @ inverse
    reciprocal = 1.0 / reduced.noise
    for i in range(analog.rows):
        for j in range(analog.columns):
            angle = ((direction[i, j] * reciprocal - held[i, j]) * conj(analog[i, j])).imag
            direction[i, j], held[i, j] = join(angle, 0.0), analog[i, j] * angle
    absorbed, in_span = (
        analog @ (reduced.whitener.H @ (reduced.whitener @ (analog.H @ held))),
        values[0, IN_SPAN].real,
    )
    for i in range(analog.rows):
        for j in range(analog.columns):
            direction[i, j] = direction[i, j] + in_span * real_dot(absorbed[i, j], analog[i, j])
    return direction


@kernel
def _turn(phases: Stack, direction: Stack, antennas: float, values: Stack, block: int, velocity: Stack) -> None:
    """Each row is one RF chain."""
    momentum = values[0, MOMENTUM + block].real
    for i in range(phases.rows):
        total = spread(0.0)
        for j in range(phases.columns):
            total += direction[i, j].real * direction[i, j].real
        step = values[0, STEP + block].real / (1.0 + values[0, DAMPING + block].real * sqrt(total / antennas + TINY))
        for j in range(phases.columns):
            angle = momentum * velocity[i, j].real + step * direction[i, j].real
            velocity[i, j], phases[i, j] = join(angle, 0.0), sgn(phases[i, j] * join(1.0, angle))
