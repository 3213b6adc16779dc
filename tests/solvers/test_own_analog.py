"""A user's own T and F, with our digital stage behind them."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, assert_feasible, assert_same_design, generator, make_csi, quick
from tests.solvers.test_constrained import antenna_loads, wideband

SUB_ARRAYS = thp.System(users=2, tx_antennas=8, tx_chains=4, rx_antennas=3, connection="blocks")


class Phases(nn.Module):
    """The same learned phases for every channel."""

    def __init__(self, system, gain=1.0):
        super().__init__()
        self.gain = gain
        self.calls = []
        draws = generator()
        users, antennas, _ = system.channel_shape
        has_chain = torch.arange(max(system.user_chains)) < torch.tensor(system.user_chains)[:, None]
        has_antenna = torch.arange(antennas) < torch.tensor(system.user_antennas)[:, None]
        self.register_buffer("tx_wired", torch.from_numpy(system.wiring).float())
        self.register_buffer("rx_wired", (has_chain[:, :, None] & has_antenna[:, None]).float())
        self.tx = nn.Parameter(6 * torch.rand(system.wiring.shape, generator=draws))
        self.rx = nn.Parameter(6 * torch.rand(users, has_chain.shape[1], antennas, generator=draws))

    def forward(self, csi):
        self.calls.append(csi.subcarriers)
        return torch.exp(1j * self.gain * self.tx) * self.tx_wired, torch.exp(1j * self.rx) * self.rx_wired


def test_one_stream_gets_the_closed_form_behind_its_beams():
    system = thp.System(users=1, tx_antennas=5, tx_chains=2, rx_antennas=3, rx_chains=2, streams=1)
    csi = make_csi(system, snr_db=0, error_std=0)
    analog = Phases(system).double()
    T, F = (part.detach().numpy() for part in analog(csi))
    tx_basis = np.linalg.qr(T)[0]
    rx_basis = np.linalg.qr(F[0].conj().T)[0]
    gains = np.linalg.svd(rx_basis.conj().T @ csi.channel[:, 0].numpy() @ tx_basis)[1][:, 0] ** 2
    design = thp.precoder("separate", system, analog=analog)(csi)
    np.testing.assert_allclose(thp.mse(design, csi)[:, 0].detach(), 1 / (1 + gains), rtol=1e-6)


@pytest.mark.parametrize("name", ["separate", "linear-separate"])
def test_the_matched_beams_give_the_usual_design(name):
    csi = make_csi(UNEQUAL)
    usual = quick(name, UNEQUAL)
    assert_same_design(quick(name, UNEQUAL, analog=usual)(csi), usual(csi), 1e-9)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (UNEQUAL, {"objective": "throughput", "rx_subband": 10, "feedback": "auto"}),
        (SUB_ARRAYS, {"objective": "rate", "feedback": "auto", "weights": [2, 1]}),
        (replace(SUB_ARRAYS, power_limit="antenna"), {"objective": "fair", "rx_subband": 10}),
        (replace(SMALL, power_limit="antenna"), {"objective": "mse", "subband": 5}),
    ],
)
def test_with_any_options_the_beams_are_found_once_and_kept_and_get_gradients(system, options):
    csi = wideband(system, 10, samples=2)
    analog = Phases(system).double()
    design = thp.precoder("separate", system, analog=analog, iterations=3, **options)(csi)
    assert analog.calls == [10]
    for found, given in zip((design.tx_analog, design.rx_analog), analog(csi), strict=True):
        assert torch.equal(found, given.expand_as(found))
    assert (design.subband, design.rx_subband) == (options.get("subband", 1), options.get("rx_subband", 1))
    if system.power_limit == "antenna":
        assert antenna_loads(design, csi).max() < 1 + 1e-6
    elif design.rx_subband == 1:
        assert_feasible(design, system, csi)
    gradients = torch.autograd.grad(thp.rate(design, csi).sum(), [analog.tx, analog.rx])
    assert all(0 < gradient.abs().max() < 1e6 for gradient in gradients)


@pytest.mark.parametrize("options", [{}, {"objective": "rate", "rx_subband": 10, "feedback": "auto"}])
def test_the_gradient_is_that_of_finite_differences(options):
    csi = wideband(SMALL, 10, samples=2)
    analog = Phases(SMALL).double()
    precoder = thp.precoder("separate", SMALL, analog=analog, iterations=2, **options)
    direction = torch.randn(analog.tx.shape, generator=generator(1), dtype=torch.float64)

    def total_rate(step):
        phases = analog.tx + step * direction
        return thp.rate(torch.func.functional_call(precoder, {"analog.tx": phases}, csi), csi).sum()

    slope = (torch.autograd.grad(total_rate(0), analog.tx)[0] * direction).sum()
    assert slope.item() == pytest.approx((total_rate(1e-6) - total_rate(-1e-6)).item() / 2e-6, rel=1e-4)


def test_a_name_a_module_and_a_function_give_the_same():
    csi = wideband(SMALL, 4, samples=2)
    network = quick("unfolded-rate", SMALL)

    def on_each_subcarrier(csi):
        design = network(csi)
        csi.channel.zero_()  # this must not reach the digital stage
        return design.tx_analog.numpy(), design.rx_analog.numpy()

    def for_each_sample(csi):
        return [part[:, 0] for part in on_each_subcarrier(csi)]

    expected = quick("separate", SMALL, analog=network, rx_subband=4)
    assert torch.equal(expected(csi).tx_analog, network(csi).tx_analog)
    for analog in ("unfolded-rate", on_each_subcarrier, for_each_sample, expected):
        assert_same_design(quick("separate", SMALL, analog=analog, rx_subband=4)(csi), expected(csi))
    assert_same_design(pickle.loads(pickle.dumps(expected))(csi), expected(csi))


def test_quantised_phases_show_the_users_code_every_subcarrier():
    analog = Phases(SMALL)
    precoder = quick("separate", SMALL, analog=analog, rx_subband=10)
    design = thp.QuantizedPhases(precoder, bits=1, iterations=1, sweeps=0)(wideband(SMALL, 10, samples=2))
    assert analog.calls == [10]
    assert design.tx_analog.imag.abs().max() < 1e-6


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda T, F: T, TypeError, r"a Design or the two arrays \(T, F\)"),
        (lambda T, F: (T.mT, F), ValueError, r"T of .* has shape \[4, 8\], but must have \[2, 8, 4\]"),
        (lambda T, F: (T, F[0]), ValueError, "users, rx_chains, rx_antennas"),
        (lambda T, F: (T, F / 3**0.5), ValueError, "F of .* must have unit modulus"),
        (lambda T, F: (T.real * 0 + 1, F), ValueError, "Multiply it by system.wiring"),
        (lambda T, F: (torch.stack([T, T, -T]).expand(2, -1, -1, -1), F), ValueError, "differs between the subc"),
        (lambda T, F: (T / 0, F), FloatingPointError, "not finite"),
    ],
)
def test_beams_that_no_array_can_form_are_refused(change, error, message):
    phases = Phases(SUB_ARRAYS)
    with pytest.raises(error, match=message):
        quick("separate", SUB_ARRAYS, analog=lambda csi: change(*phases(csi)))(wideband(SUB_ARRAYS, 3, samples=2))


def test_what_is_no_source_of_beams_is_refused():
    with pytest.raises(TypeError, match="lambda csi"):
        thp.precoder("separate", SMALL, analog=(torch.ones(6, 4), torch.ones(2, 2, 3)))
    with pytest.raises(ValueError, match="These have it: separate, linear-separate"):
        thp.precoder("digital", SMALL, analog=Phases)
    with pytest.raises(ValueError, match="fully digital"):
        quick("separate", SMALL, analog="digital")(make_csi(SMALL))


@pytest.mark.parametrize("name", ["separate", "digital"])
@pytest.mark.parametrize("options", [{}, {"rx_subband": 4}])
def test_auto_folds_only_where_it_pays(name, options):
    weak, strong = (wideband(SMALL, 4, samples=4, snr_db=snr_db, error_std=0) for snr_db in (-15, 25))
    made_so = quick(name, SMALL, feedback="auto", objective="rate", **options)
    set_later = quick(name, SMALL, objective="rate", **options)
    set_later.feedback = "auto"
    assert_same_design(set_later(strong), made_so(strong))
    weak_share, strong_share = ((made_so(csi).folded & made_so(csi).active).double().mean() for csi in (weak, strong))
    assert weak_share < 0.1 < 0.3 < strong_share


@pytest.mark.parametrize("name", ["separate", "linear-separate"])
def test_a_checkpoint_holds_the_weights_and_the_digital_stage(name, tmp_path):
    options = {"objective": "throughput", "rx_subband": 4, "mcs_table": 3, "weights": [2, 1], "iterations": 3}
    saved = quick(name, SMALL, analog=Phases(SMALL, gain=2.0), **options)
    saved.analog.tx.add_(torch.eye(6, 4))
    path = tmp_path / "beams.safetensors"
    csi = wideband(SMALL, 4, samples=2)
    with warnings.catch_warnings(action="error"):
        thp.save_checkpoint(saved, path)
        for network in (Phases, Phases(SMALL, 2.0), quick("separate", SMALL, analog=Phases(SMALL, 2.0))):
            assert_same_design(thp.precoder(path, SMALL, network=network)(csi).detach(), saved(csi), 1e-9)
    assert thp.precoder(path, SMALL, network=Phases, rx_subband=2)(csi).rx_subband == 2
    with pytest.warns(UserWarning, match="does not design as it did"):
        thp.precoder(path, SMALL, network=Phases(SMALL, gain=1.0))
    with pytest.raises(ValueError, match="network=Phases"):
        thp.precoder(path, SMALL)


def test_a_checkpoint_with_a_built_in_network_needs_no_class_and_trains_on(tmp_path):
    saved = thp.precoder("linear-separate", SMALL, analog=thp.Unfolded(SMALL, 1, objective="rate"), iterations=1)
    path = tmp_path / "beams.safetensors"
    thp.save_checkpoint(saved, path)
    csi = make_csi(UNEQUAL)
    expected = thp.precoder("linear-separate", UNEQUAL, analog=thp.Unfolded(UNEQUAL, 1, objective="rate"), iterations=1)
    assert_same_design(thp.precoder(path, UNEQUAL)(csi), expected(csi))
    config = {"init": str(path), "scenarios": [{"system": SMALL}], "batch_size": 4}
    for steps in (1, 2):  # the second run resumes the first
        trained = thp.precoder(thp.train(config, tmp_path / "run", steps=steps), SMALL)
    assert trained.feedback is False


def test_training_improves_the_beams(tmp_path):
    network = thp.precoder("separate", SMALL, analog=Phases, iterations=1)
    scenario = thp.Scenario(system=SMALL, sector_deg=10)
    csi = thp.CSI.from_snr(scenario.sample(64, generator(5)), 10)
    before = thp.rate(network(csi), csi).sum()
    config = {"steps": 15, "loss": "rate", "learning_rate": 0.2, "scenarios": [scenario], "batch_size": 16}
    trained = thp.precoder(thp.train(config, tmp_path, network=network), SMALL, network=Phases)
    assert (trained.objective, trained.trained_for) == ("rate", "rate")
    assert thp.rate(trained(csi), csi).sum() > 1.05 * before
