"""Users whose channel is all zeros."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from thp_torch.csi import CSI
from thp_torch.support.switches import switched
from thp_torch.support.tensors import count_mask
from thp_torch.system import System

_already_counted = ContextVar("blocked users counted", default=False)


class BlockedUserWarning(UserWarning):
    """Some users have an all-zero channel."""


def count_blocked_users(system: System, csi: CSI) -> int:
    """How many users, over all samples, have an all-zero channel."""
    channel = csi.channel.detach()
    if channel[..., 0, 0].all():  # the usual case, settled without reading the whole channel
        return 0
    reached = ((channel != 0).any(-1) & count_mask(system.user_antennas, channel.device)).any(-1)
    return int((~(reached.any(-2) if csi.wideband else reached)).sum())


def warn_of_blocked_users(count: int) -> None:
    """One warning for all of them."""
    if count and not _already_counted.get():
        message = f"Blocked users (all-zero channel): {count}. Their streams carry nothing, and have an MSE of 1."
        warnings.warn(message, BlockedUserWarning, stacklevel=2)


@contextmanager
def already_counted() -> Iterator[None]:
    """No further warnings in this thread: the caller has given one for all its chunks and inner precoders."""
    with switched(_already_counted):
        yield
