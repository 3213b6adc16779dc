"""TOSCA and Algorithm 2."""

import copy

import lightning
import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, assert_feasible, assert_same_design, generator, make_csi, quick


def test_tosca_is_the_papers_recursion_also_after_a_reload():
    settings = [(0.5, 0.6, 0.9, 20), (2.0, 0.7, 1.0, 3)]
    parameters = [torch.nn.Parameter(torch.tensor([1.0, -2.0], dtype=torch.float64)) for _ in settings]

    def fresh():
        second = {"params": parameters[1:], "tau": 2.0, "rho_decay": 0.7, "gamma_decay": 1.0, "gamma_delay": 3}
        return thp.TOSCA([{"params": parameters[:1]}, second], tau=0.5)

    optimizer, theta, running, value = fresh(), np.array([[1.0, -2.0]] * 2), np.zeros((2, 2)), 0.0
    for t, target in enumerate(np.random.default_rng(0).normal(size=30)):
        if t == 11:
            saved, optimizer = copy.deepcopy(optimizer.state_dict()), fresh()
            optimizer.load_state_dict(saved)

        def closure(optimizer=optimizer, target=target):
            optimizer.zero_grad()
            loss = sum((p - target).square().sum() for p in parameters)
            loss.backward()
            return loss.detach()

        optimizer.step(closure)
        value += (1 + t) ** -0.6 * (((theta - target) ** 2).sum() - value)
        for k, (tau, rho_decay, gamma_decay, delay) in enumerate(settings):
            rho, gamma = (1 + t) ** -rho_decay, (1 + t / delay) ** -gamma_decay
            np.testing.assert_allclose(parameters[k].grad, 2 * (theta[k] - target), atol=1e-9)  # left as it was
            running[k] = (1 - rho) * running[k] + rho * 2 * (theta[k] - target)
            theta[k] = (1 - gamma) * theta[k] + gamma * (theta[k] - running[k] / (2 * tau))
        np.testing.assert_allclose(torch.stack(parameters).detach(), theta, rtol=0, atol=1e-9)
        assert optimizer.running_value == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    "settings", [{"rho_decay": 0.5}, {"gamma_decay": 0.6}, {"gamma_decay": 1.1}, {"tau": 0}, {"gamma_delay": -1}]
)
def test_tosca_refuses_schedules_that_do_not_converge(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        thp.TOSCA([{"params": [torch.nn.Parameter(torch.ones(1))], **settings}])


def test_tosca_refuses_complex_parameters_and_nan_gradients():
    with pytest.raises(ValueError, match="real parameters"):
        thp.TOSCA([torch.nn.Parameter(torch.ones(1) * 1j)])
    x = torch.nn.Parameter(torch.ones(1))
    x.grad = x.detach() * torch.nan
    with pytest.raises(FloatingPointError):
        thp.TOSCA([x]).step()
    assert x.item() == 1


@pytest.mark.filterwarnings("ignore")
def test_tosca_works_in_a_lightning_trainer():
    class Mean(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.zeros(()))

        def training_step(self, batch):
            return (self.x - batch).square().mean()

        def configure_optimizers(self):
            return thp.TOSCA(self.parameters(), tau=2.0)

    model = Mean()
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(model, torch.utils.data.DataLoader(3 + torch.randn(3000), 20))
    assert model.x.item() == pytest.approx(3, abs=0.1)
    assert trainer.optimizers[0].running_value == pytest.approx(1, abs=0.25)


@pytest.fixture(scope="module")
def converged():
    csi = make_csi(SMALL, (), snr_db=5, seed=1)
    scheme = thp.TwoTimescale(
        SMALL, make_csi(SMALL, ()), thp.BCD(SMALL, 600, joint=True, order=[0, 1], tolerance=1e-15)
    )
    scheme.objective(csi).backward()
    return scheme, csi


@pytest.mark.parametrize("name", ["tx_phases", "rx_phases"])
def test_phase_gradients_are_those_of_the_short_timescale_optimum(converged, name):
    scheme, csi = converged
    direction, values = torch.randn_like(getattr(scheme, name)), []
    for step in (1e-4, -1e-4):
        moved = copy.deepcopy(scheme)
        getattr(moved, name).data += step * direction
        values.append(thp.mse(moved(csi), csi).sum().item())
    assert (getattr(scheme, name).grad * direction).sum().item() == pytest.approx(
        (values[0] - values[1]) / 2e-4, rel=2e-3
    )


def test_phase_gradients_are_appendix_b_plus_the_multiplier(converged):
    scheme, csi = converged
    design = scheme(csi).detach()
    T, W, U = design.tx_analog.numpy(), design.tx_digital.numpy(), design.feedback.numpy()
    B, for_T = T @ W, 0
    for m, (H, F, P) in enumerate(
        zip(csi.channel.numpy(), design.rx_analog.numpy(), design.rx_digital.numpy(), strict=True)
    ):
        G, rows, combined = P @ F @ H, U[2 * m : 2 * m + 2], np.linalg.norm(P @ F) ** 2
        multiplier = combined / csi.power.item()
        for_T += (G.conj().T @ (G @ B - rows) + (0.01 * combined + multiplier) * B) @ W.conj().T
        for_F = P.conj().T @ ((G @ B - rows) @ (H @ B).conj().T + (0.01 * np.linalg.norm(B) ** 2 + 1) * P @ F)
        np.testing.assert_allclose(scheme.rx_phases.grad[m], 2 * (for_F * F.conj()).imag, atol=1e-9)
    np.testing.assert_allclose(scheme.tx_phases.grad, 2 * (for_T * T.conj()).imag, atol=1e-9)


@pytest.mark.parametrize("solver", ["bcd", "unfolded"])
def test_a_slot_sees_only_the_effective_channel(solver):
    csi = make_csi(UNEQUAL, 3, seed=1)
    scheme = thp.TwoTimescale(UNEQUAL, make_csi(UNEQUAL, 3), quick(solver, UNEQUAL))
    analog = scheme.analog()[0].detach()
    unseen = 9 * torch.randn_like(csi.channel) @ (torch.eye(12) - analog @ torch.linalg.pinv(analog))[:, None]
    design = scheme.design_slot(scheme.effective(csi)).detach()
    assert_feasible(design, UNEQUAL, csi)
    assert_same_design(scheme(csi.with_channel(csi.channel + unseen)).detach(), design, 1e-6)


def test_a_saved_run_goes_on_as_an_unbroken_one_and_super_frames_are_independent(tmp_path):
    sequence = make_csi(SMALL, (5, 2, 3))

    def fresh(start):
        return thp.TwoTimescale(SMALL, start, thp.BCD(SMALL, 3), tau=0.5)

    whole, first, alone = fresh(sequence[0, 0]), fresh(sequence[0, 0]), fresh(sequence[0, 0, 1])
    expected = whole.run(sequence)
    first.run(sequence[:2])
    first.save(tmp_path / "state.safetensors")
    from_file, from_dict = fresh(sequence[4, 1]).load(tmp_path / "state.safetensors"), fresh(sequence[4, 1])
    from_dict.load_state_dict(first.state_dict())
    for resumed in (from_file, from_dict):
        assert_same_design(resumed.run(sequence[2:]), expected[2:], 1e-12)
        assert (resumed.frames, resumed.optimizer.running_value) == (5, pytest.approx(whole.optimizer.running_value))
    assert_same_design(alone.run(sequence[:, :, 1]), expected[:, :, 1], 1e-8)
    assert whole.float().update(sequence[0, 0].to(torch.complex64)).dtype == torch.float32


def test_the_phases_learn_the_statistics_and_withstand_delay():
    rays, draws = thp.ClusteredChannel(PAPER).sample_rays(8, generator()), generator(1)

    def csi(rays):
        return thp.CSI.from_snr(rays.channel(), 20, 0.1)

    scheme = thp.TwoTimescale(PAPER, csi(rays), thp.Accelerated(PAPER, 6))
    slots = [rays.redraw_gains(draws) for _ in range(6)]
    before = sum(scheme.objective(csi(slot)).mean() for slot in slots)
    for _ in range(150):
        scheme.update(csi(rays.redraw_gains(draws)))
    assert sum(scheme.objective(csi(slot)).mean() for slot in slots) < 0.8 * before

    def ser(method, delay):
        return sum(thp.ser(method(csi(slot)), csi(slot.after(delay)), 32).mean() for slot in slots)

    assert ser(thp.BCD(PAPER), 0) < ser(scheme, 0)
    assert ser(thp.BCD(PAPER), 0.005) > ser(scheme, 0.005 / thp.delay_ratio(PAPER))


def test_overhead_counts_the_entries_fed_back():
    assert thp.feedback_overhead(UNEQUAL, frames=3, slots=4) == (3 * 4 * 12 * 9, 3 * (12 * 9 + 3 * 7 * 6))


def test_the_gradient_is_right_under_a_limit_on_each_antenna():
    system = thp.System(2, 8, 2, 4, 1, 1, power_limit="antenna")
    rays = thp.ClusteredChannel(system).sample_rays(1)
    first, csi = (thp.CSI.from_snr(rays.redraw_gains().channel().cdouble(), 15, 0.1) for _ in range(2))
    scheme = thp.TwoTimescale(system, first, thp.Accelerated(system, 10, tolerance=0, objective="rate"))
    (gradient,) = torch.autograd.grad(scheme.objective(csi).sum(), scheme.tx_phases)
    with torch.no_grad():
        scheme.tx_phases += 1e-6 * gradient
        above = scheme.objective(csi).sum()
        scheme.tx_phases -= 2e-6 * gradient
        below = scheme.objective(csi).sum()
    torch.testing.assert_close((above - below) / 2e-6, gradient.square().sum(), rtol=1e-3, atol=0)


def test_a_file_for_another_wiring_is_refused(tmp_path):
    csi = thp.CSI.from_snr(thp.ClusteredChannel(thp.System()).sample(1), 10)
    thp.TwoTimescale(thp.System(), csi).save(tmp_path / "phases.safetensors")
    with pytest.raises(ValueError, match="another `connection`"):
        thp.TwoTimescale(thp.System(connection="blocks"), csi).load(tmp_path / "phases.safetensors")
