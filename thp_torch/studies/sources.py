"""The channels of a benchmark, a user's or drawn, handed out in chunks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.ageing import Ageing
from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.channels.nulls import live_subcarriers
from thp_torch.channels.reading.fitting import CHANNEL_SIZES, fit_system, system_of
from thp_torch.channels.scenarios import CHANNEL_MODELS, Scenario, moving_rays, seeded
from thp_torch.solvers.saving.digests import digest
from thp_torch.studies.given import given_channels
from thp_torch.studies.sizes import StudySizes
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.memory import check_memory
from thp_torch.system import System

DEFAULT_SAMPLES = 256
BENCHMARK_STREAM = 2024  # no training run draws from it
MOST_HELD = 2**25  # entries of drawn channels, 256 MiB; of more, each chunk is drawn anew whenever it is needed
BYTES_FOR_SCORES = 1024  # of each channel: its results, and their copies on the way to an interval
BYTES_FOR_ENTRY = 64  # the least that an entry of a channel takes, with its copies while it is drawn and designed for
SMALLER_CHANNELS = "Lower the number of subcarriers, users or antennas. Fewer samples would not help."


class Channels(NamedTuple):
    """The channels for one system. With ageing a chunk has a second axis, for its `times_ms`."""

    system: System
    shape: tuple[int, ...]  # [samples, (live subcarriers,) users, rx, tx]
    chunk: Callable[[slice], Tensor]
    is_small: bool  # whether all the chunks, and what is made of them, may be kept


class Windows(NamedTuple):
    """Where the samples come from, if long histories were cut into several each."""

    histories: Tensor  # [samples], the history of each
    are_all: bool  # or else `samples` left some out


@dataclass(frozen=True)
class Source:
    """A user's channels, or a model to draw them from, and the sizes that the user fixed."""

    channels: Tensor | Scenario | ClusteredChannel
    sizes: StudySizes
    samples: int
    seed: int
    live: Tensor | None = None  # of a user's wideband channels: which subcarriers are not null
    windows: Windows | None = None

    @classmethod
    def of(
        cls,
        channels: Any,
        system: System | Mapping[str, Any] | None,
        samples: int | None,
        seed: int,
        oldest: Ageing | None,
        of_module: System | None = None,
    ) -> "Source":
        """From the arguments of a study, as its caller gave them.

        Args:
            system: a mapping changes only what it names of a Scenario's system, or else of `of_module`.
            oldest: the ageing of the point with the oldest CSI, if the CSI ages.
            of_module: the system of a module among the methods.
        """
        samples = None if samples is None else check_count("samples", samples)
        sizes = StudySizes.of(system, getattr(channels, "system", None), of_module)
        if channels is None:
            channels = Scenario()
        elif isinstance(channels, str) and not is_file_name(channels):
            channels = Scenario(model=check_choice("channel model", channels, CHANNEL_MODELS))
        if isinstance(channels, ClusteredChannel | Scenario):
            samples = samples or DEFAULT_SAMPLES
            check_memory(f"A benchmark on {samples:,} channels", samples * BYTES_FOR_SCORES, "Take fewer samples.")
            return cls(channels, sizes, samples, seed)

        given = given_channels(channels, has_time=oldest is not None)
        is_wideband = given.ndim == (5 if oldest is None else 6)
        taken, windows = (given[:samples], None) if oldest is None else _windows(given, oldest, samples)
        if not taken.any():
            raise ValueError(f"All {len(taken)} channels to judge are zeros. Take more samples, or drop blocked users.")
        live = live_subcarriers(taken) if is_wideband else None
        return cls(taken, sizes, len(taken), seed, live, windows)

    @property
    def asked(self) -> frozenset[str]:
        """The fields of the System that the user set, for `fitted_to`."""
        return self.sizes.asked

    def identity(self) -> str:
        """Equal for two sources only if their channels are."""
        return digest(self.channels if isinstance(self.channels, Tensor) else repr((self.channels, self.samples)))

    def at(self, ageing: Ageing | None, changes: Mapping[str, int]) -> Channels:
        """The channels with other sizes. Of a user's channels the first users and antennas stay."""
        sizes = self.sizes.at(changes)
        if isinstance(self.channels, Tensor):
            return self._cut(self.channels, ageing, sizes, changes)
        return self._drawn(self.channels, ageing, sizes)

    def _drawn(self, model: Scenario | ClusteredChannel, ageing: Ageing | None, sizes: dict[str, Any]) -> Channels:
        sizes = dict(zip(CHANNEL_SIZES, System().channel_shape, strict=True)) | sizes
        channel_shape = [sizes.pop(name) for name in CHANNEL_SIZES]
        system = fit_system(channel_shape, **sizes)
        model = replace(model, system=system)
        subcarriers = getattr(model, "subcarriers", 1)
        one_shape = (subcarriers, *system.channel_shape) if subcarriers > 1 else system.channel_shape
        shape = (self.samples, *one_shape)
        times = len(ageing.times_ms()) if ageing else 1
        check_memory(
            f"One channel of {list(one_shape)}", times * math.prod(one_shape) * BYTES_FOR_ENTRY, SMALLER_CHANNELS
        )

        def draw(count: int, *key: int) -> Tensor:
            generator = seeded(BENCHMARK_STREAM, self.seed, *key)
            if ageing is None:
                return model.sample(count, generator)
            if isinstance(model, Scenario):
                return model.history(count, generator, ageing.times_ms(), ageing.doppler_hz)
            return moving_rays(model, count, generator, ageing.times_ms(), ageing.doppler_hz).channel()

        def draw_chunk(part: slice) -> Tensor:
            return draw(len(range(self.samples)[part]), part.start)

        # Judged with the soundings of a forecast, so that the channels are the same with and without one.
        most_times = ageing.soundings + 1 if ageing else 1
        if math.prod(shape) * most_times > MOST_HELD:
            return Channels(system, shape, draw_chunk, is_small=False)
        draw_once = cache(draw)
        return Channels(system, shape, lambda part: draw_once(self.samples)[part], is_small=True)

    def _cut(
        self, channels: Tensor, ageing: Ageing | None, sizes: dict[str, Any], changes: Mapping[str, int]
    ) -> Channels:
        for name, axis in {"users": -3, "tx_antennas": -1}.items():
            if changes.get(name, 0) > channels.shape[axis]:
                raise ValueError(
                    f"The sweep asks for {changes[name]} {name}, but the channels have {channels.shape[axis]}."
                )
        channels = channels[..., : changes.get("users"), :, : changes.get("tx_antennas")]
        live = self.live

        def chunk(part: slice) -> Tensor:
            taken = channels[part] if ageing is None else ageing.picked(channels[part])
            return taken if live is None or live.all() else taken[..., live, :, :, :]

        subcarriers = [] if live is None else [int(live.sum())]
        shape = (self.samples, *subcarriers, *channels.shape[-3:])
        return Channels(system_of(channels, **sizes), shape, chunk, is_small=math.prod(shape) <= MOST_HELD)


def is_file_name(text: str) -> bool:
    """Whether `text` is meant as a path, and not as the name of a channel model."""
    path = Path(text).expanduser()
    return text not in CHANNEL_MODELS and (bool(path.suffix) or len(path.parts) > 1 or path.exists())


def _windows(histories: Tensor, ageing: Ageing, most: int | None) -> tuple[Tensor, Windows | None]:
    """The windows of [histories, times, ...]. If only the `most` are taken, each history gives an equal share."""
    count, times = histories.shape[:2]
    windows = ageing.windows(histories)
    if len(windows) == count:
        return windows[:most], None
    numbered = torch.arange(count)[:, None].expand(count, times)
    history_of = ageing.windows(numbered)[:, 0]
    if most is None or most >= len(windows):
        return windows, Windows(history_of, are_all=True)
    chosen = []
    for history in range(min(count, most)):
        own = (history_of == history).nonzero()[:, 0]
        share = len(range(history, most, count))
        evenly_spaced = torch.arange(share) * len(own) // share
        chosen.append(own[evenly_spaced])
    taken = torch.cat(chosen)
    return windows[taken], Windows(history_of[taken], are_all=False)
