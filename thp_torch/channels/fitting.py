"""From a file's channels to a System and a scale that suit them."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.linalg import vector_norm

from thp_torch.support.checks import check_count
from thp_torch.system import System

UNIT_GAIN_RANGE_DB = 40.0
Counts = int | Sequence[int]


def mean_gain_db(channels: Tensor) -> float:
    """10 log₁₀ of the mean |h|², summed in double precision so that any unit is safe."""
    blocks = channels.reshape(-1).split(2**20)
    total = math.hypot(*(float(vector_norm(block.cdouble())) for block in blocks))
    return 20 * math.log10(total) - 10 * math.log10(channels.numel()) if total else -math.inf


def normalize_in_place(channels: Tensor) -> float:
    """Scale to a mean gain of 1 by one factor, which is returned, so that near and far users stay so."""
    factor = 10 ** (-mean_gain_db(channels) / 20)
    channels *= factor
    return factor


def check_unit_gain(channels: Tensor, remedy: str) -> None:
    """An SNR of P_t / σ² presumes a gain near 1. Refuse channels in physical units."""
    gain = mean_gain_db(channels)
    if abs(gain) > UNIT_GAIN_RANGE_DB:
        raise ValueError(
            f"The channels' mean gain is {gain:.1f} dB, more than {UNIT_GAIN_RANGE_DB:.0f} dB from 1, so an SNR "
            f"in dB would not mean what it says. {remedy}"
        )


def fit_system(
    shape: Sequence[Any],
    streams: Counts | None = None,
    rx_chains: Counts | None = None,
    tx_chains: int | None = None,
    **others: Any,
) -> System:
    """The System for channels [..., users, rx, tx]: two streams each if they fit, and a chain for each."""
    users, rx_antennas, tx_antennas = shape[-3:]
    check_count("users", users)
    if streams is None:
        fewest_antennas = min(rx_antennas) if isinstance(rx_antennas, Sequence) else rx_antennas
        most = max(1, min(2, fewest_antennas, (tx_chains or tx_antennas) // users))
        chains = most if rx_chains is None else rx_chains
        streams = [min(most, n) for n in chains] if isinstance(chains, Sequence) else min(most, chains)
    total = sum(streams) if isinstance(streams, Sequence) else users * streams
    rx_chains = streams if rx_chains is None else rx_chains
    tx_chains = max(total, 1) if tx_chains is None else tx_chains
    return System(users, tx_antennas, tx_chains, rx_antennas, rx_chains, streams, **others)
