"""All of a network's weights and running statistics as one real vector, to keep the best ones in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from thp_torch.support.modules import has_lazy_weights


def snapshot(network: nn.Module) -> Tensor:
    """A copy of the present values; empty while some are lazy."""
    with torch.inference_mode(False):  # validation takes it, and training continues with it
        if has_lazy_weights(network):
            return torch.empty(0)
        numbers, counts = _values(network)
        return torch.cat([x.reshape(-1) for x in (*numbers, *map(_bytes, counts))])


def restore(network: nn.Module, vector: Tensor) -> None:
    """Undo `snapshot`. One that release 0.3 took ends before the integer buffers, which then stay as they are."""
    numbers, counts = _values(network)
    sizes = [x.numel() for x in numbers]
    *parts, rest = vector.split([*sizes, len(vector) - sum(sizes)])
    for target, values in zip(numbers, parts, strict=True):
        target.copy_(values.view_as(target))
    if len(rest):
        for target, values in zip(counts, rest.split([len(_bytes(x)) for x in counts]), strict=True):
            target.copy_(values.to(torch.uint8).view(target.dtype).view_as(target))


def _bytes(integers: Tensor) -> Tensor:
    """Each is exact in a vector of floats, which a large integer is not."""
    return integers.reshape(-1).contiguous().view(torch.uint8)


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
    names = []
    for prefix, part in network.named_modules():
        for name, parameter in part._parameters.items():
            key = f"{prefix}.{name}".lstrip(".")
            if key in saved and (parameter is None or key in first_names):
                names.append(key)
    saved_order = [key for key in saved if key in names]
    return {key: saved_order.index(key) for key in names}


def in_present_order(vector: Tensor, network: nn.Module, saved: Mapping[str, Tensor]) -> Tensor:
    """A `snapshot` that was taken of the network that saved this state_dict, for `network`."""
    places = saved_places(network, saved)
    saved_parameters = [saved[key] for key in sorted(places, key=places.__getitem__)]
    sizes = [x.numel() * (2 if x.is_complex() else 1) for x in saved_parameters]
    if sum(sizes) > len(vector):
        return vector
    *parameters, buffers = vector.split([*sizes, len(vector) - sum(sizes)])
    return torch.cat([*(parameters[place] for place in places.values()), buffers])


def _values(network: nn.Module) -> tuple[list[Tensor], list[Tensor]]:
    """The real views of what the state_dict holds, and its integer and boolean tensors."""
    saved = network.state_dict().keys()
    buffers = [buffer for name, buffer in network.named_buffers() if name in saved]
    tensors = [tensor.data for tensor in (*network.parameters(), *buffers)]
    tensors = [torch.view_as_real(t) if t.is_complex() else t for t in tensors]
    return [t for t in tensors if t.is_floating_point()], [t for t in tensors if not t.is_floating_point()]
