"""From a file's channels to a System and a scale that suit them."""

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import reduce
from typing import Any

import numpy as np
from torch import Tensor
from torch.linalg import vector_norm

from thp_torch.channels.nulls import live_subcarriers, row_norms, user_antennas
from thp_torch.support.checks import check_count
from thp_torch.system import System

UNIT_GAIN_RANGE_DB = 40.0
CHANNEL_SIZES = ("users", "rx_antennas", "tx_antennas")
Counts = int | Sequence[int]


def mean_gain_db(channels: Tensor) -> float:
    """10 log₁₀ of the mean |h|² of [samples, ..., users, rx, tx]. Null subcarriers and padding do not count."""
    total = float(vector_norm(row_norms(channels)))
    return 20 * math.log10(total) - 10 * math.log10(channels.numel() * used_share(channels)) if total else -math.inf


def used_share(channels: Tensor) -> float:
    """The share of the entries that are neither on a null subcarrier nor padding."""
    live = float(live_subcarriers(channels).double().mean()) if channels.ndim > 4 else 1.0
    return live * sum(user_antennas(channels)) / channels.shape[-3:-1].numel()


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
    tx_chains = min(max(total, 1), tx_antennas) if tx_chains is None else tx_chains
    return System(users, tx_antennas, tx_chains, rx_antennas, rx_chains, streams, **others)


def unusual_fields(system: System) -> dict[str, Any]:
    """The fields in which `system` differs from the default one."""
    default = System()
    values = {field.name: getattr(system, field.name) for field in fields(System)}
    return {name: value for name, value in values.items() if value != getattr(default, name)}


def kept_for_other_channels(system: System) -> dict[str, Any]:
    """The fields that were set, and neither belong to the channels' shape nor follow from it."""
    fitted = fit_system((system.users, system.rx_antennas, system.tx_antennas))
    return {name: value for name, value in unusual_fields(system).items() if value != getattr(fitted, name)}


def system_of(channels: Tensor, **sizes: Any) -> System:
    """`fit_system` for these channels, in which a user's last rows are padding if they are zero throughout."""
    shape = [sizes.pop(name, size) for name, size in zip(CHANNEL_SIZES, channels.shape[-3:], strict=True)]
    users, most_antennas, tx_antennas = shape
    given = [np.asarray(sizes[name]) for name in ("streams", "rx_chains") if sizes.get(name) is not None]
    has_channels_sizes = users == channels.shape[-3] and most_antennas == channels.shape[-2]
    if not has_channels_sizes or any(counts.size not in (1, users) for counts in given):
        return fit_system(shape, **sizes)
    antennas = reduce(np.maximum, given, np.array(user_antennas(channels)))
    has_padding = antennas.min() < antennas.max() == most_antennas
    if not has_padding:
        return fit_system(shape, **sizes)
    if not given:
        usual_streams = fit_system(shape, **sizes).user_streams
        sizes["streams"] = np.minimum(usual_streams, antennas).tolist()
    return fit_system((users, antennas.tolist(), tx_antennas), **sizes)
