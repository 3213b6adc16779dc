"""What the base station measures of the channel, and the airtime that this costs.

Only this module reads the true channel before the slot. All that a method learns of it passes through here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.simulation import uplink
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.held_beams import HeldBeams
from thp_torch.support.tensors import complex_noise, energy
from thp_torch.system import System

KINDS = ("ideal", "sweep", "beams")
POWER = 1.0  # of the base station on each subcarrier; the SNR sets the noise
WHOLE_STEP_TOLERANCE = 1e-6
OLD_SWEEPS_STREAM = 2  # keeps the draws of their noise apart from all others


class Sounding(NamedTuple):
    """How the channel is sounded. The fields are those of `Link`."""

    kind: str
    soundings: int
    interval_ms: float
    age_ms: float
    ideal_noise: float
    uplink_db: float
    sweeps: int
    sweep_interval_ms: float
    has_path_loss: bool = False  # an ideal sounding's noise then follows each user's own gain

    @property
    def ahead(self) -> float:
        """The age as a number of intervals. It is an int where it is a whole number."""
        steps = self.age_ms / self.interval_ms
        return round(steps) if abs(steps - round(steps)) < WHOLE_STEP_TOLERANCE else steps

    def times_ms(self) -> list[float]:
        """When each sounding was taken, oldest first."""
        return [-float(self.age_ms + earlier * self.interval_ms) for earlier in reversed(range(self.soundings))]

    def old_sweeps_ms(self) -> list[float]:
        """When the sweeps for held beams were taken, oldest first. The last is one interval before the soundings."""
        if self.kind != "beams":
            return []
        last_ms = self.times_ms()[0] - self.interval_ms
        return [last_ms - earlier * self.sweep_interval_ms for earlier in reversed(range(self.sweeps))]

    def all_times_ms(self) -> list[float]:
        return self.old_sweeps_ms() + self.times_ms()

    def airtime(self, array: System, symbol_ms: float) -> float:
        """The share of all OFDM symbols that the soundings take, if they recur at their intervals."""
        if self.kind == "ideal":
            return 0.0
        sweep_ms = uplink.for_a_sweep(array).symbols * symbol_ms
        if self.kind == "sweep":
            return sweep_ms / self.interval_ms
        sounding_ms = uplink.behind_beams(array).symbols * symbol_ms
        return sweep_ms / self.sweep_interval_ms + sounding_ms / self.interval_ms

    def depends_on(self, snr_db: float) -> float | None:
        """The SNR, if it changes what is measured; as `Memo.once` takes it."""
        return None if self.kind == "ideal" else snr_db


def noise_std_at(snr_db: float) -> float:
    """Of a receiver, at either end."""
    return 10 ** (-snr_db / 20)


def sweep_for_beams(chunk: Chunk, sounding: Sounding, array: System, snr_db: float) -> CSI | None:
    """The old sweeps that beams are fitted to, [drops, sweeps, subcarriers]. None if no beams are held."""
    if sounding.kind != "beams":
        return None
    times_ms = sounding.old_sweeps_ms()
    pilots = uplink.for_a_sweep(array)

    def measure() -> CSI:
        generator = seeded(chunk.seed, OLD_SWEEPS_STREAM)
        return _with_uplink_noise(_truth(chunk, times_ms), pilots, sounding, snr_db, generator)

    return chunk.memo.once(("old sweeps", tuple(times_ms), pilots, sounding.uplink_db), measure, snr_db)


def sound(chunk: Chunk, sounding: Sounding, array: System, snr_db: float, beams: HeldBeams | None) -> CSI:
    """The soundings for the forecast, [drops, times, subcarriers]. Behind `beams` they are of the whitened FHT."""
    if sounding.kind == "ideal":
        return chunk.memo.once(sounding, lambda: _ideal(chunk, sounding))
    pilots = uplink.for_a_sweep(array) if beams is None else uplink.behind_beams(array)

    def measure() -> CSI:
        truth = _truth(chunk, sounding.times_ms())
        seen = truth if beams is None else beams.whitened(truth)
        return _with_uplink_noise(seen, pilots, sounding, snr_db, chunk.noise_generator())

    return chunk.memo.once((sounding, pilots, beams), measure, snr_db)


def measured(
    sounding: Sounding, array: System, amplitude: float, channel: Tensor, snr_db: Tensor, generator: torch.Generator
) -> CSI:
    """What `sound` gives of a `channel` that is whitened already, with an SNR [drops] for each drop."""
    noise_std = 10 ** (-snr_db[:, None, None, None] / 20)
    pilots = uplink.behind_beams(array) if sounding.kind == "beams" else uplink.for_a_sweep(array)
    error_std = noise_std * pilots.noise_std(1.0, sounding.uplink_db)
    if sounding.kind == "ideal":
        error_std = torch.full_like(error_std, sounding.ideal_noise * amplitude)
    levels = channel.shape[:-2]
    return _with_noise(
        CSI(channel, POWER, noise_std.expand(levels), error_std.expand(levels), wideband=True), generator
    )


def _ideal(chunk: Chunk, sounding: Sounding) -> CSI:
    """Every antenna pair, with a noise that does not depend on the SNR."""
    truth = chunk.before(sounding.times_ms())
    amplitude = amplitude_of_each_user(truth) if sounding.has_path_loss else chunk.amplitude
    exact = CSI(truth, error_std=sounding.ideal_noise * amplitude, wideband=True)
    return _with_noise(exact, chunk.noise_generator())


def amplitude_of_each_user(truth: Tensor) -> Tensor:
    """[drops, 1, 1, users]: the root mean square of the entries that are no padding."""
    entries = (truth != 0).sum((-2, -1)).sum((1, 2), keepdim=True)
    return (energy(truth).sum((1, 2), keepdim=True) / entries.clamp(min=1)).sqrt()


def _truth(chunk: Chunk, times_ms: Sequence[float]) -> Tensor:
    """It is kept, since each SNR measures it again."""
    return chunk.memo.once(("truth", tuple(times_ms)), lambda: chunk.before(times_ms))


def _with_uplink_noise(
    channel: Tensor, pilots: uplink.UplinkPilots, sounding: Sounding, snr_db: float, generator: torch.Generator
) -> CSI:
    noise_std = noise_std_at(snr_db)
    error_std = pilots.noise_std(noise_std, sounding.uplink_db).expand(channel.shape[:-2])
    return _with_noise(CSI(channel, POWER, noise_std, error_std, wideband=True), generator)


def _with_noise(exact: CSI, generator: torch.Generator) -> CSI:
    is_present = (exact.channel != 0).any(-1, keepdim=True)  # padding is not sounded
    noise = exact.error_std[..., None, None] * complex_noise(exact.channel, generator)
    return exact.with_channel((exact.channel + noise) * is_present)
