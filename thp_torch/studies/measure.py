"""Means over many channels with their intervals, and the chunks in which the channels come."""

import inspect
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.studies.judging import Judge, Scores

CHUNK_ENTRIES = 2**20
CHUNK_SAMPLES = 256
LOWEST_SER = 1e-12  # below it the rate rests on rarer symbols and channels than any run draws
Z_95 = 1.96
ERRORS_95 = 3  # with no error among n symbols, the rate is below 3 / n with 95 % confidence
ChunkDesigner = Callable[[CSI, slice, torch.Generator], Design]  # designs a chunk, and is told which it is


@dataclass(frozen=True)
class Estimate:
    """A mean with its 95 % interval; or, if `is_bound`, a value that the mean lies below."""

    value: float
    low: float | None = None
    high: float | None = None
    is_bound: bool = False

    @classmethod
    def over_channels(cls, values: Tensor, floor: float | None = 0.0, groups: Tensor | None = None) -> "Estimate":
        """The interval is symmetric in the logarithm, so it stays positive when a few channels hold the mean.

        `groups` numbers each value's group from 0, where only values of different groups are independent.
        """
        mean = float(values.mean())
        if floor is not None and mean <= floor:
            return cls(floor, is_bound=True)
        half_width = _half_width(values, groups)
        if half_width is None or mean == 0 or math.isnan(mean):
            return cls(mean)
        spread = math.exp(half_width / mean)
        return cls(mean, mean / spread, mean * spread)

    @classmethod
    def symmetric(cls, values: Tensor, groups: Tensor | None = None) -> "Estimate":
        """With an interval that is symmetric about the mean, which may be negative."""
        mean = float(values.mean())
        half_width = _half_width(values, groups)
        return cls(mean) if half_width is None else cls(mean, mean - half_width, mean + half_width)

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        return f"{'<' if self.is_bound else ''}{self.value:{specification}}"


def _half_width(values: Tensor, groups: Tensor | None) -> float | None:
    """Of the 95 % interval of the mean of N values in G groups. None if G is 1.

    The standard error is √(G / (G − 1) · Σ_g (Σ_{i in g} (x_i − mean))²) / N. Groups are often few, so with them the
    quantile is Student's.
    """
    deviations = values - values.mean()
    by_group = deviations if groups is None else torch.bincount(groups, deviations)
    count = len(by_group)
    if count < 2:
        return None
    standard_error = math.sqrt(count / (count - 1) * float(by_group.square().sum())) / len(values)
    quantile = Z_95 if groups is None else float(stdtrit(count - 1, 0.975))
    return quantile * standard_error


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


def summary(scores: Scores, seconds: float, groups: Tensor | None = None, lowest: float = LOWEST_SER) -> Measurement:
    """The means of `scores`, which took `seconds` to design. An error rate up to `lowest` is given as that bound."""

    def mean(values: Tensor, floor: float | None = None) -> Estimate:
        return Estimate.over_channels(values, floor, groups)

    return Measurement(
        mse=mean(scores.mse, 0.0),
        ser=mean(scores.ser, lowest),
        ber=mean(scores.ber, lowest),
        rate=mean(scores.rate),
        uniform_rate=mean(scores.uniform_rate),
        weakest_rate=mean(scores.weakest_rate),
        power=float(scores.power.mean()),
        seconds_per_channel=seconds / len(scores.mse),
        streams_served=float(scores.streams_served.mean()),
        streams=float(scores.streams.mean()),
        throughput=mean(scores.throughput),
        capped=float(scores.capped.mean()),
    )


def as_method(precoder: nn.Module, call: Callable[..., Design] | None = None) -> ChunkDesigner:
    """`precoder`, or `call` in its place. A user's own `forward` may take no generator."""
    design_of = precoder if call is None else call
    if "generator" in inspect.signature(precoder.forward).parameters:
        return lambda csi, part, generator: design_of(csi, generator=generator)
    return lambda csi, part, generator: design_of(csi)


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

    def count_with(self, designs: int) -> int:
        """How many samples hold this many designs, each subcarrier counted."""
        return math.ceil(designs / math.prod(self.shape[1:-3]))


def measure(method: ChunkDesigner, samples: Samples, **settings: Any) -> Measurement:
    """Design on what is known of the samples, and judge on their truth. `settings` are those of a `Judge`."""
    judge = Judge(**settings)
    seconds = 0.0
    by_chunk = []
    for number, part in enumerate(chunks(samples.shape)):
        known, truth = samples.load(part)
        design, taken = timed(method, known, part, judge.generator_for_design(number))
        seconds += taken
        by_chunk.append(judge.scores(design, truth, number))
    scores = Scores.joined(by_chunk)
    if judge.counted and not scores.ser.any():
        sent = judge.symbols * float(scores.streams_served.mean()) * math.prod(samples.shape[:-3])
        return summary(scores, seconds, lowest=ERRORS_95 / sent)
    return summary(scores, seconds)


@torch.no_grad()
def timed(method: ChunkDesigner, known: CSI, part: slice, generator: torch.Generator) -> tuple[Design, float]:
    """The design of one chunk, and the seconds that it took."""
    start = time.perf_counter()
    design = method(known, part, generator)
    return design, time.perf_counter() - start
