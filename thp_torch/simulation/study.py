"""The work of a simulation on one source of drops: tuning, and then counting. Each finished piece is kept."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.results import Delivery
from thp_torch.simulation.slot import OwnReceiver
from thp_torch.simulation.trial import STEPS, Adapter, Chunk, Trial
from thp_torch.simulation.tuning import SETTINGS, Settings, first_settings, precoder_for, slot_for, tuned
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.saving.digests import digest, weights_digest
from thp_torch.studies.measure import Estimate
from thp_torch.studies.resuming import FinishedPoints, settings_digest

Point = tuple[str, float]  # a method's name, and the swept value


class Study:
    """With `shard`, each rank takes its share of the chunks, and all get the results of one process."""

    TUNING_COST = 3  # of a drop, over that of one that is counted; for the progress bar

    def __init__(
        self,
        source: DropSource,
        adapter: Adapter | None,
        receiver: OwnReceiver | None,
        impairments: bool,
        folder: Path | None,
        shard: bool,
        advance: Callable[[int], object],
    ) -> None:
        self.source = source
        self.adapter = adapter
        self.receiver = receiver
        self.impairments = impairments
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if shard else (0, 1)
        self.shard = shard
        self.advance = advance
        self.together, self.alone = (
            FinishedPoints(folder, each, lambda: {"drops": source.identity()}) for each in (shard, False)
        )
        self.tuning_chunk = cache(self._tuning_chunk)

    def run(
        self, modules: Mapping[str, Precoder], snrs_db: Mapping[float, float], fixed: Mapping[str, Settings]
    ) -> dict[Point, Delivery]:
        """`snrs_db` holds the SNR of each swept value."""
        keys = dict[Point, Any]()
        settings = dict[Point, Settings]()
        is_linear = {}
        for name, module in modules.items():
            for x, snr_db in snrs_db.items():
                example = self._trial(module, self.tuning_chunk(range(1)), snr_db)
                keys[name, x] = {"method": self._identity(example, fixed[name]), "snr_db": snr_db, "fixed": fixed[name]}
                settings[name, x] = self._tuned(example, snr_db, fixed[name], keys[name, x])
                is_linear[name] = not example.design.modulo
                self.advance(self.TUNING_COST * self.source.tuning_drops)
        self.tuning_chunk.cache_clear()
        rows = torch.zeros(len(keys), self.source.drops, 3 + len(STEPS) * self.impairments, dtype=torch.float64)
        for index, part in enumerate(self.source.parts(for_tuning=False)):
            chunk = cache(partial(self.source.chunk, part, for_tuning=False))
            for place, (name, x) in enumerate(keys):
                if index % self.ranks == self.rank:
                    key = keys[name, x] | {"part": [part.start, part.stop], "impairments": self.impairments}
                    count = partial(self._counted, modules[name], settings[name, x], chunk, snrs_db[x])
                    values = [each.value for each in self.alone.estimates(key, count)]
                    rows[place, part] = rows.new_tensor(values).view(len(part), -1)
                self.advance(len(part))
        if self.shard:
            dist.all_reduce(rows)
        return {
            point: Delivery.of(own, settings[point], is_linear[point[0]]) for point, own in zip(keys, rows, strict=True)
        }

    def _tuning_chunk(self, part: range) -> Chunk:
        """All of these are held at once. The soundings are most of their size, and only an adapter reads them."""
        chunk = self.source.chunk(part, for_tuning=True)
        return chunk._replace(soundings=chunk.soundings[:, -1:].clone()) if self.adapter is None else chunk

    def _trial(self, precoder: Precoder, chunk: Chunk, snr_db: float) -> Trial:
        return Trial(precoder, chunk, snr_db, self.source.link, self.adapter)

    def _identity(self, example: Trial, fixed: Settings) -> str | None:
        """The method and the link's parts are known by their weights, and by what they make of one drop."""
        if self.alone.store is None:
            return None
        settings = first_settings(example, {name: x for name, x in fixed.items() if name != "streams"})
        bits = example.bits_of_schemes(slot_for(example.precoder, self.source.link, settings, self.receiver), 3.0)
        parts = [part for part in (self.source.forecaster, self.adapter, self.receiver) if isinstance(part, nn.Module)]
        seen = (*example.design.tensors().values(), example.numbers_by_margin, example.offsets_db, bits)
        return digest(*seen, settings_digest(example.precoder), *map(weights_digest, parts))

    def _tuned(self, example: Trial, snr_db: float, fixed: Settings, key: dict[str, Any]) -> Settings:
        parts = self.source.parts(for_tuning=True)
        trial = cache(lambda precoder, part: self._trial(precoder, self.tuning_chunk(part), snr_db))

        def over_drops(precoder: Precoder, measure: Callable[[Trial], Tensor]) -> Tensor:
            found = [{part.start: measure(trial(precoder, part)) for part in parts[self.rank :: self.ranks]}]
            if self.shard:
                dist.all_gather_object(found := found * self.ranks, found[0])
            by_start = {start: rows for each in found for start, rows in each.items()}
            return torch.cat([by_start[part.start] for part in parts])

        def search() -> list[Estimate]:
            best = tuned(example, fixed, over_drops, self.receiver)
            return [Estimate(best.get(name)) for name in SETTINGS]  # type: ignore[arg-type]

        saved = zip(SETTINGS, self.together.estimates(key, search), strict=True)
        return {name: each.value for name, each in saved if each.value is not None}

    def _counted(
        self, module: Precoder, settings: Settings, chunk: Callable[[], Chunk], snr_db: float
    ) -> list[Estimate]:
        """Each drop's figures, one after another."""
        trial = self._trial(precoder_for(module, settings), chunk(), snr_db)
        slot = slot_for(trial.precoder, self.source.link, settings, self.receiver)
        measures = (trial.delivered, trial.steps) if self.impairments else (trial.delivered,)
        rows = torch.cat([measure(slot, settings["margin_db"]) for measure in measures], -1)
        return [Estimate(value) for value in rows.flatten().tolist()]
