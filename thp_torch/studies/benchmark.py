"""Methods side by side, against SNR, the CSI's error or age, or a size."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from thp_torch.channels.ageing import Ageing, check_ageing
from thp_torch.design import Design
from thp_torch.files.access import PathLike, check_writable
from thp_torch.link.receivers import Receivers, check_receivers, with_receivers
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
from thp_torch.solvers.request import Weights
from thp_torch.studies import contenders as entries
from thp_torch.studies.contenders import Contender
from thp_torch.studies.measure import Measurement, as_method, capacity, measure, quietly
from thp_torch.studies.results import Results
from thp_torch.studies.sweeps import FEWER_SAMPLES, SIZE_AXES, Point, Source, Sweep, points
from thp_torch.support.memory import explaining_memory
from thp_torch.support.modules import evaluating
from thp_torch.support.progress import progress
from thp_torch.system import System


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
) -> Results:
    """Measure each method on the same channels and symbols, and return the figures.

    Args:
        methods: anything that `precoder` takes, a Design or its file; as a list, or under your own names.
        channels: [samples, users, rx, tx], with subcarriers after the samples if wideband; a file; or, to draw them,
            "cluster" (the default), "ray", "rayleigh" a ClusteredChannel or a Scenario.
        snr_db: by default 0, 10, 20 and 30; in a sweep over something else, one value, by default 10.
        error_std: by default 0.1 for drawn channels and 0 for yours.
        sweep: one of users, tx_antennas, tx_chains, error_std, age_ms and snr_db, with its values, as in
            {"users": [2, 4, 8]}.
        system: a System, or some of its arguments. The rest fit the channels, with a chain for each stream.
        samples: how many channels to draw (256), or to take (all).
        noise_std: for channels in physical units. The power is then noise_std² · 10^(snr_db / 10).
        objective, weights: for each named method that takes them.
        network: the classes that your checkpoints need, as for `precoder`.
        controls: add each network's untrained twin, and BCD cut off at its run time, or after `cutoff` iterations.
        shard: share the channels among the ranks of torch.distributed.
        out: a folder for the tables, the CSV and the plots.
        receivers: "designed" by the base station, "adapted" to the true channel, or learned from that number of pilots.
        ageing: how old the CSI is, and whether it is forecast. Your channels then have times after the samples.

    >>> results = benchmark(["zf"], snr_db=[0, 10], samples=4, verbose=False)
    >>> results["zf"][10].mse.value < results["zf"][0].mse.value
    True
    """
    methods, leader = entries.named(methods), not shard or dist.get_rank() == 0
    if out is not None:
        check_writable(Path(out) / "benchmark.csv")
    swept, receivers, ageing = Sweep.of(sweep, snr_db), check_receivers(receivers), check_ageing(ageing)
    sizes = _sizes(getattr(channels, "system", None) if system is None else system, methods, sweep)
    source = Source.of(channels, sizes, samples, seed, oldest=swept.ageing_at(max(swept.values), ageing))
    axis, places = swept.axis, points(source, swept, error_std, noise_std, receivers, ageing)
    first = next(iter(places.values()))
    aim = {"objective": objective, "weights": weights}
    field = entries.contenders(
        methods,
        robust,
        {name: value for name, value in aim.items() if value is not None},
        network,
        resize=axis in SIZE_AXES,
    )
    with quietly():  # compiles, loads and refuses before any clock runs
        for entry in field.values():
            for point in places.values() if axis in SIZE_AXES else [first]:
                with _method_of(entry, point) as method:
                    design = method(point.csi[:1], slice(0, 1), torch.Generator())
                with_receivers(design, point.truth[:1], receivers, torch.Generator())
    if leader:
        warn_of_blocked_users(count_blocked_users(first.system, first.csi))
    if leader and verbose:
        print(f"{first.system}\nChannels {source.samples}; error_std {first.error_std:g}.")
    if controls:
        field |= entries.controls(field, list(places.values()), cutoff, shard)
    with progress("Benchmark", len(field) * len(places) * source.samples, "design", show=leader and verbose) as bar:
        settings = {"seed": seed, "symbols": symbols, "shard": shard, "advance": bar.update, "receivers": receivers}
        found = {
            name: {x: _measured(entry, point, settings) for x, point in places.items()} for name, entry in field.items()
        }
    labels = {name: entry.label for name, entry in field.items()}
    bounds = {x: capacity(point.system, point.truth, shard) for x, point in places.items()}
    results = Results(axis, found, labels, {x: _settings(point) for x, point in places.items()}, bounds, receivers)
    if leader and out is not None:
        results.save(out)
    return results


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
def _method_of(entry: Contender, point: Point) -> Iterator[Callable[..., Design]]:
    made = entry.at(point)
    if isinstance(made, Design):  # a fixed design is judged at each power as it is
        yield lambda csi, part, generator: made[part].to(csi.channel.dtype).with_power(csi.power)
    else:
        with evaluating(made):
            yield as_method(made)


def _measured(entry: Contender, point: Point, settings: dict[str, Any]) -> Measurement:
    with _method_of(entry, point) as method:
        found = measure(method, point.csi, actual=point.truth, **settings)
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
