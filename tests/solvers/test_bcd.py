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
    sum_mse,
)
from tests.paper_numpy import PaperBCD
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
def test_no_step_raises_the_objective(joint, snr_db):
    problem = Problem.of(UNEQUAL, make_csi(UNEQUAL, snr_db=snr_db))
    state = BCDIteration().begin(problem, "paper").state

    def update_tx_digital(problem, state):
        return steps.update_tx_digital(problem, state, steps.reduce(problem, state), joint)[0]

    values = [steps.stream_errors(problem, state).sum(-1)]
    for step in 5 * [
        steps.update_rx_digital,
        steps.update_feedback,
        steps.update_rx_analog,
        steps.update_tx_analog,
        update_tx_digital,
    ]:
        state = step(problem, state)
        values.append(steps.stream_errors(problem, state).sum(-1))
    assert (torch.stack(values).diff(dim=0) < 1e-11).all()
    assert (values[-1] < 0.99 * values[0]).all()
    torch.testing.assert_close(state.objective, values[-1])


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
