"""What a real transmitter's constraints cost. Prints results of docs/results.md; it needs Sionna.

python -m benchmarks.transmitter [subbands] [antennas] [times]
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

import thp_torch as thp
from benchmarks.common import PAPER, fresh, from_3gpp, median_seconds, run_parts
from thp_torch.studies.report import table

SNRS_DB = (10, 20)
DROPS = 64
SUBBAND = 4
FOR_RATE: dict[str, tuple[str, dict[str, Any]]] = {
    "accelerated": ("accelerated", {"iterations": 60, "objective": "rate"}),
    "unfolded-rate": ("unfolded-rate", {}),
    "linear-accelerated": ("linear-accelerated", {"iterations": 60, "objective": "rate"}),
}


def umi_band(spacing_hz: float) -> torch.Tensor:
    """[drops, SUBBAND, users, rx, tx] of Sionna's UMi, with subcarriers that are `spacing_hz` apart."""
    return from_3gpp("umi", DROPS, SUBBAND, spacing_hz)


def sum_rate(design: thp.Design, csi: thp.CSI) -> str:
    return f"{thp.rate(design, csi).sum(-1).mean():.1f}"


def subbands() -> str:
    channel = umi_band(1.44e6)
    rows = {}
    for snr_db in SNRS_DB:
        csi = thp.CSI.from_snr(channel, snr_db, wideband=True)
        for label, (name, options) in FOR_RATE.items():
            free, shared = (thp.precoder(name, PAPER, **options, subband=size)(csi) for size in (1, SUBBAND))
            one_filter = thp.precoder(name, PAPER, **options, rx_subband=SUBBAND)(csi)
            rows[f"{label}, {snr_db} dB"] = [sum_rate(each, csi) for each in (free, one_filter, shared)]
    return table("Sum rate", ["each its own", f"rx_subband={SUBBAND}", f"subband={SUBBAND}"], rows)


def antennas() -> str:
    channel = from_3gpp("umi", DROPS)
    rows = {}
    for snr_db in SNRS_DB:
        csi = thp.CSI.from_snr(channel, snr_db)
        for name, options in (("accelerated", {"iterations": 60}), ("unfolded", {})):
            free, limited = (
                thp.precoder(name, replace(PAPER, power_limit=limit), **options)(csi) for limit in ("total", "antenna")
            )
            scaled = thp.adapt_receivers(free.with_fields(power_limit="antenna").with_power(csi.power), csi)
            losses = (thp.mse(each, csi).mean() / thp.mse(free, csi).mean() for each in (scaled, limited))
            rows[f"{name}, {snr_db} dB"] = [f"{10 * loss.log10():.2f}" for loss in losses]
    return table("dB of sum MSE lost", ["scaled down", "designed for the limit"], rows)


def times() -> str:
    narrow = thp.CSI.from_snr(fresh(thp.Scenario(), 48), 10)
    wide = thp.CSI.from_snr(fresh(thp.Scenario(subcarriers=264, spacing_hz=1.44e6), 1), 10, wideband=True)
    cases: dict[str, tuple[thp.CSI, thp.System, dict[str, Any]]] = {
        "subband=4, 264 subcarriers": (wide, PAPER, {"subband": SUBBAND}),
        "rx_subband=48, 264 subcarriers": (wide, PAPER, {"rx_subband": 48}),
        "auto, 48 channels": (narrow, PAPER, {"feedback": "auto"}),
        "antenna, 48 channels": (narrow, replace(PAPER, power_limit="antenna"), {}),
    }
    rows = {}
    for name in ("accelerated", "unfolded", "unfolded-rate", "unfolded-fast"):
        free = thp.precoder(name, PAPER, objective="rate")
        ratios = []
        for csi, system, options in cases.values():
            constrained = thp.precoder(name, system, objective="rate", **options)
            seconds = median_seconds({"free": partial(free, csi), "constrained": partial(constrained, csi)}, 5)
            ratios.append(f"{seconds['constrained'] / seconds['free']:.1f}")
        rows[name] = ratios
    return table("Time over that without the constraint", list(cases), rows)


if __name__ == "__main__":
    run_parts(__doc__, subbands, antennas, times)
