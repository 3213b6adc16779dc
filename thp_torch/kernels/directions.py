"""Compiled implementation of blocks/directions.py. Each direction replaces its descent; angles are the real parts.

`values` holds the numbers of `Steps` in a row.
"""

from thp_torch.blocks.step_sizes import Steps
from thp_torch.kernels.simd.compiler import kernel

from .iterate import NegativeGradients, Solution
from .linalg import cholesky, combine, copy, energy, invert_lower, row_of, scale, solve, trace
from .problem import CHAINS, Problem, State
from .simd.lanes import conj, join, real_dot, spread, sqrt
from .simd.products import gram
from .simd.stack import Stack, one, rewind, top, transposed
from .steps import chain_energy
from .tolerances import TINY

LOADING_F, LOADING_T, ROTATION, IN_SPAN = (
    Steps._fields.index(name) for name in ("loading_f", "loading_t", "rotation", "in_span")
)


@kernel
def to_directions(
    problem: Problem, state: State, gradients: NegativeGradients, solution: Solution, values: Stack
) -> tuple[Stack, Stack, Stack]:
    """The directions of P, F and T, in the place of their negative gradients."""
    rx_digital_direction(problem, state, gradients, values)
    if problem.shape.hybrid:
        rx_analog_direction(problem, state, gradients, solution, values)
        tx_analog_direction(problem, state, gradients, solution, values)
    return gradients.rx_digital, gradients.rx_analog, gradients.tx_analog


@kernel
def rx_digital_direction(problem: Problem, state: State, gradients: NegativeGradients, values: Stack) -> None:
    """Turn the negative gradient in P into its direction, stretched along the rotations of a user's streams."""
    mark = top(values)
    users = problem.shape.sizes.shape[1]
    for m in range(gradients.rx_digital.count):
        digital = one(state.rx_digital, m)
        direction = one(gradients.rx_digital, m)
        scale(direction, spread(1.0 / chain_energy(problem, m % users)))
        rotation = direction @ digital.H
        combine(rotation, spread(1.0), copy(rotation.H), spread(-1.0))
        combine(direction, spread(1.0), rotation @ digital, values[0, ROTATION].real / (energy(digital) + TINY))
        rewind(values, mark)


@kernel
def rx_analog_direction(
    problem: Problem, state: State, gradients: NegativeGradients, solution: Solution, values: Stack
) -> None:
    """Turn the negative gradient in F into the angles of ΔF = (PᴴP + εI)⁻¹ Pᴴ g."""
    mark = top(values)
    reciprocal = 1.0 / solution.power
    scale(gradients.rx_gram, reciprocal)
    for m in range(gradients.rx_analog.count):
        normal = one(gradients.rx_gram, m)
        descent = one(gradients.rx_analog, m)
        phases = one(state.rx_analog, m)
        change = solve(
            normal, descent, values[0, LOADING_F].real * trace(normal) / float(problem.shape.sizes[CHAINS, m])
        )
        for i in range(phases.rows):
            for j in range(phases.columns):
                descent[i, j] = join((change[i, j] * conj(phases[i, j])).imag * reciprocal, 0.0)
        rewind(values, mark)


@kernel
def tx_analog_direction(
    problem: Problem, state: State, gradients: NegativeGradients, solution: Solution, values: Stack
) -> None:
    """Turn the negative gradient in T into the angles of ΔT = (GᴴR / c − B) Wᴴ (WWᴴ + εI)⁻¹."""
    mark = top(values)
    analog = state.tx_analog
    descent = gradients.tx_analog
    normal = gradients.tx_gram
    reciprocal = 1.0 / solution.noise
    scale(normal, reciprocal)
    loading = values[0, LOADING_T].real * trace(normal) / float(normal.rows)
    if problem.shape.is_wired:
        change = analog @ normal
        combine(change, spread(-1.0), descent, reciprocal)
        for j in range(analog.columns):
            scale(row_of(transposed(change), j), 1.0 / (normal[j, j].real + loading + TINY))
    else:
        combine(descent, reciprocal, analog, loading)
        change = descent @ gram(invert_lower(cholesky(normal, loading)).H)
    for i in range(analog.rows):
        for j in range(analog.columns):
            angle = (change[i, j] * conj(analog[i, j])).imag
            descent[i, j] = join(angle, 0.0)
            change[i, j] = analog[i, j] * angle
    absorbed = analog @ (gram(solution.whitener.H) @ (analog.H @ change))
    in_span = values[0, IN_SPAN].real
    for i in range(analog.rows):
        for j in range(analog.columns):
            descent[i, j] = descent[i, j] + in_span * real_dot(absorbed[i, j], analog[i, j])
    rewind(values, mark)


@kernel
def turn(phases: Stack, angles: Stack) -> None:
    """Turn each phase by the arctangent of its angle, in place."""
    for m in range(phases.count):
        for i in range(phases.rows):
            for j in range(phases.columns):
                tangent = angles[m, i, j].real
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                phases[m, i, j] = phases[m, i, j] * join(cosine, tangent * cosine)
