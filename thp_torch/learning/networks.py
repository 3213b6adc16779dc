"""The network and the loss that a config, and the objects given beside it, stand for."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from thp_torch.files.tensors import load_tensors
from thp_torch.learning.config import TrainConfig
from thp_torch.learning.losses import GAINS, loss_for
from thp_torch.learning.resuming import RESULT, RESUME, SavedRun
from thp_torch.methods import is_checkpoint, precoder
from thp_torch.solvers.base import configure
from thp_torch.solvers.custom import built, is_layer_class
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.own_analog import OwnAnalog
from thp_torch.solvers.saving.architecture import Architecture, NetworkLayout
from thp_torch.solvers.saving.checkpoints import (
    CHECKPOINT_FORMAT,
    CHECKPOINT_VERSION,
    has_digital_stage,
    load_checkpoint,
    own_classes,
)
from thp_torch.solvers.saving.digests import digest
from thp_torch.solvers.saving.settings import apply_settings
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.modules import uncompiled
from thp_torch.system import System


def network_of(config: TrainConfig, own: Any, system: System, saved: SavedRun | None) -> nn.Module:
    """The network to train, with the config's settings. `own` is what the caller gave in place of the config's."""
    shape = config.network if isinstance(config.network, Architecture) else Architecture()
    named = config.network if isinstance(config.network, str) else shape.iteration
    if own is None and (isinstance(config.network, str) or is_reference(named)):
        if not is_reference(named):
            raise ValueError(f"network must be a mapping or module:name; got {named!r}. For a trained one, use init.")
        own = imported(named)
    network = _untrained(shape, own, system) if config.init is None else _trained(config.init, own, system, saved)
    inner = uncompiled(network)
    options = config.options()
    if isinstance(inner, Unfolded | OwnAnalog):
        implied = {"objective": config.loss} if config.loss in GAINS else {}
        configure(inner, **(implied | options))
        if config.init is not None:  # the result is a new network; a resumed run gets its own rule with its weights
            configure(inner, guards_feedback=True)
    elif options:
        raise ValueError(f"{min(options)} is for an Unfolded network. Set that of your own precoder where you make it.")
    return network


def as_recorded(config: TrainConfig, own: Mapping[str, Any], network: nn.Module) -> TrainConfig:
    """The config with nothing left open: what came as objects has its name, and the loss is the one in use."""
    names: dict[str, Any] = {key: reference_to(thing) for key, thing in own.items()}
    if is_layer_class(own.get("network")) and isinstance(config.network, Architecture):
        names["network"] = replace(config.network, iteration=names["network"])
    config = replace(config, **names)
    return replace(config, network=Architecture.of(network) or config.network, loss=config.loss or loss_for(network))


def init_digests(config: TrainConfig, out: Path) -> dict[str, str]:
    """Of the checkpoint that a run starts from. A shipped name may stand for other weights in a later release."""
    if config.init is None or not is_checkpoint(config.init) or not Path(config.init).expanduser().exists():
        return {}
    if starts_from_own_result(config, out):
        return {}
    weights, _ = load_tensors(config.init, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)
    return {f"the weights in {Path(config.init).name}": digest(*(weights[name] for name in sorted(weights)))}


def starts_from_own_result(config: TrainConfig, out: Path) -> bool:
    """Whether `init` is the very file that the run writes."""
    return config.init is not None and Path(config.init).expanduser().resolve() == (out / RESULT).resolve()


def _untrained(shape: Architecture, own: Any, system: System) -> nn.Module:
    if own is None:
        return shape.network(system)
    network = shape.network_of(own, system) if is_layer_class(own) else built(own, system)
    layout = NetworkLayout.of(network)
    if shape.controller and not any(layer.controller for layer in layout.layers):
        warnings.warn(
            f"The config has `controller: true`, but {layout} is trained without one. The controller is added only to "
            "layers that the config makes from a learnable subclass of AcceleratedIteration.",
            stacklevel=5,
        )
    if shape.balance and not layout.balance:
        warnings.warn(f"The config has `balance: true`, but {layout} was made without it.", stacklevel=5)
    return network


def _trained(init: str, own: Any, system: System, saved: SavedRun | None) -> nn.Module:
    if is_checkpoint(init) and Path(init).expanduser().exists() and has_digital_stage(init):
        return load_checkpoint(init, system, own)
    began_as = saved.config.network if saved and own is None else None
    if saved and isinstance(began_as, Architecture) and not is_reference(began_as.iteration):
        network = began_as.network(system)  # what `init` names may have changed since the run began
        configure(network, objective=saved.objective, feedback=saved.feedback)
        network.trained_for = saved.trained_for
        apply_settings(network, saved.settings or {}, RESUME)
        return network
    if is_checkpoint(init) and own_classes(init):
        return load_checkpoint(init, system, own)
    if own is not None:
        raise ValueError(f"init is {init}, a built-in network, so it cannot start one of your own. Leave out one.")
    start = precoder(init, system)
    if not isinstance(start, Unfolded):
        raise ValueError(f"init must be a trained network or a checkpoint; {init} has no weights.")
    return start
