"""Block diagonalisation, a fully digital linear design with no interference between users.

From "Zero-Forcing Methods for Downlink Spatial Multiplexing in Multiuser MIMO Channels" by Spencer, Swindlehurst and
Haardt, in its coordinated form: only the directions of a user's receive combiner are nulled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.baselines import unit_inverse
from thp_torch.solvers.field.base import Baseline, by_user_columns, digital_receivers, eigenmode_rows, with_unit_gain
from thp_torch.solvers.field.groups import group_mean, spread
from thp_torch.structure.streams import stack_streams, stream_owners
from thp_torch.support.export import possibly_anywhere
from thp_torch.support.linalg import TINY, cholesky, invert_lower, leading_eigenvectors, root, water_fill
from thp_torch.support.tensors import abs2
from thp_torch.system import System

INDEPENDENT = 1e-12  # loading that keeps the basis of a blocked or rank-deficient user finite
LEAST_RISE = 1e-9


class BlockDiagonal(Baseline):
    """Each user's beams lie in the null space of the others' channels, and there follow its singular vectors.

    The power is water-filled over all streams.

    With `rx_subband` the receive directions hold for a whole group, which shares one budget. The singular vectors of
    one subcarrier would not suit a shared filter, so each user's beams then invert its own channel within that null
    space. The filter follows the directions in which this costs the least power over the group.

    Args:
        select_users: serve only some users, added one by one for as long as that raises the sum rate. Nulling all of
            a crowded cell leaves no gain for anyone. Each subcarrier, or each group, picks its own.
    """

    select_users = False  # in a pickle of release 0.2

    def __init__(self, system: System, *, robust: bool = True, select_users: bool = False, rx_subband: int = 1) -> None:
        super().__init__(system, robust=robust)
        self._configure(rx_subband=rx_subband)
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
        amplitudes = spread(problem, root(water_fill(gains)))
        return beams * amplitudes[..., None, :], digital_receivers(problem)


class Modes(NamedTuple):
    """Beams that null the other users' rows."""

    beams: Tensor  # [samples, subcarriers, tx, D], each with a mean power of 1 over its group
    gains: Tensor  # [samples, groups, D]


def _nulling_beams(problem: Problem, rows: Tensor) -> Modes:
    """For the streams' channels `rows` [samples, subcarriers, D, tx]."""
    # A user's columns of the pseudo-inverse span the part of the others' null space that reaches that user.
    inverse = unit_inverse(rows)
    if problem.rx_subband > 1:
        return _shared_modes(problem, with_unit_gain(rows, inverse))
    return _singular_modes(problem, inverse)


def _singular_modes(problem: Problem, inverse: Tensor) -> Modes:
    """The singular vectors of each user's channel within the span of its columns of `inverse`."""
    streams = problem.system.user_streams
    spans = by_user_columns(inverse, streams)
    bases = spans @ invert_lower(cholesky(spans.mH @ spans, INDEPENDENT)).mH
    arriving = problem.channel @ bases
    modes = leading_eigenvectors(arriving.mH @ arriving, max(streams))
    gains = abs2(arriving @ modes).sum(-2)
    return Modes(
        beams=stack_streams((bases @ modes).mT, streams).mT, gains=stack_streams(gains[..., None], streams)[..., 0]
    )


def _shared_modes(problem: Problem, inverse: Tensor) -> Modes:
    """Each user's columns Z of the pseudo-inverse, rotated to the eigenvectors of the group's mean of ZᴴZ."""
    streams = problem.system.user_streams
    spans = by_user_columns(inverse, streams)
    modes = leading_eigenvectors(group_mean(problem, spans.mH @ spans), max(streams))
    beams = stack_streams((spans @ spread(problem, modes)).mT, streams).mT
    costs = group_mean(problem, abs2(beams).sum(-2))  # the power that a gain of 1 takes
    gains = (costs > TINY) / costs.clamp(min=TINY)
    return Modes(beams * spread(problem, root(gains))[..., None, :], gains)


def _of_users(problem: Problem, rows: Tensor, is_served: Tensor) -> Tensor:
    """`rows`, with zeros for the users that are not served, [samples, groups, users]."""
    owners = stream_owners(problem.system.user_streams, rows.device)
    return rows * spread(problem, is_served)[..., owners, None]


@torch.no_grad()
def _greedy_users(problem: Problem, rows: Tensor) -> Tensor:
    """[samples, groups, users]: in each round, add the user with whom the sum rate is highest."""
    system = problem.system
    single_users = torch.eye(system.users, dtype=torch.bool, device=rows.device)
    streams = problem.counts(system.user_streams)
    best = torch.zeros_like(group_mean(problem, problem.power))
    is_served = single_users.new_zeros(*best.shape, system.users)

    def sum_rate(users: Tensor) -> Tensor:
        gains = _nulling_beams(problem, _of_users(problem, rows, users)).gains
        can_be_nulled = (users * streams).sum(-1) <= system.tx_antennas
        return torch.log1p(gains * water_fill(gains)).sum(-1) * can_be_nulled

    for _ in range(system.users):
        rates = torch.stack([sum_rate(is_served | one) for one in single_users], -1)
        rate, user = rates.max(-1)
        is_better = rate > best * (1 + LEAST_RISE)
        if not possibly_anywhere(is_better):
            break
        is_served = is_served | (single_users[user] & is_better[..., None])
        best = rate.maximum(best)
    return is_served
