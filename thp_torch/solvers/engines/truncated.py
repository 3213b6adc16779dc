"""The engine of `backprop_iterations`: a run without gradients, of which only the end is run again with them."""

from dataclasses import replace

import torch
from torch.autograd import forward_ad

from thp_torch.blocks.iterate import Iterate, Moves, solve
from thp_torch.blocks.state import State
from thp_torch.solvers import loop
from thp_torch.solvers.engines import select
from thp_torch.solvers.engines.blockwise.engine import problem_for
from thp_torch.solvers.engines.compiled import capabilities, launch
from thp_torch.solvers.engines.plain import design_of
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.solvers.loop import History, RunResult


def _declines(task: Task) -> str | None:
    tail = task.plan.backprop_iterations
    if tail is None or tail >= task.plan.iterations:
        return "backprop_iterations is not set below the number of iterations"
    if task.analog is not None:
        return "fixed analog parts are first whitened away in torch"
    return None if task.wants_gradient() else "no gradient is wanted"


def _run(task: Task) -> Designed:
    """The design of the whole run, with gradients through its last solve and `backprop_iterations` before that.

    A solver that runs until it settles has no last iterations of its own: each sample's best may come at any time.
    It takes the gradient of `backprop_iterations` further iterations from its result, and keeps the result's values.
    """
    plan = task.plan
    tail = task.plan.backprop_iterations or 0
    problem = problem_for(task)
    settles = plan.keep_best and plan.window > 1
    early = plan._replace(iterations=plan.iterations - (0 if settles else tail))
    # no_grad alone would let forward mode through, and it would then disagree with backward mode.
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
        kept, last, history = select.run(task._replace(plan=early, record=True), FIRST_ITERATIONS)
    assert history is not None
    # Only a layer that ends in a joint solve leaves a U that another joint solve would give again.
    joint = not any(isinstance(layer, BCDIteration) and not layer.joint for layer in plan.layers)
    if settles and tail:
        further = plan._replace(iterations=tail, tolerance=0)
        moved = loop.run(problem, further, solve(problem, Iterate(kept)), record=False).last.state
        kept = _with_gradient_of(moved, kept)
    if settles or tail == 0:
        return design_of(task, problem, solve(problem, Iterate(kept), joint=joint).state, history)
    best = solve(problem, Iterate(kept), joint=joint).state if plan.keep_best else None
    layers = plan.layers[early.iterations :] if len(plan.layers) > 1 else plan.layers
    iterate = solve(problem, last, joint=joint and early.iterations > 0, keep_order=True)
    state, _, late = loop.run(problem, plan._replace(layers=layers, iterations=tail), iterate, True, best)
    assert late is not None
    objective = torch.cat([history.objective, late.objective[:, 1:]], -1)
    return design_of(task, problem, state, History(objective, history.iterations + late.iterations, late.converged))


def _first_iterations(task: Task) -> RunResult:
    problem = problem_for(task)
    return loop.run(problem, task.plan, loop.begin(problem, task.plan, task.request), record=True)


def _with_gradient_of(moved: State, state: State) -> State:
    """`state` in value, with the gradients that P, F and T have in `moved`."""
    matrices = {}
    for name in Moves._fields:
        zero_with_gradient = getattr(moved, name) - getattr(moved, name).detach()
        matrices[name] = getattr(state, name) + zero_with_gradient
    return replace(state, **matrices)


FIRST_ITERATIONS = (
    select.Engine("compiled", capabilities.declines_run, launch.first_iterations),
    select.Engine("torch", select.never_declines, _first_iterations),
)
TRUNCATED = select.Engine("truncated", _declines, _run)
