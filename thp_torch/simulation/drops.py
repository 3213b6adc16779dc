"""The drops of a simulation, drawn or a user's own, handed out in chunks with their forecast."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from thp_torch.channels.reading.fitting import check_unit_gain
from thp_torch.channels.scenarios import Scenario, seeded
from thp_torch.csi import CSI
from thp_torch.simulation.link import Link
from thp_torch.simulation.trial import Chunk
from thp_torch.solvers.saving.digests import digest
from thp_torch.studies.sources import Source
from thp_torch.support.seeds import own_draws
from thp_torch.system import System

SIMULATION_STREAM = 2026  # no training run draws from it
CHUNK_ENTRIES = 2**20
CHUNK_DROPS = 16


def is_mixture(channels: Any) -> bool:
    return isinstance(channels, list | tuple) and any(isinstance(each, Scenario) for each in channels)


@dataclass(frozen=True)
class DropSource:
    """A scenario, or histories [samples, times, subcarriers, ...] of which the last are for tuning."""

    channels: Scenario | Tensor
    system: System
    link: Link
    forecaster: Callable[[CSI, int], CSI]
    drops: int
    tuning_drops: int
    seed: int

    @classmethod
    def of(
        cls,
        channels: Any,
        system: System | Mapping[str, Any] | None,
        link: Link,
        forecaster: Callable[[CSI, int], CSI],
        drops: int,
        tuning_drops: int,
        seed: int,
    ) -> Self:
        """The channels and the sizes are read as a benchmark reads them."""
        if is_mixture(channels):
            raise ValueError("A simulation takes one Scenario. A list of them serves only to fit a LinkAdapter.")
        sizes = getattr(channels, "system", None) if system is None else system
        source = Source.of(channels, sizes, None, seed, link._ageing())
        given = source.channels
        fitted = source.at(link._ageing(), {}).system
        if isinstance(given, Scenario):
            if given.subcarriers not in (1, link.subcarriers):
                raise ValueError("The link sets the subcarriers. Give them as `link`, and not in the Scenario.")
            return cls(replace(given, system=fitted), fitted, link, forecaster, drops, tuning_drops, seed)
        if not isinstance(given, Tensor):
            raise TypeError('Give the model as a Scenario with the same arguments, as in Scenario(model="ray").')
        check_unit_gain(given, "Scale them, as load_channels(..., normalize=True) and --normalize do.")
        if len(given) < 2:
            raise ValueError("A simulation needs at least two histories: one to tune on, and one to judge on.")
        if given.ndim == 5:  # narrowband, and so flat over the link's subcarriers
            given = given[:, :, None].expand(-1, -1, link.subcarriers, -1, -1, -1)
        elif source.live is not None:
            given = given[:, :, source.live]
        tuning_drops = min(tuning_drops, max(len(given) - drops, len(given) // 3, 1))
        link = replace(link, subcarriers=given.shape[2])
        drops = min(drops, len(given) - tuning_drops)
        return cls(given, fitted, link, forecaster, drops, tuning_drops, seed)

    def at_speed(self, speed_kmh: float) -> Self:
        """The same drops, with every user at this speed."""
        if isinstance(self.channels, Tensor):
            raise ValueError("Your histories have their own speeds, so a sweep over the speed needs drawn channels.")
        return replace(self, link=replace(self.link, speed_kmh=(speed_kmh, speed_kmh)))

    def parts(self, for_tuning: bool) -> list[range]:
        """The drops of each chunk."""
        size = max(1, min(CHUNK_DROPS, CHUNK_ENTRIES // (self.link.subcarriers * math.prod(self.system.channel_shape))))
        everything = range(self.tuning_drops if for_tuning else self.drops)
        return [everything[start : start + size] for start in everything[::size]]

    def chunk(self, part: range, for_tuning: bool) -> Chunk:
        """It depends on the seed and on `part` alone, so any process may draw it."""
        seed = seeded(SIMULATION_STREAM, self.seed, int(for_tuning), part.start).initial_seed()
        if isinstance(self.channels, Scenario):
            soundings, channel = self.link.draw(self.channels, len(part), seed)
        else:
            places = [-1 - place if for_tuning else place for place in part]
            soundings, channel = self.link._from_histories(self.channels[places], seed)
        with own_draws(seed):
            later = self.forecaster(soundings, self.link._ageing().steps())
        if not isinstance(later, CSI) or later.channel.shape != channel[:, 0].shape or not later.wideband:
            raise ValueError(
                f"The forecaster must return a wideband CSI of shape {list(channel[:, 0].shape)}; got {later}."
            )
        return Chunk(later, soundings, channel, seed)

    def identity(self) -> str:
        """Equal for two sources only if their tuning drops are, and the chunks in which their other drops come."""
        channels = self.channels if isinstance(self.channels, Tensor) else repr(self.channels)
        return digest(channels, repr((self.system, self.link, self.tuning_drops, self.seed)))

    def words(self) -> str:
        """For the title of a table or a plot."""
        model = getattr(self.channels, "model", "your channels")
        side_m = getattr(self.channels, "hotspot_m", None)
        return f"{self.drops} drops of {model}" + (f", users within {side_m:g} m" if side_m else "")
