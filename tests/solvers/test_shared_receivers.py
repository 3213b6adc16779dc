"""`rx_subband`, with which neighbouring subcarriers share each user's filter, and the throughput objective."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, assert_same_design, generator, make_csi, quick
from tests.solvers.test_constrained import antenna_loads, assert_all_near, sum_rate, wideband
from thp_torch.cli.main import main


def assert_shares_receivers(design, size):
    firsts = torch.arange(design.subcarriers) // size * size
    assert design.rx_subband == size
    for field in (design.rx_digital, design.rx_gain, design.order, design.folded, design.active):
        torch.testing.assert_close(field, field[:, firsts])


def group_powers(design, size):
    """The mean of ‖TW‖² over each group."""
    powers = (design.tx_analog @ design.tx_digital).abs().square().sum((-2, -1))
    return torch.stack([part.mean(-1) for part in powers.split(size, -1)], -1)


class Damped(thp.Iteration):
    """A user's layer, which knows nothing of groups."""

    def forward(self, problem, iterate):
        moved = iterate.state.rx_digital + 0.1 * thp.blocks.rx_digital_direction(problem, iterate).value
        return thp.blocks.solve(problem, iterate.updated(rx_digital=moved))


@pytest.mark.parametrize("feedback", [True, False])
def test_w_and_u_are_the_closed_form_for_the_shared_filter(feedback):
    csi = wideband(SMALL, 5, samples=1, snr_db=10)
    design = thp.Accelerated(SMALL, 150, feedback=feedback, rx_subband=5)(csi)[0]
    analog, order = design.tx_analog[0].numpy(), design.order[0].numpy()
    combiners = (design.rx_digital @ design.rx_analog)[0].numpy()
    noise = (csi.noise_std[0, 0, 0] ** 2 / csi.power[0, 0]).item() * np.sum(np.abs(combiners) ** 2)
    beams, errors = [], []
    for k in range(5):
        rows = np.concatenate(combiners @ csi.channel[0, k].numpy())[order] @ analog
        digital = np.linalg.solve(rows.conj().T @ rows + noise * analog.conj().T @ analog, rows.conj().T)
        factor = np.linalg.cholesky(np.linalg.inv(np.eye(4) - rows @ digital))
        matrix = factor / np.diag(factor) if feedback else np.eye(4)
        np.testing.assert_allclose(design.feedback[k].numpy(), matrix, atol=2e-2)
        beams.append(analog @ digital @ matrix)
        errors.append(np.sum(np.abs(rows @ digital @ matrix - matrix) ** 2) + noise * np.sum(np.abs(beams[-1]) ** 2))
    found = (design.tx_analog @ design.tx_digital).numpy()
    assert np.linalg.norm(found - np.array(beams)) < 0.02 * np.linalg.norm(found)
    assert thp.mse(design, csi[0]).sum().item() == pytest.approx(sum(errors), rel=2e-3)


@pytest.mark.parametrize("feedback", [True, False, "auto"])
def test_the_predicted_errors_are_the_counted_ones(feedback):
    csi = wideband(PAPER, 6, snr_db=4, spacing_hz=1e6)
    design = thp.back_off(thp.Accelerated(PAPER, 8, feedback=feedback, rx_subband=4)(csi))
    labels = torch.randint(16, (3, 6, 8, 1500), generator=generator())
    received = thp.propagate(csi, thp.Transmitter()(design, thp.QAM(16)(labels).to(torch.complex128)))
    counted = (thp.Slicer(16)(thp.Receiver()(design, received)) != labels).double().mean()
    assert counted > 0.005
    assert thp.ser(design, csi).mean().item() == pytest.approx(counted.item(), rel=0.1)


@pytest.mark.parametrize(
    "name", ["accelerated", "unfolded-rate", "unfolded-link", "linear-accelerated", "digital", "separate"]
)
def test_a_group_shares_its_filter_and_its_budget_and_loses_little(name):
    csi = wideband(PAPER, 11, spacing_hz=120e3)
    design, free = (quick(name, PAPER, objective="rate", rx_subband=size)(csi) for size in (9, 1))
    assert_shares_receivers(design, 9)
    assert_shares_receivers(thp.back_off(design), 9)
    assert not torch.allclose(design.tx_digital[:, 0], design.tx_digital[:, 1])
    assert_all_near(group_powers(design, 9), csi.power[0, 0].item(), 1e-4)
    assert (sum_rate(design, csi) > 0.96 * sum_rate(free, csi)).all()


def test_it_beats_a_shared_precoder_and_a_copied_filter():
    csi = wideband(PAPER, 6, spacing_hz=2e6)
    design, free = (quick("accelerated", PAPER, objective="rate", rx_subband=size)(csi) for size in (6, 1))
    copied = thp.adapt_receivers(free.with_fields(rx_subband=6, order=free.order), csi)
    shared_precoder = quick("accelerated", PAPER, objective="rate", subband=6)(csi)
    assert sum_rate(design, csi).mean() > max(sum_rate(each, csi).mean() for each in (copied, shared_precoder)) + 1


def test_a_users_own_layer_follows_it_and_gains():
    csi = wideband(UNEQUAL, 5)
    short, long = (thp.Unfolded(UNEQUAL, [Damped()] * layers, rx_subband=3)(csi) for layers in (1, 6))
    assert_shares_receivers(long, 3)
    assert thp.mse(long, csi).sum() < 0.99 * thp.mse(short, csi).sum()


@pytest.mark.parametrize("size", [2, 10])
def test_null_subcarriers_take_nothing_from_their_group(size):
    csi = wideband(PAPER, size, spacing_hz=120e3)
    channel = torch.stack([torch.zeros_like(csi.channel), csi.channel], 2).flatten(1, 2)
    with_nulls = thp.CSI.from_snr(channel, 15, wideband=True)
    design, alone = (
        quick("accelerated", PAPER, objective="rate", rx_subband=count)(each)
        for each, count in ((with_nulls, 2 * size), (csi, size))
    )
    assert not design.active[:, ::2].any()
    assert_all_near(2 * sum_rate(design, with_nulls) / sum_rate(alone, csi), 1, 0.02)


def test_it_meets_the_antenna_limit_for_less_than_scaling_down_costs():
    csi, limited = wideband(PAPER, 6, spacing_hz=1e6), replace(PAPER, power_limit="antenna")
    design, free = (quick("accelerated", system, rx_subband=4)(csi) for system in (limited, PAPER))
    assert_shares_receivers(design, 4)
    assert_all_near(antenna_loads(design, csi).amax(-1), 1)
    assert thp.mse(design, csi).sum() < 0.9 * (thp.mse(free, csi).sum((1, 2)) * antenna_loads(free, csi).amax(-1)).sum()


def test_weights_favour_their_user_and_a_start_is_never_lost():
    csi, method = wideband(PAPER, 4), quick("accelerated", PAPER, objective="rate", feedback="auto", rx_subband=4)
    even, favoured = method(csi), method(csi, weights=torch.tensor([5.0, 1, 1, 1]))
    assert thp.rate(favoured, csi)[..., :2].sum() > 1.05 * thp.rate(even, csi)[..., :2].sum()
    best = thp.Accelerated(PAPER, 40, objective="rate", feedback="auto", rx_subband=4)(csi)
    assert (sum_rate(method(csi, start=best), csi, "uniform") > sum_rate(best, csi, "uniform") - 0.05).all()


@pytest.mark.parametrize("pilots", [None, 48])
@pytest.mark.parametrize("feedback", [True, False])
def test_adapted_receivers_are_one_filter_for_the_group(feedback, pilots):
    csi = wideband(PAPER, 6, spacing_hz=120e3)
    truth = csi.with_channel(csi.channel * 1j)
    design = thp.back_off(quick("accelerated", PAPER, feedback=feedback, rx_subband=4)(csi))
    adapted = thp.adapt_receivers(design, truth, pilots, generator=generator())
    assert_shares_receivers(adapted, 4)
    assert thp.mse(adapted, truth).sum() < (1.001 if pilots is None else 1.25) * thp.mse(design, csi).sum()


@pytest.mark.parametrize(("size", "limit"), [(3, "total"), (9, "total"), (3, "antenna")])
@pytest.mark.parametrize(
    "options", [{}, {"objective": "rate", "feedback": "auto"}, {"objective": "throughput", "feedback": False}]
)
def test_the_gradient_is_that_of_finite_differences(options, size, limit):
    csi = wideband(SMALL, size + 1, samples=1, snr_db=8, spacing_hz=5e5, error_std=0.1)
    network = thp.Unfolded(replace(SMALL, power_limit=limit), 3, rx_subband=size, **options).double()
    weights, shifts = network.layers[0].weights, torch.zeros(2, dtype=torch.float64, requires_grad=True)
    of_channel, of_weights = torch.randn_like(csi.channel), torch.randn_like(weights)

    def errors(shifts):
        moved = {"layers.0.weights": weights + shifts[1] * of_weights}
        design = torch.func.functional_call(network, moved, csi.with_channel(csi.channel + shifts[0] * of_channel))
        return thp.mse(design, csi).sum()

    differences = torch.stack([errors(step) - errors(-step) for step in 1e-6 * torch.eye(2).double()]) / 2e-6
    torch.testing.assert_close(torch.autograd.grad(errors(shifts), shifts)[0], differences, rtol=1e-3, atol=1e-7)


def test_a_design_and_a_network_keep_it_when_saved(tmp_path):
    csi, network = wideband(UNEQUAL, 5), quick("unfolded-link", UNEQUAL, rx_subband=3)
    design = thp.back_off(network(csi).with_qam([4, 64, 16]))
    design.save(tmp_path / "design.npz")
    assert_same_design(thp.Design.load(tmp_path / "design.npz"), design)
    thp.save_checkpoint(network, tmp_path / "network.safetensors")
    assert_same_design(thp.precoder(tmp_path / "network.safetensors", UNEQUAL)(csi), network(csi), 1e-9)


def test_the_commands_and_training_obey_it(tmp_path):
    np.save(file := tmp_path / "h.npy", wideband(SMALL, 6, samples=12).channel.numpy())
    flags = ["--axes", "sample,subcarrier,user,rx,tx", "--normalize", "--rx-subband", "3"]
    main(["design", str(file), *flags, "--snr-db", "10", "--objective", "throughput", "--out", f"{tmp_path}/d.npz"])
    assert_shares_receivers(thp.Design.load(tmp_path / "d.npz"), 3)
    main(
        [
            "train",
            "--config",
            "fine-tune",
            "--channels",
            str(file),
            *flags,
            "--steps",
            "2",
            "--out",
            str(tmp_path / "run"),
        ]
    )
    assert thp.precoder(tmp_path / "run/best.safetensors", SMALL).rx_subband == 3
    channel = wideband(SMALL, 6, spacing_hz=2e7).channel
    shared, free = (
        thp.benchmark(["unfolded"], channel, snr_db=[10], rx_subband=size, verbose=False)["unfolded"][10].mse.value
        for size in (6, 1)
    )
    assert shared > 1.02 * free


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("accelerated", {"subband": 2, "rx_subband": 4}, "cannot be combined with rx_subband"),
        ("accelerated", {"subband": 2, "objective": "throughput"}, "cannot be combined"),
        ("accelerated", {"rx_subband": 0}, "rx_subband"),
        ("accelerated", {"mcs_table": 5}, "mcs_table must be 1, 2, 3 or 4"),
        ("zf", {"rx_subband": 4}, "rx_subband"),
    ],
)
def test_what_cannot_be_done_is_refused(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        thp.precoder(name, PAPER, **options)


@pytest.mark.filterwarnings("ignore:The highest MCS")
@pytest.mark.parametrize("feedback", ["auto", False])
def test_the_throughput_objective_carries_more_than_the_rate_objective(feedback):
    csi = make_csi(PAPER, 24, snr_db=14, error_std=0)
    for_bits, for_rate = (
        thp.throughput(thp.Accelerated(PAPER, 24, objective=objective, feedback=feedback)(csi), csi).sum()
        for objective in ("throughput", "rate")
    )
    assert for_bits > 1.004 * for_rate


def test_auto_folds_fewer_streams_as_the_csi_gets_worse():
    method, shares = thp.Accelerated(PAPER, 12, objective="throughput", feedback="auto", rx_subband=4), []
    for error_std in (0.03, 0.6):
        design = method(wideband(PAPER, 4, samples=6, snr_db=12, spacing_hz=120e3, error_std=error_std))
        shares.append((design.folded & design.active).double().mean())
    assert shares[0] > 0.4
    assert shares[1] == 0


def test_auto_gives_up_very_strong_feedback_only_if_the_csi_has_an_error():
    method = thp.Accelerated(PAPER, 12, objective="throughput", feedback="auto")
    channel, strongest = thp.ClusteredChannel(PAPER, sector_deg=2, k_factor_db=25).sample(12, generator()), []
    for error_std in (0, 0.02):
        design = method(thp.CSI.from_snr(channel, 30, error_std))
        strongest.append((design.feedback.abs().square().sum(-1).amax(-1) > 500).sum())
    assert strongest[0] > 6
    assert strongest[1] < 2


@pytest.mark.parametrize("name", ["accelerated", "linear-accelerated", "separate", "digital", "unfolded-link"])
def test_the_only_user_stays_on_where_the_lowest_table_still_decodes(name):
    system = thp.System(1, 1, 1, 1, 1, 1)
    csi = thp.CSI.from_snr(torch.ones(1, 2, 1, 1, 1, dtype=torch.complex128), -9, wideband=True)
    design = quick(name, system, objective="throughput", mcs_table=3)(csi)
    assert_all_near(thp.throughput(design, csi, table=3), 2 * 50 / 1024)  # QPSK at the table's third code rate


def test_two_streams_that_are_too_weak_leave_their_power_to_one():
    system = thp.System(1, 2, 2, 2, 2, 2)
    csi = thp.CSI.from_snr(torch.eye(2, dtype=torch.complex128)[None], -5)  # −8 dB for each of two streams
    design = quick("digital", system, objective="throughput")(csi)
    assert design.active.sum() == 1
    assert_all_near(thp.throughput(design, csi), 2 * 120 / 1024)


def test_table_3_keeps_a_weak_user_beside_a_strong_one():
    system = thp.System(2, 2, 2, 1, 1, 1)
    csi = thp.CSI.from_snr(torch.tensor([[[1.0, 0]], [[0, 100]]], dtype=torch.complex128), -8)
    options = {"objective": "throughput", "iterations": 40}
    usual, lowest = (quick("linear-digital", system, mcs_table=table, **options)(csi) for table in (2, 3))
    assert usual.active.tolist() == [False, True]
    assert lowest.active.tolist() == [True, True]


@pytest.mark.filterwarnings("ignore:The highest MCS")
def test_a_design_for_the_table_in_use_carries_more(tmp_path):
    csi = make_csi(PAPER, 16, snr_db=3, error_std=0)
    usual, own = (
        thp.Accelerated(PAPER, 12, objective="throughput", feedback="auto", mcs_table=table)(csi) for table in (2, 3)
    )
    assert thp.throughput(own, csi, table=3).sum() > 1.005 * thp.throughput(usual, csi, table=3).sum()
    thp.save_checkpoint(thp.Unfolded(PAPER, 1, objective="throughput", mcs_table=3), tmp_path / "net.safetensors")
    assert thp.precoder(tmp_path / "net.safetensors", PAPER).mcs_table == 3


@pytest.mark.parametrize("name", [name for name in thp.METHODS if "linear" in name])
def test_a_linear_name_stays_linear(name):
    for feedback in (True, "auto"):
        with pytest.raises(ValueError, match="is a linear design"):
            thp.precoder(name, SMALL, feedback=feedback)
    assert not quick(name, SMALL, feedback=False)(make_csi(SMALL)).modulo


def test_a_benchmark_leaves_a_linear_network_linear():
    options = {"system": SMALL, "snr_db": 20, "samples": 2, "verbose": False}
    usual, asked = (thp.benchmark(["unfolded-linear"], **options, **more) for more in ({}, {"feedback": "auto"}))
    assert asked["unfolded-linear"][20].mse.value == usual["unfolded-linear"][20].mse.value
    assert "feedback=auto does not apply to unfolded-linear" in str(asked)
