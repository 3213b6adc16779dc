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
# What stands among a layer's plain attributes only if someone has replaced it.
_REPLACEABLE = {*_STOCK_METHODS[AcceleratedIteration], "control_hidden", "control_output", "start_weights"}
_TABLE_SHAPES = {AcceleratedIteration: (len(Steps._fields), 2), BCDIteration: (2 * len(BLOCKS), 2)}
_PLAIN, _UNFIT = (Tensor, nn.Parameter), -1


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
        own = vars(layer)
        if (
            type(layer) is not kind
            or own["_forward_hooks"]
            or own["_forward_pre_hooks"]
            or not own.keys().isdisjoint(_REPLACEABLE)
        ):
            return False
    return not has_hooks(layers[0])  # which also knows the global ones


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
    kind = type(plan.layers[0])
    flag = "eases_in" if kind is AcceleratedIteration else "joint"
    # This runs at every call, and a module's own attribute look-up would take longer than a layer does.
    own = [vars(layer) for layer in plan.layers]
    held = [attributes["_parameters"] for attributes in own]
    tables = [
        parameters.get("weights", attributes.get("weights")) for parameters, attributes in zip(held, own, strict=True)
    ]
    learnable = sum(table is not None for table in tables)
    if learnable and not plan.iterations <= learnable == len(tables):
        return None
    if (kind is BCDIteration or not learnable) and any(attributes[flag] != own[0][flag] for attributes in own):
        return None
    some = tables[0] if learnable else plan.balance
    dtype = torch.float64 if some is None else some.dtype
    columns = [
        _addresses(tables, _TABLE_SHAPES[kind], dtype),
        _addresses([parameters.get("control_hidden") for parameters in held], (HIDDEN, INPUTS), dtype),
        _addresses([parameters.get("control_output") for parameters in held], (3 * BLOCK_OUTPUTS, HIDDEN), dtype),
        _addresses([held[0].get("start_weights")], (LEARNED_SETTINGS, 2), dtype),
        _addresses([plan.balance], (2,), dtype),
    ]
    if dtype not in (torch.float32, torch.float64) or any(_UNFIT in column for column in columns):
        return None
    weights = [address for layer in zip(*columns[:3], strict=True) for address in layer] if learnable else []
    variant = "accelerated" if kind is AcceleratedIteration else "bcd"
    return Stock(variant, bool(own[0][flag]), weights, columns[3][0], columns[4][0], dtype is torch.float32)


def _addresses(weights: Sequence[Any], shape: tuple[int, ...], dtype: torch.dtype) -> list[int]:
    """0 for None, and _UNFIT for a tensor that a kernel cannot read as it lies, or that wants a gradient."""
    if _is_followed(weights):
        return [_UNFIT]
    return [
        0
        if w is None
        else w.data_ptr()
        if type(w) in _PLAIN and w.dtype is dtype and w.shape == shape and w.is_cpu and w.is_contiguous()
        else _UNFIT
        for w in weights
    ]


def _inputs(request: Request) -> tuple[Tensor | None, ...]:
    csi = request.csi
    return csi.channel, csi.power, csi.noise_std, csi.error_std, request.goal.priorities


def _is_followed(tensors: Sequence[Tensor | None]) -> bool:
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors):
        return True
    return in_forward_mode() and any(tensor is not None and has_tangent(tensor) for tensor in tensors)
