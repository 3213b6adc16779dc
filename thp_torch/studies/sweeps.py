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
from thp_torch.studies.sources import Channels, Source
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


class Point(NamedTuple):
    """Where the methods are measured."""

    system: System
    samples: Samples
    snr_db: float
    error_std: float
    ageing: Ageing | None
    live: Tensor | None  # which of the user's subcarriers are in `samples`

    def identity(self) -> str:
        """With that of the source, all that decides a method's figures here."""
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
        swept: Mapping[str, Any] = sweep or {"snr_db": DEFAULT_SNRS_DB if snr_db is None else snr_db}
        ((axis, values),) = swept.items()
        axis = check_choice("sweep", axis.replace("-", "_"), axes)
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

    @cache  # the points of an SNR sweep share their channels, and their forecast
    def link(ageing: Ageing | None, error_std: float, **sizes: int) -> tuple[Channels, Callable[..., tuple[CSI, CSI]]]:
        channels = source.at(ageing, sizes)
        load = partial(
            _known_and_true, channels, ageing, check_number("error_std", error_std, 0), receivers, source.seed
        )
        return channels, cache(load) if channels.is_small else load

    found = {}
    axis = sweep.axis
    for value in sweep.values:
        sizes = {axis: check_count(axis, int(value) if value.is_integer() else value)} if axis in SIZE_AXES else {}
        levels = {"snr_db": sweep.snr_db, "error_std": error_std} | {axis: value}
        aged = sweep.ageing_at(value, ageing)
        channels, load = link(aged, levels["error_std"], **sizes)
        at_levels = partial(_at_levels, load, noise**2 * 10 ** (levels["snr_db"] / 10), noise)
        samples = Samples(channels.shape, at_levels, wideband=len(channels.shape) == 5)
        check_fits(channels.system, samples.first(1)[0])
        found[value] = Point(channels.system, samples, levels["snr_db"], levels["error_std"], aged, source.live)
    return found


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
    return known, known if receivers == "designed" or not error_std else drawn_truth(known, errors)


def _at_levels(load: Callable[..., tuple[CSI, CSI]], power: float, noise_std: float, part: slice) -> tuple[CSI, CSI]:
    both = load(part.start, part.stop)
    known, truth = (CSI(csi.channel, power, noise_std, csi.error_std, wideband=csi.wideband) for csi in both)
    return known.with_hints(blocked_users_reported=True), truth  # the benchmark counts them once


def _numbers(name: str, given: Any) -> list[float]:
    values = [check_number(name, value) for value in as_tensor(given).flatten().tolist()]
    if not values:
        raise ValueError(f"{name} needs at least one value.")
    return values
