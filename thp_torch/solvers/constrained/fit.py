"""From a design to the rounds, and back."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import denormalise
from thp_torch.blocks.final_update import worth_sending
from thp_torch.blocks.objective import SUM_MSE
from thp_torch.blocks.state import State
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.matrices import without_bias
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.band import Band, GroupPrecoder, Reception
from thp_torch.solvers.constrained.combiners import with_turned_combiners
from thp_torch.solvers.constrained.folding_rounds import with_best_folding
from thp_torch.solvers.constrained.representatives import representatives
from thp_torch.solvers.constrained.rounds import received, run_rounds
from thp_torch.solvers.fixed_analog import design_on_effective, design_with_analog, whitener
from thp_torch.solvers.request import Request
from thp_torch.structure.limits import RIDGE
from thp_torch.structure.subbands import on_subcarriers
from thp_torch.support.tensors import anywhere, take_rows


class Rounds(NamedTuple):
    """How many rounds of each kind to run, in this order."""

    combiners: int = 0  # that also turn F
    folding: int = 0  # that choose each group's order and folded streams
    digital: int = 0  # of W and U alone
    may_reorder: bool = True  # whether the folding rounds may change the order


def fitted(design: Design, request: Request, subband: int, rounds: Rounds) -> Design:
    """`design`, with digital parts that suit the subbands and the power limit of the request's system."""
    csi = request.csi
    axis = len(request.csi.sample_shape)
    ridge = RIDGE[design.tx_analog.dtype]
    analog = [part.narrow(axis, 0, 1) if csi.wideband else part for part in (design.tx_analog, design.rx_analog)]
    tx_analog, rx_analog = (
        _flat(part, design)[:, :1].to(torch.complex128) for part in (design.tx_analog, design.rx_analog)
    )
    basis = tx_analog @ whitener(tx_analog.mH, ridge).mH
    shared = _start(design, csi, subband, basis.mH @ tx_analog)
    if rounds.combiners:
        problem = request.problem(feedback=True)
        at_antennas = Band.of(replace(problem, channel=problem.channel @ basis[:, :, None]), subband, None)
        rx_analog, shared = with_turned_combiners(at_antennas, rx_analog, shared, rounds.combiners, ridge)
        analog[1] = rx_analog.reshape(analog[1].shape).to(analog[1].dtype)
    solver = partial(_digital_parts, shared, basis, subband, rounds, design.modulo or rounds.folding > 0)
    result = design_with_analog(partial(design_on_effective, solver), request, *analog).with_fields(subband=subband)
    if request.system.power_limit == "antenna":
        result = scaled_down(result, csi)
    if subband == 1:
        return result
    firsts = result.tx_digital[..., ::subband, :, :]  # so that not even rounding tells a group's subcarriers apart
    return result.with_fields(tx_digital=on_subcarriers(firsts, subband, axis, csi.subcarriers))


def _digital_parts(
    shared: GroupPrecoder, basis: Tensor, subband: int, rounds: Rounds, modulo: bool, whitened: Request
) -> Design:
    """The design of the fully digital problem that is left behind the whitened T and F."""
    problem = whitened.problem(feedback=True)
    has_limit = whitened.system.power_limit == "antenna"
    band = Band.of(problem, subband, basis if has_limit else None)
    prices = problem.power.new_ones(len(basis), basis.shape[-2]) if has_limit else None
    if rounds.folding:
        if has_limit:  # the prices are no part of a design, and have to be found again
            shared, prices = run_rounds(band, shared, rounds.digital, prices)
        shared = with_best_folding(band, shared, rounds.folding, prices, rounds.may_reorder)
    shared = run_rounds(band, shared, rounds.digital, prices)[0] if rounds.digital else shared
    shared, reception = _without_idle_streams(band, shared)
    return _as_design(band, shared, reception, whitened, modulo)


def _flat(field: Tensor, design: Design) -> Tensor:
    """[samples, subcarriers, ...]."""
    return field.reshape(-1, design.subcarriers, *field.shape[len(design.batch_shape) :])


def _start(design: Design, csi: CSI, subband: int, to_whitened: Tensor) -> GroupPrecoder:
    """Each group takes the design of the subcarrier nearest its middle, of those that serve the most streams."""
    samples, picks = representatives(csi, subband, merit=_flat(design.active, design).sum(-1) + 1)
    precoder, feedback, order = (
        _flat(field, design)[samples, picks] for field in (design.tx_digital, design.feedback, design.order)
    )
    plain_count = None if design.modulo else torch.full_like(picks, order.shape[-1])
    return GroupPrecoder(to_whitened @ precoder.to(to_whitened), feedback.to(to_whitened), order, plain_count)


def _without_idle_streams(band: Band, shared: GroupPrecoder) -> tuple[GroupPrecoder, Reception]:
    """Switch off the streams that are worth sending on no subcarrier of their group."""
    reception = received(band, shared)
    is_on = worth_sending(band.objective, reception.errors.amin(2).gather(-1, shared.order), shared.order)
    if not anywhere(~is_on):
        return shared, reception
    feedback = shared.feedback.tril(-1) * (is_on[..., None] & is_on[..., None, :]) + shared.feedback.triu()
    shared = shared._replace(precoder=shared.precoder * is_on[..., None, :], feedback=feedback)
    return shared, received(band, shared)


def _as_design(band: Band, shared: GroupPrecoder, reception: Reception, whitened: Request, modulo: bool) -> Design:
    """In the units of `whitened`, and with no T and F yet."""
    csi = whitened.csi
    subband = band.channel.shape[2]
    order = shared.order

    def of_groups(field: Tensor) -> Tensor:
        return on_subcarriers(field, subband, 1, csi.subcarriers)

    def of_subcarriers(field: Tensor) -> Tensor:
        return field.flatten(1, 2)[:, : csi.subcarriers]

    def in_batch(field: Tensor) -> Tensor:
        return field.reshape(*csi.batch_shape, -1)

    filters = reception.filters
    changes = {}
    if shared.plain_count is not None:
        plain = order.argsort(-1) < shared.plain_count[..., None]
        filters, gain = without_bias(
            filters, reception.seen, order[:, :, None].expand_as(reception.errors), band.streams, ~plain[:, :, None]
        )
        changes = {"rx_gain": in_batch(of_subcarriers(gain)), "plain": in_batch(of_groups(plain)) if modulo else None}
    if band.objective.is_weighted:
        is_on = take_rows((shared.precoder != 0).any(-2)[..., None], order.argsort(-1))[..., 0]
        changes["active"] = in_batch(of_groups(is_on & band.is_live.any(2)))
    none = filters.new_ones(len(filters), 1, 1, 1)
    digital = (of_groups(field) for field in (order, shared.precoder, shared.feedback))
    state = State(of_subcarriers(filters), none, none, *digital, objective=band.problem.power)  # type: ignore[misc]
    return denormalise(replace(band.problem, objective=SUM_MSE), state, csi).with_fields(modulo=modulo, **changes)
