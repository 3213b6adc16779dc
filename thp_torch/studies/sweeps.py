"""The points of a benchmark: a system and its CSI for each value of what is swept."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, replace
from functools import cache, partial
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.channels.ageing import Ageing
from thp_torch.channels.reading.fitting import check_unit_gain
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI, check_fits
from thp_torch.link.receivers import Receivers, drawn_truth
from thp_torch.studies.measure import Samples
from thp_torch.studies.sources import Channels, Source, Windows
from thp_torch.support.checks import check_choice, check_count, check_number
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
DEFAULT_SNRS_DB = (0.0, 10.0, 20.0, 30.0)
SWEEP_SNR_DB = 10.0
MODEL_ERROR_STD = 0.1
ERROR_STREAM = 2025  # no training run draws from it
Loader = Callable[[int, int], tuple[CSI, CSI]]  # from a chunk's start and stop to what is known of it, and its truth


class Point(NamedTuple):
    """Where the methods are measured."""

    system: System
    samples: Samples
    snr_db: float
    error_std: float
    ageing: Ageing | None
    live: Tensor | None  # which of the user's subcarriers are in `samples`
    windows: Windows | None

    def identity(self) -> str:
        """With that of the source, all that decides a method's results here."""
        return repr((astuple(self.system), self.snr_db, self.error_std, self.ageing))


class Sweep(NamedTuple):
    """What is swept, its values, and the SNR where that is not it."""

    axis: str
    values: list[float]
    snr_db: float

    @classmethod
    def of(
        cls,
        sweep: Mapping[str, Iterable[float]] | None,
        snr_db: float | Iterable[float] | None,
        axes: Iterable[str] = AXES,
    ) -> "Sweep":
        if sweep is not None and (not isinstance(sweep, Mapping) or len(sweep) != 1):
            raise ValueError('A benchmark sweeps one thing at a time, as in sweep={"users": [2, 4, 8]}.')
        over_snr = {"snr_db": DEFAULT_SNRS_DB if snr_db is None else snr_db}
        swept: Mapping[str, Any] = sweep or over_snr
        ((axis, values),) = swept.items()
        axis = check_choice("sweep", axis.replace("-", "_"), axes)
        snrs = _numbers("snr_db", SWEEP_SNR_DB if snr_db is None else snr_db)
        if axis != "snr_db" and len(snrs) > 1:
            raise ValueError(f"A sweep over {axis} runs at one SNR, but there are {len(snrs)}. Give one.")
        return cls(axis, _numbers(axis, values), snrs[0])

    def ageing_at(self, value: float, ageing: Ageing | None) -> Ageing | None:
        return replace(ageing or Ageing(0), age_ms=value) if self.axis == "age_ms" else ageing

    def sizes_at(self, value: float) -> dict[str, int]:
        """The swept size, if it is a size that is swept."""
        if self.axis not in SIZE_AXES:
            return {}
        return {self.axis: check_count(self.axis, int(value) if value.is_integer() else value)}


def points(
    source: Source,
    sweep: Sweep,
    error_std: float | None,
    noise_std: float | None,
    receivers: Receivers,
    ageing: Ageing | None,
) -> dict[float, Point]:
    """The point at each value of the sweep."""
    if error_std is None:
        error_std = 0.0 if isinstance(source.channels, Tensor) else MODEL_ERROR_STD
    if isinstance(source.channels, Tensor) and noise_std is None:
        check_unit_gain(source.channels, "Scale them, or give the noise in their units as noise_std.")
    noise = 1.0 if noise_std is None else check_number("noise_std", noise_std, 0, strict=True)

    @cache  # the points of an SNR sweep share their channels, and their forecast
    def loader(ageing: Ageing | None, error_std: float, **sizes: int) -> tuple[Channels, Loader]:
        channels = source.at(ageing, sizes)
        check_number("error_std", error_std, 0)
        load = partial(_known_and_true, channels, ageing, float(error_std), receivers, source.seed)
        return channels, cache(load) if channels.is_small else load

    def point_at(value: float) -> Point:
        snr_db = value if sweep.axis == "snr_db" else sweep.snr_db
        own_error_std = value if sweep.axis == "error_std" else error_std
        own_ageing = sweep.ageing_at(value, ageing)
        channels, load = loader(own_ageing, own_error_std, **sweep.sizes_at(value))
        power = noise**2 * 10 ** (snr_db / 10)
        samples = Samples(channels.shape, partial(_at_levels, load, power, noise), wideband=len(channels.shape) == 5)
        check_fits(channels.system, samples.first(1)[0])
        return Point(channels.system, samples, snr_db, own_error_std, own_ageing, source.live, source.windows)

    return {value: point_at(value) for value in sweep.values}


def _known_and_true(
    channels: Channels, ageing: Ageing | None, error_std: float, receivers: Receivers, seed: int, start: int, stop: int
) -> tuple[CSI, CSI]:
    """For one chunk: what the base station knows, and what its designs are judged on."""
    chunk = channels.chunk(slice(start, stop))
    errors = seeded(ERROR_STREAM, seed, start)
    if ageing is not None:
        known = ageing.known(chunk, error_std, errors)
        return known, known.with_channel(chunk[:, -1], error_std=0)
    known = CSI(chunk, error_std=error_std, wideband=chunk.ndim == 5)
    if receivers == "designed" or not error_std:  # the measures then average over the error in closed form
        return known, known
    return known, drawn_truth(known, errors)


def _at_levels(load: Loader, power: float, noise_std: float, part: slice) -> tuple[CSI, CSI]:
    both = load(part.start, part.stop)
    known, truth = (CSI(csi.channel, power, noise_std, csi.error_std, wideband=csi.wideband) for csi in both)
    return known.with_hints(blocked_users_reported=True), truth  # the benchmark counts them once


def _numbers(name: str, given: Any) -> list[float]:
    values = [check_number(name, value) for value in as_tensor(given).flatten().tolist()]
    if not values:
        raise ValueError(f"{name} needs at least one value.")
    return values
