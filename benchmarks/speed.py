"""Times through the public calls, as medians and as ratios within one run. Prints the speed tables of docs/speed.md.

python benchmarks/speed.py [--skip-scaling] [--against CHECKOUT]
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

import thp_torch as thp
from thp_torch.studies.report import table

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from benchmarks.common import processor  # noqa: E402
from tests.paper_numpy import PaperBCD  # noqa: E402

ROUNDS = 15
SECONDS_PER_TURN = 0.12
SYSTEM = thp.System()
CASES = [
    ("bcd", "double", 1),
    ("bcd", "double", 256),
    *product(("unfolded", "unfolded-fast"), ("double", "single"), (1, 1024)),
]
SCALING = [(4, 32), (4, 128), (4, 1024), (16, 128), (32, 1024)]
Calls = dict[str, Callable[[], object]]


def csi_for(system: thp.System, batch: int) -> thp.CSI:
    channel = thp.ClusteredChannel(system).sample(batch, torch.Generator().manual_seed(0))
    return thp.CSI.from_snr(channel, snr_db=20, error_std=0.1)


def time_in_turns(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """The calls take turns, so that a busy moment on the machine falls on all of them."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            end = time.perf_counter() + SECONDS_PER_TURN
            while (start := time.perf_counter()) < end:
                call()
                seconds[name].append(time.perf_counter() - start)
    return seconds


def frozen(name: str, system: thp.System = SYSTEM, **options: Any) -> Any:
    return thp.precoder(name, system, **options).requires_grad_(False)


def against_numpy() -> None:
    paper = PaperBCD(list(csi_for(SYSTEM, 1).channel[0].numpy().astype(complex)), 100, 1, 0.1, [2] * 4)
    calls: Calls = {"numpy": paper.iterate}
    for name, precision, batch in CASES:
        method = frozen(name) if name == "bcd" else frozen(name, precision=precision)
        csi = csi_for(SYSTEM, batch)
        calls[f"{name}, {precision}, batch {batch}"] = partial(method, csi)
        calls[f"{name}, {precision}, batch {batch} from an array"] = partial(from_array, method, csi.channel.numpy())
    calls["CSI.from_snr, batch 1"] = partial(thp.CSI.from_snr, csi_for(SYSTEM, 1).channel.numpy(), 20, 0.1)
    if find_spec("sionna"):
        from sionna.phy.mimo import rzf_precoding_matrix

        rows = csi_for(SYSTEM, 1024).channel[:, :, :2].flatten(1, 2)
        calls["Sionna RZF, batch 1024"] = partial(rzf_precoding_matrix, rows, 0.08)
    seconds = time_in_turns(calls, ROUNDS)
    baseline = 300 * np.median(seconds.pop("numpy"))
    lines = {}
    for label in (label for label in seconds if not label.endswith("array")):
        batch = int(label.split()[-1])
        times = seconds[label]
        each = np.median(times) / batch
        tail = f"{np.percentile(times, 99) * 1e6:,.0f}" if batch == 1 else ""
        whole = f"{np.median(found) / batch * 1e6:,.1f}" if (found := seconds.get(f"{label} from an array")) else ""
        lines[label] = [f"{each * 1e6:,.1f}", tail, whole, f"{baseline / each:,.0f}"]
    print(f"300 iterations of the NumPy form: {baseline * 1e3:.0f} ms.")
    print(table("", ["median µs per design", "99th percentile", "from an array", "times NumPy"], lines), end="\n\n")


def from_array(method: thp.Precoder, channel: np.ndarray) -> thp.Design:
    return method(thp.CSI.from_snr(channel, 20, 0.1))


def wideband_csi(samples: int, subcarriers: int) -> thp.CSI:
    rays = thp.ClusteredChannel(SYSTEM).sample_rays(samples, torch.Generator().manual_seed(0))
    return thp.CSI.from_snr(rays.wideband_channel(subcarriers, 120e3), 20, 0.1, wideband=True)


def slot_call(batch: int) -> Callable[[], object]:
    scheme = thp.TwoTimescale(SYSTEM, csi_for(SYSTEM, batch), frozen("unfolded")).requires_grad_(False)
    return partial(scheme.design_slot, scheme.effective(csi_for(SYSTEM, batch)))


def gradient_call(**options: Any) -> Callable[[], object]:
    network = frozen("unfolded", **options)
    truth = csi_for(SYSTEM, 32)
    estimate = truth.with_channel(truth.channel.clone().requires_grad_())
    return lambda: thp.mse(network(estimate), truth).log().mean().backward()


def other_paths() -> None:
    """Each case is a call, the designs that it makes, and the case that it is measured against."""
    network = frozen("unfolded")
    many = csi_for(SYSTEM, 256)
    one = csi_for(SYSTEM, 1)
    cases: dict[str, tuple[Callable[[], object], int, str]] = {
        "batch": (partial(network, csi_for(SYSTEM, 1024)), 1024, "batch"),
        "one channel": (partial(network, one), 1, "one channel"),
        "an OFDM subcarrier, 4 × 64": (partial(network, wideband_csi(4, 64)), 256, "batch"),
        "design_slot, one": (slot_call(1), 1, "one channel"),
        "design_slot, batch 1,024": (slot_call(1024), 1024, "batch"),
        "gradient at batch 32, exact": (gradient_call(), 32, "batch"),
        "the same, backprop_iterations=0": (gradient_call(backprop_iterations=0), 32, "batch"),
        "3-bit phases, rounded": (partial(thp.QuantizedPhases(network, 3, sweeps=0), many), 256, "batch"),
        "3-bit phases, 1 sweep": (partial(thp.QuantizedPhases(network, 3, sweeps=1), many), 256, "batch"),
        "3-bit phases, 6 sweeps": (partial(thp.QuantizedPhases(network, 3), many), 256, "batch"),
    }
    seconds = time_in_turns({name: call for name, (call, _, _) in cases.items()}, 9)
    each = {name: np.median(seconds[name]) / count for name, (_, count, _) in cases.items()}
    rows = {
        name: [f"{each[name] * 1e6:,.1f}", f"{each[name] / each[base]:.2f}", base]
        for name, (_, _, base) in cases.items()
    }
    print(table("unfolded", ["median µs each", "ratio", "to"], rows), end="\n\n")


def training_step(against: Path | None) -> None:
    """In a process for each checkout, by turns."""
    checkouts = {"this": HERE.parent} | ({str(against): against} if against else {})
    seconds: dict[str, list[float]] = {name: [] for name in checkouts}
    for _ in range(3):
        for name, folder in checkouts.items():
            environment = os.environ | {"PYTHONPATH": str(folder)}
            done = subprocess.run(
                [sys.executable, HERE / "training_step.py"], env=environment, capture_output=True, check=True
            )
            seconds[name].append(float(done.stdout.split()[-1]))
    medians = {name: np.median(times) for name, times in seconds.items()}
    rows = {name: [f"{value * 1e3:.0f}", f"{medians['this'] / value:.2f}"] for name, value in medians.items()}
    print(table("A training step of 13 layers at batch 32", ["median ms", "this over it"], rows), end="\n\n")


def peak_mib() -> float:
    """The most memory that this process has held, on Linux."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def time_and_memory(name: str, users: int, antennas: int, batch: tuple[int, ...], bits: int = 0) -> list[str]:
    """Time for each design, and the growth of this process's peak memory beyond its channels."""
    system = thp.System(users, antennas, 2 * users)
    csi = thp.CSI.from_snr(
        torch.randn(*batch, *system.channel_shape, dtype=torch.complex64), 20, 0.1, wideband=len(batch) > 1
    )
    frozen(name, thp.System(1, 2, 2))(csi_for(thp.System(1, 2, 2), 1))
    method = frozen(name, system)
    before = peak_mib()
    method = thp.QuantizedPhases(method, bits) if bits else method
    seconds = np.median(time_in_turns({name: partial(method, csi)}, 1 if users > 16 else 3)[name])
    return [f"{seconds / csi.batch_shape.numel() * 1e3:.3f}", f"{peak_mib() - before:.0f}"]


def scaling() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        measure = partial(pool.apply, time_and_memory)
        rows = {
            f"{users} users, {antennas} antennas": measure(("unfolded", users, antennas, (64,)))
            + measure(("bcd", users, antennas, (16,)))
            for users, antennas in SCALING
        }
        print(
            table("", ["unfolded: ms per design", "MiB, batch 64", "bcd: ms per design", "MiB, batch 16"], rows),
            end="\n\n",
        )
        rows = {f"{count} subcarriers": measure(("unfolded", 4, 32, (1, count))) for count in (330, 3300)}
        rows |= {f"3 bits, {count} antennas": measure(("unfolded", 4, count, (64,), 3)) for count in (32, 128, 512)}
        print(table("unfolded", ["ms per subcarrier or design", "MiB"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--skip-scaling", action="store_true", help="leave out the tables against size")
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="another release, to compare the training step with"
    )
    options = parser.parse_args()
    print(processor(), "The channels are complex64.")
    against_numpy()
    other_paths()
    if options.against:
        training_step(options.against)
    if not options.skip_scaling:
        scaling()
