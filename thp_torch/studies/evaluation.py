"""One method at one point of a benchmark: its chunks are designed, judged and saved."""

import math
import time
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from thp_torch.channels.nulls import on_whole_carrier
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.receivers import with_receivers
from thp_torch.solvers.base import Precoder
from thp_torch.studies.contenders import count_weights, is_builtin, isolated
from thp_torch.studies.entries import Entry
from thp_torch.studies.judging import Judge, Scores, capacities
from thp_torch.studies.measure import (
    ChunkDesigner,
    Estimate,
    Measurement,
    Samples,
    as_method,
    chunks,
    measure,
    summary,
    timed,
)
from thp_torch.studies.resuming import design_digest, settings_digest
from thp_torch.studies.runner import Key, Runner
from thp_torch.studies.sources import Source
from thp_torch.studies.sweeps import Point
from thp_torch.support.seeds import own_draws
from thp_torch.system import System

TRIAL_DESIGNS = 64  # on which each method is timed, to say how long the benchmark will take
Chunk = tuple[int, slice]  # its number, and its samples


class Bench:
    """What all the evaluations of one benchmark share."""

    def __init__(self, runner: Runner, judge: Judge, source: Source, noise_std: float | None) -> None:
        self.runner = runner
        self.judge = judge
        self.source = source
        self.noise_std = noise_std

    def evaluations(self, name: str, entry: Entry, points: Mapping[float, Point]) -> dict[float, "Evaluation"]:
        return {x: Evaluation(self, name, entry, point) for x, point in points.items()}

    def capacity(self, point: Point) -> Estimate:
        """The dirty-paper bound on the sum rate."""

        def of_chunk(part: slice) -> list[float]:
            def compute() -> list[float]:
                _, truth = point.samples.load(part)
                return capacities(point.system, truth).tolist()

            return list(self.runner.saved(self.key(point, capacity=[part.start, part.stop]), compute))

        by_chunk = self.runner.over_chunks(chunks(point.samples.shape), of_chunk)
        values = torch.tensor([value for each in by_chunk for value in each], dtype=torch.float64)
        return Estimate.over_channels(values, None, _groups(point))

    def key(self, point: Point, **particulars: Any) -> Key | None:
        """For the runner: all that a result at `point` depends on."""
        return self._common_key | {"point": point.identity()} | particulars if self.runner.is_saving else None

    @cached_property
    def _common_key(self) -> dict[str, Any]:
        return {"judge": repr(self.judge), "channels": self.source.identity(), "noise": self.noise_std}


class Evaluation:
    """A method at a point. Making one tries the method on the first channel, and keeps that design as `example`.

    A built-in method is known by its settings, so a chunk that was saved is not designed again. A user's code is
    known only by what it does: every chunk is designed, and its saved scores count if the designs are the same.
    """

    def __init__(self, bench: Bench, name: str, entry: Entry, point: Point) -> None:
        self.bench = bench
        self.name = name
        self.label = entry.label
        self.point = point
        self.method = entry.at(point)
        self.is_builtin = is_builtin(self.method)
        self.highest_power = math.nan  # of any channel's ‖TW‖² over the budget; known once it is measured

        # Groups of subcarriers are counted over the whole carrier, nulls included.
        self._live = None if point.live is None or point.live.all() else point.live
        self._samples = point.samples
        if self._live is not None and self.method.rx_subband > 1:  # the measures need whole groups, and skip nulls
            self._samples = _on_whole_carrier(point.samples, self._live)
            self._live = None
        self._chunks: list[Chunk] = list(enumerate(chunks(self._samples.shape)))
        self.example = self._tried()

    def measure(self) -> Measurement:
        """Over all the chunks, of which each rank takes its share."""
        by_chunk = self.bench.runner.over_chunks(self._chunks, self._measured_chunk)
        scores = Scores.joined([Scores.from_plain(each["scores"]) for each in by_chunk])
        self.highest_power = float(scores.nominal_power.max())
        if isinstance(self.method, Precoder):
            return summary(scores, sum(each["seconds"] for each in by_chunk), _groups(self.point))
        if scores.mse.mean() > sum(self.method.streams):
            warnings.warn(
                f"{self.label} is worse than silence at {self.point.snr_db:g} dB. Was it made for these channels, "
                "at this scale, and for an SNR near this one?",
                stacklevel=2,
            )
        return summary(scores, math.nan, _groups(self.point))

    def samples_to_design(self) -> int:
        """Those of this rank's share that cannot simply be read from the folder."""
        mine = self.bench.runner.ranks.share(self._chunks)
        return sum(self._count(part) for _, part in mine if not self.bench.runner.has(self._key_by_settings(part)))

    def seconds_per_sample(self) -> float:
        """To design and to judge, from a trial on a few channels."""
        trial = Samples.of(*self._samples.first(self._samples.count_with(TRIAL_DESIGNS)))
        with self.designer(0) as designer:
            start = time.perf_counter()
            measure(designer, trial, **self.bench.judge._asdict())
            return (time.perf_counter() - start) / trial.shape[0]

    @torch.no_grad()
    def engine(self) -> str:
        """The name of the engine that is timed."""
        if isinstance(self.method, Design):
            return ""
        known, _ = self.point.samples.first(1)
        with isolated(self.method):
            return self.method.engine(known).name

    def weights(self) -> int | None:
        return None if isinstance(self.method, Design) else count_weights(self.method)

    @cached_property
    def identity(self) -> str:
        """A digest of the method's settings, and of its design for the first channel."""
        settings = "" if isinstance(self.method, Design) else settings_digest(self.method)
        return f"{settings}{design_digest(self.example)}"

    @contextmanager
    def designer(self, chunk_number: int) -> Iterator[ChunkDesigner]:
        """The way to design this chunk. What a user's code draws depends on nothing but the seed and the chunk."""
        method = self.method
        if isinstance(method, Design):
            yield lambda csi, part, _: _at_power_of(method[part], csi)
            return
        seed = self.bench.judge.generator_for_design(chunk_number).initial_seed() + 1
        with isolated(method) as design_of, nullcontext() if self.is_builtin else own_draws(seed):
            designer = as_method(method, design_of)
            if self._live is not None and method.subband > 1:
                designer = _grouping_with_nulls(designer, self._live)
            if not self.is_builtin:
                designer = _with_asked_qam(designer, self.point.system, self.bench.source.asked)
            yield designer

    @torch.no_grad()
    def _tried(self) -> Design:
        known, truth = self._samples.first(1)
        with self.designer(0) as designer:
            design = designer(known, slice(0, 1), seeded(0))
        return with_receivers(design, truth, self.bench.judge.receivers, seeded(0))

    def _measured_chunk(self, chunk: Chunk) -> dict[str, Any]:
        """The chunk's `scores` in plain form, and the `seconds` that its design took."""
        number, part = chunk
        runner = self.bench.runner
        judge = self.bench.judge

        def compute() -> dict[str, Any]:
            known, truth = self._samples.load(part)
            with self.designer(number) as designer:
                design, seconds = timed(designer, known, part, judge.generator_for_design(number))
            key = self._key_by_designs(part, design)
            scores = runner.saved(key, lambda: judge.scores(design, truth, number).to_plain())
            runner.advance(self._count(part))
            return {"scores": scores, "seconds": seconds}

        return dict(runner.saved(self._key_by_settings(part), compute))

    def _key_by_settings(self, part: slice) -> Key | None:
        if not self.is_builtin or not self.bench.runner.is_saving:
            return None
        return self.bench.key(self.point, method=self.name, part=[part.start, part.stop], settings=self.identity)

    def _key_by_designs(self, part: slice, design: Design) -> Key | None:
        if self.is_builtin or not self.bench.runner.is_saving:
            return None
        return self.bench.key(self.point, method=self.name, part=[part.start, part.stop], designs=design_digest(design))

    def _count(self, part: slice) -> int:
        return len(range(self._samples.shape[0])[part])


def _groups(point: Point) -> Tensor | None:
    """The windows of one history are not independent."""
    return None if point.windows is None else point.windows.histories


def _at_power_of(design: Design, csi: CSI) -> Design:
    """A fixed design is judged at each power as it is."""
    return design[: len(csi.channel)].to(csi.channel.dtype).with_power(csi.power)


def _on_whole_carrier(samples: Samples, live: Tensor) -> Samples:
    def load(part: slice) -> tuple[CSI, CSI]:
        known, truth = samples.load(part)
        return on_whole_carrier(known, live), on_whole_carrier(truth, live)

    return Samples((samples.shape[0], len(live), *samples.shape[2:]), load, wideband=True)


def _grouping_with_nulls(designer: ChunkDesigner, live: Tensor) -> ChunkDesigner:
    """Design on the whole carrier, and keep the live subcarriers."""

    def design(csi: CSI, part: slice, generator: torch.Generator) -> Design:
        whole = designer(on_whole_carrier(csi, live), part, generator)
        return whole.select_subcarriers(live).with_power(csi.power)

    return design


def _with_asked_qam(designer: ChunkDesigner, system: System, asked: Collection[str]) -> ChunkDesigner:
    """A user's code that never reads `system.qam` makes designs with the default one."""
    if "qam" not in asked or system.qam == System.qam:
        return designer
    return lambda csi, part, generator: designer(csi, part, generator).with_qam(system.user_qam)
