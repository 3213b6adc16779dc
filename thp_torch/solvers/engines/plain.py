"""The torch engine, which is the definition of every design."""

from thp_torch.blocks.denormalisation import OVERFLOW, denormalise, is_finite
from thp_torch.blocks.final_update import final_update
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.reliability import is_reliable
from thp_torch.blocks.state import State
from thp_torch.solvers import loop
from thp_torch.solvers.engines.compiled.capabilities import changed_layer
from thp_torch.solvers.engines.select import Engine, never_declines
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.fixed_analog import design_on_effective
from thp_torch.solvers.warm import has_feasible_analog
from thp_torch.support.export import require


def design_of(task: Task, problem: Problem, state: State, history: loop.History | None) -> Designed:
    """The design from the state that a run has kept: its final MMSE update, and the caller's units."""
    request = task.request
    plan = task.plan
    design = denormalise(problem, final_update(problem, state, plan.balance) if plan.keep_best else state, request.csi)
    is_whole = is_finite(design)
    reliable = is_whole & is_reliable(problem, state) if plan.precision == "single" else None
    if reliable is None:
        require(is_whole, OVERFLOW, FloatingPointError)
    if changed_layer(plan.layers):
        require(
            has_feasible_analog(design, request) | ~is_whole.all(),
            "A layer left T or F without unit modulus, or T not zero where it is not wired. Move them with "
            "thp.blocks.turn or end with .sgn(), and leave them alone when problem.hybrid is False.",
        )
    return Designed(design, history, reliable)


def _run(task: Task) -> Designed:
    if task.analog is not None:
        tx_analog, rx_analog, solve_digital = task.analog
        return Designed(design_on_effective(solve_digital, task.request, tx_analog, rx_analog))
    problem = task.problem()
    first = loop.begin(problem, task.plan, task.request)
    result = loop.run(problem, task.plan, first, task.record)
    return design_of(task, problem, result.kept, result.history)


TORCH = Engine("torch", never_declines, _run)
