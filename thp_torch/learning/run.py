"""A training run from a config, which resumes wherever it was stopped."""

import logging
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from thp_torch.files.access import PathLike, check_writable
from thp_torch.files.configs import as_mapping, dump_config
from thp_torch.learning.config import TrainConfig, earlier_config, read_config
from thp_torch.learning.data import ChannelData
from thp_torch.learning.module import PrecoderTraining, check_precision, initialise_lazy_weights
from thp_torch.learning.networks import as_recorded, init_digests, network_of, starts_from_own_result
from thp_torch.learning.processes import Stopped, StopTogether, cluster_plugins, launched_sizes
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
    saved_run,
    set_aside,
)
from thp_torch.learning.seeding import Seeding
from thp_torch.learning.sizing import LESS_MEMORY, check_pilots_suffice, check_step_fits
from thp_torch.learning.sources import data_of
from thp_torch.learning.state import network_state
from thp_torch.solvers.saving.architecture import Architecture
from thp_torch.solvers.saving.weights import load_weights
from thp_torch.support.memory import explaining_memory
from thp_torch.support.progress import progress
from thp_torch.support.seeds import own_draws, seed_global_generators, sionna_config


def train(
    config: PathLike | Mapping[str, Any], out: PathLike | None = None, *, restart: bool = False, **changes: Any
) -> Path:
    """Train as `thp-torch train` does, and return the path of the checkpoint.

    A run in `out` resumes, if its settings, channels and code are the same; more `steps` extend it. The caller's
    random generators are left as they were.

    Args:
        config: a YAML file, the name of a shipped one, or a mapping of its keys.
        out: the run's folder; by default runs/ and the config's name.
        restart: set the run in `out` aside, in a folder of its own, and train anew.
        changes: keys in place of the config's. `channels` is a path, or a mapping of its keys. `loss` may be your
            function, and `network` your network, its class, a function of `system`, or the class of its layers.

    >>> import tempfile
    >>> import thp_torch as thp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     thp.train({"network": {"layers": 2}, "steps": 2}, folder).name  # doctest: +ELLIPSIS
    Wrote ...
    'best.safetensors'
    """
    folder = Path(out or Path("runs") / ("run" if isinstance(config, Mapping) else Path(config).stem)).expanduser()
    own = {key: changes.pop(key) for key in ("network", "loss") if callable(changes.get(key))}
    if isinstance(config, Mapping):
        own = {key: value for key, value in config.items() if callable(value) and key not in changes} | own
        config = {key: value for key, value in config.items() if not callable(value)}
    saved = None if restart else saved_run(folder)
    with own_draws():  # this may import a user's module, and that Sionna, which reseeds torch
        settings = _settings(config, changes, saved)
    check_precision(settings.precision)
    check_writable(folder / RESULT)
    if restart and starts_from_own_result(settings, folder):
        raise ValueError(f"init is {settings.init}, which --restart would set aside. Give another --out.")
    with own_draws(), explaining_memory("Training", LESS_MEMORY):
        _run(settings, own, folder, saved, restart)
    return folder / RESULT


def _settings(config: PathLike | Mapping[str, Any], changes: Mapping[str, Any], saved: SavedRun | None) -> TrainConfig:
    settings = read_config(config, changes)
    earlier = earlier_config(config, changes)
    if saved and earlier and _began_with(saved, earlier):
        warnings.warn(
            f"The run resumes under `{config}` as release 0.1 shipped it, since it began so. For today's network, give "
            "--restart (restart=True).",
            stacklevel=3,
        )
        settings = earlier
    devices, nodes = launched_sizes(settings.devices, settings.nodes)
    return replace(settings, devices=devices, nodes=nodes)


def _began_with(saved: SavedRun, config: TrainConfig) -> bool:
    """Whether the run has this config. It has recorded the loss and the network, which a config may leave open."""
    return replace(saved.config, network=config.network) == replace(config, loss=config.loss or "mse")


def _run(config: TrainConfig, own: Mapping[str, Any], out: Path, saved: SavedRun | None, restart: bool) -> None:
    """All that can be refused comes before the first change to the folder."""
    data, files = data_of(config, saved)
    had_sionna = sionna_config() is not None
    network = _first_network(config, own.get("network"), data, saved)
    if not had_sionna and sionna_config() is not None:  # the user's code has imported it, and so reseeded torch
        network = _first_network(config, own.get("network"), data, saved)
    config = as_recorded(config, own, network)
    loss: Any = own.get("loss", config.loss)
    options = {name: getattr(config, name) for name in ("learning_rate", "layer_weight", "clip", "receivers")}
    module = PrecoderTraining(network, loss, **options)
    is_given = isinstance(own.get("network"), nn.Module) and config.init is None
    is_double = str(config.precision).startswith("64")
    provenance = Provenance(module, data, files | init_digests(config, out), is_given, is_double)
    check_pilots_suffice(network, data, config.receivers)
    provenance.probe()  # whatever the user's code imports when it runs is now there, before any step is seeded
    if saved:
        check_same_config(saved.config, config, out)
        provenance.check(saved.provenance, saved.weights, out / RESUME)
        load_weights(network, network_state(saved.weights), str(out / RESUME))
    saving = Saving(out, config, provenance, saved.step if saved else 0)
    stopping = StopTogether()
    trainer = _trainer(network, saving, stopping)
    check_step_fits(network, data, trainer.strategy.root_device)
    with claimed(out) if trainer.is_global_zero else nullcontext():
        if trainer.is_global_zero:
            _prepare(out, config, saved, restart)
        _fit(trainer, module, data, saving, stopping, resume=saved is not None)


def _first_network(config: TrainConfig, own: Any, data: ChannelData, saved: SavedRun | None) -> nn.Module:
    seed_global_generators(config.seed)  # for the first weights of a user's layers
    network = network_of(config, own, data.scenarios[0].system, saved)
    initialise_lazy_weights(network, lambda: data.trial_batch(data.scenarios[0], 2))
    return network


def _prepare(out: Path, config: TrainConfig, saved: SavedRun | None, restart: bool) -> None:
    """Say what happens to what the folder holds."""
    if saved:
        extended = f" The run is extended to {config.steps} steps." if config.steps > saved.config.steps else ""
        print(f"Resuming from step {saved.step} of {out / RESUME}.{extended}")
        if saved.step >= config.steps:
            print("That run is finished, so nothing is trained. Give more --steps to extend it, or --restart.")
    elif restart:
        set_aside(out)
    elif (out / RESULT).exists():
        warnings.warn(f"{out / RESULT} is from a run that cannot be resumed. A copy is set aside.", stacklevel=4)
        set_aside(out, keep_result=True)


def _fit(
    trainer: lightning.Trainer,
    module: PrecoderTraining,
    data: ChannelData,
    saving: Saving,
    stopping: StopTogether,
    resume: bool,
) -> None:
    out = saving.out
    with warnings.catch_warnings(), stopping:
        warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|`srun` command is available).*")
        try:
            trainer.fit(module, data, ckpt_path=out / RESUME if resume else None, weights_only=True)
        except (Stopped, SIGTERMException) as stop:
            words = (
                f"Stopped at step {trainer.global_step}. Run the same command again to resume from step {saving.step}."
            )
            raise stopping.ending(stop, words if trainer.is_global_zero else None) from None
        if trainer.is_global_zero:
            module.save(out / RESULT, dump_config(saving.config))
            skipped = f"Skipped {module.skipped_steps} steps that were not finite.\n" if module.skipped_steps else ""
            print(f"Wrote {out / RESULT}. For the curves: tensorboard --logdir {out / LOGS}")
            print(skipped + module.summary.words(module.loss, module.receivers))
        trainer.strategy.barrier()  # every rank may load the result when this returns
    if stopping.received:  # too late to stop the run, but the program that called it must not continue
        words = f"Stopped after the last step. The run is finished, and {out / RESULT} is written."
        raise stopping.ending(Stopped(stopping.received), words if trainer.is_global_zero else None)


def _trainer(network: nn.Module, saving: Saving, stopping: StopTogether) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    out = saving.out
    config = saving.config
    # TensorBoard drops what a stopped run logged from `purge_step` on, since those steps come again.
    first_new_step = saving.step + 1 if saving.step else 0
    logger = TensorBoardLogger(out, name=LOGS, version="", default_hp_metric=False, purge_step=first_new_step)
    logger.hparams = as_mapping(config)
    # A user's layers may leave weights unused in a step, which DDP must be told.
    parallel = "ddp" if Architecture.of(network) else "ddp_find_unused_parameters_true"
    return lightning.Trainer(
        accelerator=config.accelerator,
        devices=config.devices,
        num_nodes=config.nodes,
        strategy=parallel if config.devices * config.nodes > 1 else "auto",
        precision=config.precision,  # type: ignore[arg-type]
        max_steps=config.steps,
        max_epochs=-1,  # resuming counts an empty epoch, so only the steps can say when to stop
        num_sanity_val_steps=-1,  # so that the starting weights compete for the best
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

    def __init__(self, config: TrainConfig) -> None:
        self.config = config

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.logger and trainer.global_step == 0:
            start = {"validation/loss": pl_module.best_loss, "validation/measure": pl_module.summary.start}
            trainer.logger.log_hyperparams(as_mapping(self.config), start)
        self.bar = progress("Training", trainer.max_steps, "step", trainer.global_step, show=trainer.is_global_zero)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.bar.set_postfix_str(pl_module.summary.best_so_far(pl_module.loss), refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: lightning.Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
