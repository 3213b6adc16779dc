"""Methods side by side, against SNR, the CSI's error or age, or a size."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from thp_torch.channels.ageing import Ageing, check_ageing
from thp_torch.files.access import PathLike, check_writable
from thp_torch.link.receivers import Receivers, check_receivers
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.options import checked_flags
from thp_torch.solvers.request import Weights
from thp_torch.studies import notices
from thp_torch.studies.benchmark_results import Results
from thp_torch.studies.contenders import named
from thp_torch.studies.controls import controls_for
from thp_torch.studies.entries import entries_of
from thp_torch.studies.evaluation import Bench, Evaluation
from thp_torch.studies.judging import Judge
from thp_torch.studies.runner import Runner
from thp_torch.studies.sources import Source
from thp_torch.studies.sweeps import SIZE_AXES, Point, Sweep, points
from thp_torch.support.memory import explaining_memory
from thp_torch.system import System

SMALLER_BENCHMARK = "Lower the number of subcarriers, users or antennas; or of samples, if the channels are your own."


@explaining_memory("The benchmark", SMALLER_BENCHMARK)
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
    """Measure each method on the same channels and symbols, and return the results.

    Args:
        methods: anything that `precoder` takes, a Design or its file; as a list, or under your own names.
        channels: [samples, users, rx, tx], with subcarriers after the samples if wideband; a file; or, to draw them,
            "cluster" (the default), "ray", "rayleigh", "umi", "uma", "rma", a ClusteredChannel or a Scenario.
        snr_db: by default 0, 10, 20 and 30; in a sweep over something else, one value, by default 10.
        error_std: by default 0.1 for drawn channels and 0 for yours.
        sweep: one of users, tx_antennas, tx_chains, error_std, age_ms and snr_db, with its values, as in
            {"users": [2, 4, 8]}.
        system: a System, or some of its arguments. The other arguments come from the Scenario or your module, or else
            are fitted to the channels, with an RF chain for each stream. Your modules follow what you set, or are
            refused.
        samples: how many channels to draw (256), or to take (all).
        noise_std: for channels in physical units. The power is then noise_std² · 10^(snr_db / 10).
        objective, weights, feedback, subband, precision, options: passed to each name, checkpoint and layer class that
            takes them. Exact BCD keeps its feedback. A note under the tables names the methods that keep their own.
        network: the classes that your checkpoints need, as for `precoder`.
        controls: add each network's untrained copy, and BCD cut off at its run time, or after `cutoff` iterations.
        shard: share the channels among the ranks of torch.distributed.
        out: a folder for the tables, the CSV and the plots. Each finished chunk is kept there, so a benchmark that is
            stopped resumes when it is called again.
        receivers: "designed" by the base station, "adapted" to the true channel, or learned from that number of pilots.
        ageing: how old the CSI is, and whether it is forecast. Your channels then have times after the samples.

    Returns:
        A mapping from each method, and then from each swept value, to its results. It prints as tables, and has
        `rows()`, `latex()` and `save(out)`.

    >>> import thp_torch as thp
    >>> results = thp.benchmark(["zf"], snr_db=[0, 10], samples=4, verbose=False)
    >>> results["zf"][10].mse.value < results["zf"][0].mse.value
    True
    """
    methods = named(methods)
    runner = Runner(out, shard, verbose)
    if out is not None:
        check_writable(Path(out) / "benchmark.csv")

    # Where the methods are measured.
    swept = Sweep.of(sweep, snr_db)
    is_size_sweep = swept.axis in SIZE_AXES
    receivers = check_receivers(receivers)
    ageing = check_ageing(ageing)
    oldest = swept.ageing_at(max(swept.values), ageing)
    of_module = None if is_size_sweep and system is not None else _system_of_a_module(methods)
    source = Source.of(channels, system, samples, seed, oldest, of_module)
    places = points(source, swept, error_std, noise_std, receivers, ageing)
    first = next(iter(places.values()))

    # The methods. Each is tried once, which compiles, loads and refuses before any clock runs.
    if objective is None and any(point.system.total_streams > point.system.tx_chains for point in places.values()):
        objective = "rate"  # the only one that picks whom to serve
    options |= {"objective": objective, "weights": weights, "feedback": feedback}
    options |= {"subband": subband, "precision": precision}
    options = {name: value for name, value in options.items() if value is not None}
    wanted = checked_flags(options)
    entries = entries_of(methods, robust, options, network, is_size_sweep, source.asked)
    notices.check_groups(wanted, entries.values(), first)
    bench = Bench(runner, Judge(seed, symbols, receivers, with_throughput=True), source, noise_std)
    rows = {name: bench.evaluations(name, entry, places) for name, entry in entries.items()}
    remarks = notices.remarks_on_methods(wanted, [_first(row) for row in rows.values()], source.asked)
    notices.introduce(runner, source, first)
    if controls:
        for name, entry in controls_for(rows, cutoff, runner).items():
            rows[name] = bench.evaluations(name, entry, places)

    # The measurement.
    everything = [evaluation for row in rows.values() for evaluation in row.values()]
    notices.say_how_long(runner, everything)
    with runner.progress("Benchmark", sum(each.samples_to_design() for each in everything), "design"):
        measurements = {name: {x: each.measure() for x, each in row.items()} for name, row in rows.items()}
    capacity = {x: bench.capacity(point) for x, point in places.items()}
    remarks += notices.remarks_on_results(everything, source)

    results = Results(
        axis=swept.axis,
        measurements=measurements,
        labels={name: _first(row).label for name, row in rows.items()},
        settings={x: _settings(point) for x, point in places.items()},
        capacity=capacity,
        receivers=receivers,
        engines={name: {x: each.engine() for x, each in row.items()} for name, row in rows.items()},
        linear=frozenset(name for name, row in rows.items() if not _first(row).example.modulo),
        remarks=remarks,
        weights={name: {x: each.weights() for x, each in row.items()} for name, row in rows.items()},
    )
    if out is not None and runner.ranks.is_leader:
        results.save(out)
    return results


def _system_of_a_module(methods: Mapping[str, Any]) -> System | None:
    return next((method.system for method in methods.values() if isinstance(method, Precoder)), None)


def _first(row: Mapping[float, Evaluation]) -> Evaluation:
    return next(iter(row.values()))


def _settings(point: Point) -> dict[str, Any]:
    levels = {"snr_db": point.snr_db, "error_std": point.error_std}
    sizes = {name: getattr(point.system, name) for name in SIZE_AXES}
    ageing = asdict(point.ageing) if point.ageing else {}
    return levels | sizes | ageing
