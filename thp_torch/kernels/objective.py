"""Compiled implementation of blocks/objective.py. Values for each stream are a row [1, D], in encoding order."""

from thp_torch.kernels.simd.compiler import kernel

from .linalg import row_of
from .problem import Problem, State, band_mean
from .simd.lanes import Real, exp, join, log, spread
from .simd.stack import Stack
from .tolerances import TINY


@kernel
def priorities_in_order(problem: Problem, state: State) -> Stack:
    return row_of(problem.priorities, 0) @ state.order.H


@kernel
def power(base: Real, exponent: float) -> Real:
    return exp(log(base) * exponent)


@kernel
def weigh(problem: Problem, state: State, errors: Stack) -> Real:
    """Replace the MSEs by the stream weights w, and return their `moment`.

    Subcarriers must share one scale, and any will do. So only a narrowband problem's weights get a mean of 1.
    """
    priorities = priorities_in_order(problem, state)
    size = errors.columns
    total = spread(0.0)
    value = moment(problem, priorities, errors)
    for k in range(size):
        weight = priorities[0, k].real / errors[0, k].real
        for _ in range(problem.shape.exponent):
            weight *= errors[0, k].real
        total = total + weight
        errors[0, k] = join(weight, 0.0)
    factor = spread(1.0) if problem.shape.is_wideband else float(size) / total
    for k in range(size):
        errors[0, k] = join(errors[0, k].real * factor + TINY, 0.0)
    return value


@kernel
def moment(problem: Problem, priorities: Stack, errors: Stack) -> Real:
    """The weighted mean of m^p, or of log m."""
    shares = spread(0.0)
    total = spread(0.0)
    for k in range(errors.columns):
        term = spread(1.0) if problem.shape.exponent else log(errors[0, k].real)
        for _ in range(problem.shape.exponent):
            term *= errors[0, k].real
        shares = shares + priorities[0, k].real
        total = total + priorities[0, k].real * term
    return total / shares


@kernel
def cost(problem: Problem, moments: Real) -> Real:
    """The score, from the `moment`s summed over the groups."""
    mean = band_mean(problem, moments)
    exponent = problem.shape.exponent
    if exponent != 1:
        mean = power(mean, 1 / exponent) if exponent else exp(mean)
    return mean * float(problem.shape.streams)
