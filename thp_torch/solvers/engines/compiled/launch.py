"""The tasks that the kernels can do. Each gives what its torch implementation would."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import OVERFLOW, with_active
from thp_torch.blocks.iterate import Iterate, Moves
from thp_torch.blocks.state import State
from thp_torch.design import Design
from thp_torch.kernels.job import EXTREME_SNR, OVERFLOWED, UNRELIABLE, Fields, FixedAnalog, Handover, Schedule, Sweep
from thp_torch.solvers.engines.compiled.call import NO_CODES, NO_FIXED_ANALOG, STATE_FIELDS, KernelCall, variant_of
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.fixed_analog import effective_system
from thp_torch.solvers.layers.accelerated import with_trust_after
from thp_torch.solvers.loop import History, RunResult
from thp_torch.solvers.request import Request
from thp_torch.structure.fields import ANALOG_FIELDS
from thp_torch.structure.limits import RIDGE
from thp_torch.support.precision import PRECISIONS


def design(task: Task) -> Designed:
    """A whole run."""
    request = task.request
    plan = task.plan
    csi = task.request.csi
    analog = task.analog
    if analog is not None:
        request = request._replace(system=effective_system(request.system), start=None, hybrid=False)
    call = KernelCall(request, plan, analog is not None)
    given = {}
    fixed = NO_FIXED_ANALOG
    if analog is not None:
        given = {
            "tx_analog": analog.tx_analog.expand(*csi.batch_shape, -1, -1),
            "rx_analog": analog.rx_analog.expand(*csi.batch_shape, -1, -1, -1),
        }
        sizes = (analog.tx_analog.shape[-2], analog.rx_analog.shape[-1])
        addresses = (call.address(given["tx_analog"]), call.address(given["rx_analog"]))
        fixed = FixedAnalog(*addresses, *sizes, RIDGE[csi.channel.dtype])
    fields = call.outputs([name for name in Fields._fields if name not in given], csi.channel.dtype)
    table = call.history_table(plan) if task.record else None
    reliable = None
    if plan.precision != "double":
        reliable = torch.empty(csi.sample_shape.numel(), dtype=torch.float64, device="cpu")
    plain = _plain_output(task)
    codes = NO_CODES
    if request.objective.inputs == "coded":
        is_guarded = request.guards_feedback and plain is not None
        codes = call.codes(plain, crowded=task.problem().is_crowded if is_guarded else None)
    status = call.run(
        variant_of(plan), call.schedule(plan), _addresses(fields), fixed, codes=codes, table=table, reliable=reliable
    )
    if status & OVERFLOWED:
        raise FloatingPointError(OVERFLOW)
    has_own_levels = analog is None and request.rx_subband == 1  # else the kernel has not seen the CSI's own SNRs
    if request.snr_check is not None and has_own_levels and not status & EXTREME_SNR:
        request.snr_check.passed_by = csi
    history = None if table is None else _history(table)
    is_reliable = reliable != 0 if reliable is not None and status & UNRELIABLE else None
    return Designed(_as_design(request, fields | given, plan.feedback, plain), history, is_reliable)


def closing_solve(task: Task) -> Design:
    """For the throughput: W and U on every subcarrier, with the T, F, order and folded streams of the task's start."""
    request = task.request
    assert request.start is not None
    call = KernelCall(request, task.plan)
    fields = call.outputs(Fields._fields, request.csi.channel.dtype)
    plain = _plain_output(task)
    codes = call.codes(plain)._replace(keeps_start=True)
    if plain is not None:
        plain_count = (~request.start.folded).sum(-1, keepdim=True).clamp(min=1)
        is_plain = torch.arange(request.system.total_streams, device="cpu") < plain_count
        codes = codes._replace(start_plain=call.address(is_plain.double()))
    call.run("accelerated", Schedule(keep_best=True), _addresses(fields), codes=codes)
    return _as_design(request, fields, task.plan.feedback, plain)


def _plain_output(task: Task) -> Tensor | None:
    """Where the kernel is to write which streams are plain, if it chooses that."""
    request = task.request
    if not (request.chooses_folding and task.plan.feedback):
        return None
    return torch.empty(*request.csi.batch_shape, request.system.total_streams, dtype=torch.float64, device="cpu")


def _as_design(request: Request, fields: dict[str, Any], modulo: bool, plain: Tensor | None) -> Design:
    csi = request.csi
    if csi.wideband:
        for name in ANALOG_FIELDS:  # the kernel has written them once for all subcarriers
            matrix_shape = fields[name].shape[len(csi.batch_shape) :]
            fields[name] = fields[name].expand(*csi.batch_shape, *matrix_shape)
    if plain is not None:
        fields["plain"] = plain != 0
    if request.rx_subband > 1:
        fields["rx_subband"] = request.rx_subband
    system = request.system
    made = Design.unchecked(**fields, modulo=modulo, streams=system.user_streams, qam=system.qam, wideband=csi.wideband)
    return with_active(made, request.objective)


def first_iterations(task: Task) -> RunResult:
    """A run that stops before the final update, for torch to resume from. Its states must be solved again."""
    request = task.request
    plan = task.plan
    call = KernelCall(task.request, task.plan)
    dtype = PRECISIONS[plan.precision]
    kept = call.outputs(STATE_FIELDS, dtype, flat=True)
    last = call.outputs(STATE_FIELDS, dtype, flat=True)
    moves = call.outputs(Moves._fields, dtype, flat=True)
    table = call.history_table(plan)
    handover = Handover(*map(_addresses, (kept, last, moves)))
    call.run(variant_of(plan), call.schedule(plan), handover=handover, table=table)
    table = table.to(dtype.to_real())
    unknown = table.new_zeros(len(table), request.csi.subcarriers)
    history = _history(table)
    best = State(**kept, objective=unknown)
    state = State(**last, objective=unknown)
    scores = history.objective
    if variant_of(plan) == "bcd":
        return RunResult(best, Iterate(state, relaxed=Moves(**moves)), history)
    iterate = Iterate(
        state,
        Moves(moves["rx_digital"], moves["rx_analog"].real, moves["tx_analog"].real),
        count=plan.iterations,
        earlier=(scores[:, -2], scores[:, :-1].amin(-1)) if scores.shape[1] > 1 else None,
        reorder=plan.feedback and isinstance(request.order, str) and request.order == "greedy",
    )
    resumes_untrained = plan.layers[0].weights is None and plan.window == 1  # a solver that settles starts afresh
    return RunResult(best, with_trust_after(iterate, scores) if resumes_untrained else iterate, history)


def analog_parts(task: Task) -> tuple[Tensor, Tensor]:
    """T and F [samples, 1, ...]: BCD's matched ones, or those of the request's start after a sweep of the search."""
    call = KernelCall(task.request._replace(order="greedy"), task.plan)
    fields = call.outputs(ANALOG_FIELDS, task.request.csi.channel.dtype, flat=True)
    variant = "accelerated" if task.sweep is None else "search"
    call.run(variant, Schedule(), design=_addresses(fields), sweep=Sweep(*task.sweep or ()))
    return fields["tx_analog"], fields["rx_analog"]


def _addresses(fields: Mapping[str, Tensor]) -> Fields:
    return Fields(**{name: field.data_ptr() for name, field in fields.items()})


def _history(table: Tensor) -> History:
    counts = table[:, -2].long()
    return History(table[:, : int(counts.max()) + 1], counts, table[:, -1].bool())
