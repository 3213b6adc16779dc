"""Groups of neighbouring subcarriers. They are counted from the first subcarrier, and the last may be shorter."""

import torch
from torch import Tensor


def grouped(values: Tensor, subband: int, axis: int, fill: float = 0.0) -> Tensor:
    """Split the subcarrier `axis` into [groups, subband], and fill up the last group. No group exceeds the carrier."""
    shape = list(values.shape)
    subband = min(subband, shape[axis])
    shape[axis] = -shape[axis] % subband
    filled = torch.cat([values, values.new_full(shape, fill)], axis) if shape[axis] else values
    return filled.unflatten(axis, (-1, subband))


def on_subcarriers(values: Tensor, subband: int, axis: int, subcarriers: int) -> Tensor:
    """Each group's value, along `axis`, on every one of its subcarriers."""
    if subband == 1:
        return values
    return values.repeat_interleave(min(subband, subcarriers), axis).narrow(axis, 0, subcarriers)


def least_in_subband(values: Tensor, subband: int) -> Tensor:
    """[..., subcarriers], with each value replaced by the least of its group."""
    least = grouped(values, subband, -1, torch.inf).amin(-1)
    return on_subcarriers(least, subband, -1, values.shape[-1])


def mean_in_subband(values: Tensor, subband: int, axis: int, counts: Tensor | None = None) -> Tensor:
    """Each value along the subcarrier `axis`, replaced by the mean of its group.

    `counts` marks the subcarriers that count, and ends with their axis. In a group where none does, the mean is 0.
    """
    if subband == 1:
        return values
    axis = axis % values.ndim
    subcarriers = values.shape[axis]
    counts = values.new_ones(subcarriers, dtype=torch.bool) if counts is None else counts
    counts = counts.reshape(*[1] * (axis + 1 - counts.ndim), *counts.shape, *[1] * (values.ndim - axis - 1))
    sums = grouped(values * counts, subband, axis).sum(axis + 1)
    sizes = grouped(counts, subband, axis).sum(axis + 1)
    return on_subcarriers(sums / sizes.clamp(min=1), subband, axis, subcarriers)


def first_in_subband(values: Tensor, subband: int, axis: int) -> Tensor:
    """Each value along the subcarrier `axis`, replaced by the first of its group."""
    firsts = torch.arange(values.shape[axis], device=values.device) // subband * subband
    return values if subband == 1 else values.index_select(axis, firsts)


def counted_subcarriers(is_live: Tensor, subband: int) -> Tensor:
    """[..., subcarriers]: those that count in a group's mean. They are the live ones, or all if it has none."""
    is_in_null_group = least_in_subband((~is_live).float(), subband) > 0
    return is_live | is_in_null_group
