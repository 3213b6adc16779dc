"""Training that can be trusted: best weights, resuming, non-finite steps, and two processes."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import thp_torch as thp
from tests.helpers import SMALL, channels, fit, loopback, make_csi, sum_mse
from thp_torch.learning.clipping import clipped_loss

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger|logger configured).*")
CONFIG = """
network: {layers: 2}
steps: 60
validate_every: 5
batch_size: 4
scenarios: [{system: {users: 2, tx_antennas: 6, tx_chains: 4, rx_antennas: 3}}]
"""


def weights(path):
    return thp.precoder(path, SMALL).state_dict()


@pytest.mark.parametrize(("iteration", "loss"), [("accelerated", "mse"), ("accelerated", "ser"), ("bcd", "mse")])
def test_training_in_your_own_trainer_helps_on_new_channels(tmp_path, iteration, loss):
    module = thp.PrecoderTraining(thp.Unfolded(SMALL, 2, iteration=iteration), loss, 0.1)
    fit(module, 25)
    module.save(tmp_path / "net.safetensors")
    csi = make_csi(SMALL, 256, 20, seed=99)
    trained, untrained = (
        thp.precoder(tmp_path / "net.safetensors", SMALL),
        thp.Unfolded(SMALL, 2, iteration=iteration),
    )
    assert sum_mse(trained, csi).mean() < 0.995 * sum_mse(untrained, csi).mean()


def test_the_best_validated_weights_are_kept(tmp_path):
    module = thp.PrecoderTraining(thp.precoder("unfolded", SMALL), learning_rate=3.0)
    fit(module, 5, num_sanity_val_steps=-1)
    module.save(tmp_path / "net.safetensors")
    assert module.network.layers[3].weights.abs().max() > 3
    torch.testing.assert_close(weights(tmp_path / "net.safetensors"), weights("unfolded"))


@pytest.mark.parametrize("broken", ["gradient", "loss"])
def test_a_non_finite_step_never_reaches_the_weights(monkeypatch, broken):
    module = thp.PrecoderTraining(thp.Unfolded(SMALL, 2))
    if broken == "gradient":
        module.network.layers[0].weights.register_hook(lambda gradient: gradient * torch.nan)
    else:
        monkeypatch.setattr("thp_torch.learning.module.EVERY_LAYER", torch.inf)
    with pytest.warns(UserWarning, match="not finite"):
        fit(module, 3)
    assert module.skipped_steps == 3
    assert all((weights == 0).all() for weights in module.network.parameters())


def test_half_precision_is_refused():
    with pytest.raises(ValueError, match="half precision"):
        fit(thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), 1, precision="bf16-mixed")


def test_validation_channels_are_never_trained_on():
    data = thp.ChannelData(SMALL, channels(SMALL, 20), 0.25)
    held = {complex(x) for batch in data.val_dataloader() for x in batch.csi.channel[:, 0, 0, 0]}
    seen = {complex(x) for batch in data.train_dataloader() for x in batch.csi.channel[:, 0, 0, 0]}
    assert (len(held), len(seen), held & seen) == (5, 15, set())


def test_fine_tuning_on_a_file_logs_bcd_beside_the_network(tmp_path, cli):
    np.save(tmp_path / "h.npy", 1e-5 * channels(SMALL, 30))
    command = [
        "train",
        "--config",
        "fine-tune",
        "--channels",
        tmp_path / "h.npy",
        "--steps",
        2,
        "--out",
        tmp_path / "run",
    ]
    assert "--normalize" in cli(*command)[2]
    assert not (tmp_path / "run").exists()
    assert cli(*command, "--normalize")[0] == 0
    assert len(thp.precoder(tmp_path / "run/best.safetensors", SMALL).layers) == 13
    for curve in ("network", "exact_bcd"):
        events = EventAccumulator(str(tmp_path / f"run/tensorboard/mse_loss_{curve}")).Reload()
        assert [event.step for event in events.Scalars("mse_loss")] == [0, 2]
    assert "another config" in cli(*command, "--normalize", "--seed", 1)[2]


def test_a_stopped_run_ends_with_the_weights_of_an_unbroken_one(tmp_path, cli):
    (tmp_path / "c.yaml").write_text(CONFIG)
    command, resume = ["train", "--config", tmp_path / "c.yaml", "--out"], tmp_path / "broken/resume.ckpt"

    def saved():
        return torch.load(resume, weights_only=True)["global_step"] if resume.exists() else 0

    for stop in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        before = saved()
        process = subprocess.Popen(
            [sys.executable, "-m", "thp_torch", *command, resume.parent],
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # a background job ignores it
        )
        while saved() == before and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        assert process.wait(120) != 0
        assert before < saved() < 60
    assert "Going on" in cli(*command, resume.parent)[1]
    cli(*command, tmp_path / "whole")
    broken, whole = (torch.load(tmp_path / run / "resume.ckpt", weights_only=True) for run in ("broken", "whole"))
    torch.testing.assert_close(broken["state_dict"], whole["state_dict"], rtol=0, atol=0)
    torch.testing.assert_close(
        *(weights(tmp_path / run / "best.safetensors") for run in ("broken", "whole")), rtol=0, atol=0
    )


DDP_PROGRAM = """
import os, sys, torch
from thp_torch.cli.main import main
from thp_torch.learning.module import PrecoderTraining

seen = []
PrecoderTraining.on_train_batch_start = lambda self, batch, index: seen.append(batch.csi.channel)
PrecoderTraining.on_train_end = lambda self: torch.save([seen, self.network.state_dict()], f"{self.global_rank}.pt")
sys.exit(main(["train", "--config", "c.yaml", "--devices", "2", "--steps", "6", "--out", "run"]))
"""


def test_two_ranks_see_different_channels_and_end_with_equal_weights(tmp_path):
    (tmp_path / "c.yaml").write_text(CONFIG)
    (tmp_path / "program.py").write_text(DDP_PROGRAM)
    subprocess.run([sys.executable, "program.py"], cwd=tmp_path, env=loopback(), check=True, timeout=240)
    (seen, first), (others, second) = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    assert len(torch.cat(seen + others)[:, 0, 0, 0].real.unique()) == 2 * 6 * 4
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert weights(tmp_path / "run/best.safetensors")["layers.0.weights"].abs().max() > 0


def test_clipping_changes_only_the_samples_with_large_gradients():
    network, csi = thp.Unfolded(SMALL, 2, balance=True), make_csi(SMALL, 5)

    def gradient(loss):
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(network.parameters()))])

    each = torch.stack([gradient(thp.mse(network(csi[k]), csi[k]).sum()) for k in range(5)])
    factors = (1.5 * each.norm(dim=1).median() / each.norm(dim=1)).clamp(max=1)
    assert factors.min() < 1
    torch.testing.assert_close(
        gradient(clipped_loss(network, csi, lambda outcome: thp.mse(outcome.design, csi).sum())), factors @ each
    )
