"""Channels in time: histories, the forecast, and old CSI in benchmarks and training."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, generator, quick

MISO = thp.System(tx_chains=4, rx_antennas=1, rx_chains=1, streams=1)


def history(system=PAPER, times=9, doppler_hz=78.0, count=24, **options):
    scenario = thp.Scenario(system, "ray", sector_deg=60, clusters=6, **options)
    return scenario.history(count, generator(), [2.0 * k for k in range(times)], doppler_hz)


def sounded(exact, noise=0.1):
    csi = thp.CSI.from_snr(exact, 20, noise, wideband=exact.ndim == 6)
    return csi.with_channel(csi.sample_channel(generator(1)) * (exact != 0))


def miss(csi, truth):
    return (csi.channel - truth).abs().square().mean().item()


def test_the_time_axis_is_the_channel_after_each_delay():
    rays = thp.ClusteredChannel(UNEQUAL, k_factor_db=3).sample_rays(2, generator())
    headings = torch.rand(2, 3)
    moving = rays.over_time(3, 1e-3, 50, headings)
    assert moving.channel().shape == (2, 3, 3, 4, 12)
    torch.testing.assert_close(
        moving.wideband_channel(4, 1e6)[:, 2], rays.after(2e-3, 50, headings).wideband_channel(4, 1e6)
    )
    turn = np.exp(2j * np.pi * 50 * 1e-3 * np.cos(rays.arrival.numpy() - headings.numpy()[..., None, None]))
    np.testing.assert_allclose(moving.gain[:, 1], rays.gain.numpy() * turn, atol=1e-6)
    scenario = thp.Scenario(SMALL, twins=0.5, near_far_db=10, subcarriers=2)
    torch.testing.assert_close(scenario.history(5, generator(), [-2, 0], 78)[:, 1], scenario.sample(5, generator()))


def test_a_file_keeps_its_time_axis(tmp_path):
    h = history(SMALL, 3, count=2, subcarriers=4)
    np.save(tmp_path / "h.npy", h.permute(3, 4, 5, 2, 1, 0))
    axes = "user,rx,tx,subcarrier,time,sample"
    assert torch.equal(thp.load_channels(tmp_path / "h.npy", axes=axes, keep_time=True), h)
    singles = thp.load_channels(tmp_path / "h.npy", axes=axes, keep_time=True, users=1, subcarrier=2)
    assert torch.equal(singles[1], h[0, :, 2, 1:])
    with pytest.raises(ValueError, match="no time axis"):
        thp.load_channels(tmp_path / "h.npy", axes=axes.replace("time", "sample"), keep_time=True)


@pytest.mark.parametrize("ahead", [0, 1, 4])
def test_two_exact_paths_are_forecast_exactly(ahead):
    receive, transmit = torch.randn(2, 4, 1, dtype=torch.complex128), torch.randn(2, 1, 6, dtype=torch.complex128)
    turns = torch.exp(1j * torch.arange(13.0).double()[:, None] * torch.tensor([0.9, -0.4]))
    h = (turns[..., None, None] * (receive @ transmit)).sum(1)[:, None]
    assert miss(thp.forecast(thp.CSI(h[:8]), ahead), h[7 + ahead]) < 1e-4 * miss(thp.CSI(0 * h), h)


@pytest.mark.parametrize(
    ("system", "doppler_hz", "soundings", "ahead", "most"),
    [
        (PAPER, 78, 8, 1, 0.05),
        (PAPER, 78, 4, 1, 0.1),
        (PAPER, 78, 2, 1, 0.5),
        (PAPER, 78, 8, 3, 0.1),
        (PAPER, 780, 8, 1, 0.5),
        (PAPER, 780, 2, 2, 0.7),
        (PAPER, 0, 8, 1, 0.2),
        (PAPER, 0, 2, 3, 0.8),
        (MISO, 78, 8, 1, 0.1),
        (MISO, 78, 2, 1, 0.6),
        (MISO, 780, 3, 1, 0.7),
    ],
)
def test_the_forecast_beats_the_last_sounding_and_knows_its_miss(system, doppler_hz, soundings, ahead, most):
    h = history(system, soundings + ahead, doppler_hz)
    past, truth = sounded(h[:, :soundings]), thp.CSI.from_snr(h[:, -1], 20)
    later, network = thp.forecast(past, ahead), quick("unfolded-rate", system)
    assert miss(later, truth.channel) < most * miss(past[:, -1], truth.channel)
    assert 1 / 3 < later.error_std.square().mean() / miss(later, truth.channel) < (3 if soundings > 2 else 5)
    new, old = (thp.rate(thp.adapt_receivers(network(csi), truth), truth).mean() for csi in (later, past[:, -1]))
    assert new > 0.98 * old


def test_zeros_stay_zeros_and_change_no_other_forecast():
    past = sounded(history(SMALL, 6, count=3, subcarriers=3))
    padded = torch.zeros(3, 6, 5, 3, 4, 6, dtype=torch.complex64)  # null subcarriers, a blocked user and a padded row
    padded[:, :, 1:4, :2, :3] = 1e-6 * past.channel
    plain, later = thp.forecast(past), thp.forecast(thp.CSI(padded, error_std=1e-7, wideband=True))
    torch.testing.assert_close(1e6 * later.channel[:, 1:4, :2, :3], plain.channel, rtol=0, atol=0.03)
    torch.testing.assert_close(1e6 * later.error_std[:, 1:4, :2], plain.error_std, rtol=0.1, atol=0)
    assert torch.equal(later.channel == 0, padded[:, 0] == 0)


@pytest.mark.parametrize("subcarriers", [1, 2])
def test_the_forecasts_gradient_agrees_with_finite_differences(subcarriers):
    past = sounded(history(SMALL, 4, count=1, subcarriers=subcarriers)).to(torch.complex128)

    def outputs(channel, error_std):
        later = thp.forecast(past.with_channel(channel, error_std), 2)
        return later.channel, later.error_std

    inputs = [x.clone().requires_grad_() for x in (past.channel, past.error_std)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("scale", [0, 1])
def test_exact_still_and_blocked_histories_have_finite_gradients(scale):
    h = (scale * history(UNEQUAL, 4, 0, count=2)).requires_grad_()
    later = thp.forecast(thp.CSI(h))
    (later.channel.abs().square().sum() + later.error_std.sum()).backward()
    torch.testing.assert_close(later.channel, h[:, -1], rtol=0, atol=1e-3)
    assert h.grad.isfinite().all()


@pytest.mark.parametrize("receivers", ["designed", "adapted"])
@pytest.mark.parametrize("forecast", [False, True])
def test_a_benchmark_over_the_age_measures_what_the_calls_give(receivers, forecast, tmp_path):
    h, ageing = history(SMALL, 6, count=4), thp.Ageing(forecast=forecast, soundings=4)
    options = {"receivers": receivers, "ageing": ageing, "symbols": 16, "verbose": False}
    results = thp.benchmark(["unfolded"], h, sweep={"age_ms": [0, 4]}, **options)
    truth, past = thp.CSI.from_snr(h[:, 5], 10), thp.CSI.from_snr(h[:, :4], 10)
    design = quick("unfolded", SMALL)(thp.forecast(past, 2) if forecast else past[:, -1])
    design = thp.adapt_receivers(design, truth) if receivers == "adapted" else design
    assert results["unfolded"][4].rate.value == pytest.approx(thp.rate(design, truth).sum(-1).mean().item(), rel=1e-4)
    assert [(row["receivers"], row["age_ms"], row["forecast"]) for row in results.rows()] == [
        (receivers, age, forecast) for age in (0, 4)
    ]
    measured = [block for block in str(results).split("\n\n") if not block.startswith("Learnable weights")]
    assert all(f"{receivers} receivers" in block.splitlines()[0] for block in measured)


def test_the_command_takes_the_link(tmp_path, cli):
    command = ["benchmark", "--samples", 16, "--users", 2, "--cutoff", 1, "--iterations", 2, "--snr-db", 20]

    def rate(*flags):
        assert cli(*command, "--out", tmp_path, "--age-ms", 4, "--sector-deg", 60, *flags)[0] == 0
        with open(tmp_path / "benchmark.csv", encoding="utf-8") as file:
            return next(float(row["rate"]) for row in csv.DictReader(file) if row["method"] == "unfolded")

    assert rate() < rate("--receivers", 24) < rate("--receivers", 24, "--forecast")
    assert "too few for THP" in cli(*command, "--receivers", 6)[2]
    assert rate("--receivers", 24, "--forecast") < rate("--receivers", 24, "--forecast", "--age-ms", 1)
    assert "Or give a number of pilots" in cli(*command, "--receivers", "best")[2]


@pytest.mark.parametrize("receivers", ["adapted", "12"])
def test_training_takes_the_link_from_a_file_of_histories(receivers, tmp_path, cli):
    h = history(SMALL, 4, count=12, subcarriers=2)
    np.save(tmp_path / "h.npy", h)
    (tmp_path / "c.yaml").write_text("network: {layers: 2}\nloss: rate\nsnr_db: 20\nerror_std: 0\nsteps: 2")
    files = ["--channels", tmp_path / "h.npy", "--validation", tmp_path / "h.npy", "--out", tmp_path]
    link = ["--receivers", receivers, "--age-ms", 4, "--axes", "sample,time,subcarrier,user,rx,tx"]
    status, out, _ = cli("train", "--config", tmp_path / "c.yaml", *files, *link)
    old, truth = (thp.CSI.from_snr(h[:, time], 20, wideband=True) for time in (1, 3))
    adapted = thp.rate(thp.adapt_receivers(thp.Unfolded(SMALL, 2, objective="rate")(old), truth), truth).sum(-1).mean()
    start = float(out.split("initial ")[1].split(",")[0])
    assert status == 0
    assert start == pytest.approx(adapted.item(), rel=1e-3) if receivers == "adapted" else 0.8 < start / adapted < 0.99


def test_drawn_training_batches_hold_a_forecast_and_its_truth():
    scenarios, ageing = [thp.Scenario(SMALL, "ray", subcarriers=2)], thp.Ageing(forecast=True)
    last, later = (
        thp.ChannelData(scenarios, ageing=each).batch(0, 0) for each in (replace(ageing, forecast=False), ageing)
    )
    assert torch.equal(last.truth.channel, later.truth.channel)
    assert miss(later.csi, later.truth.channel) < 0.1 * miss(last.csi, last.truth.channel)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="at least two soundings"):
        thp.forecast(thp.CSI(history(SMALL, 1)))
    with pytest.raises(ValueError, match="keep_time=True"):
        thp.benchmark(["zf"], history(SMALL, 1)[:, 0], ageing={"age_ms": 2})
    with pytest.raises(ValueError, match="need 3 times in each sample"):
        thp.benchmark(["zf"], history(SMALL, 2), ageing={"age_ms": 4})
    with pytest.raises(ValueError, match="no multiple of the 2 ms") as refusal:
        thp.benchmark(["zf"], history(SMALL, 4), ageing={"age_ms": 1, "forecast": True})
    assert "--" not in str(refusal.value)  # not every caller has the same flags
    with pytest.raises(ValueError, match="no time axis"):
        thp.benchmark(["zf"], "rayleigh", ageing={"age_ms": 2})
