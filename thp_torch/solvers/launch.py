"""The one door to kernels/. Each function gives what its torch twin would, or None if torch must run."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.finish import OVERFLOW, with_active
from thp_torch.blocks.iterate import Moves
from thp_torch.blocks.state import State
from thp_torch.design import Design
from thp_torch.kernels.job import (
    EXTREME_SNR,
    OVERFLOWED,
    Behind,
    Fields,
    Layer,
    Schedule,
    Sweep,
    Unfinished,
)
from thp_torch.solvers import fused
from thp_torch.solvers.kernel_call import NOT_BEHIND, STATE_FIELDS, KernelCall
from thp_torch.solvers.loop import History, Plan
from thp_torch.solvers.request import Request
from thp_torch.support.fields import ANALOG_FIELDS
from thp_torch.support.linalg import RIDGE


class Head(NamedTuple):
    """The first iterations of a run, in complex128 and without their objectives."""

    kept: State
    last: State
    velocity: Moves  # complex, whatever they hold
    history: History


def design(
    request: Request, plan: Plan, feedback: bool, record: bool, analog: tuple[Tensor, Tensor] | None = None
) -> tuple[Design, History | None] | None:
    """A whole run. With `analog`, T and F, the request is for the effective channel behind them."""
    stock = fused.stock_of(plan) if fused.takes(request, analog or ()) else None
    if stock is None:
        return None
    csi, call = request.csi, KernelCall(request, feedback, analog is not None)
    given, behind = {}, NOT_BEHIND
    if analog is not None:
        given = {
            "tx_analog": analog[0].expand(*csi.batch_shape, -1, -1),
            "rx_analog": analog[1].expand(*csi.batch_shape, -1, -1, -1),
        }
        sizes = (analog[0].shape[-2], analog[1].shape[-1])
        behind = Behind(
            call.address(given["tx_analog"]), call.address(given["rx_analog"]), *sizes, RIDGE[csi.channel.dtype]
        )
    fields = call.outputs([name for name in Fields._fields if name not in given], csi.channel.dtype)
    table = call.history_table(plan) if record else None
    status = call.run(stock.variant, call.schedule(plan, stock), design=_addresses(fields), behind=behind, table=table)
    if status is None:
        return None
    if status & OVERFLOWED:
        raise FloatingPointError(OVERFLOW)
    if not status & EXTREME_SNR and analog is None and request.found_safe is not None:
        request.found_safe.append(csi)
    if csi.wideband:
        fields |= {
            name: fields[name].expand(*csi.batch_shape, *fields[name].shape[len(csi.batch_shape) :])
            for name in fields.keys() & ANALOG_FIELDS
        }
    system = request.system
    made = Design.unchecked(
        **fields, **given, modulo=feedback, streams=system.user_streams, qam=system.qam, wideband=csi.wideband
    )
    return with_active(made, request.goal), None if table is None else _history(table)


def head(request: Request, plan: Plan, feedback: bool) -> Head | None:
    """A run that stops before the polish, for torch to go on from."""
    stock = fused.stock_of(plan) if fused.takes(request) else None
    if stock is None:
        return None
    call = KernelCall(request, feedback)
    kept, last, moves = (
        call.outputs(names, torch.complex128, flat=True) for names in (STATE_FIELDS, STATE_FIELDS, Moves._fields)
    )
    table, unfinished = call.history_table(plan), Unfinished(*map(_addresses, (kept, last, moves)))
    if call.run(stock.variant, call.schedule(plan, stock), unfinished=unfinished, table=table) is None:
        return None
    unknown = table.new_zeros(len(table), request.csi.subcarriers)
    return Head(State(**kept, objective=unknown), State(**last, objective=unknown), Moves(**moves), _history(table))


def analog_parts(
    request: Request, feedback: bool = True, sweep: tuple[int, float, int] | None = None
) -> tuple[Tensor, Tensor] | None:
    """T and F [samples, 1, ...]: BCD's matched ones, or those of the request's start after a `sweep` of the search."""
    if not fused.takes(request):
        return None
    call = KernelCall(request._replace(order="greedy"), feedback)
    fields = call.outputs(ANALOG_FIELDS, request.csi.channel.dtype, flat=True)
    variant = "accelerated" if sweep is None else "search"
    if call.run(variant, Schedule(), design=_addresses(fields), sweep=Sweep(*sweep or ())) is None:
        return None
    return fields["tx_analog"], fields["rx_analog"]


def has_layer_kernel(request: Request) -> bool:
    """Load or compile what `layer` needs, and say whether that worked."""
    return KernelCall(request, feedback=True).run("layer", Schedule(), only_compile=True) is not None


def layer(
    request: Request,
    task: int,
    state: Sequence[Tensor],
    result: Sequence[Tensor | None],
    d_directions: Sequence[Tensor] = (),
    **others: Tensor,
) -> None:
    """Do one task of a `Layer`, filling the contiguous outputs. The sequences go P, F, T, order."""
    call = KernelCall(request, feedback=True)

    def fields(tensors: Sequence[Tensor | None]) -> Fields:
        return Fields(**dict(zip((*Moves._fields, "order"), map(call.address, tensors), strict=False)))

    addresses: dict[str, Any] = {name: call.address(tensor) for name, tensor in others.items()}
    work = Layer(task, fields(state), fields(result), d_directions=fields(d_directions), **addresses)
    call.run("layer", Schedule(), layer=work)


def _addresses(fields: Mapping[str, Tensor]) -> Fields:
    return Fields(**{name: field.data_ptr() for name, field in fields.items()})


def _history(table: Tensor) -> History:
    counts = table[:, -2].long()
    return History(table[:, : int(counts.max()) + 1], counts, table[:, -1].bool())
