"""The engines for each kind of task, the fastest first."""

from torch import Tensor

from thp_torch.blocks.denormalisation import state_of
from thp_torch.blocks.search import search_sweep
from thp_torch.blocks.start import matched_analog
from thp_torch.solvers.engines.blockwise.engine import BLOCKWISE
from thp_torch.solvers.engines.compiled import capabilities, launch
from thp_torch.solvers.engines.plain import TORCH
from thp_torch.solvers.engines.select import Engine, never_declines
from thp_torch.solvers.engines.task import Task
from thp_torch.solvers.engines.truncated import TRUNCATED


def _analog_parts(task: Task) -> tuple[Tensor, Tensor]:
    problem = task.problem()
    start = task.request.start
    if task.sweep is None or start is None:
        return matched_analog(problem)
    state = search_sweep(problem, state_of(problem, start), *task.sweep)
    return state.tx_analog, state.rx_analog


# A whole design.
DESIGN = (Engine("compiled", capabilities.declines_design, launch.design), TRUNCATED, BLOCKWISE, TORCH)
# T and F alone, [samples, 1, ...]: BCD's matched ones, or those of the request's start after a sweep of the search.
ANALOG_PARTS = (
    Engine("compiled", capabilities.declines_call, launch.analog_parts),
    Engine("torch", never_declines, _analog_parts),
)
