"""Which calls get compiled blocks."""

import warnings
from dataclasses import replace

from thp_torch.blocks.problem import Problem
from thp_torch.solvers import loop
from thp_torch.solvers.engines.blockwise.kernel_blocks import KernelBlocks
from thp_torch.solvers.engines.compiled import capabilities
from thp_torch.solvers.engines.plain import design_of
from thp_torch.solvers.engines.select import Engine
from thp_torch.solvers.engines.task import Designed, Task, is_followed
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.support.modules import in_forward_mode


def _declines(task: Task) -> str | None:
    request = task.request
    if task.analog is not None or not request.hybrid or request.csi.subcarriers > 1:
        return "its blocks are for hybrid designs on one subcarrier"
    if all(isinstance(layer, BCDIteration) for layer in task.plan.layers):
        return "BCD spends its time in the phase sweeps, which it does not have"
    if in_forward_mode():
        return "it has no forward-mode derivatives"
    if request.objective.priorities is not None and is_followed([request.objective.priorities]):
        return "a gradient in the users' weights is wanted"
    return capabilities.declines_problem(task)


def problem_for(task: Task) -> Problem:
    """The task's problem, with compiled blocks unless this engine declines or torch is forced."""
    is_compiled = task.request.csi.hints.engine != "torch" and _declines(task) is None
    return replace(task.problem(), make_compiled=KernelBlocks) if is_compiled else task.problem()


def _run(task: Task) -> Designed:
    problem = problem_for(task)
    first = loop.begin(problem, task.plan, task.request)
    result = loop.run(problem, task.plan, first, task.record)
    found = design_of(task, problem, result.kept, result.history)
    bypassed = problem.compiled.bypassed
    if any(solution.is_hooked for solution in bypassed):
        warnings.warn(
            "A hook on state.tx_digital, feedback or objective was registered after a direction or a step had read "
            "that state, and so misses a part of the gradient. Register it first, or use thp.use_fused(False).",
            stacklevel=2,
        )
    bypassed.clear()  # they refer to the problem, and such a cycle would keep the graph alive
    return found


BLOCKWISE = Engine("blockwise", _declines, _run)
