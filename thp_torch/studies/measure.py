"""MSE, error rates and time of a method over many channels, in chunks that can be shared out among processes."""

import inspect
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from thp_torch.channels.nulls import is_live, row_norms
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.bit_errors import integrated_ber
from thp_torch.link.capacity import sum_capacity
from thp_torch.link.counting import count_errors
from thp_torch.link.error_rates import ser
from thp_torch.link.mcs import select_mcs, throughput_of
from thp_torch.link.power import real_power
from thp_torch.link.rates import rate, user_rates
from thp_torch.link.receivers import Receivers, with_receivers
from thp_torch.link.response import check_sizes, mse
from thp_torch.support.tensors import check_finite, count_mask
from thp_torch.system import System

CHUNK_ENTRIES = 2**20
CHUNK_SAMPLES = 256
LOWEST_SER = 1e-12  # below it the rate rests on rarer symbols and channels than any run draws
Z_95 = 1.96
FIGURES = (
    "mse",
    "ser",
    "ber",
    "rate",
    "uniform_rate",
    "weakest_rate",
    "power",
    "throughput",
    "capped",
    "streams",
    "all_streams",
    "seconds",
)  # what is kept of each channel
Method = Callable[[CSI, slice, torch.Generator], Design]  # designs a chunk, and is told which it is


@dataclass(frozen=True)
class Estimate:
    """A mean with its 95 % interval; or, if `is_bound`, a value that the mean lies below."""

    value: float
    low: float | None = None
    high: float | None = None
    is_bound: bool = False

    @classmethod
    def over_channels(cls, values: Tensor, floor: float | None = 0.0) -> "Estimate":
        """The interval is symmetric in the logarithm, so it stays positive when a few channels hold the mean."""
        mean = float(values.mean())
        if floor is not None and mean <= floor:
            return cls(floor, is_bound=True)
        if len(values) < 2 or mean == 0:
            return cls(mean)
        spread = math.exp(Z_95 * float(values.std()) / math.sqrt(len(values)) / mean)
        return cls(mean, mean / spread, mean * spread)

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        return f"{'<' if self.is_bound else ''}{self.value:{specification}}"


@dataclass(frozen=True)
class Measurement:
    """Means over the channels. The error rates are at equal real power, over the streams that are on."""

    mse: Estimate  # summed over the streams
    ser: Estimate
    ber: Estimate
    rate: Estimate  # the sum, in bit/s/Hz with Gaussian inputs
    uniform_rate: Estimate  # with uniform inputs, and the real modulo
    weakest_rate: Estimate  # of each channel's weakest user, with Gaussian inputs
    power: float  # really sent, over the budget
    seconds_per_channel: float
    streams_served: float = math.nan  # the mean number that are on; not known in a pickle of release 0.2
    streams: float = math.nan
    throughput: Estimate = Estimate(math.nan)  # the sum, at each user's best MCS of NR; NaN where it was not measured
    capped: float = math.nan  # the share of the users that have the highest MCS

    def estimates(self) -> list[Estimate]:
        """The fields in one form, for a Store."""
        return [value if isinstance(value, Estimate) else Estimate(value) for value in vars(self).values()]

    @classmethod
    def from_estimates(cls, estimates: list[Estimate]) -> "Measurement":
        pairs = zip(fields(cls), estimates, strict=True)
        values: list[Any] = [each if field.type is Estimate else each.value for field, each in pairs]
        return cls(*values)


def as_method(precoder: nn.Module) -> Method:
    """A user's own `forward` may take no generator."""
    if "generator" in inspect.signature(precoder.forward).parameters:
        return lambda csi, part, generator: precoder(csi, generator=generator)
    return lambda csi, part, generator: precoder(csi)


def chunks(shape: Sequence[int]) -> list[slice]:
    """Slices of the first axis of channels of this shape, each small enough for any method's working memory."""
    size = max(1, min(CHUNK_SAMPLES, CHUNK_ENTRIES // math.prod(shape[1:])))
    return [slice(start, start + size) for start in range(0, shape[0], size)]


class Samples(NamedTuple):
    """Channels that are loaded one chunk at a time, so that they need not all be in memory."""

    shape: tuple[int, ...]  # of all the channels
    load: Callable[[slice], tuple[CSI, CSI]]  # for one of `chunks`: the CSI to design on, and that to judge on
    wideband: bool = False

    @classmethod
    def of(cls, known: CSI, truth: CSI | None = None) -> "Samples":
        return cls(known.channel.shape, lambda part: (known[part], (truth or known)[part]), known.wideband)

    def first(self, count: int) -> tuple[CSI, CSI]:
        """The first `count` samples, or those of the first chunk if that has fewer."""
        known, truth = self.load(chunks(self.shape)[0])
        return known[:count], truth[:count]


def measure(
    method: Method,
    samples: Samples,
    *,
    seed: int = 0,
    symbols: int = 256,
    counted: bool = False,
    with_throughput: bool = False,
    receivers: Receivers = "designed",
    shard: bool = False,
    advance: Callable[[int], object] = lambda channels: None,
) -> Measurement:
    """Design on what is known of the samples, and judge on their truth, with these `receivers`.

    Random numbers follow from the seed and the chunk, so with `shard` the ranks together give exactly the
    figures of one process. Every method meets the same symbols.
    """
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if shard else (0, 1)
    table = torch.zeros(len(FIGURES), samples.shape[0], dtype=torch.float64)
    rows = dict(zip(FIGURES, table, strict=True))
    for index, part in enumerate(chunks(samples.shape)):
        count = len(table[0, part])
        if index % ranks == rank:
            known, truth = samples.load(part)
            with torch.no_grad():
                start = time.perf_counter()
                design = method(known, part, seeded(seed, index, 0))
                rows["seconds"][part] = (time.perf_counter() - start) / count
                design = with_receivers(design, truth, receivers, seeded(seed, index, 2))
                figures = _judge(design, truth, symbols, counted, (seed, index, 1))
                for name, values in (figures | (_at_best_mcs(design, truth) if with_throughput else {})).items():
                    rows[name][part] = values.reshape(count, -1).double().mean(-1).cpu()
        advance(count)
    if shard:
        dist.all_reduce(table)
    # With no error among n symbols, the rate is below 3 / n with 95 % confidence.
    sent = symbols * float(rows["streams"].mean()) * math.prod(samples.shape[:-3])
    floor = 3 / sent if counted and not rows["ser"].any() else LOWEST_SER
    return Measurement(
        mse=Estimate.over_channels(rows["mse"]),
        ser=Estimate.over_channels(rows["ser"], floor),
        ber=Estimate.over_channels(rows["ber"], floor),
        **{name: Estimate.over_channels(rows[name], None) for name in ("rate", "uniform_rate", "weakest_rate")},
        power=float(rows["power"].mean()),
        seconds_per_channel=float(rows["seconds"].mean()),
        streams_served=float(rows["streams"].mean()),
        streams=float(rows["all_streams"].mean()),
        throughput=Estimate.over_channels(rows["throughput"], None) if with_throughput else Estimate(math.nan),
        capped=float(rows["capped"].mean()) if with_throughput else math.nan,
    )


def capacity(system: System, samples: Samples, shard: bool) -> Estimate:
    """The dirty-paper bound on the sum rate."""
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if shard else (0, 1)
    values = torch.zeros(samples.shape[0], dtype=torch.float64)
    for part in chunks(samples.shape)[rank::ranks]:
        truth = samples.load(part)[1]
        present = count_mask(system.user_antennas, truth.channel.device)[..., None]
        bound = _over_subcarriers(sum_capacity(truth.with_channel(truth.channel * present)), truth)
        values[part] = bound.reshape(len(bound), -1).double().mean(-1).cpu()
    if shard:
        dist.all_reduce(values)
    return Estimate.over_channels(values, None)


def _over_subcarriers(values: Tensor, truth: CSI) -> Tensor:
    """The mean of `values` [..., subcarriers] over those that are live in each sample. Narrowband ones stay."""
    if not truth.wideband:
        return values
    live = is_live(row_norms(truth.channel).sum((-2, -1)))
    return (values * live).sum(-1) / live.sum(-1)


def _at_best_mcs(design: Design, truth: CSI) -> dict[str, Tensor]:
    mcs = select_mcs(design, truth)
    return {"throughput": _over_subcarriers(throughput_of(design, mcs).sum(-1), truth), "capped": mcs.is_top}


def _judge(design: Design, truth: CSI, symbols: int, counted: bool, key: tuple[int, ...]) -> dict[str, Tensor]:
    """Each of FIGURES but the time, for each sample."""
    check_sizes(design, truth)
    if counted:
        errors = count_errors(design, truth, symbols, generator=seeded(*key))
        symbol_errors = errors.ser
        bit_errors = errors.ber
    else:
        symbol_errors = ser(design, truth, symbols, generator=seeded(*key))
        bit_errors = integrated_ber(design, truth, symbols, seeded(*key))
    rates = rate(design, truth)
    streams = design.active.sum(-1)
    by_user = user_rates(rates, design.streams)
    figures = {
        "mse": mse(design, truth).sum(-1),
        "ser": symbol_errors.sum(-1) / streams.clamp(min=1),
        "ber": bit_errors.sum(-1) / streams.clamp(min=1),
        "rate": rates.sum(-1),
        "uniform_rate": rate(design, truth, "uniform").sum(-1),
        "power": real_power(design) / truth.power,
        "streams": streams,
        "all_streams": torch.full_like(streams, sum(design.streams)),
    }
    figures = {name: _over_subcarriers(values.double(), truth) for name, values in figures.items()}
    figures["weakest_rate"] = _over_subcarriers(by_user.movedim(-1, 0), truth).amin(0)
    for name, values in figures.items():
        check_finite(f"The {name} of this design", values)
    return figures
