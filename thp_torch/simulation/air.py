"""From the precoder's output to the users' receivers: the transmitter's hardware, the channel, and the noise."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from thp_torch.channels.scenarios import seeded
from thp_torch.design import Design
from thp_torch.simulation.hardware import Hardware, with_calibration_error, with_evm, with_phase_noise
from thp_torch.simulation.own_transmitter import OwnTransmitter, transmitted
from thp_torch.support.tensors import complex_noise

# These keep the draws apart from each other, and from those of the bits and the soundings.
NOISE_STREAM = 1
EVM_STREAM = 3
CALIBRATION_STREAM = 4
PHASE_NOISE_STREAM = 5


class Generators(NamedTuple):
    """Where each random part of a slot draws from."""

    noise: torch.Generator | None
    evm: torch.Generator | None
    calibration: torch.Generator | None
    phase_noise: torch.Generator | None

    @classmethod
    def from_seed(cls, seed: int) -> Self:
        """One for each part, so that its draws do not depend on which other parts are on."""
        streams = (NOISE_STREAM, EVM_STREAM, CALIBRATION_STREAM, PHASE_NOISE_STREAM)
        return cls(*(seeded(seed, stream) for stream in streams))

    @classmethod
    def all_from(cls, generator: torch.Generator | None) -> Self:
        return cls(generator, generator, generator, generator)


def over_the_air(
    sent: Tensor,
    design: Design,
    channel: Tensor,
    noise_std: Tensor,
    hardware: Hardware,
    own_transmitter: OwnTransmitter | None,
    generators: Generators,
) -> Tensor:
    """What the users' receivers get. The shapes are those of `propagate_slot`."""
    signal = with_evm(sent, design.tx_analog, hardware.evm, generators.evm)
    if own_transmitter is not None:
        signal = transmitted(own_transmitter, signal, design)
    signal = with_calibration_error(signal, hardware.calibration_db, hardware.calibration_deg, generators.calibration)
    received = propagate_slot(signal, channel, noise_std, generators.noise)
    return with_phase_noise(received, hardware.phase_noise_deg, generators.phase_noise)


def propagate_slot(sent: Tensor, channel: Tensor, noise_std: Tensor, generator: torch.Generator | None) -> Tensor:
    """y = H(t) x + n on every resource element, [drops, users, rx, symbols, subcarriers].

    Args:
        sent: x, [drops, 1, tx, symbols, subcarriers].
        channel: H at the times of `SlotTiming.sample_times_ms`, [drops, times, subcarriers, users, rx, tx].
        noise_std: [drops, subcarriers, users].
    """
    drops, _, tx_antennas, _, subcarriers = sent.shape
    users = noise_std.shape[-1]
    found = list(channel.shape)
    if len(found) != 6 or found[1] < 2 or found[2:4] != [subcarriers, users] or found[5] != tx_antennas:
        raise ValueError(
            f"The channel must be that of Link.draw, [{drops} drops, 2 or more times, {subcarriers} subcarriers, "
            f"{users} users, rx, {tx_antennas} tx]; got {found}."
        )
    received = _through_channel(sent[:, 0], channel.to(sent.dtype))
    return received + noise_std.mT[:, :, None, None] * complex_noise(received, generator)


def _through_channel(sent: Tensor, channel: Tensor) -> Tensor:
    """Each OFDM symbol meets the channel between the two samples around it."""
    segments = channel.shape[1] - 1
    position = torch.linspace(0, segments, sent.shape[-2]).to(sent.real)
    segment_of_symbol = position.long().clamp(max=segments - 1)
    parts = []
    for segment in range(segments):
        is_inside = segment_of_symbol == segment
        ends = channel[:, segment : segment + 2]
        before, after = torch.einsum("bekura,batk->eburtk", ends, sent[:, :, is_inside])
        fraction = position[is_inside, None] - segment
        parts.append(before + fraction * (after - before))
    return torch.cat(parts, -2)
