"""The points of a benchmark: a system and its CSI for each value of what is swept."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.channels.ageing import Ageing, check_histories
from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.channels.fitting import check_unit_gain, fit_system
from thp_torch.channels.reader import load_channels
from thp_torch.channels.scenarios import CHANNEL_MODELS, Scenario, moving_rays, seeded
from thp_torch.csi import CSI, check_fits
from thp_torch.link.receivers import Receivers, drawn_truth
from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.support.memory import check_memory
from thp_torch.support.tensors import as_tensor
from thp_torch.system import System

AXES = {
    "snr_db": "Transmit power over noise (dB)",
    "error_std": "Standard deviation of the CSI error",
    "age_ms": "Age of the CSI (ms)",
    "users": "Users",
    "tx_antennas": "Transmit antennas",
    "tx_chains": "Transmit RF chains",
}
SIZE_AXES = ("users", "tx_antennas", "tx_chains")
CHANNEL_SIZES = ("users", "rx_antennas", "tx_antennas")
DEFAULT_SNRS_DB, SWEEP_SNR_DB, DEFAULT_SAMPLES, MODEL_ERROR_STD = (0.0, 10.0, 20.0, 30.0), 10.0, 256, 0.1
BENCHMARK_STREAM = 2024  # no training run draws from it
ERROR_STREAM = 2025
BYTES_TO_DRAW = 24  # for each entry of a channel: eight to hold it, and the copies on the way
FEWER_SAMPLES = "Lower --samples (samples), or the number of subcarriers."


class Point(NamedTuple):
    """Where the methods are measured."""

    system: System
    csi: CSI  # what the base station knows
    truth: CSI  # what the designs are judged on
    snr_db: float
    error_std: float
    ageing: Ageing | None


@dataclass(frozen=True)
class Source:
    """A user's channels, or a model to draw them from, and the sizes that the user fixed."""

    channels: Tensor | Scenario | ClusteredChannel
    sizes: dict[str, Any]
    samples: int
    seed: int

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
        if channels is None or (isinstance(channels, str) and channels in CHANNEL_MODELS):
            channels = Scenario(model=channels or "cluster")
        elif not isinstance(channels, ClusteredChannel | Scenario):
            channels = _given(channels, oldest)[:samples]
            if not channels.any():
                raise ValueError(
                    f"All {len(channels)} channels to judge are zeros. Take more samples, or drop blocked users."
                )
        names = [field.name for field in fields(System)]
        sizes = {name: getattr(system, name) for name in names} if isinstance(system, System) else dict(system or {})
        for name in sizes:
            check_choice("size", name, names)
        return cls(channels, sizes, len(channels) if isinstance(channels, Tensor) else samples or DEFAULT_SAMPLES, seed)

    def at(self, ageing: Ageing | None = None, **changes: int) -> tuple[System, Tensor]:
        """The system and its channels, with other sizes. Of a user's channels the first users and antennas stay.

        With `ageing`, the channels have a second axis for its `times_ms`.
        """
        sizes, channels = self.sizes | changes, self.channels
        if isinstance(channels, Tensor):
            for name, axis in {"users": -3, "tx_antennas": -1}.items():
                if changes.get(name, 0) > channels.shape[axis]:
                    raise ValueError(
                        f"The sweep asks for {changes[name]} {name}, but the channels have {channels.shape[axis]}."
                    )
            channels = channels[..., : changes.get("users"), :, : changes.get("tx_antennas")]
        shape = channels.shape[-3:] if isinstance(channels, Tensor) else System().channel_shape
        fixed = dict(zip(CHANNEL_SIZES, shape, strict=True)) | sizes
        system = fit_system([fixed.pop(name) for name in CHANNEL_SIZES], **fixed)
        if isinstance(channels, Tensor):
            return system, channels if ageing is None else ageing.picked(channels)
        needed = self.samples * getattr(channels, "subcarriers", 1) * math.prod(system.channel_shape) * BYTES_TO_DRAW
        check_memory(
            f"Drawing {self.samples:,} channels", needed * len(ageing.times_ms() if ageing else [0]), FEWER_SAMPLES
        )
        model, generator = replace(channels, system=system), seeded(BENCHMARK_STREAM, self.seed)
        if ageing is None:
            return system, model.sample(self.samples, generator)
        drawing = (self.samples, generator, ageing.times_ms(), ageing.doppler_hz)
        return system, model.history(*drawing) if isinstance(model, Scenario) else moving_rays(
            model, *drawing
        ).channel()


def _given(channels: Any, oldest: Ageing | None) -> Tensor:
    if isinstance(channels, CSI):
        raise TypeError(
            "The benchmark sets the power and the noise itself. Give csi.channel, with snr_db and error_std."
        )
    is_path = isinstance(channels, str | os.PathLike)
    channels = load_channels(channels, keep_time=oldest is not None) if is_path else as_tensor(channels).detach()
    if oldest is not None:
        check_histories(channels)
        return oldest.windows(channels)
    if channels.ndim not in (4, 5):
        raise ValueError(
            "channels must be [samples, users, rx, tx] or [samples, subcarriers, users, rx, tx], "
            f"but have shape {list(channels.shape)}."
        )
    return channels


class Sweep(NamedTuple):
    """What is swept, its values, and the SNR where that is not it."""

    axis: str
    values: list[float]
    snr_db: float

    @classmethod
    def of(cls, sweep: Mapping[str, Iterable[float]] | None, snr_db: float | Iterable[float] | None) -> "Sweep":
        if sweep is not None and (not isinstance(sweep, Mapping) or len(sweep) != 1):
            raise ValueError('A benchmark sweeps one thing at a time, as in sweep={"users": [2, 4, 8]}.')
        swept: Mapping[str, Any] = sweep or {"snr_db": DEFAULT_SNRS_DB if snr_db is None else snr_db}
        ((axis, values),) = swept.items()
        axis = check_choice("sweep", axis.replace("-", "_"), AXES)
        snrs = _numbers("snr_db", SWEEP_SNR_DB if snr_db is None else snr_db)
        if axis != "snr_db" and len(snrs) > 1:
            raise ValueError(f"A sweep over {axis} runs at one SNR, but there are {len(snrs)}. Give one.")
        return cls(axis, _numbers(axis, values), snrs[0])

    def ageing_at(self, value: float, ageing: Ageing | None) -> Ageing | None:
        return replace(ageing or Ageing(0), age_ms=value) if self.axis == "age_ms" else ageing


def points(
    source: Source,
    sweep: Sweep,
    error_std: float | None,
    noise_std: float | None,
    receivers: Receivers,
    ageing: Ageing | None,
) -> dict[float, Point]:
    """The point at each value of the sweep."""
    is_given = isinstance(source.channels, Tensor)
    if error_std is None:
        error_std = 0.0 if is_given else MODEL_ERROR_STD
    if is_given and noise_std is None:
        check_unit_gain(source.channels, "Scale them, or give the noise in their units as noise_std.")  # type: ignore[arg-type]
    noise = 1.0 if noise_std is None else check_number("noise_std", noise_std, 0, strict=True)
    drawn = cache(source.at)

    @cache  # the points of an SNR sweep share their channels, and their forecast
    def link(ageing: Ageing | None, error_std: float, **sizes: int) -> tuple[System, CSI, CSI]:
        system, channels = drawn(ageing, **sizes)
        errors = seeded(ERROR_STREAM, source.seed)
        if ageing is not None:
            known = ageing.known(channels, check_number("error_std", error_std, 0), errors)
            return system, known, known.with_channel(channels[:, -1], error_std=0)
        known = CSI(channels, error_std=error_std, wideband=channels.ndim == 5)
        return system, known, known if receivers == "designed" or not error_std else drawn_truth(known, errors)

    found, axis = {}, sweep.axis
    for value in sweep.values:
        sizes = {axis: check_count(axis, int(value) if value.is_integer() else value)} if axis in SIZE_AXES else {}
        levels, aged = {"snr_db": sweep.snr_db, "error_std": error_std} | {axis: value}, sweep.ageing_at(value, ageing)
        system, *both = link(aged, levels["error_std"], **sizes)
        power = noise**2 * 10 ** (levels["snr_db"] / 10)
        known, truth = (CSI(csi.channel, power, noise, csi.error_std, wideband=csi.wideband) for csi in both)
        check_fits(system, known)
        found[value] = Point(system, known, truth, levels["snr_db"], levels["error_std"], aged)
    return found


def _numbers(name: str, given: Any) -> list[float]:
    values = [check_number(name, value) for value in as_tensor(given).flatten().tolist()]
    if not values:
        raise ValueError(f"{name} needs at least one value.")
    return values
