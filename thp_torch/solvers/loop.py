"""The one loop that runs exact solvers and unfolded networks alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import state_of
from thp_torch.blocks.iterate import Iterate, measured
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.request import Request
from thp_torch.support.tensors import anywhere


class Plan(NamedTuple):
    """What to run."""

    layers: Sequence[Iteration]  # taken in turn, and again from the first if there are more iterations
    iterations: int
    tolerance: float = 0.0  # a sample stops when J falls by less than this share in each iteration
    window: int = 1  # iterations over which that fall is averaged
    keep_best: bool = False  # return each sample's best iterate, after a final MMSE update, and not its last
    balance: Tensor | None = None  # offset and slope of the exponent of the power loading for SER
    feedback: bool = True  # False holds U at I: a linear design
    backprop_iterations: int | None = None  # differentiate only so many iterations at the end


@dataclass(frozen=True)
class History:
    """How each sample's run went.

    Attributes:
        objective: [..., iterations + 1], the sum MSE of the start and of each iterate. A sample that has
            stopped repeats its last value. For wideband CSI it is the mean over the subcarriers.
        iterations: [...], how many iterations each sample ran.
        converged: [...], whether it met the tolerance.
    """

    objective: Tensor
    iterations: Tensor
    converged: Tensor


def begin(problem: Problem, plan: Plan, request: Request) -> Iterate:
    """The first iterate: the first layer's own, or the request's start in the samples where that is the better."""
    layer = plan.layers[0]
    cold = measured(problem, layer.begin(problem, request.order))
    if request.start is None:
        return cold
    # A stream that was blocked has no power in the earlier design, and no step would ever give it any.
    warm = layer.resume(problem, state_of(problem, request.start), request.order).state
    return layer.resume(problem, warm.where(warm.score < cold.state.score, cold.state), request.order)


class Outcome(NamedTuple):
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
) -> Outcome:
    """Iterate until every sample has stopped. `best` is the best state of earlier iterations, if there were any."""
    iterate = measured(problem, iterate)
    kept = iterate.state if best is None else iterate.state.where(iterate.state.score <= best.score, best)
    scores, mark = [iterate.state.score], kept.score
    running = torch.ones_like(mark, dtype=torch.bool)
    counts = torch.zeros_like(mark, dtype=torch.long)
    for index in range(plan.iterations):
        iterate = _step(plan.layers[index % len(plan.layers)], problem, iterate)
        state = iterate.state
        if record:
            scores.append(state.score.where(running, scores[-1]))
        accepted = running & (state.score < kept.score) if plan.keep_best else running
        kept = state.where(accepted, kept) if plan.keep_best or plan.tolerance else state
        counts = counts + running
        if plan.tolerance and (index + 1) % plan.window == 0:
            # An iterate that is still well above the best one is exploring, and has not settled.
            change = torch.maximum(mark, state.score) - kept.score
            running = running & (change > plan.tolerance * plan.window * mark)
            mark = kept.score
            if not anywhere(running):
                break
    return Outcome(kept, iterate, History(torch.stack(scores, -1), counts, ~running) if record else None)


def _step(layer: Iteration, problem: Problem, iterate: Iterate) -> Iterate:
    following = layer(problem, iterate)
    if not isinstance(following, Iterate):
        raise TypeError(
            f"{type(layer).__name__}.forward must return an Iterate, but returned {type(following).__name__}. "
            "End it with `return thp.blocks.solve(problem, iterate.updated(...))`."
        )
    return measured(problem, following)
