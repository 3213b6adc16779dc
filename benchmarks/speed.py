"""Times through the public calls. One run prints the tables of docs/speed.md, in under three minutes; it needs Sionna.

python -m benchmarks.speed [a_design] [on_the_link] [other_calls] [against_size] [a_training_step]

The times are by the wall clock. With OMP_NUM_THREADS=1 they are the processor's, which a busy machine disturbs less.
"""

import multiprocessing
import re
import statistics
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import thp_torch as thp
from benchmarks.common import (
    PAPER,
    TEST_STREAM,
    clock,
    fresh,
    markdown_table,
    median_seconds,
    on_one_thread,
    processor,
    run_parts,
)
from benchmarks.training import cost
from tests.paper_numpy import PaperBCD
from thp_torch.simulation.method_options import module_for
from thp_torch.sionna.models import sionna_phy

ROUNDS = 9
SECONDS_PER_TURN = 0.1
SNR_DB = 20
ERROR_STD = 0.1
BATCH = 1024
SOLVER_BATCH = 128  # for the methods that take hundreds of iterations
BCD_ITERATIONS = 300
DROPS = 16
CARRIER = 792  # subcarriers
SIZES = ((4, 128), (4, 1024), (16, 128), (32, 1024))  # users and antennas
SHORT_BCD = 30  # iterations, since the largest size is slow
WIDEST_CARRIER = 3300
Call = Callable[[], object]


def csi_for(system: thp.System, batch: int) -> thp.CSI:
    channel = thp.ClusteredChannel(system).sample(batch, torch.Generator().manual_seed(0))
    return thp.CSI.from_snr(channel, SNR_DB, ERROR_STD)


def frozen(name: str, system: thp.System = PAPER, **options: Any) -> Any:
    return thp.precoder(name, system, **options).requires_grad_(False)


def time_in_turns(calls: Mapping[str, Call], rounds: int = ROUNDS) -> dict[str, list[float]]:
    """The seconds of every call. They take turns, so that a busy moment on the machine falls on all of them."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            end = clock() + SECONDS_PER_TURN
            while clock() < end:
                start = clock()
                call()
                seconds[name].append(clock() - start)
    return seconds


def medians(calls: Mapping[str, Call], rounds: int = ROUNDS) -> dict[str, float]:
    return {name: statistics.median(seconds) for name, seconds in time_in_turns(calls, rounds).items()}


def rounded(value: float) -> str:
    """To two significant digits."""
    value = float(f"{value:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds * 1e3)} ms" if seconds >= 1e-3 else f"{rounded(seconds * 1e6)} µs"


def a_design() -> str:
    one = csi_for(PAPER, 1)
    many = csi_for(PAPER, BATCH)
    alone: dict[str, Call] = {}
    batched: dict[str, Call] = {}
    single: dict[str, Call] = {}
    batch_of: dict[str, int] = {}
    for name in ("bcd", "accelerated", "unfolded", "unfolded-fast", "unfolded-link"):
        row = f"`{name}`"
        options: dict[str, Any] = {"rx_subband": 1} if name == "unfolded-link" else {}
        batch_of[row] = BATCH if name.startswith("unfolded") else SOLVER_BATCH
        csi = many[: batch_of[row]]
        alone[row] = partial(frozen(name, **options), one)
        batched[row] = partial(frozen(name, **options), csi)
        if name != "bcd":
            single[row] = partial(frozen(name, precision="single", **options), csi)

    row = "Sionna's regularised zero-forcing (RZF)"
    single[row] = partial(sionna_phy().mimo.rzf_precoding_matrix, many.channel[:, :, :2].flatten(1, 2), 0.08)
    batch_of[row] = BATCH
    row = "making the CSI from an array"
    alone[row] = partial(thp.CSI.from_snr, one.channel.numpy(), SNR_DB, ERROR_STD)
    batched[row] = partial(thp.CSI.from_snr, many.channel.numpy(), SNR_DB, ERROR_STD)
    batch_of[row] = BATCH

    paper = PaperBCD(list(one.channel[0].numpy().astype(complex)), 10 ** (SNR_DB / 10), 1, ERROR_STD, [2] * 4)
    columns = {"alone": alone, "batched": batched, "single": single}
    calls = {f"{column} {row}": call for column, cells in columns.items() for row, call in cells.items()}
    seconds = time_in_turns(calls | {"numpy": paper.iterate})

    def cell(name: str, percentile: float, designs: int) -> str:
        return duration(float(np.percentile(seconds[name], percentile)) / designs) if name in seconds else ""

    rows = {"BCD in NumPy": [duration(BCD_ITERATIONS * statistics.median(seconds["numpy"])), "", "", ""]}
    for row, batch in batch_of.items():
        rows[row] = [
            cell(f"alone {row}", 50, 1),
            cell(f"alone {row}", 99, 1),
            cell(f"batched {row}", 50, batch),
            cell(f"single {row}", 50, batch),
        ]
    titles = ["one channel alone", "its 99th percentile", "in a batch", "in a batch, in single precision"]
    return markdown_table("method", titles, rows)


def on_the_link() -> str:
    """The methods as `simulate` makes them, on forecasts of UMi drops; and `unfolded-rate` with no options."""
    link = thp.Link()
    later = thp.forecast(link.draw("umi", DROPS, TEST_STREAM).soundings)
    csi = thp.CSI.from_snr(later.channel, SNR_DB, later.error_std, wideband=True)
    reference = "`unfolded-rate`, with no options"
    methods = {reference: frozen("unfolded-rate")}
    for name in ("unfolded-link", "accelerated", "sionna-rzf"):
        methods[f"`{name}`"] = module_for(name, PAPER, link, {}, None)
    counts = (1, DROPS)
    seconds = medians({f"{row} {count}": partial(methods[row], csi[:count]) for row in methods for count in counts})
    rows: dict[str, list[str]] = {row: [] for row in methods}
    for row, cells in rows.items():
        for count in counts:
            own = seconds[f"{row} {count}"]
            cells += [duration(own / count), rounded(own / seconds[f"{reference} {count}"])]
    return markdown_table(
        "method", ["one drop alone", "over the first row", f"each of {DROPS} drops", "over the first row"], rows
    )


def slot_call() -> Call:
    csi = csi_for(PAPER, BATCH)
    scheme = thp.TwoTimescale(PAPER, csi, frozen("unfolded")).requires_grad_(False)
    return partial(scheme.design_slot, scheme.effective(csi))


def gradient_call(batch: int, **options: Any) -> Call:
    network = frozen("unfolded", **options)
    truth = csi_for(PAPER, batch)
    estimate = truth.with_channel(truth.channel.clone().requires_grad_())

    @torch.enable_grad()
    def call() -> None:
        thp.mse(network(estimate), truth).log().mean().backward()

    return call


def selection_over_design() -> float:
    """The time of `select_mcs` over that of the design, on one thread."""
    network = frozen("unfolded")
    carrier = thp.CSI.from_snr(fresh(thp.Scenario(subcarriers=CARRIER, spacing_hz=120e3), 4), SNR_DB, wideband=True)
    calls: dict[str, Call] = {
        "design": partial(network, carrier),
        "selection": partial(thp.select_mcs, network(carrier), carrier),
    }
    with on_one_thread():
        seconds = median_seconds(calls, 5)
    return seconds["selection"] / seconds["design"]


def other_calls() -> str:
    network = frozen("unfolded")
    many = csi_for(PAPER, 256)
    wideband = thp.CSI.from_snr(fresh(thp.Scenario(subcarriers=64, spacing_hz=120e3), 4), SNR_DB, wideband=True)
    cases: dict[str, tuple[Call, int]] = {  # each call, and the number of designs that it makes
        "design": (partial(network, csi_for(PAPER, BATCH)), BATCH),
        "One subcarrier of a wideband design": (partial(network, wideband), 256),
        "A slot of two timescales": (slot_call(), BATCH),
        "The exact gradient in the channel": (gradient_call(32), 32),
        "The same with `backprop_iterations=0`": (gradient_call(32, backprop_iterations=0), 32),
        "3-bit phases, rounded": (partial(thp.QuantizedPhases(network, 3, sweeps=0), many), 256),
        "3-bit phases, after 1 sweep": (partial(thp.QuantizedPhases(network, 3, sweeps=1), many), 256),
        "3-bit phases, after 6 sweeps": (partial(thp.QuantizedPhases(network, 3, sweeps=6), many), 256),
    }
    seconds = medians({name: call for name, (call, _) in cases.items()})
    each = {name: seconds[name] / designs for name, (_, designs) in cases.items()}
    design = each.pop("design")
    rows = {name: [rounded(own / design)] for name, own in each.items()}
    rows[f"`select_mcs` on {CARRIER} subcarriers, over their design"] = [rounded(selection_over_design())]
    return markdown_table("call", ["times a design"], rows)


def peak_mib() -> float:
    """The most memory that this process has held, on Linux."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def time_and_memory(name: str, users: int, antennas: int, batch: tuple[int, ...]) -> list[str]:
    """The time for each sample, and the growth of this process's peak memory beyond its channels."""
    system = thp.System(users, antennas, 2 * users)
    channel = torch.randn(*batch, *system.channel_shape, dtype=torch.complex64)
    csi = thp.CSI.from_snr(channel, SNR_DB, ERROR_STD, wideband=len(batch) > 1)
    options = {"iterations": SHORT_BCD} if name == "bcd" else {}
    smallest = thp.System(1, 2, 2)
    frozen(name, smallest)(csi_for(smallest, 1))  # loads the kernel
    method = frozen(name, system, **options)
    before = peak_mib()
    seconds = medians({name: partial(method, csi)}, rounds=1)[name]
    return [duration(seconds / batch[0]), f"{peak_mib() - before:.0f}"]


def against_size() -> str:
    """Each cell has a process of its own, for the sake of its peak memory."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["benchmarks.training", "thp_torch.simulation.method_options", "thp_torch.kernels.entry"]
    )
    rows = {}
    with context.Pool(1, maxtasksperchild=1) as pool:
        for users, antennas in SIZES:
            network = pool.apply(time_and_memory, ("unfolded", users, antennas, (32,)))
            solver = pool.apply(time_and_memory, ("bcd", users, antennas, (16,)))
            rows[f"{users} users, {antennas:,} antennas"] = network + solver
        carrier = pool.apply(time_and_memory, ("unfolded", PAPER.users, PAPER.tx_antennas, (1, WIDEST_CARRIER)))
        rows[f"the paper's, one carrier of {WIDEST_CARRIER:,} subcarriers"] = [*carrier, "", ""]
    titles = ["`unfolded`", "MiB for a batch of 32", f"`bcd`, {SHORT_BCD} iterations", "MiB for a batch of 16"]
    return markdown_table("size", titles, rows)


def a_training_step() -> str:
    return cost()


if __name__ == "__main__":
    print(processor(), end="\n\n")
    run_parts(__doc__, a_design, on_the_link, other_calls, against_size, a_training_step)
