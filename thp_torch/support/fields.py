"""The arrays that make up a design: their names, shapes and types, and what makes them valid."""

from collections.abc import Sequence

import torch
from torch import Tensor

TENSOR_FIELDS = ("tx_analog", "tx_digital", "feedback", "rx_analog", "rx_digital", "order", "rx_gain", "active")
ANALOG_FIELDS = ("tx_analog", "rx_analog")
TRIANGLE_TOLERANCE = 1e-4  # allows for a U that was computed in single precision


def field_shapes(sizes: Sequence[int], streams: Sequence[int]) -> list[tuple[int, ...]]:
    """One sample's shape for each of TENSOR_FIELDS, from (tx_antennas, tx_chains, rx_chains, rx_antennas)."""
    (tx_antennas, tx_chains, rx_chains, rx_antennas), users, total = sizes, len(streams), sum(streams)
    transmit = [(tx_antennas, tx_chains), (tx_chains, total), (total, total)]
    return [*transmit, (users, rx_chains, rx_antennas), (users, max(streams), rx_chains), (total,), (total,), (total,)]


def field_dtype(name: str, precision: torch.dtype) -> torch.dtype:
    """The type of a field, in a design whose matrices have the complex type `precision`."""
    return {"order": torch.long, "rx_gain": precision.to_real(), "active": torch.bool}.get(name, precision)


def check_permutation(order: Tensor) -> None:
    """Refuse an `order` [..., D] that does not hold each of 0 to D − 1 once."""
    rising, expected = order.sort(-1).values, torch.arange(order.shape[-1], device=order.device)
    if (rising == expected + 1).all():
        raise ValueError("order counts the streams from 1, but must count from 0. Subtract 1.")
    if (rising != expected).any():
        raise ValueError(
            f"order is not a permutation of the streams: it must hold each of 0 to {len(expected) - 1} once."
        )


def check_feedback(feedback: Tensor) -> None:
    """Refuse a `feedback` [..., D, D] that is not unit lower triangular."""
    feedback = feedback.detach()
    if (feedback.triu(1).abs() > TRIANGLE_TOLERANCE).any():
        raise ValueError(
            "feedback has entries above its diagonal, but a stream can only cancel those encoded before it. "
            "Give a lower triangular U, with rows and columns in encoding order."
        )
    diagonal = feedback.diagonal(dim1=-2, dim2=-1)
    if (diagonal.abs() <= TRIANGLE_TOLERANCE).all():
        raise ValueError("feedback has zeros on its diagonal, like U − I. Give U itself: add the identity.")
    if ((diagonal - 1).abs() > TRIANGLE_TOLERANCE).any():
        raise ValueError("feedback must have ones on its diagonal. Divide each row by its diagonal entry.")
