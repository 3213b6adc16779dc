"""The backward pass of a learned step: its move, its velocity, its controller and its numbers."""

from typing import NamedTuple

from thp_torch.blocks.control import (
    BLOCK_OUTPUTS,
    INPUT_SCALE,
    LEAST_OVERLAP,
    LEAST_SIZE2,
    OUTPUT_SCALE,
    PROGRESS_SCALE,
    SIZE_SCALE,
)
from thp_torch.kernels.simd.compiler import kernel

from ..control import DOT, NEW, OLD, SIZE2, Controller, row_features
from ..heavy_ball import (
    DAMPING,
    MOMENTUM,
    STEP,
    F,
    Observed,
    P,
    T,
    Triple,
    by_rows,
    factors_of,
    observed,
    real_rows,
    scale_of_row,
)
from ..linalg import energy, scale
from ..problem import Problem, State, log_mse_feature
from ..saved import SCORE, Products
from ..simd.lanes import Real, abs2, conj, join, log, maximum, spread, sqrt
from ..simd.memory import read_number
from ..simd.stack import Stack, empty, one, zeros_like
from .terms import add, add_at, dot


class StepGradients(NamedTuple):
    """What `undo_velocity` adds to."""

    directions: Triple
    velocity: Triple  # comes as the gradient in the new velocity, and ends as that in the old
    values: Stack
    scores: Stack  # in J now, the last J, and the best before
    control_hidden: Stack
    control_output: Stack
    rx_digital: Stack  # the size of P's direction is relative to P


@kernel
def undo_move(saved: Products, velocity: Triple, d_moved: Triple, d: Products, d_velocity: Triple) -> None:
    """P + v; and X ∘ u for F and T, with u = (1 + jv) / √(1 + v²)."""
    add(d.rx_digital, d_moved[P], spread(1.0))
    add(d_velocity[P], d_moved[P], spread(1.0))
    for block in (F, T):
        phases = saved[block]
        angles = velocity[block]
        d_phases = d[block]
        d_angles = d_velocity[block]
        for m in range(phases.count):
            for i in range(phases.rows):
                for j in range(phases.columns):
                    tangent = angles[m, i, j].real
                    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                    d_phase = d_moved[block][m, i, j] * conj(join(cosine, tangent * cosine))
                    d_phases[m, i, j] = d_phases[m, i, j] + d_phase
                    d_angles[m, i, j] = d_angles[m, i, j] + (d_phase * conj(phases[m, i, j])).imag * cosine * cosine


@kernel
def undo_velocity(
    problem: Problem,
    state: State,
    changes: Triple,
    velocity: Triple,
    values: Stack,
    scores: tuple[Real, Real, Real],
    controller: Controller,
    through_inputs: bool,
    d: StepGradients,
) -> None:
    """v ← momentum · v + step · d / (1 + damping · size). Without `through_inputs` the controller's are constants."""
    directions = by_rows(changes)
    moves = by_rows(velocity)
    is_controlled = controller.hidden != 0
    d_directions = by_rows(d.directions)
    d_moves = by_rows(d.velocity)
    found = observed(problem, state, directions, moves, scores, controller)
    d_seen = (zeros_like(found.seen[P]), zeros_like(found.seen[F]), zeros_like(found.seen[T]))
    d_found = Observed(d_seen, zeros_like(found.wholes), found.inputs, found.hidden, zeros_like(found.output))
    for block in range(3):
        step = values[0, STEP + block].real
        momentum = values[0, MOMENTUM + block].real
        damping = values[0, DAMPING + block].real
        for m in range(directions[block].count):
            factors = factors_of(found, is_controlled, block, m)
            d_move = one(d_moves[block], m)
            size = sqrt(found.seen[block][m, SIZE2].real)
            share = 1.0 / (1.0 + damping * factors[2] * size)
            length = step * factors[0] * share
            d_momentum = dot(d_move, one(moves[block], m))
            d_length = dot(d_move, one(directions[block], m))
            d_step = d_length * share
            d_divisor = 0.0 - d_length * length * share
            add_at(d.values, STEP + block, d_step * factors[0])
            add_at(d.values, MOMENTUM + block, d_momentum * factors[1])
            add_at(d.values, DAMPING + block, d_divisor * size * factors[2])
            d_seen[block][m, SIZE2] = join(d_divisor * damping * factors[2] * 0.5 / size, 0.0)
            add(one(d_directions[block], m), d_move, length)
            scale(d_move, momentum * factors[1])
            if is_controlled:
                d_factors = (d_step * step, d_momentum * momentum, d_divisor * size * damping)
                _undo_row_factors(found, block, m, factors, d_factors, through_inputs, d_found)
    if is_controlled:
        d_inputs = _undo_network(found, controller, d_found.output, d)
        if through_inputs:
            _undo_inputs(problem, found, scores, d_inputs, d_found, d.scores)
    for block in range(3):
        for m in range(directions[block].count):
            direction = one(directions[block], m)
            move = one(moves[block], m)
            d_dot = d_seen[block][m, DOT].real
            d_size2 = d_seen[block][m, SIZE2].real
            undo_squared_size(problem, state, block, m, direction, d_size2, one(d_directions[block], m), d.rx_digital)
            if is_controlled and through_inputs:
                add(one(d_directions[block], m), direction, 2.0 * d_seen[block][m, NEW].real)
                add(one(d_directions[block], m), move, d_dot)
                add(one(d_moves[block], m), direction, d_dot)
                add(one(d_moves[block], m), move, 2.0 * d_seen[block][m, OLD].real)


@kernel
def undo_squared_size(
    problem: Problem,
    state: State,
    block: int,
    m: int,
    direction: Stack,
    d_size2: Real,
    d_direction: Stack,
    d_rx_digital: Stack,
) -> None:
    """‖d‖² over the row's scale, which for P is ‖P‖²."""
    divisor = scale_of_row(problem, state, block, m)
    add(d_direction, direction, 2.0 * d_size2 / divisor)
    if block == P:
        add(one(d_rx_digital, m), one(state.rx_digital, m), -2.0 * (d_size2 / divisor) * (energy(direction) / divisor))


@kernel
def _undo_row_factors(
    found: Observed,
    block: int,
    m: int,
    factors: tuple[Real, Real, Real],
    d_factors: tuple[Real, Real, Real],
    through_inputs: bool,
    d_found: Observed,
) -> None:
    """Each factor is f = positive(x), with f′ = 2f² / (1 + f²), and x is linear in the row's two features."""
    seen = found.seen[block]
    whole = found.wholes[0, block]
    d_turned = spread(0.0)
    d_larger = spread(0.0)
    turned, larger = row_features(seen, m, whole.real, whole.imag)
    for k in range(3):
        square = factors[k] * factors[k]
        first = block * BLOCK_OUTPUTS + 3 * k
        d_sum = d_factors[k] * 2.0 * square / (1.0 + square)
        add_at(d_found.output, first, d_sum)
        if k < 2:  # the damping's factor is the same for all rows
            add_at(d_found.output, first + 1, d_sum * turned)
            add_at(d_found.output, first + 2, d_sum * larger)
            d_turned += d_sum * found.output[0, first + 1].real
            d_larger += d_sum * found.output[0, first + 2].real
    if through_inputs:
        size2 = seen[m, SIZE2].real + LEAST_SIZE2
        mean2 = whole.imag
        d_seen = d_found.seen[block]
        d_larger = 2.0 * d_larger / ((size2 + mean2) * (size2 + mean2))
        d_seen[m, SIZE2] = d_seen[m, SIZE2] + d_larger * mean2
        d_found.wholes[0, block] = d_found.wholes[0, block] - join(d_turned, d_larger * size2)
        _undo_cosine((seen[m, DOT].real, seen[m, NEW].real, seen[m, OLD].real), d_turned, d_seen, m)


@kernel
def _undo_cosine(sums: tuple[Real, Real, Real], d_cosine: Real, d_seen: Stack, m: int) -> None:
    """cosine = ⟨d, v⟩ / √(‖d‖² ‖v‖²), of three `sums` to which row m belongs."""
    inverse = 1.0 / sqrt(sums[NEW] * sums[OLD] + LEAST_OVERLAP)
    d_product = -0.5 * d_cosine * (sums[DOT] * inverse) * inverse
    for column, term in enumerate(
        (d_cosine * inverse, d_product * (sums[OLD] * inverse), d_product * (sums[NEW] * inverse))
    ):
        d_seen[m, column] = d_seen[m, column] + term


@kernel
def _undo_network(found: Observed, controller: Controller, d_output: Stack, d: StepGradients) -> Stack:
    """Two matrices, with h = s / √(1 + s²) between them. Returns the gradient in the inputs."""
    d_hidden = _undo_matrix(
        controller.output, controller.single, found.hidden, OUTPUT_SCALE, d_output, d.control_output
    )
    for k in range(d_hidden.columns):
        rest = 1.0 - abs2(found.hidden[0, k])
        d_hidden[0, k] = d_hidden[0, k] * (rest * sqrt(maximum(rest, 0.0)))
    return _undo_matrix(controller.hidden, controller.single, found.inputs, INPUT_SCALE, d_hidden, d.control_hidden)


@kernel
def _undo_matrix(address: int, single: bool, vector: Stack, factor: float, d_product: Stack, d_matrix: Stack) -> Stack:
    """product = factor · matrix · vector. Sets `d_matrix`, and returns the gradient in the vector."""
    d_vector = zeros_like(vector)
    for i in range(d_matrix.rows):
        d_row = d_product[0, i].real * factor
        for k in range(vector.columns):
            d_matrix[i, k] = join(d_row * vector[0, k].real, 0.0)
            add_at(d_vector, k, d_row * read_number(address, i * vector.columns + k, single))
    return d_vector


@kernel
def _undo_inputs(
    problem: Problem,
    found: Observed,
    scores: tuple[Real, Real, Real],
    d_inputs: Stack,
    d_found: Observed,
    d_scores: Stack,
) -> None:
    """Each block's cosine and log size; the log-MSE feature; and asinh of the progress, twice."""
    for block in range(3):
        seen = found.seen[block]
        d_seen = d_found.seen[block]
        d_whole = d_found.wholes[0, block]
        d_cosine = d_whole.real + d_inputs[0, 2 * block].real
        d_mean2 = d_whole.imag + d_inputs[0, 2 * block + 1].real * SIZE_SCALE / found.wholes[0, block].imag
        sums = (spread(0.0), spread(0.0), spread(0.0))
        for m in range(seen.rows):
            sums = (sums[DOT] + seen[m, DOT].real, sums[NEW] + seen[m, NEW].real, sums[OLD] + seen[m, OLD].real)
        for m in range(seen.rows):
            _undo_cosine(sums, d_cosine, d_seen, m)
            d_seen[m, SIZE2] = d_seen[m, SIZE2] + d_mean2 / float(real_rows(problem, block))
    add_at(d_scores, 0, d_inputs[0, 6].real * _feature_slope(scores[0], problem.shape.streams))
    for k in (1, 2):
        progress = log(scores[0] / scores[k]) * PROGRESS_SCALE
        d_log_ratio = d_inputs[0, 6 + k].real * (0.5 * PROGRESS_SCALE) / sqrt(1.0 + progress * progress)
        add_at(d_scores, 0, d_log_ratio / scores[0])
        add_at(d_scores, k, 0.0 - d_log_ratio / scores[k])


@kernel
def _feature_slope(score: Real, streams: int) -> Real:
    """The derivative of `log_mse_feature` in J."""
    return (log_mse_feature(score, streams) > -1.5) / (3.0 * score)


@kernel
def undo_learned_values(
    problem: Problem, saved: Products, values: Stack, d_values: Stack, weights: int, single: bool, d: Products
) -> Stack:
    """Each value is a constant times exp(offset + slope · feature). Returns the gradient in the weights, [13, 2]."""
    score = saved.numbers[0, SCORE].real
    d_feature = spread(0.0)
    feature = log_mse_feature(score, problem.shape.streams)
    d_weights = empty(values.arena, 1, values.columns, 2)
    for k in range(values.columns):
        d_exponent = d_values[0, k].real * values[0, k].real
        d_weights[k, 0] = join(d_exponent, 0.0)
        d_weights[k, 1] = join(d_exponent * feature, 0.0)
        d_feature += d_exponent * read_number(weights, 2 * k + 1, single)
    add_at(d.numbers, SCORE, d_feature * _feature_slope(score, problem.shape.streams))
    return d_weights
