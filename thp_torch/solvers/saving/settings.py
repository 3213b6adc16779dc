"""What decides a network's designs besides its weights, as plain values that a file can hold.

Both kinds are kept by the name of the sub-module: each precoder's settings, and the attributes of a user's classes.
"""

import inspect
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from thp_torch.solvers.base import Precoder
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.options import NAMES, Options
from thp_torch.solvers.saving.weights import plain_name
from thp_torch.support.checks import check_choice

ByModule = dict[str, dict[str, Any]]
LIBRARIES = ("thp_torch", "torch")
SAVED = [name for name in NAMES if name not in ("objective", "backprop_iterations", "guards_feedback")]
MOST_LISTED = 1024  # a longer list is data, and no setting


def settings_of(network: nn.Module) -> ByModule:
    """Each precoder's options, where they are not the defaults."""
    found: ByModule = {}
    for name, part in _parts(network):
        settings: dict[str, Any] = {}
        if isinstance(part, Precoder):
            usual = Options(order=part.layers[0].default_order if isinstance(part, Unfolded) else "greedy").as_dict()
            settings = {key: value for key, value in part._options.as_dict(SAVED).items() if value != usual[key]}
            if settings.get("feedback") is False:  # like the objective, it has a place of its own in the header
                del settings["feedback"]
        if isinstance(part, AcceleratedIteration) and not part.eases_in and part.weights is None:
            settings["eases_in"] = False
        if settings:
            found[name] = settings
    return found


def apply_settings(network: nn.Module, saved: ByModule, source: str) -> None:
    """Undo `settings_of`. An order or weights that were for another number of users are left out, with a warning."""
    for name, part in _parts(network):
        for key, value in saved.get(name, {}).items():
            if key == "eases_in" and isinstance(part, AcceleratedIteration):
                part.eases_in = bool(value)
            elif isinstance(part, Precoder):
                apply_option(part, key, value, SAVED, source)


def apply_option(precoder: Precoder, name: str, value: Any, known: Collection[str], source: str) -> None:
    """Set one saved option, which must be among the `known` ones."""
    try:
        precoder._configure(**{check_choice("setting", name, known): value})
    except ValueError as error:
        if name not in ("order", "weights"):
            raise ValueError(f"{source}: {error}") from None
        warnings.warn(
            f"{source} was saved with {name}={value!r}, which does not fit {precoder.system} and is left out. Give "
            f"`{name}` for this system.",
            stacklevel=3,
        )


def guarded_parts(network: nn.Module) -> list[str]:
    """The precoders with `guards_feedback`. That has a place of its own in a file, which earlier releases pass over."""
    return [name for name, part in _parts(network) if isinstance(part, Precoder) and part._options.guards_feedback]


def apply_guards(network: nn.Module, guarded: Collection[str]) -> None:
    """Undo `guarded_parts`."""
    for name, part in _parts(network):
        if isinstance(part, Precoder):
            part._configure(guards_feedback=name in guarded)


def attributes_of(network: nn.Module) -> ByModule:
    """The numbers, flags, text and short lists that the user's own classes keep, such as `self.gain = gain`."""
    found = {
        name: {key: _plain(value) for key, value in _attributes(part).items()}
        for name, part in _parts(network)
        if type(part).__module__.partition(".")[0] not in LIBRARIES
    }
    return {name: attributes for name, attributes in found.items() if attributes}


def apply_attributes(network: nn.Module, saved: ByModule) -> None:
    """Undo `attributes_of`, for a network that was made from its classes alone, and so with their defaults."""
    for name, part in _parts(network):
        for key, default in _attributes(part).items():
            if key in saved.get(name, {}):
                value = saved[name][key]
                setattr(part, key, tuple(value) if isinstance(value, list) and not isinstance(default, list) else value)


def _parts(network: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    return ((plain_name(name), part) for name, part in network.named_modules())


def _attributes(part: nn.Module) -> dict[str, Any]:
    """A layer knows no system, so all that it keeps is a setting. Of other modules, only the constructor's arguments.

    What else a precoder keeps may follow from its system, and must be derived anew for another one.
    """
    inherited = {*vars(nn.Module()), "weights", "eases_in", "joint"}
    names = vars(part) if isinstance(part, Iteration) else inspect.signature(type(part).__init__).parameters
    return {name: vars(part)[name] for name in names if name not in inherited and _is_plain(vars(part).get(name, part))}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return type(value) in (list, tuple) and len(value) <= MOST_LISTED and all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, np.integer | np.floating)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, Tensor | np.generic) else value
