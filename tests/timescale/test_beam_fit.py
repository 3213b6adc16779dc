"""Held beams from a few noisy sweeps."""

from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, generator
from thp_torch.timescale.beam_fit import fit_beams
from thp_torch.timescale.behind_beams import orthonormal_bases
from thp_torch.timescale.sweeps import SamplePool, denoised_sweeps

MEDIUM = thp.System(3, 16, 6, 4)


def channels(system, times, drops=2, subcarriers=12):
    """[drops, times, subcarriers, ...]: the same paths, with new fading at each time."""
    draws = generator()
    rays = thp.ClusteredChannel(system, delay_spread=30e-9).sample_rays(drops, draws)
    return torch.stack([rays.redraw_gains(draws).wideband_channel(subcarriers, 120e3) for _ in range(times)], 1)


def swept(channel, snr_db=20, noise=0.3):
    exact = thp.CSI.from_snr(channel, snr_db, noise, wideband=True)
    return exact.with_channel(exact.sample_channel(generator(1)) * (channel != 0))


@torch.no_grad()
def sum_rate(system, beams, channel, feedback=True, snr_db=20):
    """[drops]: behind `beams`, on `channel`."""
    truth = thp.CSI.from_snr(channel.flatten(1, 2)[:, 1::4], snr_db, wideband=True)
    solver = thp.Accelerated(system, 10, objective="rate", feedback=feedback)
    return thp.rate(thp.TwoTimescale(system, truth, solver, analog=beams)(truth), truth).sum(-1).mean(-1)


def test_denoising_removes_most_of_the_noise_and_keeps_the_zeros():
    channel = channels(UNEQUAL, 8)
    channel[:, :, 5] = 0
    channel[0, :, :, 1] = 0
    clean = denoised_sweeps(swept(channel, noise=1.0)).channel
    assert (clean[channel == 0] == 0).all()
    assert (clean - channel)[channel != 0].abs().square().mean() < 0.1
    torch.testing.assert_close(denoised_sweeps(swept(channel, noise=0.0)).channel, channel, rtol=0, atol=1e-2)


def test_draws_keep_each_users_paths_and_strength_and_skip_null_subcarriers():
    channel = channels(MEDIUM, 4, subcarriers=3)
    channel[:, :, 1] = 0
    channel[..., 8:] = 0
    drawn = SamplePool(swept(channel, noise=0.0)).draw(8, backoff_db=6)
    assert (drawn.channel[..., 8:] == 0).all()
    strengths = channel[:, :, ::2].flatten(1, 2).norm(dim=(-2, -1))
    torch.testing.assert_close(drawn.channel.norm(dim=(-2, -1)).sort(1).values, strengths.sort(1).values)
    assert (drawn.power[..., None] / drawn.noise_std.square()).unique().tolist() == pytest.approx([10**1.4])


def test_a_single_path_gets_its_steering_vectors():
    system = thp.System(1, 8, 1, 4, 1, 1)
    arrival = torch.exp(0.7j * torch.arange(4))
    departure = torch.exp(-1.1j * torch.arange(8))
    fading = torch.randn(1, 3, 12, 1, 1, 1, dtype=torch.complex64, generator=generator())
    tx_analog, rx_analog = fit_beams(system, swept(fading * arrival[:, None] * departure), feedback=True)
    assert (departure @ tx_analog[0]).abs().item() == pytest.approx(8, rel=2e-3)
    assert (rx_analog[0, 0] @ arrival).abs().item() == pytest.approx(4, rel=2e-3)


@pytest.mark.parametrize("feedback", [True, False])
def test_the_beams_beat_those_matched_to_the_exact_sweeps_on_later_channels(feedback):
    channel = channels(MEDIUM, 16, drops=4)
    exact = thp.CSI.from_snr(channel[:, :8].flatten(1, 2), 20, wideband=True)
    matched = thp.TwoTimescale(MEDIUM, exact).analog()
    fitted = fit_beams(MEDIUM, swept(channel[:, :8]), feedback=feedback)
    of_fitted, of_matched = (sum_rate(MEDIUM, beams, channel[:, 8:], feedback).mean() for beams in (fitted, matched))
    assert of_fitted > 1.02 * of_matched


def test_a_drops_beams_depend_on_no_other_drop_no_global_seed_and_no_unit():
    sweeps = swept(channels(SMALL, 3, drops=3)).to(torch.complex128)
    together = fit_beams(SMALL, sweeps, feedback=True)
    torch.manual_seed(7)
    last = sweeps[2:]
    in_volts = thp.CSI(1e-12 * last.channel, last.power, 1e-12 * last.noise_std, 1e-12 * last.error_std, wideband=True)
    for alone in (last, in_volts):
        for own, of_all in zip(fit_beams(SMALL, alone, feedback=True), together, strict=True):
            torch.testing.assert_close(own, of_all[2:], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("system", "times", "subcarriers", "options"),
    [
        (UNEQUAL, 1, 12, {"weights": [1, 2, 1]}),
        (replace(SMALL, connection="blocks", power_limit="antenna"), 2, 12, {"phase_bits": 2}),
        (thp.System(3, 8, 3, 1, 1, 1), 3, 2, {}),
        (thp.System(3, 6, 2, 2, 2, 2), 2, 12, {}),
    ],
)
def test_any_system_gets_feasible_beams_despite_nulls_and_a_blocked_user(system, times, subcarriers, options):
    channel = channels(system, times, subcarriers=subcarriers)
    channel[:, :, 0] = 0
    channel[0, :, :, 1] = 0
    with torch.inference_mode():
        beams = fit_beams(system, swept(channel), feedback=False, steps=2, **options)
    orthonormal_bases(system, *beams)  # which refuses what the phase shifters cannot form
    assert (sum_rate(system, tuple(part[1:].clone() for part in beams), channel[1:]) > 5).all()


def test_sweeps_without_their_axes_are_refused():
    with pytest.raises(ValueError, match=r"\[drops, sweeps, subcarriers\]"):
        fit_beams(SMALL, swept(channels(SMALL, 2))[:, 0], feedback=True)
