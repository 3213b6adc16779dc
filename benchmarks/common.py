"""What the quality benchmarks share: channels that no training run has seen, and a command line."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import thp_torch as thp
from thp_torch.channels.scenarios import seeded
from thp_torch.sionna.models import Site, drops_of

ROOT = Path(__file__).resolve().parent.parent
PAPER = thp.System()
RAY = thp.Scenario(model="ray")
TEST_STREAM = 4096
SEED_OF_DROPS = 0x4EED


def fresh(scenario: thp.Scenario, count: int) -> Tensor:
    return scenario.sample(count, seeded(TEST_STREAM, count))


def from_3gpp(model: str, count: int, subcarriers: int = 1, spacing_hz: float = 0) -> Tensor:
    """Channels of "umi", "uma" or "rma" at 28 GHz, with any subcarriers after the count."""
    site = Site(model, carrier_hz=28e9, rx_panel=(2, 4), tx_panel=(4, 8))
    return drops_of(site, PAPER, count, SEED_OF_DROPS, [0], subcarriers, spacing_hz)[:, 0].squeeze(1)


def mean_mse(method: Any, channel: Tensor, snr_db: float, error_std: float = 0.1) -> float:
    csi = thp.CSI.from_snr(channel, snr_db, error_std)
    return thp.mse(method(csi), csi).sum(-1).mean().item()


def clock() -> float:
    """Seconds by the wall clock; on one thread the processor's, which other programs disturb less."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


@contextmanager
def on_one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def median_seconds(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The time of each call. They take turns, so that a busy machine slows all alike, after one turn to warm up."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            start = clock()
            call()
            seconds[name].append(clock() - start)
    return {name: statistics.median(found[1:]) for name, found in seconds.items()}


def processor() -> str:
    """What a time depends on."""
    from llvmlite import binding

    from thp_torch.kernels.simd.lanes import LANES

    return (
        f"{binding.get_host_cpu_name()} with vectors of {64 * LANES} bits; torch {torch.__version__} on "
        f"{torch.get_num_threads()} threads."
    )


def markdown_table(title: str, columns: Sequence[str], rows: Mapping[str, Sequence[str]]) -> str:
    """For a table that goes into the docs as it is."""
    lines = [[title, *columns], *([name, *cells] for name, cells in rows.items())]
    header, *body = ("| " + " | ".join(cells) + " |" for cells in lines)
    return "\n".join([header, "|---" * len(lines[0]) + "|", *body]).replace("|  |", "| |").replace("|  |", "| |")


def run_parts(description: str | None, *parts: Callable[[], str]) -> None:
    """Print the tables that the command line names, or all."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", choices=[*named, "all"], default="all")
    chosen = parser.parse_args().parts
    with torch.no_grad():
        for name in named if "all" in chosen else chosen:
            print(named[name](), end="\n\n", flush=True)
