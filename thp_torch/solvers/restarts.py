"""Several starts for a sub-connected array, where it matters which panel begins on which stream."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from thp_torch.solvers.engines.task import Designed
from thp_torch.solvers.request import Request
from thp_torch.solvers.warm import cost_of

STARTS = 8


def best_of_wirings(solve: Callable[[Request], Designed], request: Request) -> Designed:
    """Solve with the RF chains numbered in several ways, and keep each sample's best."""
    system = request.system
    best, history, *_ = solve(request)
    for shift in sorted({k * system.tx_chains // STARTS for k in range(STARTS)} - {0}):
        renumbered = replace(system, connection=np.roll(system.wiring, shift, 1).tolist())
        design, other, *_ = solve(request._replace(system=renumbered))
        design = design.with_fields(
            tx_analog=design.tx_analog.roll(-shift, -1), tx_digital=design.tx_digital.roll(-shift, -2)
        )
        with torch.no_grad():
            is_better = cost_of(design, request) < (1 - 1e-6) * cost_of(best, request)
        best = design.where(is_better, best)
        history = history and other and other.where(is_better.flatten(), history)
    return Designed(best, history)
