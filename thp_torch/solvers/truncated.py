"""`backprop_iterations`: a run without gradients, compiled if it can be, of which only the end is differentiated."""

from dataclasses import replace

import torch

from thp_torch.blocks.iterate import Iterate, Moves, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.solvers import launch
from thp_torch.solvers.bcd import BCDIteration
from thp_torch.solvers.loop import History, Plan, begin, run
from thp_torch.solvers.request import Request


def run_truncated(problem: Problem, plan: Plan, request: Request, tail: int) -> tuple[State, History]:
    """The state that `run` would keep, with gradients through its last solve and `tail` iterations before that.

    A solver that runs until it settles has no last iterations of its own: each sample's best may come at any time.
    It takes the gradient of `tail` further iterations from its result, and keeps the result's values.
    """
    settles = plan.keep_best and plan.window > 1
    early = plan._replace(iterations=plan.iterations - (0 if settles else tail))
    kept, last, history = _head(early, request, problem.feedback)
    # Only a layer that ends in a joint solve leaves a U that another joint solve would give again.
    joint = not any(isinstance(layer, BCDIteration) and not layer.joint for layer in plan.layers)
    if settles and tail:
        further = plan._replace(iterations=tail, tolerance=0)
        moved = run(problem, further, solve(problem, Iterate(kept)), record=False).last.state
        kept = _with_gradient_of(moved, kept)
    if settles or tail == 0:
        return solve(problem, Iterate(kept), joint=joint).state, history
    best = solve(problem, Iterate(kept), joint=joint).state if plan.keep_best else None
    layers = plan.layers[early.iterations :] if len(plan.layers) > 1 else plan.layers
    iterate = solve(problem, last, joint=joint and early.iterations > 0, keep_order=True)
    state, _, late = run(problem, plan._replace(layers=layers, iterations=tail), iterate, True, best)
    assert late is not None
    objective = torch.cat([history.objective, late.objective[:, 1:]], -1)
    return state, History(objective, history.iterations + late.iterations, late.converged)


@torch.no_grad()
def _head(plan: Plan, request: Request, feedback: bool) -> tuple[State, Iterate, History]:
    """The kept state, the last iterate and the history, as constants."""
    head = launch.head(request, plan, feedback)
    if head is None:
        problem = request.problem(feedback)  # one of its own, as what a problem caches here has no gradient
        kept, last, history = run(problem, plan, begin(problem, plan, request), True)
        assert history is not None
        return kept, last, history
    if isinstance(plan.layers[0], BCDIteration):
        return head.kept, Iterate(head.last, relaxed=head.velocity), head.history
    scores, (rx_digital, rx_analog, tx_analog) = head.history.objective, head.velocity
    last = Iterate(
        head.last,
        Moves(rx_digital, rx_analog.real, tx_analog.real),
        count=plan.iterations,
        earlier=(scores[:, -2], scores[:, :-1].amin(-1)) if scores.shape[1] > 1 else None,
        reorder=feedback and isinstance(request.order, str) and request.order == "greedy",
    )
    return head.kept, last, head.history


def _with_gradient_of(moved: State, state: State) -> State:
    changes = {name: getattr(moved, name) - getattr(moved, name).detach() for name in Moves._fields}
    return replace(state, **{name: getattr(state, name) + change for name, change in changes.items()})
