"""Drops that are drawn from a channel model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from thp_torch.channels.scenarios import LIGHT_SPEED, USUAL_CARRIER_HZ, Scenario, history_at_other_times, seeded
from thp_torch.simulation.chunks import Chunk, SlotTiming

KMH_IN_M_PER_S = 3.6


class DrawnChunk(Chunk):
    """`count` drops of a scenario, which already has the link's subcarriers.

    Args:
        speed_kmh: the range from which each user draws its own.
        reference_ms: the times before the slot that are drawn first. With the seed they define the drops, whichever
            other times are asked for later.
    """

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        seed: int,
        speed_kmh: tuple[float, float],
        timing: SlotTiming,
        reference_ms: Sequence[float],
    ) -> None:
        carrier_hz = scenario.carrier_hz or USUAL_CARRIER_HZ
        lowest_hz, highest_hz = (speed / KMH_IN_M_PER_S * carrier_hz / LIGHT_SPEED for speed in speed_kmh)
        self._scenario = scenario
        self._count = count
        self._doppler_hz = (lowest_hz, highest_hz)
        self._first_times_ms = [*reference_ms, *timing.ends_ms]

        generator = seeded(seed)
        history = scenario.history(count, generator, self._first_times_ms, self._doppler_hz)
        self._noise_state = generator.get_state()
        self._first_draw: Tensor | None = history
        super().__init__(history[:, -2:].clone(), seed)

        slot_times_ms = timing.sample_times_ms(highest_hz)
        if len(slot_times_ms) > 2:
            self.channel = self._drawn_again(slot_times_ms)

    def before(self, times_ms: Sequence[float]) -> Tensor:
        if list(times_ms) != self._first_times_ms[:-2]:
            return self._drawn_again(times_ms)
        # The first draw is handed over and not kept, as it is large and usually needed once.
        history = self._first_draw
        self._first_draw = None
        if history is None:
            history = self._scenario.history(self._count, seeded(self.seed), self._first_times_ms, self._doppler_hz)
        return history[:, :-2]

    def noise_generator(self) -> torch.Generator:
        return torch.Generator().set_state(self._noise_state)

    def _drawn_again(self, times_ms: Sequence[float]) -> Tensor:
        generator = seeded(self.seed)
        return history_at_other_times(
            self._scenario, self._count, generator, self._first_times_ms, self._doppler_hz, times_ms
        )
