"""The sum rate, beside the field's baselines and the capacity. Prints the tables of docs/results.md; it needs Sionna.

python -m benchmarks.rates [against_the_field] [fairness] [tradeoff]
"""

import time
from typing import Any

from matplotlib.figure import Figure

import thp_torch as thp
from benchmarks.common import PAPER, RAY, ROOT, fresh, from_3gpp, run_parts
from thp_torch.studies.report import save_figure, table
from thp_torch.studies.styles import styles

CROWDED = thp.System(16, 32, 16, 1, 1, 1)
SNRS_DB = (0, 10, 20)
SAMPLES = 128
TIMED_CALLS = 3
FOR_RATE: dict[str, dict[str, Any]] = {
    "accelerated": {"objective": "rate"},
    "unfolded-rate": {},
    "linear-accelerated": {"objective": "rate"},
    **{name: {} for name in ("wmmse", "rzf", "pe-altmin", "omp")},
    "bd": {"select_users": True},
}
IN_TORCH = ("wmmse", "rzf", "pe-altmin", "omp", "bd", "zf")
# Where a label stands beside its point in the trade-off plot: its offset in points, and its alignment.
RIGHT = ((7, 0), "left")
LEFT = ((-7, 0), "right")
BELOW = ((0, -11), "center")
LABEL_PLACES = {"unfolded-fast": BELOW, "linear-accelerated": LEFT, "bcd": LEFT}


def against_the_field() -> str:
    families = {
        "equal": (PAPER, fresh(thp.Scenario(), SAMPLES)),
        "apart": (PAPER, fresh(thp.Scenario(near_far_db=30), SAMPLES)),
        "crowded": (CROWDED, fresh(thp.Scenario(CROWDED, sector_deg=5, spread_deg=2), SAMPLES)),
        "umi": (PAPER, from_3gpp("umi", SAMPLES)),
    }
    cases = {
        f"{name} {snr}": (system, thp.CSI.from_snr(h, snr)) for name, (system, h) in families.items() for snr in SNRS_DB
    }
    rows = {"capacity": [f"{thp.sum_capacity(csi).mean():.1f}" for _, csi in cases.values()]}
    for name, options in FOR_RATE.items():
        pairs = [(thp.precoder(name, system, **options)(csi), csi) for system, csi in cases.values()]
        for inputs in ("gaussian", "uniform") if "accelerated" in name else ("gaussian",):
            rows[f"{name}, {inputs}"] = [f"{thp.rate(*pair, inputs).sum(-1).mean():.2f}" for pair in pairs]
    pairs = [(thp.Accelerated(system, objective="rate", feedback="auto")(csi), csi) for system, csi in cases.values()]
    rows["auto, uniform"] = [f"{thp.rate(*pair, 'uniform').sum(-1).mean():.2f}" for pair in pairs]
    for name in ("bd", "rzf"):
        pairs = [(thp.precoder(name, system, **FOR_RATE[name])(csi), csi) for system, csi in cases.values()]
        rows[f"{name}, uniform"] = [f"{thp.rate(*pair, 'uniform').sum(-1).mean():.2f}" for pair in pairs]
    return table("Sum rate", list(cases), rows)


def fairness() -> str:
    csi = thp.CSI.from_snr(fresh(thp.Scenario(near_far_db=15), 256), 10)
    rows = {}
    for objective in ("rate", "mse", "fair"):
        design = thp.Accelerated(PAPER, objective=objective)(csi)
        users = thp.rate(design, csi).unflatten(-1, (4, 2)).sum(-1)
        errors = thp.mse(design, csi)
        measures = (users.sum(-1), users.amin(-1), errors.sum(-1), errors.amax(-1))
        rows[objective] = [f"{values.mean():.3g}" for values in measures]
    return table("Users 15 dB apart, 10 dB", ["sum rate", "weakest user", "sum MSE", "worst MSE"], rows)


def _processor_seconds(method: thp.Precoder, csi: thp.CSI) -> float:
    """The shortest of a few calls."""
    seconds = []
    for _ in range(TIMED_CALLS):
        began = time.process_time()
        method(csi)
        seconds.append(time.process_time() - began)
    return min(seconds)


def tradeoff() -> str:
    options: dict[str, dict[str, Any]] = (
        FOR_RATE
        | {name: {"objective": "rate"} for name in ("digital", "separate", "unfolded-fast")}
        | {"bcd": {}, "zf": {}}
    )
    methods = {name: thp.precoder(name, PAPER, **settings) for name, settings in options.items()}
    csi = thp.CSI.from_snr(fresh(RAY, 256), snr_db=10, error_std=0.1)
    rates = {name: thp.rate(method(csi), csi).sum(-1).mean().item() for name, method in methods.items()}
    seconds = {name: _processor_seconds(method, csi) for name, method in methods.items()}

    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    panel = figure.subplots(subplot_kw={"xscale": "log", "title": "Sum rate against run time at 10 dB"})
    rows = {}
    for name, style in styles(methods).items():
        point = (seconds[name] / seconds["bcd"], rates[name])
        fill = "white" if name in IN_TORCH else style["color"]
        panel.plot(*point, "o", markersize=7, color=style["color"], markerfacecolor=fill)
        offset, alignment = LABEL_PLACES.get(name, RIGHT)
        panel.annotate(name, point, offset, textcoords="offset points", ha=alignment, va="center", fontsize="small")
        rows[name] = [f"{point[0]:.3f}", f"{point[1]:.2f}"]
    panel.set(xlabel="Processor time relative to bcd (filled: compiled; open: torch)", ylabel="Sum rate (bit/s/Hz)")
    panel.margins(x=0.16, y=0.08)
    panel.grid(which="both", alpha=0.25)
    save_figure(figure, ROOT / "results" / "tradeoff.png")
    return table("Drawn in results/tradeoff.png", ["time over bcd", "sum rate"], rows)


if __name__ == "__main__":
    run_parts(__doc__, against_the_field, fairness, tradeoff)
