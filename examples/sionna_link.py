"""A coded Sionna link: 5G LDPC over OFDM on the 3GPP UMi channel at 28 GHz, with THP and linear precoders.

Every user gets one codeword at the same throughput: on two streams of 16-QAM, or on one stream of 256-QAM. Each side
may use either, with the MSE or the fair objective, and is judged by its best.

python examples/sionna_link.py --out results
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sionna.phy
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, mapping
from sionna.phy.channel.tr38901 import PanelArray, RMa, UMa, UMi
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import thp_torch as thp

SYSTEM = thp.System()
CARRIER_HZ, SPACING_HZ, SUBCARRIERS, SYMBOLS = 28e9, 960e3, 24, 6
BITS_PER_USE, CODE_RATE, DROPS_AT_ONCE, TARGETS = 8, 0.75, 25, (0.1, 0.01)


def umi_channels(
    drops: int,
    subcarriers: int,
    scenario: str = "umi",
    *,
    times: int = 1,
    interval_ms: float = 1,
    speed_kmh: float = 0,
    spacing_hz: float = SPACING_HZ,
) -> Tensor:
    """h_freq for outdoor users of one sector, each link at unit mean gain. `scenario` is umi, uma or rma."""
    user = PanelArray(2, 4, "single", "V", "omni", CARRIER_HZ)
    base = PanelArray(4, 8, "single", "V", "38.901", CARRIER_HZ)
    losses = {"enable_pathloss": False, "enable_shadow_fading": False}
    if scenario == "rma":
        model = RMa(CARRIER_HZ, user, base, "downlink", **losses)
    else:
        model = {"umi": UMi, "uma": UMa}[scenario](CARRIER_HZ, "low", user, base, "downlink", **losses)
    speeds = dict.fromkeys(("min_ut_velocity", "max_ut_velocity"), speed_kmh / 3.6) if speed_kmh else {}
    model.set_topology(
        *channel.gen_single_sector_topology(drops, SYSTEM.users, scenario, indoor_probability=0.0, **speeds)
    )
    frequencies = channel.subcarrier_frequencies(subcarriers, spacing_hz)
    return channel.cir_to_ofdm_channel(frequencies, *model(times, 1e3 / interval_ms), normalize=True)


def precoders() -> dict[str, thp.Precoder]:
    """THP and linear, each in all four forms, by the same solver."""
    forms = {"2 × 16-QAM": SYSTEM, "1 × 256-QAM": replace(SYSTEM, streams=1, qam=256)}
    return {
        f"{side}, {form}, {objective}": thp.Accelerated(
            system, 60, tolerance=1e-4, feedback=side == "THP", objective=objective
        )
        for side in ("THP", "linear")
        for form, system in forms.items()
        for objective in ("mse", "fair")
    }


@torch.no_grad()
def block_error_rates(drops: int, snrs_db: list[float]) -> dict[str, list[float]]:
    """Each user's codeword fills its streams on the grid. The SNR is a subcarrier's power over the noise."""
    length = SUBCARRIERS * SYMBOLS * BITS_PER_USE
    air, links = channel.ApplyOFDMChannel(), {name: thp.SionnaPrecoder(p, 1.0) for name, p in precoders().items()}
    encoders = {bits: LDPC5GEncoder(int(CODE_RATE * length), length, bits) for bits in (4, 8)}
    decoders = {bits: LDPC5GDecoder(encoder) for bits, encoder in encoders.items()}
    errors = {name: [0.0] * len(snrs_db) for name in links}
    for start in range(0, drops, DROPS_AT_ONCE):
        h_freq = umi_channels(min(DROPS_AT_ONCE, drops - start), SUBCARRIERS)
        data = mapping.BinarySource()([len(h_freq), SYSTEM.users, int(CODE_RATE * length)])
        for name, link in links.items():
            bits = thp.QAM(link.precoder.system.user_qam[0]).bits_per_symbol
            x = mapping.Mapper("qam", bits)(encoders[bits](data)).reshape(len(h_freq), 1, -1, SYMBOLS, SUBCARRIERS)
            for index, snr_db in enumerate(snrs_db):
                no = 10 ** (-snr_db / 10)
                grid, design, csi = link(x, h_freq, no)
                llrs = link.demap(air(grid, h_freq, no), design, csi).reshape(len(h_freq), SYSTEM.users, length)
                errors[name][index] += (decoders[bits](llrs) != data).any(-1).sum().item()
    return {name: [count / (drops * SYSTEM.users) for count in counts] for name, counts in errors.items()}


def snr_at(target: float, snrs_db: list[float], rates: list[float]) -> float:
    """Where the curve first falls through `target`, or NaN if no two counted points enclose it."""
    for k in range(1, len(rates)):
        if 0 < rates[k] <= target < rates[k - 1]:
            return float(np.interp(math.log(target), np.log([rates[k], rates[k - 1]]), [snrs_db[k], snrs_db[k - 1]]))
    return math.nan


def look(name: str) -> dict[str, Any]:
    """The colour tells the side, the marker the streams, and dashes the fair objective."""
    color, marker = "C3" if name.startswith("THP") else "C0", "o" if "16-QAM" in name else "s"
    return {"color": color, "marker": marker, "markersize": 4, "linestyle": "--" if name.endswith("fair") else "-"}


def main(arguments: list[str] | None = None) -> dict[str, list[float]]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drops", type=int, default=100)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[0, 2, 4, 6, 8, 10, 13, 16, 20, 25])
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args(arguments)
    sionna.phy.config.seed = 1
    curves = block_error_rates(options.drops, options.snr_db)
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    panel = figure.subplots(subplot_kw={"xlabel": "SNR (dB)", "ylabel": "Block error rate", "yscale": "log"})
    bound = 3 / (options.drops * SYSTEM.users)
    for name, rates in curves.items():
        print(f"{name:26}", *(f"{rate:8.4f}" if rate else f" <{bound:.4f}" for rate in rates))
        for target in TARGETS:
            snr_db = snr_at(target, options.snr_db, rates)
            print(f"{'':27}BLER {target}: {'outside the counted points' if math.isnan(snr_db) else f'{snr_db:.1f} dB'}")
        panel.plot(options.snr_db, [rate or math.nan for rate in rates], label=name, **look(name))
    panel.grid(which="both", alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "sionna-link.png", dpi=110)
    return curves


if __name__ == "__main__":
    main()
