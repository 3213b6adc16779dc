"""How good the designs are, on channels that no training run has seen. Prints the tables of docs/results.md.

python benchmarks/quality.py [yardstick] [generalisation] [ser] [phases] [tradeoff] [seeds]
"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import thp_torch as thp
from thp_torch.channels.scenarios import Scenario, seeded
from thp_torch.solvers.base import Precoder
from thp_torch.studies.measure import as_method, measure
from thp_torch.studies.report import table

ROOT = Path(__file__).resolve().parent.parent
PAPER, RAY, TEST_STREAM = thp.System(), Scenario(model="ray"), 4096
NETWORKS = ("unfolded", "unfolded-ser", "unfolded-bcd")
SCENARIOS = {
    "per-ray gains": (RAY, 0.1),
    "per-cluster gains": (Scenario(), 0.1),
    "i.i.d. Rayleigh": (Scenario(model="rayleigh"), 0.1),
    "users 30 dB apart": (Scenario(near_far_db=30), 0.1),
    "2 users": (Scenario(thp.System(2, 32, 4)), 0.1),
    "8 users, 64 antennas": (Scenario(thp.System(8, 64, 16)), 0.1),
    "16 users, 64 antennas": (Scenario(thp.System(16, 64, 32)), 0.1),
    "16 antennas": (Scenario(thp.System(4, 16)), 0.1),
    "256 antennas": (Scenario(thp.System(4, 256)), 0.1),
    "single-antenna users": (Scenario(thp.System(4, 32, 4, 1, 1, 1)), 0.1),
    "unequal users": (Scenario(thp.System(4, 32, 8, (8, 4, 2, 8), (3, 2, 1, 2), (3, 2, 1, 2))), 0.1),
    "spare RF chains": (Scenario(thp.System(tx_chains=12, rx_chains=3)), 0.1),
    "error_std 0": (Scenario(), 0.0),
    "error_std 0.3": (Scenario(), 0.3),
}


def fresh(scenario: Scenario, count: int) -> Tensor:
    return scenario.sample(count, seeded(TEST_STREAM, count))


def mean_mse(method: Precoder, channel: Tensor, snr_db: float, error_std: float = 0.1) -> float:
    csi = thp.CSI.from_snr(channel, snr_db, error_std)
    return thp.mse(method(csi), csi).sum(-1).mean().item()


def yardstick() -> str:
    channel, snrs = fresh(RAY, 512), (0, 10, 20, 30)
    best = [mean_mse(thp.Accelerated(PAPER), channel, snr) for snr in snrs]
    methods = {name: thp.precoder(name, PAPER) for name in (*NETWORKS, "bcd")}
    methods |= {"bcd, 3,000 iterations": thp.BCD(PAPER, 3000), "unfolded, untrained": thp.Unfolded(PAPER, 13)}
    methods["unfolded-bcd, untrained"] = thp.Unfolded(PAPER, 8, iteration="bcd")
    rows = {"accelerated: sum MSE": [f"{value:.4g}" for value in best]}
    for name, method in methods.items():
        rows[name] = [f"{mean_mse(method, channel, snr) / value:.3f}" for snr, value in zip(snrs, best, strict=True)]
    return table("MSE over accelerated", [f"{snr} dB" for snr in snrs], rows)


def generalisation() -> str:
    cases = {name: (scenario.system, fresh(scenario, 256), error) for name, (scenario, error) in SCENARIOS.items()}
    if find_spec("sionna"):
        sys.path.insert(0, str(ROOT))
        from examples.sionna_link import sionna, umi_channels

        sionna.phy.config.seed = TEST_STREAM
        cases["Sionna UMi, 28 GHz"] = (PAPER, thp.from_sionna(umi_channels(256, 1), symbol=0)[:, 0], 0.1)
    rows, snrs = {}, (10, 20, 30)
    for label, (system, channel, error) in cases.items():
        exact = {snr: mean_mse(thp.BCD(system), channel, snr, error) for snr in snrs}
        rows[label] = [
            f"{mean_mse(thp.precoder(name, system), channel, snr, error) / exact[snr]:.4f}"
            for name in NETWORKS[:2]
            for snr in snrs
        ]
    return table("MSE over bcd", [f"{name} {snr}" for name in NETWORKS[:2] for snr in snrs], rows)


def ser() -> str:
    rows, names = {}, ("bcd", "unfolded", "unfolded-ser")
    for model, qam, snr in (
        ("ray", 16, 10),
        ("ray", 16, 15),
        ("cluster", 16, 10),
        ("cluster", 16, 15),
        ("ray", 64, 15),
        ("ray", 64, 20),
    ):
        csi = thp.CSI.from_snr(fresh(Scenario(model=model), 4000), snr, 0.1)
        for counted in (False, True) if (model, qam, snr) == ("ray", 16, 10) else (False,):
            methods = (as_method(thp.precoder(name, thp.System(qam=qam))) for name in names)
            rates = [measure(method, csi, symbols=1024 if counted else 256, counted=counted).ser for method in methods]
            gains = [f"{rates[0].value / rate.value:.2f}" for rate in rates[1:]]
            rows[f"{model}, {qam}-QAM, {snr} dB{', counted' if counted else ''}"] = [
                *(f"{rate:.2e}" for rate in rates),
                *gains,
            ]
    return table("SER", [*names, "gain of unfolded", "gain of unfolded-ser"], rows)


def phases() -> str:
    channel, network, rows = fresh(RAY, 256), thp.precoder("unfolded", PAPER), {}
    for snr in (10, 20):
        ratios = [
            mean_mse(thp.QuantizedPhases(network, bits), channel, snr) / mean_mse(network, channel, snr)
            for bits in range(1, 7)
        ]
        rows[f"{snr} dB"] = [f"{10 * torch.tensor(ratio).log10():.2f}" for ratio in ratios]
    return table("MSE loss in dB", [f"{bits} bits" for bits in range(1, 7)], rows)


def tradeoff() -> str:
    csi = thp.CSI.from_snr(fresh(RAY, 512), 20, 0.1)
    lines = {name: [thp.precoder(name, PAPER)] for name in thp.METHODS}
    lines["bcd, 3 to 3,000 iterations"] = [thp.BCD(PAPER, n) for n in (3, 10, 30, 100, 300, 1000, 3000)]
    figure, rows = Figure(figsize=(8.5, 4.6), layout="constrained"), {}
    panel = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log", "title": "Quality against run time at 20 dB"})
    for (name, methods), marker in zip(lines.items(), "os^DPXh*<>.", strict=True):
        methods[0](csi[:1])
        found = [measure(as_method(method), csi, symbols=1) for method in methods]
        color = "gray" if len(found) > 1 else None
        panel.plot(
            [m.seconds_per_channel * 1e3 for m in found],
            [m.mse.value for m in found],
            marker=marker,
            label=name,
            color=color,
            linewidth=float(len(found) > 1),
        )
        rows[name] = [f"{found[-1].seconds_per_channel * 1e3:.3f}", f"{found[-1].mse:.4f}"]
    panel.set(xlabel="Milliseconds per channel", ylabel="Sum MSE")
    panel.grid(which="both", alpha=0.25)
    figure.legend(loc="outside right upper", fontsize="small")
    (ROOT / "results").mkdir(exist_ok=True)
    figure.savefig(ROOT / "results" / "tradeoff.png", dpi=110)
    return table("Drawn in results/tradeoff.png", ["ms per channel", "sum MSE"], rows)


def seeds() -> str:
    channel, snrs, rows = fresh(RAY, 512), (0, 10, 20, 30), {}
    for name in NETWORKS:
        paths = sorted(ROOT.glob(f"runs/{name}-seed-*/best.safetensors"))
        values = torch.tensor([[mean_mse(thp.precoder(path, PAPER), channel, snr) for snr in snrs] for path in paths])
        spreads = [f"{column.max() / column.min() - 1:.2%}" for column in values.T] if paths else [""] * len(snrs)
        rows[f"{name}, {len(paths)} runs of train/remake.py"] = spreads
    return table("Worst seed over best", [f"{snr} dB" for snr in snrs], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (yardstick, generalisation, ser, phases, tradeoff, seeds)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", choices=[*parts, "all"], default="all")
    chosen = parser.parse_args().parts
    with torch.no_grad():
        for name in parts if "all" in chosen else chosen:
            print(parts[name](), end="\n\n", flush=True)
