"""The methods of a benchmark: names, modules, functions and saved designs, with the controls of each network."""

import copy
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.methods import is_checkpoint, precoder, row_of
from thp_torch.solvers.base import Precoder, configure, options_of
from thp_torch.solvers.bcd import BCD, has_exact_form
from thp_torch.solvers.custom import Function, is_layer_class, precoders_in, with_settings
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.saving.architecture import Layout, class_name
from thp_torch.solvers.saving.checkpoints import holds_unfolded, own_classes
from thp_torch.solvers.saving.settings import apply_attributes, attributes_of
from thp_torch.studies.measure import CHUNK_SAMPLES, Estimate
from thp_torch.studies.resuming import FinishedPoints
from thp_torch.studies.sweeps import Point
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.modules import copied, evaluating, has_hooks
from thp_torch.support.seeds import own_draws
from thp_torch.system import System

PROBE_ITERATIONS = 20
TIMING_REPEATS = 5
BEST_SHOT = {"select_users": True}  # for each named method that takes them
DESIGN_SUFFIXES = (".npz", ".mat")
SIZE_FREE_FIELDS = ("qam", "power_limit")  # of a System: any module can follow these, as they change no shape
LIBRARY_FOLDER = Path(__file__).resolve().parents[1]
TORCH_LAYERS_FOLDER = Path(nn.__file__).resolve().parent


class Contender(NamedTuple):
    """One row of the table."""

    label: str  # short, for tables and plots
    at: Callable[[Point], Precoder | Design]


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
    kept = {name: value for name, value in unasked.items() if isinstance(value, int | str)}  # these fit any sizes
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
            configure(part, order=options.order, weights=options.weights)  # checks them against the new sizes
    return changed


@contextmanager
def isolated(module: Precoder) -> Iterator[Callable[..., Design]]:
    """A way to call `module` that changes neither it nor the CSI: in eval mode, and a user's code on a copy.

    It is called as `design_of(csi, **arguments)`. Afterwards every part is in its own mode again.
    """
    with ExitStack() as stack:
        for each in modules_of(module):
            stack.enter_context(evaluating(each))
        if is_builtin(module):
            yield module
            return
        called = _with_function_on_a_copy(module) if isinstance(module, Function) else module
        yield lambda csi, **arguments: called(csi.clone(), **arguments)


def modules_of(module: Precoder) -> list[nn.Module]:
    """`module`, and the network that its function is a method of, if it is one."""
    owner = getattr(module.function, "__self__", None) if isinstance(module, Function) else None
    return [module, owner] if isinstance(owner, nn.Module) else [module]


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


def named(methods: Mapping[str, Any] | Iterable[Any] | Any) -> dict[str, Any]:
    """Each method under its name. Those that come without one are named as they were typed, or by their class."""
    found = {str(name): method for name, method in methods.items()} if isinstance(methods, Mapping) else {}
    if not isinstance(methods, Mapping):
        for method in (
            [methods] if isinstance(methods, str | nn.Module) or not isinstance(methods, Iterable) else methods
        ):
            name = str(method) if isinstance(method, str | os.PathLike) else class_name(reference_to(method))
            if found.setdefault(name, method) != method:
                raise ValueError(f"Two methods are named {name}. Give a mapping from your own names to the methods.")
    if not found:
        raise ValueError("There is no method to benchmark. Give at least one.")
    return found


def contenders(
    methods: Mapping[str, Any],
    robust: bool,
    options: Mapping[str, Any],
    network: Any,
    resize: bool,
    asked: Iterable[str] = (),
) -> dict[str, Contender]:
    """`options` go to each method that is still to be made, and that takes them.

    With `resize`, a module follows the sizes of each point. `asked` names the fields of the System that the user set.
    Of those, a saved design and a module follow the QAM and the power limit.
    """
    imposed = [name for name in ("qam", "power_limit") if name in asked]

    def maker(method: Any) -> Callable[[Point], Precoder | Design]:
        if isinstance(method, Design) or is_design_file(method):
            design = method if isinstance(method, Design) else Design.load(method)
            return lambda point: _fitted(design, point, resize, imposed)
        supplied = taken_by(method, options, network) | ({} if robust else {"robust": False})

        def make(point: Point) -> Precoder:
            module = precoder(method, point.system, **supplied)
            followed = {name: getattr(point.system, name) for name in imposed}
            if resize or any(getattr(module.system, name) != value for name, value in followed.items()):
                return with_settings(module, system=point.system if resize else replace(module.system, **followed))
            return module

        return make

    labels = labels_of(methods)
    return {name: Contender(labels[name], maker(method)) for name, method in methods.items()}


def labels_of(methods: Mapping[str, Any]) -> dict[str, str]:
    """Each method's short name, where that is its alone."""
    short = {name: _short(name) if name == str(method) else name for name, method in methods.items()}
    return {name: label if list(short.values()).count(label) == 1 else name for name, label in short.items()}


def remarks_on(wanted: Mapping[str, Any], made: Mapping[str, Precoder | Design]) -> tuple[str, ...]:
    """A sentence for each of the `wanted` options that some methods do not follow."""
    own = {label: each._options.as_dict() if isinstance(each, Precoder) else {} for label, each in made.items()}
    others = {name: [label for label in made if own[label].get(name) != value] for name, value in wanted.items()}
    return tuple(f"{name}={wanted[name]} does not apply to {', '.join(each)}." for name, each in others.items() if each)


def taken_by(method: Any, options: Mapping[str, Any], network: Any) -> dict[str, Any]:
    """The arguments of `precoder` for this method."""
    if is_reference(method) or not isinstance(method, str | os.PathLike):
        return dict(options) if is_layer_class(imported(method) if is_reference(method) else method) else {}
    if is_checkpoint(method) and own_classes(method):
        return {"network": network, **(options if holds_unfolded(method) else {})}
    takes = [name for name in row_of(method).takes if (method, name) != ("bcd", "feedback")]
    if options.get("objective") not in row_of(method).objectives:
        takes = [name for name in takes if name != "objective"]
    return {name: value for name, value in (BEST_SHOT | dict(options)).items() if name in takes}


def _short(name: str) -> str:
    """`Mine` for `module:Mine`, and `demo` for `runs/demo/best.safetensors`."""
    if is_reference(name):
        return name.rsplit(":", 1)[1]
    path = Path(name)
    return (path.parent.name or path.stem) if path.stem == "best" else path.stem


def _fitted(design: Design, point: Point, resize: bool, imposed: list[str]) -> Design:
    if resize:
        raise ValueError("A saved design has its sizes, so it cannot be in a sweep over them.")
    design = design if design.sample_shape else design[None]
    kept = design[: point.samples.shape[0]]
    shape = list(point.samples.shape)
    if point.live is not None and kept.wideband and kept.subcarriers == len(point.live) != shape[1]:
        if kept.rx_subband == 1:
            kept = kept.select_subcarriers(point.live)
        shape[1] = kept.subcarriers
    found = [*kept.batch_shape, kept.rx_analog.shape[-3], kept.rx_analog.shape[-1], kept.tx_analog.shape[-2]]
    if found != shape:
        raise ValueError(f"The saved design is for channels {found}, but these are {shape}. Give its own.")
    kept = kept.with_qam(point.system.user_qam) if "qam" in imposed else kept
    return kept.with_fields(power_limit=point.system.power_limit) if "power_limit" in imposed else kept


def controls(
    entries: Mapping[str, Contender], points: list[Point], cutoff: int | None, finished: FinishedPoints
) -> dict[str, Contender]:
    """For each network: its untrained copy, and BCD cut off at its run time at the first point (or after `cutoff`)."""
    found = {}
    point = points[0]
    for name, entry in entries.items():
        network = entry.at(point)
        if not isinstance(network, Unfolded):
            continue
        if untrained := _untrained(network):
            found[f"{name}, untrained"] = _resized(f"{entry.label}, untrained", untrained, entry.at)
        if all(has_exact_form(each.system, each.samples.wideband) for each in points):
            key = {"time of": finished.identity_of(network, point), "point": point.identity()}
            timed = partial(_iterations_in_time_of, network, point)  # saved, so that a benchmark goes on with the same
            count = torch.tensor(int(finished.estimates(key, timed)[0].value) if cutoff is None else cutoff)
            if finished.shard:
                dist.broadcast(count, 0)
            label = f"bcd, {count} iterations"
            if all(other.label != label for other in found.values()):
                short_bcd = BCD(network.system, int(count), robust=network.robust)
                found[f"{label}, the time of {name}" if cutoff is None else label] = _resized(
                    label, short_bcd, entry.at
                )
    return found


def _resized(label: str, module: Precoder, network_at: Callable[[Point], Any]) -> Contender:
    """A control, which has at each point the system of the network that it belongs to."""
    return Contender(label, lambda point: with_settings(module, system=network_at(point).system))


def _untrained(network: Unfolded) -> Precoder | None:
    """The same layers with their first weights; None if they have none, or cannot be made without arguments."""
    layout = Layout.of(network)
    if not layout.is_unfolded or next(network.parameters(), None) is None:
        return None
    try:
        with own_draws():
            torch.manual_seed(0)
            untrained = layout.network(network.system, {type(layer).__name__: type(layer) for layer in network.layers})  # type: ignore[misc]
    except ValueError:
        return None
    apply_attributes(untrained, attributes_of(network))
    untrained._options = network._options
    return untrained


def _iterations_in_time_of(network: Unfolded, point: Point) -> list[Estimate]:
    csi = point.samples.first(CHUNK_SAMPLES)[0]
    rivals = (network, BCD(network.system, 0), BCD(network.system, PROBE_ITERATIONS))

    def seconds(method: Precoder) -> float:
        start = time.perf_counter()
        method(csi)
        return time.perf_counter() - start

    with torch.no_grad():
        rounds = [[seconds(method) for method in rivals] for _ in range(TIMING_REPEATS)]
    own, start, probe = map(min, zip(*rounds, strict=True))
    return [Estimate(max(1, round(PROBE_ITERATIONS * (own - start) / max(probe - start, probe / 10))))]
