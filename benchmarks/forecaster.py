"""The shipped Forecaster against `thp.forecast`. Prints the results of docs/forecaster.md; it needs Sionna.

python -m benchmarks.forecaster [delivered] [errors] [through_the_precoder] [adapter]
"""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

import thp_torch as thp
from benchmarks.common import run_parts
from thp_torch.channels.scenarios import seeded
from thp_torch.simulation.deliveries import Deliveries
from thp_torch.simulation.forecaster_config import MixturePart
from thp_torch.simulation.forecaster_drops import exact_drops, source_of
from thp_torch.studies.report import table

BEAMS = {"sounding": "beams", "soundings": 32, "interval_ms": 0.5, "age_ms": 0.5}
SWEEPS = {"sounding": "sweep", "interval_ms": 1, "age_ms": 1}
SETTINGS = {"streams": 2, "pilots": 24, "degree": 0}
DROPS = 32
TUNING_DROPS = 16
ERROR_DROPS = 8
ERROR_SEED = 77
THROUGH_STEPS = 100

# The arguments of `simulate` for each case.
CASES: dict[str, dict[str, Any]] = {
    "UMi, 15 km/h": {"link": BEAMS | {"speed_kmh": 15}, "snr_db": [20]},
    "UMi, 30 km/h": {"link": BEAMS | {"speed_kmh": 30}, "snr_db": [20]},
    "UMi, 3 km/h": {"link": BEAMS, "snr_db": [0, 10, 20, 30]},
    "UMa, 15 km/h": {"channels": "uma", "link": BEAMS | {"speed_kmh": 15}, "snr_db": [20]},
    "standing users": {"link": BEAMS | {"speed_kmh": 0}, "snr_db": [20]},
    "2 users, 16 antennas, 15 km/h": {
        "system": {"users": 2, "tx_antennas": 16, "rx_antennas": 4},
        "link": BEAMS | {"speed_kmh": 15},
        "snr_db": [20],
    },
    "5 users, 24 antennas, 3 km/h": {
        "system": {"users": 5, "tx_antennas": 24, "rx_antennas": 2},
        "link": BEAMS,
        "snr_db": [20],
    },
    "full sweeps, 3 km/h": {"link": SWEEPS, "snr_db": [20]},
}


def compared(parts: Mapping[str, Mapping[str, Any]], **arguments: Any) -> Deliveries:
    """`unfolded-link` with each of these parts, on the same drops."""
    schemes = {name: thp.Scheme("unfolded-link", **own) for name, own in parts.items()}
    return thp.simulate(schemes, drops=DROPS, tuning_drops=TUNING_DROPS, settings=SETTINGS, verbose=False, **arguments)


def with_gains(results: Deliveries, snr_db: float, names: Sequence[str] = ()) -> list[str]:
    """The first scheme's bit/s/Hz, and then each other's, with its gain over the first and that gain's interval."""
    first, *others = names or results
    base = results[first][snr_db].delivered.value
    cells = [f"{base:.1f}"]
    for name in others:
        gain = results.difference(name, first, snr_db)
        assert gain.high is not None
        cells.append(f"{results[name][snr_db].delivered.value:.1f}")
        cells.append(f"{100 * gain.value / base:+.1f} ± {100 * (gain.high - gain.value) / base:.1f} %")
    return cells


def delivered() -> str:
    rows: dict[str, list[str]] = {}
    for case, arguments in CASES.items():
        results = compared({"hand-made": {}, "learned": {"forecaster": "learned-forecast"}}, **arguments)
        rows |= {f"{case}, {snr_db} dB": with_gains(results, snr_db) for snr_db in arguments["snr_db"]}
    return table("Delivered bit/s/Hz", ["thp.forecast", "learned", "gain"], rows)


def _timed_errors(
    forecaster: Callable[..., thp.CSI], soundings: thp.CSI, truth: thp.CSI
) -> tuple[Tensor, Tensor, float]:
    """Each user's true and stated squared error, and the processor's seconds."""
    forecaster(soundings[:1], 1)
    start = time.process_time()
    later = forecaster(soundings, 1)
    seconds = time.process_time() - start
    return (later.channel - truth.channel).abs().square().mean((1, 3, 4)), later.error_std.square().mean(1), seconds


def errors() -> str:
    """The ratios of errors are geometric means over the users."""
    learned = thp.Forecaster.load()
    rows = {}
    for case, arguments in CASES.items():
        part = MixturePart(system=arguments.get("system"), link=arguments["link"], snr_db=(20, 20), drops=ERROR_DROPS)
        source = source_of(part, arguments.get("channels", "umi"), ERROR_SEED)
        drops = exact_drops(source, part, None, advance=lambda _: None)
        channels = torch.cat([drops.training, drops.validation])
        for snr_db in arguments["snr_db"]:
            soundings = drops.measure(channels[:, :-1], torch.full([ERROR_DROPS], float(snr_db)), seeded(ERROR_SEED))
            truth = soundings[:, -1].with_channel(channels[:, -1])
            before, _, usual_seconds = _timed_errors(thp.forecast, soundings, truth)
            after, stated, seconds = _timed_errors(learned, soundings, truth)
            honesty = (stated / after).log()
            rows[f"{case}, {snr_db} dB"] = [
                f"{(after / before).log().mean().exp():.2f}",
                f"{honesty.mean().exp():.2f}",
                f"{(honesty.abs().exp() <= 1.5).double().mean():.0%}",
                f"{seconds / usual_seconds:.1f}",
            ]
    columns = ["error over thp.forecast's", "stated over true", "users within 1.5", "time over thp.forecast's"]
    return table("The prediction error", columns, rows)


@torch.enable_grad()
def through_the_precoder() -> str:
    """The shipped weights, trained on with each loss for the same steps on the same drops."""
    case = CASES["UMi, 15 km/h"]
    parts: dict[str, dict[str, Any]] = {"shipped": {"forecaster": "learned-forecast"}}
    config = {"init": "learned-forecast", "link": case["link"], "snr_db": 20, "drops": 32, "learning_rate": 0.002}
    with tempfile.TemporaryDirectory() as folder:
        for loss in ("error", "throughput"):
            path = thp.train_forecaster(config, f"{folder}/{loss}", loss=loss, steps=THROUGH_STEPS, seed=1)
            parts[loss] = {"forecaster": path}
        rows = {"UMi, 15 km/h, 20 dB": with_gains(compared(parts, **case), 20)}
    return table("Delivered bit/s/Hz", ["shipped", "on the error", "gain", "on the throughput", "gain"], rows)


def adapter() -> str:
    """The shipped LinkAdapter against the best single margin, behind held beams and for users at 0 to 30 km/h."""
    learned = {"forecaster": "learned-forecast"}
    adapted = {"adapter": "link-adapter"}
    parts = {"hand-made": {}, "hand-made, adapted": adapted, "learned": learned, "learned, adapted": learned | adapted}
    results = compared(parts, link=BEAMS | {"speed_kmh": (0, 30)}, snr_db=[10, 20])
    rows = {}
    for name in ("hand-made", "learned"):
        for snr_db in (10, 20):
            rows[f"{name}, {snr_db} dB"] = with_gains(results, snr_db, [name, f"{name}, adapted"])
    return table("Delivered bit/s/Hz", ["one margin", "the adapter", "gain"], rows)


if __name__ == "__main__":
    run_parts(__doc__, delivered, errors, through_the_precoder, adapter)
