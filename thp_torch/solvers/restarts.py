"""Several initialisations for a sub-connected array, where it matters which panel begins on which stream."""

from dataclasses import replace

import numpy as np
import torch

from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.fallback import with_unreliable_in_double
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.warm import cost_of

STARTS = 8
LEAST_DECREASE = 1e-6  # relative: a smaller one may be rounding


def best_of_wirings(first: Designed, task: Task) -> Designed:
    """Run the task again with the RF chains numbered in other ways, and keep each sample's best, `first` included."""
    request = task.request
    chains = request.system.tx_chains
    best = first.design
    history = first.history
    for shift in sorted({k * chains // STARTS for k in range(STARTS)} - {0}):
        found = _with_chains_shifted(task, shift)
        with torch.no_grad():
            is_better = cost_of(found.design, request) < (1 - LEAST_DECREASE) * cost_of(best, request)
        best = found.design.where(is_better, best)
        if history is not None and found.history is not None:
            history = found.history.where(is_better.flatten(), history)
    return Designed(best, history)


def _with_chains_shifted(task: Task, shift: int) -> Designed:
    """Design for the RF chains rotated by `shift` places, and give each chain its own number back."""
    system = task.request.system
    renumbered = replace(system, connection=np.roll(system.wiring, shift, 1).tolist())
    shifted = task._replace(request=task.request._replace(system=renumbered))
    found = with_unreliable_in_double(select.run(shifted, lists.DESIGN), shifted)
    tx_analog = found.design.tx_analog.roll(-shift, -1)
    tx_digital = found.design.tx_digital.roll(-shift, -2)
    return Designed(found.design.with_fields(tx_analog=tx_analog, tx_digital=tx_digital), found.history)
