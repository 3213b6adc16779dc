"""What is loaded designs as what was saved, or the user is told."""

import warnings

import numpy as np
import pytest
import scipy.io
import torch
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn
from torch.nn.utils import parametrize, prune

import thp_torch as thp
from tests import own
from tests.helpers import SMALL, UNEQUAL, assert_same_design, channels, fit, make_csi, quick

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger|logger configured).*"),
    pytest.mark.filterwarnings("error:.*(as it did when|adds a controller).*"),
]
CSI = make_csi(SMALL)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.safetensors"


def assert_same(first, second, csi=CSI):
    assert_same_design(first(csi).detach(), second(csi).detach(), 1e-12)


@pytest.mark.parametrize("name", ["unfolded", "unfolded-ser", "unfolded-bcd"])
def test_the_order_of_the_weights_does_not_depend_on_how_the_network_was_built(name):
    loaded = thp.precoder(name, SMALL)
    shape = {"iteration": loaded.kind, "balance": loaded.balance is not None}
    built, grown = (
        thp.Unfolded(SMALL, len(loaded.layers), **shape, controller=c) for c in (name != "unfolded-bcd", False)
    )
    with warnings.catch_warnings(action="ignore"):
        grown.load_state_dict(loaded.state_dict())
    assert list(loaded.state_dict()) == list(built.state_dict()) == list(grown.state_dict())


@pytest.mark.parametrize(
    "settings", [{"order": "paper"}, {"order": [1, 0]}, {"robust": False}, {"weights": [3, 1], "objective": "rate"}]
)
def test_settings_come_back(settings, path):
    network = thp.precoder("unfolded-fast", SMALL, **settings)
    thp.save_checkpoint(network, path)
    assert_same(thp.precoder(path, SMALL), network)
    assert_same(thp.precoder(path, SMALL, feedback=True), network)


def test_options_overrule_saved_settings_and_those_that_do_not_fit_are_named(path):
    thp.save_checkpoint(thp.precoder("unfolded-fast", SMALL, robust=False, weights=[3, 1]), path)
    assert_same(thp.precoder(path, SMALL, robust=True, weights=[1, 2]), quick("unfolded-fast", SMALL, weights=[1, 2]))
    with pytest.warns(UserWarning, match=r"weights=\[3.0, 1.0\], which does not fit"):
        assert thp.precoder(path, UNEQUAL).user_weights is None


class Scaled(own.LoadedRZF):
    def __init__(self, system, factor=1.0):
        super().__init__(system)
        self.factor, self.users = factor, system.users

    def design(self, csi):
        return super().design(csi.with_channel(self.factor * csi.channel))


def test_constructor_arguments_come_back_for_any_system(path):
    thp.save_checkpoint(thp.Unfolded(SMALL, [own.Gained(gain=4), own.Gained(0.5)]), path)
    expected = thp.Unfolded(UNEQUAL, [own.Gained(gain=4), own.Gained(0.5)])
    assert_same(thp.precoder(path, UNEQUAL, network=own.Gained), expected, make_csi(UNEQUAL))
    thp.save_checkpoint(Scaled(SMALL, 3), path)
    loaded = thp.precoder(path, thp.System(), network=Scaled)
    assert (loaded.factor, loaded.users) == (3, 4)


def hooked():
    network = thp.Unfolded(SMALL, 2)
    network.layers[1].register_forward_hook(lambda layer, arguments, output: arguments[1])
    return network


@pytest.mark.parametrize(
    ("saved", "supplied"),
    [
        (lambda: thp.Unfolded(SMALL, [own.Gained(torch.tensor(4.0))]), own.Gained),
        (lambda: thp.Unfolded(SMALL, [own.Gained(4)]), lambda system: thp.Unfolded(system, [own.Gained(2)])),
        (lambda: thp.Unfolded(SMALL, [own.Gained()]), type("Gained", (own.Gained,), {"forward": lambda s, p, it: it})),
        (hooked, None),
    ],
    ids=["an argument that no file holds", "another argument", "an edited forward", "a lost hook"],
)
def test_the_probe_sees_any_other_difference(saved, supplied, path):
    thp.save_checkpoint(saved(), path)
    with pytest.warns(UserWarning, match="does not design as it did"):
        thp.precoder(path, UNEQUAL, network=supplied)


def test_the_probe_leaves_the_network_and_the_generator_alone(path):
    network = own.three_layers(SMALL)
    state, draws = {key: value.clone() for key, value in network.state_dict().items()}, torch.get_rng_state()
    thp.save_checkpoint(network, path)
    torch.testing.assert_close((network.state_dict(), torch.get_rng_state()), (state, draws), rtol=0, atol=0)
    assert network.training


@pytest.mark.parametrize("wrap", [lambda network: network, lambda network: nn.Sequential(nn.Identity(), network)])
def test_a_loose_load_keeps_the_controller_and_a_load_that_adds_one_warns(wrap):
    trained, plain = wrap(thp.precoder("unfolded-fast", SMALL)), wrap(thp.Unfolded(SMALL, 6))
    before = dict(trained.named_parameters())
    missing = trained.load_state_dict(plain.state_dict(), strict=False).missing_keys
    assert all(weights is before[name] for name, weights in trained.named_parameters())
    assert (len(missing), len(list(trained.parameters()))) == (13, 19)
    with pytest.warns(UserWarning, match="optimiser made before the load"):
        plain.load_state_dict(trained.state_dict())
    assert_same(plain, trained)


class Doubled(nn.Module):
    def forward(self, weights):
        return 2 * weights


@pytest.mark.parametrize("name", ["weights", "control_hidden", "control_output", "start_weights"])
@pytest.mark.parametrize("pruned", [True, False], ids=["pruned", "parametrised"])
def test_a_pruned_or_parametrised_network_loads_its_own_state(pruned, name, path):
    def changed(network):
        if pruned:
            prune.l1_unstructured(network.layers[0], name, 0.5)
        else:
            parametrize.register_parametrization(network.layers[0], name, Doubled())
        return network

    network, other = changed(thp.precoder("unfolded-fast", SMALL)), changed(thp.Unfolded(SMALL, 6, controller=True))
    other.load_state_dict(network.state_dict())
    assert_same(other, network)
    thp.save_checkpoint(network, path)
    assert_same(thp.precoder(path, SMALL, network=changed(thp.Unfolded(SMALL, 6, controller=True))), network)
    if pruned:
        assert_same(thp.precoder(path, SMALL), network)


@pytest.mark.parametrize("supplied", [None, own.Gained])
def test_a_compiled_network_loads_as_the_plain_one(supplied, path):
    network = thp.Unfolded(SMALL, [own.Gained(3)]) if supplied else thp.precoder("unfolded-fast", SMALL, order="paper")
    thp.save_checkpoint(torch.compile(network), path)
    assert_same(thp.precoder(path, SMALL, network=supplied), network)


@pytest.mark.parametrize("sanity", [0, -1])
@pytest.mark.filterwarnings("ignore:The total number of parameters")
def test_lazy_modules_train_in_your_own_trainer_and_come_back(sanity, path):
    training = thp.PrecoderTraining(thp.Unfolded(SMALL, [own.Lazy()]), learning_rate=0.1)
    fit(training, 5, num_sanity_val_steps=sanity)
    training.save(path)
    assert training.summary.best_step == 5
    assert_same(thp.precoder(path, SMALL, network=own.Lazy), training.network.eval())


def test_with_weight_averaging_the_saved_weights_are_those_that_were_validated(path):
    training = thp.PrecoderTraining(thp.Unfolded(SMALL, 2), learning_rate=0.1)
    fit(training, 10, callbacks=[WeightAveraging()])
    training.save(path)
    (batch,) = thp.ChannelData(SMALL).val_dataloader()
    loss = thp.mse(thp.precoder(path, SMALL)(batch.csi), batch.csi).mean(-1).log().mean()
    assert training.best_loss.item() == pytest.approx(loss.item(), abs=1e-5)


@pytest.mark.parametrize("kind", ["design", "checkpoint", "phases"])
def test_saving_keeps_a_file_of_another_kind(kind, tmp_path):
    save = {
        "design": quick("bcd", SMALL)(CSI).save,
        "checkpoint": lambda path: thp.save_checkpoint(thp.Unfolded(SMALL, 1), path),
        "phases": thp.TwoTimescale(SMALL, CSI).save,
    }[kind]
    for name, h in {"H.kept.mat": channels(SMALL).numpy(), "H.kept-2.mat": channels(SMALL, seed=1).numpy()}.items():
        scipy.io.savemat(tmp_path / "H.mat", {"H": h})
        with pytest.warns(UserWarning, match=f"kept as {name}"):
            save(tmp_path / "H.mat")
        np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / name)["H"], h)
    save(tmp_path / "H.mat")  # its own kind is replaced
    assert len(list(tmp_path.iterdir())) == 3
