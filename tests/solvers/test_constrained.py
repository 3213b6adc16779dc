"""Subbands, a limit on each antenna, and a modulo only where it pays."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch

import thp_torch as thp
from tests.helpers import (
    PAPER,
    SMALL,
    UNEQUAL,
    assert_feasible,
    assert_same_design,
    channels,
    generator,
    make_csi,
    quick,
)
from tests.solvers.test_hard_channels import hard_csi, random_system
from thp_torch.solvers.constrained import representatives

PER_ANTENNA = replace(PAPER, power_limit="antenna")


def wideband(system, subcarriers, samples=3, snr_db=15, spacing_hz=2e6, error_std=0.0):
    rays = thp.ClusteredChannel(system, gains="ray").sample_rays(samples, generator())
    channel = rays.wideband_channel(subcarriers, spacing_hz).to(torch.complex128)
    return thp.CSI.from_snr(channel, snr_db, error_std, wideband=True)


def sum_rate(design, csi, inputs="gaussian"):
    return thp.rate(design, csi, inputs).reshape(*csi.sample_shape, -1).sum(-1) / csi.subcarriers


def antenna_loads(design, csi):
    """Each antenna's power over its share, from the matrices."""
    powers = (design.tx_analog @ design.tx_digital).abs().square().sum(-1)
    powers, budget = (powers.sum(-2), csi.power.sum(-1)) if csi.wideband else (powers, csi.power)
    return powers * powers.shape[-1] / budget[..., None]


def assert_all_near(values, expected, tolerance=1e-6):
    torch.testing.assert_close(values, torch.full_like(values, expected), rtol=tolerance, atol=0)


def assert_shared(design, subband):
    firsts = torch.arange(design.subcarriers) // subband * subband
    for field in (design.tx_digital, design.feedback, design.order, design.folded):
        assert torch.equal(field, field[:, firsts])


@pytest.mark.parametrize("name", ["accelerated", "unfolded-rate", "linear-accelerated", "digital", "separate", "wmmse"])
def test_a_subband_shares_its_precoder_and_beats_a_copied_one(name):
    csi, options = wideband(PAPER, 7), {} if name == "wmmse" else {"objective": "rate"}
    design, free = quick(name, PAPER, subband=3, **options)(csi), quick(name, PAPER, **options)(csi)
    assert_shared(design, 3)
    assert_shared(thp.back_off(design), 3)
    assert_all_near(antenna_loads(design, csi).mean(-1), 1)
    middles = torch.tensor([1, 1, 1, 4, 4, 4, 6])
    copied = thp.adapt_receivers(free.with_fields(**{k: v[:, middles] for k, v in free.tensors().items()}), csi)
    assert (sum_rate(design, csi) > sum_rate(copied, csi) + 0.5).all()
    torch.testing.assert_close(thp.mse(thp.adapt_receivers(design, csi), csi), thp.mse(design, csi))


def test_turning_the_combiners_gains_and_keeps_their_modulus():
    class HoldsCombiners(thp.Accelerated):
        def constraints(self):
            return super().constraints()._replace(may_rotate_combiners=False)

    system = replace(PAPER, rx_antennas=(8, 6, 8, 4), streams=(2, 1, 2, 2))
    csi = wideband(system, 7, spacing_hz=5e6)
    turned, held = (kind(system, 30, objective="rate", subband=4)(csi) for kind in (thp.Accelerated, HoldsCombiners))
    assert_feasible(turned, system, csi)
    assert sum_rate(turned, csi).mean() > sum_rate(held, csi).mean() + 0.3


def test_a_subband_of_one_and_a_flat_channel_lose_nothing():
    csi = wideband(UNEQUAL, 4)
    assert_same_design(quick("unfolded", UNEQUAL, subband=1)(csi), quick("unfolded", UNEQUAL)(csi))
    flat = csi.with_channel(csi.channel[:, :1].expand_as(csi.channel))
    shared, free = (thp.mse(quick("unfolded", UNEQUAL, subband=n)(flat), flat).sum((1, 2)) for n in (4, 1))
    assert (shared <= free * (1 + 1e-6)).all()


@pytest.mark.parametrize("feedback", [True, False])
def test_a_subbands_precoder_is_a_stationary_point(feedback):
    csi = wideband(SMALL, 3, snr_db=5, spacing_hz=1e7, error_std=0.1)

    def slope(subband):
        design = thp.Accelerated(SMALL, 60, feedback=feedback, subband=subband)(csi)
        shared = design.tx_digital[:, 1:2].clone().requires_grad_()
        moved = design.with_fields(tx_digital=shared.expand_as(design.tx_digital)).with_power(csi.power)
        return torch.autograd.grad(thp.mse(thp.adapt_receivers(moved, csi), csi).sum(), shared)[0].norm()

    assert slope(3) < 0.03 * slope(1)


@pytest.mark.parametrize("power_limit", ["total", "antenna"])
def test_null_subcarriers_take_nothing_from_their_group(power_limit):
    system, csi = replace(PAPER, power_limit=power_limit), wideband(PAPER, 2)
    zeros = torch.zeros_like(csi.channel[:, :1])
    with_nulls = thp.CSI.from_snr(torch.cat([*[zeros] * 5, csi.channel, zeros], 1), 15, wideband=True)
    method = quick("unfolded-rate", system, subband=4)
    design = method(with_nulls)
    assert_shared(design, 4)
    assert_all_near(4 * sum_rate(design, with_nulls) / sum_rate(method(csi), csi), 1, 0.02)


@pytest.mark.parametrize(
    ("power_limit", "feedback", "batch"), [("total", True, (2,)), ("antenna", "auto", (2, 1)), ("total", False, ())]
)
def test_many_groups_start_from_one_live_subcarrier_each_and_lose_little(power_limit, feedback, batch, monkeypatch):
    channel = wideband(PAPER, 97, samples=2).channel
    channel[0, [0, 1, 2, 49]] = 0  # a whole group, and the middle of another
    channel = channel.reshape(*batch, *channel.shape[1:]) if batch else channel[0]
    csi, seen = thp.CSI.from_snr(channel, 15, wideband=True), []
    method = quick("unfolded-rate", replace(PAPER, power_limit=power_limit), subband=3, feedback=feedback)
    solve = method.solve_request
    monkeypatch.setattr(method, "solve_request", lambda request: seen.append(request.csi.channel) or solve(request))
    design = method(csi)
    first_sample = (0,) * len(batch)
    assert torch.equal(seen[0][first_sample], channel[first_sample][[*range(1, 49, 3), 48, *range(52, 96, 3), 96]])
    assert design.batch_shape == csi.batch_shape
    assert torch.equal(design.tx_digital[..., 3:96:3, :, :], design.tx_digital[..., 5:96:3, :, :])

    monkeypatch.setattr(representatives, "MANY_GROUPS", 1000)
    from_all = method(csi)
    assert seen[-1].shape == channel.shape
    assert_all_near(sum_rate(design, csi) / sum_rate(from_all, csi), 1, 0.02)


def test_the_gradient_over_many_groups_is_exact():
    truth, method = wideband(SMALL, 64, samples=1), quick("unfolded", SMALL, subband=2)

    def loss(channel):
        return thp.mse(method(truth.with_channel(channel)), truth).sum()

    channel = truth.channel.clone().requires_grad_()
    direction = 1e-7 * torch.randn(channel.shape, dtype=channel.dtype, generator=generator())
    (gradient,) = torch.autograd.grad(loss(channel), channel)
    with torch.no_grad():
        difference = (loss(channel + direction) - loss(channel - direction)) / 2
    torch.testing.assert_close((gradient.conj() * direction).real.sum(), difference, rtol=5e-3, atol=0)


def test_a_group_sends_the_least_of_its_budgets():
    csi = thp.CSI(wideband(SMALL, 4).channel, torch.tensor([[8.0, 4, 2, 2]]), wideband=True)
    design = quick("accelerated", SMALL, subband=2)(csi)
    power = (design.tx_analog @ design.tx_digital).abs().square().sum((-2, -1))
    assert_all_near(power / torch.tensor([4, 4, 2, 2]), 1)


def test_pilots_may_be_spread_over_a_subband_that_is_nearly_flat():
    csi = wideband(PAPER, 7, samples=8, snr_db=10, spacing_hz=15e3)
    csi = csi.with_channel(csi.channel * (torch.arange(7) != 1)[:, None, None, None])
    design = quick("unfolded-rate", PAPER, subband=4)(csi)
    spread, each = (thp.adapt_receivers(design, csi, 32, spread=s, generator=generator()) for s in (True, False))
    assert torch.equal(spread.rx_digital[:, 4], spread.rx_digital[:, 6])
    assert_all_near(sum_rate(spread, csi).mean() / sum_rate(each, csi).mean(), 1, 0.02)


@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_every_method_keeps_each_antenna_within_its_share(name):
    csi = make_csi(PAPER)
    design = quick(name, PER_ANTENNA)(csi)
    assert_all_near(antenna_loads(design, csi).amax(-1), 1)
    assert_all_near(antenna_loads(design.with_power(2 * csi.power), csi).amax(-1), 2)


def test_own_precoders_quantised_phases_and_two_timescales_keep_to_it_too():
    csi = make_csi(PAPER)
    methods = [
        thp.precoder(lambda csi: csi.channel[..., :2, :].flatten(-3, -2).mH, PER_ANTENNA),
        thp.QuantizedPhases(quick("unfolded", PER_ANTENNA, feedback="auto"), 3, sweeps=1),
        thp.TwoTimescale(PER_ANTENNA, csi),
    ]
    for method in methods:
        assert_all_near(antenna_loads(method(csi), csi).amax(-1), 1)


def test_the_limit_costs_far_less_than_scaling_down():
    csi = make_csi(PAPER, 16, error_std=0)
    free, limited = (quick("unfolded", system)(csi) for system in (PAPER, PER_ANTENNA))
    scaled = thp.adapt_receivers(free.with_fields(power_limit="antenna").with_power(csi.power), csi)
    own, plain = (10 * (thp.mse(each, csi).mean() / thp.mse(free, csi).mean()).log10() for each in (limited, scaled))
    assert 0 < own < 0.35 * plain


@pytest.mark.parametrize("name", ["digital", "linear-accelerated"])
def test_no_convex_solver_finds_a_better_precoder_for_the_same_receivers(name):
    system = thp.System(3, 5, 5, 1, 1, 1, power_limit="antenna")
    csi = thp.CSI.from_snr(torch.randn(3, 1, 5, dtype=torch.complex128), 10, 0.1)
    design = thp.precoder(name, system)(csi)
    rows = (design.rx_digital @ design.rx_analog @ csi.channel)[design.order, 0].numpy()
    filters = (design.rx_digital @ design.rx_analog).abs().square().sum().item()

    def beams(x):
        return (x[:15] + 1j * x[15:30]).reshape(5, 3)

    def sum_mse(x):
        """With every receiver scaled by √x[30]. The beams hold that factor too, which makes the problem convex."""
        error = rows @ beams(x) - np.eye(3)
        error = np.triu(error) if design.modulo else error  # feedback cancels the rest
        return (abs(error) ** 2).sum() + filters * (x[30] + 0.01 * (abs(beams(x)) ** 2).sum())

    limit = {"type": "ineq", "fun": lambda x: x[30] * 10 / 5 - (abs(beams(x)) ** 2).sum(1)}
    best = scipy.optimize.minimize(
        sum_mse, np.r_[np.zeros(30), 1], constraints=limit, tol=1e-12, options={"maxiter": 999}
    )
    assert thp.mse(design, csi).sum().item() == pytest.approx(best.fun, rel=3e-3)


@pytest.mark.parametrize("subcarriers", [None, 6])
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_after_backing_off_the_fullest_antenna_really_sends_its_share(subcarriers):
    csi = wideband(PAPER, subcarriers) if subcarriers else make_csi(PAPER, 3)
    design = thp.back_off(quick("unfolded", replace(PER_ANTENNA, qam=4), subband=2)(csi))
    symbols = thp.QAM(4)(torch.randint(4, (*csi.batch_shape, 8, 30000 // csi.subcarriers)), torch.complex128)
    sent = thp.Transmitter()(design, symbols).abs().square().mean(-1)
    assert_all_near(thp.real_power(design, per_antenna=True) / sent, 1, 0.1)
    assert_all_near((sent.mean(-2) if subcarriers else sent).amax(-1) * 32 / csi.power.flatten()[0], 1, 0.03)
    torch.testing.assert_close(thp.real_power(design), csi.power)


@pytest.mark.parametrize("name", ["accelerated", "unfolded-rate"])
def test_auto_is_never_below_thp_or_linear_and_mostly_above(name):
    csi = thp.CSI.from_snr(channels(PAPER, 24), torch.linspace(-10, 25, 24))
    options = {"objective": "rate"} | ({"iterations": 40} if name == "accelerated" else {})
    full, linear, auto = (quick(name, PAPER, feedback=each, **options)(csi) for each in (True, False, "auto"))
    gain = sum_rate(auto, csi, "uniform") - torch.maximum(*(sum_rate(each, csi, "uniform") for each in (full, linear)))
    assert gain.min() > -1e-9
    assert gain.mean() > 0.05
    assert (auto.folded & auto.active)[:4].sum() < auto.folded[-4:].sum()
    assert full.folded.all()
    assert not linear.folded.any()


@pytest.mark.parametrize("objective", ["mse", "rate", "fair"])
@pytest.mark.parametrize("name", ["accelerated", "unfolded"])
def test_all_of_them_work_together_with_exact_gradients(name, objective):
    system, truth = replace(SMALL, power_limit="antenna", qam=(4, 64)), wideband(SMALL, 5, 2, 8, error_std=0.05)
    options = {"iterations": 30, "tolerance": 0} if (name, objective) == ("accelerated", "rate") else {}  # F turns too
    method = quick(name, system, subband=2, feedback="auto", objective=objective, **options)
    with torch.no_grad():
        design = method(truth, weights=[2, 1])
    assert_shared(design, 2)
    assert_all_near(antenna_loads(design, truth).amax(-1), 1)
    assert thp.SERProxyLoss(system)(design, truth).isfinite()

    def loss(channel):
        return sum_rate(method(truth.with_channel(channel)), truth, "uniform").sum()

    channel, direction = truth.channel.clone().requires_grad_(), 1e-7 * torch.randn_like(truth.channel)
    (gradient,) = torch.autograd.grad(loss(channel), channel)
    with torch.no_grad():
        difference = (loss(channel + direction) - loss(channel - direction)) / 2
    torch.testing.assert_close((gradient.conj() * direction).real.sum(), difference, rtol=5e-3, atol=0)


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_hard_channels_give_finite_designs_within_the_limit(seed, dtype):
    system = replace(random_system(seed), power_limit="antenna")
    hard = hard_csi(system, seed, dtype)
    band = thp.CSI(hard.channel, hard.power[:, :1], hard.noise_std, hard.error_std, wideband=True)
    for csi in (hard, band):
        options = {"subband": 3, "feedback": "auto", "objective": ["mse", "rate", "fair"][seed % 3]}
        method = quick("unfolded", system, **options) if seed < 3 else thp.Accelerated(system, 30, **options)
        design = method(csi)
        assert all(field.isfinite().all() for field in design.tensors().values())
        assert antenna_loads(design, csi).max() < 1.002
        assert csi.wideband or thp.mse(design, csi).mean(-1).max() < 1.001
        assert sum_rate(design, csi)[1:].reshape(4, -1)[:, 0].min() > 0.5


def test_nulls_are_not_taken_for_rounding_at_a_high_snr():
    channel = wideband(PAPER, 8).channel * (torch.arange(8) % 4 == 1)[:, None, None, None]
    method, double = quick("unfolded-rate", PAPER, subband=4), thp.CSI.from_snr(channel, 45, wideband=True)
    single = double.to(torch.complex64)
    assert_all_near(sum_rate(method(single), single) / sum_rate(method(double), double), 1, 0.01)


def test_more_users_than_chains_and_a_user_without_weight():
    system = replace(PER_ANTENNA, tx_chains=4)
    csi = wideband(system, 4)
    design = quick("unfolded-rate", system, subband=2, feedback="auto")(csi, weights=[1, 0, 1, 1])
    assert design.active.sum(-1).max() <= 4
    assert not design.active[..., 2:4].any()
    assert (sum_rate(design, csi) > 10).all()


@pytest.mark.parametrize("feedback", [True, "auto"])
def test_the_result_is_no_worse_than_a_start_of_the_same_form(feedback):
    csi, options = wideband(PAPER, 4), {"subband": 2, "feedback": feedback, "objective": "rate"}
    start, inputs = thp.Accelerated(PER_ANTENNA, 60, **options)(csi), "uniform" if feedback == "auto" else "gaussian"
    design = thp.Accelerated(PER_ANTENNA, 0, **options)(csi, start=start)
    assert (sum_rate(design, csi, inputs) >= sum_rate(start, csi, inputs) - 1e-9).all()
    free = quick("accelerated", PAPER)(csi, start=start)
    assert (free.subband, free.power_limit, free.plain) == (1, "total", None)
    assert_all_near(antenna_loads(free, csi).mean(-1), 1)


def test_a_checkpoint_keeps_the_constraints(tmp_path):
    network, csi = quick("unfolded-fast", SMALL, subband=2, feedback="auto"), wideband(SMALL, 4)
    thp.save_checkpoint(network, tmp_path / "net.safetensors")
    loaded = thp.precoder(tmp_path / "net.safetensors", SMALL).requires_grad_(False)
    assert (loaded.subband, loaded.feedback) == (2, "auto")
    assert_same_design(loaded(csi), network(csi))


def test_the_commands_take_them_all(cli, tmp_path):
    channel = wideband(PAPER, 7, samples=6).channel * (torch.arange(7) != 0)[:, None, None, None]
    np.save(tmp_path / "h.npy", channel.numpy())
    flags = ["--axes", "sample,subcarrier,user,rx,tx", "--subband", 2, "--feedback", "auto", "--objective", "rate"]
    flags += ["--power-limit", "antenna", "--qam", "4,16,64,256"]
    status, output, _ = cli("design", tmp_path / "h.npy", *flags, "--out", tmp_path / "d.mat")
    assert status == 0
    assert "have feedback and a modulo" in output
    design = thp.Design.load(tmp_path / "d.mat")
    assert_shared(design, 2)
    assert (design.subband, design.power_limit, design.user_qam[0, 0].tolist()) == (2, "antenna", [4, 16, 64, 256])

    run = ["--steps", 2, "--batch-size", 2, "--subcarriers-per-step", 4, "--out", tmp_path / "run"]
    assert cli("train", "--config", "fine-tune", "--channels", tmp_path / "h.npy", *flags, *run)[0] == 0
    assert thp.precoder(tmp_path / "run/best.safetensors", PAPER).subband == 2

    system = replace(PER_ANTENNA, qam=(4, 16, 64, 256))
    options = {"subband": 2, "feedback": "auto", "objective": "rate", "symbols": 16, "verbose": False}
    with pytest.warns(UserWarning, match="zf cannot share"):
        results = thp.benchmark(["unfolded", tmp_path / "d.mat", "zf"], channel, snr_db=20, system=system, **options)
    saved = results[str(tmp_path / "d.mat")][20]
    assert results["unfolded"][20].uniform_rate.value == pytest.approx(saved.uniform_rate.value, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: thp.System(power_limit="antennas"), "antenna"),
        (lambda: thp.precoder("unfolded", PAPER, subband=0), "subband"),
        (lambda: thp.precoder("zf", PAPER, subband=2), "These have it: separate"),
        (lambda: thp.precoder("accelerated", PAPER, feedback="maybe"), "auto"),
        (lambda: thp.precoder("bcd", PAPER, feedback="auto"), "paper's algorithm"),
    ],
)
def test_bad_constraints_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
