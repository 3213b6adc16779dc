"""What a training config can say."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from thp_torch.channels.scenarios import Scenario
from thp_torch.solvers.checkpoints import Architecture
from thp_torch.support.checks import check_count


@dataclass(frozen=True)
class ChannelFile:
    """A user's own channels. The keys are those of `load_channels` and of `thp-torch design`."""

    path: str
    validation_path: str | None = None
    validation_share: float = 0.1
    variable: str | None = None
    axes: str | None = None
    subcarrier: int | None = None
    users: int | None = None
    conjugate: bool = False
    normalize: bool = False
    streams: int | tuple[int, ...] | None = None
    rx_chains: int | tuple[int, ...] | None = None
    tx_chains: int | None = None
    qam: int = 16


@dataclass(frozen=True)
class TrainConfig:
    """One training run. docs/training.md explains each key."""

    network: Architecture = field(default_factory=Architecture)
    init: str | None = None
    loss: str = "mse"
    steps: int = 300
    learning_rate: float = 0.04
    batch_size: int = 32
    validate_every: int = 50
    seed: int = 0
    snr_db: tuple[float, float] = (0.0, 30.0)
    error_std: tuple[float, float] = (0.0, 0.2)
    scenarios: tuple[Scenario, ...] = (Scenario(),)
    channels: ChannelFile | None = None
    devices: int = 1
    nodes: int = 1
    accelerator: str = "cpu"
    precision: int | str = "32-true"

    def __post_init__(self) -> None:
        for name in ("steps", "validate_every", "devices", "nodes"):
            check_count(name, getattr(self, name))

    def beside(self, folder: Path) -> "TrainConfig":
        """With relative paths taken from `folder`, where the config lies."""

        def resolved(path: str) -> str:
            return str((folder / Path(path).expanduser()).resolve())

        file = self.channels
        if file is not None:
            file = replace(
                file, path=resolved(file.path), validation_path=file.validation_path and resolved(file.validation_path)
            )
        return replace(
            self, channels=file, init=resolved(self.init) if self.init and Path(self.init).suffix else self.init
        )
