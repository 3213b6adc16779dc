"""The digital problem that is left when T and F are held, with its subcarriers in groups that share a precoder.

Both ends are whitened, so the noise is white and a precoder V sends the power ‖V‖². In the shapes, S counts the
samples, G the groups, N the subcarriers of a group, and C the transmit chains.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from thp_torch.blocks.objective import Objective
from thp_torch.blocks.problem import Problem
from thp_torch.structure.streams import split_streams, stack_streams
from thp_torch.structure.subbands import grouped
from thp_torch.support.linalg import TINY, wiener_filter
from thp_torch.support.tensors import abs2, energy, take_rows


class GroupPrecoder(NamedTuple):
    """What the subcarriers of each group share."""

    precoder: Tensor  # V, [S, G, C, D], with its columns in encoding order
    feedback: Tensor  # U, [S, G, D, D]
    order: Tensor  # [S, G, D]
    plain_count: Tensor | None  # [S, G]: the number of leading streams without feedback; None for full THP


class Reception(NamedTuple):
    """What each subcarrier's users make of that. Streams are in the users' order."""

    filters: Tensor  # P, [S, G, N, users, streams, rx_chains]
    errors: Tensor  # each stream's MSE, [S, G, N, D]
    seen: Tensor  # H_m V, [S, G, N, users, rx_chains, D]
    leakage: Tensor  # P H_m V − U_m, [S, G, N, users, streams, D]
    noise: Tensor  # at each RF chain, [S, G, N or 1, users or 1]


@dataclass(frozen=True)
class Band:
    """What is fixed during the rounds."""

    problem: Problem
    channel: Tensor  # [S, G, N, users, rx_chains, C]; zeros fill up the last group
    is_live: Tensor  # [S, G, N, 1]: false on a null subcarrier, and on that filling
    noise_share: Tensor  # [S, G, N, users]: the part of a user's noise that is thermal; the rest is CSI error
    budgets: Tensor  # [S, G]: the power of all of a group's subcarriers together
    basis: Tensor | None  # [S, 1, tx_antennas, C], which takes V to the antennas; None unless they have a limit

    @classmethod
    def of(cls, problem: Problem, subband: int, basis: Tensor | None) -> Self:
        """`problem` is the whitened one."""
        channel = grouped(problem.channel, subband, 1)
        is_live = (channel.detach() != 0).flatten(3).any(-1, keepdim=True)
        noise_share = grouped((problem.noise / problem.noise_scale).square(), subband, 1)
        has_live_subcarrier = is_live.any(-2)[..., 0]
        budgets = grouped(problem.power, subband, 1).sum(-1) * has_live_subcarrier
        return cls(problem, channel, is_live, noise_share, budgets, basis)

    @property
    def objective(self) -> Objective:
        return self.problem.objective

    @property
    def streams(self) -> tuple[int, ...]:
        return self.problem.system.user_streams

    @property
    def has_subbands(self) -> bool:
        """Whether a group has more than one subcarrier."""
        return self.channel.shape[2] > 1

    def receive(self, shared: GroupPrecoder, back_off: Tensor | None) -> Reception:
        """Each user's MMSE filter on each subcarrier, P = U_m Sᴴ (SSᴴ + ‖V‖² I)⁻¹ with S = H_m V, and its errors.

        If the power must be divided by `back_off` [S], the thermal noise counts that many times.
        """
        seen = (self.channel.flatten(2, 4) @ shared.precoder).unflatten(2, self.channel.shape[2:5])
        noise = energy(shared.precoder)[..., None, None]
        if back_off is not None:
            noise = noise * (1 + self.noise_share * (back_off[:, None, None, None] - 1))
        feedback_rows = take_rows(shared.feedback, shared.order.argsort(-1))  # in the users' order
        targets = split_streams(feedback_rows, self.streams)[:, :, None]
        filters = wiener_filter(seen, 0.0, targets, noise)
        leakage = filters @ seen - targets
        by_user = abs2(leakage).sum(-1) + abs2(filters).sum(-1) * noise[..., None]
        errors = stack_streams(by_user[..., None], self.streams)[..., 0] + TINY
        return Reception(filters, errors, seen, leakage, noise)

    def cost(self, errors: Tensor) -> Tensor:
        """[S, G]: a number that rises with each group's share of the objective."""
        terms = self.objective.terms(errors)
        if self.objective.priorities is not None:
            terms = terms * self.objective.priorities[:, :, None]
        return (terms * self.is_live).sum((-2, -1))

    def weights(self, errors: Tensor) -> Tensor:
        """w = a · MSE^(p−1), for which Σ w · MSE has the objective's gradient; next to zero on a null."""
        weights = self.objective.stream_weights(errors.flatten(1, 2), None).unflatten(1, errors.shape[1:3])
        return weights * self.is_live + TINY
