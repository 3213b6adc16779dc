"""When the compiled path may run: only where it gives all that torch would. solvers/launch.py then runs it."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from thp_torch.blocks.control import BLOCK_OUTPUTS, HIDDEN, INPUTS
from thp_torch.blocks.step_sizes import LEARNED_SETTINGS, Steps
from thp_torch.kernels import version  # noqa: F401 (hashes the sources now, as they are imported)
from thp_torch.solvers.accelerated import AcceleratedIteration
from thp_torch.solvers.bcd import BLOCKS, BCDIteration
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Request
from thp_torch.support.modules import has_hooks, has_tangent, in_forward_mode, is_transformed

# Beyond these sizes LAPACK's eigenvectors and the BLAS's blocking are the faster.
MOST_RX_ANTENNAS, MOST_TX_CHAINS = 64, 256
LARGEST_PRODUCT = 2**27  # multiply-adds; a kernel cannot be interrupted within one product
_enabled = ContextVar("fused", default=os.environ.get("THP_TORCH_FUSED", "1") != "0")
_failures: list[Exception] = []
_STOCK_METHODS: dict[type, dict[str, Any]] = {
    kind: {name: getattr(kind, name) for name in ("forward", "begin", "resume", *others)}
    for kind, others in {AcceleratedIteration: ("steps", "velocity", "next_tx_analog"), BCDIteration: ()}.items()
}
_TABLE_SHAPES = {AcceleratedIteration: (len(Steps._fields), 2), BCDIteration: (2 * len(BLOCKS), 2)}
_PLAIN = (Tensor, nn.Parameter)


class Stock(NamedTuple):
    """What the kernels need to know of a plan's layers. The weights go by their addresses, 0 being none."""

    variant: str  # "accelerated" or "bcd"
    flag: bool  # `eases_in` or `joint`
    weights: list[int]  # for each layer its table, and its controller's two matrices
    start_weights: int
    balance: int
    single: bool


@contextmanager
def use_fused(enabled: bool) -> Iterator[None]:
    """Allow or forbid the compiled path in this thread, within a `with` block.

    The environment variable THP_TORCH_FUSED=0 forbids it for a whole process.
    """
    token = _enabled.set(bool(enabled))
    try:
        yield
    finally:
        _enabled.reset(token)


def give_up(error: Exception) -> None:
    """Leave all further runs of this process to torch."""
    _failures.append(error)
    cause = "NUMBA_DISABLE_JIT is set" if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" else repr(error)[:160]
    warnings.warn(
        f"The compiled path is not available ({cause}). Torch gives the same designs, more slowly.", stacklevel=2
    )


def wants_gradient(request: Request, plan: Plan) -> bool:
    """Whether autograd, backward or forward, would follow this run."""
    return _is_followed([*_inputs(request), plan.balance, *(w for layer in plan.layers for w in layer.parameters())])


def are_stock(layers: Sequence[Iteration]) -> bool:
    """Whether the layers are all of one stock class, as it was written: no subclass, hook or replaced method.

    A parametrisation makes a subclass, and pruning is a hook.
    """
    kind = type(layers[0])
    methods = _STOCK_METHODS.get(kind)
    if methods is None or any(getattr(kind, name) is not method for name, method in methods.items()):
        return False
    for layer in layers:
        if type(layer) is not kind or has_hooks(layer) or not vars(layer).keys().isdisjoint(methods):
            return False
    return True


def takes(request: Request, others: Sequence[Tensor] = ()) -> bool:
    """Whether the kernels can serve this request, and these `others` among its inputs."""
    system, tensors = request.system, [*_inputs(request), *others]
    return (
        _enabled.get()
        and not _failures
        and request.csi.channel.is_cpu
        and request.csi.channel.shape[-2] <= MOST_RX_ANTENNAS
        and system.tx_chains <= MOST_TX_CHAINS
        and system.tx_antennas * system.tx_chains**2 <= LARGEST_PRODUCT
        and not is_transformed()
        and all(tensor is None or type(tensor) in _PLAIN for tensor in tensors)
        and not _is_followed(tensors)
    )


def stock_of(plan: Plan) -> Stock | None:
    """None unless the layers are stock ones, all learnable or none, with plain weights that want no gradient."""
    if not are_stock(plan.layers):
        return None
    first, kind = plan.layers[0], type(plan.layers[0])
    flag = "eases_in" if kind is AcceleratedIteration else "joint"
    shapes = {
        "weights": _TABLE_SHAPES[kind],
        "control_hidden": (HIDDEN, INPUTS),
        "control_output": (3 * BLOCK_OUTPUTS, HIDDEN),
    }
    # A module's attributes are slow to look up, and this runs at every call.
    found: list[tuple[Any, tuple[int, ...]]] = [
        (layer._parameters.get(name, vars(layer).get(name)), shape)
        for layer in plan.layers
        for name, shape in shapes.items()
    ]
    tables = [weights is not None for weights, _ in found[::3]]
    if any(tables) and not (all(tables) and len(tables) >= plan.iterations):
        return None
    if any(vars(layer)[flag] != vars(first)[flag] for layer in plan.layers if kind is BCDIteration or not tables[0]):
        return None
    found += [(first._parameters.get("start_weights"), (LEARNED_SETTINGS, 2)), (plan.balance, (2,))]
    present = [(weights, shape) for weights, shape in found if weights is not None]
    dtype = present[0][0].dtype if present else torch.float64
    for weights, shape in present:
        if not (
            type(weights) in _PLAIN
            and weights.dtype is dtype
            and weights.shape == shape
            and weights.is_cpu
            and weights.is_contiguous()
        ):
            return None
    if dtype not in (torch.float32, torch.float64) or _is_followed([weights for weights, _ in present]):
        return None
    *addresses, start_weights, balance = (0 if weights is None else weights.data_ptr() for weights, _ in found)
    variant = "accelerated" if kind is AcceleratedIteration else "bcd"
    return Stock(
        variant, bool(vars(first)[flag]), addresses if tables[0] else [], start_weights, balance, dtype is torch.float32
    )


def _inputs(request: Request) -> tuple[Tensor | None, ...]:
    csi = request.csi
    return csi.channel, csi.power, csi.noise_std, csi.error_std, request.goal.priorities


def _is_followed(tensors: Sequence[Tensor | None]) -> bool:
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors):
        return True
    return in_forward_mode() and any(tensor is not None and has_tangent(tensor) for tensor in tensors)
