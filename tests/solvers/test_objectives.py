"""The sum rate, priorities and fairness."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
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
    on_both_engines,
    quick,
)
from tests.solvers.test_embedding import assert_gradient_matches_differences
from tests.solvers.test_hard_channels import hard_csi, random_system

APART = make_csi(PAPER, 8).with_channel(channels(PAPER, 8) * 10 ** -torch.arange(0, 2, 0.5)[:, None, None])


def cost(objective, design, csi, weights=1):
    errors = thp.mse(design, csi)
    return (weights * {"mse": errors, "rate": errors.log(), "fair": errors**4}[objective]).sum(-1).mean()


@pytest.mark.parametrize("kind", ["narrowband", "wideband", "two timescales", "quantised"])
@pytest.mark.parametrize("name", ["accelerated", "linear-accelerated", "unfolded", "digital", "separate"])
def test_each_objective_is_best_at_its_own_measure(name, kind):
    if kind in ("two timescales", "quantised") and name in ("digital", "separate"):
        name = "unfolded-ser"
    csi = make_csi(UNEQUAL, (4, 2))
    csi = thp.CSI(csi.channel * torch.tensor([1, 0.5, 0.2])[:, None, None], 30, 1, 0.02, wideband=kind == "wideband")
    designs = {}
    for objective in ("mse", "rate", "fair"):
        method = quick(
            name, UNEQUAL, objective=objective, **({} if name.startswith("unfolded") else {"iterations": 60})
        )
        if kind == "two timescales":
            method = thp.TwoTimescale(UNEQUAL, csi, method).requires_grad_(False)
        designs[objective] = (thp.QuantizedPhases(method, 5) if kind == "quantised" else method)(csi)
        assert_feasible(designs[objective], UNEQUAL, csi, hybrid=name != "digital")
    for objective in designs:
        assert min(designs, key=lambda made_for: cost(objective, designs[made_for], csi)) == objective


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("objective", ["mse", "rate", "fair"])
def test_a_converged_design_is_stationary_for_its_weighted_cost(objective, feedback):
    csi = make_csi(SMALL, 6)
    design = thp.Accelerated(SMALL, 5000, tolerance=1e-11, objective=objective, feedback=feedback)(csi, weights=[3, 1])
    digital = design.tx_digital.clone().requires_grad_()
    value = cost(objective, replace(design, tx_digital=digital).with_power(csi.power), csi, torch.tensor([3, 3, 1, 1]))
    (gradient,) = torch.autograd.grad(value if objective == "rate" else value.log(), digital)
    assert (gradient.norm(dim=(1, 2)) * digital.norm(dim=(1, 2))).quantile(0.2) < 1e-3  # some samples crawl


def test_thp_reaches_the_capacity_of_crowded_users():
    system = thp.System(8, 16, 8, 1, 1, 1)
    csi = thp.CSI.from_snr(thp.ClusteredChannel(system, sector_deg=5, spread_deg=2).sample(8, generator()), 10)
    assert thp.rate(thp.Accelerated(system, objective="rate")(csi), csi).sum() > 0.99 * thp.sum_capacity(csi).sum()


def test_a_rising_weight_traces_the_edge_of_the_rate_region():
    system = thp.System(2, 2, 2, 1, 1, 1)
    csi = thp.CSI(torch.tensor([[[1, 0.8]], [[0.7, 1j]]], dtype=torch.complex128).expand(7, -1, -1, -1), 20)
    weights = torch.tensor([[w, 1.0] for w in (0, 0.2, 0.7, 1, 1.5, 5, 1e4)], dtype=torch.float64)
    rates = thp.rate(thp.Accelerated(system, objective="rate")(csi, weights=weights), csi)
    assert (rates[:, 0].diff() > 0).all()
    assert (rates.sum(-1) <= thp.sum_capacity(csi)).all()
    h, split = csi.channel[0], torch.linspace(0, 20, 4001, dtype=torch.float64)
    total = (
        (torch.eye(2) + split[:, None, None] * (h[0].mH @ h[0]) + (20 - split)[:, None, None] * (h[1].mH @ h[1]))
        .det()
        .real.log2()
    )
    first, second = (1 + split * h[0].norm() ** 2).log2(), (1 + (20 - split) * h[1].norm() ** 2).log2()
    region = torch.cat([torch.stack([first, total - first], -1), torch.stack([total - second, second], -1)])
    torch.testing.assert_close((weights * rates).sum(-1), (weights @ region.T).amax(-1), rtol=1e-3, atol=0)


def test_choosing_four_of_twelve_users_beats_the_four_strongest():
    system, four = thp.System(12, 32, 4, 1, 1, 1), thp.System(4, 32, 4, 1, 1, 1)
    csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(100, generator()), 10, 0.1)
    design = thp.Accelerated(system, objective="rate")(csi)
    strongest = csi.channel.norm(dim=(-2, -1)).topk(4).indices
    rival = thp.CSI.from_snr(csi.channel.take_along_dim(strongest[..., None, None], 1), 10, 0.1)
    assert_feasible(design, system, csi)
    assert (design.active.sum(-1) == 4).all()
    assert thp.rate(design, csi).sum() > 1.002 * thp.rate(thp.Accelerated(four, objective="rate")(rival), rival).sum()


@pytest.mark.parametrize("feedback", [True, False])
def test_a_stream_that_is_off_carries_nothing_and_poisons_nothing(tmp_path, feedback):
    design = thp.Accelerated(PAPER, objective="rate", feedback=feedback)(APART)
    off, bits = ~design.active, torch.randint(2, (8, 8, 400))
    assert off[:, -2:].all()
    assert design.active[:, 0].all()
    symbols = thp.QAM(16).map_bits(bits)
    sent = thp.Transmitter()(design, symbols)
    torch.testing.assert_close(sent, thp.Transmitter()(design, torch.where(off[..., None], 9, symbols)))
    llrs = thp.Demapper.for_design(design)(
        thp.Receiver()(design, thp.propagate(APART, sent)), *thp.equivalent_channel(design, APART)
    )
    rates = thp.ser(design, APART, 64, generator=generator())
    for values in (llrs, rates, thp.rate(design, APART), thp.count_errors(design, APART).ser):
        assert values[off].abs().max() < 1e-9
    loss = thp.SERProxyLoss(PAPER, reduction="none")(design, APART, generator())
    torch.testing.assert_close(loss.exp(), rates.sum(-1) / design.active.sum(-1))
    design.save(tmp_path / "design.mat")
    assert_same_design(thp.Design.load(tmp_path / "design.mat"), design)


@pytest.mark.parametrize("objective", ["mse", "rate", "fair"])
def test_gradients_in_the_channel_and_the_weights(objective):
    h, weights = channels(SMALL, 2).requires_grad_(), torch.tensor([2.0, 1.0], dtype=torch.float64, requires_grad=True)

    def loss():
        csi = thp.CSI.from_snr(h, 10, 0.1)
        return thp.rate(thp.Accelerated(SMALL, 4, objective=objective)(csi, weights=weights), csi)[..., 0].sum()

    assert_gradient_matches_differences(loss, [h, weights])


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("objective", ["mse", "rate", "fair"])
@pytest.mark.parametrize("seed", range(4))
def test_hard_channels(seed, objective, gradients):
    system = random_system(seed)
    if objective == "rate" and seed > 1:
        system = replace(system, tx_chains=2)
    csi = hard_csi(system, seed, [torch.complex64, torch.complex128][seed % 2], gradients)
    design = quick("unfolded", system, objective=objective, feedback=seed != 2)(
        csi, weights=[1, 2, 0, 1][: system.users]
    )
    assert_feasible(design, system, csi.detach())
    values = thp.rate(design, csi, "uniform").sum() + thp.SERProxyLoss(system, 8)(design, csi)
    assert values.isfinite()
    assert not gradients or torch.autograd.grad(values, csi.channel)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
@pytest.mark.parametrize("objective", ["rate", "fair"])
@pytest.mark.parametrize(("sharpness", "tilt"), [(3, -3), (-3, 1.5)])
def test_no_learned_start_lets_a_blocked_user_spoil_the_others(objective, sharpness, tilt):
    network = thp.Unfolded(PAPER, 2, controller=True, objective=objective).requires_grad_(False)
    network.layers[0].start_weights[2:4, 0] = torch.tensor([sharpness, tilt])
    channel = (channels(PAPER, 2) * torch.tensor([0, 1, 1, 1])[:, None, None]).requires_grad_()
    csi = thp.CSI.from_snr(channel, 20)
    rates = thp.rate(network(csi, weights=[1, 1, 0, 1]), csi)
    assert rates[:, 2:4].sum(-1).min() > 5
    assert torch.autograd.grad(rates.sum(), channel)[0].isfinite().all()


@pytest.mark.parametrize("objective", ["rate", "fair"])
def test_a_start_is_kept_by_the_objectives_own_measure(objective):
    start = thp.Accelerated(PAPER, objective=objective)(APART)
    method = thp.Accelerated(PAPER, 2, objective=objective)
    assert cost(objective, method(APART, start=start), APART) <= cost(objective, start, APART) + 1e-9
    moved = APART.with_channel(APART.channel * (1 + 0.02 * torch.randn_like(APART.channel)))
    torch.testing.assert_close(*on_both_engines(lambda: thp.mse(method(moved, start=start), moved)))


def test_two_timescales_raise_the_rate():
    rays, solver = (
        thp.ClusteredChannel(SMALL).sample_rays(16, generator()),
        thp.Accelerated(SMALL, 10, objective="rate"),
    )
    slots = [thp.CSI.from_snr(rays.redraw_gains().channel(), 10) for _ in range(40)]
    scheme = thp.TwoTimescale(SMALL, slots[0], solver, tau=0.05)
    before = sum(thp.rate(scheme(csi), csi).sum() for csi in slots[30:])
    for csi in slots[1:30]:
        scheme.update(csi)
    assert sum(thp.rate(scheme(csi), csi).sum() for csi in slots[30:]) > 1.005 * before


def test_the_commands_take_an_objective_and_weights(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", APART.channel)
    objective_options, csi = (
        ["--objective", "rate", "--weights", "1,4,1,1", "--tx-chains", 5, "--streams", 2],
        thp.CSI.from_snr(APART.channel, 20),
    )
    expected = thp.rate(
        quick("unfolded", replace(PAPER, tx_chains=5), objective="rate")(csi, weights=[1, 4, 1, 1]), csi
    )
    assert cli("design", "h.npy", *objective_options)[0] == 0
    np.testing.assert_allclose(np.load("design.npz")["rate"], expected)
    assert cli("benchmark", "--channels", "h.npy", "--snr-db", 20, "--methods", "wmmse", *objective_options)[0] == 0
    row = next(
        row
        for row in csv.DictReader(Path("results/benchmark.csv").read_text().splitlines())
        if row["method"] == "unfolded"
    )
    assert [float(row[key]) for key in ("rate", "weakest_rate", "capacity")] == pytest.approx(
        [
            expected.sum(-1).mean().item(),
            expected.view(8, 4, 2).sum(-1).amin(-1).mean().item(),
            thp.sum_capacity(csi).mean().item(),
        ]
    )
    trained = thp.train({"network": {"layers": 2}, "loss": "rate", "steps": 2, "batch_size": 2})
    assert thp.precoder(trained, PAPER).objective == "rate"
