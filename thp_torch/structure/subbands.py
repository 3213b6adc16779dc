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
    return (
        values
        if subband == 1
        else values.repeat_interleave(min(subband, subcarriers), axis).narrow(axis, 0, subcarriers)
    )


def least_in_subband(values: Tensor, subband: int) -> Tensor:
    """[..., subcarriers], with each value replaced by the least of its group."""
    return on_subcarriers(grouped(values, subband, -1, torch.inf).amin(-1), subband, -1, values.shape[-1])
