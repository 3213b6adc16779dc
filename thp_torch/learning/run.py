"""A training run from a config, which resumes wherever it was stopped."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from thp_torch.files.access import PathLike, check_writable
from thp_torch.learning.config import TrainConfig, earlier_configs, read_config
from thp_torch.learning.data import ChannelData
from thp_torch.learning.fitting import Run
from thp_torch.learning.module import PrecoderTraining, initialise_lazy_weights
from thp_torch.learning.networks import as_recorded, init_digests, network_of, starts_from_own_result
from thp_torch.learning.optimisation import check_precision
from thp_torch.learning.processes import launched_sizes
from thp_torch.learning.provenance import PrecoderProvenance
from thp_torch.learning.resuming import RESULT, SavedRun, saved_run
from thp_torch.learning.sizing import LESS_MEMORY, check_pilots_suffice, check_step_fits
from thp_torch.learning.sources import data_of
from thp_torch.solvers.saving.architecture import Architecture
from thp_torch.support.memory import explaining_memory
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
    saved = None if restart else saved_run(folder, TrainConfig)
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
    for difference, earlier in earlier_configs(config, changes).items():
        if saved and _began_with(saved, earlier) and not _began_with(saved, settings):
            warnings.warn(
                f"The run resumes {difference}, since it began so. To train as today, give --restart (restart=True).",
                stacklevel=3,
            )
            settings = earlier
    if saved and settings.uses_per_drop is None:  # a run of an earlier release keeps drawing for every step
        settings = replace(settings, uses_per_drop=saved.config.uses_per_drop)
    devices, nodes = launched_sizes(settings.devices, settings.nodes)
    return replace(settings, devices=devices, nodes=nodes)


def _began_with(saved: SavedRun, config: TrainConfig) -> bool:
    """Whether the run has this config. The loss, the network and the steps are checked when it resumes."""
    recorded = replace(saved.config, network=config.network, loss=config.loss, steps=config.steps)
    return replace(recorded, uses_per_drop=config.uses_per_drop) == config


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
    provenance = PrecoderProvenance(module, data, files | init_digests(config, out), is_given, is_double)
    check_pilots_suffice(network, data, config.receivers)
    provenance.probe()  # whatever the user's code imports when it runs is now there, before any step is seeded
    run = Run(module, config, provenance, out, saved, uses_all_weights=Architecture.of(network) is not None)
    check_step_fits(network, data, run.trainer.strategy.root_device)
    run.fit(data, restart)


def _first_network(config: TrainConfig, own: Any, data: ChannelData, saved: SavedRun | None) -> nn.Module:
    seed_global_generators(config.seed)  # for the first weights of a user's layers
    network = network_of(config, own, data.scenarios[0].system, saved)
    initialise_lazy_weights(network, lambda: data.trial_batch(data.scenarios[0], 2))
    return network
