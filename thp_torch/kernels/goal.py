"""Twin of blocks/goal.py. Values for each stream are a row [1, D], in encoding order."""

from thp_torch.kernels.problem import Problem, State
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, exp, join, log, spread
from thp_torch.kernels.simd.stack import Stack
from thp_torch.support.linalg import TINY


@kernel
def priorities_in_order(problem: Problem, state: State) -> Stack:
    return problem.priorities @ state.order.H


@kernel
def power(base: Real, exponent: float) -> Real:
    return exp(log(base) * exponent)


@kernel
def weigh(problem: Problem, state: State, errors: Stack) -> Real:
    """Replace the MSEs by the stream weights w, and return the cost."""
    priorities, size = priorities_in_order(problem, state), errors.columns
    shares, weights, total = spread(0.0), spread(0.0), spread(0.0)
    for k in range(size):
        share, error = priorities[0, k].real, errors[0, k].real
        weight = share / error
        for _ in range(problem.exponent):
            weight *= error
        total += weight * error if problem.exponent else share * log(error)
        shares, weights, errors[0, k] = shares + share, weights + weight, join(weight, 0.0)
    for k in range(size):
        errors[0, k] = join(errors[0, k].real / weights * float(size) + TINY, 0.0)
    return (power(total / shares, 1 / problem.exponent) if problem.exponent else exp(total / shares)) * float(size)
