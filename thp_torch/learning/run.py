"""A training run from a config, which resumes wherever it was stopped."""

import logging
import signal
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from thp_torch.channels.fitting import check_unit_gain, fit_system
from thp_torch.channels.reader import load_channels
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike, check_writable
from thp_torch.files.configs import as_mapping, dump_config
from thp_torch.learning.config import ChannelFile, TrainConfig, earlier_config, read_config
from thp_torch.learning.data import ChannelData
from thp_torch.learning.module import PrecoderTraining, check_precision
from thp_torch.learning.processes import Stopped, StopTogether, cluster_plugins
from thp_torch.learning.resuming import (
    RESULT,
    RESUME,
    AtomicCheckpoints,
    SavedRun,
    Saving,
    check_same_config,
    saved_run,
)
from thp_torch.methods import is_checkpoint, precoder
from thp_torch.solvers.architecture import Architecture
from thp_torch.solvers.blocked import already_counted, count_blocked_users, warn_of_blocked_users
from thp_torch.solvers.checkpoints import load_checkpoint, load_weights, own_classes
from thp_torch.solvers.custom import built, is_layer_class
from thp_torch.solvers.iterative import Unfolded
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.progress import progress
from thp_torch.system import System

LOGS = "tensorboard"


def train(config: PathLike | Mapping[str, Any], out: PathLike | None = None, **changes: Any) -> Path:
    """Train as `thp-torch train` does, going on from the run in `out` if there is one. Returns the checkpoint's path.

    Args:
        config: a YAML file, the name of a shipped one, or a mapping of its keys.
        out: the run's folder; by default runs/ and the config's name.
        changes: keys in place of the config's. `channels` is a path, or a mapping of its keys. `loss` may be your
            function, and `network` your network, its class, a function of `system`, or the class of its layers.
    """
    folder = Path(out or Path("runs") / ("run" if isinstance(config, Mapping) else Path(config).stem)).expanduser()
    own = {key: changes.pop(key) for key in ("network", "loss") if callable(changes.get(key))}
    if isinstance(config, Mapping):
        own = {key: value for key, value in config.items() if callable(value) and key not in changes} | own
        config = {key: value for key, value in config.items() if not callable(value)}
    saved = saved_run(folder)
    settings = read_config(config, changes)
    if saved and (then := earlier_config(config, changes)) and replace(saved.config, network=then.network) == then:
        settings = then  # the run began when this shipped name stood for another config
    check_precision(settings.precision)
    check_writable(folder / RESULT)
    data = _data(settings)
    if saved is None and (folder / RESULT).exists():
        warnings.warn(f"{folder / RESULT} is from a run that cannot be resumed, and will be replaced.", stacklevel=2)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)  # for the first weights of a user's layers
        network = _network(settings, own.get("network"), data.scenarios[0].system, saved)
    if isinstance(network, Unfolded) and (settings.objective or settings.loss == "rate"):
        network.aim(settings.objective or "rate", network.user_weights)
    elif settings.objective:
        raise ValueError("objective is for an Unfolded network. Set that of your own precoder where you make it.")
    # What came as objects is recorded by name, to be compared on resuming.
    names: dict[str, Any] = {key: reference_to(thing) for key, thing in own.items()}
    if is_layer_class(own.get("network")) and isinstance(settings.network, Architecture):
        names["network"] = replace(settings.network, iteration=names["network"])
    settings = replace(settings, **names)
    settings = replace(settings, network=Architecture.of(network) or settings.network)
    if saved:
        check_same_config(saved.config, settings, folder)
        load_weights(network, saved.weights, str(folder / RESUME))
        print(f"Going on from step {saved.step} of {folder / RESUME}.")
    module = PrecoderTraining(
        network,
        own.get("loss", settings.loss),
        settings.learning_rate,
        layer_weight=settings.layer_weight,
        clip=settings.clip,
    )
    if _fit(module, data, settings, folder, saved).is_global_zero:
        module.save(folder / RESULT, dump_config(settings))
        print(f"Best validation loss {module.best_loss:.4f}; non-finite steps skipped: {module.skipped_steps}.")
        print(f"Wrote {folder / RESULT}. For the curves: tensorboard --logdir {folder / LOGS}")
    return folder / RESULT


def _fit(
    module: PrecoderTraining, data: ChannelData, config: TrainConfig, out: Path, saved: SavedRun | None
) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    saving, stopping = Saving(out, config, saved.step if saved else 0), StopTogether()
    # TensorBoard drops what a stopped run logged from `purge_step` on, since those steps come again.
    logger = TensorBoardLogger(out, name=LOGS, version="", default_hp_metric=False, purge_step=saving.step)
    logger.hparams = as_mapping(config)
    # A user's layers may leave weights unused in a step, which DDP must be told.
    parallel = "ddp" if Architecture.of(module.network) else "ddp_find_unused_parameters_true"
    trainer = lightning.Trainer(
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
        callbacks=[_Progress(config), saving, stopping],
        plugins=[AtomicCheckpoints(), *cluster_plugins(config.devices, config.nodes)],
    )
    with warnings.catch_warnings(), already_counted(), stopping:
        warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|`srun` command is available).*")
        try:
            trainer.fit(module, data, ckpt_path=out / RESUME if saved else None, weights_only=True)
        except (Stopped, SIGTERMException) as stop:
            words = (
                f"Stopped at step {trainer.global_step}. Run the same command again to go on from step {saving.step}."
            )
            if isinstance(stop, Stopped) and stop.number == signal.SIGINT:
                raise KeyboardInterrupt(words if trainer.is_global_zero else "") from None
            raise SystemExit(words if trainer.is_global_zero else 1) from None
    return trainer


def _data(config: TrainConfig) -> ChannelData:
    options: dict[str, Any] = {name: getattr(config, name) for name in ("snr_db", "error_std", "batch_size", "seed")}
    # Validation ends an epoch, so epochs are cut to divide the steps, and the last weights are validated.
    options["steps_per_epoch"] = max(n for n in range(1, config.validate_every + 1) if config.steps % n == 0)
    if config.channels is None:
        return ChannelData(config.scenarios, **options)
    file = config.channels
    channels = _load(file, file.path)
    validation = _load(file, file.validation_path) if file.validation_path else file.validation_share
    system = fit_system(
        channels.shape, file.streams, file.rx_chains, file.tx_chains, qam=file.qam, connection=file.connection
    )
    print(system)
    warn_of_blocked_users(count_blocked_users(system, CSI(channels, wideband=channels.ndim == 5)))
    return ChannelData(system, channels, validation, wideband=channels.ndim == 5, **options)


def _load(file: ChannelFile, path: str) -> torch.Tensor:
    options = {
        name: getattr(file, name)
        for name in ("variable", "axes", "subcarrier", "users", "shuffle", "drop_blocked", "conjugate", "normalize")
    }
    channels = load_channels(path, **options)
    check_unit_gain(channels, "Scale it with --normalize, or `normalize: true` in the config.")
    return channels


def _network(config: TrainConfig, own: Any, system: System, saved: SavedRun | None) -> nn.Module:
    """The network to train. `own` is what the caller gave in place of the config's."""
    shape = config.network if isinstance(config.network, Architecture) else Architecture()
    named = config.network if isinstance(config.network, str) else shape.iteration
    if own is None and (isinstance(config.network, str) or is_reference(named)):
        if not is_reference(named):
            raise ValueError(f"network must be a mapping or module:name; got {named!r}. For a trained one, use init.")
        own = imported(named)
    if config.init is None:
        if is_layer_class(own):
            return shape.network_of(own, system)
        return shape.network(system) if own is None else built(own, system)
    began_as = saved.config.network if saved and own is None else None
    if saved and isinstance(began_as, Architecture) and not is_reference(began_as.iteration):
        network = began_as.network(system)  # what `init` names may have changed since the run began
        network.aim(saved.objective, None)
        return network
    if is_checkpoint(config.init) and own_classes(config.init):
        return load_checkpoint(config.init, system, own)
    if own is not None:
        raise ValueError(f"init is {config.init}, a stock network, so it cannot start one of your own. Leave out one.")
    start = precoder(config.init, system)
    if not isinstance(start, Unfolded):
        raise ValueError(f"init must be a trained network or a checkpoint; {config.init} has no weights.")
    return start


class _Progress(lightning.Callback):
    """One bar for the whole run, where Lightning's would start again at each validation."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.logger and trainer.global_step == 0:
            trainer.logger.log_hyperparams(as_mapping(self.config), {"validation/loss": pl_module.best_loss})
        self.bar = progress("Training", trainer.max_steps, "step", trainer.global_step, show=trainer.is_global_zero)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.bar.set_postfix_str(f"best validation loss {pl_module.best_loss:.4f}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: lightning.Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
