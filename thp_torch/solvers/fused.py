"""The one door to kernels/: when the compiled path applies, and how a Plan goes through it."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thp_torch.blocks.finish import OVERFLOW, with_active
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.kernels import version  # noqa: F401 (hashes the sources now, as they are imported)
from thp_torch.solvers.accelerated import AcceleratedIteration
from thp_torch.solvers.bcd import BCDIteration
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.loop import History, Plan
from thp_torch.solvers.request import Request
from thp_torch.support.fields import field_dtype, field_shapes
from thp_torch.support.linalg import RIDGE
from thp_torch.support.modules import has_hooks, has_tangent, is_transformed
from thp_torch.system import System

# Beyond these sizes LAPACK's eigenvectors and the BLAS's blocking are the faster.
MOST_RX_ANTENNAS, MOST_TX_CHAINS = 64, 256
_enabled = ContextVar("fused", default=os.environ.get("THP_TORCH_FUSED", "1") != "0")
LARGEST_PRODUCT = 2**27  # multiply-adds; a kernel cannot be interrupted within one product
_failures: list[Exception] = []
_STOCK_METHODS: dict[type, dict[str, Any]] = {
    kind: {name: getattr(kind, name) for name in ("forward", "begin", "resume", *others)}
    for kind, others in {AcceleratedIteration: ("steps", "velocity", "next_tx_analog"), BCDIteration: ()}.items()
}
_NO_WEIGHTS, _NO_BALANCE = np.empty((0, 0, 2)), np.empty(0)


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


def wants_gradient(csi: CSI, plan: Plan) -> bool:
    """Whether autograd, backward or forward, would follow this run."""
    weights = [weights for layer in plan.layers for weights in layer.parameters()]
    return _is_followed([*_levels(csi), *weights, plan.balance])


def _is_followed(tensors: Sequence[Tensor | None]) -> bool:
    present = [tensor for tensor in tensors if tensor is not None]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in present):
        return True
    return any(map(has_tangent, present))


def are_stock(layers: Sequence[Iteration]) -> bool:
    """Whether the layers are all of one stock class, as it was written: no subclass, hook or replaced method.

    A parametrisation makes a subclass, and pruning is a hook.
    """
    kind = type(layers[0])
    methods = _STOCK_METHODS.get(kind)
    if methods is None or any(getattr(kind, name) is not method for name, method in methods.items()):
        return False
    return all(
        type(layer) is kind and not has_hooks(layer) and methods.keys().isdisjoint(vars(layer)) for layer in layers
    )


def applies(request: Request, plan: Plan) -> bool:
    """Whether a twin exists for this run, and gives all that torch would."""
    csi = request.csi
    if not (
        _enabled.get()
        and not _failures
        and csi.channel.is_cpu
        and request.hybrid
        and csi.subcarriers == 1
        and csi.channel.shape[-2] <= MOST_RX_ANTENNAS
        and request.system.tx_chains <= MOST_TX_CHAINS
        and request.system.tx_antennas * request.system.tx_chains**2 <= LARGEST_PRODUCT
        and not is_transformed()
        and are_stock(plan.layers)
    ):
        return False
    weights = _weights(plan)
    settings = {
        (None if w is None else w.shape, vars(layer).get("joint"))
        for w, layer in zip(weights, plan.layers, strict=True)
    }
    tensors = [*_levels(csi), *weights, plan.balance, request.goal.priorities]
    return (
        len(settings) == 1
        and (weights[0] is None or (weights[0].ndim == 2 and len(weights) == plan.iterations))
        and all(tensor is None or type(tensor) in (Tensor, nn.Parameter) for tensor in tensors)
        and not _is_followed(tensors)
    )


def run(request: Request, plan: Plan, feedback: bool, record: bool) -> tuple[Design, History | None] | None:
    """What the torch loop would return; or None, if numba cannot compile the kernels."""
    try:
        from thp_torch.kernels.entry import execute, prepared  # numba loads only when it is needed
        from thp_torch.kernels.job import Fields, Inputs, Job, Schedule, Sizes
    except Exception as error:
        _give_up(error)
        return None
    system, csi, order = request.system, request.csi, request.order
    layer, batch, dtype = plan.layers[0], csi.batch_shape, csi.channel.dtype
    if isinstance(order, str) and order == "exhaustive":
        order = layer.begin(request.problem(feedback), order).state.order
    # The job holds only addresses, so these names keep the tensors alive while it runs.
    given_order = order.contiguous() if isinstance(order, Tensor) else None
    priorities = None if request.goal.priorities is None else request.goal.priorities.contiguous()
    inputs = [_plain(tensor) for tensor in _levels(csi)]
    start = [] if request.start is None else [_plain(getattr(request.start, name)) for name in Fields._fields]
    user_sizes, shapes = _layout(system)
    outputs = {
        name: torch.empty(batch + shape, dtype=field_dtype(name, dtype), device="cpu")
        for name, shape in zip(Fields._fields, shapes, strict=False)
    }
    table = torch.empty(batch.numel(), plan.iterations + 3, dtype=torch.float64, device="cpu") if record else None
    weights = [each for each in _weights(plan) if each is not None]
    job = Job(
        sizes=Sizes(batch.numel(), user_sizes, system.tx_antennas, system.tx_chains),
        plan=Schedule(
            iterations=plan.iterations,
            tolerance=float(plan.tolerance),
            window=plan.window,
            keep_best=plan.keep_best,
            joint=isinstance(layer, BCDIteration) and bool(layer.joint),
            weights=_as_array(torch.stack(weights)) if weights else _NO_WEIGHTS,
            balance=_NO_BALANCE if plan.balance is None else _as_array(plan.balance),
        ),
        single=dtype == torch.complex64,
        ridge=RIDGE[dtype],
        feedback=bool(feedback),
        caution=request.goal.caution,
        exponent=request.goal.exponent,
        priorities=0 if priorities is None else priorities.data_ptr(),
        greedy=given_order is None and order == "greedy",
        given_order=0 if given_order is None else given_order.data_ptr(),
        csi=Inputs(*map(Tensor.data_ptr, inputs)),
        start=Fields(*map(Tensor.data_ptr, start)),
        design=Fields(*map(Tensor.data_ptr, outputs.values())),
        history=0 if table is None else table.data_ptr(),
    )
    try:
        entry = prepared(job, isinstance(layer, AcceleratedIteration))
    except Exception as error:
        _give_up(error)
        return None
    if not execute(entry, job, torch.get_num_threads()):
        raise FloatingPointError(OVERFLOW)
    design = Design.unchecked(
        **outputs, modulo=feedback, streams=system.user_streams, qam=system.qam, wideband=csi.wideband
    )
    design = with_active(design, request.goal)
    if table is None:
        return design, None
    counts = table[:, -2].long()
    return design, History(table[:, : int(counts.max()) + 1], counts, table[:, -1].bool())


def _give_up(error: Exception) -> None:
    """Leave all further runs of this process to torch."""
    _failures.append(error)
    cause = "NUMBA_DISABLE_JIT is set" if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" else repr(error)[:160]
    message = f"The compiled path is not available ({cause}). Torch gives the same designs, more slowly."
    warnings.warn(message, stacklevel=2)


def _levels(csi: CSI) -> tuple[Tensor, ...]:
    return csi.channel, csi.power, csi.noise_std, csi.error_std


def _weights(plan: Plan) -> list[Tensor | None]:
    """Each stock layer's weights, read without the slow attribute look-up of a module."""
    return [layer._parameters.get("weights", vars(layer).get("weights")) for layer in plan.layers]


def _plain(tensor: Tensor) -> Tensor:
    """The values as they lie in memory, one after another."""
    return tensor.resolve_conj().resolve_neg().contiguous()


@lru_cache(maxsize=64)
def _layout(system: System) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """Each user's sizes, and the shape of each tensor of one Design."""
    sizes = np.array([system.user_antennas, system.user_chains, system.user_streams], np.int64)
    antennas, chains, _ = sizes.max(1).tolist()
    return sizes, field_shapes((system.tx_antennas, system.tx_chains, chains, antennas), system.user_streams)


def _as_array(weights: Tensor) -> np.ndarray:
    return weights.detach().to("cpu", torch.float64).numpy()
