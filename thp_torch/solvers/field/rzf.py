"""Regularised zero-forcing (RZF), fully digital, with what a real link needs around it.

The precoder is from "A Vector-Perturbation Technique for Near-Capacity Multiantenna Multiuser Communication, Part I" by
Peel, Hochwald and Swindlehurst. The power allocation is the fixed point of "SCALE: A Low-Complexity Distributed
Protocol for Spectrum Balancing in Multiuser DSL Networks" by Papandriopoulos and Evans.

In the shapes, S counts the samples, K the subcarriers, and G the groups that share a receive filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.field.base import Baseline, digital_receivers, with_unit_gain
from thp_torch.solvers.field.groups import group_mean, spread
from thp_torch.solvers.field.stream_rates import is_coded, stream_rates
from thp_torch.solvers.method_table import RATE_OBJECTIVES
from thp_torch.solvers.request import Weights
from thp_torch.structure.streams import split_streams, stream_owners
from thp_torch.support.checks import check_choice, check_number
from thp_torch.support.export import refuse_export
from thp_torch.support.linalg import TINY, leading_eigenvectors, root, solve
from thp_torch.support.tensors import abs2, anywhere, diagonal
from thp_torch.system import System

DIRECTION_PASSES = 2  # over all users; more gain nothing on the link
POWER_ROUNDS = 10
CODED_POWER_STEP = 0.4  # a code's rate is flat above the highest MCS, so whole steps would oscillate
LEAST_RISE = 1e-9  # the share by which the objective must rise for a rank to change


class RZF(Baseline):
    """With G the channels of the streams that are on, D their number, and noise and power 1, the beams are

    B = Gᴴ (GGᴴ + loading · D · I)⁻¹ Λ.

    The noise includes the CSI error, so a `loading` of 1 is the robust MMSE regularisation.

    1. Each user gets receive directions, which hold for a whole group of `rx_subband` subcarriers.
    2. The diagonal Λ keeps each stream's gain constant over the group, which shares one budget.
    3. The power is allocated over the streams for the objective.
    4. Each user's rank is chosen for each group by a greedy search, which judges each choice by steps 2 and 3.

    Args:
        loading: a factor on the regularisation; 0 gives zero-forcing.
        objective: "rate" or "throughput".
        weights, rx_subband, mcs_table: as for `Accelerated`.
    """

    call_options = ("weights",)

    def __init__(
        self,
        system: System,
        *,
        loading: float = 1.0,
        robust: bool = True,
        objective: str = "rate",
        weights: Weights | None = None,
        rx_subband: int = 1,
        mcs_table: int = 2,
    ) -> None:
        super().__init__(system, robust=robust)
        check_choice("objective", objective, RATE_OBJECTIVES)
        self._configure(objective=objective, weights=weights, rx_subband=rx_subband, mcs_table=mcs_table)
        self.loading = check_number("loading", loading, 0)

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        return rzf_beams(problem, check_number("loading", self.loading, 0)), digital_receivers(problem)


def rzf_beams(problem: Problem, loading: float = 1.0) -> Tensor:
    """B [S, K, tx, D], with a mean power of 1 in each group."""
    rows = coordinated_rows(problem)
    is_on = _chosen_streams(problem, rows, loading)
    return _allocation(problem, rows, is_on, loading).beams


def coordinated_rows(problem: Problem) -> Tensor:
    """G [S, K, D, tx]: each stream's channel behind its user's receive direction, each user's strongest first.

    A user first takes its strongest directions over the group. Each user in turn then takes those that are strongest
    once the others' rows O are avoided: the leading eigenvectors of the mean of H (I + OᴴO / D)⁻¹ Hᴴ.
    """
    streams = problem.system.user_streams
    channels = list(problem.channel.unbind(2))
    priorities = problem.objective.priorities
    if priorities is not None:  # a user that is switched off needs no avoiding
        is_wanted = split_streams(priorities[..., None] > 0, streams)[..., :1, :]
        channels = list((problem.channel * is_wanted).unbind(2))
    grams = [channel @ channel.mH for channel in channels]

    def strongest_rows(user: int, gram: Tensor) -> Tensor:
        directions = leading_eigenvectors(group_mean(problem, gram), streams[user])
        return spread(problem, directions).mH @ channels[user]

    rows = [strongest_rows(user, gram) for user, gram in enumerate(grams)]
    for _ in range(DIRECTION_PASSES if len(streams) > 1 else 0):
        for user, channel in enumerate(channels):
            others = torch.cat(rows[:user] + rows[user + 1 :], -2)
            overlap = others @ channel.mH
            lost = overlap.mH @ solve(others @ others.mH, overlap, float(sum(streams)))
            rows[user] = strongest_rows(user, grams[user] - (lost + lost.mH) / 2)
    return torch.cat(rows, -2)


class Allocation(NamedTuple):
    """RZF for one choice of the streams."""

    beams: Tensor  # [S, K, tx, D]
    nats: Tensor  # the objective, [S, G]


def _allocation(problem: Problem, rows: Tensor, is_on: Tensor, loading: float) -> Allocation:
    """For the streams that are on, [S, G, D]."""
    is_sent = spread(problem, is_on)
    rows = rows * is_sent[..., None]
    placeholders = torch.diag_embed(~is_sent)  # keep the inverse finite without a loading
    regularisation = loading * is_sent.sum(-1).to(problem.power)
    inverse = solve(rows @ rows.mH + placeholders, rows, regularisation).mH
    beams = with_unit_gain(rows, inverse)
    costs = group_mean(problem, abs2(beams).sum(-2, keepdim=True))
    beams = beams * spread(problem, (costs + TINY).rsqrt())
    coupling = group_mean(problem, abs2(rows @ beams))
    powers, errors = _allocated_powers(problem, coupling, is_on)
    return Allocation(
        beams=beams * spread(problem, root(powers))[..., None, :], nats=stream_rates(problem, errors).nats.sum(-1)
    )


def _allocated_powers(problem: Problem, coupling: Tensor, is_on: Tensor) -> tuple[Tensor, Tensor]:
    """The powers p [S, G, D], which sum to 1, and the streams' MSEs with them.

    `coupling` [S, G, D, D] is the power Γ_kl that stream k receives of a unit power on stream l. With I_k the
    interference and noise, and u_k the derivative of the objective in log SINR_k, the optimum has

    p_l = u_l / Σ_k u_k (1 + Γ_kl [k ≠ l]) / I_k.
    """
    gains = diagonal(coupling)
    leakage = coupling - torch.diag_embed(gains)
    step = CODED_POWER_STEP if is_coded(problem) else 1.0

    def normalised(powers: Tensor) -> Tensor:
        powers = (powers + TINY) * is_on
        return powers / powers.sum(-1, keepdim=True).clamp(min=TINY)

    def disturbance_at(powers: Tensor) -> Tensor:
        return 1 + (leakage @ powers[..., None])[..., 0]

    powers = normalised(torch.ones_like(gains))
    for _ in range(POWER_ROUNDS):
        disturbance = disturbance_at(powers)
        sinr = gains * powers / disturbance
        errors = 1 / (1 + sinr)
        slopes = stream_rates(problem, errors).weights * errors.square() * sinr
        prices = ((slopes / disturbance)[..., None] * (1 + leakage)).sum(-2)
        optimal = slopes / (prices + TINY)
        powers = normalised((optimal + TINY) ** step * (powers + TINY) ** (1 - step))
    return powers, 1 / (1 + gains * powers / disturbance_at(powers))


class Choice(NamedTuple):
    """Each user's rank in each group. A user of rank r has its r strongest streams on."""

    ranks: Tensor  # [S, G, users]
    nats: Tensor  # the objective, [S, G]


@torch.no_grad()
def _chosen_streams(problem: Problem, rows: Tensor, loading: float) -> Tensor:
    """[S, G, D]: from a greedy search over the ranks, down from all streams.

    With more streams than antennas that search begins in heavy interference, so one up from none is tried too.
    """
    streams = problem.system.user_streams
    has_channel = group_mean(problem, abs2(rows).sum(-1)) > 0
    full_ranks = split_streams(has_channel[..., None], streams).sum((-2, -1))
    places = torch.cat([torch.arange(count, device=rows.device) for count in streams])
    owners = stream_owners(streams, rows.device)

    def streams_on(ranks: Tensor) -> Tensor:
        return places < ranks[..., owners]

    def judged(ranks: Tensor) -> Choice:
        ranks = ranks.clamp(min=0).minimum(full_ranks)
        return Choice(ranks, _allocation(problem, rows, streams_on(ranks), loading).nats)

    best = _greedy_search(judged, full_ranks, step=-1)
    if sum(streams) > problem.system.tx_antennas:
        best = _better(best, _greedy_search(judged, torch.zeros_like(full_ranks), step=1))
    return streams_on(best.ranks)


def _greedy_search(judged: Callable[[Tensor], Choice], ranks: Tensor, step: int) -> Choice:
    """In each round, change the rank of the one user by `step` for whom that gains most, until it gains nothing."""
    refuse_export("a search for the users' ranks", "its length depends on the channel. Call this method eagerly.")
    steps = step * torch.eye(ranks.shape[-1], dtype=ranks.dtype, device=ranks.device)
    best = judged(ranks)
    while True:
        ranks = best.ranks
        for change in steps:
            best = _better(best, judged(ranks + change))
        if not anywhere(best.ranks != ranks):
            return best


def _better(present: Choice, rival: Choice) -> Choice:
    """In each group, the `rival` if it is clearly better."""
    wins = rival.nats > present.nats + LEAST_RISE * present.nats.abs()
    return Choice(rival.ranks.where(wins[..., None], present.ranks), rival.nats.where(wins, present.nats))
