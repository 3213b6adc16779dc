"""From a user's plain matrices to the fields of a Design: what `Design.from_matrices` does."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.structure.fields import check_feedback, check_permutation, field_dtype
from thp_torch.structure.limits import LEAST_GAIN, RIDGE
from thp_torch.structure.streams import split_streams, stack_streams
from thp_torch.structure.subbands import mean_in_subband
from thp_torch.support.checks import check_count
from thp_torch.support.export import is_exporting, require
from thp_torch.support.linalg import TINY, phase_or, solve, wiener_filter
from thp_torch.support.tensors import (
    as_numbers,
    as_tensor,
    check_finite,
    diagonal,
    energy,
    fits_into,
    identity_like,
    take_rows,
)

Matrix = Tensor | ArrayLike
OUTSIDE_SPAN = 1e-6  # share of the beams' energy that may lie outside the span of T, by rounding
Pooling = Callable[[Tensor], Tensor]  # the mean over the subcarriers that share a receive filter


def _each_alone(values: Tensor) -> Tensor:
    return values


def complete(
    csi: CSI,
    beams: Matrix,
    parts: Mapping[str, Matrix | None],
    streams: int | Sequence[int] | None,
    beams_are_digital: bool = False,
) -> dict[str, Any]:
    """Every field of a design, from `beams` and those of the other `parts` that are not None."""
    if not isinstance(csi, CSI):
        raise TypeError(f"Expected a CSI, then the beams; got {type(csi).__name__}. Use CSI.from_snr(channel, snr_db).")
    precision = csi.channel.dtype
    exact = csi.to(torch.complex128)
    users, rx_antennas, tx_antennas = csi.channel.shape[-3:]

    def part(name: str, default: Tensor, **axes: int | None) -> Tensor:
        return _checked(name, default if parts.get(name) is None else parts[name], exact, axes)

    def identity(size: int) -> Tensor:
        return torch.eye(size, dtype=torch.complex128, device=csi.channel.device)

    tx_analog = part("tx_analog", identity(tx_antennas), tx_antennas=tx_antennas, tx_chains=None)
    rx_analog = part("rx_analog", identity(rx_antennas)[None], users=users, rx_chains=None, rx_antennas=rx_antennas)
    if beams_are_digital:  # W, even if T is square
        tx_digital = _checked("beams", beams, exact, {"tx_chains": tx_analog.shape[-1], "streams": None})
    else:
        tx_digital = _digital_part(beams, None if parts.get("tx_analog") is None else tx_analog, exact)
    total = tx_digital.shape[-1]
    counts = _stream_counts(streams, users, total)
    feedback = part("feedback", identity(total), rows=total, streams=total)
    order = part("order", torch.arange(total), streams=total).real
    check_permutation(order)
    check_feedback(feedback)
    order = order.long()

    active = (tx_digital != 0).any(-2).gather(-1, order.argsort(-1))
    tx_digital, rx_factor = scaled_to_budget(tx_analog, tx_digital, exact.power)
    check_finite("tx_analog times the beams, scaled to the budget,", tx_digital)
    seen = rx_analog @ exact.channel @ (tx_analog @ tx_digital)[..., None, :, :]
    if parts.get("rx_digital") is None:
        noise = exact.noise_std.square() + exact.error_std.square() * exact.power[..., None]
        rx_digital = mmse_receivers(seen, rx_analog, noise, feedback, order, counts, precision)
    else:
        rx_digital = part("rx_digital", seen, users=users, streams=max(counts), rx_chains=rx_analog.shape[-2])
        rx_digital = rx_digital * rx_factor
    rx_digital = rx_digital * split_streams(active[..., None], counts)
    modulo = parts.get("feedback") is not None
    rx_gain = torch.ones_like(order, dtype=torch.float64)
    if not modulo:
        rx_digital, rx_gain = without_bias(rx_digital, seen, order, counts)
    fields = {
        "tx_analog": tx_analog,
        "tx_digital": tx_digital,
        "feedback": feedback,
        "rx_analog": rx_analog,
        "rx_digital": rx_digital,
        "order": order,
        "rx_gain": rx_gain,
        "active": active,
    }
    rounded = {name: field.to(field_dtype(name, precision)) for name, field in fields.items()}
    return rounded | {"modulo": modulo, "streams": counts, "wideband": csi.wideband}


def mmse_receivers(
    seen: Tensor,
    rx_analog: Tensor,
    noise: Tensor,
    feedback: Tensor,
    order: Tensor,
    streams: Sequence[int],
    precision: torch.dtype,
    pooled: Pooling = _each_alone,
) -> Tensor:
    """Each user's P = U_m Sᴴ (SSᴴ + noise · FFᴴ)⁻¹, loaded so that it survives rounding to `precision`.

    Shapes: S = `seen` = FHTW [..., users, rx_chains, D] and `noise` [..., users], to [..., users, streams, rx_chains].
    """
    covariance = pooled(noise)[..., None, None] * (rx_analog @ rx_analog.mH)
    targets = split_streams(take_rows(feedback, order.argsort(-1)), streams)
    loading = RIDGE[precision] * diagonal(covariance).amax(-1) + RIDGE[torch.complex128] * pooled(energy(seen))
    return wiener_filter(seen, covariance, targets, loading, pooled)


def without_bias(
    rx_digital: Tensor,
    seen: Tensor,
    order: Tensor,
    streams: Sequence[int],
    folded: Tensor | None = None,
    pooled: Pooling = _each_alone,
) -> tuple[Tensor, Tensor]:
    """P, with its phase rotated so that each linear stream's own gain is real, and that gain [..., D] to divide by.

    The streams that are `folded` [..., D] stay as they are, with a gain of 1.
    """
    own = stack_streams(rx_digital @ seen, streams).gather(-1, order.argsort(-1)[..., None])
    own = pooled(own) if folded is None else pooled(own).masked_fill(folded[..., None], 1)
    rotation = phase_or(own, torch.ones_like(own), TINY).conj()
    bias = (own * rotation).real[..., 0]
    return rx_digital * split_streams(rotation, streams), bias.where(bias > LEAST_GAIN, 1)


def _checked(name: str, given: Any, csi: CSI, axes: dict[str, int | None]) -> Tensor:
    """`given` in complex128 with the batch of `csi`. `axes` names its own axes, with their sizes where known."""
    matrix = as_tensor(given).to(csi.channel.device, torch.complex128)
    own = list(matrix.shape[-len(axes) :])
    wanted = [found if size is None else size for found, size in zip(own, axes.values(), strict=False)]
    if (
        matrix.ndim < len(axes)
        or 0 in own
        or not fits_into(matrix.shape, (*csi.batch_shape, *wanted))
        or own[-1] != wanted[-1]
    ):
        words = [*map(str, csi.batch_shape), *(f"{size} {axis}" if size else axis for axis, size in axes.items())]
        remedy = "If the samples come last, as is usual in MATLAB, move them to the front with numpy.moveaxis."
        if is_exporting():
            remedy = "Under torch.export, len(x) fixes the batch size, so write x.shape[0]."
        raise ValueError(f"{name} must be [{', '.join(words)}], but has shape {list(matrix.shape)}. {remedy}")
    check_finite(name, matrix)
    return matrix.expand(*csi.batch_shape, *wanted)


def _digital_part(beams: Matrix, tx_analog: Tensor | None, csi: CSI) -> Tensor:
    """W, from the beams at the antennas; or the beams themselves, if they have a row for each RF chain."""
    beams = as_tensor(beams)
    antennas = csi.channel.shape[-1]
    rows = beams.shape[-2] if beams.ndim >= 2 else 0
    if tx_analog is not None and rows == tx_analog.shape[-1] != antennas:
        return _checked("beams", beams, csi, {"tx_chains": rows, "streams": None})
    if rows == 1 != antennas:
        raise ValueError(
            f"beams has one row, but there are {antennas} antennas. Each stream is a column: transpose it."
        )
    beams = _checked("beams", beams, csi, {"tx_antennas": antennas, "streams": None})
    if tx_analog is None:
        return beams
    digital = solve(tx_analog.mH @ tx_analog, tx_analog.mH @ beams)
    is_outside_span = energy(tx_analog @ digital - beams) > OUTSIDE_SPAN * energy(beams)
    require(
        ~is_outside_span,
        "tx_analog cannot form these beams: they are not tx_analog times any matrix. Give the product TW as "
        f"the beams, or W itself, [..., {tx_analog.shape[-1]} tx_chains, streams].",
    )
    return digital


def _stream_counts(streams: int | Sequence[int] | None, users: int, total: int) -> tuple[int, ...]:
    each = as_numbers(total // users if streams is None else streams)
    counts = each * users if len(each) == 1 else each
    if len(counts) != users or sum(counts) != total:
        raise ValueError(
            f"beams has {total} columns, which {users} users cannot share as {counts}. "
            "Give `streams`, with one count for each user."
        )
    return tuple(check_count("streams", int(count)) for count in counts)


def scaled_to_budget(
    tx_analog: Tensor | None,
    tx_digital: Tensor,
    power: Tensor,
    silent_up_to: float = 0.0,
    rx_subband: int = 1,
    is_live: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Theorem 1's scaling: with a = √P_t / ‖TW‖, W becomes aW and P becomes P / a, so each stream keeps its gain.

    Returns the new W, and the factor on P, [..., 1, 1, 1]. `tx_analog` is None for T = I. Where ‖TW‖² is at most
    `silent_up_to` nobody is reached: any W that meets the budget will do there, and the factor on P is 0.

    With `rx_subband`, the subcarriers of a group that are `is_live` share one factor and the sum of their budgets. The
    others send nothing, and so does a group that reaches nobody.
    """

    def sent(digital: Tensor) -> Tensor:
        return energy(digital if tx_analog is None else tx_analog @ digital)[..., None, None]

    if rx_subband > 1 and is_live is not None:
        mean = mean_in_subband(sent(tx_digital)[..., 0, 0], rx_subband, -1, is_live)
        budget = mean_in_subband(power, rx_subband, -1, is_live)
        sends = (is_live & (mean > silent_up_to))[..., None, None]
        scale = (budget[..., None, None].where(sends, 1) / mean[..., None, None].where(sends, 1)).sqrt()
        return tx_digital * (scale * sends), (sends / scale)[..., None]
    is_silent = sent(tx_digital.detach()) <= silent_up_to
    tx_digital = torch.where(is_silent, identity_like(tx_digital), tx_digital)
    scale = (power[..., None, None] / sent(tx_digital)).sqrt()
    return tx_digital * scale, (~is_silent / scale)[..., None]


def peak_to_mean(antenna_powers: Tensor, wideband: bool) -> Tensor:
    """The highest antenna power over the mean, which is 1 or more; [..., tx_antennas] to [...].

    In a wideband design each antenna's powers are first summed over the subcarriers, whose axis is left with length 1.
    """
    powers = antenna_powers.sum(-2, keepdim=True) if wideband else antenna_powers
    mean = powers.mean(-1)
    return powers.amax(-1).where(mean > 0, 1) / mean.where(mean > 0, 1)
