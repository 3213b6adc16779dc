"""Training that can be trusted: best weights, resuming, non-finite steps, and two processes."""

import os
import signal
import time
from contextlib import suppress
from functools import cache
from unittest.mock import Mock

import lightning
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import thp_torch as thp
from tests.helpers import SMALL, channels, fit, loopback, make_csi, sum_mse
from tests.processes import Python, run_python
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
def test_a_non_finite_step_never_reaches_the_weights(broken):
    module = thp.PrecoderTraining(thp.Unfolded(SMALL, 2))
    if broken == "gradient":
        module.network.layers[0].weights.register_hook(lambda gradient: gradient * torch.nan)
    else:
        module.layer_weight = torch.inf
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

    @cache
    def step_of_version(time_of_writing):
        return torch.load(resume, weights_only=True)["global_step"]

    def saved():
        return step_of_version(resume.stat().st_mtime_ns) if resume.exists() else 0

    for stop in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        before = saved()
        process = Python("-m", "thp_torch", *command, resume.parent)
        while saved() == before and process.is_running():
            time.sleep(0.01)
        os.kill(process.pid, stop)
        done = process.wait()
        assert done.returncode != 0
        assert stop == signal.SIGKILL or f"resume from step {saved()}" in done.stderr
        assert before < saved() < 60
    assert "Resuming" in cli(*command, resume.parent)[1]
    events = EventAccumulator(str(tmp_path / "broken/tensorboard")).Reload()
    for curve in ("train/loss", "train/learning_rate"):
        steps = [event.step for event in events.Scalars(curve)]
        assert (steps, steps[-1]) == (sorted(set(steps)), 60)
    assert "batch_size: 4" in (tmp_path / "broken/tensorboard/hparams.yaml").read_text()
    cli(*command, tmp_path / "whole")
    broken, whole = (torch.load(tmp_path / run / "resume.ckpt", weights_only=True) for run in ("broken", "whole"))
    torch.testing.assert_close(broken["state_dict"], whole["state_dict"], rtol=0, atol=0)
    torch.testing.assert_close(
        *(weights(tmp_path / run / "best.safetensors") for run in ("broken", "whole")), rtol=0, atol=0
    )


ONE_SLURM_TASK = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job"}  # which must start the second rank itself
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
    run_python("program.py", cwd=tmp_path, env=loopback() | ONE_SLURM_TASK)
    (seen, first), (others, second) = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    assert len(torch.cat(seen + others)[:, 0, 0, 0].real.unique()) == 2 * 6 * 4
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert weights(tmp_path / "run/best.safetensors")["layers.0.weights"].abs().max() > 0


@pytest.mark.parametrize("clip", [0.3, 1.5])
def test_clipping_changes_only_the_samples_with_large_gradients(clip):
    network, csi = thp.Unfolded(SMALL, 2, balance=True), make_csi(SMALL, 5)

    def gradient(loss):
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(network.parameters()))])

    each = torch.stack([gradient(thp.mse(network(csi[k]), csi[k]).sum()) for k in range(5)])
    factors = (clip * each.norm(dim=1).median() / each.norm(dim=1)).clamp(max=1)
    assert factors.min() < 1
    torch.testing.assert_close(
        gradient(clipped_loss(network, csi, lambda outcome: thp.mse(outcome.design, csi).sum(), clip)), factors @ each
    )


def test_a_config_sets_the_clipping_and_the_weight_of_the_layers(tmp_path, monkeypatch):
    losses = {}

    def watched(network, csi, loss, clip):
        value = clipped_loss(network, csi, loss, clip)
        losses[clip] = value.item(), network.trace(csi)[1].objective[:, 1:].log().mean().item()
        return value

    monkeypatch.setattr("thp_torch.learning.module.clipped_loss", watched)
    for weight, clip in ((0, 1), (0.5, 2)):
        config = {"network": {"layers": 1}, "steps": 1, "batch_size": 4, "layer_weight": weight, "clip": clip}
        thp.train(config, tmp_path / str(clip))
    assert losses[2][0] - losses[1][0] == pytest.approx(0.5 * losses[2][1], rel=1e-4)


@pytest.mark.parametrize("steps", [4, 8])
def test_steps_after_the_last_validation_are_not_lost(tmp_path, steps):
    module = thp.PrecoderTraining(thp.Unfolded(SMALL, 2), learning_rate=0.05)
    fit(module, steps, num_sanity_val_steps=-1)
    module.save(tmp_path / "net.safetensors")
    torch.testing.assert_close(weights(tmp_path / "net.safetensors"), module.network.state_dict(), rtol=0, atol=0)


def test_other_data_does_not_corrupt_the_record_of_the_best():
    module, easy = thp.PrecoderTraining(thp.Unfolded(SMALL, 2)), thp.ChannelData(SMALL, snr_db=40, error_std=0)
    fit(module, 5)
    record = module.best_loss.clone()
    lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False).validate(module, easy)
    assert module.best_loss == record
    fit(module, 5, thp.ChannelData(SMALL, snr_db=-5, batch_size=16, steps_per_epoch=5))
    assert module.best_loss > record + 1  # the record is now that of the harder data


def test_accumulated_batches_are_all_new_and_follow_the_precision():
    module, seen = thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), []
    module.network.register_forward_pre_hook(lambda net, csi: seen.append(csi[0].channel) if net.training else None)
    fit(
        module,
        6,
        thp.ChannelData(SMALL, batch_size=2, steps_per_epoch=8),
        accumulate_grad_batches=4,
        precision="64-true",
    )
    assert len(torch.cat(seen)[:, 0, 0, 0].real.unique()) == 6 * 4 * 2
    assert seen[0].dtype == torch.complex128


def test_a_dataloader_collates_csi():
    csi = make_csi(SMALL, 4, torch.arange(4.0), [0.1, 0.2])
    batch = next(iter(torch.utils.data.DataLoader([csi[k] for k in range(4)], batch_size=2)))
    torch.testing.assert_close(vars(batch), vars(csi[:2]))


def test_mps_is_refused():
    module = thp.PrecoderTraining(thp.Unfolded(SMALL, 1))
    module.trainer = Mock(precision="32-true", strategy=Mock(root_device=torch.device("mps")))
    with pytest.raises(ValueError, match=r'no float64.*accelerator="cpu"'):
        module.setup("fit")


def test_a_run_under_the_home_folder_resumes_and_slurm_resumes_no_other(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for name, value in {"HOME": tmp_path / "home", "SLURM_NTASKS": 1, "SLURM_JOB_NAME": "job"}.items():
        monkeypatch.setenv(name, str(value))
    (tmp_path / "c.yaml").write_text(CONFIG)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another run's")
    command = ["train", "--config", "c.yaml", "--steps", 2, "--out=~/run"]
    assert ["Resuming" in cli(*command)[1] for _ in range(2)] == [False, True]
    assert (tmp_path / "home/run/best.safetensors").exists()
    monkeypatch.setenv("SLURM_NTASKS", "3")
    assert "SLURM runs 3 tasks" in cli("train", "--config", "c.yaml", "--devices", 2)[2]


def test_sigterm_to_a_whole_group_stops_it(tmp_path):
    (tmp_path / "c.yaml").write_text(CONFIG)
    command = ["-m", "thp_torch", "train", "--config", "c.yaml", "--devices", "2", "--steps", "9000"]
    process = Python(*command, cwd=tmp_path, env=loopback())
    try:
        while not (tmp_path / "runs/c/resume.ckpt").exists() and process.is_running():
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGTERM)
        assert "Run the same command again" in process.wait(timeout=60).stderr
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def test_a_step_takes_the_threads_that_it_needs_and_leaves_the_setting():
    module, seen, setting = thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), [], torch.get_num_threads()
    module.network.layers[0].weights.register_hook(lambda _: seen.append(torch.get_num_threads()))
    torch.set_num_threads(2)
    fit(module, 1)
    assert (seen, torch.get_num_threads()) == ([1], 2)
    torch.set_num_threads(setting)
