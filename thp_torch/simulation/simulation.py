"""The work of `simulate` on one source of drops: tuning, and then counting. Each finished piece is saved."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import torch
from torch import Tensor

from thp_torch.design import Design, planned_power
from thp_torch.link.power import nominal_power
from thp_torch.simulation.chain import decide, run_chain
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.deliveries import Counts, Delivery
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.expected import expected_bits
from thp_torch.simulation.impairments import with_each_impairment
from thp_torch.simulation.keys import decision_digest, has_own_code, scheme_key
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.score import best_settings
from thp_torch.simulation.settings import design_choices
from thp_torch.simulation.setups import read_traits
from thp_torch.simulation.sounding import POWER
from thp_torch.simulation.tuning import Settings
from thp_torch.studies.runner import Key, Runner

TUNING_COST = 3  # of a drop, over that of one that is counted; for the progress bar
Case = tuple[Setup, float]  # a scheme at an SNR


class Simulation:
    """Tunes each scheme at each SNR on some drops, and counts its bits on the others."""

    def __init__(self, source: DropSource, runner: Runner, impairments: bool) -> None:
        self.source = source
        self.runner = runner
        self.impairments = impairments
        self._tuning_chunks: dict[range, Chunk] = {}

    def steps_of_case(self) -> int:
        """By how much each scheme at each SNR moves the progress bar."""
        counted = self.runner.ranks.share(self.source.parts(for_tuning=False))
        return TUNING_COST * self.source.tuning_drops + sum(map(len, counted))

    def run(self, cases: Sequence[Case]) -> dict[Case, Delivery]:
        """Cases at the same SNR share their work if they follow each other."""
        _, first_snr_db = cases[0]
        read_traits(dict.fromkeys(setup for setup, _ in cases), self.source, first_snr_db)
        settings = self._tune_all(cases)
        by_chunk = self.runner.over_chunks(self.source.parts(for_tuning=False), partial(self._count_all, settings))
        tracks = self.source.independent_groups()
        return {
            case: Delivery.of(case[0], settings[case], Counts.joined([counts[index] for counts in by_chunk]), tracks)
            for index, case in enumerate(settings)
        }

    def _tune_all(self, cases: Sequence[Case]) -> dict[Case, Settings]:
        settings = {}
        for snr_db, at_this_snr in itertools.groupby(cases, key=lambda case: case[1]):
            for setup, _ in at_this_snr:
                key = self._tuning_key(setup, snr_db)
                search = partial(best_settings, setup, partial(self._mean_expected_bits, setup, snr_db))
                settings[setup, snr_db] = self.runner.saved(key, search, together=True)
                self.runner.advance(TUNING_COST * self.source.tuning_drops)
            for chunk in self._tuning_chunks.values():
                chunk.memo.forget(snr_db)
        self._tuning_chunks.clear()
        return settings

    def _mean_expected_bits(self, setup: Setup, snr_db: float, settings: Settings) -> Tensor:
        """[margins]: of all users together, over the tuning drops."""
        on_part = partial(self._expected_bits, setup, snr_db, settings)
        return torch.cat(self.runner.over_chunks(self.source.parts(for_tuning=True), on_part)).sum(1).mean(0)

    def _expected_bits(self, setup: Setup, snr_db: float, settings: Settings, part: range) -> Tensor:
        return expected_bits(setup, self._tuning_chunk(part), snr_db, settings)

    def _tuning_chunk(self, part: range) -> Chunk:
        """Each rank keeps its chunks, since the search comes back to them many times."""
        if part not in self._tuning_chunks:
            self._tuning_chunks[part] = self.source.chunk(part, for_tuning=True)
        return self._tuning_chunks[part]

    def _count_all(self, settings: Mapping[Case, Settings], part: range) -> list[Counts]:
        """Every case on one chunk, which is drawn only if some result is not saved."""
        chunk = cache(partial(self.source.chunk, part, for_tuning=False))
        found = []
        for snr_db, cases in itertools.groupby(settings, key=lambda case: case[1]):
            for setup, _ in cases:
                own = settings[setup, snr_db]
                key = self._counting_key(setup, snr_db, own, part, chunk)
                saved = self.runner.saved(key, partial(self._count, setup, snr_db, own, chunk))
                found.append(Counts(**saved))
                self.runner.advance(len(part))
            if chunk.cache_info().currsize:
                chunk().memo.forget(snr_db)
        return found

    def _count(self, setup: Setup, snr_db: float, settings: Settings, chunk: Callable[[], Chunk]) -> dict[str, Any]:
        """The fields of `Counts`."""
        throughput = run_chain(setup, chunk(), snr_db, settings)
        decision = decide(setup, chunk(), snr_db, settings)
        impairments = with_each_impairment(setup, chunk(), snr_db, settings) if self.impairments else {}
        counts = Counts(
            delivered=throughput.delivered.tolist(),
            lost_blocks=throughput.lost_blocks.tolist(),
            blocks=throughput.blocks.tolist(),
            power=_power_over_budget(decision.design_for_array()).tolist(),
            impairments={name: values.tolist() for name, values in impairments.items()},
        )
        return counts._asdict()

    def _tuning_key(self, setup: Setup, snr_db: float) -> Key | None:
        """For a user's code it holds every design that the search may try."""
        key = self._key(setup, snr_db)
        if key is None or not has_own_code(setup):
            return key
        choices = design_choices(setup)
        variants = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]

        def digests(part: range) -> list[str]:
            return [decision_digest(setup, self._tuning_chunk(part), snr_db, variant) for variant in variants]

        return key | {"decisions": self.runner.over_chunks(self.source.parts(for_tuning=True), digests)}

    def _counting_key(
        self, setup: Setup, snr_db: float, settings: Settings, part: range, chunk: Callable[[], Chunk]
    ) -> Key | None:
        key = self._key(setup, snr_db)
        if key is None:
            return None
        key |= {"settings": settings, "part": [part.start, part.stop], "impairments": self.impairments}
        if not has_own_code(setup):
            return key
        if self.impairments:  # they need further designs, which the key would not cover
            return None
        return key | {"decision": decision_digest(setup, chunk(), snr_db, settings)}

    def _key(self, setup: Setup, snr_db: float) -> dict[str, Any] | None:
        """None if nothing is saved. What a user's transmitter or receiver does is known only after the work."""
        if not self.runner.is_saving or setup.transmitter is not None or setup.receiver is not None:
            return None
        return {"drops": self._drops_digest} | scheme_key(setup, snr_db)

    @cached_property
    def _drops_digest(self) -> str:
        return self.source.identity()


def _power_over_budget(design: Design) -> Tensor:
    """[drops], as a mean over the subcarriers. A THP design is sent at the budget that it records, if it has one."""
    power = planned_power(design) if design.modulo else nominal_power(design)
    return power.mean(-1) / POWER
