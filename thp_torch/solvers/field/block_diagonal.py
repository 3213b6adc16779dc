"""Block diagonalisation, a fully digital linear design with no interference between users.

From "Zero-Forcing Methods for Downlink Spatial Multiplexing in Multiuser MIMO Channels" by Spencer, Swindlehurst and
Haardt, in its coordinated form: only the directions of a user's receive combiner are nulled.
"""

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.baselines import unit_inverse
from thp_torch.solvers.field.base import Baseline, by_user_columns, digital_receivers, eigenmode_rows
from thp_torch.structure.streams import stack_streams, stream_owners
from thp_torch.support.linalg import cholesky, invert_lower, leading_eigenvectors, root, water_fill
from thp_torch.support.tensors import abs2
from thp_torch.system import System

INDEPENDENT = 1e-12  # loading that keeps the basis of a blocked or rank-deficient user finite
LEAST_RISE = 1e-9


class BlockDiagonal(Baseline):
    """Each user's beams lie in the null space of the others' channels, and there follow its singular vectors.

    The power is water-filled over all streams.

    Args:
        select_users: serve only some users, added one by one for as long as that raises the sum rate. Nulling all of
            a crowded cell leaves no gain for anyone. Each subcarrier picks its own.
    """

    select_users = False  # in a pickle of release 0.2

    def __init__(self, system: System, *, robust: bool = True, select_users: bool = False) -> None:
        super().__init__(system, robust=robust)
        self.select_users = select_users
        if system.total_streams > system.tx_antennas and not select_users:
            raise ValueError(
                f"bd cannot null {system.total_streams} streams with {system.tx_antennas} antennas. Give "
                "select_users=True, or use wmmse."
            )

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        rows = eigenmode_rows(problem)
        if self.select_users:
            rows = _of_users(problem, rows, _greedy_users(problem, rows))
        beams, gains = _nulling_beams(problem, rows)
        return beams * root(water_fill(gains))[..., None, :], digital_receivers(problem)


def _nulling_beams(problem: Problem, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Unit beams [..., tx, D] that null the other users' `rows` [..., D, tx], and their gains [..., D]."""
    streams = problem.system.user_streams
    # A user's columns of the pseudo-inverse span the part of the others' null space that reaches that user.
    spans = by_user_columns(unit_inverse(rows), streams)
    bases = spans @ invert_lower(cholesky(spans.mH @ spans, INDEPENDENT)).mH
    arriving = problem.channel @ bases
    modes = leading_eigenvectors(arriving.mH @ arriving, max(streams))
    gains = stack_streams(abs2(arriving @ modes).sum(-2)[..., None], streams)[..., 0]
    return stack_streams((bases @ modes).mT, streams).mT, gains


def _of_users(problem: Problem, rows: Tensor, served: Tensor) -> Tensor:
    """`rows`, with zeros for the users that are not `served` [..., users]."""
    return rows * served[..., stream_owners(problem.system.user_streams, rows.device), None]


@torch.no_grad()
def _greedy_users(problem: Problem, rows: Tensor) -> Tensor:
    """[samples, subcarriers, users]: in each round, add the user with whom the sum rate is highest."""
    system = problem.system
    each = torch.eye(system.users, dtype=torch.bool, device=rows.device)
    streams = problem.counts(system.user_streams)
    served = each.new_zeros(*rows.shape[:2], system.users)
    best = rows.real.new_zeros(rows.shape[:2])

    def sum_rate(users: Tensor) -> Tensor:
        gains = _nulling_beams(problem, _of_users(problem, rows, users))[1]
        return torch.log1p(gains * water_fill(gains)).sum(-1) * ((users * streams).sum(-1) <= system.tx_antennas)

    for _ in range(system.users):
        rate, user = torch.stack([sum_rate(served | one) for one in each], -1).max(-1)
        gains = rate > best * (1 + LEAST_RISE)
        if not gains.any():
            break
        served = served | (each[user] & gains[..., None])
        best = rate.maximum(best)
    return served
