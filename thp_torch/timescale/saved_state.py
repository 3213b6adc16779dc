"""The file in which a `TwoTimescale` saves its phases and the state of TOSCA."""

from typing import NamedTuple

import torch
from torch import nn

from thp_torch.files.access import PathLike
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.solvers.saving.digests import digest
from thp_torch.system import System
from thp_torch.timescale.tosca import TOSCA

STATE_FORMAT = "two-timescale state"
STATE_VERSION = 2


class SavedParts(NamedTuple):
    """What the file holds of a `TwoTimescale`, or must agree with."""

    phases: dict[str, nn.Parameter]  # under their names, in the optimizer's order
    optimizer: TOSCA
    frames: int
    phase_bits: int | None
    system: System


def save_state(path: PathLike, parts: SavedParts) -> None:
    states = parts.optimizer.state
    tensors: dict[str, torch.Tensor] = dict(parts.phases)
    if parts.frames:
        tensors |= {f"{name}_gradient": states[phases]["running_gradient"] for name, phases in parts.phases.items()}
    scale = states.get(parts.phases["tx_phases"], {}).get("gradient_scale")
    if scale is not None:
        tensors["gradient_scale"] = scale
    header = {
        "frames": parts.frames,
        "param_groups": parts.optimizer.state_dict()["param_groups"],
        "phase_bits": parts.phase_bits,
        "wiring": digest(parts.system.wiring),
    }
    save_tensors(path, STATE_FORMAT, STATE_VERSION, tensors, header)


@torch.no_grad()
def load_state(path: PathLike, parts: SavedParts) -> None:
    """Into the phases and the optimizer of `parts`, which stay as they are if the file does not fit them."""
    tensors, header = load_tensors(path, STATE_FORMAT, STATE_VERSION)
    for name, phases in parts.phases.items():
        if tensors[name].shape != phases.shape:
            found = list(tensors[name].shape)
            raise ValueError(f"{path} holds {name} of shape {found}, but this module's are {list(phases.shape)}.")
    own_wiring = digest(parts.system.wiring)
    if header.get("wiring", own_wiring) != own_wiring:  # release 0.4 did not record it
        raise ValueError(f"{path} was saved for another `connection`. Make the TwoTimescale with the same System.")
    saved_bits = header.get("phase_bits")
    if saved_bits != parts.phase_bits:
        raise ValueError(f"{path} was saved with phase_bits={saved_bits}. Make the TwoTimescale with the same.")
    state = {
        index: {"step": header["frames"], "running_gradient": tensors[f"{name}_gradient"]}
        for index, name in enumerate(parts.phases if header["frames"] else ())
    }
    if "gradient_scale" in tensors:
        state[0]["gradient_scale"] = tensors["gradient_scale"]
    for name, phases in parts.phases.items():
        phases.copy_(tensors[name])
    parts.optimizer.load_state_dict({"state": state, "param_groups": header["param_groups"]})
