"""The channels of a benchmark, a user's or drawn, handed out in chunks."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.channels.ageing import Ageing, check_histories
from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.channels.nulls import live_subcarriers
from thp_torch.channels.reading.fitting import CHANNEL_SIZES, fit_system, system_of
from thp_torch.channels.reading.reader import load_channels
from thp_torch.channels.scenarios import CHANNEL_MODELS, Scenario, moving_rays, seeded
from thp_torch.csi import CSI, as_channel
from thp_torch.solvers.saving.digests import digest
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.memory import check_memory
from thp_torch.system import System

DEFAULT_SAMPLES = 256
BENCHMARK_STREAM = 2024  # no training run draws from it
MOST_HELD = 2**25  # entries of drawn channels, 256 MiB; of more, each chunk is drawn anew whenever it is needed
BYTES_FOR_FIGURES = 512  # of each channel: its figures, and their copies on the way to an interval
FEWER_SAMPLES = "Lower --samples (samples), or the number of subcarriers."


class Channels(NamedTuple):
    """The channels for one system. With ageing a chunk has a second axis, for its `times_ms`."""

    system: System
    shape: tuple[int, ...]  # [samples, (live subcarriers,) users, rx, tx]
    chunk: Callable[[slice], Tensor]
    is_small: bool  # whether all the chunks, and what is made of them, may be kept


@dataclass(frozen=True)
class Source:
    """A user's channels, or a model to draw them from, and the sizes that the user fixed."""

    channels: Tensor | Scenario | ClusteredChannel
    sizes: dict[str, Any]
    samples: int
    seed: int
    live: Tensor | None = None  # of a user's wideband channels: which subcarriers are not null

    @classmethod
    def of(
        cls,
        channels: Any,
        system: System | Mapping[str, Any] | None,
        samples: int | None,
        seed: int,
        oldest: Ageing | None,
    ) -> "Source":
        """`oldest` is the ageing of the point with the oldest CSI, if the CSI ages."""
        samples = None if samples is None else check_count("samples", samples)
        names = [field.name for field in fields(System)]
        sizes = {name: getattr(system, name) for name in names} if isinstance(system, System) else dict(system or {})
        for name in sizes:
            check_choice("size", name, names)
        if channels is None or (isinstance(channels, str) and channels in CHANNEL_MODELS):
            channels = Scenario(model=channels or "cluster")
        if isinstance(channels, ClusteredChannel | Scenario):
            samples = samples or DEFAULT_SAMPLES
            check_memory(f"A benchmark on {samples:,} channels", samples * BYTES_FOR_FIGURES, FEWER_SAMPLES)
            return cls(channels, sizes, samples, seed)
        channels = _given(channels, oldest)[:samples]
        if not channels.any():
            raise ValueError(
                f"All {len(channels)} channels to judge are zeros. Take more samples, or drop blocked users."
            )
        is_wideband = channels.ndim == (5 if oldest is None else 6)
        return cls(channels, sizes, len(channels), seed, live_subcarriers(channels) if is_wideband else None)

    def identity(self) -> str:
        """Equal for two sources only if their channels are."""
        return digest(self.channels if isinstance(self.channels, Tensor) else repr((self.channels, self.samples)))

    def at(self, ageing: Ageing | None, changes: Mapping[str, int]) -> Channels:
        """The channels with other sizes. Of a user's channels the first users and antennas stay."""
        if isinstance(self.channels, Tensor):
            return self._cut(self.channels, ageing, changes)
        sizes = dict(zip(CHANNEL_SIZES, System().channel_shape, strict=True)) | self.sizes | dict(changes)
        system = fit_system([sizes.pop(name) for name in CHANNEL_SIZES], **sizes)
        model = replace(self.channels, system=system)
        subcarriers = getattr(self.channels, "subcarriers", 1)
        shape = (self.samples, *[subcarriers] * (subcarriers > 1), *system.channel_shape)

        def drawn(count: int, *key: int) -> Tensor:
            generator = seeded(BENCHMARK_STREAM, self.seed, *key)
            if ageing is None:
                return model.sample(count, generator)
            moving = (count, generator, ageing.times_ms(), ageing.doppler_hz)
            return model.history(*moving) if isinstance(model, Scenario) else moving_rays(model, *moving).channel()

        # Judged with the soundings of a forecast, so that the channels are the same with and without one.
        if math.prod(shape) * (ageing.soundings + 1 if ageing else 1) > MOST_HELD:
            return Channels(system, shape, lambda part: drawn(len(range(self.samples)[part]), part.start), False)
        whole = cache(drawn)
        return Channels(system, shape, lambda part: whole(self.samples)[part], True)

    def _cut(self, channels: Tensor, ageing: Ageing | None, changes: Mapping[str, int]) -> Channels:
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

        shape = (self.samples, *([] if live is None else [int(live.sum())]), *channels.shape[-3:])
        return Channels(system_of(channels, **self.sizes | dict(changes)), shape, chunk, math.prod(shape) <= MOST_HELD)


def _given(channels: Any, oldest: Ageing | None) -> Tensor:
    if isinstance(channels, CSI):
        raise TypeError(
            "The benchmark sets the power and the noise itself. Give csi.channel, with snr_db and error_std."
        )
    is_path = isinstance(channels, str | os.PathLike)
    is_list = isinstance(channels, list | tuple)
    channels = load_channels(channels, keep_time=oldest is not None) if is_path else as_channel(channels).detach()
    if oldest is not None:
        check_histories(channels)
        return oldest.windows(channels)
    if is_list and channels.ndim == 3:  # the users of one channel
        return channels[None]
    if channels.ndim not in (4, 5):
        raise ValueError(
            "channels must be [samples, users, rx, tx] or [samples, subcarriers, users, rx, tx], "
            f"but have shape {list(channels.shape)}."
        )
    return channels
