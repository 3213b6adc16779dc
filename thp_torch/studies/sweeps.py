"""The points of a benchmark: a system and its CSI for each value of what is swept."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.channels.fitting import check_unit_gain, fit_system
from thp_torch.channels.reader import load_channels
from thp_torch.channels.scenarios import CHANNEL_MODELS, Scenario, seeded
from thp_torch.csi import CSI, check_fits
from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.support.memory import check_memory
from thp_torch.support.tensors import as_tensor
from thp_torch.system import System

AXES = {
    "snr_db": "Transmit power over noise (dB)",
    "error_std": "Standard deviation of the CSI error",
    "users": "Users",
    "tx_antennas": "Transmit antennas",
    "tx_chains": "Transmit RF chains",
}
SIZE_AXES = ("users", "tx_antennas", "tx_chains")
CHANNEL_SIZES = ("users", "rx_antennas", "tx_antennas")
DEFAULT_SNRS_DB, SWEEP_SNR_DB, DEFAULT_SAMPLES, MODEL_ERROR_STD = (0.0, 10.0, 20.0, 30.0), 10.0, 256, 0.1
BENCHMARK_STREAM = 2024  # no training run draws from it
BYTES_TO_DRAW = 24  # for each entry of a channel: eight to hold it, and the copies on the way
FEWER_SAMPLES = "Lower --samples (samples), or the number of subcarriers."


class Point(NamedTuple):
    """Where the methods are measured."""

    system: System
    csi: CSI
    snr_db: float
    error_std: float


@dataclass(frozen=True)
class Source:
    """A user's channels, or a model to draw them from, and the sizes that the user fixed."""

    channels: Tensor | Scenario | ClusteredChannel
    sizes: dict[str, Any]
    samples: int
    seed: int

    @classmethod
    def of(cls, channels: Any, system: System | Mapping[str, Any] | None, samples: int | None, seed: int) -> "Source":
        samples = None if samples is None else check_count("samples", samples)
        if channels is None or (isinstance(channels, str) and channels in CHANNEL_MODELS):
            channels = Scenario(model=channels or "cluster")
        elif not isinstance(channels, ClusteredChannel | Scenario):
            channels = _given(channels)[:samples]
            if not channels.any():
                raise ValueError(
                    f"All {len(channels)} channels to judge are zeros. Take more samples, or drop blocked users."
                )
        names = [field.name for field in fields(System)]
        sizes = {name: getattr(system, name) for name in names} if isinstance(system, System) else dict(system or {})
        for name in sizes:
            check_choice("size", name, names)
        return cls(channels, sizes, len(channels) if isinstance(channels, Tensor) else samples or DEFAULT_SAMPLES, seed)

    def at(self, **changes: int) -> tuple[System, Tensor]:
        """The system and its channels, with other sizes. Of a user's channels the first users and antennas stay."""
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
            return system, channels
        needed = self.samples * getattr(channels, "subcarriers", 1) * math.prod(system.channel_shape) * BYTES_TO_DRAW
        check_memory(f"Drawing {self.samples:,} channels", needed, FEWER_SAMPLES)
        return system, replace(channels, system=system).sample(self.samples, seeded(BENCHMARK_STREAM, self.seed))


def _given(channels: Any) -> Tensor:
    if isinstance(channels, CSI):
        raise TypeError(
            "The benchmark sets the power and the noise itself. Give csi.channel, with snr_db and error_std."
        )
    channels = load_channels(channels) if isinstance(channels, str | os.PathLike) else as_tensor(channels).detach()
    if channels.ndim not in (4, 5):
        raise ValueError(
            "channels must be [samples, users, rx, tx] or [samples, subcarriers, users, rx, tx], "
            f"but have shape {list(channels.shape)}."
        )
    return channels


def points(
    source: Source,
    sweep: Mapping[str, Iterable[float]] | None,
    snr_db: float | Iterable[float] | None,
    error_std: float | None,
    noise_std: float | None,
) -> tuple[str, dict[float, Point]]:
    """What is swept, and the point at each of its values."""
    if sweep is not None and (not isinstance(sweep, Mapping) or len(sweep) != 1):
        raise ValueError('A benchmark sweeps one thing at a time, as in sweep={"users": [2, 4, 8]}.')
    swept: Mapping[str, Any] = sweep or {"snr_db": DEFAULT_SNRS_DB if snr_db is None else snr_db}
    ((axis, values),) = swept.items()
    axis = check_choice("sweep", axis.replace("-", "_"), AXES)
    snrs = _numbers("snr_db", SWEEP_SNR_DB if snr_db is None else snr_db)
    if axis != "snr_db" and len(snrs) > 1:
        raise ValueError(f"A sweep over {axis} runs at one SNR, but there are {len(snrs)}. Give one.")
    is_given = isinstance(source.channels, Tensor)
    if error_std is None:
        error_std = 0.0 if is_given else MODEL_ERROR_STD
    if is_given and noise_std is None:
        check_unit_gain(source.channels, "Scale them, or give the noise in their units as noise_std.")  # type: ignore[arg-type]
    noise = 1.0 if noise_std is None else check_number("noise_std", noise_std, 0, strict=True)
    same_sizes = None if axis in SIZE_AXES else source.at()
    found = {}
    for value in _numbers(axis, values):
        system, channels = same_sizes or source.at(
            **{axis: check_count(axis, int(value) if value.is_integer() else value)}
        )
        levels = {"snr_db": snrs[0], "error_std": error_std} | {axis: value}
        csi = CSI(
            channels, noise**2 * 10 ** (levels["snr_db"] / 10), noise, levels["error_std"], wideband=channels.ndim == 5
        )
        check_fits(system, csi)
        found[value] = Point(system, csi, levels["snr_db"], levels["error_std"])
    return axis, found


def _numbers(name: str, given: Any) -> list[float]:
    values = [check_number(name, value) for value in as_tensor(given).flatten().tolist()]
    if not values:
        raise ValueError(f"{name} needs at least one value.")
    return values
