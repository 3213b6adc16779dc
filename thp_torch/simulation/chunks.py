"""The true channels of a few drops, which all methods meet. Times are in ms from the middle of the slot."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")

# Between two samples the channel is taken as a straight line. A path whose phase advances by this many radians from
# one sample to the next is then 0.04 dB too weak in the middle.
MOST_PHASE_STEP = 0.2


class SlotTiming(NamedTuple):
    """The OFDM symbols of a slot."""

    symbols: int
    symbol_ms: float  # with the cyclic prefix

    @property
    def ends_ms(self) -> list[float]:
        """The times of the first and of the last symbol."""
        half_ms = (self.symbols - 1) * self.symbol_ms / 2
        return [-half_ms, half_ms]

    def sample_times_ms(self, doppler_hz: float) -> list[float]:
        """Equally spaced times from the first symbol to the last, as many as this Doppler frequency needs."""
        first_ms, last_ms = self.ends_ms
        phase_advance = 2 * math.pi * doppler_hz * (last_ms - first_ms) / 1e3
        steps = min(max(1, math.ceil(phase_advance / MOST_PHASE_STEP)), self.symbols - 1)
        return [last_ms * (2 * step / steps - 1) for step in range(steps + 1)]


def in_the_middle(channel: Tensor) -> Tensor:
    """Of the slot, from a `channel` [drops, times, ...] at equally spaced times."""
    times = channel.shape[1]
    return (channel[:, (times - 1) // 2] + channel[:, times // 2]) / 2


class Memo:
    """Results that several methods or settings share, each filed under the SNR that it is for."""

    def __init__(self) -> None:
        self._by_snr: dict[float | None, dict[Hashable, Any]] = defaultdict(dict)

    def once(self, key: Hashable, compute: Callable[[], Value], snr_db: float | None = None) -> Value:
        """The result of `compute`, which is called only the first time. Without `snr_db` it holds for all SNRs."""
        results = self._by_snr[snr_db]
        if key not in results:
            results[key] = compute()
        return results[key]

    def forget(self, snr_db: float) -> None:
        """Free the results for this SNR."""
        self._by_snr.pop(snr_db, None)


class Chunk:
    """The base of drawn drops and of a user's own.

    Attributes:
        channel: the truth during the slot, [drops, times, subcarriers, users, rx, tx].
        seed: of the noise and the bits, which are the same for every method.
        amplitude: the root mean square of the entries of all the simulation's channels.
    """

    def __init__(self, channel: Tensor, seed: int, amplitude: float = 1.0) -> None:
        self.channel = channel
        self.seed = seed
        self.amplitude = amplitude
        self.memo = Memo()

    def before(self, times_ms: Sequence[float]) -> Tensor:
        """The truth at these times before the slot, [drops, times, subcarriers, users, rx, tx]."""
        raise NotImplementedError

    def noise_generator(self) -> torch.Generator:
        """A new generator for the soundings' noise, which always draws the same."""
        raise NotImplementedError
