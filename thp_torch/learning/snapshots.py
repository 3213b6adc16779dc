"""All of a network's weights and running statistics as one real vector, to keep the best ones in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from thp_torch.support.modules import has_lazy_weights


def snapshot(network: nn.Module) -> Tensor:
    """A copy of the present values; empty while some are lazy."""
    with torch.inference_mode(False):  # validation takes it, and training goes on with it
        return torch.empty(0) if has_lazy_weights(network) else torch.cat([x.reshape(-1) for x in _values(network)])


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


def saved_places(network: nn.Module, saved: Mapping[str, Tensor]) -> dict[str, int]:
    """For each parameter in today's order, its place among the parameters of the network that saved a state_dict.

    In release 0.2 that order depended on how the network was built. A state_dict's keys show what it was.
    """
    first_names = {name for name, _ in network.named_parameters()}  # a shared parameter has several
    names = [
        key
        for prefix, part in network.named_modules()
        for name, parameter in part._parameters.items()
        if (key := f"{prefix}.{name}".lstrip(".")) in saved and (parameter is None or key in first_names)
    ]
    then = [key for key in saved if key in names]
    return {key: then.index(key) for key in names}


def in_present_order(vector: Tensor, network: nn.Module, saved: Mapping[str, Tensor]) -> Tensor:
    """A `snapshot` that was taken of the network that saved this state_dict, for `network`."""
    places = saved_places(network, saved)
    sizes = [saved[key].numel() * (1 + saved[key].is_complex()) for key in sorted(places, key=places.__getitem__)]
    if sum(sizes) > len(vector):
        return vector
    *parameters, buffers = vector.split([*sizes, len(vector) - sum(sizes)])
    return torch.cat([*(parameters[place] for place in places.values()), buffers])


def _values(network: nn.Module) -> list[Tensor]:
    saved = network.state_dict().keys()
    buffers = [buffer for name, buffer in network.named_buffers() if name in saved]
    tensors = [tensor.data for tensor in (*network.parameters(), *buffers)]
    return [torch.view_as_real(t) if t.is_complex() else t for t in tensors if t.is_complex() or t.is_floating_point()]
