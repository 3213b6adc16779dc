"""Drops that are cut from a user's own histories.

A *track* is one sample of those histories: one placement of the users, over time. A long track holds several slots,
each with its own past. The slots of one track are alike, so tuning and counting use different tracks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from thp_torch.channels.reading.fitting import mean_gain_db
from thp_torch.channels.scenarios import seeded
from thp_torch.simulation.chunks import Chunk, SlotTiming
from thp_torch.simulation.interpolation import Interpolator
from thp_torch.simulation.sounding import WHOLE_STEP_TOLERANCE, Sounding

RESERVED_PART = 3  # the last third of the tracks is for tuning and for training
FEWEST_SOUNDINGS = 2


class Place(NamedTuple):
    """Where a drop lies in the histories."""

    track: int
    time: int  # the sample at the middle of the slot


@dataclass(frozen=True)
class Histories:
    """A user's channels, and the places of the drops in them."""

    tracks: Tensor  # [tracks, times, subcarriers, users, rx, tx]
    step_ms: float  # between two times
    amplitude: float  # the root mean square of the entries
    counted: list[Place]
    tuning: list[Place]
    counts_reserved: bool  # whether some counted drops are among those that an adapter or a forecaster is trained on

    @classmethod
    def of(
        cls, tracks: Tensor, step_ms: float, soundings: Sequence[Sounding], drops: int, tuning_drops: int | None
    ) -> Self:
        """Up to `drops` and `tuning_drops` places, which are far enough apart for each of these `soundings`.

        With `drops=0` the tuning drops are for training, and come only from the tracks that are reserved for that.
        """
        times = tracks.shape[1]
        window = max(steps_back(sounding.all_times_ms(), step_ms)[0] for sounding in soundings) + 1
        slots = list(range(times - 1, window - 2, -window)) or [times - 1]  # from the last one backwards
        if len(tracks) > 1:
            groups = [[Place(track, time) for time in slots] for track in range(len(tracks))]
        else:  # one track can only be split in time
            groups = [[Place(0, time)] for time in reversed(slots)]
        if len(groups) < 2:
            raise ValueError("A simulation needs at least two histories: one to tune on, and one to judge on.")
        reserved = max(1, len(groups) // RESERVED_PART)
        spare = len(groups) - drops if drops else 0
        for_tuning = min(tuning_drops or len(groups), max(spare, reserved))
        counted = _spread(groups[:-for_tuning], drops)
        tuning = _spread(groups[::-1][:for_tuning], tuning_drops or for_tuning)
        counts_reserved = any(place in counted for group in groups[-reserved:] for place in group)
        return cls(tracks, step_ms, 10 ** (mean_gain_db(tracks) / 20), counted, tuning, counts_reserved)

    def chunk(self, part: range, for_tuning: bool, seed: int, timing: SlotTiming) -> "HistoryChunk":
        places = self.tuning if for_tuning else self.counted
        return HistoryChunk(self, [places[drop] for drop in part], seed, timing)

    def fitted(self, sounding: Sounding) -> Sounding:
        """`sounding`, with fewer soundings if the tracks are too short for all. What they cannot serve is refused."""
        steps = steps_back(sounding.all_times_ms(), self.step_ms)
        times = self.tracks.shape[1]
        earliest = min(place.time for place in self.counted + self.tuning)
        available = sum(step <= earliest for step in steps)
        if available == len(steps):
            return sounding
        if earliest < times - 1:
            raise ValueError(
                f"A Scheme's soundings reach {steps[0]} times back, and the slots were placed in your histories for "
                "the shorter past of the call's `link`. Give the call the soundings that reach furthest back."
            )
        if sounding.kind == "beams":
            raise ValueError(
                f"The sweeps and the soundings behind their beams need {steps[0] + 1} times in each history, but yours "
                f"have {times}. Lower the link's sweeps, sweep_interval_ms or soundings."
            )
        if available < FEWEST_SOUNDINGS:
            raise ValueError(
                f"Two soundings with an age of {sounding.age_ms:g} ms need {steps[-FEWEST_SOUNDINGS] + 1} times in "
                f"each history, but yours have {times}. Lower the link's age_ms, or check which axis is the time."
            )
        return sounding._replace(soundings=available)

    def share_too_coarse(self, timing: SlotTiming) -> float:
        """The share of the counted users whose channel during the slot cannot be interpolated accurately."""
        ends = torch.tensor(timing.ends_ms, dtype=torch.float64) / self.step_ms
        is_accurate = [self.interpolator(place).is_accurate_at(ends) for place in self.counted]
        return 1 - float(torch.stack(is_accurate).double().mean())

    def interpolator(self, place: Place) -> Interpolator:
        return Interpolator.around(self.tracks[place.track], place.time)


class HistoryChunk(Chunk):
    """The drops at some places of a user's histories."""

    def __init__(self, histories: Histories, places: Sequence[Place], seed: int, timing: SlotTiming) -> None:
        self._histories = histories
        self._places = places
        interpolators = [histories.interpolator(place) for place in places]
        cycles_in_step = max(float((each.bandwidth * each.is_resolved).max()) for each in interpolators)
        times_ms = timing.sample_times_ms(doppler_hz=1e3 * cycles_in_step / histories.step_ms)
        times = torch.tensor(times_ms, dtype=torch.float64) / histories.step_ms
        super().__init__(torch.stack([each.at(times) for each in interpolators]), seed, histories.amplitude)

    def before(self, times_ms: Sequence[float]) -> Tensor:
        steps = torch.tensor(steps_back(times_ms, self._histories.step_ms))
        return torch.stack([self._histories.tracks[place.track, place.time - steps] for place in self._places])

    def noise_generator(self) -> torch.Generator:
        return seeded(self.seed)


def steps_back(times_ms: Sequence[float], step_ms: float) -> list[int]:
    """How many samples before the slot each time lies."""
    steps = [-time_ms / step_ms for time_ms in times_ms]
    for time_ms, step in zip(reversed(times_ms), reversed(steps), strict=True):
        if abs(step - round(step)) > WHOLE_STEP_TOLERANCE:
            raise ValueError(
                f"Your histories have a sample every {step_ms:g} ms, which is the interval_ms of the call's link, and "
                f"none for a sounding {-time_ms:g} ms before the slot. Make the age and the intervals multiples of it."
            )
    return [round(step) for step in steps]


def _spread(groups: Sequence[Sequence[Place]], count: int) -> list[Place]:
    """Up to `count` places: one from each group in turn, and within a group as far apart as they can be."""
    in_group = len(groups[0])
    rounds = min(in_group, math.ceil(count / len(groups)))
    picks = [index * in_group // rounds for index in range(rounds)]
    return [group[pick] for pick in picks for group in groups][:count]
