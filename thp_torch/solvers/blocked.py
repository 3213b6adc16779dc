"""Users whose channel is all zeros."""

import warnings

from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.support.export import values_of
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import count_mask, everywhere
from thp_torch.system import System

FEW_USERS = 64  # up to this many numbers, a Python loop is faster than a torch reduction


class BlockedUserWarning(UserWarning):
    """A precoder's warning that some users have an all-zero channel. Their streams carry nothing, and have an MSE of 1.

    >>> import warnings
    >>> import thp_torch as thp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", thp.BlockedUserWarning)
    """


def count_blocked_users(system: System, csi: CSI) -> int:
    """How many users, over all samples, have an all-zero channel."""
    channel = csi.channel.detach() if csi.channel.requires_grad else csi.channel
    if _first_entries_are_nonzero(channel):  # the usual case, settled without reading the whole channel
        return 0
    reached = ((channel != 0).any(-1) & count_mask(system.user_antennas, channel.device)).any(-1)
    return int(values_of(~(reached.any(-2) if csi.wideband else reached)).sum())


def _first_entries_are_nonzero(channel: Tensor) -> bool:
    """Whether entry [0, 0] of every user's channel is."""
    entries = channel.shape[-2] * channel.shape[-1]
    users = channel.numel() // entries
    if users <= FEW_USERS and type(channel) is Tensor and not is_transformed() and channel.is_contiguous():
        return all(channel.as_strided((users,), (entries,)).tolist())
    return everywhere(channel[..., 0, 0])


def warn_of_blocked_users(count: int) -> None:
    """One warning for all of them."""
    if count:
        message = f"Blocked users (all-zero channel): {count}. Their streams carry nothing, and have an MSE of 1."
        warnings.warn(message, BlockedUserWarning, stacklevel=2)
