"""The forecast on soundings as radios record them, and on wide carriers."""

import math
import sys

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.channels.test_ageing import history, miss, sounded
from tests.helpers import PAPER, ROOT, SMALL, generator
from tests.processes import run_python

FAULTS = ("none", "lost", "noisy", "noisy, unmarked", "phase", "gain", "timing")
UP_TO_A_FACTOR = ("phase", "gain", "timing")


def recorded(exact, noise, fault, draws):
    """Soundings [sample, time, subcarrier, user, rx, tx] with this fault, in which each user fares differently."""
    samples, times, subcarriers, users = exact.shape[:4]
    uniform = lambda: 2 * torch.rand(samples, times, 1, users, generator=draws) - 1  # noqa: E731
    is_hit, std = (lots := uniform()) == lots.amax(1, keepdim=True), torch.full((samples, times, 1, users), noise)
    real_std = std.masked_fill(is_hit, 30 * noise) if fault.startswith("noisy") else std
    past = exact + real_std[..., None, None] * torch.randn(exact.shape, dtype=exact.dtype, generator=draws)
    factors = {
        "lost": ~is_hit,
        "phase": torch.exp(1j * math.pi * uniform()),
        "gain": 10 ** (3 * uniform() / 20),
        "timing": torch.exp(1j * (math.pi * uniform() + 0.5 * uniform() * torch.arange(subcarriers)[:, None])),
    }
    factor = factors.get(fault, torch.ones_like(std))
    stated = std * factor if fault == "gain" else real_std if fault == "noisy" else std
    return thp.CSI(past * factor[..., None, None], error_std=stated, wideband=True)


def squared_miss(channel, truth, up_to_a_factor):
    if up_to_a_factor:
        dot, size = (truth * channel.conj()).sum((-2, -1), True), channel.abs().square().sum((-2, -1), True)
        channel = channel * dot / (size + 1e-30)
    return (channel - truth).abs().square().mean().item()


@pytest.mark.parametrize("seed", range(70))
def test_it_is_never_clearly_worse_than_the_last_sounding_and_is_honest(seed):
    pick, fault = np.random.default_rng(seed).choice, FAULTS[seed % len(FAULTS)]
    sizes = [(1, 16), (2, 8), (4, 16)] + ([] if fault in (*UP_TO_A_FACTOR, "noisy, unmarked") else [(1, 1), (1, 2)])
    rx, tx = sizes[pick(len(sizes))]
    subcarriers, times = pick([4, 12] if fault == "timing" else [1, 1, 4, 12]).item(), pick([4, 8, 12]).item()
    doppler_hz, noise = pick([0.0, 15, 78, 300]).item(), pick([0.01, 0.1, 0.1, 0.5, 2]).item()
    h = history(thp.System(2, tx, 1, rx, 1, 1), times + 1, doppler_hz, 16, subcarriers=subcarriers)
    h = h if subcarriers > 1 else h[:, :, None]
    past = recorded(h[:, :-1], noise, fault, generator(seed))
    later = thp.forecast(past)
    found, last = (squared_miss(each.channel, h[:, -1], fault in UP_TO_A_FACTOR) for each in (later, past[:, -1]))
    assert found < 1.1 * last
    assert (
        1 / 3 < later.error_std.square().mean() / found < (5 if fault in UP_TO_A_FACTOR else 3)
    )  # the fit hides a part


@pytest.mark.parametrize("fault", FAULTS[1:])
def test_a_repair_wins_back_most_of_what_a_fault_costs(fault):
    h = history(thp.System(2, 16, 2, 2, 1, 1), 9, 40, 8, subcarriers=8)
    faulty, sound = (thp.forecast(recorded(h[:, :-1], 0.1, each, generator())).channel for each in (fault, "none"))
    found, best = (squared_miss(each, h[:, -1], fault in UP_TO_A_FACTOR) for each in (faulty, sound))
    assert found < 2.5 * best


@pytest.mark.parametrize("doppler_hz", [0, 78, 400])
def test_coherent_soundings_lose_nothing_by_the_repairs(doppler_hz, monkeypatch):
    h = history(PAPER, 9, doppler_hz, 4, subcarriers=6, k_factor_db=(0, 15))
    repaired = miss(thp.forecast(sounded(h[:, :8])), h[:, 8])
    monkeypatch.setattr("thp_torch.channels.forecasting.repairs.CLEARLY_LESS", 0)
    monkeypatch.setattr("thp_torch.channels.forecasting.repairs.FAR_NOISIER", math.inf)
    assert repaired < 1.02 * miss(thp.forecast(sounded(h[:, :8])), h[:, 8])


@pytest.mark.parametrize("subcarriers", [24, 250])
def test_related_subcarriers_share_their_noise_in_any_order_and_with_nulls(subcarriers):
    h = history(SMALL, 9, count=2, subcarriers=subcarriers, spacing_hz=30e3)
    h = h[:, :, torch.randperm(subcarriers)] * (torch.arange(subcarriers) % 7 > 0)[:, None, None, None]
    past = sounded(h[:, :8])
    alone = thp.CSI(past.channel[:, :, 1:25:7].transpose(1, 2).flatten(0, 1)[:, :, None], error_std=0.1, wideband=True)
    together = thp.forecast(past)
    assert miss(together.select_subcarriers(slice(1, 25, 7)), h[:, 8, 1:25:7]) < 0.5 * miss(
        thp.forecast(alone), h[:, 8, 1:25:7].flatten(0, 1)[:, None]
    )
    assert torch.equal(together.channel == 0, h[:, 8] == 0)
    torch.testing.assert_close(thp.forecast(past[1]).channel, together.channel[1], rtol=0, atol=2e-3)


@pytest.mark.parametrize("noise", [0.1, 1.5])
def test_unrelated_subcarriers_lose_nothing(noise, monkeypatch):
    rays = thp.ClusteredChannel(SMALL, gains="ray").sample_rays(4, generator())
    h = torch.stack([rays.redraw_gains().over_time(9, 2e-3, 78, 1.0).channel() for _ in range(24)], 2)
    by_delay = miss(thp.forecast(sounded(h[:, :8], noise)), h[:, 8])
    monkeypatch.setattr("thp_torch.channels.forecasting.delay.HIDDEN_SIGNAL", -math.inf)
    assert by_delay < 1.05 * miss(thp.forecast(sounded(h[:, :8], noise)), h[:, 8])


@pytest.mark.parametrize("fault", ["lost", "noisy", "timing"])
def test_the_gradient_passes_through_the_repairs(fault):
    h = history(SMALL, 6, 30, 1, subcarriers=6).to(torch.complex128)
    past = recorded(h, 0.05, fault, generator())
    is_sounded = past.channel != 0

    def later(channel):
        found = thp.forecast(past.with_channel(channel * is_sounded))
        return found.channel, found.error_std

    assert torch.autograd.gradcheck(later, [past.channel.clone().requires_grad_()], fast_mode=True)


def test_subcarriers_that_are_taken_for_times_get_a_warning(recwarn):
    h = history(SMALL, 8, 40, 3, subcarriers=12)
    thp.forecast(thp.CSI(h[:, :, 0]))
    assert not recwarn
    for forgotten in (h, h[0]):
        with pytest.warns(UserWarning, match="wideband=True"):
            thp.forecast(thp.CSI(forgotten))


WHOLE_CARRIER = """
import resource, torch, thp_torch as thp
rays = thp.ClusteredChannel(thp.System()).sample_rays(1).over_time(8, 2e-3, 78)
one = rays.wideband_channel(792, 120e3)
past = torch.randn(6, *one.shape[1:], dtype=one.dtype).mul_(0.1).add_(one)
thp.forecast(thp.CSI(past[:1, :, :8], error_std=0.1, wideband=True))
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
thp.forecast(thp.CSI(past, error_std=0.1, wideband=True))
print(1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / past.nbytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_a_whole_carrier_needs_less_memory_than_its_soundings():
    done = run_python("-c", WHOLE_CARRIER, cwd=ROOT)
    assert float(done.stdout) < 1


@pytest.mark.parametrize("subcarriers", [1, 6])
def test_a_user_far_below_the_noise_is_forecast_as_unknown(subcarriers):
    h = history(SMALL, 8, count=4, subcarriers=subcarriers)
    past = sounded(1e-3 * h, noise=1.0)
    later = thp.forecast(past.with_channel(channel := past.channel.requires_grad_()))
    (later.channel.abs().square().sum() + later.error_std.sum()).backward()
    assert later.channel.abs().square().mean() < later.error_std.square().mean() < 0.2
    assert channel.grad.isfinite().all()


def between_steps(ahead, interval_ms, times=8):
    """Soundings of users that walk, and the channel `ahead` intervals after the last."""
    scenario = thp.Scenario(SMALL, "ray", sector_deg=60, clusters=6, subcarriers=4, spacing_hz=120e3)
    steps = [*range(times), times - 1 + ahead]
    h = scenario.history(12, generator(), [interval_ms * step for step in steps], 78)
    return sounded(h[:, :-1]), h[:, -1]


@pytest.mark.parametrize("times", [2, 8])
@pytest.mark.parametrize("ahead", [0.2, 0.9, 2.5])
def test_between_two_steps_the_error_lies_between_theirs_and_is_stated(ahead, times):
    def errors(ahead):
        past, truth = between_steps(ahead, 2, times)
        later = thp.forecast(past, ahead)
        return miss(later, truth), later.error_std.square().mean()

    found, stated = errors(ahead)
    assert 0.9 * errors(math.floor(ahead))[0] < found < errors(math.ceil(ahead))[0]
    assert 1 / 2 < stated / found < 2


def test_between_soundings_that_are_too_far_apart_the_stated_error_is_large():
    past, truth = between_steps(0.2, interval_ms=20)
    later = thp.forecast(past, 0.2)
    assert miss(later, truth) < miss(past[:, -1], truth)
    assert 1 / 2 < later.error_std.square().mean() / miss(later, truth) < 2


def test_a_whole_number_of_steps_may_be_a_float_and_others_have_a_gradient():
    past, _ = between_steps(3, 2)
    assert torch.equal(thp.forecast(past, 0.3 / 0.1).channel, thp.forecast(past, 3).channel)
    one = past[0].to(torch.complex128)

    def later(channel):
        found = thp.forecast(one.with_channel(channel), 0.4)
        return found.channel, found.error_std

    assert torch.autograd.gradcheck(later, [one.channel.clone().requires_grad_()], fast_mode=True)
    for ahead in (-0.5, math.nan, 1e9, True):
        with pytest.raises(ValueError, match="ahead"):
            thp.forecast(past, ahead)


@pytest.mark.parametrize(("noise", "most_slope"), [(0.1, 0.1), (0.01, 0.1), (0.1, 3.0)])
def test_no_user_is_lost_to_its_timing_offsets(noise, most_slope):
    """Among many users some have one unusual offset, which must not be taken for a noisy sounding."""
    scenario = thp.Scenario(thp.System(2, 8, 2, 2, 1, 1), "ray", sector_deg=60, subcarriers=16, spacing_hz=120e3)
    h = scenario.history(48, generator(), [2.0 * k for k in range(9)], 40)
    coherent = sounded(h[:, :-1], noise)
    phases, slopes = 2 * torch.rand(2, 48, 8, 1, 2, generator=generator(2)) - 1
    offsets = torch.exp(1j * (math.pi * phases + most_slope * slopes * torch.arange(16)[:, None]))
    later = thp.forecast(coherent.with_channel(coherent.channel * offsets[..., None, None]))
    errors = [squared_miss(later.channel[sample], h[sample, -1], True) for sample in range(48)]
    assert max(errors) < 0.01
    assert np.mean(errors) < 0.001 + 1.2 * squared_miss(thp.forecast(coherent).channel, h[:, -1], True)
