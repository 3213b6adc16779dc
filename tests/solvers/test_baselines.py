"""The field's linear baselines on a link: RZF, and the others with a shared receive filter."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, channels, generator, make_csi, quick
from tests.paper_numpy import herm
from tests.solvers.test_constrained import antenna_loads, assert_all_near, sum_rate, wideband
from tests.solvers.test_embedding import assert_gradient_matches_differences
from tests.solvers.test_hard_channels import hard_csi, random_system
from tests.solvers.test_shared_receivers import assert_shares_receivers, group_powers

BASELINES = ("rzf", "wmmse", "bd", "omp", "pe-altmin")
WITH_OBJECTIVES = ("rzf", "wmmse", "omp", "pe-altmin")
MISO = thp.System(users=3, tx_antennas=6, tx_chains=3, rx_antennas=1, rx_chains=1, streams=1)


def responses(design, csi):
    """PFHTW, [..., D, D], for users with equally many streams."""
    rows = (design.rx_digital @ design.rx_analog @ csi.channel).flatten(-3, -2)
    return rows @ design.tx_analog @ design.tx_digital


@pytest.mark.parametrize("loading", [0, 1, 4])
def test_rzf_sends_along_the_regularised_inverse(loading):
    csi = make_csi(MISO, (), snr_db=20, error_std=0.05)
    beams = thp.precoder("rzf", MISO, loading=loading)(csi).tx_digital.numpy()
    channel = csi.channel[:, 0].numpy()
    regularisation = loading * 3 * (1 / 100 + 0.05**2)
    expected = herm(channel) @ np.linalg.inv(channel @ herm(channel) + regularisation * np.eye(3))
    found, expected = (each / np.linalg.norm(each, axis=0) for each in (beams, expected))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_rzf_water_fills_orthogonal_users_and_drops_the_weakest():
    channel = torch.eye(3, 6, dtype=torch.complex128) * torch.tensor([[2.0], [1.0], [0.1]])
    design = thp.precoder("rzf", MISO)(thp.CSI(channel[:, None], power=10))
    level = (10 + 1 / 4 + 1) / 2
    assert design.tx_digital.abs().square().sum(0).tolist() == pytest.approx([level - 1 / 4, level - 1, 0])
    assert design.active.tolist() == [True, True, False]


def test_rzf_lowers_the_rank_of_a_user_whose_second_direction_is_weak():
    channel = torch.randn(SMALL.channel_shape, dtype=torch.complex128, generator=generator())
    left, values, right = torch.linalg.svd(channel[1], full_matrices=False)
    channel[1] = left * values * torch.tensor([1, 0.01, 0.01]) @ right
    assert thp.precoder("rzf", SMALL)(thp.CSI.from_snr(channel, 15)).active.tolist() == [True, True, True, False]


def test_rzf_serves_more_users_than_antennas_and_twins_on_different_directions():
    crowded = thp.System(users=5, tx_antennas=3, tx_chains=3, rx_antennas=1, rx_chains=1, streams=1)
    csi = make_csi(crowded, 12, 30, 0)
    selecting = thp.rate(thp.precoder("bd", crowded, select_users=True)(csi), csi).sum(-1)
    for loading in (0, 1):
        assert (thp.rate(thp.precoder("rzf", crowded, loading=loading)(csi), csi).sum(-1) > 0.99 * selecting).all()
    twins = thp.CSI.from_snr(channels(PAPER, 3)[:, [0, 0, 1, 2]], 20)
    user_rates = thp.rate(thp.precoder("rzf", PAPER)(twins), twins).unflatten(-1, (4, 2)).sum(-1)
    assert (user_rates > 6).all()


@pytest.mark.parametrize("name", ["rzf", "bd"])
def test_without_regularisation_each_gain_is_constant_over_the_group(name):
    system = replace(PAPER, rx_antennas=2)
    csi = wideband(system, 4, snr_db=60, spacing_hz=2e6)
    options = {"loading": 0} if name == "rzf" else {}
    response = responses(thp.precoder(name, system, rx_subband=4, **options)(csi), csi)
    torch.testing.assert_close(response, torch.eye(8).to(response).expand_as(response), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", BASELINES)
def test_a_group_shares_its_filter_and_its_budget_and_loses_little(name):
    csi = wideband(UNEQUAL, 7, spacing_hz=120e3)
    design, free = (quick(name, UNEQUAL, rx_subband=size)(csi) for size in (5, 1))
    assert_shares_receivers(design, 5)
    assert_all_near(group_powers(design, 5), csi.power[0, 0].item(), 1e-4)
    assert sum_rate(design, csi).mean() > 0.96 * sum_rate(free, csi).mean()
    adapted = thp.adapt_receivers(design, csi)  # so the filter was the best shared one already
    torch.testing.assert_close(sum_rate(adapted, csi), sum_rate(design, csi), rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", BASELINES)
def test_null_subcarriers_take_nothing_from_their_group(name):
    csi = wideband(SMALL, 3, spacing_hz=120e3)
    null = torch.zeros_like(csi.channel[:, :1])
    with_nulls = thp.CSI.from_snr(torch.cat([null, csi.channel, null], 1), 15, wideband=True)
    design = quick(name, SMALL, rx_subband=4)(with_nulls)
    assert not design.active[:, [0, 4]].any()
    expected = thp.rate(quick(name, SMALL, rx_subband=4)(csi), csi)
    torch.testing.assert_close(thp.rate(design, with_nulls)[:, 1:4], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", BASELINES)
def test_a_shared_filter_meets_the_antenna_limit(name):
    csi = wideband(SMALL, 10, spacing_hz=120e3)
    design = quick(name, replace(SMALL, power_limit="antenna"), rx_subband=10)(csi)
    assert_shares_receivers(design, 10)
    assert_all_near(antenna_loads(design, csi).amax(-1), 1)


def test_a_shared_wmmse_update_is_the_closed_form():
    priorities = [1.0, 0.5]
    csi = wideband(SMALL, 3, samples=1, snr_db=20, spacing_hz=1e6)[0].to(torch.complex128)
    power = csi.power[0].item()
    channel = csi.channel.numpy()
    before, after = (thp.precoder("wmmse", SMALL, iterations=n, rx_subband=3)(csi, weights=priorities) for n in (1, 2))
    beams = before.tx_digital.numpy()
    curvature = np.zeros((3, 6, 6), complex)
    targets = []
    for user, priority in enumerate(priorities):
        own = channel[:, user]
        arriving = own @ beams
        wanted = arriving[..., 2 * user : 2 * user + 2].mean(0)
        combiner = herm(wanted) @ np.linalg.inv(np.mean([each @ herm(each) for each in arriving], 0) + np.eye(3))
        weight = priority * np.linalg.inv(np.eye(2) - combiner @ wanted)
        rows = combiner @ own
        noise = np.trace(weight @ combiner @ herm(combiner)) / power
        curvature += [herm(each) @ weight @ each + noise * np.eye(6) for each in rows]
        targets.append([herm(each) @ weight for each in rows])
    expected = np.linalg.solve(curvature, np.concatenate(targets, -1))
    expected *= np.sqrt(3 * power) / np.linalg.norm(expected)
    for own in (slice(0, 2), slice(2, 4)):  # up to the final rotation of each user's streams
        ours, theirs = (each[..., own].reshape(-1, 2) for each in (after.tx_digital.numpy(), expected))
        np.testing.assert_allclose(ours @ herm(ours), theirs @ herm(theirs), atol=1e-5)


def test_shared_wmmse_improves_on_rzf():
    csi = wideband(PAPER, 4, spacing_hz=2e6)
    names = ("rzf", "wmmse")
    rzf, wmmse = (sum_rate(thp.precoder(name, PAPER, rx_subband=4)(csi), csi) for name in names)
    assert (wmmse > rzf).all()


@pytest.mark.filterwarnings("ignore:The highest MCS")
@pytest.mark.parametrize("name", ["rzf", "wmmse"])
def test_the_throughput_objective_moves_power_away_from_users_at_the_highest_mcs(name):
    gains = torch.tensor([10.0, 10.0, 10.0, 0.2])[:, None, None]
    csi = thp.CSI.from_snr(channels(PAPER, 6) * gains, 15)
    for_bits, for_rate = (
        thp.throughput(quick(name, PAPER, objective=objective)(csi), csi).sum() for objective in ("throughput", "rate")
    )
    assert for_bits > 1.02 * for_rate


@pytest.mark.parametrize("objective", ["rate", "throughput"])
@pytest.mark.parametrize("name", ["rzf", "wmmse"])
def test_weights_favour_their_user_and_zero_switches_one_off(name, objective):
    csi = wideband(SMALL, 3, snr_db=5, spacing_hz=120e3)
    method = quick(name, SMALL, objective=objective, rx_subband=3)
    even, favoured, alone = (method(csi, weights=weights) for weights in ([1, 1], [4, 1], [1, 0]))
    assert thp.rate(favoured, csi)[..., :2].sum() > 1.05 * thp.rate(even, csi)[..., :2].sum()
    assert not alone.active[..., 2:].any()


@pytest.mark.parametrize("name", BASELINES)
def test_the_gradient_with_a_shared_filter_is_that_of_finite_differences(name):
    channel = wideband(UNEQUAL, 3, samples=1, spacing_hz=1e6).channel.to(torch.complex128).requires_grad_()
    method = quick(name, UNEQUAL, rx_subband=2)

    def loss():
        csi = thp.CSI.from_snr(channel, 10, 0.1, wideband=True)
        return thp.mse(method(csi), csi).sum()

    assert_gradient_matches_differences(loss, [channel])


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in BASELINES), ("rzf", {"loading": 0}), ("wmmse", {"objective": "throughput"})],
)
def test_hard_channels_give_finite_shared_designs_and_gradients(name, options):
    system = random_system(0)
    hard = hard_csi(system, 0, torch.complex64)
    channel = torch.stack([hard.channel, 0.5j * hard.channel], 2).requires_grad_()
    csi = thp.CSI(channel, hard.power[..., None], 1.0, hard.error_std[..., :1], wideband=True)
    errors = thp.mse(quick(name, system, rx_subband=2, **options)(csi), csi)
    assert (errors.mean((-2, -1)) <= 1 + 1e-4).all()
    assert torch.autograd.grad(errors.sum(), channel)[0].isfinite().all()


@pytest.mark.parametrize("name", WITH_OBJECTIVES)
def test_another_objective_is_refused_and_a_benchmark_says_so(name):
    with pytest.raises(ValueError, match="objective"):
        thp.precoder(name, SMALL, objective="fair")
    results = thp.benchmark([name], system=SMALL, snr_db=0, samples=2, objective="fair", verbose=False)
    assert f"objective=fair does not apply to {name}" in str(results)


def test_a_negative_loading_is_refused():
    with pytest.raises(ValueError, match="loading"):
        thp.precoder("rzf", SMALL, loading=-1)


@pytest.mark.filterwarnings("ignore:The highest MCS")
@pytest.mark.parametrize("name", ["rzf", "wmmse"])
def test_the_throughput_objective_follows_its_mcs_table(name):
    gains = torch.tensor([1.0, 1.0, 1.0, 0.1])[:, None, None]
    csi = thp.CSI.from_snr(channels(PAPER, 6) * gains, 18)
    right, wrong = (
        thp.throughput(quick(name, PAPER, objective="throughput", mcs_table=table)(csi), csi, table=3).sum()
        for table in (3, 4)
    )
    assert right > 1.02 * wrong
