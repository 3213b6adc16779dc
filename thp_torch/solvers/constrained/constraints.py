"""What a precoder asks of its designs, and the choice between the two ways to meet that."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.by_layers import design_by_layers
from thp_torch.solvers.constrained.by_rounds import RoundSettings, design_by_rounds
from thp_torch.solvers.options import Options
from thp_torch.solvers.request import Request, Solve
from thp_torch.structure.subbands import least_in_subband
from thp_torch.support.export import surely_everywhere
from thp_torch.system import System


class Constraints(NamedTuple):
    """What a precoder asks of its designs, beside its system's power limit."""

    options: Options = Options()
    rounds: int | None = None  # for subbands; None for a method with no constrained form, which is only scaled down
    digital_system: System | None = None  # the system that a fully digital precoder really designs for
    may_rotate_combiners: bool = False  # whether F is free to leave the phases that it was designed with
    is_network: bool = False  # which must be quick, and so does not also try a linear design for a choice by layers
    own_order: str = "greedy"  # its default, which "auto" may change; any other order was asked for, and stays

    def apply_to(self, system: System) -> bool:
        """Whether a design for `system` needs more than the precoder's own solve."""
        return self.options.group > 1 or self.options.feedback == "auto" or system.power_limit != "total"


def constrained_design(solve: Solve, constraints: Constraints, request: Request) -> Design:
    """The design that `solve` gives without constraints, fitted to them."""
    if constraints.rounds is None:
        if request.system.power_limit == "total":
            return solve(request)
        return scaled_down(solve(_unconstrained(request)), request.csi)
    subband = constraints.options.subband if request.csi.wideband else 1
    request = request._replace(csi=_with_shared_budgets(request.csi, subband))
    free = _unconstrained(request)
    limited = request._replace(system=constraints.digital_system or request.system)
    if request.layers_choose:
        return design_by_layers(solve, free, limited, tries_linear=not constraints.is_network)
    settings = RoundSettings(
        subband=subband,
        most_rounds=constraints.rounds,
        may_rotate_combiners=constraints.may_rotate_combiners,
        chooses_folding=constraints.options.feedback == "auto",
        may_reorder=isinstance(request.order, str) and request.order == constraints.own_order,
    )
    return design_by_rounds(solve, free, limited, settings)


def _unconstrained(request: Request) -> Request:
    """With a limit only on the total power, and a start that has a precoder for each subcarrier."""
    start = request.start
    if start is not None:
        start = start.with_fields(power_limit="total", subband=1).with_power(request.csi.power.detach())
    return request._replace(system=with_total_limit(request.system), start=start)


@lru_cache(maxsize=64)
def with_total_limit(system: System) -> System:
    """The same system, with a limit only on the total power."""
    return replace(system, power_limit="total")


def _with_shared_budgets(csi: CSI, subband: int) -> CSI:
    """Subcarriers that share W send the same power, and so that of the poorest."""
    if subband == 1:
        return csi
    least = least_in_subband(csi.power, subband)
    if surely_everywhere(least == csi.power):
        return csi
    return CSI(csi.channel, least, csi.noise_std, csi.error_std, wideband=True).with_hints(**csi.hints._asdict())
