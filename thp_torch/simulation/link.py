"""The settings of a coded link, and the drops that it is run on."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.ageing import Ageing
from thp_torch.channels.scenarios import LIGHT_SPEED, USUAL_CARRIER_HZ, Scenario, seeded
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike
from thp_torch.files.configs import build, find_config, load_config
from thp_torch.link.mcs import check_table
from thp_torch.sionna.models import sionna_phy
from thp_torch.support.checks import check_count, check_number, check_range

CYCLIC_PREFIX = 1 / 14  # of an OFDM symbol, as in NR


class Drops(NamedTuple):
    """Some placements of the users."""

    soundings: CSI  # all that the base station knows: [drops, times, subcarriers], with their noise
    channel: Tensor  # the truth at the slot's first and last symbol, [drops, 2, subcarriers, users, rx, tx]


@dataclass(frozen=True)
class Link:
    """The settings of the coded link of `simulate`. The defaults are four resource blocks for users that walk.

    Attributes:
        subcarriers, spacing_hz, symbols: the grid of one slot.
        subband: the number of neighbouring subcarriers for which a user learns one filter.
        speed_kmh: one speed, or the range from which each user draws its own.
        soundings, interval_ms: how many the base station has, and the time between two.
        age_ms: from the last sounding to the middle of the slot; a multiple of `interval_ms`.
        sounding_noise: its standard deviation, on channels with a mean gain of 1.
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
        check_number("spacing_hz", self.spacing_hz, 0, strict=True)
        check_number("sounding_noise", self.sounding_noise, 0)
        check_table(self.mcs_table)
        vars(self)["speed_kmh"] = tuple(sorted(check_range("speed_kmh", self.speed_kmh, 0)))
        self._ageing()

    def draw(self, channels: Scenario | str = "umi", count: int = 16, seed: int = 0) -> Drops:
        """`count` drops of a Scenario, or of the model of that name, on this link's subcarriers.

        Returns:
            `soundings`, a CSI [drops, times, subcarriers] as `forecast` takes it; and `channel`, the truth at the
            slot's first and last symbol, [drops, 2, subcarriers, users, rx, tx].
        """
        scenario = Scenario(model=channels) if isinstance(channels, str) else channels
        scenario = replace(scenario, subcarriers=self.subcarriers, spacing_hz=self.spacing_hz)
        generator = seeded(seed)
        half_ms = 500 * (self.symbols - 1) * (1 + CYCLIC_PREFIX) / self.spacing_hz
        low, high = (speed / 3.6 * (scenario.carrier_hz or USUAL_CARRIER_HZ) / LIGHT_SPEED for speed in self.speed_kmh)
        history = scenario.history(count, generator, [*self._ageing().times_ms()[:-1], -half_ms, half_ms], (low, high))
        return Drops(self._sounded(history[:, :-2], generator), history[:, -2:].clone())

    def _from_histories(self, histories: Tensor, seed: int) -> Drops:
        """From a user's [drops, times, subcarriers, ...]. The slot meets the last time, and does not change."""
        picked = self._ageing().picked(histories)
        return Drops(self._sounded(picked[:, :-1], seeded(seed)), picked[:, [-1, -1]])

    def _sounded(self, exact: Tensor, generator: torch.Generator) -> CSI:
        csi = CSI(exact, error_std=self.sounding_noise, wideband=True)
        return csi.with_channel(csi.sample_channel(generator) * (exact != 0).any(-1, keepdim=True))

    def _ageing(self) -> Ageing:
        return Ageing(self.age_ms, True, self.soundings, self.interval_ms)

    def _grid(self) -> Any:
        return sionna_phy().ofdm.ResourceGrid(self.symbols, self.subcarriers, self.spacing_hz)


def as_link(link: Link | Mapping[str, Any] | PathLike | None) -> Link:
    """From a Link, a mapping of its attributes, or a YAML file of them."""
    if isinstance(link, str | os.PathLike):
        return load_config(Link, find_config(link))
    return link if isinstance(link, Link) else build(Link, dict(link or {}), "link")
