"""All of a network's weights and running statistics as one real vector, to keep the best ones in."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


def snapshot(network: nn.Module) -> Tensor:
    """A copy of the present values."""
    return torch.cat([values.reshape(-1) for values in _values(network)])


def restore(network: nn.Module, vector: Tensor) -> None:
    """Undo `snapshot`."""
    targets = _values(network)
    for target, values in zip(targets, vector.split([target.numel() for target in targets]), strict=True):
        target.copy_(values.view_as(target))


@contextmanager
def restored(network: nn.Module, vector: Tensor) -> Iterator[None]:
    """The network with other values, for a while."""
    present = snapshot(network)
    restore(network, vector)
    try:
        yield
    finally:
        restore(network, present)


def _values(network: nn.Module) -> list[Tensor]:
    saved = network.state_dict().keys()
    buffers = [buffer for name, buffer in network.named_buffers() if name in saved]
    tensors = [tensor.data for tensor in (*network.parameters(), *buffers)]
    return [torch.view_as_real(t) if t.is_complex() else t for t in tensors if t.is_complex() or t.is_floating_point()]
