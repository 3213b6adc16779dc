"""Lightning's Trainer on a run's folder, for precoders and forecasters alike."""

import logging
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from thp_torch.files.configs import as_mapping, dump_config
from thp_torch.learning.config import RunConfig
from thp_torch.learning.optimisation import Training
from thp_torch.learning.processes import Stopped, StopTogether, cluster_plugins
from thp_torch.learning.provenance import Provenance
from thp_torch.learning.resuming import (
    LOGS,
    RESULT,
    RESUME,
    AtomicCheckpoints,
    SavedRun,
    Saving,
    check_same_config,
    claimed,
    set_aside,
)
from thp_torch.learning.seeding import Seeding
from thp_torch.learning.state import network_state
from thp_torch.solvers.saving.weights import load_weights
from thp_torch.support.progress import progress


class Run:
    """A training in the folder `out`. Making it refuses a `saved` run that cannot resume, and changes no file."""

    def __init__(
        self,
        module: Training,
        config: RunConfig,
        provenance: Provenance,
        out: Path,
        saved: SavedRun | None,
        uses_all_weights: bool,
    ) -> None:
        if saved:
            check_same_config(saved.config, config, out)
            provenance.check(saved.provenance, saved.weights, out / RESUME)
            load_weights(module.network, network_state(saved.weights), str(out / RESUME))
        self.module = module
        self.saved = saved
        self.saving = Saving(out, config, provenance, saved.step if saved else 0)
        self.stopping = StopTogether()
        self.trainer = _trainer(self.saving, self.stopping, uses_all_weights)

    def fit(self, data: lightning.LightningDataModule, restart: bool) -> None:
        """Train to the config's last step, and write the best weights."""
        out = self.saving.out
        with claimed(out) if self.trainer.is_global_zero else nullcontext():
            if self.trainer.is_global_zero:
                _prepare(out, self.saving.config, self.saved, restart)
            self._fit(data)

    def _fit(self, data: lightning.LightningDataModule) -> None:
        trainer = self.trainer
        module = self.module
        saving = self.saving
        stopping = self.stopping
        out = saving.out
        with warnings.catch_warnings(), stopping:
            warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|`srun` command is available).*")
            # A finished run may end within an epoch. No batch is lost or repeated, since each follows from its step.
            warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before the epoch ended.*")
            try:
                trainer.fit(module, data, ckpt_path=out / RESUME if self.saved else None, weights_only=True)
            except (Stopped, SIGTERMException) as stop:
                advice = f"Run the same command again to resume from step {saving.step}."
                words = f"Stopped at step {trainer.global_step}. {advice}"
                raise stopping.ending(stop, words if trainer.is_global_zero else None) from None
            if trainer.is_global_zero:
                module.save(out / RESULT, dump_config(saving.config))
                print(f"Wrote {out / RESULT}. For the curves: tensorboard --logdir {out / LOGS}")
                if module.skipped_steps:
                    print(f"Skipped {module.skipped_steps} steps that were not finite.")
                print(module._closing_words())
            trainer.strategy.barrier()  # every rank may load the result when this returns
        if stopping.received:  # too late to stop the run, but the program that called it must not continue
            words = f"Stopped after the last step. The run is finished, and {out / RESULT} is written."
            raise stopping.ending(Stopped(stopping.received), words if trainer.is_global_zero else None)


def _prepare(out: Path, config: RunConfig, saved: SavedRun | None, restart: bool) -> None:
    """Say what happens to what the folder holds."""
    if saved:
        extended = f" The run is extended to {config.steps} steps." if config.steps > saved.config.steps else ""
        print(f"Resuming from step {saved.step} of {out / RESUME}.{extended}")
        if saved.step >= config.steps:
            print("That run is finished, so nothing is trained. Give more --steps to extend it, or --restart.")
    elif restart:
        set_aside(out)
    elif (out / RESULT).exists():
        warnings.warn(f"{out / RESULT} is from a run that cannot be resumed. A copy is set aside.", stacklevel=5)
        set_aside(out, keep_result=True)


def _trainer(saving: Saving, stopping: StopTogether, uses_all_weights: bool) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    out = saving.out
    config = saving.config
    # TensorBoard drops what a stopped run logged from `purge_step` on, since those steps come again.
    first_new_step = saving.step + 1 if saving.step else 0
    logger = TensorBoardLogger(out, name=LOGS, version="", default_hp_metric=False, purge_step=first_new_step)
    logger.hparams = as_mapping(config)
    # A user's layers may leave weights unused in a step, which DDP must be told.
    parallel = "ddp" if uses_all_weights else "ddp_find_unused_parameters_true"
    return lightning.Trainer(
        accelerator=config.accelerator,
        devices=config.devices,
        num_nodes=config.nodes,
        strategy=parallel if config.devices * config.nodes > 1 else "auto",
        precision=config.precision,  # type: ignore[arg-type]
        max_steps=config.steps,
        max_epochs=-1,  # resuming counts an empty epoch, so only the steps can say when to stop
        num_sanity_val_steps=-1,  # so that the initial weights compete for the best
        default_root_dir=out / LOGS,  # under SLURM Lightning resumes from any hpc_ckpt_*.ckpt in this folder
        logger=logger,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        callbacks=[_Progress(config), Seeding(config.seed), saving, stopping],
        plugins=[AtomicCheckpoints(), *cluster_plugins(config.devices, config.nodes)],
    )


class _Progress(lightning.Callback):
    """One bar for the whole run, where Lightning's would start again at each validation."""

    def __init__(self, config: RunConfig) -> None:
        self.config = config

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.logger and trainer.global_step == 0:
            start = {"validation/loss": pl_module.best_loss, "validation/measure": pl_module.summary.start}
            trainer.logger.log_hyperparams(as_mapping(self.config), start)
        self.bar = progress("Training", trainer.max_steps, "step", trainer.global_step, show=trainer.is_global_zero)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.bar.set_postfix_str(pl_module._progress_words(), refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: lightning.Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
