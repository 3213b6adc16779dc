"""The methods of a benchmark: names, modules, functions and saved designs, with the controls of each network."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn

from thp_torch.design import Design
from thp_torch.methods import is_checkpoint, precoder, row_of
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.bcd import BCD, has_exact_form
from thp_torch.solvers.custom import is_layer_class, with_settings
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.saving.architecture import Layout, class_name
from thp_torch.solvers.saving.checkpoints import holds_unfolded, own_classes
from thp_torch.solvers.saving.settings import apply_attributes, attributes_of
from thp_torch.studies.measure import CHUNK_SAMPLES, Estimate
from thp_torch.studies.resuming import FinishedPoints
from thp_torch.studies.sweeps import Point
from thp_torch.support.importing import imported, is_reference, reference_to

PROBE_ITERATIONS = 20
TIMING_REPEATS = 5
BEST_SHOT = {"select_users": True}  # for each named method that takes them
DESIGN_SUFFIXES = (".npz", ".mat")


class Contender(NamedTuple):
    """One row of the table."""

    label: str  # short, for tables and plots
    at: Callable[[Point], Precoder | Design]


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
        with torch.random.fork_rng(devices=[]):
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
