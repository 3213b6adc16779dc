"""Methods side by side against SNR, with the two controls that show what learning gains."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch.distributed as dist
from torch import tensor

from thp_torch.csi import CSI
from thp_torch.files.access import atomic
from thp_torch.methods import precoder
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.checkpoints import Architecture
from thp_torch.solvers.iterative import BCD, Unfolded
from thp_torch.studies.measure import Estimate, Measurement, as_method, chunks, measure, quietly
from thp_torch.studies.report import Axes, estimate_columns, plot, table, write_csv
from thp_torch.support.progress import progress
from thp_torch.system import System

Results = dict[str, dict[float, Measurement]]
PROBE_ITERATIONS, TIMING_REPEATS = 20, 5


def choose_methods(
    names: Sequence[str], system: System, iterations: int, robust: bool, wideband: bool
) -> dict[str, Precoder]:
    """The named methods, after exact BCD (or `accelerated`, which has a wideband form) and with a network."""
    methods = {
        name: precoder(name, system, robust=robust, **({"iterations": iterations} if name == "bcd" else {}))
        for name in ["accelerated" if wideband else "bcd", *names]
    }
    if not any(isinstance(method, Unfolded) for method in methods.values()):
        methods["unfolded"] = precoder("unfolded", system, robust=robust)
    return methods


def with_controls(methods: Mapping[str, Precoder], csi: CSI, cutoff: int | None, shard: bool) -> dict[str, Precoder]:
    """Add, for each network, its untrained twin and BCD cut off at its run time (or after `cutoff` iterations)."""
    controls: dict[str, Precoder] = {}
    for name, network in methods.items():
        if isinstance(network, Unfolded):
            controls[f"{name}, untrained"] = Architecture.of(network).network(network.system, robust=network.robust)
            if not csi.wideband:
                count = tensor(_iterations_in_time_of(network, csi[chunks(csi)[0]]) if cutoff is None else cutoff)
                if shard:
                    dist.broadcast(count, 0)
                reason = f", the time of {name}" if cutoff is None else ""
                controls[f"bcd, {count} iterations{reason}"] = BCD(network.system, int(count), robust=network.robust)
    return {**methods, **controls}


def _iterations_in_time_of(network: Unfolded, csi: CSI) -> int:
    contenders = (network, BCD(network.system, 0), BCD(network.system, PROBE_ITERATIONS))

    def seconds(method: Precoder) -> float:
        start = time.perf_counter()
        method(csi)
        return time.perf_counter() - start

    with quietly():
        rounds = [[seconds(method) for method in contenders] for _ in range(TIMING_REPEATS)]
    own, start, probe = map(min, zip(*rounds, strict=True))
    return max(1, round(PROBE_ITERATIONS * (own - start) / max(probe - start, probe / 10)))


def benchmark(
    methods: Mapping[str, Precoder], levels: Mapping[float, CSI], seed: int, symbols: int, shard: bool
) -> Results:
    """Each method at each SNR."""
    first = next(iter(levels.values()))
    with quietly():
        for method in methods.values():
            method(first[:1])  # compiles, loads and refuses before any clock runs
    total, show = len(methods) * len(levels) * len(first.channel), not shard or dist.get_rank() == 0
    with progress("Benchmark", total, "design", show=show) as bar:
        return {
            name: {
                snr: measure(as_method(method), csi, seed=seed, symbols=symbols, shard=shard, advance=bar.update)
                for snr, csi in levels.items()
            }
            for name, method in methods.items()
        }


def write_results(results: Results, out: Path, x_label: str) -> str:
    """Write the table, the CSV and the plots into `out`. Returns the table."""
    columns = [f"{snr:g} dB" for snr in next(iter(results.values()))]
    times = {
        name: {snr: Estimate(m.seconds_per_channel * 1e3) for snr, m in row.items()} for name, row in results.items()
    }
    metrics = {
        "mse": ("Sum MSE", ".4g", {name: {snr: m.mse for snr, m in row.items()} for name, row in results.items()}),
        "ser": (
            "SER at equal real power",
            ".2e",
            {name: {snr: m.ser for snr, m in row.items()} for name, row in results.items()},
        ),
        "time": ("Milliseconds per channel", ".3f", times),
    }
    blocks = []
    for key, (title, digits, curves) in metrics.items():
        blocks.append(
            table(title, columns, {name: [format(p, digits) for p in row.values()] for name, row in curves.items()})
        )
        plot(out / f"{key}.png", Axes(title, x_label, title), curves)
    rows = [
        {"method": name, "snr_db": snr, "mse": m.mse.value, "mse_low": m.mse.low, "mse_high": m.mse.high}
        | estimate_columns("ser", m.ser)
        | {"real_power_over_budget": m.power, "seconds_per_channel": m.seconds_per_channel}
        for name, row in results.items()
        for snr, m in row.items()
    ]
    write_csv(out / "benchmark.csv", rows)
    text = "\n\n".join(blocks)
    with atomic(out / "benchmark.txt") as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
    return text
