"""The way from a request to a design that meets the constraints."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.rates import unchecked_rate
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.fit import Rounds, fitted
from thp_torch.solvers.constrained.representatives import solve_for_groups
from thp_torch.solvers.constrained.shared import design_by_layers
from thp_torch.solvers.options import Options
from thp_torch.solvers.request import Request
from thp_torch.solvers.warm import better_of, no_worse_than_start
from thp_torch.structure.subbands import least_in_subband
from thp_torch.support.tensors import everywhere, identity_like
from thp_torch.system import System

MOST_ROUNDS = 30  # for subbands; and the antennas' prices always take as many
FOLDING_ROUNDS = 8
COMBINER_ROUNDS = 20


class Constraints(NamedTuple):
    """What a precoder asks of its designs, beside its system's power limit."""

    options: Options = Options()
    rounds: int | None = None  # for subbands; None for a method with no constrained form, which is only scaled down
    digital_system: System | None = None  # the system that a fully digital precoder really designs for
    may_turn_combiners: bool = False  # whether F is free to leave the phases that it was designed with
    is_network: bool = False  # which must be quick, and so does not also try a linear design for a choice by layers
    own_order: str = "greedy"  # its default, which "auto" may change; any other order was asked for, and stays


def constrained_design(solve: Callable[[Request], Design], constraints: Constraints, request: Request) -> Design:
    """The design that `solve` gives without constraints, fitted to them."""
    has_limit = request.system.power_limit == "antenna"
    subband = constraints.options.subband if request.csi.wideband else 1
    if constraints.rounds is None:
        return scaled_down(solve(_unconstrained(request)), request.csi) if has_limit else solve(request)
    request = request._replace(csi=_with_shared_budgets(request.csi, subband))
    free = _unconstrained(request)
    own = request._replace(system=constraints.digital_system or request.system)
    if request.rx_subband > 1 or request.objective.inputs != "gaussian":
        return _chosen_by_layers(solve, free, own, not constraints.is_network)
    rounds = MOST_ROUNDS if has_limit else min(constraints.rounds, MOST_ROUNDS) if subband > 1 else 0
    is_thorough = constraints.rounds >= MOST_ROUNDS  # a network has time for only the most rewarding steps
    turns = COMBINER_ROUNDS if is_thorough and subband > 1 and constraints.may_turn_combiners else 0
    rounds = rounds if has_limit else rounds - turns

    def meeting_them(design: Design) -> Design:
        if not has_limit and subband == 1:
            return design
        found = fitted(design, own, subband, Rounds(combiners=turns, digital=rounds))
        # Behind a nearly singular T and F the rounds may chase rounding errors, and scaling down is then the better.
        return found if subband > 1 else better_of(found, scaled_down(design, request.csi), request)

    solve = partial(solve_for_groups, solve, subband)
    design = meeting_them(solve(free))
    start = request.start
    is_comparable = start is not None and start.subband == subband
    if constraints.options.feedback != "auto":
        return no_worse_than_start(design, request) if is_comparable else design
    linear = meeting_them(solve(_linear(free)))
    may_reorder = isinstance(request.order, str) and request.order == constraints.own_order
    folding = Rounds(folding=FOLDING_ROUNDS if is_thorough else 1, digital=rounds, may_reorder=may_reorder)
    mixed = [fitted(design, own, subband, folding)]
    if is_thorough:  # on weak channels the linear design has the better T, F and receivers for a mixed one
        mixed.append(fitted(linear, own, subband, folding._replace(folding=FOLDING_ROUNDS // 2)))
    return _best_of([*mixed, design, linear, *([start] if start is not None and is_comparable else [])], request)


def _chosen_by_layers(
    solve: Callable[[Request], Design], free: Request, request: Request, tries_linear: bool
) -> Design:
    """With `rx_subband`, or for the throughput. With a poor start, a linear design may beat the layers' folding."""
    design = design_by_layers(solve, free, request)
    if request.chooses_folding and tries_linear:
        linear = design_by_layers(solve, _linear(free), request)
        has_modulo = (design.folded & design.active).reshape(*request.csi.sample_shape, -1).any(-1)
        design = better_of(design.where(has_modulo, linear), linear, request)
    return design if request.start is None else no_worse_than_start(design, request)


def _unconstrained(request: Request) -> Request:
    start = request.start and request.start.with_fields(power_limit="total", subband=1).with_power(
        request.csi.power.detach()
    )
    return request._replace(system=with_total_limit(request.system), start=start)


@lru_cache(maxsize=64)
def with_total_limit(system: System) -> System:
    """The same system, with a limit only on the total power."""
    return replace(system, power_limit="total")


def _with_shared_budgets(csi: CSI, subband: int) -> CSI:
    """Subcarriers that share W send the same power, and so that of the poorest."""
    least = least_in_subband(csi.power, subband) if subband > 1 else csi.power
    if least is csi.power or everywhere(least == csi.power):
        return csi
    return CSI(csi.channel, least, csi.noise_std, csi.error_std, wideband=True).with_hints(**csi.hints._asdict())


def _linear(request: Request) -> Request:
    """The request for a linear design."""
    start = request.start
    start = start and start.with_fields(
        modulo=False, plain=None, feedback=identity_like(start.feedback).expand_as(start.feedback)
    )
    return request._replace(linear=True, start=start)


def _best_of(designs: list[Design], request: Request) -> Design:
    """Each sample's best, by the objective, with 2^−rate under uniform inputs in the place of each stream's MSE."""
    csi = request.csi.to(torch.complex128)  # once, and not for each design

    @torch.no_grad()
    def cost(design: Design) -> Tensor:
        rates = unchecked_rate(design, csi, "uniform").reshape(-1, csi.subcarriers, request.system.total_streams)
        return request.objective.cost(torch.exp2(-rates)).reshape(csi.sample_shape)

    best = designs[0]
    least = cost(designs[0])
    for design in designs[1:]:
        present = cost(design)
        best = best.where(least <= present, design)
        least = least.minimum(present)
    return best
