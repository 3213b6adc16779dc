"""What the config of `train_forecaster` can say."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from thp_torch.channels.scenarios import Scenario
from thp_torch.files.access import PathLike
from thp_torch.files.configs import as_mapping, build, find_config, load_config
from thp_torch.learning.forecast_losses import FORECAST_LOSSES
from thp_torch.simulation.config import file_or_name
from thp_torch.simulation.link_settings import as_link, check_used
from thp_torch.support.checks import check_choice, check_count, check_number, check_range
from thp_torch.support.importing import located
from thp_torch.system import System

FEWEST_DROPS = 2  # one to train on, and one to validate on


@dataclass(frozen=True)
class MixturePart:
    """One link of a mixture. What it leaves out comes from the config, and its `link` changes the config's."""

    channels: Scenario | str | None = None
    system: dict[str, Any] | None = None
    link: dict[str, Any] = field(default_factory=dict)
    snr_db: tuple[float, float] | None = None
    drops: int | None = None
    batch_size: int | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class ForecasterConfig:
    """One training run of a forecaster. docs/forecaster.md explains each key."""

    trains: ClassVar[str] = "forecaster"
    precision: ClassVar[str] = "32-true"

    network: str | None = None
    init: str | None = None
    loss: str = "error"
    precoder: str | None = None
    channels: Scenario | str = "umi"
    system: dict[str, Any] | None = None
    link: dict[str, Any] = field(default_factory=dict)
    snr_db: tuple[float, float] = (0.0, 30.0)
    drops: int = 128
    mixture: tuple[MixturePart, ...] | None = None
    steps: int = 300
    batch_size: int = 2
    learning_rate: float = 0.01
    validate_every: int = 100
    seed: int = 0
    devices: int = 1
    nodes: int = 1
    accelerator: str = "cpu"

    def __post_init__(self) -> None:
        for name in ("steps", "validate_every", "devices", "nodes"):
            check_count(name, getattr(self, name))
        check_count("seed", self.seed, least=0)
        check_number("learning_rate", self.learning_rate, 0, strict=True)
        check_choice("loss", self.loss, FORECAST_LOSSES)
        if self.precoder is not None and self.loss != "throughput":
            raise ValueError('`precoder` has an effect only with loss="throughput". Set that, or leave it out.')
        for part in self.parts():
            check_count("drops", part.drops, least=FEWEST_DROPS)
            check_count("batch_size", part.batch_size)
            check_number("weight", part.weight, 0, strict=True)
            check_range("snr_db", part.snr_db)
        links = [as_link(part.link) for part in self.parts()]
        check_used(self.link, links)
        for part, link in zip(self.mixture or (), links, strict=False):
            check_used(part.link, [link])

    def parts(self) -> list[MixturePart]:
        """The links to train on, with nothing left out."""
        return [
            MixturePart(
                channels=part.channels or self.channels,
                system=(self.system or {}) | (part.system or {}) or None,
                link=self.link | part.link,
                snr_db=part.snr_db or self.snr_db,
                drops=self.drops if part.drops is None else part.drops,
                batch_size=self.batch_size if part.batch_size is None else part.batch_size,
                weight=part.weight,
            )
            for part in self.mixture or [MixturePart()]
        ]

    def beside(self, folder: Path) -> Self:
        """With its files taken from `folder`."""
        mixture = self.mixture and tuple(
            replace(part, channels=file_or_name(part.channels, folder)) for part in self.mixture
        )
        files = {name: file_or_name(getattr(self, name), folder) for name in ("init", "precoder", "channels")}
        return replace(self, network=self.network and located(self.network, folder), mixture=mixture, **files)


def read_forecaster_config(source: PathLike | None, changes: Mapping[str, Any]) -> ForecasterConfig:
    """The config in a file or of a shipped name, or the defaults, with `changes` in place of its values."""
    config = ForecasterConfig()
    if source is not None:
        path = find_config(source, "forecasters")
        config = load_config(ForecasterConfig, path).beside(path.parent)
    changes = dict(changes)
    if "link" in changes and not isinstance(changes["link"], Mapping):
        changes["link"] = as_link(changes["link"])._changes()
    if isinstance(changes.get("system"), System):
        changes["system"] = as_mapping(changes["system"])
    if isinstance(changes.get("channels"), Path):
        changes["channels"] = str(changes["channels"])
    if config.mixture and "mixture" not in changes and changes.keys() & {"channels", "system", "link"}:
        raise ValueError(
            f"The mixture in `{source}` has its own channels, sizes and links. To train on yours, leave that config "
            'out. init="learned-forecast" starts from the shipped weights.'
        )
    changed: ForecasterConfig = build(ForecasterConfig, as_mapping(config) | changes)
    return changed
