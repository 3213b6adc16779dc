"""A run's folder: the file from which a stopped run resumes, and the way to start again."""

import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from thp_torch.files.access import atomic, check_readable, reading, unused_path
from thp_torch.files.configs import as_mapping, build, dump_config
from thp_torch.learning.config import RunConfig
from thp_torch.learning.provenance import START_AGAIN, Provenance
from thp_torch.solvers.saving.architecture import class_name
from thp_torch.solvers.saving.settings import ByModule, settings_of
from thp_torch.support.checks import check_version
from thp_torch.support.locks import lock_on

RESULT = "best.safetensors"
RESUME = "resume.ckpt"
LOGS = "tensorboard"
LOCK = ".lock"
SET_ASIDE = "earlier"
RESUME_VERSION = 3


class SavedRun(NamedTuple):
    """What a run had reached. A file of version 1 lacks the fields that have a default."""

    config: Any  # a RunConfig, of the kind that was asked for
    step: int
    weights: dict[str, Tensor]  # the state_dict of the Lightning module
    objective: str = "mse"  # the network's, like the next three
    feedback: bool = True
    settings: ByModule | None = None
    trained_for: str | None = None
    steps_per_epoch: int | None = None
    provenance: dict[str, Any] | None = None


def saved_run(out: Path, kind: type[RunConfig]) -> SavedRun | None:
    """The run in the folder `out`, if there is one. Its config must be of this `kind`."""
    if not (out / RESUME).exists():
        return None
    try:
        path = check_readable(out / RESUME)
        with reading(path, "a training checkpoint"):
            content = torch.load(path, "cpu", weights_only=True)
            header = content["thp_torch"]
            state = content["state_dict"]
            check_version(str(path), header["version"], RESUME_VERSION)
            config = json.loads(header["config"])
            step = content["global_step"]
    except ValueError as error:
        raise ValueError(f"{error} To train anew: {START_AGAIN}") from error
    trains = header.get("trains", "precoder")
    if trains != kind.trains:
        raise ValueError(f"{out} holds the training of a {trains}, and not of a {kind.trains}. {START_AGAIN}")
    if trains == "precoder":
        config.setdefault("uses_per_drop", 1)  # up to release 0.4, every step drew new channels
    others = {name: header[name] for name in SavedRun._field_defaults if name in header}
    return SavedRun(build(kind, config), step, state, **others)


def check_same_config(saved: RunConfig, config: RunConfig, out: Path) -> None:
    """Refuse to resume with other settings. Only `steps` may differ, and only by being more."""
    before = _without_modules(as_mapping(saved))
    now = _without_modules(as_mapping(config))
    differing = [key for key in now if now[key] != before[key]]
    if config.steps > saved.steps:
        differing.remove("steps")
    if differing == ["steps"]:
        raise ValueError(
            f"{out} holds a run with another config: it has {saved.steps} steps, and can be extended but not cut to "
            f"{config.steps}. To resume, give --steps {saved.steps} or more. To train anew: {START_AGAIN}"
        )
    if differing:
        raise ValueError(f"{out} holds a run with another config: it differs in {', '.join(differing)}. {START_AGAIN}")


def _without_modules(value: Any) -> Any:
    """A config with `Mine` for `module:Mine`. Code may move from a notebook to a file, and the probe judges it."""
    if isinstance(value, dict):
        return {key: _without_modules(item) for key, item in value.items()}
    return class_name(value) if isinstance(value, str) and re.search(r":[\w.<>]+$", value) else value


def set_aside(out: Path, keep_result: bool = False) -> None:
    """Move the run in `out` into a new folder inside it. Other files there are the user's, and stay.

    `keep_result` leaves a copy of the best weights behind, as the new run may start from them.
    """
    # The file that marks a run goes last, so that a run which is half moved can still resume.
    parts = [out / name for name in (LOGS, RESULT, RESUME) if (out / name).exists()]
    if parts:
        folder = unused_path(out / SET_ASIDE)
        folder.mkdir()
        for part in parts:
            move = shutil.copyfile if keep_result and part.name == RESULT else shutil.move
            move(part, folder / part.name)
        print(f"Set the earlier run aside, in {folder}.")


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The system frees the claim when this process ends, however it does."""
    out.mkdir(parents=True, exist_ok=True)
    lock = lock_on(out / LOCK)
    if lock is None:
        warnings.warn(f"{out} is on a file system without locks. Let no other run train into it.", stacklevel=5)
    try:
        held = nullcontext() if lock is None else lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is training into {out}, and holds {out / LOCK}. Stop it, or give another --out."
        ) from None
    with held:
        yield


class Saving(lightning.Callback):
    """Writes the run and its best weights after each validation."""

    def __init__(self, out: Path, config: RunConfig, provenance: Provenance, step: int) -> None:
        self.out = out
        self.config = config
        self.provenance = provenance
        self.step = step

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """The saved epoch is whole. Lightning would fill it up if an extended run's epochs are longer."""
        done = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"]
        done.update(dict.fromkeys(done, trainer.datamodule.steps_per_epoch))

    def on_save_checkpoint(self, trainer: lightning.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        network = pl_module.network
        checkpoint["thp_torch"] = {
            "version": RESUME_VERSION,
            "config": json.dumps(asdict(self.config)),
            "trains": self.config.trains,
            "objective": str(getattr(network, "objective", "mse")),
            "feedback": getattr(network, "feedback", True) is not False,
            "settings": settings_of(network),
            "trained_for": getattr(network, "trained_for", None),
            "steps_per_epoch": trainer.num_training_batches,
            "provenance": self.provenance.record() if trainer.is_global_zero else None,
        }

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


def steps_per_epoch(config: RunConfig, saved: SavedRun | None) -> int:
    """Validation ends an epoch, so epochs are cut to divide the steps, and the last weights are validated."""
    is_extended = saved is not None and config.steps > saved.config.steps
    if saved and saved.steps_per_epoch and not is_extended:
        return saved.steps_per_epoch
    steps = config.steps - saved.step if saved and is_extended else config.steps
    return max(count for count in range(1, config.validate_every + 1) if steps % count == 0)
