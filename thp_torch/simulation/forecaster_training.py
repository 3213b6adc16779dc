"""Training a forecaster on the link of `simulate`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from thp_torch.channels.forecasting.learned.forecaster import Forecaster, load_forecaster_weights
from thp_torch.channels.scenarios import Scenario
from thp_torch.files.access import PathLike, check_writable
from thp_torch.learning.forecast_data import ForecastData
from thp_torch.learning.forecast_training import ForecastProvenance, ForecastTraining, check_learns, fit_forecaster
from thp_torch.learning.processes import launched_sizes
from thp_torch.learning.resuming import RESULT, SavedRun, check_same_config, saved_run, steps_per_epoch
from thp_torch.simulation.forecaster_config import ForecasterConfig, read_forecaster_config
from thp_torch.simulation.forecaster_drops import exact_drops, source_of
from thp_torch.simulation.histories import Histories
from thp_torch.simulation.link_settings import as_link
from thp_torch.simulation.remarks import on_link_of_histories
from thp_torch.solvers.saving.digests import digest, weights_digest
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.memory import explaining_memory
from thp_torch.support.progress import progress
from thp_torch.support.seeds import own_draws, seed_global_generators

USUAL_PRECODER = "unfolded-link"
GIVEN_HISTORIES = "your histories"  # what a config records in place of an array
MOST_PARTS = 1000  # of a mixture; each has a seed of its own


def train_forecaster(
    config: PathLike | Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    *,
    restart: bool = False,
    **changes: Any,
) -> Path:
    """Train a `Forecaster`, or your own, on the link of `simulate`. It returns the path of the best weights.

    The drops are drawn once, and each step adds new noise to their soundings. `simulate` never counts them: of
    your own histories, they are the last third. As with `train`, a run in `out` resumes, and more `steps` extend it.

    Args:
        config: a YAML file, "learned-forecast" for that of the shipped weights, or a mapping of its keys.
        out: the run's folder; by default runs/ and the config's name, or runs/forecaster.
        restart: set the run in `out` aside, in a folder of its own, and train anew.
        changes: keys in place of the config's. `channels`, `system` and `link` are as for `simulate`, and `snr_db` is
            a range. `loss` is "error", or "throughput" after a frozen `precoder`. `init` names the weights to start
            from. `network` is your own module or its class, which is called like `forecast`; a module is left with
            the best weights.

    >>> import tempfile
    >>> import thp_torch as thp
    >>> small = {"channels": "ray", "system": {"users": 1, "tx_antennas": 8}, "link": {"subcarriers": 4}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = thp.train_forecaster(small, folder, drops=2, steps=1)  # doctest: +ELLIPSIS
    ...     forecaster = thp.Forecaster.load(path)
    Wrote ...
    """
    if isinstance(config, Mapping):
        changes = {key: value for key, value in config.items() if key != "version"} | changes
        config = None
    folder = Path(out or Path("runs") / ("forecaster" if config is None else Path(config).stem)).expanduser()
    network = changes.get("network")
    if callable(network):
        changes["network"] = reference_to(network)
    histories = None
    if not isinstance(changes.get("channels", ""), str | os.PathLike | Scenario | Mapping):
        histories = changes["channels"]
        changes["channels"] = GIVEN_HISTORIES
    settings = read_forecaster_config(config, changes)
    devices, nodes = launched_sizes(settings.devices, settings.nodes)
    settings = replace(settings, devices=devices, nodes=nodes)

    saved = None if restart else saved_run(folder, ForecasterConfig)
    if saved:  # before the drops are drawn, which takes long
        check_same_config(saved.config, settings, folder)
    check_writable(folder / RESULT)
    if restart and _starts_from_own_result(settings, folder):
        raise ValueError(f"init is {settings.init}, which restart=True would set aside. Give another `out`.")
    with own_draws(), explaining_memory("Training", "Lower batch_size or drops."):
        _run(settings, network if callable(network) else None, histories, folder, saved, restart)
    return folder / RESULT


def _run(
    config: ForecasterConfig, own_network: Any, histories: Any, out: Path, saved: SavedRun | None, restart: bool
) -> None:
    """All that can be refused comes before the first change to the folder."""
    network = _first_network(config, own_network)
    files = {}
    if config.init is not None and not _starts_from_own_result(config, out):
        files["the weights in init"] = weights_digest(network)
    data, digests = _data(config, histories, saved)
    check_learns(network, config.loss, data)
    module = ForecastTraining(network, config.loss, config.learning_rate)
    is_given = isinstance(own_network, nn.Module) and config.init is None
    provenance = ForecastProvenance(module, data, files | digests, is_given)
    fit_forecaster(module, data, config, provenance, out, saved, restart)


def _first_network(config: ForecasterConfig, own: Any) -> nn.Module:
    maker = own
    if own is None:
        if config.network is not None and not is_reference(config.network):
            raise ValueError(f"network is your own module, as module:name; got {config.network}. Give weights as init.")
        maker = Forecaster if config.network is None else imported(config.network)
    seed_global_generators(config.seed)
    network = maker if isinstance(maker, nn.Module) else maker()
    if not isinstance(network, nn.Module) or next(network.parameters(), None) is None:
        raise TypeError(f"Only a module with weights can be trained; got {type(network).__name__}.")
    if config.init is not None:
        load_forecaster_weights(network, config.init)
    return network


def _data(config: ForecasterConfig, histories: Any, saved: SavedRun | None) -> tuple[ForecastData, dict[str, str]]:
    """The data, and the digest of each part that has a user's own histories."""
    parts = config.parts()
    sources = []
    digests = {}
    for place, part in enumerate(parts):
        channels = histories if part.channels == GIVEN_HISTORIES else part.channels
        source = source_of(part, channels, seed=MOST_PARTS * (config.seed + 1) + place)
        sources.append(source)
        if isinstance(source.channels, Histories):
            name = GIVEN_HISTORIES if channels is histories else f"the histories in {Path(str(channels)).name}"
            digests[name] = digest(source.channels.tracks)
            for remark in on_link_of_histories(source.link, asked=as_link(part.link)):
                warnings.warn(remark, stacklevel=4)
    method = (config.precoder or USUAL_PRECODER) if config.loss == "throughput" else None
    with progress("Drawing", sum(source.tuning_drops for source in sources), "drop") as bar:
        links = [exact_drops(source, part, method, bar.update) for source, part in zip(sources, parts, strict=True)]
    return ForecastData(links, steps_per_epoch(config, saved), config.seed), digests


def _starts_from_own_result(config: ForecasterConfig, out: Path) -> bool:
    return config.init is not None and Path(config.init).expanduser().resolve() == (out / RESULT).resolve()
