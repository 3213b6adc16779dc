"""A user's own layers: they run as written, train, and come back from a file."""

import json
import sys

import numpy as np
import pytest
import safetensors
import torch
from torch.autograd import forward_ad
from torch.nn.utils import parametrize, prune

import thp_torch as thp
from examples.own_layer import ChainSteps
from tests import own
from tests.helpers import SMALL, UNEQUAL, assert_feasible, assert_same_design, channels, fit, make_csi, sum_mse
from thp_torch import blocks
from thp_torch.learning.clipping import clipped_loss

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger|logger configured).*")


class NewT(thp.AcceleratedIteration):
    def next_tx_analog(self, problem, iterate, angle):
        return blocks.update_tx_analog(problem, iterate.state).tx_analog


class Halved(torch.nn.Module):
    def forward(self, weights):
        return weights - 1


def hooked(network):
    network.layers[0].register_forward_hook(lambda layer, arguments, output: arguments[1])


def pruned(network):
    network.layers[0].weights.data -= 1
    prune.l1_unstructured(network.layers[0], "weights", 0.5)
    network.layers[0].weights_orig.data -= 1  # only the pruning's hook brings this to `weights`


def patched(network):
    network.layers[1].steps = lambda problem, iterate: blocks.Steps(step_t=0)


CHANGES = {
    "subclass": lambda network: network.layers.__setitem__(0, own.Frozen(learnable=True)),
    "own update of T": lambda network: network.layers.append(NewT()),
    "mixed kinds": lambda network: network.layers.insert(1, thp.BCDIteration(learnable=True)),
    "mixed learning": lambda network: network.layers.__setitem__(0, thp.AcceleratedIteration()),
    "hook": hooked,
    "pruning": pruned,
    "parametrisation": lambda network: parametrize.register_parametrization(network.layers[0], "weights", Halved()),
    "replaced method": patched,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_network_gives_one_design_with_and_without_gradients(change):
    csi, network = make_csi(UNEQUAL), thp.Unfolded(UNEQUAL, 2)
    stock = sum_mse(network, csi)
    CHANGES[change](network)
    with torch.no_grad():
        design = network(csi)
    assert_same_design(design, network(csi).detach(), 1e-12)
    assert_feasible(design, UNEQUAL, csi)
    assert not torch.allclose(thp.mse(design, csi).sum(-1), stock, rtol=1e-6, atol=0)


def test_hooks_fire_in_every_iteration_and_inside_a_wrapper():
    calls, bcd = [], thp.BCD(SMALL, 7)
    bcd.iteration.register_forward_pre_hook(lambda *_: calls.append("layer"))
    bcd.register_forward_hook(lambda *_: calls.append("precoder"))
    thp.QuantizedPhases(bcd, 3)(make_csi(SMALL))
    assert calls == ["layer"] * 7 + ["precoder"]


def test_transforms_and_tangents_on_weights_reach_torch():
    csi, network = make_csi(SMALL), thp.Unfolded(SMALL, 2).double()
    (expected,) = torch.autograd.grad(thp.mse(network(csi), csi).sum(), network.layers[0].weights)
    network.requires_grad_(False)
    scale = torch.func.grad(lambda x: x * thp.mse(network(csi), csi).sum())(torch.tensor(1.0, dtype=torch.float64))
    torch.testing.assert_close(scale, sum_mse(network, csi).sum())
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(network.layers[0].weights, expected)
        design = torch.func.functional_call(network, {"layers.0.weights": dual}, csi)
        torch.testing.assert_close(forward_ad.unpack_dual(thp.mse(design, csi).sum()).tangent, expected.square().sum())


def test_the_blocks_make_the_papers_iteration_and_a_layer_without_a_solve_is_measured():
    class Paper(thp.BCDIteration):
        def forward(self, problem, iterate):
            state = iterate.state
            for step in (
                blocks.update_rx_digital,
                blocks.update_feedback,
                blocks.update_rx_analog,
                blocks.update_tx_analog,
            ):
                state = step(problem, state)
            return blocks.solve(problem, blocks.Iterate(state), joint=False)

    class Spoiler(thp.Iteration):
        def forward(self, problem, iterate):
            return iterate.updated(tx_analog=iterate.state.tx_analog.flip(-2))

    csi = make_csi(SMALL)
    history = thp.Unfolded(SMALL, [Paper()] * 4 + [Spoiler()]).trace(csi)[1]
    torch.testing.assert_close(history.objective[:, :5], thp.BCD(SMALL, 4).trace(csi)[1].objective)
    assert (history.objective[:, 5] > 2 * history.objective[:, 4]).all()


@pytest.mark.parametrize("block", ["rx_digital", "rx_analog", "tx_analog"])
def test_each_direction_goes_downhill(block):
    problem = blocks.Problem.of(UNEQUAL, make_csi(UNEQUAL, 16))
    iterate = thp.Iteration().begin(problem, "paper")
    step, before = 1e-4 * getattr(blocks, f"{block}_direction")(problem, iterate).value, getattr(iterate.state, block)
    moved = iterate.updated(**{block: before + step if block == "rx_digital" else blocks.turn(before, step)})
    assert (blocks.solve(problem, moved).state.objective < iterate.state.objective).all()


@pytest.mark.parametrize(
    ("forward", "error", "words"),
    [
        (lambda self, problem, iterate: iterate.state, TypeError, "must return an Iterate"),
        (
            lambda self, problem, it: blocks.solve(
                problem,
                it.updated(
                    tx_analog=it.state.tx_analog
                    + 0.3 * blocks.tx_analog_direction(problem, it).value * 1j * it.state.tx_analog
                ),
            ),
            ValueError,
            "unit modulus",
        ),
    ],
)
def test_a_wrong_layer_is_told_so(forward, error, words):
    with pytest.raises(error, match=words):
        thp.Unfolded(SMALL, [type("Wrong", (thp.Iteration,), {"forward": forward})()])(make_csi(SMALL))


def shared(system):
    layer = ChainSteps()
    return thp.Unfolded(system, [layer, thp.AcceleratedIteration(learnable=True), layer], balance=True)


@pytest.mark.parametrize(
    ("make", "supplied"),
    [
        (shared, ChainSteps),
        (own.three_layers, [own.Stateful, ChainSteps]),
        (own.three_layers, "tests.own:three_layers"),
        (own.LoadedRZF, own.LoadedRZF),
        (
            lambda system: thp.Unfolded(system, [own.Frozen(learnable=True), thp.AcceleratedIteration(learnable=True)]),
            own.Frozen,
        ),
        (lambda system: thp.Unfolded(system, [thp.BCDIteration(learnable=True)] * 2), None),
        (
            lambda system: thp.QuantizedPhases(thp.Unfolded(system, 2), 4, 2),
            thp.QuantizedPhases(thp.Unfolded(SMALL, 2), 4, 2),
        ),
    ],
)
def test_any_trainable_precoder_trains_and_comes_back(tmp_path, make, supplied):
    network, csi = make(SMALL), make_csi(SMALL)
    before = [weights.clone() for weights in network.parameters()]
    training = thp.PrecoderTraining(network, own.worst_stream)
    fit(training, 5)
    training.save(tmp_path / "net.safetensors")
    loaded = thp.precoder(tmp_path / "net.safetensors", SMALL, network=supplied)
    assert any(not torch.equal(old, new) for old, new in zip(before, loaded.parameters(), strict=True))
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), rtol=0, atol=0)
    assert_same_design(loaded(csi).detach(), network.eval()(csi).detach())


def test_an_own_precoder_learns_its_loading():
    network, csi = own.LoadedRZF(SMALL), make_csi(SMALL, 64)
    before = sum_mse(network, csi).mean()
    fit(thp.PrecoderTraining(network, lambda design, csi: thp.mse(design, csi).mean(), 0.3), 20)
    assert sum_mse(network, csi).mean() < 0.95 * before


def test_one_sample_cannot_steer_the_step_of_an_own_layer():
    network, csi = thp.Unfolded(SMALL, [ChainSteps()]), make_csi(SMALL, 9)

    def gradient(outlier):
        factors = torch.tensor([outlier] + [1.0] * 8)
        loss = clipped_loss(network, csi, lambda outcome: (factors * thp.mse(outcome.design, csi).sum(-1)).sum())
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(network.parameters()))])

    torch.testing.assert_close(gradient(1e3), gradient(1e6))
    assert gradient(1e6).norm() < 2 * gradient(1.0).norm()


def test_a_checkpoint_imports_nothing_and_names_what_does_not_fit(tmp_path, monkeypatch):
    path = tmp_path / "net.safetensors"
    (tmp_path / "never_imported.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(ChainSteps, "__module__", "never_imported")
    thp.save_checkpoint(shared(SMALL), path)
    with safetensors.safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["thp_torch"])["version"] == 2
    for supplied, words in [
        (None, "Supply never_imported:ChainSteps.*network=ChainSteps"),
        (
            own.Stateful,
            "holds Unfolded of .ChainSteps, accelerated, layer 0 again., but you supplied layers of Stateful",
        ),
        (own.LoadedRZF, "you supplied LoadedRZF"),
        (type("ChainSteps", (own.Stateful,), {}), "lacks layers.0.gain.*other shapes in layers.0.step.0"),
    ]:
        with pytest.raises(ValueError, match=words):
            thp.precoder(path, SMALL, network=supplied)
    assert "never_imported" not in sys.modules


@pytest.mark.filterwarnings("ignore:The config has `controller")
def test_an_own_layer_takes_the_place_of_a_shipped_configs_controlled_ones(tmp_path):
    path = thp.train("demo", tmp_path, network="tests.own:Stateful", steps=1, batch_size=2, scenarios=[{}])
    assert [type(layer) for layer in thp.precoder(path, SMALL, network=own.Stateful).layers] == [own.Stateful] * 4


def test_the_main_job_on_the_command_line(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    np.save("h.npy", channels(SMALL, 20))
    (tmp_path / "beside.py").write_text("from tests.own import Stateful, matched, worst_stream")
    (tmp_path / "c.yaml").write_text(
        "network: {layers: 2, iteration: beside:Stateful}\nloss: beside:worst_stream\nsteps: 2"
    )
    assert cli("train", "--config", "c.yaml", "--channels", "h.npy", "--out", "mine")[0] == 0
    assert "Resuming" in cli("train", "--config", "c.yaml", "--channels", "h.npy", "--out", "mine")[1]
    command = [
        "benchmark",
        "--channels",
        "h.npy",
        "--snr-db",
        10,
        "--methods",
        "mine/best.safetensors",
        "beside:matched",
    ]
    assert "--network" in cli(*command)[2]
    status, out, _ = cli(*command, "--network", "beside:Stateful")
    expected = sum_mse(thp.precoder("mine/best.safetensors", SMALL, network=own.Stateful), make_csi(SMALL, 20, 10, 0))
    assert status == 0
    assert ["mine", f"{expected.mean():.4g}"] in [line.split() for line in out.splitlines()]
    assert "mine, untrained" in out
    assert "It defines" in cli("design", "h.npy", "--method", "beside:nothing")[2]
    again = thp.train("c.yaml", "again", channels="h.npy", init="mine/best.safetensors", steps=1)
    assert len(thp.precoder(again, SMALL, network=own.Stateful).layers) == 2
