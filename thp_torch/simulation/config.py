"""What the config of `thp-torch simulate` can say."""

from dataclasses import dataclass, field
from typing import Any

from thp_torch.channels.scenarios import Scenario
from thp_torch.files.access import PathLike
from thp_torch.files.configs import find_config, load_config
from thp_torch.simulation.link import Link


@dataclass(frozen=True)
class SimulationConfig:
    """The keys are the arguments of `simulate`, but for `speed_kmh`, which lists the speeds of a sweep."""

    methods: tuple[str, ...] = ("linear-accelerated", "accelerated")
    channels: Scenario | tuple[Scenario, ...] = field(default_factory=lambda: Scenario(model="umi"))
    link: Link = field(default_factory=Link)
    snr_db: tuple[float, ...] | None = None
    speed_kmh: tuple[float, ...] | None = None
    drops: int | None = None
    tuning_drops: int | None = None
    seed: int = 0

    @staticmethod
    def read(name_or_file: PathLike | None) -> "SimulationConfig":
        """From a file or a shipped name; the defaults for None."""
        if name_or_file is None:
            return SimulationConfig()
        return load_config(SimulationConfig, find_config(name_or_file, "links"))

    def arguments(self) -> dict[str, Any]:
        """For `simulate`."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.speed_kmh:
            given["sweep"] = {"speed_kmh": given.pop("speed_kmh")}
        return given
