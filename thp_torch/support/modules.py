"""What torch does around a call besides running it: hooks, transforms and modes."""

import copy
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.modules import module as registry

AnyModule = TypeVar("AnyModule", bound=nn.Module)
Result = TypeVar("Result")
COMPILED_PART = "_orig_mod"  # the attribute in which torch.compile's wrapper keeps the module


def has_hooks(module: nn.Module) -> bool:
    """Whether a call runs forward hooks, its own or global ones. Pruning and the old weight norm are such hooks."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or registry._global_forward_hooks
        or registry._global_forward_pre_hooks
    )


def has_method(module: nn.Module, name: str, method: Callable[..., Any]) -> bool:
    """Whether the module's method of this `name` is `method`, and is overridden neither by its class nor on itself."""
    return name not in vars(module) and getattr(type(module), name, None) is method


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


def is_batched_gradient(tensor: Tensor) -> bool:
    """Whether `tensor` stands for many, as in a backward pass with `is_grads_batched`."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def has_gradient_hooks(tensor: Tensor) -> bool:
    """Whether a user watches or changes the gradient in `tensor`."""
    return bool(tensor._backward_hooks) or tensor.retains_grad


def may_be_recomputed() -> bool:
    """Whether hooks on saved tensors are active, as inside `torch.utils.checkpoint`, which runs the code twice."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def in_any_mode(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """For a cached property. A tensor remembers the grad mode in which it was made, and this one must serve all."""
    return torch.inference_mode(False)(torch.enable_grad()(function))


def constant_table(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Compute once, in a thread of its own: no transform, grad mode or default device of the caller reaches there."""

    @cache
    @wraps(function)
    def computed(*arguments: Any) -> Tensor:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *arguments).result()

    return computed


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


@contextmanager
def unchanged(module: nn.Module) -> Iterator[None]:
    """`evaluating`, after which the module's buffers have their earlier values too."""
    buffers = {name: buffer.clone() for name, buffer in module.named_buffers() if not nn.parameter.is_lazy(buffer)}
    try:
        with evaluating(module):
            yield
    finally:
        for name, earlier in buffers.items():
            present = module.get_buffer(name)
            if present is None or not torch.equal(present, earlier):
                owner, _, own_name = name.rpartition(".")
                setattr(module.get_submodule(owner), own_name, earlier)


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` wrapped, or `module` itself."""
    inner = module._modules.get(COMPILED_PART)
    return module if inner is None else uncompiled(inner)


def copied(module: AnyModule) -> AnyModule:
    """A deep copy, also of a pruned module: that holds a product of its weights, which `deepcopy` refuses."""
    held = [value for part in module.modules() for value in vars(part).values()]
    held += [value for record in held if is_dataclass(record) for value in getattr(record, "__dict__", {}).values()]
    products = {id(value): value.detach().clone() for value in held if isinstance(value, Tensor) and not value.is_leaf}
    return copy.deepcopy(module, products)


def has_lazy_weights(module: nn.Module) -> bool:
    """Whether some weights get their shape only at the first call, as those of `nn.LazyLinear` do."""
    return any(nn.parameter.is_lazy(tensor) for tensor in (*module.parameters(), *module.buffers()))


def is_loading_strictly() -> bool:
    """The `strict` of the `load_state_dict` that is under way.

    Torch tells every sub-module that the load is strict, whatever the caller said, so it is read from that call.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not nn.Module.load_state_dict.__code__:
        frame = frame.f_back
    return frame is None or bool(frame.f_locals["strict"])
