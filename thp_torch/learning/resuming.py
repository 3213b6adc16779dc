"""The file from which a stopped run goes on."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from thp_torch.files.access import atomic, check_readable, reading
from thp_torch.files.configs import as_mapping, build, dump_config
from thp_torch.learning.config import TrainConfig
from thp_torch.support.checks import check_version

RESULT, RESUME = "best.safetensors", "resume.ckpt"
RESUME_VERSION = 1


class SavedRun(NamedTuple):
    """What a run had reached."""

    config: TrainConfig
    step: int
    weights: dict[str, Tensor]  # the network's state_dict
    objective: str  # the network's


def saved_run(out: Path) -> SavedRun | None:
    """The run in the folder `out`, if there is one."""
    if not (out / RESUME).exists():
        return None
    path = check_readable(out / RESUME)
    with reading(path, "a training checkpoint"):
        content = torch.load(path, "cpu", weights_only=True)
        check_version(str(path), content["thp_torch"]["version"], RESUME_VERSION)
        config, step, state = json.loads(content["thp_torch"]["config"]), content["global_step"], content["state_dict"]
    weights = {name.removeprefix("network."): value for name, value in state.items() if name.startswith("network.")}
    return SavedRun(build(TrainConfig, config), step, weights, content["thp_torch"].get("objective", "mse"))


def check_same_config(saved: TrainConfig, config: TrainConfig, out: Path) -> None:
    """Refuse to go on with other settings."""
    before, now = as_mapping(saved), as_mapping(config)
    if differing := [key for key in now if now[key] != before[key]]:
        raise ValueError(
            f"{out} holds a run with another config: it differs in {', '.join(differing)}. "
            "Give another --out, or delete that folder."
        )


class Saving(lightning.Callback):
    """Writes the run and its best weights after each validation."""

    def __init__(self, out: Path, config: TrainConfig, step: int) -> None:
        self.out, self.config, self.step = out, config, step

    def on_save_checkpoint(self, trainer: lightning.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["thp_torch"] = {"version": RESUME_VERSION, "config": json.dumps(asdict(self.config))}
        checkpoint["thp_torch"]["objective"] = getattr(pl_module.network, "objective", "mse")

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self.out / RESUME, weights_only=False)
        self.step = trainer.global_step
        if trainer.is_global_zero:
            pl_module.save(self.out / RESULT, dump_config(self.config))


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's checkpoints, whole or not at all."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(path) as temporary:
            torch.save(checkpoint, temporary)
