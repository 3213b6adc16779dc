"""Sionna's channels and noise levels in our shapes. Nothing here imports Sionna."""

import warnings

from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.csi import Level
from thp_torch.support.tensors import as_tensor, fits_into


def from_sionna(h_freq: Tensor | ArrayLike, symbol: int | None = None) -> Tensor:
    """Sionna's [batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier] as wideband channels.

    It may be a NumPy array. The ray tracer's response has no batch axis, and is taken as a batch of one.
    Returns [batch, symbols, subcarriers, users, rx_antennas, tx_antennas], with no symbol axis if one is picked.

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.from_sionna(torch.ones(2, 4, 8, 1, 32, 14, 12, dtype=torch.complex64), symbol=0).shape
    torch.Size([2, 12, 4, 8, 32])
    """
    h_freq = as_tensor(h_freq)
    h_freq = h_freq[None] if h_freq.ndim == 6 else h_freq
    if h_freq.ndim != 7 or h_freq.shape[3] != 1:
        raise ValueError(
            "h_freq must be [batch, rx, rx_ant, 1 tx, tx_ant, symbol, subcarrier], but is "
            f"{list(h_freq.shape)}. Pick one base station with h_freq[:, :, :, b : b + 1]."
        )
    channels = h_freq[:, :, :, 0].permute(0, 4, 5, 1, 2, 3)
    return channels if symbol is None else channels[:, symbol]


def noise_variance(no: Level, batch: int, users: int, subcarriers: int) -> Tensor:
    """[batch, subcarriers, users]. As in Sionna, the axes of `no` are the first ones of the received grid."""
    variance = as_tensor(no).double()
    if variance.shape == (users,) and users > 1:
        if users != batch:
            variance = variance[None]
        elif (variance != variance[0]).any():
            warnings.warn(
                f"no has {users} values, for {batch} samples and {users} users. As in Sionna they are taken as one for "
                f"each sample. Shape it [1, {users}] for users, or [{batch}, 1] for samples.",
                stacklevel=2,
            )
    variance = variance.reshape(*variance.shape, *[1] * (5 - variance.ndim))
    first = variance[:, :, :1, :1]
    if variance.ndim > 5 or not fits_into(first.shape, (batch, users, 1, 1, subcarriers)) or (variance != first).any():
        raise ValueError(
            f"no must be a number, [{batch}], [{batch}, {users}] or [1, {users}], and the same at all of a user's "
            f"antennas and symbols; got shape {list(as_tensor(no).shape)}."
        )
    return first[:, :, 0, 0].mT.expand(batch, subcarriers, users)


def error_by_user(error_std: Level, batch: int, users: int) -> Level:
    """[1, users] and [batch, users] are read by user, as for `no`, even if there are as many subcarriers."""
    is_by_user = as_tensor(error_std).shape in ((1, users), (batch, users))
    return as_tensor(error_std)[:, None] if is_by_user else error_std
