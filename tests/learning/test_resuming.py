"""A run resumes exactly where it stopped, and never from something else."""

import os
import random
import re
import resource
import shutil
import signal
import sys
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import thp_torch as thp
from tests import own
from tests.helpers import ROOT, SMALL, channels, loopback, make_csi
from tests.processes import run_python, torchrun
from thp_torch.learning.resuming import claimed
from train import remake

RUN = {"steps": 4, "validate_every": 2, "batch_size": 4, "scenarios": [{"system": SMALL}]}
ONE_LAYER = RUN | {"network": {"layers": 1}}
NETWORKS = [name for name in thp.METHODS if name.startswith("unfolded")]
SMALL_YAML = "scenarios: [{system: {users: 2, tx_antennas: 6, tx_chains: 4, rx_antennas: 3}}]\nnetwork: {layers: 1}\n"


class Killed(BaseException):
    """Leaves on disk what SIGKILL would: nothing in the library catches it."""


@contextmanager
def in_step(step, action):
    def hook(module, *_):
        if module.global_step + 1 == step:
            action()

    with mock.patch.object(thp.PrecoderTraining, "on_before_backward", hook):
        yield


def killed_in_step(step, *arguments, **changes):
    with in_step(step, mock.Mock(side_effect=Killed)), pytest.raises(Killed):
        thp.train(*arguments, **changes)


def saved(folder):
    return torch.load(folder / "resume.ckpt", weights_only=True)


def assert_same_run(first, second):
    for part in (lambda run: run["state_dict"], lambda run: run["optimizer_states"][0]["state"]):
        torch.testing.assert_close(part(saved(first)), part(saved(second)), rtol=0, atol=0)
    assert saved(first)["summary"] == saved(second)["summary"]


def noisy_loss(design, csi):
    return thp.mse(design, csi).sum(-1).log() * (1 + torch.rand(()) + np.random.rand() + random.random())


@pytest.mark.parametrize(
    "changes",
    [*({"init": name} for name in NETWORKS), {"network": own.Stateful}, {"network": own.Lazy}, {"loss": noisy_loss}],
    ids=[*NETWORKS, "dropout", "lazy", "random loss"],
)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_a_killed_run_ends_as_an_unbroken_one(changes, tmp_path, monkeypatch):
    monkeypatch.setattr("thp_torch.learning.data.VALIDATION_DRAWS", 8)
    config = RUN | {"network": {"layers": 2}}
    thp.train(config, tmp_path / "whole", **changes)
    killed_in_step(4, config, tmp_path / "broken", **changes)
    assert saved(tmp_path / "broken")["global_step"] == 2
    torch.manual_seed(1)
    thp.train(config, tmp_path / "broken", **changes)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")


def test_a_run_from_a_checkpoint_keeps_its_settings_when_resumed(tmp_path):
    start = thp.Unfolded(SMALL, 2, order="paper", robust=False, feedback=False, weights=[2, 1])
    thp.save_checkpoint(start, init := tmp_path / "start.safetensors")
    thp.train(RUN, tmp_path / "whole", init=init)
    killed_in_step(3, RUN, tmp_path / "broken", init=init)
    network = thp.precoder(thp.train(RUN, tmp_path / "broken", init=init), SMALL)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")
    assert (network.order, network.robust, network.feedback) == ("paper", False, False)
    thp.save_checkpoint(thp.Unfolded(SMALL, 3), init)
    with pytest.raises(ValueError, match=r"the weights in start\.safetensors"):
        thp.train(RUN, tmp_path / "broken", init=init)


def test_the_seed_decides_dropout_and_the_callers_generators_are_left_alone(tmp_path):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    network, before, ends = thp.Unfolded(SMALL, [own.Stateful()]), states(), []
    for seed in (0, 1):
        copy = deepcopy(network)
        with mock.patch.object(thp.ChannelData, "batch", return_value=make_csi(SMALL, 32)):  # the same data
            thp.train(RUN, tmp_path / str(seed), network=copy, seed=seed)
        ends.append(copy.layers[0].step[2].weight)
    assert states() == before
    assert not torch.equal(*ends)


@pytest.mark.parametrize(("number", "ending"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)])
def test_a_signal_in_the_last_step_stops_the_program_and_loses_nothing(number, ending, tmp_path):
    with in_step(4, partial(os.kill, os.getpid(), number)), pytest.raises(ending, match="The run is finished"):
        thp.train(ONE_LAYER, tmp_path)
    assert saved(tmp_path)["global_step"] == 4


def test_torchrun_without_devices_makes_one_run_of_two_ranks(tmp_path):
    (tmp_path / "c.yaml").write_text(SMALL_YAML)
    command = ["train", "--config", "c.yaml", "--steps", "2", "--batch-size", "2", "--out", "run"]
    done = run_python(*torchrun(forked=False), *command, cwd=tmp_path, env=loopback())
    assert done.stdout.count("Wrote") == 1
    assert '"devices": 2' in saved(tmp_path / "run")["thp_torch"]["config"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claimed(tmp_path), pytest.raises(ValueError, match="Another process is training"):
        thp.train(ONE_LAYER, tmp_path)


SOURCE = """
import argparse, functools, torch
import thp_torch as thp
from tests.own import Gained

GAIN, CALLS = 2.0, []

def helper(x, config):
    return x[..., None] + config["shift"]

class Mine(Gained):
    def __init__(self):
        super().__init__(gain=0.5)
        self.drop, self.args = torch.nn.Dropout(0.1), argparse.Namespace(factor=1.0)
        self.noise = torch.distributions.Normal(1.0, 0.1)
        self.register_buffer("offset", torch.tensor(0.25), persistent=False)

    def forward(self, problem, iterate):
        "The docstring."
        CALLS.append(1)
        self.scale, scale = self.scale * self.args.factor * self.noise.sample() + self.offset, self.scale
        self.scale = self.scale * self.drop(torch.ones(8)).mean()
        following, self.scale = super().forward(problem, iterate), scale  # a comment
        return following

shifted = functools.partial(helper, config={"shift": 0})
loss = lambda design, csi: shifted(GAIN * thp.mse(design, csi))
"""
EDITS = {
    "a constant": ("= 2.0", "= 2.01"),
    "a partial's config": ('"shift": 0', '"shift": 1'),
    "a namespace": ("factor=1.0", "factor=1.1"),
    "a buffer that is not saved": ("0.25", "0.3"),
    "a distribution": ("1.0, 0.1", "1.0, 0.2"),
    "dropout": ("Dropout(0.1)", "Dropout(0.2)"),
    "the gradient alone": ("shifted(GAIN *", "(lambda x: 2 * x - x.detach())(GAIN *"),
}


def code(*edits, module="cell"):
    """The user's objects, as a notebook's cell would make them: with no file to read their source from."""
    source, names = SOURCE, {"__name__": module}
    for old, new in edits:
        assert old in source
        source = source.replace(old, new)
    exec(source, names)
    return {"network": names["Mine"], "loss": names["loss"]}


@pytest.fixture(scope="module")
def own_run(tmp_path_factory):
    return thp.train(ONE_LAYER, tmp_path_factory.mktemp("own"), **code()).parent


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_that_changes_the_result_is_refused(name, own_run):
    with pytest.raises(ValueError, match=r"something else: your code.* another (loss and )?gradient|another loss.*"):
        thp.train(ONE_LAYER, own_run, **code(EDITS[name]))


@pytest.mark.filterwarnings("error:Cannot tell")
@pytest.mark.filterwarnings("ignore:The checkpoint was trained with settings")
def test_the_same_code_goes_on_with_other_words_and_from_another_module(own_run, capsys):
    edits = (
        ("a comment", "another\n"),
        ('"The docstring."', ""),
        ("def helper(x, config):", "def helper(x, config):\n    'Words.'"),
    )
    thp.train(ONE_LAYER, own_run, **code(*edits, module="mine"))
    assert "nothing is trained" in capsys.readouterr().out


def test_what_cannot_be_compared_is_said(tmp_path):
    draws = np.random.default_rng(0)
    loss = lambda design, csi: thp.mse(design, csi) * draws.uniform(1, 2)  # noqa: E731
    thp.train(ONE_LAYER, tmp_path, loss=loss, network=thp.Unfolded(SMALL, [own.Stateful()]))
    with (
        pytest.warns(UserWarning, match="Cannot tell .* same result twice"),
        pytest.warns(UserWarning, match="began with"),
    ):
        thp.train(ONE_LAYER, tmp_path, loss=loss, network=thp.Unfolded(SMALL, [own.Stateful()]))


def test_other_channels_are_refused_and_a_restart_keeps_the_old_run(tmp_path, cli):
    (tmp_path / "c.yaml").write_text("network: {layers: 1}")
    command = ["train", "--config", tmp_path / "c.yaml", "--channels", tmp_path / "h.npy", "--out", tmp_path]
    command += ["--steps", 2, "--batch-size", 2]
    np.save(tmp_path / "h.npy", channels(SMALL, 10))
    cli(*command)
    first = (tmp_path / "best.safetensors").read_bytes()
    np.save(tmp_path / "h.npy", channels(SMALL, 10, seed=1))
    status, _, error = cli(*command)
    assert (status, "the channels in h.npy" in error) == (1, True)
    assert cli(*command, "--restart", "--loss", "wrong")[0] == 1
    assert not (tmp_path / "earlier").exists()
    assert [cli(*command, "--restart")[0] for _ in range(2)] == [0, 0]
    assert (tmp_path / "earlier/best.safetensors").read_bytes() == first != (tmp_path / "best.safetensors").read_bytes()
    assert [saved(tmp_path / name)["global_step"] for name in ("earlier", "earlier-2")] == [2, 2]
    assert '"batch_size": 2' in saved(tmp_path)["thp_torch"]["config"]


@pytest.mark.parametrize("more", [9, 10, 5])
@pytest.mark.filterwarnings("error:You're resuming from a checkpoint that ended before")
def test_a_finished_run_is_extended_on_one_step_count(more, tmp_path):
    config = ONE_LAYER | {"validate_every": 3}
    thp.train(config, tmp_path)
    before = saved(tmp_path)["state_dict"]["network.layers.0.weights"]
    thp.train(config, tmp_path, steps=more)
    assert saved(tmp_path)["global_step"] == more
    assert not torch.equal(saved(tmp_path)["state_dict"]["network.layers.0.weights"], before)

    def steps(folder, curve):
        return sorted(event.step for event in EventAccumulator(str(tmp_path / folder)).Reload().Scalars(curve))

    assert steps("tensorboard", "train/loss") == list(range(1, more + 1))
    validated = {9: [5, 6, 7, 8, 9], 10: [7, 10], 5: [5]}[more]
    assert steps("tensorboard", "validation/loss") == [0, 2, 4, *validated]
    assert steps("tensorboard/measure_exact_bcd", "measure") == [0, 2, 4, *validated]
    measures = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("validation/measure")
    assert [each.value for each in measures if each.step == 0] == pytest.approx([saved(tmp_path)["summary"]["start"]])
    assert steps("tensorboard/mse_loss_network", "mse_loss") == [0, 2, 4, *validated]
    with pytest.raises(ValueError, match="can be extended but not cut"):
        thp.train(config, tmp_path)


def test_remake_never_ships_a_run_of_other_sources(tmp_path, monkeypatch, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    shutil.copytree(ROOT / "tests/version_1/run", tmp_path / "runs/unfolded-fast-seed-0")
    monkeypatch.setattr(remake, "ROOT", tmp_path)
    monkeypatch.setattr(thp, "train", partial(thp.train, **RUN | {"steps": 1}))
    for sources in ("first", "second"):
        monkeypatch.setattr(remake, "library_digest", lambda sources=sources: sources)
        remake.main(["unfolded-fast"])
    assert len(list(tmp_path.glob("runs/*/resume.ckpt"))) == 3
    shipped = thp.precoder(tmp_path / "checkpoints/unfolded-fast.safetensors", SMALL)
    assert sum(weights.numel() for weights in shipped.parameters()) == 3238


@pytest.mark.parametrize(("name", "loss"), [("unfolded", "mse"), ("unfolded-ser", "ser"), ("unfolded-rate", "rate")])
def test_fine_tuning_keeps_the_loss_and_reports_in_its_measure(name, loss, tmp_path, capsys):
    path = thp.train(RUN, tmp_path, init=name, steps=1, learning_rate=30.0)
    (batch,) = thp.ChannelData(SMALL).val_dataloader()
    measure = {"mse": thp.mse, "ser": lambda *pair: thp.ser(*pair, 4096) / 4, "rate": thp.rate}[loss]
    start, exact = (measure(thp.precoder(m, SMALL)(batch.csi), batch.csi).sum(-1).mean().item() for m in (name, "bcd"))
    out = capsys.readouterr().out
    figures = re.search(r"initial (\S+), best (\S+), exact BCD (\S+)\.\n", out).groups()
    assert list(map(float, figures)) == pytest.approx([start, start, exact], rel=0.05 if loss == "ser" else 1e-3)
    assert "Training gained nothing" in out
    assert thp.PrecoderTraining(thp.precoder(path, SMALL)).loss == loss
    assert thp.PrecoderTraining(thp.precoder(path, SMALL), "mse").loss == "mse"


def test_a_gain_is_reported_and_an_own_loss_is_not_dropped_in_silence(tmp_path, capsys):
    path = thp.train(ONE_LAYER, tmp_path, loss=own.worst_stream, steps=10, learning_rate=0.2)
    assert re.search(r"own loss: initial .*\nTraining gained 0\.\d+\. The best", capsys.readouterr().out)
    with pytest.warns(UserWarning, match="trained for tests.own:worst_stream"):
        assert thp.PrecoderTraining(thp.precoder(path, SMALL)).loss == "mse"


def test_a_controller_that_cannot_be_added_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="controller: true.*1 × Gained.* without one"):
        thp.train(RUN | {"network": {"layers": 1, "controller": True}, "steps": 1}, tmp_path, network=own.Gained)


def test_many_subcarriers_are_drawn_from():
    wide = channels(SMALL, (4, 100))
    data = thp.ChannelData(SMALL, wide, 0.25, batch_size=3, wideband=True)
    first, second = (data.batch(0, step).csi.channel for step in range(2))
    assert first.shape[:2] == (3, 16)
    assert next(iter(data.val_dataloader())).csi.batch_shape == (1, 16)
    places = [(wide[None, :, :, 0, 0, 0] == each[:, 0, 0, 0, None, None]).nonzero() for each in (*first, *second)]
    assert all(len(found[:, 1].unique()) == 1 and len(found[:, 2].unique()) == 16 for found in places)
    assert len(torch.cat(places)[:, 2].unique()) > 32
    assert thp.ChannelData(SMALL, wide[:, :64], wideband=True).batch(0, 0).csi.subcarriers == 64


CAPPED = """
import resource, sys
import thp_torch.learning.run, thp_torch.studies.benchmark
from thp_torch.cli.main import main

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 10**9,) * 2)
train = "train --config fine-tune --channels h.npy --axes sample,subcarrier,user,rx,tx --steps 1".split()
commands = [[*train, "--subcarriers-per-step", "640"], ["benchmark", "--samples", "100000000"]]
print([main(command) for command in commands], main([*train, "--batch-size", "8"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="free memory is read from /proc")
def test_what_cannot_fit_is_refused_and_the_rest_trains_under_a_cap(tmp_path):
    assert resource.getrlimit(resource.RLIMIT_AS)[1] == resource.RLIM_INFINITY
    np.save(tmp_path / "h.npy", channels(thp.System(), (3, 640), dtype=torch.complex64))
    done = run_python("-c", CAPPED, cwd=tmp_path, env=loopback())
    assert done.stdout.endswith("[1, 1] 0\n"), done.stderr
    assert re.search("32 samples of 640 subcarriers needs about .* Lower --batch-size", done.stderr)
    assert re.search("100,000,000 channels needs about .* Take fewer samples", done.stderr)


def test_a_file_keeps_the_sizes_of_the_scenarios_unless_the_run_began_without_them(tmp_path, capsys):
    np.save(tmp_path / "h.npy", channels(SMALL, 10).numpy())
    config = ONE_LAYER | {"steps": 2, "scenarios": [{"system": replace(SMALL, tx_chains=5)}]}
    file = {"path": str(tmp_path / "h.npy")}
    assert thp.train(config, tmp_path / "new", channels=file).exists()
    assert "tx_chains=5" in capsys.readouterr().out
    thp.train(config | {"channels": file}, tmp_path / "old")  # as release 0.4 read the call above
    with pytest.warns(UserWarning, match="resumes without the sizes"):
        thp.train(config, tmp_path / "old", channels=file, steps=4)
    assert "tx_chains=5" not in capsys.readouterr().out
    assert saved(tmp_path / "old")["global_step"] == 4
