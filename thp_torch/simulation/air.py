"""Between the antennas: the channel at each OFDM symbol, and the noise."""

import torch
from torch import Tensor

from thp_torch.support.tensors import complex_noise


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
