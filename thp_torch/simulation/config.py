"""What the config of `thp-torch simulate` can say."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from thp_torch.channels.scenarios import CHANNEL_MODELS, Scenario
from thp_torch.files.access import PathLike
from thp_torch.files.configs import build, build_fields, config_content, find_config
from thp_torch.simulation.link_settings import Link
from thp_torch.simulation.scheme import Scheme
from thp_torch.solvers.options import FLAGS, checked_flags, those_set
from thp_torch.studies.sources import is_file_name
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import imported, is_reference, located
from thp_torch.system import System


@dataclass(frozen=True)
class SimulationConfig:
    """The keys are the arguments of `simulate`, but for `speed_kmh`, which lists the speeds of a sweep.

    Text in place of the channels, the link, the forecaster or the adapter is a name, or a path from the config's
    folder. `schemes` holds the arguments of each `Scheme` under its name. `methods` may name those, and by default
    lists them all.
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
    forecaster: str | None = None
    adapter: str | None = None
    impairments: bool | None = None
    network: tuple[str, ...] | None = None
    objective: str | None = None
    weights: tuple[float, ...] | None = None
    feedback: bool | str | None = None
    subband: int | None = None
    rx_subband: int | None = None
    precision: str | None = None
    schemes: dict[str, Any] | None = None
    sweep: dict[str, Any] | None = None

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
            if config.speed_kmh and config.sweep:
                raise ValueError("speed_kmh is a sweep too, and a simulation sweeps one thing. Leave one of them out.")
            if config.schemes:
                schemes = {name: _scheme(name, keys, path.parent) for name, keys in config.schemes.items()}
                methods = config.methods if "methods" in content else tuple(schemes)
                config = replace(config, methods=methods, schemes=schemes)
            return replace(config, system=_written_sizes(content) or None)._beside(path.parent)

    def arguments(self) -> dict[str, Any]:
        """For `simulate`."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if given.pop("schemes", None):
            given["methods"] = self.entries(self.methods)
        if self.speed_kmh:
            given["sweep"] = {"speed_kmh": given.pop("speed_kmh")}
        if not self.impairments:
            given.pop("impairments", None)
        return given

    def entries(self, names: Iterable[str]) -> dict[str, Any]:
        """Each of these methods under its name: the config's scheme of that name, if it has one."""
        return {name: (self.schemes or {}).get(name, name) for name in names}

    def _beside(self, folder: Path) -> Self:
        """With its files taken from `folder`, and the name of a channel model as a Scenario."""
        beside = partial(file_or_name, folder=folder)
        channels = beside(self.channels)
        if isinstance(channels, str) and not is_file_name(channels):
            channels = Scenario(model=check_choice("channel model", channels.lower(), CHANNEL_MODELS))
        network = None if self.network is None else tuple(located(each, folder) for each in self.network)
        link = beside(self.link)
        parts = {name: beside(getattr(self, name)) for name in ("forecaster", "adapter")}
        return replace(self, channels=channels, link=link, network=network, **parts)


def file_or_name(text: Any, folder: Path) -> Any:
    """The path from `folder`, if `text` is that of a file. All else stays as it is."""
    if not isinstance(text, str):
        return text
    path = folder / Path(text).expanduser()
    return str(path) if path.suffix or path.is_file() else text


def _scheme(name: str, keys: Any, folder: Path) -> Scheme:
    """A user's own function or module is given as `module:name`."""
    if not isinstance(keys, dict) or not isinstance(keys.get("method"), str):
        raise ValueError(f"schemes.{name} must be a mapping with a `method`, such as {{method: zf}}; got {keys!r}.")
    arguments: dict[str, Any] = {}
    for key, value in keys.items():
        check_choice(f"key in schemes.{name}:", key, [each.name for each in fields(Scheme)])
        if is_reference(value):
            reference = located(value, folder)
            arguments[key] = reference if key == "method" else imported(reference)
        else:
            arguments[key] = file_or_name(value, folder) if key in ("method", "forecaster", "adapter") else value
    try:
        return Scheme(**arguments)
    except TypeError as error:
        raise ValueError(f"schemes.{name}: {error}") from None


def _written_sizes(content: dict[str, Any]) -> dict[str, Any]:
    """The sizes that the file states, in its Scenario or beside it. Unlike derived ones, they follow no flag."""
    scenario = content.get("channels")
    in_scenario = scenario.get("system", {}) if isinstance(scenario, dict) else {}
    beside_it = content.get("system") or {}
    return build_fields(System, in_scenario, "channels.system") | build_fields(System, beside_it, "system")
