"""The blocks of solvers/engines/blockwise/, forward and backward: start, solve, directions and learned step."""

from thp_torch.blocks.control import BLOCK_OUTPUTS, HIDDEN, INPUTS
from thp_torch.blocks.gradient_limit import MOST_GRADIENT
from thp_torch.blocks.step_sizes import LEARNED_SETTINGS
from thp_torch.kernels.block_job import BAD_ORDER, DIRECTIONS, SOLVE, START, BlockJob
from thp_torch.kernels.simd.compiler import kernel

from .adjoint.directions import undo_directions
from .adjoint.heavy_ball import StepGradients, undo_learned_values, undo_move, undo_squared_size, undo_velocity
from .adjoint.solve import undo_solve
from .adjoint.start import undo_start
from .adjoint.terms import add, add_at
from .control import Controller
from .directions import LOADING_F, to_directions
from .heavy_ball import UNTRAINED, Triple, by_rows, move, set_learned_values, shorten, sizes, update_velocity
from .iterate import Solution, add_gradients, blank_gradients
from .linalg import add_to_diagonal, assign, copy
from .loading import blank_state, load_priorities, shape_of
from .objective import cost
from .operands import (
    copy_or_zeros,
    directions_of,
    matrices_of,
    read,
    read_number_or,
    read_three,
    sizes_of,
    some_columns,
    velocity_of,
    write,
    write_three,
)
from .order import holds_permutations, load_order, store_order, take_greedy_order
from .problem import ANTENNAS, Problem, largest, log_mse_feature
from .saved import NOISE, POWER, SCORE, Products, channel_at, clear, products_at, state_in
from .simd.lanes import IS_SINGLE, Real, join, maximum, minimum, spread
from .simd.memory import COMPLEX_PARTS, REAL_PARTS, Span, load
from .simd.stack import Stack, empty, one, zeros, zeros_like
from .start import fill_start
from .steps import Reduced, reduce, stream_channels, tx_whitener, update_tx_digital
from .tolerances import TINY

STEP_COUNT = len(UNTRAINED)


@kernel
def run_block(job: BlockJob, span: Span, arena: int) -> int:
    """For one group of lanes. Returns the status."""
    problem = _problem(job, span, arena)
    if job.block == START:
        _start(job, problem)
        return 0
    saved = products_at(job, problem, job.outputs.products if job.block == SOLVE else job.inputs.products)
    if job.backward:
        _backward(job, problem, saved)
    elif job.block != SOLVE:
        _directions_or_step(job, problem, saved)
    elif holds_permutations(problem, job.inputs.order):
        _solve(job, problem, saved)
    else:
        return BAD_ORDER
    return 0


@kernel
def _problem(job: BlockJob, span: Span, arena: int) -> Problem:
    """The channel is normalised already, so no levels are needed."""
    settings = job.settings
    shape = shape_of(
        job.sizes, settings.ridge, settings.feedback, True, settings.exponent, settings.priorities, False, 1
    )
    users = job.sizes.users.shape[1]
    antennas = largest(job.sizes.users, ANTENNAS)
    channel = channel_at(arena, job.inputs.channel, span.first, users, antennas, job.sizes.tx_antennas)
    wiring = empty(arena, 1, job.sizes.tx_antennas if job.sizes.wiring else 0, job.sizes.tx_chains)
    load(wiring, Span(0, 1), job.sizes.wiring, REAL_PARTS, False)
    priorities = load_priorities(shape, settings.priorities, span, arena)
    return Problem(channel, empty(arena, 1, 0, 0), priorities, wiring, shape, span, 1)


@kernel
def _start(job: BlockJob, problem: Problem) -> None:
    """Forward or backward. The backward pass makes the start again, which is cheap beside the layers."""
    state = blank_state(problem)
    settings = read(problem, empty(state.order.arena, 1, 1, LEARNED_SETTINGS), job.inputs.settings, REAL_PARTS)
    found = fill_start(problem, state, settings, job.variant, True)
    if job.backward:
        d_rx_digital = read(problem, state.rx_digital, job.d_outputs.rx_digital, COMPLEX_PARTS)
        d_tx_analog = read(problem, state.tx_analog, job.d_outputs.tx_analog, COMPLEX_PARTS)
        write(
            problem, undo_start(problem, found, settings, d_rx_digital, d_tx_analog), job.d_inputs.settings, REAL_PARTS
        )
    else:
        write_three(problem, state[:3], matrices_of(job.outputs), COMPLEX_PARTS)


@kernel
def _solve(job: BlockJob, problem: Problem, saved: Products) -> None:
    state = state_in(saved)
    clear(state.tx_digital)
    clear(state.feedback)
    for block in range(3):
        load(state[block], problem.span, matrices_of(job.inputs)[block], COMPLEX_PARTS, IS_SINGLE)
    assign(state.order, load_order(problem, job.inputs.order))
    add_to_diagonal(state.feedback, spread(1.0))
    combiner, channels = stream_channels(problem, state)
    reduced = reduce(problem, state, tx_whitener(problem, state), combiner, channels)
    if job.variant:
        take_greedy_order(problem, state, reduced)
    solved = update_tx_digital(problem, state, reduced, True)
    for kept, product in (
        (saved.combiner, combiner),
        (saved.channels, channels),
        (saved.whitener, reduced.whitener),
        (saved.whitened, reduced.whitened),
        (saved.inverse, solved.inverse),
        (saved.residual, solved.residual),
        (saved.weighted_residual, (state.order.H @ solved.residual) @ state.tx_digital.H),
    ):
        assign(kept, product)
    for column, number in enumerate((reduced.noise, solved.power + TINY, cost(problem, solved.moment))):
        saved.numbers[0, column] = join(number, 0.0)
    write(problem, state.tx_digital, job.outputs.tx_digital, COMPLEX_PARTS)
    write(problem, state.feedback, job.outputs.feedback, COMPLEX_PARTS)
    write(problem, some_columns(saved.numbers, SCORE, 1), job.outputs.score, REAL_PARTS)
    store_order(problem, state.order, job.outputs.order)


@kernel
def _directions_or_step(job: BlockJob, problem: Problem, saved: Products) -> None:
    state = state_in(saved)
    values = _values(job, problem, saved)
    kept = spread(0.0)
    noise = saved.numbers[0, NOISE].real
    power = saved.numbers[0, POWER].real
    score = saved.numbers[0, SCORE].real
    reduced = Reduced(saved.combiner, saved.channels, noise, saved.whitener, saved.whitened)
    gradients = blank_gradients(problem, state)
    add_gradients(
        problem, state, reduced, saved.weighted_residual, power, spread(1.0), kept, gradients, gradients.rx_digital
    )
    directions = to_directions(problem, state, gradients, Solution(score, saved.whitener, power, noise), values)
    write_three(problem, directions, directions_of(job.outputs), REAL_PARTS)
    if job.block == DIRECTIONS:
        for block in range(3):
            write(
                problem,
                sizes(problem, state, block, by_rows(directions)[block]),
                sizes_of(job.outputs)[block],
                REAL_PARTS,
            )
        return
    velocity = read_three(problem, saved, velocity_of(job.inputs), REAL_PARTS)
    update_velocity(problem, state, directions, velocity, values, _scores(job, problem, saved), _controller(job))
    moved = (copy(state.rx_digital), copy(state.rx_analog), copy(state.tx_analog))
    move(problem, moved, velocity)
    write_three(problem, velocity, velocity_of(job.outputs), REAL_PARTS)
    write_three(problem, moved, matrices_of(job.outputs), COMPLEX_PARTS)


@kernel
def _backward(job: BlockJob, problem: Problem, saved: Products) -> None:
    """The directions and the step write their gradient in the products, and the solve takes that on to P, F and T."""
    channel = problem.channel
    address = job.d_inputs.channel
    d_channel = channel_at(
        channel.arena, address, problem.span.first, channel.count, channel.rows if address else 0, channel.columns
    )
    clear(d_channel)
    if job.block == SOLVE:
        _solve_backward(job, problem, saved, d_channel)
        return
    d = products_at(job, problem, job.d_inputs.products)
    values = _values(job, problem, saved)
    for field in range(len(d)):
        clear(d[field])
    d_values = zeros_like(values)
    d_directions = read_three(problem, saved, directions_of(job.d_outputs), REAL_PARTS)
    if job.block == DIRECTIONS:
        _sizes_backward(job, problem, saved, d, d_directions)
    else:
        _step_backward(job, problem, saved, values, d, d_values, d_directions)
    undo_directions(problem, saved, values, d_directions, d, d_values, d_channel)
    if job.block == DIRECTIONS:
        write(problem, some_columns(d_values, LOADING_F, STEP_COUNT - LOADING_F), job.d_inputs.steps, REAL_PARTS)
    else:
        d_weights = undo_learned_values(problem, saved, values, d_values, job.inputs.weights, job.single_weights, d)
        write(problem, d_weights, job.d_inputs.weights, REAL_PARTS)


@kernel
def _solve_backward(job: BlockJob, problem: Problem, saved: Products, d_channel: Stack) -> None:
    given = job.d_outputs
    address = job.d_outputs.products
    source = products_at(job, problem, address) if address else saved
    d = Products(
        copy_or_zeros(source.rx_digital, address),
        copy_or_zeros(source.rx_analog, address),
        copy_or_zeros(source.tx_analog, address),
        source.order,
        copy_or_zeros(source.tx_digital, address),
        read(problem, saved.feedback, given.feedback, COMPLEX_PARTS),
        copy_or_zeros(source.combiner, address),
        copy_or_zeros(source.channels, address),
        copy_or_zeros(source.whitener, address),
        source.whitened,
        source.inverse,
        source.residual,
        copy_or_zeros(source.weighted_residual, address),
        copy_or_zeros(source.numbers, address),
    )
    add(d.tx_digital, read(problem, saved.tx_digital, given.tx_digital, COMPLEX_PARTS), spread(1.0))
    add_at(d.numbers, SCORE, read_number_or(problem, given.score, spread(0.0)))
    undo_solve(problem, saved, d, d_channel)
    for block in range(3):
        _limit_gradient(d[block])
    write_three(problem, d[:3], matrices_of(job.d_inputs), COMPLEX_PARTS)


@kernel
def _limit_gradient(gradient: Stack) -> None:
    """The clip of blocks/gradient_limit.py, which as a hook would cost a twentieth of a training step."""
    for m in range(gradient.count):
        for i in range(gradient.rows):
            for j in range(gradient.columns):
                entry = gradient[m, i, j]
                gradient[m, i, j] = join(_clipped(entry.real), _clipped(entry.imag))


@kernel
def _clipped(part: Real) -> Real:
    return minimum(maximum(part, -MOST_GRADIENT), MOST_GRADIENT)


@kernel
def _sizes_backward(job: BlockJob, problem: Problem, saved: Products, d: Products, d_directions: Triple) -> None:
    state = state_in(saved)
    directions = by_rows(read_three(problem, saved, directions_of(job.outputs), REAL_PARTS))
    for block in range(3):
        if sizes_of(job.d_outputs)[block]:
            found = sizes(problem, state, block, directions[block])
            d_rows = by_rows(d_directions)[block]
            d_sizes = read(problem, found, sizes_of(job.d_outputs)[block], REAL_PARTS)
            for m in range(found.columns):
                d_size2 = 0.5 * d_sizes[0, m].real / found[0, m].real
                undo_squared_size(
                    problem, state, block, m, one(directions[block], m), d_size2, one(d_rows, m), d.rx_digital
                )


@kernel
def _step_backward(
    job: BlockJob, problem: Problem, saved: Products, values: Stack, d: Products, d_values: Stack, d_directions: Triple
) -> None:
    """From the gradients in the moved matrices and the new velocity, to those in the directions."""
    arena = values.arena
    d_velocity = read_three(problem, saved, velocity_of(job.d_outputs), REAL_PARTS)
    velocity = read_three(problem, saved, velocity_of(job.outputs), REAL_PARTS)
    undo_move(saved, velocity, read_three(problem, saved, matrices_of(job.d_outputs), COMPLEX_PARTS), d, d_velocity)
    sums = StepGradients(
        d_directions,
        d_velocity,
        d_values,
        zeros(arena, 1, 1, 3),
        zeros(arena, 1, HIDDEN, INPUTS),
        zeros(arena, 1, 3 * BLOCK_OUTPUTS, HIDDEN),
        d.rx_digital,
    )
    undo_velocity(
        problem,
        state_in(saved),
        read_three(problem, saved, directions_of(job.outputs), REAL_PARTS),
        read_three(problem, saved, velocity_of(job.inputs), REAL_PARTS),
        values,
        _scores(job, problem, saved),
        _controller(job),
        not job.settings.training,
        sums,
    )
    add_at(d.numbers, SCORE, sums.scores[0, 0].real)
    for column, address in ((1, job.d_inputs.last_score), (2, job.d_inputs.best_score)):
        write(problem, some_columns(sums.scores, column, 1), address, REAL_PARTS)
        if not job.inputs.last_score:  # in a first layer J itself stands for the earlier two
            add_at(d.numbers, SCORE, sums.scores[0, column].real)
    write_three(problem, d_velocity, velocity_of(job.d_inputs), REAL_PARTS)
    write(problem, sums.control_hidden, job.d_inputs.control_hidden, REAL_PARTS)
    write(problem, sums.control_output, job.d_inputs.control_output, REAL_PARTS)


@kernel
def _values(job: BlockJob, problem: Problem, saved: Products) -> Stack:
    """The numbers of `Steps`: a layer's learned ones, or the last four alone for the directions."""
    values = zeros(problem.channel.arena, 1, 1, STEP_COUNT)
    if job.block == DIRECTIONS:
        load(
            some_columns(values, LOADING_F, STEP_COUNT - LOADING_F),
            problem.span,
            job.inputs.steps,
            REAL_PARTS,
            IS_SINGLE,
        )
    else:
        feature = log_mse_feature(saved.numbers[0, SCORE].real, problem.shape.streams)
        set_learned_values(values, job.inputs.weights, job.single_weights, feature)
        shorten(values, spread(job.settings.caution), spread(1.0))
    return values


@kernel
def _scores(job: BlockJob, problem: Problem, saved: Products) -> tuple[Real, Real, Real]:
    score = saved.numbers[0, SCORE].real
    return (
        score,
        read_number_or(problem, job.inputs.last_score, score),
        read_number_or(problem, job.inputs.best_score, score),
    )


@kernel
def _controller(job: BlockJob) -> Controller:
    return Controller(job.inputs.control_hidden, job.inputs.control_output, job.single_weights)
