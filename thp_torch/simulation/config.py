"""What the config of `thp-torch simulate` can say."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from thp_torch.channels.scenarios import CHANNEL_MODELS, Scenario
from thp_torch.files.access import PathLike
from thp_torch.files.configs import build, build_fields, config_content, find_config
from thp_torch.simulation.link_settings import Link
from thp_torch.solvers.options import FLAGS, checked_flags, those_set
from thp_torch.studies.sources import is_file_name
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import located
from thp_torch.system import System


@dataclass(frozen=True)
class SimulationConfig:
    """The keys are the arguments of `simulate`, but for `speed_kmh`, which lists the speeds of a sweep.

    Text in place of the channels, the link or the adapter is a name, or a path from the config's folder.
    """

    methods: tuple[str, ...] = ("linear-accelerated", "accelerated")
    channels: Scenario | tuple[Scenario, ...] | str = field(default_factory=lambda: Scenario(model="umi"))
    link: Link | str = field(default_factory=Link)
    snr_db: tuple[float, ...] | None = None
    speed_kmh: tuple[float, ...] | None = None
    drops: int | None = None
    tuning_drops: int | None = None
    seed: int = 0
    system: dict[str, Any] | None = None
    settings: dict[str, Any] | None = None
    adapter: str | None = None
    impairments: bool | None = None
    network: tuple[str, ...] | None = None
    objective: str | None = None
    weights: tuple[float, ...] | None = None
    feedback: bool | str | None = None
    subband: int | None = None
    rx_subband: int | None = None
    precision: str | None = None

    @staticmethod
    def read(name_or_file: PathLike | None) -> "SimulationConfig":
        """From a file or a shipped name; the defaults for None."""
        if name_or_file is None:
            return SimulationConfig()
        path = find_config(name_or_file, "links")
        with config_content(path) as content:
            if str(content.get("feedback")).lower() in ("true", "false"):  # in quotes, it would pass as a word
                content["feedback"] = build(bool, content["feedback"], "feedback")
            config: SimulationConfig = build(SimulationConfig, content)
            checked_flags(those_set(config, FLAGS))
            return replace(config, system=_written_sizes(content) or None)._beside(path.parent)

    def arguments(self) -> dict[str, Any]:
        """For `simulate`."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.speed_kmh:
            given["sweep"] = {"speed_kmh": given.pop("speed_kmh")}
        if not self.impairments:
            given.pop("impairments", None)
        return given

    def _beside(self, folder: Path) -> Self:
        """With its files taken from `folder`, and the name of a channel model as a Scenario."""

        def file_or_name(text: Any) -> Any:
            if not isinstance(text, str):
                return text
            path = folder / Path(text).expanduser()
            return str(path) if path.suffix or path.is_file() else text

        channels = file_or_name(self.channels)
        if isinstance(channels, str) and not is_file_name(channels):
            channels = Scenario(model=check_choice("channel model", channels.lower(), CHANNEL_MODELS))
        network = None if self.network is None else tuple(located(each, folder) for each in self.network)
        link = file_or_name(self.link)
        return replace(self, channels=channels, link=link, adapter=file_or_name(self.adapter), network=network)


def _written_sizes(content: dict[str, Any]) -> dict[str, Any]:
    """The sizes that the file states, in its Scenario or beside it. Unlike derived ones, they follow no flag."""
    scenario = content.get("channels")
    in_scenario = scenario.get("system", {}) if isinstance(scenario, dict) else {}
    beside_it = content.get("system") or {}
    return build_fields(System, in_scenario, "channels.system") | build_fields(System, beside_it, "system")
