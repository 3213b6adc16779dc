"""Receivers and forecasts on moving channels. Prints results of docs/results.md, and draws its plot.

python -m benchmarks.moving [against_age] [pilots] [hard_cases] [wide_carrier] [times]
"""

from functools import partial

from torch import Tensor

import thp_torch as thp
from benchmarks.common import PAPER, ROOT, TEST_STREAM, median_seconds, run_parts
from thp_torch.channels.scenarios import seeded
from thp_torch.studies.measure import Estimate
from thp_torch.studies.report import Axes, plot, table

DROPS = 128
NOISE = 0.1
SNRS_DB = (10, 20)
HZ_PER_KMH = 25.94  # of Doppler shift, at 28 GHz


def umi_histories(times: int, interval_ms: float, speed_kmh: float, drops: int = DROPS, subcarriers: int = 0) -> Tensor:
    """[drops, times, users, rx, tx], with any `subcarriers` after the times."""
    scenario = thp.Scenario(model="umi", subcarriers=subcarriers or 1, spacing_hz=120e3)
    times_ms = [interval_ms * time for time in range(times)]
    drawn = scenario.history(drops, seeded(TEST_STREAM), times_ms, speed_kmh * HZ_PER_KMH)
    return drawn[:, :, None] if subcarriers == 1 else drawn


def solver(system: thp.System = PAPER, feedback: bool = True) -> thp.Precoder:
    return thp.Accelerated(system, 60, objective="rate", feedback=feedback)


def against_age() -> str:
    """Σ −log₂ MSE at 20 dB, from soundings 1 ms apart. `thp.rate` would forgive a linear receiver a wrong phase."""
    histories = umi_histories(16, 1, 3)
    ages = [0, 1, 2, 3, 4, 6, 8]
    curves = dict[str, dict[float, Estimate]]()
    truth = thp.CSI.from_snr(histories[:, -1], 20)
    for side in ("THP", "linear"):
        for link in ("forecast and adapted", "adapted", "frozen"):
            for age in ages:
                ageing = thp.Ageing(age, forecast="forecast" in link, interval_ms=1)
                known = ageing.known(ageing.picked(histories), NOISE, seeded(0))
                design = solver(feedback=side == "THP")(truth.with_channel(known.channel, known.error_std))
                errors = thp.mse(design if link == "frozen" else thp.adapt_receivers(design, truth), truth)
                rates = -errors.clamp(max=1).log2().sum(-1)
                curves.setdefault(f"{side}, {link}", {})[age] = Estimate.over_channels(rates, None)
    axes = Axes("Users that walk at 3 km/h, on UMi at 20 dB", "Age of the CSI (ms)", "Sum rate (bit/s/Hz)", log_y=False)
    plot(ROOT / "results/ageing.png", axes, curves)
    rows = {name: [f"{point:.1f}" for point in curve.values()] for name, curve in curves.items()}
    return table("Sum rate", [f"{age} ms" for age in ages], rows)


def pilots() -> str:
    """The sum rate 1 ms after a design on exact CSI."""
    histories = umi_histories(2, 1, 3)
    rows = dict[str, list[str]]()
    for feedback in (True, False):
        for snr_db in SNRS_DB:
            old, truth = (thp.CSI.from_snr(channel, snr_db) for channel in histories.unbind(1))
            design = solver(feedback=feedback)(old)
            designs = {}
            for uses in (12, 16, 32, 64):
                designs[f"{uses} pilots"] = thp.adapt_receivers(design, truth, uses, generator=seeded(uses))
            for name, each in (designs | {"adapted": thp.adapt_receivers(design, truth)}).items():
                rows.setdefault(name, []).append(f"{thp.rate(each, truth).sum(-1).mean():.1f}")
    return table("Sum rate", [f"{side}, {snr} dB" for side in ("THP", "linear") for snr in SNRS_DB], rows)


def hard_cases() -> str:
    """THP at 20 dB with adapted receivers, from noisy soundings 2 ms apart."""
    walk = umi_histories(11, 2, 3)
    drive = umi_histories(11, 2, 30)
    rows = {}
    still = walk[:, :1].expand_as(walk)
    single = thp.System(rx_antennas=1, rx_chains=1, streams=1, tx_chains=4)
    cases = {
        "3 km/h, 8 soundings": (walk, 8, 1),
        "4 soundings": (walk, 4, 1),
        "2 soundings": (walk, 2, 1),
        "3 steps ahead": (walk, 8, 3),
        "30 km/h": (drive, 8, 1),
        "30 km/h, 2 soundings": (drive, 2, 1),
        "one antenna": (walk[..., :1, :], 8, 1),
        "one antenna, 2 soundings": (walk[..., :1, :], 2, 1),
        "standing still": (still, 8, 1),
        "standing still, 2 soundings, 3 steps ahead": (still, 2, 3),
    }
    for name, (history, count, ahead) in cases.items():
        exact = thp.CSI.from_snr(history[:, -ahead - count : -ahead], 20, NOISE)
        soundings = exact.with_channel(exact.sample_channel(seeded(0)))
        truth = thp.CSI.from_snr(history[:, -1], 20)
        method = solver(single if history.shape[-2] == 1 else PAPER)
        later = thp.forecast(soundings, ahead)
        rates = [thp.rate(thp.adapt_receivers(method(csi), truth), truth) for csi in (soundings[:, -1], later)]
        errors = (later.channel - truth.channel).abs().square().mean(), later.error_std.square().mean()
        rows[name] = [*(f"{Estimate.over_channels(r.sum(-1)):.1f}" for r in rates), *(f"{m:.3f}" for m in errors)]
    return table("", ["rate, last sounding", "rate, forecast", "squared error", "stated"], rows)


def wide_carrier() -> str:
    """The prediction error on wide carriers, and the time over that of an `unfolded` design."""
    network = thp.precoder("unfolded", PAPER)
    rows = {}
    for subcarriers, drops in ((1, 64), (48, 64), (792, 4)):
        history = umi_histories(9, 2, 3, drops, subcarriers)
        exact = thp.CSI.from_snr(history[:, :8], 20, NOISE, wideband=True)
        soundings = exact.with_channel(exact.sample_channel(seeded(0)))
        later = thp.forecast(soundings)
        errors = (later.channel - history[:, 8]).abs().square().mean((1, 2, 3, 4))
        seconds = median_seconds({"design": partial(network, later), "forecast": partial(thp.forecast, soundings)}, 3)
        summary = (errors.mean(), errors.median(), later.error_std.square().mean())
        rows[str(subcarriers)] = [*(f"{x:.4f}" for x in summary), f"{seconds['forecast'] / seconds['design']:.0f}"]
    return table("Subcarriers", ["mean error", "median", "stated", "times a design"], rows)


def times() -> str:
    """For a batch of 256, over the time of an `unfolded` design."""
    history = thp.ClusteredChannel(PAPER).sample_rays(256, seeded(0)).over_time(8, 2e-3, 78).channel()
    exact = thp.CSI.from_snr(history, 20, NOISE)
    soundings = exact.with_channel(exact.sample_channel())
    csi = exact[:, -1].clone()
    network = thp.precoder("unfolded", PAPER)
    calls = {
        "unfolded": partial(network, csi),
        "adapt_receivers": partial(thp.adapt_receivers, network(csi), csi),
        "adapt_receivers from 32 pilots": partial(thp.adapt_receivers, network(csi), csi, 32),
        "forecast from 8 soundings": partial(thp.forecast, soundings),
    }
    seconds = median_seconds(calls, rounds=5)
    rows = {name: [f"{1e6 * value / 256:.0f}", f"{value / seconds['unfolded']:.1f}"] for name, value in seconds.items()}
    return table("", ["µs each", "times a design"], rows)


if __name__ == "__main__":
    run_parts(__doc__, against_age, pilots, hard_cases, wide_carrier, times)
