"""`PrecoderTraining` under the tools of a user's own Trainer."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, StochasticWeightAveraging
from lightning.pytorch.tuner import Tuner

import thp_torch as thp
from tests import own
from tests.helpers import SMALL

pytestmark = pytest.mark.filterwarnings("ignore")


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", num_sanity_val_steps=-1, **quiet | options)


def data():
    return thp.ChannelData(SMALL, batch_size=8, steps_per_epoch=2)


def checkpoint_of(training, path, steps=2):
    (fitting := trainer(max_steps=steps)).fit(training, data())
    fitting.save_checkpoint(path)
    return path


def label_of(training, folder):
    training.save(folder / "net.safetensors")
    return thp.precoder(folder / "net.safetensors", SMALL).trained_for


def test_a_loaded_module_has_its_settings_and_labels_its_weights_rightly(tmp_path):
    training = thp.PrecoderTraining(thp.Unfolded(SMALL, 1), "rate", 0.01, clip=3, receivers="adapted")
    path = checkpoint_of(training, tmp_path / "run.ckpt")
    loaded = thp.PrecoderTraining.load_from_checkpoint(path, network=thp.Unfolded(SMALL, 1))
    assert (loaded.loss, loaded.learning_rate, loaded.clip, loaded.receivers) == ("rate", 0.01, 3, "adapted")
    assert (loaded.best_loss, label_of(loaded, tmp_path)) == (training.best_loss, "rate")
    with pytest.warns(UserWarning, match="judges its best weights anew"):
        other = thp.PrecoderTraining.load_from_checkpoint(path, network=thp.Unfolded(SMALL, 1), loss="ser")
    assert label_of(other, tmp_path) == "rate"
    trainer(max_steps=4).fit(other, data(), ckpt_path=path)
    assert label_of(other, tmp_path) == "ser"
    assert other.best_loss > training.best_loss  # a figure of the new loss, which is the larger


def test_a_users_loss_is_asked_for_again(tmp_path):
    path = checkpoint_of(thp.PrecoderTraining(thp.Unfolded(SMALL, 1), own.worst_stream), tmp_path / "run.ckpt")
    with pytest.warns(UserWarning, match="tests.own:worst_stream.* Give `loss`"):
        loaded = thp.PrecoderTraining.load_from_checkpoint(path, network=thp.Unfolded(SMALL, 1))
    assert label_of(loaded, tmp_path) == "tests.own:worst_stream"


def test_the_best_weights_are_saved_with_their_own_integer_buffers(tmp_path):
    network = thp.Unfolded(SMALL, [own.Stateful()])
    count = network.layers[0].step[0].num_batches_tracked.fill_(2**40 + 1)
    training = thp.PrecoderTraining(network, learning_rate=100.0)
    trainer(max_steps=4).fit(training, data())
    training.save(tmp_path / "net.safetensors")
    loaded = thp.precoder(tmp_path / "net.safetensors", SMALL, network=own.Stateful)
    assert loaded.layers[0].step[0].num_batches_tracked == 2**40 + 1 + training.summary.best_step < count


def test_an_extended_run_learns_in_its_first_step(tmp_path):
    path, rates = checkpoint_of(thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), tmp_path / "run.ckpt"), []
    watching = LambdaCallback(on_before_optimizer_step=lambda _, __, adam: rates.append(adam.param_groups[0]["lr"]))
    trainer(max_steps=4, callbacks=[watching]).fit(thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), data(), ckpt_path=path)
    assert rates[0] == pytest.approx(0.04 / 2)  # halfway down the cosine


def test_averaged_weights_compete_for_the_best(monkeypatch):
    training, judged = thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), []
    monkeypatch.setattr(
        training, "_compete", lambda *pair, compete=training._compete: judged.append(pair[1]) or compete(*pair)
    )
    trainer(max_epochs=4, callbacks=[StochasticWeightAveraging(0.05, 1, 1, device="cpu")]).fit(training, data())
    assert torch.equal(judged[-1], training.network.layers[0].weights.flatten())
    assert not torch.equal(judged[-1], judged[-2])


def test_overfitting_repeats_one_batch():
    seen = []
    watching = LambdaCallback(on_train_batch_start=lambda _, __, batch, index: seen.append(batch.csi.channel))
    trainer(max_steps=3, overfit_batches=1, callbacks=[watching]).fit(
        thp.PrecoderTraining(thp.Unfolded(SMALL, 1)), data()
    )
    assert [torch.equal(channel, seen[0]) for channel in seen] == [True] * 3


def test_the_search_for_a_learning_rate_runs(tmp_path):
    training = thp.PrecoderTraining(thp.Unfolded(SMALL, 2))
    tuner, batches = Tuner(trainer(max_steps=100, default_root_dir=tmp_path)), thp.ChannelData(SMALL, snr_db=20)
    found = tuner.lr_find(training, datamodule=batches, min_lr=1e-4, num_training=30)
    assert len(found.results["lr"]) >= 25
    assert training.learning_rate == found.suggestion()
