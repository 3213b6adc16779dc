"""What torch does around a call besides running it: hooks, transforms and modes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.modules import module as registry


def has_hooks(module: nn.Module) -> bool:
    """Whether a call runs forward hooks, its own or global ones. Pruning and the old weight norm are such hooks."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or registry._global_forward_hooks
        or registry._global_forward_pre_hooks
    )


def in_forward_mode() -> bool:
    """Whether any tensor can have a tangent now."""
    return forward_ad._current_level >= 0


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward-mode differentiation follows `tensor`."""
    return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def is_differentiated(tensor: Tensor) -> bool:
    """Whether any kind of differentiation may follow `tensor`."""
    return tensor.requires_grad or has_tangent(tensor) or is_transformed()


def is_transformed() -> bool:
    """Whether `torch.func`, the tracer or a dispatch mode must see each operation."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
    )


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """`module.eval()` for a while. Each part then goes back to its own mode."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training
