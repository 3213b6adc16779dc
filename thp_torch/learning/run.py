"""A training run from a config, which resumes wherever it was stopped."""

import json
import logging
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from thp_torch.channels.fitting import check_unit_gain, fit_system
from thp_torch.channels.reader import load_channels
from thp_torch.csi import CSI
from thp_torch.files.access import atomic, check_readable, check_writable, reading
from thp_torch.files.configs import build, dump_config
from thp_torch.learning.config import ChannelFile, TrainConfig
from thp_torch.learning.data import ChannelData
from thp_torch.learning.module import PrecoderTraining, check_precision
from thp_torch.methods import precoder
from thp_torch.solvers.blocked import BlockedUserWarning, count_blocked_users, warn_of_blocked_users
from thp_torch.solvers.checkpoints import Architecture
from thp_torch.solvers.iterative import Unfolded
from thp_torch.support.checks import check_version
from thp_torch.support.progress import progress

RESULT, RESUME = "best.safetensors", "resume.ckpt"
RESUME_VERSION = 1


def train(config: TrainConfig, out: Path) -> Path:
    """Train into the folder `out`, going on from its last checkpoint if it has one. Returns the result's path."""
    check_writable(out / RESULT)
    data = _data(config)
    network = _network(config, data)
    config = replace(config, network=Architecture.of(network))
    module = PrecoderTraining(network, config.loss, config.learning_rate)
    check_precision(config.precision)
    resume = out / RESUME if (out / RESUME).exists() else None
    if resume:
        _check_resumable(resume, config)
        print(f"Going on from {resume}.")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    trainer = lightning.Trainer(
        accelerator=config.accelerator,
        devices=config.devices,
        num_nodes=config.nodes,
        strategy="ddp" if config.devices * config.nodes > 1 else "auto",
        precision=config.precision,  # type: ignore[arg-type]
        max_steps=config.steps,
        max_epochs=-1,  # resuming counts an empty epoch, so only the steps can say when to stop
        num_sanity_val_steps=-1,  # so that the starting weights compete for the best
        logger=TensorBoardLogger(out, name="tensorboard", version="", default_hp_metric=False),
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        callbacks=[_Progress(), _Saving(out, config)],
        plugins=[_AtomicCheckpoints()],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec).*")
        warnings.simplefilter("ignore", BlockedUserWarning)  # counted once, when the file was read
        try:
            trainer.fit(module, data, ckpt_path=resume, weights_only=True)
        except SIGTERMException:
            raise SystemExit("Terminated. Run the same command again to go on.") from None
    if trainer.is_global_zero:
        module.save(out / RESULT, dump_config(config))
        print(f"Best validation loss {module.best_loss:.4f}; non-finite steps skipped: {module.skipped_steps}.")
        print(f"Wrote {out / RESULT}. For the curves: tensorboard --logdir {out / 'tensorboard'}")
    return out / RESULT


def _data(config: TrainConfig) -> ChannelData:
    options: dict[str, Any] = {name: getattr(config, name) for name in ("snr_db", "error_std", "batch_size", "seed")}
    # Validation ends an epoch, so epochs are cut to divide the steps, and the last weights are validated.
    options["steps_per_epoch"] = max(n for n in range(1, config.validate_every + 1) if config.steps % n == 0)
    if config.channels is None:
        return ChannelData(config.scenarios, **options)
    file = config.channels
    channels = _load(file, file.path)
    validation = _load(file, file.validation_path) if file.validation_path else file.validation_share
    system = fit_system(channels.shape, file.streams, file.rx_chains, file.tx_chains, file.qam)
    print(system)
    warn_of_blocked_users(count_blocked_users(system, CSI(channels, wideband=channels.ndim == 5)))
    return ChannelData(system, channels, validation, wideband=channels.ndim == 5, **options)


def _load(file: ChannelFile, path: str) -> torch.Tensor:
    options = {
        name: getattr(file, name) for name in ("variable", "axes", "subcarrier", "users", "conjugate", "normalize")
    }
    channels = load_channels(path, **options)
    check_unit_gain(channels, "Scale it with --normalize, or `normalize: true` in the config.")
    return channels


def _network(config: TrainConfig, data: ChannelData) -> Unfolded:
    system = data.scenarios[0].system
    if config.init is None:
        return config.network.network(system)
    network = precoder(config.init, system)
    if not isinstance(network, Unfolded):
        raise ValueError(f"init must be a trained network or a checkpoint; {config.init} has no weights.")
    return network


def _check_resumable(path: Path, config: TrainConfig) -> None:
    check_readable(path)
    with reading(path, "a training checkpoint"):
        header = torch.load(path, "cpu", weights_only=True)["thp_torch"]
        version, saved = header["version"], header["config"]
    check_version(str(path), version, RESUME_VERSION)
    if build(TrainConfig, json.loads(saved)) != config:
        raise ValueError(f"{path.parent} holds a run with another config. Give another --out, or delete that folder.")


class _Saving(lightning.Callback):
    def __init__(self, out: Path, config: TrainConfig) -> None:
        self.out, self.config = out, config

    def on_save_checkpoint(self, trainer: lightning.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["thp_torch"] = {"version": RESUME_VERSION, "config": json.dumps(asdict(self.config))}

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self.out / RESUME, weights_only=False)
        if trainer.is_global_zero:
            pl_module.save(self.out / RESULT, dump_config(self.config))


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as temporary:
            torch.save(checkpoint, temporary)


class _Progress(lightning.Callback):
    """One bar for the whole run, where Lightning's would start again at each validation."""

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.bar = progress("Training", trainer.max_steps, "step", trainer.global_step, show=trainer.is_global_zero)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.bar.set_postfix_str(f"best validation loss {pl_module.best_loss:.4f}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.bar.close()
