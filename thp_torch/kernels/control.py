"""Compiled implementation of blocks/control.py.

A block is a stack with one matrix for each user's P, or for each RF chain.
"""

from typing import NamedTuple

from thp_torch.blocks.control import (
    BLOCK_OUTPUTS,
    HIDDEN,
    INPUT_SCALE,
    LEAST_OVERLAP,
    LEAST_SIZE2,
    OUTPUT_SCALE,
    PROGRESS_SCALE,
    SIZE_SCALE,
)
from thp_torch.kernels.simd.compiler import kernel

from .problem import SNR, Problem, band_mean, band_sum, log_mse_feature, share
from .simd.lanes import Real, abs2, join, log, minimum, real_dot, spread, sqrt
from .simd.memory import read_number
from .simd.stack import Stack, empty, summed

DOT, NEW, OLD, SIZE2 = range(4)  # what is observed of each row: ⟨d, v⟩, ‖d‖², ‖v‖², and the size of d squared


class Controller(NamedTuple):
    """The addresses of its two matrices, 0 if the layer has none."""

    hidden: int
    output: int
    single: bool


@kernel
def observe(direction: Stack, velocity: Stack) -> Stack:
    """[rows, 4]. The caller sets the sizes."""
    seen = empty(direction.arena, 1, direction.count, 4)
    for m in range(direction.count):
        dot = spread(0.0)
        new = spread(0.0)
        old = spread(0.0)
        for i in range(direction.rows):
            for j in range(direction.columns):
                d = direction[m, i, j]
                v = velocity[m, i, j]
                dot = dot + real_dot(d, v)
                new = new + abs2(d)
                old = old + abs2(v)
        for column, value in enumerate((dot, new, old)):
            seen[m, column] = join(summed(direction, value), 0.0)
    return seen


@kernel
def whole_block(problem: Problem, seen: Stack, rows: int, over_band: bool) -> tuple[Real, Real]:
    """The block's cosine, and the mean of its rows' squared sizes. With `over_band` each subcarrier has `rows`."""
    dot = spread(0.0)
    new = spread(0.0)
    old = spread(0.0)
    size2 = spread(0.0)
    for m in range(seen.rows):
        counts = share(problem, m // rows) if over_band else spread(1.0)
        dot = dot + counts * seen[m, DOT].real
        new = new + counts * seen[m, NEW].real
        old = old + counts * seen[m, OLD].real
        size2 = size2 + counts * seen[m, SIZE2].real
    if over_band:
        dot = band_sum(problem, dot)
        new = band_sum(problem, new)
        old = band_sum(problem, old)
        size2 = band_mean(problem, size2)
    return dot / sqrt(new * old + LEAST_OVERLAP), size2 / float(rows) + LEAST_SIZE2


@kernel
def set_block_inputs(inputs: Stack, block: int, cosine: Real, mean2: Real) -> None:
    inputs[0, 2 * block] = join(cosine, 0.0)
    inputs[0, 2 * block + 1] = join(log(mean2) * SIZE_SCALE + 1.0, 0.0)


@kernel
def outputs(
    problem: Problem, inputs: Stack, scores: tuple[Real, Real, Real], controller: Controller
) -> tuple[Stack, Stack]:
    """The hidden values and the outputs. `inputs` comes with those of the blocks, and gets the rest here."""
    inputs[0, 6] = join(log_mse_feature(scores[0], problem.shape.streams), 0.0)
    for k in (1, 2):
        inputs[0, 6 + k] = join(log(positive(log(scores[0] / scores[k]) * PROGRESS_SCALE)) * 0.5, 0.0)
    inputs[0, 9] = join(1.0 if problem.shape.is_wired else 0.0, 0.0)
    inputs[0, 10] = join(1.0, 0.0)
    hidden = _times(controller.hidden, controller.single, HIDDEN, inputs, INPUT_SCALE)
    for k in range(HIDDEN):
        hidden[0, k] = join(hidden[0, k].real / sqrt(1.0 + abs2(hidden[0, k])), 0.0)
    return hidden, _times(controller.output, controller.single, 3 * BLOCK_OUTPUTS, hidden, OUTPUT_SCALE)


@kernel
def row_features(seen: Stack, m: int, cosine: Real, mean2: Real) -> tuple[Real, Real]:
    """How the cosine and the size of row m differ from those of its block."""
    size2 = seen[m, SIZE2].real + LEAST_SIZE2
    turned = seen[m, DOT].real / sqrt(seen[m, NEW].real * seen[m, OLD].real + LEAST_OVERLAP) - cosine
    return turned, (size2 - mean2) / (size2 + mean2)


@kernel
def row_factors(output: Stack, block: int, seen: Stack, m: int, cosine: Real, mean2: Real) -> tuple[Real, Real, Real]:
    """On the step, the momentum and the damping of row m."""
    first = block * BLOCK_OUTPUTS
    turned, larger = row_features(seen, m, cosine, mean2)
    step = output[0, first].real + output[0, first + 1].real * turned + output[0, first + 2].real * larger
    momentum = output[0, first + 3].real + output[0, first + 4].real * turned + output[0, first + 5].real * larger
    return positive(step), positive(momentum), positive(output[0, first + 6].real)


@kernel
def strength(problem: Problem) -> Real:
    """The mean SNR of a stream, on the logarithmic scale that the learned start takes as its input."""
    total = spread(0.0)
    for group in range(problem.groups):
        for m in range(problem.levels.columns):
            total += share(problem, group) * problem.levels[group, SNR, m].real
    return minimum(
        log(1.0 + band_mean(problem, total) / float(problem.levels.columns * problem.shape.streams)) / 6.0 - 1.0, 1.5
    )


@kernel
def positive(x: Real) -> Real:
    return x + sqrt(1.0 + x * x)


@kernel
def _times(address: int, single: bool, rows: int, vector: Stack, factor: float) -> Stack:
    """A real matrix of plain numbers, times the row `vector`."""
    out = empty(vector.arena, 1, 1, rows)
    for i in range(rows):
        total = spread(0.0)
        for k in range(vector.columns):
            total += vector[0, k].real * read_number(address, i * vector.columns + k, single)
        out[0, i] = join(total * factor, 0.0)
    return out
