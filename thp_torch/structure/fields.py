"""The arrays that make up a design: their names, shapes and types, and what makes them valid."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from thp_torch.support.export import is_exporting, require
from thp_torch.support.tensors import check_finite, fits_into, take_rows

TENSOR_FIELDS = ("tx_analog", "tx_digital", "feedback", "rx_analog", "rx_digital", "order", "rx_gain", "active")
OPTIONAL_FIELDS = ("plain", "user_qam", "budget")  # None in a design that has no use for them
ANALOG_FIELDS = ("tx_analog", "rx_analog")
TRIANGLE_TOLERANCE = 1e-4  # allows for a U that was computed in single precision


def field_shapes(sizes: Sequence[int], streams: Sequence[int]) -> list[tuple[int, ...]]:
    """One sample's shape for each of TENSOR_FIELDS, from (tx_antennas, tx_chains, rx_chains, rx_antennas)."""
    tx_antennas, tx_chains, rx_chains, rx_antennas = sizes
    users = len(streams)
    total = sum(streams)
    transmit = [(tx_antennas, tx_chains), (tx_chains, total), (total, total)]
    return [*transmit, (users, rx_chains, rx_antennas), (users, max(streams), rx_chains), (total,), (total,), (total,)]


def field_dtype(name: str, precision: torch.dtype) -> torch.dtype:
    """The type of a field, in a design whose matrices have the complex type `precision`."""
    return {"order": torch.long, "rx_gain": precision.to_real(), "active": torch.bool}.get(name, precision)


def check_permutation(order: Tensor) -> None:
    """Refuse an `order` [..., D] that does not hold each of 0 to D − 1 once."""
    rising = order.sort(-1).values
    expected = torch.arange(order.shape[-1], device=order.device)
    require((rising != expected + 1).any(), "order counts the streams from 1, but must count from 0. Subtract 1.")
    require(
        rising == expected,
        f"order is not a permutation of the streams: it must hold each of 0 to {len(expected) - 1} once.",
    )


def check_feedback(feedback: Tensor) -> None:
    """Refuse a `feedback` [..., D, D] that is not unit lower triangular."""
    feedback = feedback.detach()
    require(
        feedback.triu(1).abs() <= TRIANGLE_TOLERANCE,
        "feedback has entries above its diagonal, but a stream can only cancel those encoded before it. "
        "Give a lower triangular U, with rows and columns in encoding order.",
    )
    diagonal = feedback.diagonal(dim1=-2, dim2=-1)
    require(
        (diagonal.abs() > TRIANGLE_TOLERANCE).any(),
        "feedback has zeros on its diagonal, like U − I. Give U itself: add the identity.",
    )
    require(
        (diagonal - 1).abs() <= TRIANGLE_TOLERANCE,
        "feedback must have ones on its diagonal. Divide each row by its diagonal entry.",
    )


def check_values(design: Any) -> None:
    """Refuse a design that no THP transceiver could apply."""
    for name in TENSOR_FIELDS:
        check_finite(name, getattr(design, name))
    check_feedback(design.feedback)
    require(
        design.rx_gain != 0,
        "rx_gain holds a zero, which the receiver would divide by. Give 1 for a stream that carries nothing.",
    )
    if design.modulo or is_exporting():
        return
    if (design.feedback.detach().tril(-1).abs() > TRIANGLE_TOLERANCE).any():
        warnings.warn(
            "This design has feedback but modulo=False, so the transmitter ignores what `mse` counts on. "
            "Set modulo=True for THP, or give the identity as feedback.",
            stacklevel=4,
        )


def checked_plain(design: Any, plain: Tensor) -> Tensor:
    """`plain` with the design's batch."""
    if not fits_into(plain.shape, design.order.shape):
        raise ValueError(f"plain has shape {list(plain.shape)}, but the other fields need {list(design.order.shape)}.")
    rows = take_rows(design.feedback.detach().tril(-1), design.order.argsort(-1))
    require(
        rows.abs() * plain[..., None] <= TRIANGLE_TOLERANCE,
        "A `plain` stream is linear: it has no modulo, and so its row of feedback must be that of the identity.",
    )
    return plain.expand_as(design.order)


def check_shapes(design: Any) -> None:
    """Refuse a design whose fields do not fit each other."""
    if design.tx_analog.ndim < 2 or design.rx_analog.ndim < 3:
        raise ValueError("tx_analog needs at least two axes, and rx_analog three.")
    if len(design.streams) != design.rx_analog.shape[-3]:
        raise ValueError(
            f"streams must hold a count for each of the {design.rx_analog.shape[-3]} users; got {design.streams}."
        )
    batch = design.batch_shape
    shapes = field_shapes((*design.tx_analog.shape[-2:], *design.rx_analog.shape[-2:]), design.streams)
    for name, shape in zip(TENSOR_FIELDS, shapes, strict=True):
        if getattr(design, name).shape != (*batch, *shape):
            found = list(getattr(design, name).shape)
            raise ValueError(f"{name} has shape {found}, but the other fields need {[*batch, *shape]}.")
