"""What a training config can say."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol

from thp_torch.channels.ageing import Ageing
from thp_torch.channels.reading.fitting import kept_for_other_channels
from thp_torch.channels.scenarios import Scenario
from thp_torch.files.access import PathLike, shipped
from thp_torch.files.configs import as_mapping, build, find_config, load_config
from thp_torch.learning.clipping import MOST_OVER_MEDIAN
from thp_torch.learning.losses import EVERY_LAYER
from thp_torch.link.receivers import check_receivers
from thp_torch.solvers.custom import is_layer_class
from thp_torch.solvers.options import NAMES, those_set
from thp_torch.solvers.saving.architecture import Architecture
from thp_torch.support.checks import check_count
from thp_torch.support.importing import imported, is_reference, located


class RunConfig(Protocol):
    """What the Trainer and the run's folder need of a config, whatever it trains."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    trains: ClassVar[str]

    @property
    def steps(self) -> int: ...
    @property
    def validate_every(self) -> int: ...
    @property
    def seed(self) -> int: ...
    @property
    def devices(self) -> int: ...
    @property
    def nodes(self) -> int: ...
    @property
    def accelerator(self) -> str: ...
    @property
    def precision(self) -> int | str: ...


@dataclass(frozen=True)
class ChannelFile:
    """A user's own channels. The keys are those of `load_channels` and of `thp-torch design`."""

    path: str
    validation_path: str | None = None
    validation_share: float = 0.1
    variable: str | None = None
    axes: str | None = None
    subcarrier: int | str | None = None
    users: int | None = None
    conjugate: bool = False
    normalize: bool = False
    streams: int | tuple[int, ...] | None = None
    rx_chains: int | tuple[int, ...] | None = None
    tx_chains: int | None = None
    qam: int | tuple[int, ...] = 16
    shuffle: int | None = None
    drop_blocked: bool = False
    connection: str | tuple[tuple[int, ...], ...] = "full"
    uplink: bool = False
    station: int | None = None
    power_limit: str = "total"


@dataclass(frozen=True)
class TrainConfig:
    """One training run. docs/training.md explains each key."""

    trains: ClassVar[str] = "precoder"

    network: Architecture | str = field(default_factory=Architecture)
    init: str | None = None
    loss: str | None = None
    objective: str | None = None
    feedback: bool | str | None = None
    subband: int | None = None
    rx_subband: int | None = None
    steps: int = 300
    learning_rate: float = 0.04
    layer_weight: float = EVERY_LAYER
    clip: float = MOST_OVER_MEDIAN
    batch_size: int = 32
    subcarriers_per_step: int | None = None
    validate_every: int = 50
    seed: int = 0
    snr_db: tuple[float, float] = (0.0, 30.0)
    error_std: tuple[float, float] = (0.0, 0.2)
    scenarios: tuple[Scenario, ...] = (Scenario(),)
    channels: ChannelFile | None = None
    receivers: str | int = "designed"
    ageing: Ageing | None = None
    devices: int = 1
    nodes: int = 1
    accelerator: str = "cpu"
    precision: int | str = "32-true"
    uses_per_drop: int | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "validate_every", "devices", "nodes"):
            check_count(name, getattr(self, name))
        object.__setattr__(self, "receivers", check_receivers(self.receivers))

    def options(self) -> dict[str, Any]:
        """The network's options that this config sets. Its `precision` is Lightning's, and so none of them."""
        return those_set(self, [name for name in NAMES if name != "precision"])

    def unused(self, content: dict[str, Any]) -> str | None:
        """Words for the keys of a file that another key overrules."""
        if self.channels is not None and self.scenarios != TrainConfig.scenarios:
            return "scenarios is ignored, since channels is given."
        return None

    def beside(self, folder: Path) -> "TrainConfig":
        """With relative paths, and modules that lie there, taken from `folder`, where the config lies."""

        def resolved(path: str) -> str:
            return str((folder / Path(path).expanduser()).resolve())

        file = self.channels
        if file is not None:
            file = replace(
                file, path=resolved(file.path), validation_path=file.validation_path and resolved(file.validation_path)
            )
        init = resolved(self.init) if self.init and Path(self.init).suffix else self.init
        network = self.network
        if isinstance(network, str):
            network = located(network, folder)
        else:
            network = replace(network, iteration=located(network.iteration, folder))
        return replace(self, channels=file, init=init, network=network, loss=self.loss and located(self.loss, folder))


def read_config(source: PathLike | Mapping[str, Any], changes: Mapping[str, Any]) -> TrainConfig:
    """The config in a file, of a shipped name, or of a mapping, with `changes` in place of its values.

    `channels` among the changes is a path, or a mapping of the keys to change. A file that takes the place of the
    config's scenarios keeps the sizes that all of those set.
    """
    config = _as_written(source)
    return _changed(config, changes, _sizes_of_scenarios(config))


def earlier_configs(source: PathLike | Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, TrainConfig]:
    """What `read_config` gave in earlier releases, each under words for how it differs."""
    found = {}
    config = _as_written(source)
    if changes.get("channels") is not None and _sizes_of_scenarios(config):
        found["without the sizes of its config's scenarios"] = _changed(config, changes, sizes={})
    if not isinstance(source, Mapping) and find_config(source).resolve().parent == shipped("configs"):
        path = shipped("configs") / "earlier" / find_config(source).name
        if path.is_file():
            found[f"under `{source}` as release 0.1 shipped it"] = _changed(_as_written(path), changes, sizes={})
    return found


def _as_written(source: PathLike | Mapping[str, Any]) -> TrainConfig:
    if isinstance(source, Mapping):
        return _changed(TrainConfig(), {key: source[key] for key in source if key != "version"}, sizes={})
    path = find_config(source)
    return load_config(TrainConfig, path).beside(path.parent)


def _sizes_of_scenarios(config: TrainConfig) -> dict[str, Any]:
    """What all of the scenarios set alike, if the config draws its channels from those."""
    if config.channels is not None or not config.scenarios:
        return {}
    first, *others = (kept_for_other_channels(each.system) for each in config.scenarios)
    return {name: value for name, value in first.items() if all(other.get(name) == value for other in others)}


def _changed(config: TrainConfig, changes: Mapping[str, Any], sizes: Mapping[str, Any]) -> TrainConfig:
    """`sizes` are for a channel file among the changes, where that gives none of its own."""
    changes = dict(changes)
    file = changes.get("channels")
    if file is not None:
        file = dict(file) if isinstance(file, Mapping) else {"path": file}
        if config.channels is None and "path" not in file:
            raise ValueError("The options for a channel file need --channels. Drawn channels are set in the config.")
        changes["channels"] = (as_mapping(config.channels) if config.channels else dict(sizes)) | file
    if isinstance(changes.get("ageing"), Mapping) and config.ageing:
        changes["ageing"] = as_mapping(config.ageing) | dict(changes["ageing"])
    if isinstance(changes.get("network"), str) and isinstance(config.network, Architecture):
        named = changes["network"]
        if is_reference(named) and is_layer_class(imported(named)):  # the config still says how many
            changes["network"] = replace(config.network, iteration=named)
    changed = build(TrainConfig, as_mapping(config) | changes)
    # An `init` stays as it was typed, which is how a run that is to be resumed has recorded it.
    return replace(changed.beside(Path.cwd()), init=changed.init)
