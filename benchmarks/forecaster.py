"""The shipped Forecaster against `thp.forecast`. Prints the results of docs/forecaster.md; it needs Sionna.

python -m benchmarks.forecaster [delivered] [errors] [through_the_precoder] [adapter]
"""

import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import thp_torch as thp
from benchmarks.common import run_parts
from thp_torch.simulation.chunks import in_the_middle
from thp_torch.simulation.deliveries import Deliveries
from thp_torch.studies.report import table

BEAMS = {"sounding": "beams", "soundings": 32, "interval_ms": 0.5, "age_ms": 0.5}
SWEEPS = {"sounding": "sweep", "soundings": 32, "interval_ms": 1, "age_ms": 1}
SETTINGS = {"streams": 2, "pilots": 24, "degree": 0}  # the margin is tuned for each scheme
ERROR_DROPS = 8
ERROR_SEED = 77
HONEST_FACTOR = 1.5
FINE_TUNING = {"init": "learned-forecast", "snr_db": 20, "drops": 32, "steps": 80, "learning_rate": 0.002, "seed": 1}

Parts = Mapping[str, Any]  # arguments of a Scheme
LEARNED: Parts = {"forecaster": "learned-forecast"}
ADAPTERS = ("link-adapter", "link-adapter-beams")


class Case(NamedTuple):
    """Arguments of `simulate`."""

    link: dict[str, Any]
    drops: int
    tuning_drops: int = 32
    snr_db: tuple[float, ...] = (20,)
    channels: thp.Scenario = thp.Scenario(model="umi")


CASES = {
    "UMi, 15 km/h": Case(BEAMS | {"speed_kmh": 15}, drops=128),
    "UMi, 30 km/h": Case(BEAMS | {"speed_kmh": 30}, drops=96),
    "UMi, 3 km/h": Case(BEAMS, drops=160, snr_db=(10, 20)),
    "UMi, 3 km/h, other SNRs": Case(BEAMS, drops=48, tuning_drops=16, snr_db=(0, 30)),
    "UMa, 15 km/h": Case(BEAMS | {"speed_kmh": 15}, drops=96, channels=thp.Scenario(model="uma")),
    "standing users": Case(BEAMS | {"speed_kmh": 0}, drops=48, tuning_drops=16),
    "2 users, 16 antennas, 15 km/h": Case(
        BEAMS | {"speed_kmh": 15}, drops=96, channels=thp.Scenario(thp.System(2, 16, 4, 4), "umi")
    ),
    "5 users, 24 antennas, 3 km/h": Case(
        BEAMS, drops=48, tuning_drops=16, channels=thp.Scenario(thp.System(5, 24, 10, 2), "umi")
    ),
    "full sweeps, 3 km/h": Case(SWEEPS, drops=32, tuning_drops=16),
}


def compared(parts: Mapping[str, Parts], case: Case) -> Deliveries:
    """`unfolded-link` with each of these parts, on the same drops."""
    schemes = {name: thp.Scheme("unfolded-link", **own) for name, own in parts.items()}
    return thp.simulate(schemes, settings=SETTINGS, verbose=False, **case._asdict())


def with_gain(results: Deliveries, name: str, baseline: str, snr_db: float) -> list[str]:
    """The bit/s/Hz of the baseline and of the named scheme, and the gain with its paired interval."""
    before = results[baseline][snr_db].delivered.value
    after = results[name][snr_db].delivered.value
    gain = results.difference(name, baseline, snr_db)
    assert gain.high is not None
    half_width = gain.high - gain.value
    return [f"{before:.1f}", f"{after:.1f}", f"{100 * gain.value / before:+.1f} ± {100 * half_width / before:.1f} %"]


def delivered() -> str:
    rows = {}
    for name, case in CASES.items():
        results = compared({"model-based": {}, "learned": LEARNED}, case)
        for snr_db in case.snr_db:
            rows[f"{name}, {snr_db} dB"] = with_gain(results, "learned", "model-based", snr_db)
    return table("Delivered bit/s/Hz", ["thp.forecast", "learned", "gain"], rows)


class Errors(NamedTuple):
    """Of one forecaster."""

    true: Tensor  # [drops, users], squared
    stated: Tensor
    seconds: float  # of the processor


def _errors_of(forecaster: Callable[..., thp.CSI], soundings: thp.CSI, truth: Tensor) -> Errors:
    forecaster(soundings[:1], 1)
    start = time.process_time()
    later = forecaster(soundings, 1)
    seconds = time.process_time() - start
    return Errors((later.channel - truth).abs().square().mean((1, 3, 4)), later.error_std.square().mean(1), seconds)


def errors() -> str:
    """The ratios of errors are geometric means over the users."""
    learned = thp.Forecaster.load()
    rows = {}
    for name, case in CASES.items():
        for snr_db in case.snr_db:
            drops = thp.Link(**case.link).draw(case.channels, ERROR_DROPS, ERROR_SEED, snr_db=snr_db)
            in_slot = drops.channel if drops.beams is None else drops.beams.whitened(drops.channel)
            before = _errors_of(thp.forecast, drops.soundings, in_the_middle(in_slot))
            after = _errors_of(learned, drops.soundings, in_the_middle(in_slot))
            log_honesty = (after.stated / after.true).log()
            rows[f"{name}, {snr_db} dB"] = [
                f"{(after.true / before.true).log().mean().exp():.2f}",
                f"{log_honesty.mean().exp():.2f}",
                f"{(log_honesty.abs().exp() <= HONEST_FACTOR).double().mean():.0%}",
                f"{after.seconds / before.seconds:.1f}",
            ]
    columns = ["error over thp.forecast's", "stated over true", f"users within {HONEST_FACTOR}", "relative time"]
    return table("The prediction error", columns, rows)


@torch.enable_grad()
def fine_tuned(loss: str, case: Case, out: Path) -> Parts:
    """The shipped weights, after a short training with this loss."""
    return {"forecaster": thp.train_forecaster(FINE_TUNING, out / loss, link=case.link, loss=loss)}


def through_the_precoder() -> str:
    """Both losses train for the same steps on the same drops."""
    case = CASES["UMi, 15 km/h"]._replace(drops=96, tuning_drops=16)
    with tempfile.TemporaryDirectory() as folder:
        parts = {loss: fine_tuned(loss, case, Path(folder)) for loss in ("error", "throughput")}
        results = compared({"shipped": LEARNED} | parts, case)
    pairs = [("error", "shipped"), ("throughput", "shipped"), ("throughput", "error")]
    rows = {f"{name} over {baseline}": with_gain(results, name, baseline, 20) for name, baseline in pairs}
    return table("Delivered bit/s/Hz", ["before", "after", "gain"], rows)


def adapter() -> str:
    """The shipped LinkAdapters against the best single margin, on soundings that are paid for."""
    parts: dict[str, Parts] = {"one margin": {}} | {name: {"adapter": name} for name in ADAPTERS}
    rows = {}
    for name in ("UMi, 3 km/h, other SNRs", "UMi, 15 km/h", "full sweeps, 3 km/h"):
        results = compared(parts, CASES[name])
        for snr_db in CASES[name].snr_db:
            rows[f"{name}, {snr_db} dB"] = [with_gain(results, each, "one margin", snr_db)[-1] for each in ADAPTERS]
    return table("Gain over one margin", ADAPTERS, rows)


if __name__ == "__main__":
    run_parts(__doc__, delivered, errors, through_the_precoder, adapter)
