"""Methods side by side, against SNR, the CSI's error or age, or a size."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from thp_torch.channels.ageing import Ageing, check_ageing
from thp_torch.channels.nulls import announce_nulls, on_whole_carrier
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.files.access import PathLike, check_writable
from thp_torch.link.receivers import Receivers, check_receivers, with_receivers
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
from thp_torch.solvers.options import checked_flags
from thp_torch.solvers.request import Weights
from thp_torch.studies import contenders as entries
from thp_torch.studies.benchmark_results import Results
from thp_torch.studies.contenders import Contender
from thp_torch.studies.measure import Estimate, Measurement, Samples, as_method, capacity, chunks, measure
from thp_torch.studies.resuming import FinishedPoints
from thp_torch.studies.sources import FEWER_SAMPLES, Source
from thp_torch.studies.sweeps import SIZE_AXES, Point, Sweep, points
from thp_torch.support.memory import explaining_memory
from thp_torch.support.modules import evaluating
from thp_torch.support.progress import progress
from thp_torch.system import System

TRIAL_DESIGNS = 64  # on which each method is timed, to say how long the benchmark will take


@explaining_memory("The benchmark", FEWER_SAMPLES)
def benchmark(
    methods: Mapping[str, Any] | Iterable[Any],
    channels: Any = None,
    *,
    snr_db: float | Iterable[float] | None = None,
    error_std: float | None = None,
    sweep: Mapping[str, Iterable[float]] | None = None,
    system: System | Mapping[str, Any] | None = None,
    samples: int | None = None,
    noise_std: float | None = None,
    robust: bool = True,
    objective: str | None = None,
    weights: Weights | None = None,
    feedback: bool | str | None = None,
    subband: int | None = None,
    precision: str | None = None,
    network: Any = None,
    controls: bool = False,
    cutoff: int | None = None,
    symbols: int = 256,
    seed: int = 0,
    shard: bool = False,
    out: PathLike | None = None,
    verbose: bool = True,
    receivers: Receivers = "designed",
    ageing: Ageing | Mapping[str, Any] | None = None,
    **options: Any,
) -> Results:
    """Measure each method on the same channels and symbols, and return the figures.

    Args:
        methods: anything that `precoder` takes, a Design or its file; as a list, or under your own names.
        channels: [samples, users, rx, tx], with subcarriers after the samples if wideband; a file; or, to draw them,
            "cluster" (the default), "ray", "rayleigh", "umi", "uma", "rma", a ClusteredChannel or a Scenario.
        snr_db: by default 0, 10, 20 and 30; in a sweep over something else, one value, by default 10.
        error_std: by default 0.1 for drawn channels and 0 for yours.
        sweep: one of users, tx_antennas, tx_chains, error_std, age_ms and snr_db, with its values, as in
            {"users": [2, 4, 8]}.
        system: a System, or some of its arguments. The rest fit the channels, with a chain for each stream.
        samples: how many channels to draw (256), or to take (all).
        noise_std: for channels in physical units. The power is then noise_std² · 10^(snr_db / 10).
        objective, weights, feedback, subband, precision, options: for each name, checkpoint and layer class that takes
            them. Exact BCD keeps its feedback. A note under the tables names the methods that keep their own.
        network: the classes that your checkpoints need, as for `precoder`.
        controls: add each network's untrained copy, and BCD cut off at its run time, or after `cutoff` iterations.
        shard: share the channels among the ranks of torch.distributed.
        out: a folder for the tables, the CSV and the plots. Each finished point is kept there, so a benchmark that is
            stopped goes on when it is called again.
        receivers: "designed" by the base station, "adapted" to the true channel, or learned from that number of pilots.
        ageing: how old the CSI is, and whether it is forecast. Your channels then have times after the samples.

    Returns:
        A mapping from each method, and then from each swept value, to its figures. It prints as tables, and has
        `rows()` and `save(out)`.

    >>> import thp_torch as thp
    >>> results = thp.benchmark(["zf"], snr_db=[0, 10], samples=4, verbose=False)
    >>> results["zf"][10].mse.value < results["zf"][0].mse.value
    True
    """
    methods = entries.named(methods)
    leader = not shard or dist.get_rank() == 0
    if out is not None:
        check_writable(Path(out) / "benchmark.csv")
    swept = Sweep.of(sweep, snr_db)
    receivers = check_receivers(receivers)
    ageing = check_ageing(ageing)
    sizes = _sizes(getattr(channels, "system", None) if system is None else system, methods, sweep)
    source = Source.of(channels, sizes, samples, seed, oldest=swept.ageing_at(max(swept.values), ageing))
    axis = swept.axis
    places = points(source, swept, error_std, noise_std, receivers, ageing)
    first = next(iter(places.values()))
    if objective is None and any(point.system.total_streams > point.system.tx_chains for point in places.values()):
        objective = "rate"  # the only one that picks whom to serve
    given = {
        "objective": objective,
        "weights": weights,
        "feedback": feedback,
        "subband": subband,
        "precision": precision,
    }
    options = {name: value for name, value in (given | options).items() if value is not None}
    wanted = checked_flags(options)
    field = entries.contenders(methods, robust, options, network, axis in SIZE_AXES, asked=source.sizes)
    made = {entry.label: entry.at(first) for entry in field.values()}
    _check_groups(wanted, made, first)
    remarks = entries.remarks_on(wanted, made)
    linear = set()
    with torch.no_grad():  # compiles, loads and refuses before any clock runs
        for name, entry in field.items():
            for point in places.values() if axis in SIZE_AXES else [first]:
                with _method_of(entry, point) as (method, samples_of_point):
                    known, truth = samples_of_point.first(1)
                    trial = with_receivers(method(known, slice(0, 1), seeded(0)), truth, receivers, seeded(0))
            linear |= set() if trial.modulo else {name, f"{name}, untrained"}
    settings: dict[str, Any] = {"seed": seed, "symbols": symbols, "receivers": receivers}
    folder = None if out is None else Path(out).expanduser()
    finished = FinishedPoints(folder, shard, lambda: settings | {"channels": source.identity(), "noise": noise_std})
    if leader:
        _introduce(source, first, verbose)
    if controls:
        field |= entries.controls(field, list(places.values()), cutoff, finished)
    keys = {
        (name, x): {"method": finished.identity_of(entry.at(point), point), "point": point.identity()}
        for name, entry in field.items()
        for x, point in places.items()
    }
    to_do = [pair for pair, key in keys.items() if not finished.has(key)]
    if folder and (unsure := {field[name].label for (name, _), key in keys.items() if key["method"] is None}):
        warnings.warn(
            f"Cannot tell whether {', '.join(sorted(unsure))} has changed, as it does not design the same twice, even "
            "under one seed. Its points are not saved.",
            stacklevel=3,
        )
    if leader and verbose:
        if to_do and (older := finished.of_other_sources()):
            print(f"{older} saved points are from another version of thp_torch. They are kept, but measured anew.")
        _say_how_long([(field[name], places[x]) for name, x in to_do], len(keys), settings, source, shard)
    found: dict[str, dict[float, Measurement]] = {name: {} for name in field}
    with progress("Benchmark", len(to_do) * source.samples, "design", show=leader and verbose) as bar:
        for (name, x), key in keys.items():
            work = partial(_measured, field[name], places[x], settings | {"shard": shard, "advance": bar.update})
            found[name][x] = finished.measurement(key, work)
    bounds = {
        x: finished.estimates({"capacity": point.identity()}, partial(_capacity, point, shard))[0]
        for x, point in places.items()
    }
    engines = {name: {x: _engine(entry, point) for x, point in places.items()} for name, entry in field.items()}
    labels = {name: entry.label for name, entry in field.items()}
    at_points = {x: _settings(point) for x, point in places.items()}
    results = Results(axis, found, labels, at_points, bounds, receivers, engines, frozenset(linear), remarks)
    if leader and out is not None:
        results.save(out)
    return results


def _introduce(source: Source, first: Point, verbose: bool) -> None:
    if isinstance(source.channels, torch.Tensor):  # drawn users are never blocked
        parts = (first.samples.load(part)[1] for part in chunks(first.samples.shape))
        warn_of_blocked_users(sum(count_blocked_users(first.system, truth) for truth in parts))
    if verbose:
        print(f"{first.system}\nChannels {source.samples}; error_std {first.error_std:g}.")
        if source.live is not None:
            announce_nulls(source.live)


def _check_groups(wanted: Mapping[str, Any], made: Mapping[str, Precoder | Design], point: Point) -> None:
    for name, what in (("subband", "a precoder"), ("rx_subband", "a receive filter")):
        size = wanted.get(name, 1)
        if size > 1 and not point.samples.wideband:
            raise ValueError(
                f"{name} needs channels with subcarriers. Give such ones, or draw them with --subcarriers."
            )
        if others := [
            label for label, each in made.items() if isinstance(each, Precoder) and getattr(each, name) < size
        ]:
            warnings.warn(
                f"{', '.join(others)} cannot share {what} among {size} subcarriers, and so has an advantage.",
                stacklevel=4,
            )


def _say_how_long(
    to_do: list[tuple[Contender, Point]], total: int, settings: dict[str, Any], source: Source, shard: bool
) -> None:
    """From a trial of each method on a few channels."""
    if len(to_do) < total:
        print(f"Going on: {total - len(to_do)} of the {total} points are finished already, with the times of then.")
    seconds = 0.0
    pace = {}
    for entry, point in to_do:
        if (entry.label, point.system) not in pace:
            with _method_of(entry, point) as (method, samples):
                trial = Samples.of(*samples.first(math.ceil(TRIAL_DESIGNS / math.prod(samples.shape[1:-3]))))
                start = time.perf_counter()
                measure(method, trial, with_throughput=True, **settings)
            pace[entry.label, point.system] = (time.perf_counter() - start) / trial.shape[0]
        seconds += pace[entry.label, point.system] * source.samples / (dist.get_world_size() if shard else 1)
    if to_do:
        stride = "a stride of subcarriers such as --subcarrier ::8" if source.live is not None else "--subcarriers"
        shorter = f"Fewer --samples{f', or {stride},' if to_do[0][1].samples.wideband else ''} would shorten it."
        print(f"This will take about {_duration(seconds)}. {shorter}", flush=True)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


@torch.no_grad()
def _engine(entry: Contender, point: Point) -> str:
    method = entry.at(point)
    return "" if isinstance(method, Design) else method.engine(point.samples.first(1)[0]).name


def _capacity(point: Point, shard: bool) -> list[Estimate]:
    return [capacity(point.system, point.samples, shard)]


def _sizes(
    system: System | Mapping[str, Any] | None, methods: Mapping[str, Any], sweep: Mapping[str, Any] | None
) -> System | Mapping[str, Any] | None:
    """Those given, or else those of a module among the methods. A chain for each stream stays so as users vary."""
    if system is None:
        system = next((method.system for method in methods.values() if isinstance(method, Precoder)), None)
    if isinstance(system, System) and "users" in (sweep or {}) and system.tx_chains == system.total_streams:
        return {field.name: getattr(system, field.name) for field in fields(System) if field.name != "tx_chains"}
    return system


@contextmanager
def _method_of(entry: Contender, point: Point) -> Iterator[tuple[Callable[..., Design], Samples]]:
    """The method, and the samples to measure it on. Groups are counted over the whole carrier, nulls included."""
    made = entry.at(point)
    samples = point.samples
    live = None if point.live is None or point.live.all() else point.live
    if live is not None and made.rx_subband > 1:  # the measures need its whole groups, and leave the nulls out
        samples = _on_whole_carrier(samples, live)
        live = None
    if isinstance(made, Design):  # a fixed design is judged at each power as it is
        yield lambda csi, part, _: made[part][: len(csi.channel)].to(csi.channel.dtype).with_power(csi.power), samples
        return
    method = as_method(made)

    def on_live_subcarriers(csi: CSI, *others: Any) -> Design:
        return method(on_whole_carrier(csi, live), *others).select_subcarriers(live).with_power(csi.power)  # type: ignore[arg-type]

    with evaluating(made):
        yield method if made.subband == 1 or live is None else on_live_subcarriers, samples


def _on_whole_carrier(samples: Samples, live: torch.Tensor) -> Samples:
    def load(part: slice) -> tuple[CSI, CSI]:
        known, truth = samples.load(part)
        return on_whole_carrier(known, live), on_whole_carrier(truth, live)

    return Samples((samples.shape[0], len(live), *samples.shape[2:]), load, wideband=True)


def _measured(entry: Contender, point: Point, settings: dict[str, Any]) -> Measurement:
    with _method_of(entry, point) as (method, samples):
        found = measure(method, samples, with_throughput=True, **settings)
    design = entry.at(point)
    if not isinstance(design, Design):
        return found
    if found.mse.value > sum(design.streams):
        warnings.warn(
            f"{entry.label} is worse than silence at {point.snr_db:g} dB. Was it made for these channels, "
            "at this scale, and for an SNR near this one?",
            stacklevel=2,
        )
    return replace(found, seconds_per_channel=math.nan)


def _settings(point: Point) -> dict[str, Any]:
    sizes = {name: getattr(point.system, name) for name in SIZE_AXES}
    return {"snr_db": point.snr_db, "error_std": point.error_std, **sizes} | (
        asdict(point.ageing) if point.ageing else {}
    )
