"""What torch would do with a module besides running its forward."""

import torch
from torch import nn
from torch.nn.modules import module as registry


def has_hooks(module: nn.Module) -> bool:
    """Whether a call runs forward hooks, its own or global ones. Pruning and the old weight norm are such hooks."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or registry._global_forward_hooks
        or registry._global_forward_pre_hooks
    )


def is_transformed() -> bool:
    """Whether `torch.func`, the tracer or a dispatch mode must see each operation."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
    )
