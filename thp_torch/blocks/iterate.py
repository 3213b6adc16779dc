"""What one iteration hands to the next, and the solve that ends an iteration."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.blocks.folding import CHOICE_EVERY, with_best_folding, with_best_streams
from thp_torch.blocks.order import best_order
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.blocks.steps import Reduced, measure, reduce, update_tx_digital
from thp_torch.structure.streams import split_streams
from thp_torch.structure.subbands import first_in_subband
from thp_torch.support.modules import has_gradient_hooks
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import take_rows


class Moves(NamedTuple):
    """A step of P, F and T: `rx_digital` is added to P, and `rx_analog` and `tx_analog` are real angles for `turn`.

    Each is shaped like its matrix, or is 0 before the first step.

    >>> import thp_torch as thp
    >>> thp.blocks.Moves(tx_analog=0.1).rx_digital
    0.0
    """

    rx_digital: Tensor | float = 0.0
    rx_analog: Tensor | float = 0.0
    tx_analog: Tensor | float = 0.0


@dataclass(frozen=True)
class Solution:
    """The products of a solve, from which the directions are computed.

    Nothing is cached here. A cached product would keep the grad mode of its first reader, and `torch.utils.checkpoint`
    needs a layer's second run to do what its first did.
    """

    problem: Problem
    state: State
    reduced: Reduced
    residual: Tensor  # R = U − GB

    @property
    def weighted_residual(self) -> Tensor:
        """RWᴴ, with its rows in the users' order."""
        return take_rows(self.residual, self.state.order.argsort(-1)) @ self.state.tx_digital.mH

    @property
    def power(self) -> Tensor:
        """‖B‖², [samples, subcarriers, 1, 1, 1]; the mean over subcarriers that share P, like the next product."""
        digital = self.state.tx_digital
        seen = self.reduced.gram @ digital if self.problem.hybrid else digital
        power = self.problem.shared((seen * digital.conj()).real.sum((-2, -1)))
        return power.clamp(min=0)[..., None, None, None] + tiny(seen)

    @property
    def negative_gradient(self) -> Tensor:
        """g_m = R_m (H_m B)ᴴ / ‖B‖² − X_m: minus the gradient in X_m, scaled by the noise term's curvature."""
        weighted_residual = self.weighted_residual
        if self.problem.hybrid:
            weighted_residual = weighted_residual @ self.reduced.adjoint
        arriving = split_streams(weighted_residual, self.problem.system.user_streams) @ self.problem.adjoint
        return self.problem.shared(arriving) * self.power.reciprocal() - self.reduced.combiner


@dataclass(frozen=True)
class CompiledSolution:
    """The result of a compiled solve. Its `products` are in the kernels' own layout."""

    problem: Problem
    state: State
    products: Tensor
    unclaimed: dict[Any, Any] = field(default_factory=dict)  # one call gives all three directions, which wait here

    @property
    def is_hooked(self) -> bool:
        """Whether a user has a hook on W, U or J. A kernel's gradient passes through the products, and not those."""
        state = self.state
        return any(map(has_gradient_hooks, (state.tx_digital, state.feedback, state.objective)))


@dataclass(frozen=True)
class Iterate:
    """What one layer hands to the next: the state, and the layers' memory of earlier steps. Change it with `updated`.

    Attributes:
        state: the matrices, a `State`.
        velocity: the last step of an `AcceleratedIteration`, a `Moves`.
        memory: whatever one of your layers wants to tell the next, such as a momentum or the hidden state of a
            recurrent network. It is None before the first layer. Set it with `iterate.updated(memory=...)`. The blocks
            and the built-in layers pass it on unchanged.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.solve(problem, iterate.updated(memory={"count": 1})).memory
    {'count': 1}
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

    def updated(self, **changes: Any) -> "Iterate":
        """This iterate with new matrices or a new `memory`, as in `updated(tx_analog=T, memory=momentum)`."""
        memory = changes.pop("memory", self.memory)
        return replace(self, state=replace(self.state, **changes) if changes else self.state, memory=memory)

    @property
    def is_solved(self) -> bool:
        """Whether the state is as the last solve left it."""
        return self.solution is not None and self.solution.state is self.state


def solve(problem: Problem, iterate: Iterate, *, joint: bool = True, keep_order: bool = False) -> Iterate:
    r"""The iterate with the best W and U for its P, F and T, and with their J. End each of your layers with this.

    With E = GT in encoding order and c = ‖X‖², one Cholesky factorisation gives all three:

    .. math::

        C C^H = I + E \, (T^H T)^{-1} E^H / c, \qquad U = C \operatorname{diag}(C)^{-1}, \qquad
        J = \sum_k C_{kk}^{-2} ,

    .. math::

        W = (T^H T)^{-1} E^H (C C^H)^{-1} U / c .

    The shapes are those of `State`.

    Args:
        joint: False holds U as it is, which is step 5 of the paper.
        keep_order: True holds the order. Otherwise a network with the greedy order first sorts the streams again.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> rotated = iterate.updated(tx_analog=iterate.state.tx_analog.conj())
    >>> bool((thp.blocks.solve(problem, rotated).state.score > iterate.state.score).all())
    True
    """
    reorder = iterate.reorder and joint and not keep_order
    blocks = problem.compiled
    found = blocks and blocks.solve(iterate.state, joint, reorder)
    if found:
        solution: Solution | CompiledSolution = CompiledSolution(problem, *found)
    else:
        may_choose = joint and not keep_order and iterate.count % CHOICE_EVERY == 0
        solution = _solution(problem, iterate.state, joint, reorder, may_choose)
    return replace(iterate, state=solution.state, solution=solution)


def _solution(problem: Problem, state: State, joint: bool, reorder: bool, may_choose: bool = False) -> Solution:
    if problem.rx_subband > 1:  # a layer may have moved the copies apart
        order = first_in_subband(state.order, problem.rx_subband, 1)
        state = replace(state, rx_digital=problem.shared(state.rx_digital), order=order)
    reduced = reduce(problem, state)
    if may_choose and not problem.feedback and problem.objective.inputs == "coded":
        state = with_best_streams(problem, state, reduced)
        reduced = reduce(problem, state)
    elif may_choose and problem.chooses_folding:
        state = with_best_folding(problem, state, reduced, reorder)
        if problem.is_crowded is not None:  # P may have changed
            reduced = reduce(problem, state)
    elif reorder and not problem.chooses_folding:
        state = replace(state, order=best_order(problem, reduced, "greedy"))
    state, residual = update_tx_digital(problem, state, reduced, joint)
    return Solution(problem, state, reduced, residual)


def solved(problem: Problem, iterate: Iterate) -> Iterate:
    """The iterate; solved anew if its state has changed since the last solve, or if that was for another problem."""
    is_current = iterate.solution is not None and iterate.solution.problem is problem and iterate.is_solved
    return iterate if is_current else solve(problem, iterate)


def solution_of(problem: Problem, iterate: Iterate) -> Solution:
    """The products of a solved iterate, as torch holds them."""
    if isinstance(iterate.solution, Solution):
        return iterate.solution
    return replace(_solution(problem, iterate.state, joint=True, reorder=False), state=iterate.state)


def measured(problem: Problem, iterate: Iterate) -> Iterate:
    """The iterate with the J that its state really has, if a layer changed the state and did not solve."""
    return iterate if iterate.is_solved else replace(iterate, state=measure(problem, iterate.state))
