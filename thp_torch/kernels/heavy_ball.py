"""Compiled implementation of the step of solvers/accelerated.py: its numbers, its velocity and its move."""

from typing import NamedTuple

from thp_torch.blocks.control import INPUTS
from thp_torch.blocks.step_sizes import Steps
from thp_torch.kernels.simd.compiler import kernel

from .control import (
    NEW,
    SIZE2,
    Controller,
    observe,
    outputs,
    row_factors,
    set_block_inputs,
    whole_block,
)
from .directions import turn
from .linalg import combine, energy
from .loop import at_feature
from .problem import ANTENNAS, CHAINS, Problem, State, total
from .simd.lanes import Real, exp, join, spread, sqrt
from .simd.stack import Stack, empty, one, regroup, transposed, zeros
from .start import wired_antennas
from .tolerances import TINY

UNTRAINED = tuple(Steps())
STEP, MOMENTUM, DAMPING = (Steps._fields.index(name) for name in ("step_p", "momentum_p", "damping_p"))
P, F, T = range(3)
Triple = tuple[Stack, Stack, Stack]  # something for each of P, F and T


class Observed(NamedTuple):
    """What the length of a step depends on. All but `seen` are the controller's."""

    seen: Triple  # what `observe` gives
    wholes: Stack  # each block's cosine and mean squared size, as the two parts of an entry
    inputs: Stack
    hidden: Stack
    output: Stack


@kernel
def set_learned_values(values: Stack, weights: int, single: bool, feature: Real) -> None:
    """The numbers of `Steps`, each scaled by exp(offset + slope · feature)."""
    for k in range(values.columns):
        values[0, k] = join(UNTRAINED[k] * exp(at_feature(weights, k, single, feature)), 0.0)


@kernel
def shorten(values: Stack, on_steps: Real, on_momenta: Real) -> None:
    for block in range(3):
        values[0, STEP + block] = values[0, STEP + block] * on_steps
        values[0, MOMENTUM + block] = values[0, MOMENTUM + block] * on_momenta


@kernel
def observed(
    problem: Problem,
    state: State,
    directions: Triple,
    moves: Triple,
    scores: tuple[Real, Real, Real],
    controller: Controller,
) -> Observed:
    """`directions` and `moves` are `by_rows`; `scores` are J now, the last J, and the best before."""
    seen = (observe(directions[P], moves[P]), observe(directions[F], moves[F]), observe(directions[T], moves[T]))
    inputs = zeros(state.order.arena, 1, 1, INPUTS)
    wholes = empty(state.order.arena, 1, 1, 3)
    for block in range(3 if problem.shape.hybrid else 1):
        for m in range(seen[block].rows):
            seen[block][m, SIZE2] = join(squared_size(problem, state, block, m, seen[block][m, NEW].real), 0.0)
        if controller.hidden:
            cosine, mean2 = whole_block(problem, seen[block], real_rows(problem, block), block == P)
            wholes[0, block] = join(cosine, mean2)
            set_block_inputs(inputs, block, cosine, mean2)
    hidden, output = outputs(problem, inputs, scores, controller) if controller.hidden else (inputs, inputs)
    return Observed(seen, wholes, inputs, hidden, output)


@kernel
def real_rows(problem: Problem, block: int) -> int:
    """How many users or RF chains a block has, without its padding."""
    return (problem.shape.sizes.shape[1], total(problem.shape.sizes, CHAINS), problem.shape.tx_chains)[block]


@kernel
def factors_of(found: Observed, is_controlled: bool, block: int, m: int) -> tuple[Real, Real, Real]:
    """On the step, the momentum and the damping of row m."""
    if not is_controlled:
        return spread(1.0), spread(1.0), spread(1.0)
    whole = found.wholes[0, block]
    return row_factors(found.output, block, found.seen[block], m, whole.real, whole.imag)


@kernel
def update_velocity(
    problem: Problem,
    state: State,
    changes: Triple,
    velocity: Triple,
    values: Stack,
    scores: tuple[Real, Real, Real],
    controller: Controller,
) -> None:
    """v ← momentum · v + step · d / (1 + damping · size of d), for every user's P and every RF chain."""
    directions = by_rows(changes)
    moves = by_rows(velocity)
    found = observed(problem, state, directions, moves, scores, controller)
    for block in range(3 if problem.shape.hybrid else 1):
        for m in range(directions[block].count):
            factors = factors_of(found, controller.hidden != 0, block, m)
            step = values[0, STEP + block].real * factors[0]
            momentum = values[0, MOMENTUM + block].real * factors[1]
            damping = values[0, DAMPING + block].real * factors[2]
            length = step / (1.0 + damping * sqrt(found.seen[block][m, SIZE2].real))
            combine(one(moves[block], m), momentum, one(directions[block], m), length)


@kernel
def move(problem: Problem, matrices: Triple, velocity: Triple) -> None:
    """P ← P + v, and F and T turn by theirs."""
    combine(matrices[P], spread(1.0), velocity[P], spread(1.0))
    if problem.shape.hybrid:
        turn(matrices[F], velocity[F])
        turn(matrices[T], velocity[T])


@kernel
def by_rows(triple: Triple) -> Triple:
    """Views with a matrix for each user's P, and for each RF chain."""
    rx_digital, rx_analog, tx_analog = triple
    return (
        rx_digital,
        regroup(rx_analog, rx_analog.count * rx_analog.rows),
        regroup(transposed(tx_analog), tx_analog.columns),
    )


@kernel
def squared_size(problem: Problem, state: State, block: int, m: int, norm2: Real) -> Real:
    """Of a direction's row m, from its squared norm."""
    return norm2 / scale_of_row(problem, state, block, m) + TINY


@kernel
def sizes(problem: Problem, state: State, block: int, direction: Stack) -> Stack:
    """As a row, for a direction that is `by_rows`."""
    found = empty(direction.arena, 1, 1, direction.count)
    for m in range(direction.count):
        found[0, m] = join(sqrt(squared_size(problem, state, block, m, energy(one(direction, m)))), 0.0)
    return found


@kernel
def scale_of_row(problem: Problem, state: State, block: int, m: int) -> Real:
    """What a direction's squared norm is divided by: ‖P‖², or the chain's phase shifters."""
    if block == P:
        return energy(one(state.rx_digital, m)) + TINY
    if block == F:
        return spread(float(problem.shape.sizes[ANTENNAS, m // state.rx_analog.rows]))
    return wired_antennas(problem, m)
