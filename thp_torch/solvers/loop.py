"""The one loop that runs exact solvers and unfolded networks alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import state_of
from thp_torch.blocks.gradient_limit import limit_gradient
from thp_torch.blocks.iterate import CompiledSolution, Iterate, measured
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.request import Request
from thp_torch.support.tensors import anywhere, everywhere

MOST_WAITING = 16  # states, which bounds the memory of a long run


class Plan(NamedTuple):
    """What to run."""

    layers: Sequence[Iteration]  # taken in turn, and again from the first if there are more iterations
    iterations: int
    tolerance: float = 0.0  # a sample stops when the relative decrease of J in an iteration is below this
    window: int = 1  # iterations over which that relative decrease is averaged
    keep_best: bool = False  # return each sample's best iterate, after a final MMSE update, and not its last
    balance: Tensor | None = None  # offset and slope of the exponent of the power allocation for SER
    feedback: bool = True  # False holds U at I: a linear design
    backprop_iterations: int | None = None  # the number of iterations at the end that are differentiated
    precision: str = "double"


@dataclass(frozen=True)
class History:
    """How each sample's run went.

    Attributes:
        objective: [..., iterations + 1], the sum MSE of the initialisation and of each iterate. A sample that has
            stopped repeats its last value. For wideband CSI it is the mean over the subcarriers.
        iterations: [...], how many iterations each sample ran.
        converged: [...], whether it met the tolerance.
    """

    objective: Tensor
    iterations: Tensor
    converged: Tensor

    def where(self, condition: Tensor, other: "History") -> "History":
        """This history in the samples where `condition` [samples] holds, and `other` in the rest."""
        length = max(self.objective.shape[1], other.objective.shape[1])
        mine = _continued(self.objective, length)
        theirs = _continued(other.objective, length)
        return History(
            mine.where(condition[:, None], theirs),
            self.iterations.where(condition, other.iterations),
            self.converged.where(condition, other.converged),
        )


def _continued(objective: Tensor, length: int) -> Tensor:
    """[samples, length], with the last column repeated."""
    return objective[:, torch.arange(length).clamp(max=objective.shape[1] - 1)]


def begin(problem: Problem, plan: Plan, request: Request) -> Iterate:
    """The first iterate: the first layer's own, or the request's start in the samples where that is the better."""
    layer = plan.layers[0]
    cold = measured(problem, layer.begin(problem, request.order))
    if request.start is None:
        return cold
    # A stream that was blocked has no power in the earlier design, and no step would ever give it any.
    warm = layer.resume(problem, state_of(problem, request.start), request.order).state
    better = warm.where(warm.score < cold.state.score, cold.state)
    return layer.resume(problem, better, request.order)


class RunResult(NamedTuple):
    """Of `run`."""

    kept: State  # each sample's result
    last: Iterate
    history: History | None  # with one batch axis


def run(
    problem: Problem,
    plan: Plan,
    iterate: Iterate,
    record: bool,
    best: State | None = None,
) -> RunResult:
    """Iterate until every sample has stopped. `best` is the best state of earlier iterations, if there were any."""
    iterate = measured(problem, iterate)
    kept = _Kept(iterate.state, may_look=problem.compiled is not None)
    if best is not None:
        kept.take(best, ~(iterate.state.score <= best.score))
    scores = [iterate.state.score]
    mark = kept.score  # at the beginning of the window
    running = torch.ones_like(mark, dtype=torch.bool)
    counts = torch.zeros_like(mark, dtype=torch.long)
    for index in range(plan.iterations):
        layer = plan.layers[index % len(plan.layers)]
        iterate = _checked(layer, problem, layer(problem, iterate))
        state = iterate.state
        if record:
            scores.append(state.score.where(running, scores[-1]) if plan.tolerance else state.score)
        if plan.keep_best or plan.tolerance:
            is_accepted = running & (state.score < kept.score) if plan.keep_best else running
            kept.take(state, is_accepted)
        counts = counts + running
        if plan.tolerance and (index + 1) % plan.window == 0:
            # An iterate that is still well above the best one is exploring, and has not settled.
            change = torch.maximum(mark, state.score.detach()) - kept.score
            running = running & (change > plan.tolerance * plan.window * mark)
            mark = kept.score
            if not anywhere(running):
                break
    takes_last = plan.iterations > 0 and not (plan.keep_best or plan.tolerance)
    result = iterate.state if takes_last else kept.state()
    history = History(torch.stack(scores, -1), counts, converged=~running) if record else None
    return RunResult(result, iterate, history)


class _Kept:
    """Each sample's latest accepted state.

    Most are soon replaced, so they are merged only at the end. If it `may_look` at the values, as on the CPU, it then
    leaves out those that no sample has kept, which spares their part of the backward pass too.
    """

    def __init__(self, first: State, may_look: bool) -> None:
        self.merged = first
        self.may_look = may_look
        self.score = first.score.detach()
        self.waiting: list[tuple[State, Tensor]] = []

    def take(self, state: State, accepted: Tensor) -> None:
        self.score = state.score.detach().where(accepted, self.score)
        self.waiting.append((state, accepted))
        if not self.may_look or len(self.waiting) == MOST_WAITING:
            self.state()

    def state(self) -> State:
        needed = list[tuple[State, Tensor]]()
        is_replaced = torch.zeros_like(self.score, dtype=torch.bool)
        for state, accepted in reversed(self.waiting):
            # The last always stays, so that every layer's weights get a gradient, if only of zero.
            if not needed or anywhere(accepted & ~is_replaced):
                needed.append((state, accepted))
                is_replaced = is_replaced | accepted
        if self.may_look and everywhere(is_replaced):
            self.merged = needed.pop()[0]
        for state, accepted in reversed(needed):
            self.merged = state.where(accepted, self.merged)
        self.waiting = []
        return self.merged


def _checked(layer: Iteration, problem: Problem, following: Iterate) -> Iterate:
    """What `layer` has returned, with its true J and with a limit on its gradient."""
    if not isinstance(following, Iterate):
        raise TypeError(
            f"{type(layer).__name__}.forward must return an Iterate, but returned {type(following).__name__}. "
            "End it with `return thp.blocks.solve(problem, iterate.updated(...))`."
        )
    state = following.state
    # Between built-in layers the gradient passes through the solve, and a compiled one limits it itself.
    if not (type(layer) is AcceleratedIteration and isinstance(following.solution, CompiledSolution)):
        for matrix in (state.rx_digital, state.rx_analog, state.tx_analog):
            limit_gradient(matrix)
    return measured(problem, following)
