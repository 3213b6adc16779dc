"""What the kernels support. They decline all else, so an option that is written only in torch is never ignored.

To give the kernels a new option, pass it in call.py, and then add its name here.
"""

import dataclasses
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from thp_torch.blocks.control import BLOCK_OUTPUTS, HIDDEN, INPUTS
from thp_torch.blocks.objective import SUM_MSE
from thp_torch.blocks.step_sizes import LEARNED_SETTINGS, Steps
from thp_torch.solvers.engines.compiled.call import is_readable_start
from thp_torch.solvers.engines.compiled.switch import why_off
from thp_torch.solvers.engines.task import Task, is_followed
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.layers.bcd import BLOCKS, BCDIteration
from thp_torch.support.modules import has_hooks, has_method, is_transformed

# The fields that the kernels honour, or that have no bearing on them. Any other must be at its default,
# but for those of the throughput, which `_for_the_rate` names.
KNOWN_FIELDS = {
    "task": ("request", "plan", "record", "analog", "sweep"),
    "request": (
        "system",
        "csi",
        "order",
        "start",
        "hybrid",
        "objective",
        "error_floor",
        "linear",
        "analog",
        "snr_check",
    ),
    "objective": ("exponent", "priorities"),
    "plan": (
        "layers",
        "iterations",
        "tolerance",
        "window",
        "keep_best",
        "balance",
        "feedback",
        "backprop_iterations",
        "precision",
    ),
    "system": ("users", "tx_antennas", "tx_chains", "rx_antennas", "rx_chains", "streams", "qam", "connection"),
}
KNOWN_IN_CSI = frozenset(("channel", "power", "noise_std", "error_std", "wideband", "hints"))
WEIGHT_SHAPES: dict[type, dict[str, tuple[int, ...]]] = {
    AcceleratedIteration: {
        "weights": (len(Steps._fields), 2),
        "control_hidden": (HIDDEN, INPUTS),
        "control_output": (3 * BLOCK_OUTPUTS, HIDDEN),
        "start_weights": (LEARNED_SETTINGS, 2),
    },
    BCDIteration: {"weights": (2 * len(BLOCKS), 2)},
}
BALANCE_SHAPE: tuple[int, ...] = (2,)
FLAGS: dict[type, str] = {AcceleratedIteration: "eases_in", BCDIteration: "joint"}  # each layer's one setting
STEP_METHODS = ("steps", "velocity", "heavy_ball", "moved", "next_tx_analog")
# Beyond these sizes LAPACK's eigenvectors and the BLAS's blocking are the faster.
MOST_RX_ANTENNAS = 64
MOST_TX_CHAINS = 256
LARGEST_PRODUCT = 2**27  # multiply-adds; a kernel cannot be interrupted within one product
GRADIENT_WANTED = "a gradient is wanted (use torch.no_grad(), or freeze the weights)"

PLAIN = (Tensor, nn.Parameter)
_KNOWN_IN_LAYER = {kind: frozenset((*vars(nn.Module()), flag)) for kind, flag in FLAGS.items()}
_METHODS = {
    kind: [(name, getattr(kind, name)) for name in {**vars(Iteration), **vars(kind)} if name[0] != "_"]
    for kind in FLAGS
}


def declines_problem(task: Task) -> str | None:
    """Why no kernel can work on this call's problem, with or without gradients."""
    system = task.request.system
    channel = task.request.csi.channel
    reason = why_off() or _unknown_option(task)
    if reason:
        return reason
    if not channel.is_cpu:
        return f"the kernels are for the CPU, and the CSI is on {channel.device}"
    if is_transformed() or any(type(tensor) not in PLAIN for tensor in task.inputs()):
        return "torch.func, a tracer or a tensor subclass must see each operation"
    is_large = channel.shape[-2] > MOST_RX_ANTENNAS or system.tx_chains > MOST_TX_CHAINS
    if is_large or system.tx_antennas * system.tx_chains**2 > LARGEST_PRODUCT:
        return "torch is the faster at these sizes"
    return None


def declines_call(task: Task) -> str | None:
    """Why the kernels cannot take this whole call, whatever its layers are."""
    return declines_problem(task) or ("a gradient in the CSI is wanted" if is_followed(task.inputs()) else None)


def declines_run(task: Task) -> str | None:
    """Why the kernels cannot run the task's iterations."""
    request = task.request
    if task.analog is not None:
        is_exhaustive = isinstance(request.order, str) and request.order == "exhaustive"
        if is_exhaustive or request.system.total_streams > request.system.tx_chains:
            return "with fixed analog parts, the exhaustive order and the choice of streams need torch's whitening"
    if request.csi.subcarriers > 1 and isinstance(task.plan.layers[0], BCDIteration):
        return "the kernel of BCD's phase sweeps is for one subcarrier"
    return declines_call(task) or changed_layer(task.plan.layers) or _unusual_weights(task)


def declines_design(task: Task) -> str | None:
    """Why the kernels cannot make the task's whole design. Only there do they know the throughput."""
    request = task.request
    if request.objective.inputs != "coded":
        return declines_run(task)
    is_greedy = isinstance(request.order, str) and request.order == "greedy"
    if task.analog is not None:
        return "for the throughput, torch first whitens the fixed analog parts away; the kernel may take the rest"
    if request.start is not None or not is_greedy or isinstance(task.plan.layers[0], BCDIteration):
        return "the kernel of the throughput has only the accelerated iteration, its own start and the greedy order"
    return declines_run(_for_the_rate(task))


def declines_closing_solve(task: Task) -> str | None:
    """Why the kernels cannot solve the request's start on every subcarrier."""
    request = task.request
    assert request.start is not None
    if request.objective.inputs != "coded":
        return "the kernels share a receive filter only for the throughput"
    reason = declines_call(_for_the_rate(task))
    if reason:
        return reason
    fields = list(request.start.tensors().values())
    if is_followed(fields):
        return GRADIENT_WANTED
    is_plain = all(type(field) in PLAIN for field in fields)
    return None if is_plain and is_readable_start(request) else "the design is not of the system's own shapes"


def _for_the_rate(task: Task) -> Task:
    """The task without the options that the kernels know only together with the throughput."""
    request = task.request
    objective = request.objective._replace(inputs=SUM_MSE.inputs, mcs_table=SUM_MSE.mcs_table)
    request = request._replace(objective=objective, rx_subband=1, chooses_folding=False, guards_feedback=False)
    return task._replace(request=request)


def changed_layer(layers: Sequence[Iteration]) -> str | None:
    """Why the layers are not all of one built-in class, as it was written.

    Pruning counts as a hook, and a parametrisation as a subclass.
    """
    kind = type(layers[0])
    for index, layer in enumerate(layers):
        own = vars(layer)  # this runs at every call, and a module's own attribute look-up is slow
        if type(layer) is not kind or kind not in FLAGS:
            if type(layer) in FLAGS:
                return "the layers are of mixed kinds"
            return f"layer {index} is {type(layer).__name__}, and only the built-in classes themselves are compiled"
        if own["_forward_hooks"] or own["_forward_pre_hooks"] or own["_backward_hooks"] or own["_backward_pre_hooks"]:
            return f"layer {index} has a hook, or is pruned"
        if not (own.keys() <= _KNOWN_IN_LAYER[kind] and own["_parameters"].keys() <= WEIGHT_SHAPES[kind].keys()):
            known = _KNOWN_IN_LAYER[kind] | {name for name in WEIGHT_SHAPES[kind] if own.get(name) is None}
            others = [name for name in (*own, *own["_parameters"]) if name not in known and name[0] != "_"]
            if others:
                return f"layer {index} has its own `{others[0]}`"
    for name, method in _METHODS[kind]:
        if getattr(kind, name) is not method:
            return f"{kind.__name__}.{name} has been replaced"
    return "a global hook watches every module" if has_hooks(layers[0]) else None


def has_built_in_step(layer: Iteration) -> bool:
    """Whether all that `AcceleratedIteration.forward` calls for its step is as it was written."""
    return all(
        has_method(layer, name, method) for name, method in _METHODS[AcceleratedIteration] if name in STEP_METHODS
    )


def _unusual_weights(task: Task) -> str | None:
    """The kernels read the weights straight from memory, so each is checked anew at every call."""
    plan = task.plan
    kind = type(task.plan.layers[0])
    known = WEIGHT_SHAPES[kind]
    flag = FLAGS[kind]
    learnable = 0
    tensors = [] if plan.balance is None else [plan.balance]
    shapes = [] if plan.balance is None else [BALANCE_SHAPE]
    for layer in plan.layers:
        held = layer._parameters
        learnable += held.get("weights") is not None
        if (held.get("control_hidden") is None) != (held.get("control_output") is None):
            return "a layer has half a controller"
        for name, parameter in held.items():
            if parameter is not None:
                tensors.append(parameter)
                shapes.append(known[name])
    if learnable and not plan.iterations <= learnable == len(plan.layers):
        return "only some of the layers are learnable"
    if (kind is BCDIteration or not learnable) and len({vars(layer)[flag] for layer in plan.layers}) > 1:
        return f"the layers differ in `{flag}`"
    if is_followed(tensors):
        return GRADIENT_WANTED
    dtype = tensors[0].dtype if tensors else torch.float64
    for weights, shape in zip(tensors, shapes, strict=True):
        is_plain = type(weights) in PLAIN and weights.is_cpu and weights.is_contiguous() and not weights.is_neg()
        if not (is_plain and weights.dtype is dtype and weights.shape == shape):
            return "the weights are not plain CPU tensors of one type and of the built-in shapes"
    return None if dtype in (torch.float32, torch.float64) else f"the weights are {dtype}"


def _unknown_option(task: Task) -> str | None:
    request = task.request
    records: tuple[Any, ...] = (task, request, request.objective, task.plan, request.system)
    for record, role in zip(records, KNOWN_FIELDS, strict=True):
        for name, default in _other_fields(record.__class__, role):
            value = getattr(record, name)
            if value is not default and (isinstance(value, Tensor) or value != default):
                return f"the kernels do not know the option `{name}`"
    if not vars(request.csi).keys() <= KNOWN_IN_CSI:
        return f"the kernels do not know the CSI's `{min(vars(request.csi).keys() - KNOWN_IN_CSI)}`"
    return None


@cache
def _other_fields(kind: Any, role: str) -> tuple[tuple[str, Any], ...]:
    """The fields of a named tuple or a dataclass that the kernels do not know, with their defaults."""
    if dataclasses.is_dataclass(kind):
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    else:
        defaults = {name: kind._field_defaults.get(name, dataclasses.MISSING) for name in kind._fields}
    return tuple((name, default) for name, default in defaults.items() if name not in KNOWN_FIELDS[role])
