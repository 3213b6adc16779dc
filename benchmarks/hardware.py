"""What wiring and few-bit phases cost and save. Prints results of docs/results.md.

python -m benchmarks.hardware [losses] [efficiency]
"""

import math
from dataclasses import replace

import thp_torch as thp
from benchmarks.common import PAPER, RAY, fresh, mean_mse, run_parts
from thp_torch.studies.report import table


def losses() -> str:
    channel = fresh(RAY, 256)
    network = thp.precoder("unfolded", PAPER)
    best = mean_mse(thp.Accelerated(PAPER), channel, 10)

    def loss(method: thp.Precoder) -> str:
        return f"{10 * math.log10(mean_mse(method, channel, 10) / best):.2f}"

    bits = (1, 2, 3, 4)
    phases = {
        name: [loss(thp.QuantizedPhases(network, b, sweeps=sweeps)) for b in bits]
        for name, sweeps in {"rounded": 0, "searched": None}.items()
    }
    names = ("accelerated", "unfolded", "bcd", "separate")
    wired = {
        kind: [loss(thp.precoder(name, replace(PAPER, connection=kind))) for name in names]
        for kind in ("blocks", "interleaved")
    }
    return f"{table('MSE loss in dB', [f'{b} bits' for b in bits], phases)}\n\n{table('MSE loss in dB', names, wired)}"


def efficiency() -> str:
    csi = thp.CSI.from_snr(fresh(RAY, 128), 10)

    def cell(method: thp.Precoder, bits: int) -> str:
        design = method(csi)
        rate = thp.rate(design, csi).sum(-1)
        per_watt = thp.energy_efficiency(design, csi, phase_bits=bits)
        return f"{rate.mean():.1f} / {per_watt.mean():.2f}"

    rows = {"digital, 32 chains": ["", "", "", cell(thp.precoder("digital", PAPER, objective="rate"), 6)]}
    for connection in ("full", "blocks"):
        for chains in (4, 8, 16):
            method = thp.Accelerated(replace(PAPER, tx_chains=chains, connection=connection), objective="rate")
            rows[f"{connection}, {chains} chains"] = [
                *(cell(thp.QuantizedPhases(method, b), b) for b in (1, 2, 3)),
                cell(method, 6),
            ]
    return table("Rate / rate per watt", ["1 bit", "2 bits", "3 bits", "continuous"], rows)


if __name__ == "__main__":
    run_parts(__doc__, losses, efficiency)
