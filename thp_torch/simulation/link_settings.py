"""The settings of a coded link."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from thp_torch.channels.forecasting import MOST_SOUNDINGS
from thp_torch.channels.scenarios import Scenario
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike
from thp_torch.files.configs import build, find_config, load_config
from thp_torch.link.mcs import check_table
from thp_torch.simulation.chunks import SlotTiming
from thp_torch.simulation.drawn import DrawnChunk
from thp_torch.simulation.sounding import Sounding, sound
from thp_torch.sionna.models import sionna_defaults
from thp_torch.support.checks import check_count, check_number, check_range

CYCLIC_PREFIX = 1 / 14  # of an OFDM symbol's useful time, as in NR
SOUNDING_FIELDS = ("soundings", "interval_ms", "age_ms", "sounding_noise")


class Drops(NamedTuple):
    """Some placements of the users."""

    soundings: CSI  # all that the base station knows: [drops, times, subcarriers], with their noise
    channel: Tensor  # the truth from the slot's first symbol to its last, [drops, times, subcarriers, users, rx, tx]


@dataclass(frozen=True)
class Link:
    """The settings of the coded link of `simulate`. The defaults are four resource blocks for users that walk.

    Attributes:
        subcarriers, spacing_hz, symbols: the grid of one slot.
        subband: the number of neighbouring subcarriers for which a user learns one filter.
        speed_kmh: one speed, or the range from which each user draws its own.
        soundings, interval_ms: how many the base station has, and the time between two.
        age_ms: from the last sounding to the middle of the slot.
        sounding_noise: its standard deviation, relative to the channels' root mean square.
        mcs_table: of TS 38.214, as for `select_mcs`.

    >>> import thp_torch as thp
    >>> drops = thp.Link(subcarriers=12, speed_kmh=(0, 10)).draw(thp.Scenario(model="ray"), 3)
    >>> drops.soundings.channel.shape, drops.channel.shape
    (torch.Size([3, 8, 12, 4, 8, 32]), torch.Size([3, 2, 12, 4, 8, 32]))
    """

    subcarriers: int = 48
    spacing_hz: float = 120e3
    symbols: int = 14
    subband: int = 48
    speed_kmh: tuple[float, float] = (3.0, 3.0)
    soundings: int = 8
    interval_ms: float = 2.0
    age_ms: float = 2.0
    sounding_noise: float = 0.1
    mcs_table: int = 2

    def __post_init__(self) -> None:
        for name in ("subcarriers", "symbols", "subband"):
            check_count(name, getattr(self, name), least=2)
        for name in ("spacing_hz", "interval_ms"):
            check_number(name, getattr(self, name), 0, strict=True)
        for name in ("age_ms", "sounding_noise"):
            check_number(name, getattr(self, name), 0)
        check_count("soundings", self.soundings, least=2, most=MOST_SOUNDINGS)
        check_table(self.mcs_table)
        vars(self)["speed_kmh"] = tuple(sorted(check_range("speed_kmh", self.speed_kmh, 0)))

    def draw(self, channels: Scenario | str = "umi", count: int = 16, seed: int = 0) -> Drops:
        """`count` drops of a Scenario, or of the model of that name, on this link's subcarriers.

        Returns:
            `soundings`, a CSI [drops, times, subcarriers] as `forecast` takes it; and `channel`, the truth at equally
            spaced times from the slot's first symbol to its last, [drops, times, subcarriers, users, rx, tx]. Two
            times are enough unless the users are fast.
        """
        scenario = Scenario(model=channels) if isinstance(channels, str) else channels
        link = self._with_spacing_of(scenario)
        chunk = link._drawn_chunk(scenario, count, seed)
        return Drops(sound(chunk, link._sounding()), chunk.channel)

    def _with_spacing_of(self, scenario: Scenario) -> Self:
        """A spacing that only the scenario sets becomes the link's."""
        if scenario.spacing_hz in (Scenario.spacing_hz, self.spacing_hz):
            return self
        if self.spacing_hz != Link.spacing_hz:
            raise ValueError(
                f"The Scenario has a spacing_hz of {scenario.spacing_hz:g}, and the link one of {self.spacing_hz:g}. "
                "Set it in one of them only."
            )
        return replace(self, spacing_hz=scenario.spacing_hz)

    def _drawn_chunk(self, scenario: Scenario, count: int, seed: int) -> DrawnChunk:
        on_grid = replace(scenario, subcarriers=self.subcarriers, spacing_hz=self.spacing_hz)
        return DrawnChunk(on_grid, count, seed, self.speed_kmh, self._timing(), self._sounding().times_ms())

    def _sounding(self) -> Sounding:
        return Sounding(self.soundings, self.interval_ms, self.age_ms, self.sounding_noise)

    def _timing(self) -> SlotTiming:
        return SlotTiming(self.symbols, symbol_ms=1e3 * (1 + CYCLIC_PREFIX) / self.spacing_hz)

    def _elements(self) -> int:
        """The resource elements of a slot."""
        return self.symbols * self.subcarriers

    def _grid(self) -> Any:
        with sionna_defaults() as phy:
            return phy.ofdm.ResourceGrid(self.symbols, self.subcarriers, self.spacing_hz)


def as_link(link: Link | Mapping[str, Any] | PathLike | None) -> Link:
    """From a Link, a mapping of its attributes, or a YAML file of them."""
    if isinstance(link, Link):
        return link
    if isinstance(link, str | os.PathLike):
        return load_config(Link, find_config(link))
    return build(Link, dict(link or {}), "link")
