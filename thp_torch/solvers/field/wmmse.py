"""The fully digital linear design for the weighted sum rate.

From "An Iteratively Weighted MMSE Approach to Distributed Sum-Utility Maximization for a MIMO Interfering Broadcast
Channel" by Shi, Razaviyayn, Luo and He. The power's multiplier has the closed form of "Weighted Sum-Rate Maximization
using Weighted MMSE for MIMO-BC Beamforming Design" by Christensen, Agarwal, de Carvalho and Cioffi.

In the shapes, S counts the samples, K the subcarriers, and G the groups that share a receive filter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.blocks.steps import received
from thp_torch.solvers.constrained.constraints import Constraints
from thp_torch.solvers.field.base import (
    Baseline,
    block_diagonal,
    digital_receivers,
    eigenmode_rows,
    own_columns,
    stream_selector,
)
from thp_torch.solvers.field.groups import group_mean, spread, unit_power
from thp_torch.solvers.field.rzf import rzf_beams
from thp_torch.solvers.field.stream_rates import is_coded, stream_rates
from thp_torch.solvers.fixed_analog import digital_system
from thp_torch.solvers.method_table import RATE_OBJECTIVES
from thp_torch.solvers.request import Weights
from thp_torch.structure.streams import first_streams, split_streams, stack_streams
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.linalg import ROUNDING, TINY, leading_eigenvectors, solve
from thp_torch.support.tensors import abs2, diagonal, identity_like
from thp_torch.system import System


class WMMSE(Baseline):
    """Take in turn the MMSE receivers X_m, the weights W_m = a_m E_m⁻¹ from their error covariances, and the beams

    B = Gᴴ (GGᴴ + c W⁻¹)⁻¹, with G the stacked X_m H_m and c = Σ tr(W_m X_m X_mᴴ).

    With `rx_subband` a group has one X_m, one W_m and one budget, and E_m is the mean over the group. Each update is
    still exact, so Σ a_m log det E_m never rises.

    Args:
        objective: "rate"; or "throughput", for which W is diagonal, with the slope of each stream's coded rate.
        weights, subband, rx_subband, mcs_table: as for `Accelerated`.
    """

    call_options = ("weights",)

    def __init__(
        self,
        system: System,
        iterations: int = 100,
        *,
        robust: bool = True,
        weights: Weights | None = None,
        subband: int = 1,
        objective: str = "rate",
        rx_subband: int = 1,
        mcs_table: int = 2,
    ) -> None:
        super().__init__(system, robust=robust)
        check_choice("objective", objective, RATE_OBJECTIVES)
        self._configure(
            objective=objective, weights=weights, subband=subband, rx_subband=rx_subband, mcs_table=mcs_table
        )
        self.iterations = check_count("iterations", iterations, least=0)

    def constraints(self) -> Constraints:
        if self.subband == 1 and self.system.power_limit == "total":
            return Constraints()  # its own updates know `rx_subband`, and leave nothing to fit
        return Constraints(self._options, rounds=self.iterations, digital_system=digital_system(self.system))

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        beams = wmmse(problem, problem.channel, initial_beams(problem), self.iterations)
        return beams, digital_receivers(problem)


def initial_beams(problem: Problem) -> Tensor:
    """Regularised zero-forcing on each user's strongest directions, with equal power on each stream.

    At a high SNR the updates hardly move the receive directions, and are slow to switch a stream off. So with
    `rx_subband`, or for the throughput, they begin from the design of `RZF`, which has chosen both.
    """
    if problem.rx_subband > 1 or is_coded(problem):
        return rzf_beams(problem)
    rows = eigenmode_rows(problem)
    beams = solve(rows @ rows.mH, rows, float(rows.shape[-2])).mH
    powers = abs2(beams).sum(-2, keepdim=True)
    return unit_power(problem, beams * (powers + TINY).rsqrt())


class Receivers(NamedTuple):
    """Each group's MMSE receivers."""

    combiners: Tensor  # X, [S, G, users, streams, rx]
    errors: Tensor  # the covariances E, [S, G, users, streams, streams]


def wmmse(problem: Problem, channel: Tensor, beams: Tensor, iterations: int) -> Tensor:
    """The beams [S, K, n, D] for a `channel` [S, K, users, rx, n] of the problem's users, from some of unit power."""
    streams = problem.system.user_streams
    for _ in range(iterations):
        combiners, errors = mmse_receivers(problem, channel, beams)
        inverse_weights = _inverse_weights(problem, errors)
        noise = diagonal(solve(inverse_weights, combiners @ combiners.mH)).sum((-2, -1))
        loading = noise[..., None, None] * block_diagonal(inverse_weights, streams)
        rows = stack_streams(spread(problem, combiners) @ channel, streams)
        beams = solve(rows @ rows.mH + spread(problem, loading), rows).mH
        beams = unit_power(problem, beams)
    return beams if is_coded(problem) else _decoupled(problem, channel, beams)


def mmse_receivers(problem: Problem, channel: Tensor, beams: Tensor) -> Receivers:
    """X_m = mean(H_m B_m)ᴴ (mean(H_m B Bᴴ H_mᴴ) + I)⁻¹, with the means taken over a group."""
    streams = problem.system.user_streams
    arriving = received(channel, beams)
    covariance = group_mean(problem, arriving @ arriving.mH)
    own = own_columns(group_mean(problem, arriving), streams)
    combiners = solve(covariance, own, 1.0).mH
    # As a sum of squares, E stays positive however small it is.
    leakage = spread(problem, combiners) @ arriving - stream_selector(streams, channel)
    errors = group_mean(problem, leakage @ leakage.mH) + combiners @ combiners.mH
    return Receivers(combiners, errors + ROUNDING * identity_like(errors))


def _inverse_weights(problem: Problem, errors: Tensor) -> Tensor:
    """Each user's W⁻¹, shaped like its error covariance."""
    streams = problem.system.user_streams
    priorities = problem.objective.priorities
    if is_coded(problem):
        stream_errors = stack_streams(diagonal(errors)[..., None], streams)[..., 0]
        weights = stream_rates(problem, stream_errors).weights
        by_user = split_streams(weights[..., None], streams)[..., 0]
        return torch.diag_embed(1 / (by_user + TINY)).to(errors)
    if priorities is None:
        return errors
    return errors / (priorities[..., first_streams(streams)] + TINY)[..., None, None]


def _decoupled(problem: Problem, channel: Tensor, beams: Tensor) -> Tensor:
    """Rotate each user's streams so that their errors are uncorrelated. Decoded alone, they have the joint rate."""
    streams = problem.system.user_streams
    errors = mmse_receivers(problem, channel, beams).errors
    best_first = (2 * identity_like(errors) - errors) * problem.mask(streams, streams)
    rotations = leading_eigenvectors(best_first, max(streams))
    return beams @ spread(problem, block_diagonal(rotations, streams))
