"""What one iteration hands to the next, and the solve that ends an iteration."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.blocks.order import best_order
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.blocks.steps import Reduced, measure, reduce, update_tx_digital
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import split_streams, take_rows


class Moves(NamedTuple):
    """A change of P, of F and of T, each shaped like its matrix; or 0 before the first."""

    rx_digital: Tensor | float = 0.0
    rx_analog: Tensor | float = 0.0
    tx_analog: Tensor | float = 0.0


@dataclass(frozen=True)
class Solution:
    """What a solve leaves behind for the directions."""

    problem: Problem
    state: State
    reduced: Reduced
    residual: Tensor  # R = U − GB

    @cached_property
    def weighted_residual(self) -> Tensor:
        """RWᴴ, with its rows in the users' order."""
        return take_rows(self.residual, self.state.order.argsort(-1)) @ self.state.tx_digital.mH

    @cached_property
    def power(self) -> Tensor:
        """‖B‖², [samples, subcarriers, 1, 1, 1]."""
        digital = self.state.tx_digital
        seen = self.reduced.gram @ digital if self.problem.hybrid else digital
        return (seen * digital.conj()).real.sum((-2, -1)).clamp(min=0)[..., None, None, None] + tiny(seen)

    @cached_property
    def negative_gradient(self) -> Tensor:
        """g_m = R_m (H_m B)ᴴ / ‖B‖² − X_m: minus the gradient in X_m, scaled by the noise term's curvature."""
        weighted_residual = (
            self.weighted_residual @ self.reduced.adjoint if self.problem.hybrid else self.weighted_residual
        )
        arriving = split_streams(weighted_residual, self.problem.system.user_streams) @ self.problem.adjoint
        return arriving * self.power.reciprocal() - self.reduced.combiner


@dataclass(frozen=True)
class CompiledSolution:
    """What a compiled solve leaves behind. Its `products` are in the kernels' own layout."""

    blocks: Any  # the `compiled` of its problem
    state: State
    products: Tensor
    unclaimed: dict[Any, Any] = field(default_factory=dict)  # one call gives all three directions, which wait here


@dataclass(frozen=True)
class Iterate:
    """A state, with the memory of how it was reached. Change it with `updated` or `dataclasses.replace`.

    Attributes:
        state: the matrices.
        velocity: the last accelerated step: a change of P, and angles for F and T.
        memory: yours, for what one of your layers tells the next. The built-in layers pass it on.
    """

    state: State
    velocity: Moves = Moves()  # noqa: RUF009 (a tuple, so safe to share)
    memory: Any = None
    # The rest is the built-in layers' own.
    relaxed: Moves = Moves()  # the last changes of BCD's relaxed steps  # noqa: RUF009
    solution: Solution | CompiledSolution | None = None  # of the last solve, which may be older than `state`
    count: int = 0  # of accelerated iterations so far
    earlier: tuple[Tensor, Tensor] | None = None  # the score before the last of them, and the best before it
    trust: Tensor | float = 1.0  # a factor on each sample's steps
    reorder: bool = False  # whether each solve takes the greedy order anew

    def updated(self, **matrices: Tensor) -> "Iterate":
        """This iterate with new matrices, as in `updated(tx_analog=T)`."""
        return replace(self, state=replace(self.state, **matrices))

    @property
    def is_solved(self) -> bool:
        """Whether the state is as the last solve left it."""
        return self.solution is not None and self.solution.state is self.state


def solve(problem: Problem, iterate: Iterate, *, joint: bool = True, keep_order: bool = False) -> Iterate:
    """The best W and U for the iterate's P, F and T, and their J. A greedy order is taken anew first.

    Without `joint`, U is held, which is step 5 of the paper.
    """
    reorder, blocks = iterate.reorder and joint and not keep_order, problem.compiled
    found = blocks and blocks.solve(iterate.state, joint, reorder)
    solution = CompiledSolution(blocks, *found) if found else _solution(problem, iterate.state, joint, reorder)
    return replace(iterate, state=solution.state, solution=solution)


def _solution(problem: Problem, state: State, joint: bool, reorder: bool) -> Solution:
    reduced = reduce(problem, state)
    if reorder:
        state = replace(state, order=best_order(problem, reduced, "greedy"))
    state, residual = update_tx_digital(problem, state, reduced, joint)
    return Solution(problem, state, reduced, residual)


def solved(problem: Problem, iterate: Iterate) -> Iterate:
    """The iterate; solved anew if its state has changed since the last solve."""
    return iterate if iterate.is_solved else solve(problem, iterate)


def solution_of(problem: Problem, iterate: Iterate) -> Solution:
    """The products of a solved iterate, as torch holds them."""
    if isinstance(iterate.solution, Solution):
        return iterate.solution
    return _solution(problem, iterate.state, joint=True, reorder=False)


def measured(problem: Problem, iterate: Iterate) -> Iterate:
    """The iterate with the J that its state really has, if a layer changed the state and did not solve."""
    return iterate if iterate.is_solved else replace(iterate, state=measure(problem, iterate.state))
