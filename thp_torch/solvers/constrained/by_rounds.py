"""The way to a design whose layers know none of its constraints. Rounds of weighted MMSE then fit it to them."""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.rates import unchecked_rate
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.fit import Rounds, fitted
from thp_torch.solvers.constrained.representatives import solve_for_groups
from thp_torch.solvers.request import Request, Solve
from thp_torch.solvers.warm import better_of, no_worse_than_start

MOST_ROUNDS = 30  # for subbands; and the antennas' prices always take as many
FOLDING_ROUNDS = 8
COMBINER_ROUNDS = 20


class RoundSettings(NamedTuple):
    """What the rounds are for, and how many a precoder has time for."""

    subband: int
    most_rounds: int
    may_rotate_combiners: bool
    chooses_folding: bool
    may_reorder: bool  # whether that choice may change the order

    @property
    def is_thorough(self) -> bool:
        """False for a network, which has time for only the most rewarding steps."""
        return self.most_rounds >= MOST_ROUNDS


def design_by_rounds(solve: Solve, free: Request, request: Request, settings: RoundSettings) -> Design:
    """The design for `request`. `free` is the same with no constraints, and is all that `solve` sees."""
    subband = settings.subband
    rounds = _counted(settings, has_limit=request.system.power_limit == "antenna")
    design = _constrained(solve_for_groups(solve, subband, free), request, subband, rounds)
    start = request.start
    if start is not None and start.subband != subband:  # it has more precoders than this design may have
        start = None
    if not settings.chooses_folding:
        return design if start is None else no_worse_than_start(design, request)

    linear = _constrained(solve_for_groups(solve, subband, free.as_linear()), request, subband, rounds)
    folding_rounds = FOLDING_ROUNDS if settings.is_thorough else 1
    folding = Rounds(folding=folding_rounds, digital=rounds.digital, may_reorder=settings.may_reorder)
    candidates = [fitted(design, request, subband, folding)]
    if settings.is_thorough:  # on weak channels the linear design has the better T, F and receivers for a mixed one
        candidates.append(fitted(linear, request, subband, folding._replace(folding=FOLDING_ROUNDS // 2)))
    candidates += [design, linear]
    if start is not None:
        candidates.append(start)
    return _best_of(candidates, request)


def _counted(settings: RoundSettings, has_limit: bool) -> Rounds:
    """The rounds that subbands and a limit on each antenna get."""
    has_subbands = settings.subband > 1
    rotates_combiners = has_subbands and settings.is_thorough and settings.may_rotate_combiners
    combiners = COMBINER_ROUNDS if rotates_combiners else 0
    if has_limit:
        return Rounds(combiners=combiners, digital=MOST_ROUNDS)
    if has_subbands:
        return Rounds(combiners=combiners, digital=min(settings.most_rounds, MOST_ROUNDS) - combiners)
    return Rounds()


def _constrained(design: Design, request: Request, subband: int, rounds: Rounds) -> Design:
    """`design`, fitted to the subbands and to a limit on each antenna, if there are any."""
    if subband > 1:
        return fitted(design, request, subband, rounds)
    if request.system.power_limit == "total":
        return design
    # Behind a nearly singular T and F the rounds may chase rounding errors, and scaling down is then the better.
    return better_of(fitted(design, request, subband, rounds), scaled_down(design, request.csi), request)


def _best_of(designs: list[Design], request: Request) -> Design:
    """Each sample's best design."""
    csi = request.csi.to(torch.complex128)  # once, and not for each design
    best = designs[0]
    least = _uniform_cost(best, csi, request)
    for design in designs[1:]:
        cost = _uniform_cost(design, csi, request)
        best = best.where(least <= cost, design)
        least = least.minimum(cost)
    return best


@torch.no_grad()
def _uniform_cost(design: Design, csi: CSI, request: Request) -> Tensor:
    """The objective's cost, with 2^−rate under uniform inputs in the place of each stream's MSE."""
    rates = unchecked_rate(design, csi, "uniform").reshape(-1, csi.subcarriers, request.system.total_streams)
    return request.objective.cost(torch.exp2(-rates)).reshape(csi.sample_shape)
