"""Trained networks in files. A file names its classes, and never causes an import."""

from dataclasses import asdict
from functools import lru_cache
from typing import Any

import yaml
from torch import Tensor, nn

from thp_torch.files.access import PathLike
from thp_torch.files.configs import as_mapping, build
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.solvers.custom import built, is_layer_class, precoders_in
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.own_analog import OwnAnalog
from thp_torch.solvers.saving.architecture import BUILT_IN_LAYERS, Architecture, NetworkLayout, class_name
from thp_torch.solvers.saving.digital_stage import analog_module, stage_of, with_stage
from thp_torch.solvers.saving.probe import check_probe, probe_of, runs_own_code
from thp_torch.solvers.saving.settings import (
    apply_attributes,
    apply_guards,
    apply_settings,
    attributes_of,
    guarded_parts,
    settings_of,
)
from thp_torch.solvers.saving.weights import load_weights, plain_name
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import imported, is_reference
from thp_torch.support.modules import copied, has_lazy_weights, uncompiled
from thp_torch.system import System

CHECKPOINT_FORMAT = "checkpoint"
CHECKPOINT_VERSION = 4
VERSION_1_SETTINGS = {"objective": "mse", "feedback": True}
COMPILED_WRAPPER = "OptimizedModule"  # all that release 0.2 recorded of a network under torch.compile


def save_checkpoint(network: nn.Module, path: PathLike, config: str = "") -> None:
    """Write `network`, with its settings, for `precoder(path, system)`. `config` is kept, to say how it was trained.

    The file is in the safetensors format, so loading it runs no code.

    >>> import tempfile
    >>> import thp_torch as thp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     thp.save_checkpoint(thp.Unfolded(thp.System(), layers=2), f"{folder}/mine.safetensors")
    ...     len(thp.precoder(f"{folder}/mine.safetensors", thp.System(users=2)).layers)
    2
    """
    write_checkpoint(network, path, config, getattr(network, "trained_for", None))


def write_checkpoint(
    network: nn.Module, path: PathLike, config: str, loss: str | None, system: System | None = None
) -> None:
    """`save_checkpoint`, for a network trained on `loss`. `system` serves the probe of a network that has none."""
    whole = uncompiled(network) if isinstance(network, nn.Module) else network
    weights = _checked_weights(analog_module(whole) if isinstance(whole, OwnAnalog) else whole)
    header: dict[str, Any] = {"config": config, "loss": loss}
    if runs_own_code(whole):
        header["probe"] = probe_of(whole, next((part.system for part in precoders_in(whole)), system))
    described = uncompiled(analog_module(whole))
    version, content = _described(described)
    content["guarded"] = guarded_parts(described)
    if any(options_of(part).uses_guard for part in precoders_in(described)):
        version = 4
    if isinstance(whole, OwnAnalog):
        version = 4
        content["digital_stage"] = stage_of(whole)
    save_tensors(path, CHECKPOINT_FORMAT, version, weights, header | content)


def _described(network: nn.Module) -> tuple[int, dict[str, Any]]:
    """The network in the lowest version that says all of it, so that earlier releases read what they can."""
    basics: dict[str, Any] = {}
    if isinstance(network, Unfolded):
        basics = {"objective": network.objective, "feedback": bool(network.feedback)}
    settings = {"settings": settings_of(network), "attributes": attributes_of(network)}
    layout = {"layout": as_mapping(NetworkLayout.of(network))}
    if any(settings.values()):
        return 3, layout | basics | settings
    architecture = Architecture.of(network)
    if architecture and not architecture.controller and basics == VERSION_1_SETTINGS:
        return 1, {"network": {key: value for key, value in asdict(architecture).items() if key != "controller"}}
    return 2, layout | basics


def _checked_weights(network: nn.Module) -> dict[str, Tensor]:
    weights = network.state_dict() if isinstance(network, nn.Module) else {}
    if not weights:
        raise TypeError(f"Only a network has weights to save; got {type(network).__name__}, which has none.")
    others = [name for name, value in weights.items() if not isinstance(value, Tensor)]
    if others:
        raise TypeError(
            f"A checkpoint holds only tensors, but {others[0]} in the state_dict is none. Make it a buffer."
        )
    if has_lazy_weights(network):
        raise ValueError("The network's lazy modules have no weights yet. Call it on some CSI first.")
    return {plain_name(name): value for name, value in weights.items()}


def _header(path: PathLike) -> dict[str, Any]:
    return load_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)[1]


def own_classes(path: PathLike) -> list[str]:
    """The names of the classes that loading `path` needs from the user."""
    return _layout(path, _header(path)).own_classes


def has_digital_stage(path: PathLike) -> bool:
    """Whether `path` holds a network for T and F, with our digital stage behind it."""
    return "digital_stage" in _header(path)


def holds_unfolded(path: PathLike) -> bool:
    """Whether the network in `path` takes the options of `Unfolded`: as a list of layers, or for its digital stage."""
    return bool(_layout(path, _header(path)).layers) or has_digital_stage(path)


def load_checkpoint(path: PathLike, system: System, network: Any = None) -> nn.Module:
    """The network in `path`, for any `system`. It warns if a user's code no longer designs as it did.

    Args:
        network: for a network of your own: its layers' class, its own class, a function of `system` that makes it,
            or an instance, which is copied. Each may be given as `module:name`, and several as a list. For
            `separate` with your own `analog`, that module's class is enough.
    """
    weights, header = load_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)
    given = network if isinstance(network, list | tuple) else [network]
    supplied = [imported(thing) if is_reference(thing) else thing for thing in given if thing is not None]

    def network_for(system: System) -> nn.Module:
        module, is_from_classes = _matching(path, header, system, supplied)
        inner = uncompiled(module)
        load_weights(inner, weights, str(path))
        if isinstance(inner, Unfolded):
            basics = VERSION_1_SETTINGS | header
            inner._configure(objective=str(basics["objective"]), feedback=bool(basics["feedback"]))
        apply_settings(inner, header.get("settings", {}), str(path))
        apply_guards(inner, header.get("guarded", ()))
        if is_from_classes:  # an instance or a function brings the arguments that the user wants
            apply_attributes(inner, header.get("attributes", {}))
        if "digital_stage" in header:
            inner = with_stage(module, header["digital_stage"], system, str(path))
            module = inner
        if isinstance(inner, Precoder):
            inner.trained_for = header.get("loss") or _loss_in(header.get("config"))
        return module

    module = network_for(system)
    if "probe" in header:  # on a network of its own, so that the probe leaves no trace in the one returned
        check_probe(header["probe"], lambda system: uncompiled(network_for(system)), str(path))
    return module


def _loss_in(config: Any) -> str | None:
    """The loss named in a training config, which is all that says it in a file of release 0.2 or earlier."""
    return _loss_in_text(config) if isinstance(config, str) else None


@lru_cache(maxsize=32)  # parsing the YAML takes several times as long as the rest of loading a network
def _loss_in_text(config: str) -> str | None:
    try:
        loss = yaml.safe_load(config)["loss"]
    except (yaml.YAMLError, TypeError, KeyError, AttributeError, ValueError):  # the text is the user's own note
        return None
    return loss if isinstance(loss, str) else None


def _layout(path: PathLike, header: dict[str, Any]) -> NetworkLayout:
    if "layout" in header:
        layout = build(NetworkLayout, header["layout"], f"{path}: layout")
        if any(not 0 <= layer.same_as < k for k, layer in enumerate(layout.layers) if layer.same_as is not None):
            raise ValueError(f"{path} shares a layer with one that does not come before it. Save the network again.")
        return layout
    architecture = build(Architecture, header.get("network"), f"{path}: network")
    check_choice(f"iteration in {path}:", architecture.iteration, BUILT_IN_LAYERS)
    return NetworkLayout.of(architecture.network(System()))


def _matching(path: PathLike, header: dict[str, Any], system: System, supplied: list[Any]) -> tuple[nn.Module, bool]:
    """An untrained module of the file's layout, from what the user supplied; and whether that was classes alone."""
    layout = _layout(path, header)
    is_analog = "digital_stage" in header
    classes = {thing.__name__: thing for thing in supplied if is_layer_class(thing)}
    needed = {class_name(kind) for kind in layout.own_classes}
    if layout.is_unfolded and needed <= classes.keys() and (needed or not supplied):
        return layout.network(system, classes), True
    offers = [f"layers of {name}" for name in classes]
    for thing in supplied:
        if not is_layer_class(thing):
            module = copied(thing) if isinstance(thing, nn.Module) else built(thing, system)
            if is_analog:  # the user may have supplied the whole, with its digital stage
                module = analog_module(module)
            offers.append(str(NetworkLayout.of(module)))
            if str(layout) in (offers[-1], COMPILED_WRAPPER):
                return module, isinstance(thing, type)
    if offers:
        raise ValueError(f"{path} holds {layout}, but you supplied {', and '.join(offers)}.")
    if any(kind.startswith("torch.") for kind in layout.own_classes):  # such as a parametrisation makes
        raise ValueError(
            f"{path} holds {layout}, and a file never imports code. Give as `network`, or as --network module:name, "
            "a function of `system` that makes the network as it was."
        )
    raise ValueError(
        f"{path} holds {layout}, and a file never imports code. Supply {', '.join(layout.own_classes)}: with "
        f"thp.precoder(path, system, network={class_name(layout.own_classes[0])}), or with --network module:name."
    )
