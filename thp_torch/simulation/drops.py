"""The drops of a simulation, drawn or a user's own, handed out in chunks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

from torch import Tensor

from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.channels.nulls import live_subcarriers
from thp_torch.channels.reading.fitting import CHANNEL_SIZES, check_unit_gain, fit_system, mean_gain_db, system_of
from thp_torch.channels.scenarios import Scenario, seeded
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.histories import Histories
from thp_torch.simulation.link_settings import Link
from thp_torch.simulation.sounding import Sounding
from thp_torch.sionna.models import USUAL_PATH_LOSS_DB
from thp_torch.solvers.saving.digests import digest
from thp_torch.studies.given import given_channels
from thp_torch.studies.sizes import StudySizes
from thp_torch.studies.sources import is_file_name
from thp_torch.support.memory import check_memory
from thp_torch.system import System

SIMULATION_STREAM = 2026  # no training run draws from it
CHUNK_ENTRIES = 2**20  # of the channels at one time
CHUNK_DROPS = 16
BYTES_IN_ENTRY = 8
HELD_TIMES = 6  # of a drop's channel, besides its soundings: the slot, the forecast, and their copies
SLOT_COPIES = 8  # of the grids that are sent and received, and of a digital design
BYTES_FOR_RESULTS = 256  # of each user in each drop


def is_mixture(channels: Any) -> bool:
    return isinstance(channels, list | tuple) and any(isinstance(each, Scenario) for each in channels)


@dataclass(frozen=True)
class DropSource:
    """The drops to count on, and others to tune on. `link` has their grid."""

    channels: Scenario | Histories
    system: System
    link: Link
    drops: int
    tuning_drops: int
    seed: int
    path_loss_db: float = USUAL_PATH_LOSS_DB  # on a link in physical units, the gains are raised by this much

    @classmethod
    def of(
        cls,
        channels: Any,
        sizes: StudySizes,
        link: Link,
        drops: int,
        tuning_drops: int,
        seed: int,
        soundings: Sequence[Sounding] = (),
    ) -> Self:
        """The channels and the sizes are read as a benchmark reads them.

        A user's histories may hold fewer drops than are asked for. Their slots leave room for the link's sounding and
        for the further `soundings`.
        """
        if is_mixture(channels):
            raise ValueError("A simulation takes one Scenario. A list of them serves only to fit a LinkAdapter.")
        if _is_model(channels):
            scenario = _scenario(channels, sizes, link)
            return cls(scenario, scenario.system, link._with_spacing_of(scenario), drops, tuning_drops, seed)
        given, path_loss_db = _with_gains_around_one(given_channels(channels, has_time=True), link)
        tracks = _on_subcarriers(given, link)
        histories = Histories.of(tracks, link.interval_ms, [link._sounding(), *soundings], drops, tuning_drops)
        on_their_grid = replace(link, subcarriers=tracks.shape[2])
        fitted = system_of(tracks, **sizes.values)
        return cls(histories, fitted, on_their_grid, len(histories.counted), len(histories.tuning), seed, path_loss_db)

    def snr_db_of(self, link: Link) -> float:
        """For a link in physical units: the power over the noise, in the units of these drops."""
        return link._power_over_noise_db() - self.path_loss_db

    def parts(self, for_tuning: bool) -> list[range]:
        """The drops of each chunk."""
        size = self.chunk_size
        everything = range(self.tuning_drops if for_tuning else self.drops)
        return [everything[start : start + size] for start in everything[::size]]

    @property
    def chunk_size(self) -> int:
        return max(1, min(CHUNK_DROPS, CHUNK_ENTRIES // self.entries_in_drop))

    @property
    def entries_in_drop(self) -> int:
        """Of the channel at one time."""
        return self.link.subcarriers * math.prod(self.system.channel_shape)

    def check_memory(self, soundings: Iterable[Sounding]) -> None:
        """Refuse sizes that cannot fit, before anything is drawn. All drops for tuning are held at once."""
        users, rx_antennas, tx_antennas = self.system.channel_shape
        link = self.link
        times = sum(len(sounding.all_times_ms()) for sounding in soundings)
        held = max(self.tuning_drops, min(self.chunk_size, self.drops))
        in_slot = link.subcarriers * (link.symbols * (tx_antennas + users * rx_antennas) + tx_antennas**2)
        channels_bytes = held * (times + HELD_TIMES) * self.entries_in_drop * BYTES_IN_ENTRY
        slot_bytes = min(self.chunk_size, held) * in_slot * SLOT_COPIES * BYTES_IN_ENTRY
        one_drop_bytes = channels_bytes / held + slot_bytes / min(self.chunk_size, held)
        check_memory("One drop", one_drop_bytes, "Lower the link's subcarriers or symbols, or the number of antennas.")
        check_memory(f"Tuning on {held} drops", channels_bytes + slot_bytes, "Lower tuning_drops.")
        check_memory(f"Counting {self.drops:,} drops", self.drops * users * BYTES_FOR_RESULTS, "Lower drops.")

    def chunk(self, part: range, for_tuning: bool) -> Chunk:
        """It depends on the seed and on `part` alone, so any process may draw it."""
        seed = seeded(SIMULATION_STREAM, self.seed, int(for_tuning), part.start).initial_seed()
        if isinstance(self.channels, Histories):
            return self.channels.chunk(part, for_tuning, seed, self.link._timing())
        return self.link._drawn_chunk(self.channels, len(part), seed)

    def sounding_of(self, link: Link) -> Sounding:
        """The sounding of a scheme with this link, as far as the channels can serve it."""
        sounding = link._sounding()
        return self.channels.fitted(sounding) if isinstance(self.channels, Histories) else sounding

    def independent_groups(self) -> list[int] | None:
        """The track of each counted drop, if some drops share one. Otherwise all drops are independent."""
        if not isinstance(self.channels, Histories) or len(self.channels.tracks) == 1:
            return None
        tracks = [place.track for place in self.channels.counted]
        return tracks if len(set(tracks)) < len(tracks) else None

    def identity(self) -> str:
        """Equal for two sources only if their tuning drops are, and the chunks in which their other drops come."""
        settings = repr((astuple(self.system), self.link, self.tuning_drops, self.seed))
        if isinstance(self.channels, Histories):
            places = repr((self.channels.counted, self.channels.tuning))
            return digest(self.channels.tracks, places, settings)
        return digest(repr(self.channels), settings)

    def words(self) -> str:
        """For the title of a table or a plot."""
        if isinstance(self.channels, Histories):
            tracks = len({place.track for place in self.channels.counted})
            origin = "" if tracks == self.drops else f", from {tracks} of their tracks"
            return f"{self.drops} drops of your channels{origin}"
        side_m = self.channels.hotspot_m
        crowding = f", users within {side_m:g} m" if side_m else ""
        path_loss = "" if self.link.power_dbm is None else " with path loss"
        return f"{self.drops} drops of {self.channels.model}{path_loss}{crowding}"


def _is_model(channels: Any) -> bool:
    if isinstance(channels, str):
        return not is_file_name(channels)
    return channels is None or isinstance(channels, Scenario | ClusteredChannel)


def _scenario(channels: Any, sizes: StudySizes, link: Link) -> Scenario:
    """The model, with the sizes that were asked for."""
    if isinstance(channels, ClusteredChannel):
        raise TypeError('Give the model as a Scenario with the same arguments, as in Scenario(model="ray").')
    scenario = channels if isinstance(channels, Scenario) else Scenario(model=channels or Scenario.model)
    if scenario.subcarriers not in (1, link.subcarriers):
        raise ValueError("The link sets the subcarriers. Give them as `link`, and not in the Scenario.")
    values = dict(zip(CHANNEL_SIZES, System().channel_shape, strict=True)) | sizes.values
    channel_shape = [values.pop(name) for name in CHANNEL_SIZES]
    return replace(scenario, system=fit_system(channel_shape, **values))


def _with_gains_around_one(histories: Tensor, link: Link) -> tuple[Tensor, float]:
    """The histories, and the path loss in dB that was taken out of them. Only those in physical units are scaled."""
    if not histories.any():
        raise ValueError("All of your histories are zeros. Check the file, and the variable that was read from it.")
    if link.power_dbm is None:
        check_unit_gain(
            histories,
            "Give the link a power_dbm for physical units. Or scale them, as load_channels(..., normalize=True) and "
            "--normalize do.",
        )
        return histories, 0.0
    path_loss_db = -mean_gain_db(histories)
    return histories * 10 ** (path_loss_db / 20), path_loss_db


def _on_subcarriers(histories: Tensor, link: Link) -> Tensor:
    """[tracks, times, subcarriers, users, rx, tx], without null subcarriers."""
    if histories.ndim == 5:  # narrowband, and so flat over the link's subcarriers
        return histories[:, :, None].expand(-1, -1, link.subcarriers, -1, -1, -1)
    is_live = live_subcarriers(histories)
    return histories if is_live.all() else histories[:, :, is_live]
