"""The fully digital linear design for the weighted sum rate.

From "An Iteratively Weighted MMSE Approach to Distributed Sum-Utility Maximization for a MIMO Interfering Broadcast
Channel" by Shi, Razaviyayn, Luo and He. The power's multiplier has the closed form of "Weighted Sum-Rate Maximization
using Weighted MMSE for MIMO-BC Beamforming Design" by Christensen, Agarwal, de Carvalho and Cioffi.
"""

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.constrained.design import Constraints
from thp_torch.solvers.field.base import Baseline, digital_receivers, eigenmode_rows, own_columns, unit_power
from thp_torch.solvers.fixed_analog import digital_system
from thp_torch.solvers.request import Weights
from thp_torch.structure.streams import first_streams, split_streams, stack_streams
from thp_torch.support.checks import check_count
from thp_torch.support.linalg import ROUNDING, TINY, leading_eigenvectors, solve
from thp_torch.support.tensors import abs2, diagonal, identity_like
from thp_torch.system import System


class WMMSE(Baseline):
    """Take in turn the MMSE receivers X_m, the weights W_m = a_m E_m⁻¹ from their error covariances, and the beams

    B = Gᴴ (GGᴴ + c W⁻¹)⁻¹, with G the stacked X_m H_m and c = Σ tr(W_m X_m X_mᴴ).

    It starts from regularised zero-forcing on each user's strongest directions.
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
    ) -> None:
        super().__init__(system, robust=robust)
        self._configure(weights=weights, subband=subband)
        self.iterations = check_count("iterations", iterations, least=0)

    def constraints(self) -> Constraints:
        return Constraints(self._options, rounds=self.iterations, digital_system=digital_system(self.system))

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        return wmmse(problem, problem.channel, regularised_start(problem), self.iterations), digital_receivers(problem)


def regularised_start(problem: Problem) -> Tensor:
    """Regularised zero-forcing, with equal power on each stream."""
    rows = eigenmode_rows(problem)
    beams = solve(rows @ rows.mH, rows, float(rows.shape[-2])).mH
    return unit_power(beams * (abs2(beams).sum(-2, keepdim=True) + TINY).rsqrt())


def wmmse(problem: Problem, channel: Tensor, beams: Tensor, iterations: int) -> Tensor:
    """The beams [..., n, D] for a `channel` [..., users, rx, n] of the problem's users, from a start of unit power."""
    streams = problem.system.user_streams
    priorities = problem.objective.priorities
    shares = 1.0 if priorities is None else (priorities[..., first_streams(streams)] + TINY)[..., None, None]
    selector = split_streams(torch.eye(sum(streams)).to(channel), streams)
    for _ in range(iterations):
        combiners, errors = mmse_receivers(channel, beams, streams)
        inverse_weights = errors / shares
        noise = diagonal(solve(inverse_weights, combiners @ combiners.mH)).sum((-2, -1))
        rows = stack_streams(combiners @ channel, streams)
        loading = noise[..., None, None] * (selector.mT @ inverse_weights @ selector).sum(-3)
        beams = unit_power(solve(rows @ rows.mH + loading, rows).mH)
    # Turn each user's streams so that they do not disturb each other: decoded alone, they then have the joint rate.
    errors = mmse_receivers(channel, beams, streams)[1]
    turn = leading_eigenvectors((2 * identity_like(errors) - errors) * problem.mask(streams, streams), max(streams))
    return beams @ (selector.mT @ turn @ selector).sum(-3)


def mmse_receivers(channel: Tensor, beams: Tensor, streams: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """X [..., users, streams, rx] and the error covariances E [..., users, streams, streams]."""
    arriving = (channel.flatten(-3, -2) @ beams).unflatten(-2, channel.shape[-3:-1])
    own = own_columns(arriving, streams)
    combiners = solve(arriving @ arriving.mH, own, 1.0).mH
    # As a sum of squares, E stays positive however small it is.
    missed = combiners @ arriving - split_streams(torch.eye(sum(streams)).to(channel), streams)
    return combiners, missed @ missed.mH + combiners @ combiners.mH + ROUNDING * torch.eye(max(streams)).to(channel)
