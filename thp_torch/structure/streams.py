"""Streams are numbered user by user. These functions go between that list and each user's own, padded rows."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor


def stack_streams(padded: Tensor, streams: Sequence[int]) -> Tensor:
    """Drop the padding: [..., users, max streams, n] to [..., D, n]."""
    rows = padded.flatten(-3, -2)
    return rows if min(streams) == max(streams) else rows[..., _stream_slots(streams), :]


def split_streams(rows: Tensor, streams: Sequence[int]) -> Tensor:
    """Undo `stack_streams`, padding with zeros."""
    if min(streams) != max(streams):
        padded = rows.new_zeros(*rows.shape[:-2], len(streams) * max(streams), rows.shape[-1])
        rows = padded.index_copy(-2, torch.tensor(_stream_slots(streams), device=rows.device), rows)
    return rows.unflatten(-2, (len(streams), max(streams)))


def _stream_slots(streams: Sequence[int]) -> list[int]:
    return [user * max(streams) + k for user, count in enumerate(streams) for k in range(count)]


def stream_owners(streams: Sequence[int], device: torch.device) -> Tensor:
    """[D]: the user of each stream."""
    return torch.tensor([user for user, count in enumerate(streams) for _ in range(count)], device=device)


def first_streams(streams: Sequence[int]) -> list[int]:
    """The number of each user's first stream."""
    return list(accumulate(streams, initial=0))[:-1]
