"""When the compiled path may run: only where it gives all that torch would. solvers/launch.py then runs it."""

import os
import warnings
from array import array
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
from thp_torch.support.switches import switched

# Beyond these sizes LAPACK's eigenvectors and the BLAS's blocking are the faster.
MOST_RX_ANTENNAS, MOST_TX_CHAINS = 64, 256
LARGEST_PRODUCT = 2**27  # multiply-adds; a kernel cannot be interrupted within one product
_enabled = ContextVar("fused", default=os.environ.get("THP_TORCH_FUSED", "1") != "0")
_failures: list[Exception] = []
_STOCK_METHODS: dict[type, dict[str, Any]] = {
    kind: {name: getattr(kind, name) for name in ("forward", "begin", "resume", *others)}
    for kind, others in {
        AcceleratedIteration: ("steps", "velocity", "heavy_ball", "moved", "next_tx_analog"),
        BCDIteration: (),
    }.items()
}
# What stands among a layer's plain attributes only if someone has replaced it.
_REPLACEABLE = {*_STOCK_METHODS[AcceleratedIteration], "control_hidden", "control_output", "start_weights"}
_TABLE_SHAPES = {AcceleratedIteration: (len(Steps._fields), 2), BCDIteration: (2 * len(BLOCKS), 2)}
_PLAIN, MOST_KNOWN = (Tensor, nn.Parameter), 64
_known: dict[tuple[Any, ...], "Stock | None"] = {}


class Stock(NamedTuple):
    """What the kernels need to know of a plan's layers. The weights go by their addresses, 0 being none."""

    variant: str  # "accelerated" or "bcd"
    flag: bool  # `eases_in` or `joint`
    weights: "array[int]"  # for each layer its table, and its controller's two matrices
    start_weights: int
    balance: int
    single: bool


@contextmanager
def use_fused(enabled: bool) -> Iterator[None]:
    """Allow or forbid the compiled path in this thread, within a `with` block.

    The environment variable THP_TORCH_FUSED=0 forbids it for a whole process.
    """
    with switched(_enabled, bool(enabled)):
        yield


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
    parts = [parameters.get(name) for parameters in held for name in ("control_hidden", "control_output")]
    tensors = [*tables, *parts, held[0].get("start_weights"), plan.balance]
    if _is_followed(tensors) or any(type(tensor) not in _PLAIN for tensor in tensors if tensor is not None):
        return None
    some = tables[0] if learnable else plan.balance
    dtype = torch.float64 if some is None else some.dtype
    addresses = [0 if tensor is None else tensor.data_ptr() for tensor in tensors]
    key = (kind, bool(own[0][flag]), dtype, *addresses, *map(id, tensors))
    if (stock := _known.get(key)) is None:  # the same tensors at the same places need no second look
        if len(_known) >= MOST_KNOWN:
            _known.clear()
        stock = _known[key] = _checked(kind, bool(own[0][flag]), dtype, tensors, addresses)
    return stock


def _checked(kind: type, flag: bool, dtype: torch.dtype, tensors: list[Any], addresses: list[int]) -> Stock | None:
    """`tensors` are each layer's table, each layer's controller, the start's weights and the balance."""
    count = (len(tensors) - 2) // 3
    controller = [(HIDDEN, INPUTS), (3 * BLOCK_OUTPUTS, HIDDEN)]
    shapes = [*[_TABLE_SHAPES[kind]] * count, *controller * count, (LEARNED_SETTINGS, 2), (2,)]
    for tensor, shape in zip(tensors, shapes, strict=True):
        if tensor is not None and not (
            tensor.dtype is dtype and tensor.shape == shape and tensor.is_cpu and tensor.is_contiguous()
        ):
            return None
    by_layer = [(addresses[k], addresses[count + 2 * k], addresses[count + 2 * k + 1]) for k in range(count)]
    if dtype not in (torch.float32, torch.float64) or any(
        bool(hidden) != bool(output) for _, hidden, output in by_layer
    ):
        return None
    weights = array("q", [address for layer in by_layer for address in layer] if addresses[0] else [])
    return Stock(
        "accelerated" if kind is AcceleratedIteration else "bcd",
        flag,
        weights,
        addresses[-2],
        addresses[-1],
        dtype is torch.float32,
    )


def _inputs(request: Request) -> tuple[Tensor | None, ...]:
    csi = request.csi
    return csi.channel, csi.power, csi.noise_std, csi.error_std, request.goal.priorities


def _is_followed(tensors: Sequence[Tensor | None]) -> bool:
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors):
        return True
    return in_forward_mode() and any(tensor is not None and has_tangent(tensor) for tensor in tensors)
