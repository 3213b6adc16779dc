"""The digital stage behind a user's own analog parts, as plain values that a file can hold.

Such a checkpoint is that of the module which gives T and F, with this record added.
"""

from typing import Any

from torch import nn

from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.base import options_of
from thp_torch.solvers.options import NAMES
from thp_torch.solvers.own_analog import OwnAnalog
from thp_torch.solvers.saving.settings import apply_option
from thp_torch.support.modules import uncompiled
from thp_torch.system import System


def analog_module(network: nn.Module) -> nn.Module:
    """The module that gives T and F, if `network` is our digital stage behind one; and else `network` itself."""
    inner = uncompiled(network)
    return inner.analog if isinstance(inner, OwnAnalog) and isinstance(inner.analog, nn.Module) else network


def stage_of(network: OwnAnalog) -> dict[str, Any]:
    """What to keep in the file."""
    solver = network.solver
    return {"iterations": solver.iterations, "tolerance": solver.tolerance, "options": options_of(network).as_dict()}


def with_stage(analog: nn.Module, stage: Any, system: System, source: str) -> OwnAnalog:
    """`analog`, with the digital stage that `stage_of` has described in the file `source`."""
    if not (isinstance(stage, dict) and stage.keys() == {"iterations", "tolerance", "options"}):
        raise ValueError(f"{source} has a damaged record of its digital stage. Save the network again.")
    network = OwnAnalog(Accelerated(system, stage["iterations"], tolerance=stage["tolerance"]), analog)
    for name, value in stage["options"].items():
        apply_option(network, name, value, NAMES, source)
    return network
