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
from thp_torch.solvers.constrained.combiners import with_rotated_combiners
from thp_torch.solvers.constrained.folding_rounds import with_best_folding
from thp_torch.solvers.constrained.representatives import representatives
from thp_torch.solvers.constrained.rounds import received, run_rounds
from thp_torch.solvers.fixed_analog import design_on_effective, design_with_analog, whitener
from thp_torch.solvers.request import Request
from thp_torch.structure.limits import RIDGE
from thp_torch.structure.subbands import on_subcarriers
from thp_torch.support.export import surely_everywhere


class Rounds(NamedTuple):
    """How many rounds of each kind to run, in this order."""

    combiners: int = 0  # that also rotate the phases of F
    folding: int = 0  # that choose each group's order and folded streams
    digital: int = 0  # of W and U alone
    may_reorder: bool = True  # whether the folding rounds may change the order


def fitted(design: Design, request: Request, subband: int, rounds: Rounds) -> Design:
    """`design`, with digital parts that suit the subbands and the power limit of the request's system."""
    csi = request.csi
    ridge = RIDGE[design.tx_analog.dtype]
    tx_analog = _of_first_subcarrier(design.tx_analog, csi)
    rx_analog = _of_first_subcarrier(design.rx_analog, csi)
    flat_tx_analog = _flat(design.tx_analog, design)[:, :1].to(torch.complex128)
    basis = flat_tx_analog @ whitener(flat_tx_analog.mH, ridge).mH  # orthonormal, and with the span of T
    shared = _initial_precoder(design, csi, subband, to_whitened=basis.mH @ flat_tx_analog)
    if rounds.combiners:
        problem = request.problem(feedback=True)
        behind_basis = replace(problem, channel=problem.channel @ basis[:, :, None])
        at_antennas = Band.of(behind_basis, subband, basis=None)
        flat_rx_analog = _flat(design.rx_analog, design)[:, :1].to(torch.complex128)
        rotated, shared = with_rotated_combiners(at_antennas, flat_rx_analog, shared, rounds.combiners, ridge)
        rx_analog = rotated.reshape(rx_analog.shape).to(rx_analog.dtype)

    modulo = design.modulo or rounds.folding > 0
    on_whitened = partial(_digital_parts, shared, basis, subband, rounds, modulo)
    on_effective = partial(design_on_effective, on_whitened)
    result = design_with_analog(on_effective, request, tx_analog, rx_analog).with_fields(subband=subband)
    if request.system.power_limit == "antenna":
        result = scaled_down(result, csi)
    if subband == 1:
        return result
    firsts = result.tx_digital[..., ::subband, :, :]  # so that not even rounding tells a group's subcarriers apart
    return result.with_fields(tx_digital=on_subcarriers(firsts, subband, len(csi.sample_shape), csi.subcarriers))


def _of_first_subcarrier(field: Tensor, csi: CSI) -> Tensor:
    """With the subcarriers' axis, if there is one, cut to a length of 1."""
    return field.narrow(len(csi.sample_shape), 0, 1) if csi.wideband else field


def _digital_parts(
    shared: GroupPrecoder, basis: Tensor, subband: int, rounds: Rounds, modulo: bool, whitened: Request
) -> Design:
    """The design of the fully digital problem that is left behind the whitened T and F."""
    problem = whitened.problem(feedback=True)
    has_limit = whitened.system.power_limit == "antenna"
    band = Band.of(problem, subband, basis if has_limit else None)
    prices = problem.power.new_ones(basis.shape[0], basis.shape[-2]) if has_limit else None
    if rounds.folding:
        if has_limit:  # the prices are no part of a design, and have to be found again
            shared, prices = run_rounds(band, shared, rounds.digital, prices)
        shared = with_best_folding(band, shared, rounds.folding, prices, rounds.may_reorder)
    if rounds.digital:
        shared, prices = run_rounds(band, shared, rounds.digital, prices)
    shared, reception = _without_idle_streams(band, shared)
    return _as_design(band, shared, reception, whitened, modulo)


def _flat(field: Tensor, design: Design) -> Tensor:
    """[samples, subcarriers, ...]."""
    return field.reshape(-1, design.subcarriers, *field.shape[len(design.batch_shape) :])


def _initial_precoder(design: Design, csi: CSI, subband: int, to_whitened: Tensor) -> GroupPrecoder:
    """Each group takes the design of the subcarrier nearest its middle, of those that serve the most streams."""
    served = _flat(design.active, design).sum(-1)
    samples, picks = representatives(csi, subband, merit=served + 1)
    precoder = _flat(design.tx_digital, design)[samples, picks]
    feedback = _flat(design.feedback, design)[samples, picks]
    order = _flat(design.order, design)[samples, picks]
    plain_count = None if design.modulo else torch.full_like(picks, order.shape[-1])
    return GroupPrecoder(to_whitened @ precoder.to(to_whitened), feedback.to(to_whitened), order, plain_count)


def _without_idle_streams(band: Band, shared: GroupPrecoder) -> tuple[GroupPrecoder, Reception]:
    """Switch off the streams that are worth sending on no subcarrier of their group."""
    reception = received(band, shared)
    least_errors = reception.errors.amin(2).gather(-1, shared.order)
    is_on = worth_sending(band.objective, least_errors, shared.order)
    if surely_everywhere(is_on):
        return shared, reception
    are_both_on = is_on[..., None] & is_on[..., None, :]
    feedback = shared.feedback.tril(-1) * are_both_on + shared.feedback.triu()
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
    places = order.argsort(-1)  # of each of the users' streams in the order
    changes: dict[str, Tensor | None] = {}
    if shared.plain_count is not None:
        plain = places < shared.plain_count[..., None]
        orders = order[:, :, None].expand_as(reception.errors)
        filters, gain = without_bias(filters, reception.seen, orders, band.streams, ~plain[:, :, None])
        changes["rx_gain"] = in_batch(of_subcarriers(gain))
        changes["plain"] = in_batch(of_groups(plain)) if modulo else None
    if band.objective.is_weighted:
        is_on = (shared.precoder != 0).any(-2).gather(-1, places)
        changes["active"] = in_batch(of_groups(is_on & band.is_live.any(2)))
    no_analog = filters.new_ones(filters.shape[0], 1, 1, 1)
    state = State(
        rx_digital=of_subcarriers(filters),
        rx_analog=no_analog,
        tx_analog=no_analog,
        order=of_groups(order),
        tx_digital=of_groups(shared.precoder),
        feedback=of_groups(shared.feedback),
        objective=band.problem.power,
    )
    unweighted = replace(band.problem, objective=SUM_MSE)  # since U has a unit diagonal here
    return denormalise(unweighted, state, csi).with_fields(modulo=modulo, **changes)
