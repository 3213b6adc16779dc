"""Trained networks in files. A file names its classes, and never causes an import."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from thp_torch.files.access import PathLike
from thp_torch.files.configs import as_mapping, build
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.solvers.accelerated import AcceleratedIteration
from thp_torch.solvers.architecture import STOCK_LAYERS, Architecture, Layout, class_name
from thp_torch.solvers.custom import built, is_layer_class
from thp_torch.solvers.iterative import Unfolded
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import imported, is_reference
from thp_torch.system import System

CHECKPOINT_FORMAT, CHECKPOINT_VERSION = "checkpoint", 2
VERSION_1_AIM = {"objective": "mse", "feedback": True}
MOST_KEYS_NAMED = 4


def save_checkpoint(network: nn.Module, path: PathLike, config: str = "") -> None:
    """Write `network` for `precoder(path, system)`. `config` is kept with it, to say how it was trained."""
    weights = network.state_dict() if isinstance(network, nn.Module) else {}
    if not weights:
        raise TypeError(f"Only a network has weights to save; got {type(network).__name__}, which has none.")
    if others := [name for name, value in weights.items() if not isinstance(value, Tensor)]:
        raise TypeError(
            f"A checkpoint holds only tensors, but {others[0]} in the state_dict is none. Make it a buffer."
        )
    aim = {"objective": network.objective, "feedback": network.feedback} if isinstance(network, Unfolded) else {}
    architecture = Architecture.of(network)
    if (
        architecture and not architecture.controller and aim == VERSION_1_AIM
    ):  # version 1 says it all, and every release reads that
        shape = {key: value for key, value in asdict(architecture).items() if key != "controller"}
        save_tensors(path, CHECKPOINT_FORMAT, 1, weights, {"network": shape, "config": config})
    else:
        header = {"layout": as_mapping(Layout.of(network)), "config": config, **aim}
        save_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION, weights, header)


def own_classes(path: PathLike) -> list[str]:
    """The names of the classes that loading `path` needs from the user."""
    return _layout(path, load_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)[1]).own_classes


def load_checkpoint(path: PathLike, system: System, network: Any = None) -> nn.Module:
    """The network in `path`, for any `system`.

    Args:
        network: for a network of your own: its layers' class, its own class, a function of `system` that makes it,
            or an instance, which is copied. Each may be given as `module:name`, and several as a list.
    """
    weights, header = load_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)
    supplied = [] if network is None else list(network) if isinstance(network, list | tuple) else [network]
    supplied = [imported(thing) if is_reference(thing) else thing for thing in supplied]
    module = _matching(path, _layout(path, header), system, supplied)
    load_weights(module, weights, str(path))
    if isinstance(module, Unfolded):
        aim = VERSION_1_AIM | header
        module.aim(str(aim["objective"]), module.user_weights)
        module.feedback = bool(aim["feedback"])
    return module


def load_weights(module: nn.Module, weights: Mapping[str, Tensor], source: str) -> None:
    """Load a state_dict at its own precision, or say which keys do not fit."""
    for name, part in module.named_modules():
        if isinstance(part, AcceleratedIteration):
            part.fit_to(weights, f"{name}.")
    own = module.state_dict(keep_vars=True)
    shared = [name for name in own if name in weights]
    faults = {
        "lacks": [name for name in own if name not in weights],
        "has no place for": [name for name in weights if name not in own],
        "has other shapes in": [
            f"{name} ({list(weights[name].shape)}, not {list(own[name].shape)})"
            for name in shared
            if not nn.parameter.is_lazy(own[name]) and weights[name].shape != own[name].shape
        ],
    }
    if any(faults.values()):
        words = "; it ".join(f"{fault} {_some(names)}" for fault, names in faults.items() if names)
        raise ValueError(
            f"{source} does not fit {Layout.of(module)}: it {words}. Supply the class as it was when saved."
        )
    for name in shared:
        own[name].data = own[name].data.to(weights[name].dtype)
    module.load_state_dict(weights)


def _some(names: list[str]) -> str:
    more = len(names) - MOST_KEYS_NAMED
    return ", ".join(names[:MOST_KEYS_NAMED]) + (f" and {more} more" if more > 0 else "")


def _layout(path: PathLike, header: dict[str, Any]) -> Layout:
    if "layout" in header:
        layout = build(Layout, header["layout"], f"{path}: layout")
        if any(not 0 <= layer.same_as < k for k, layer in enumerate(layout.layers) if layer.same_as is not None):
            raise ValueError(f"{path} shares a layer with one that does not come before it. Save the network again.")
        return layout
    architecture = build(Architecture, header.get("network"), f"{path}: network")
    check_choice(f"iteration in {path}:", architecture.iteration, STOCK_LAYERS)
    return Layout.of(architecture.network(System()))


def _matching(path: PathLike, layout: Layout, system: System, supplied: list[Any]) -> nn.Module:
    """An untrained module of this layout, from what the user supplied."""
    classes = {thing.__name__: thing for thing in supplied if is_layer_class(thing)}
    needed = {class_name(kind) for kind in layout.own_classes}
    if layout.is_unfolded and needed <= classes.keys() and (needed or not supplied):
        return layout.network(system, classes)
    offers = [f"layers of {name}" for name in classes]
    for thing in supplied:
        if not is_layer_class(thing):
            module = copy.deepcopy(thing) if isinstance(thing, nn.Module) else built(thing, system)
            offers.append(str(Layout.of(module)))
            if offers[-1] == str(layout):
                return module
    if offers:
        raise ValueError(f"{path} holds {layout}, but you supplied {', and '.join(offers)}.")
    raise ValueError(
        f"{path} holds {layout}, and a file never imports code. Supply {', '.join(layout.own_classes)}: with "
        f"thp.precoder(path, system, network={class_name(layout.own_classes[0])}), or with --network module:name."
    )
