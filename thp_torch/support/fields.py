"""The names and shapes of the arrays that make up a design."""

from collections.abc import Sequence

import torch

TENSOR_FIELDS = ("tx_analog", "tx_digital", "feedback", "rx_analog", "rx_digital", "order", "rx_gain")
ANALOG_FIELDS = ("tx_analog", "rx_analog")


def field_shapes(sizes: Sequence[int], streams: Sequence[int]) -> list[tuple[int, ...]]:
    """One sample's shape for each of TENSOR_FIELDS, from (tx_antennas, tx_chains, rx_chains, rx_antennas)."""
    (tx_antennas, tx_chains, rx_chains, rx_antennas), users, total = sizes, len(streams), sum(streams)
    transmit = [(tx_antennas, tx_chains), (tx_chains, total), (total, total)]
    return [*transmit, (users, rx_chains, rx_antennas), (users, max(streams), rx_chains), (total,), (total,)]


def field_dtype(name: str, precision: torch.dtype) -> torch.dtype:
    """The type of a field, in a design whose matrices have the complex type `precision`."""
    return {"order": torch.long, "rx_gain": precision.to_real()}.get(name, precision)
