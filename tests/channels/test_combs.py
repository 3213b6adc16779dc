"""The forecast from soundings on a comb of subcarriers."""

import pytest
import torch

import thp_torch as thp
from tests.channels.test_ageing import history, miss, sounded
from tests.helpers import generator

SYSTEM = thp.System(2, 8, 2, 2, 1, 1)
TIMES = torch.arange(8)[:, None, None, None]
USERS = torch.arange(2)[:, None]
ANTENNAS = torch.arange(2)


def band(subcarriers):
    return history(SYSTEM, 9, 40, 3, subcarriers=subcarriers, spacing_hz=120e3)


def on_comb(past, spacing, offsets):
    """`offsets` fits into [times, subcarriers, users, rx]."""
    places = torch.arange(past.subcarriers)[:, None, None]
    return past.with_channel(past.channel * ((places - offsets) % spacing == 0)[..., None])


def assert_accurate_and_honest(later, truth, most):
    is_live = truth != 0
    assert torch.equal(later.channel != 0, is_live)
    found = miss(later, truth) / is_live.float().mean()
    assert found < most
    assert 1 / 2 < later.error_std.square().mean() / found < 2


@pytest.mark.parametrize(("spacing", "most"), [(2, 0.004), (4, 0.007), (8, 0.012)])
@pytest.mark.parametrize(
    "offsets", [0, 7, USERS, 1 + ANTENNAS, TIMES], ids=["first", "last", "by user", "by antenna", "by time"]
)
def test_a_comb_is_filled_in(spacing, most, offsets):
    h = band(48)
    assert_accurate_and_honest(thp.forecast(on_comb(sounded(h[:, :8]), spacing, offsets)), h[:, 8], most)


@pytest.mark.parametrize(
    ("spacing", "offsets", "nulls"),
    [
        (2, 0, [*range(5), *range(45, 50)]),
        (4, 3 * USERS, [*range(5), *range(45, 50)]),
        (8, 2, [*range(9), *range(41, 50)]),
        (4, 1, [*range(12), 48, 49]),
        (2, USERS, [*range(6), 25, *range(47, 50)]),  # the two users show where the guards and DC are
        (4, 1, [25]),  # DC falls on the comb
    ],
)
def test_guard_bands_stay_null(spacing, offsets, nulls):
    h = band(50).index_fill(2, torch.tensor(nulls), 0)
    later = thp.forecast(on_comb(sounded(h[:, :8]), spacing, offsets))
    assert_accurate_and_honest(later, h[:, 8], 0.015)


def test_a_user_without_a_comb_is_forecast_as_if_alone():
    past = sounded(band(24)[:, :8])
    mixed = on_comb(past, 1 + 3 * USERS, 0)
    assert torch.allclose(thp.forecast(mixed).channel[:, :, 0], thp.forecast(past).channel[:, :, 0], atol=1e-3)


def test_a_comb_may_have_lost_soundings_timing_offsets_and_tiny_units():
    h = band(48)
    slopes = 0.05 * torch.randn(8, generator=generator()) * (torch.arange(8) < 7)
    factors = torch.exp(1j * slopes[:, None] * torch.arange(48)) * (torch.arange(8) != 3)[:, None]
    past = on_comb(sounded(h[:, :8]), 4, USERS)
    tiny = thp.CSI(1e-7 * past.channel * factors[..., None, None, None], error_std=1e-8, wideband=True)
    later = 1e7 * thp.forecast(tiny).channel
    phases = (h[:, 8] * later.conj()).sum((-2, -1), keepdim=True).sgn()
    assert (later * phases - h[:, 8]).abs().square().mean() < 0.015


def test_the_gradient_passes_through_the_interpolation():
    past = on_comb(sounded(band(12)[:1, :4].to(torch.complex128)), 2, 0)
    is_sounded = past.channel != 0

    def later(channel):
        found = thp.forecast(past.with_channel(channel * is_sounded))
        return found.channel, found.error_std

    assert torch.autograd.gradcheck(later, [past.channel.clone().requires_grad_()], fast_mode=True)
