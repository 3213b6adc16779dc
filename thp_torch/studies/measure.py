"""MSE, SER and time of a method over many channels, in chunks that can be shared out among processes."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.counting import count_errors
from thp_torch.link.error_rates import ser
from thp_torch.link.power import real_power
from thp_torch.link.response import mse
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.blocked import already_counted

CHUNK_ENTRIES, CHUNK_SAMPLES = 2**20, 256
LOWEST_SER = 1e-12  # below it the rate rests on rarer symbols and channels than any run draws
Z_95 = 1.96
Method = Callable[[CSI, slice, torch.Generator], Design]  # designs a chunk, and is told which it is


@dataclass(frozen=True)
class Estimate:
    """A mean with its 95 % interval; or, if `is_bound`, a value that the mean lies below."""

    value: float
    low: float | None = None
    high: float | None = None
    is_bound: bool = False

    @classmethod
    def over_channels(cls, values: Tensor, floor: float = 0.0) -> "Estimate":
        """The interval is symmetric in the logarithm, so it stays positive when a few channels hold the mean."""
        mean = float(values.mean())
        if mean <= floor:
            return cls(floor, is_bound=True)
        if len(values) < 2:
            return cls(mean)
        spread = math.exp(Z_95 * float(values.std()) / math.sqrt(len(values)) / mean)
        return cls(mean, mean / spread, mean * spread)

    def __format__(self, specification: str) -> str:
        return f"{'<' if self.is_bound else ''}{self.value:{specification}}"


@dataclass(frozen=True)
class Measurement:
    """Means over the channels: the sum MSE, the SER at equal real power, and the real power over the budget."""

    mse: Estimate
    ser: Estimate
    power: float
    seconds_per_channel: float


def as_method(precoder: Precoder) -> Method:
    return lambda csi, part, generator: precoder(csi, generator=generator)


def chunks(csi: CSI) -> list[slice]:
    """Slices of the first axis, each small enough for any method's working memory."""
    size = max(1, min(CHUNK_SAMPLES, CHUNK_ENTRIES // csi.channel[0].numel()))
    return [slice(start, start + size) for start in range(0, len(csi.channel), size)]


@contextmanager
def quietly() -> Iterator[None]:
    """No gradients, and no warning of blocked users for each chunk: the caller counts them once."""
    with torch.no_grad(), already_counted():
        yield


def measure(
    method: Method,
    csi: CSI,
    *,
    seed: int = 0,
    symbols: int = 256,
    counted: bool = False,
    actual: CSI | None = None,
    shard: bool = False,
    advance: Callable[[int], object] = lambda channels: None,
) -> Measurement:
    """Design on `csi` and evaluate on `actual`, if that differs.

    Random numbers follow from the seed and the chunk, so with `shard` the ranks together give exactly the
    figures of one process. Every method meets the same symbols.
    """
    actual = csi if actual is None else actual
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if shard else (0, 1)
    table = torch.zeros(4, len(csi.channel), dtype=torch.float64)
    for index, part in enumerate(chunks(csi)):
        if index % ranks == rank:
            with quietly():
                start = time.perf_counter()
                design = method(csi[part], part, seeded(seed, index, 0))
                table[3, part] = (time.perf_counter() - start) / len(table[3, part])
                truth, generator = actual[part], seeded(seed, index, 1)
                errors = (
                    count_errors(design, truth, symbols, generator=generator).ser
                    if counted
                    else ser(design, truth, symbols, generator=generator)
                )
                figures = (mse(design, truth).sum(-1), errors.mean(-1), real_power(design) / truth.power)
                table[:3, part] = torch.stack([figure.reshape(len(figure), -1).double().mean(-1) for figure in figures])
            streams = sum(design.streams)
        advance(len(table[0, part]))
    if shard:
        dist.all_reduce(table)
    # With no error among n symbols, the rate is below 3 / n with 95 % confidence.
    floor = 3 / (symbols * streams * csi.batch_shape.numel()) if counted and not table[1].any() else LOWEST_SER
    return Measurement(
        Estimate.over_channels(table[0]), Estimate.over_channels(table[1], floor), *table[2:].mean(-1).tolist()
    )
