"""BCD against the paper, written out in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import (
    PAPER,
    SMALL,
    UNEQUAL,
    assert_same_design,
    channels,
    make_csi,
    on_engine,
    quick,
    sum_mse,
)
from tests.paper_numpy import PaperBCD, WidebandBCD
from tests.solvers.test_constrained import antenna_loads, assert_all_near, sum_rate, wideband
from tests.solvers.test_embedding import assert_gradient_matches_differences
from tests.solvers.test_shared_receivers import assert_shares_receivers, group_powers
from thp_torch import BCDIteration
from thp_torch.blocks import steps
from thp_torch.blocks.problem import Problem

RAGGED = thp.System(3, 12, 6, (4, 3, 2), (3, 1, 2), (3, 1, 2))


@pytest.mark.parametrize("engine", ["torch", "compiled"])
@pytest.mark.parametrize(
    ("system", "noise", "error", "feedback"),
    [(PAPER, 1.0, 0.1, True), (RAGGED, [0.5, 2.0, 1.0], [0.1, 0.0, 0.3], True), (SMALL, 0.7, 0.1, False)],
)
def test_each_of_the_first_20_iterations_is_the_papers(system, noise, error, feedback, engine):
    h = channels(system, ())
    csi = thp.CSI(h, 50.0, noise, error)
    users = [h[m, :n].numpy() for m, n in enumerate(system.user_antennas)]
    paper = PaperBCD(users, 50.0, noise, error, system.user_streams, feedback)
    for iterations in range(21):
        with on_engine(engine):
            design, history = thp.BCD(system, iterations, feedback=feedback).trace(csi)
        W, Ps = paper.scaled()
        pairs = [(design.tx_analog, paper.T), (design.tx_digital, W), (design.feedback, paper.U)]
        for m, F, P in zip(paper.users, paper.F, Ps, strict=True):
            pairs += [(design.rx_analog[m, : len(F), : F.shape[1]], F), (design.rx_digital[m, : len(P), : len(P)], P)]
        for ours, theirs in pairs:
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)
        assert history.objective[-1] == pytest.approx(paper.objective(), rel=1e-9)
        # Theorem 1: after the scaling, the original problem's MSE is the objective.
        assert thp.mse(design, csi).sum() == pytest.approx(paper.objective(), rel=1e-9)
        paper.iterate()


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("snr_db", [-5, 25])
@pytest.mark.parametrize(("subcarriers", "rx_subband"), [(1, 1), (5, 1), (5, 3), (5, 8)])
def test_no_step_raises_the_objective(joint, snr_db, subcarriers, rx_subband):
    csi = make_csi(UNEQUAL, snr_db=snr_db)
    if subcarriers > 1:
        csi = wideband(UNEQUAL, subcarriers, snr_db=snr_db, error_std=0.1).to(torch.complex128)
    problem = Problem.of(UNEQUAL, csi, rx_subband=rx_subband)
    state = BCDIteration().begin(problem, "paper").state

    def update_tx_digital(problem, state):
        return steps.update_tx_digital(problem, state, steps.reduce(problem, state), joint)[0]

    values = [steps.stream_errors(problem, state).sum((-2, -1))]
    for step in 5 * [
        steps.update_rx_digital,
        steps.update_feedback,
        steps.update_rx_analog,
        steps.update_tx_analog,
        update_tx_digital,
    ]:
        state = step(problem, state)
        values.append(steps.stream_errors(problem, state).sum((-2, -1)))
    assert (torch.stack(values).diff(dim=0) < 1e-11).all()
    assert (values[-1] < 0.99 * values[0]).all()
    torch.testing.assert_close(state.objective.sum(-1), values[-1])


def test_the_joint_solve_is_the_limit_of_steps_2_and_5():
    problem = Problem.of(SMALL, make_csi(SMALL, snr_db=0))
    state = BCDIteration().begin(problem, "paper").state
    reduced = steps.reduce(problem, state)
    joint = steps.update_tx_digital(problem, state, reduced, True)[0]
    for _ in range(500):
        state = steps.update_tx_digital(problem, steps.update_feedback(problem, state), reduced, False)[0]
    torch.testing.assert_close((joint.feedback, joint.tx_digital), (state.feedback, state.tx_digital))


def test_neutral_learnable_steps_are_the_exact_iteration():
    problem = Problem.of(UNEQUAL, make_csi(UNEQUAL))
    exact = neutral = BCDIteration().begin(problem, "paper")
    for _ in range(4):
        exact, neutral = BCDIteration()(problem, exact), BCDIteration(learnable=True)(problem, neutral)
    torch.testing.assert_close(vars(neutral.state), vars(exact.state), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("engine", ["torch", "compiled"])
def test_each_sample_stops_at_its_own_tolerance(engine):
    csi = make_csi(SMALL, 5, snr_db=torch.linspace(-5, 15, 5))
    with on_engine(engine):
        design, history = thp.BCD(SMALL, 200, tolerance=3e-3).trace(csi)
    assert history.converged.all()
    assert len(history.iterations.unique()) > 2
    for k, count in enumerate(history.iterations.tolist()):
        falls = 1 - history.objective[k, 1:] / history.objective[k, :-1]
        assert falls[count - 1] <= 3e-3 < falls[: count - 1].min()
        assert_same_design(design[k], thp.BCD(SMALL, count)(csi[k]), 1e-8)
    assert not thp.BCD(SMALL, 2, tolerance=1e-9).trace(csi)[1].converged.any()


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_batch_shape_and_precision_follow_the_channel(batch, dtype):
    design = thp.BCD(UNEQUAL, 2)(make_csi(UNEQUAL, batch, dtype=dtype))
    assert design.rx_digital.shape == (*batch, 3, 2, 3)
    assert design.tx_digital.shape == (*batch, 7, 5)
    assert design.tx_analog.dtype == dtype


def test_spare_chains_help():
    csi = make_csi(SMALL, 32)
    spare = replace(SMALL, tx_chains=6, rx_chains=3)
    assert sum_mse(thp.BCD(spare), csi).mean() < 0.998 * sum_mse(thp.BCD(SMALL), csi).mean()


@pytest.mark.parametrize(
    ("system", "size", "feedback"),
    [(RAGGED, 1, True), (RAGGED, 2, True), (replace(SMALL, connection="interleaved"), 3, False)],
)
def test_each_wideband_iteration_is_the_literal_one(system, size, feedback):
    channel = wideband(system, 3, samples=1, spacing_hz=2e6).channel[0].to(torch.complex128)
    csi = thp.CSI(channel, 50.0, 1.0, 0.1, wideband=True)
    users = range(system.users)
    antennas, chains = system.user_antennas, system.user_chains

    def traced(iterations):
        return thp.BCD(system, iterations, order=list(users), feedback=feedback, rx_subband=size).trace(csi)

    first = traced(0)[0]
    literal = WidebandBCD(
        [[each[m, : antennas[m]].numpy() for m in users] for each in channel],
        nu=[0.1**2 + 1 / 50] * system.users,
        size=size,
        T=first.tx_analog[0].numpy(),
        F=[first.rx_analog[0, m, : chains[m], : antennas[m]].numpy() for m in users],
        P=[[np.eye(chains[m], dtype=complex) for m in users] for _ in channel],
        feedback=feedback,
    )
    for iterations in range(1, 4):
        literal.iterate()
        design, history = traced(iterations)
        W, P = literal.scaled(50.0)
        pairs = [(design.tx_analog[0], literal.T), (design.tx_digital, W), (design.feedback, literal.U)]
        for m in users:
            pairs.append((design.rx_analog[0, m, : chains[m], : antennas[m]], literal.F[m]))
            pairs.append((design.rx_digital[:, m, : chains[m], : chains[m]], [each[m] for each in P]))
        for ours, theirs in pairs:
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7)
        assert 3 * history.objective[-1] == pytest.approx(literal.objective(), rel=1e-9)
        assert thp.mse(design, csi).sum() == pytest.approx(literal.objective(), rel=1e-9)


@pytest.mark.parametrize("name", ["bcd", "linear", "unfolded-bcd"])
def test_one_subcarrier_gives_the_narrowband_design(name):
    csi = make_csi(UNEQUAL)
    one = thp.CSI.from_snr(csi.channel[:, None], 10, 0.1, wideband=True)
    with on_engine("compiled"):
        expected = quick(name, UNEQUAL)(csi)
    with on_engine("torch"):
        design = quick(name, UNEQUAL)(one)
    for field, values in expected.tensors().items():
        torch.testing.assert_close(getattr(design, field)[:, 0], values)


@pytest.mark.parametrize("name", ["bcd", "linear", "unfolded-bcd"])
def test_a_group_shares_its_filter_and_its_budget(name):
    csi = wideband(UNEQUAL, 11, spacing_hz=120e3)
    method = quick(name, UNEQUAL, rx_subband=9)
    design = method(csi)
    assert_shares_receivers(design, 9)
    assert_all_near(group_powers(design, 9), csi.power[0, 0].item(), 1e-4)
    assert thp.mse(design, csi).sum() < 1.1 * thp.mse(quick(name, UNEQUAL)(csi), csi).sum()
    assert thp.mse(method(csi, start=design), csi).sum() < thp.mse(design, csi).sum()
    limited = quick(name, replace(UNEQUAL, power_limit="antenna"), rx_subband=9)(csi)
    assert_shares_receivers(limited, 9)
    assert_all_near(antenna_loads(limited, csi).amax(-1), 1)


@pytest.mark.parametrize("size", [1, 4])
def test_a_null_subcarrier_changes_nothing(size):
    csi = wideband(SMALL, 3, spacing_hz=1e6).to(torch.complex128)
    with_null = thp.CSI.from_snr(torch.cat([0 * csi.channel[:, :1], csi.channel], 1), 15, wideband=True)
    method = thp.BCD(SMALL, 5, rx_subband=size)
    torch.testing.assert_close(thp.mse(method(with_null), with_null)[:, 1:], thp.mse(method(csi), csi))


def test_the_kernel_declines_several_subcarriers():
    choice = thp.BCD(SMALL).engine(wideband(SMALL, 2))
    assert choice.name == "torch"


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("name", ["bcd", "unfolded-bcd"])
def test_the_wideband_gradient_is_that_of_finite_differences(name, size):
    channel = wideband(SMALL, 3, samples=1, spacing_hz=1e6).channel.to(torch.complex128).requires_grad_()
    method = quick(name, SMALL, rx_subband=size).double().requires_grad_(True)

    def loss():
        csi = thp.CSI.from_snr(channel, 10, 0.1, wideband=True)
        return thp.mse(method(csi), csi).sum()

    assert_gradient_matches_differences(loss, [channel, *list(method.parameters())[:1]])


def test_a_truncated_backward_pass_keeps_the_wideband_design():
    csi = wideband(SMALL, 3, spacing_hz=1e6).to(torch.complex128)
    followed = csi.with_channel(csi.channel.clone().requires_grad_())
    design = thp.BCD(SMALL, 6, rx_subband=2, backprop_iterations=2)(followed)
    assert design.tx_digital.requires_grad
    assert_same_design(design.detach(), thp.BCD(SMALL, 6, rx_subband=2)(csi), 1e-7)


def test_a_network_of_bcd_layers_chooses_its_folded_streams():
    csi = wideband(PAPER, 3, snr_db=0, spacing_hz=120e3)
    auto, full = (
        quick("unfolded-bcd", PAPER, objective="rate", rx_subband=3, feedback=feedback)(csi)
        for feedback in ("auto", True)
    )
    assert_shares_receivers(auto, 3)
    assert auto.folded.double().mean() < 0.7
    assert sum_rate(auto, csi, "uniform").mean() > sum_rate(full, csi, "uniform").mean()
