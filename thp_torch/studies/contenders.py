"""The methods of a study: their names and options, and how a user's own is told from ours, fitted and called."""

import copy
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.methods import is_checkpoint, row_of
from thp_torch.solvers.base import Precoder, configure, options_of
from thp_torch.solvers.custom import Function, is_layer_class, precoders_in
from thp_torch.solvers.saving.architecture import class_name
from thp_torch.solvers.saving.checkpoints import holds_unfolded, own_classes
from thp_torch.structure.streams import stream_owners
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.modules import copied, has_hooks, unchanged
from thp_torch.system import System

PREFERRED_OPTIONS = {"select_users": True}  # for each named method that takes them
DESIGN_SUFFIXES = (".npz", ".mat")
SIZE_FREE_FIELDS = ("qam", "power_limit")  # of a System: any module can follow these, as they change no shape
LIBRARY_FOLDER = Path(__file__).resolve().parents[1]
TORCH_LAYERS_FOLDER = Path(nn.__file__).resolve().parent


def is_builtin(module: object) -> bool:
    """Whether only the library's code runs in `module`, so that its weights and attributes decide what it does.

    A subclass, a hook, a replaced method, and a function or a layer of the user's all make it a user's code.
    """
    if not isinstance(module, nn.Module) or not _is_defined_in(type(module), LIBRARY_FOLDER):
        return False
    for part in module.modules():
        is_known = _is_defined_in(type(part), LIBRARY_FOLDER) or _is_defined_in(type(part), TORCH_LAYERS_FOLDER)
        holds_function = any(callable(value) for value in vars(part).values())
        if not is_known or holds_function or isinstance(part, Function) or has_hooks(part):
            return False
    return True


def is_resizable(module: Precoder) -> bool:
    """Whether `module` takes its sizes from its `system` at each call, as our methods and their subclasses do.

    Of a user's own Precoder or function that is not known: it may have built them into its weights.
    """

    def derives_from_a_method(part: Precoder) -> bool:
        bases = [base for base in type(part).__mro__ if base not in (Precoder, Function)]
        return any(_is_defined_in(base, LIBRARY_FOLDER) for base in bases)

    return all(derives_from_a_method(part) for part in precoders_in(module))


def _is_defined_in(kind: type, folder: Path) -> bool:
    source = sys.modules.get(kind.__module__)
    file = getattr(source, "__file__", None)
    if file is None or getattr(source, kind.__name__, None) is not kind:
        return False
    return Path(file).resolve().is_relative_to(folder)


def fitted_to(module: Precoder, system: System, asked_fields: Iterable[str]) -> Precoder:
    """`module`, or a copy of it that follows the `asked_fields` of `system`: those that the user set.

    If an asked size differs, the copy takes all the sizes of `system`, since the others may be derived from that one.
    A module that cannot follow is refused.
    """
    own = module.system
    asked = set(asked_fields)
    differing = sorted(name for name in asked if getattr(own, name) != getattr(system, name))
    if not differing:
        return module
    sizes = [name for name in differing if name not in SIZE_FREE_FIELDS]
    if not sizes:
        return _on_system(module, replace(own, **{name: getattr(system, name) for name in differing}))
    refusal = f"{type(module).__name__} was made for {own}, and cannot follow the {sizes[0]} of {system}"
    remedy = "Make it for that system, or give its class or a function of `system` in its place."
    if not is_resizable(module):
        raise ValueError(f"{refusal}. {remedy}")
    unasked = {name: getattr(own, name) for name in (*SIZE_FREE_FIELDS, "connection") if name not in asked}
    # One value for all users, or a named wiring, fits any sizes.
    kept: dict[str, Any] = {name: value for name, value in unasked.items() if isinstance(value, int | str)}
    try:
        return _on_system(module, replace(system, **kept))
    except ValueError as error:
        raise ValueError(f"{refusal}: {error} {remedy}") from None


def _on_system(module: Precoder, system: System) -> Precoder:
    """A copy for `system`. A precoder inside it that had a system of its own keeps that."""
    changed = copied(module)
    for part in precoders_in(changed):
        if part.system == module.system:
            part.system = system
            options = options_of(part)
            order = _order_for(options.order, module.system, system)
            configure(part, order=order, weights=options.weights)  # checks them against the new sizes
    return changed


def _order_for(order: str | Tensor, old: System, new: System) -> str | Tensor | list[int]:
    """A fixed order of the `old` streams, for other streams: the users keep their places."""
    if isinstance(order, str) or old.user_streams == new.user_streams:
        return order
    owners = stream_owners(old.user_streams, order.device)[order].tolist()
    users = list(dict.fromkeys(owners))
    is_natural = users == sorted(users)  # as that of zero-forcing is, which suits any number of users
    return list(range(new.users)) if is_natural else users


@contextmanager
def isolated(module: Precoder, call: Callable[..., Design] | None = None) -> Iterator[Callable[..., Design]]:
    """A way to call `module` that changes neither it nor the CSI: in eval mode, and a user's code on a copy.

    It is called as `design_of(csi, **arguments)`, and runs `call(module, csi, **arguments)` if that is given.
    Afterwards every part is in its own mode again.
    """
    is_own = not is_builtin(module)
    called = _with_function_on_a_copy(module) if isinstance(module, Function) else module
    design_of = called if call is None else partial(call, called)

    def on_a_copy(csi: CSI, **arguments: Any) -> Design:
        return design_of(csi.clone(), **arguments)

    with ExitStack() as stack:
        for each in modules_of(module):
            stack.enter_context(unchanged(each))
        yield on_a_copy if is_own else design_of


def modules_of(module: Precoder) -> list[nn.Module]:
    """`module`, and each network of which it holds only a method, such as `network.beams`."""
    owners = [getattr(value, "__self__", None) for part in module.modules() for value in vars(part).values()]
    return [module, *(owner for owner in owners if isinstance(owner, nn.Module))]


def _with_function_on_a_copy(module: Function) -> Function:
    """The receivers for a function's beams are fitted afterwards, and must not see what it did to its CSI."""
    function = module.function

    def on_a_copy(csi: CSI) -> Any:
        return function(csi.clone())

    on_a_copy.__module__, on_a_copy.__qualname__ = reference_to(function).split(":", 1)  # for error messages
    changed = copy.copy(module)
    vars(changed)["function"] = on_a_copy
    return changed


def is_design_file(method: object) -> bool:
    return is_checkpoint(method) and Path(str(method)).suffix.lower() in DESIGN_SUFFIXES


def count_weights(module: Precoder) -> int | None:
    """The real numbers in its parameters. None for a plain function, whose weights cannot be seen."""
    parts = modules_of(module)
    if isinstance(module, Function) and not isinstance(module.function, nn.Module) and len(parts) == 1:
        return None
    weights = [each for each in nn.ModuleList(parts).parameters() if not nn.parameter.is_lazy(each)]
    return sum(each.numel() * (2 if each.is_complex() else 1) for each in weights)


def named(methods: Mapping[str, Any] | Iterable[Any] | Any) -> dict[str, Any]:
    """Each method under its name. Those that come without one are named as they were typed, or by their class."""
    if isinstance(methods, Mapping):
        found = {str(name): method for name, method in methods.items()}
    else:
        is_single = isinstance(methods, str | nn.Module) or not isinstance(methods, Iterable)
        found = {}
        for method in [methods] if is_single else methods:
            name = str(method) if isinstance(method, str | os.PathLike) else class_name(reference_to(method))
            if found.setdefault(name, method) != method:
                raise ValueError(f"Two methods are named {name}. Give a mapping from your own names to the methods.")
    if not found:
        raise ValueError("There is no method to benchmark. Give at least one.")
    return found


def labels_of(methods: Mapping[str, Any]) -> dict[str, str]:
    """Each method's short name, where that is its alone."""
    short = {name: _short(name) if name == str(method) else name for name, method in methods.items()}
    uses = Counter(short.values())
    return {name: label if uses[label] == 1 else name for name, label in short.items()}


def remarks_on(wanted: Mapping[str, Any], made: Mapping[str, Precoder | Design]) -> tuple[str, ...]:
    """A sentence for each of the `wanted` options that some methods do not follow."""
    own = {label: options_of(each).as_dict() if isinstance(each, Precoder) else {} for label, each in made.items()}
    remarks = []
    for name, value in wanted.items():
        others = [label for label in made if own[label].get(name) != value]
        if others:
            remarks.append(f"{name}={value} does not apply to {', '.join(others)}.")
    return tuple(remarks)


def taken_by(method: Any, options: Mapping[str, Any], network: Any) -> dict[str, Any]:
    """The arguments of `precoder` for this method."""
    if is_reference(method) or not isinstance(method, str | os.PathLike):
        own = imported(method) if is_reference(method) else method
        return dict(options) if is_layer_class(own) else {}
    if is_checkpoint(method) and own_classes(method):
        return {"network": network, **(options if holds_unfolded(method) else {})}
    takes = [name for name in row_of(method).takes if (method, name) != ("bcd", "feedback")]
    if options.get("objective") not in row_of(method).objectives:
        takes = [name for name in takes if name != "objective"]
    return {name: value for name, value in (PREFERRED_OPTIONS | dict(options)).items() if name in takes}


def _short(name: str) -> str:
    """`Mine` for `module:Mine`, and `demo` for `runs/demo/best.safetensors`."""
    if is_reference(name):
        return name.rsplit(":", 1)[1]
    path = Path(name)
    return (path.parent.name or path.stem) if path.stem == "best" else path.stem
