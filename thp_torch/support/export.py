"""How the library runs under `torch.export`, where tensors have no values and the batch size may be a symbol.

Code that reads values says why it does, by the function that it calls:

- `require` is a check. It becomes an assertion in the exported program.
- `possibly_anywhere` and `surely_everywhere` guard a shortcut, which export leaves out. The general path must give the
  same result.
- `anywhere` and `everywhere`, in tensors.py, decide what is computed. They refuse export.

`len(tensor)`, `Size.numel()` and NumPy would all fix the batch size. Use `tensor.shape[0]`, `math.prod`, and the
functions of shapes below.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def is_exporting() -> bool:
    """Whether `torch.export` is tracing this thread. Torch's own flag also holds in the thread of a constant table."""
    return torch.compiler.is_exporting() and torch._C._len_torch_dispatch_stack() > 0


def refuse_export(what: str, reason: str) -> None:
    """Under `torch.export`, say that `what` cannot be captured. The `reason` ends with what to do instead."""
    if is_exporting():
        raise RuntimeError(f"torch.export cannot capture {what}: {reason}")


def refuse_other_tracers() -> None:
    """`torch.jit.trace` would keep the branches that its example took, and strict export cannot follow the code."""
    if torch.jit.is_tracing() or (torch.compiler.is_dynamo_compiling() and torch.compiler.is_exporting()):
        raise RuntimeError(
            "thp_torch cannot be captured by torch.jit.trace, or by torch.export with strict=True. Use "
            "torch.export.export with strict=False, which is its default, or call it eagerly."
        )


def values_of(tensor: Tensor) -> Tensor:
    """The plain values, to look at. Under `torch.func.vmap` they are those of the whole batch, along a further axis."""
    refuse_export("this call", "what it computes depends on the values of its tensors. Call it outside the module.")
    is_wrapped = not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()
    return torch.func.debug_unwrap(tensor) if is_wrapped else tensor


def require(condition: Tensor, message: str, error: type[Exception] = ValueError) -> None:
    """Raise `error` unless `condition` holds everywhere. An exported program raises a RuntimeError when it is run."""
    if is_exporting():
        torch._assert_async(condition.all(), message)
    elif not values_of(condition).all():
        raise error(message)


def possibly_anywhere(condition: Tensor) -> bool:
    """`condition.any()`; under export, True."""
    return is_exporting() or bool(values_of(condition).any())


def surely_everywhere(condition: Tensor) -> bool:
    """`condition.all()`; under export, False."""
    return not is_exporting() and bool(values_of(condition).all())


def same_size(first: int, second: int) -> bool:
    """Whether two axes are equally long. A dynamic batch size equals no fixed size, whatever the example's was."""
    return isinstance(first, torch.SymInt) == isinstance(second, torch.SymInt) and bool(first == second)


def same_shape(first: Sequence[int], second: Sequence[int]) -> bool:
    """`first == second`, by `same_size`."""
    return len(first) == len(second) and all(map(same_size, first, second))


def broadcast_shapes(*shapes: Sequence[int]) -> tuple[int, ...]:
    """The shape that all broadcast to. Torch's own function takes symbols, but is slow and imports sympy."""
    return tuple(torch.broadcast_shapes(*shapes)) if is_exporting() else np.broadcast_shapes(*shapes)
