"""What the base station measures of the channel."""

from typing import NamedTuple

from thp_torch.csi import CSI
from thp_torch.simulation.chunks import Chunk

WHOLE_STEP_TOLERANCE = 1e-6


class Sounding(NamedTuple):
    """How the channel is sounded. The fields are those of `Link`."""

    count: int  # type: ignore[assignment]
    interval_ms: float
    age_ms: float
    noise: float

    @property
    def ahead(self) -> float:
        """The age as a number of intervals. It is an int where it is a whole number."""
        steps = self.age_ms / self.interval_ms
        return round(steps) if abs(steps - round(steps)) < WHOLE_STEP_TOLERANCE else steps

    def times_ms(self) -> list[float]:
        """When each sounding was taken, oldest first."""
        return [-float(self.age_ms + earlier * self.interval_ms) for earlier in reversed(range(self.count))]


def sound(chunk: Chunk, sounding: Sounding) -> CSI:
    """The noisy soundings, [drops, times, subcarriers]."""

    def measured() -> CSI:
        truth = chunk.before(sounding.times_ms())
        exact = CSI(truth, error_std=sounding.noise * chunk.amplitude, wideband=True)
        is_present = (truth != 0).any(-1, keepdim=True)  # padding is not sounded
        return exact.with_channel(exact.sample_channel(chunk.noise_generator()) * is_present)

    return chunk.memo.once(sounding, measured)
