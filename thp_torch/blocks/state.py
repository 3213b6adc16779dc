"""A solution of the normalised problem, and the products of its matrices."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.structure.streams import stack_streams
from thp_torch.support.tensors import take_rows


@dataclass(frozen=True)
class State:
    r"""The matrices that the layers work on, for S samples and K subcarriers. In the end they become a Design.

    With X = PF the users' combiners, and G = XH their rows of the channel in encoding order, their sum MSE is

    .. math::

        J = \|GTW - U\|^2 + \|X\|^2 \, \|TW\|^2 .

    A factor on W with its inverse on P leaves J as it is, so the power budget plays no part until the end.

    Attributes:
        rx_digital: P, [S, K, users, streams, rx_chains].
        rx_analog: F, [S, 1, users, rx_chains, rx_antennas], of unit modulus.
        tx_analog: T, [S, 1, tx_antennas, tx_chains], of unit modulus.
        order: [S, K, D]. `order[k]` is the stream encoded k-th.
        tx_digital: W, [S, K, tx_chains, D], with its columns in encoding order.
        feedback: U, [S, K, D, D], lower triangular. Its diagonal is 1; for another objective than the sum MSE, it is
            the root of each stream's weight.
        objective: J after the last solve, [S, K]; for another objective, its cost.
        plain_count: [S, K], the number of streams at the head of the order that have no feedback and no modulo. It is
            None unless the solves choose that, as for feedback="auto" with `rx_subband`.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> iterate.state.rx_digital.shape, iterate.state.score.shape
    (torch.Size([3, 1, 4, 2, 2]), torch.Size([3]))
    """

    rx_digital: Tensor
    rx_analog: Tensor
    tx_analog: Tensor
    order: Tensor
    tx_digital: Tensor
    feedback: Tensor
    objective: Tensor
    plain_count: Tensor | None = None

    def where(self, condition: Tensor, other: "State") -> "State":
        """This state in the samples where `condition` holds, and `other` in the rest."""
        chosen: dict[str, Any] = {}
        for name in (field.name for field in fields(self)):
            mine = getattr(self, name)
            theirs = getattr(other, name)
            is_common = mine is theirs or mine is None
            chosen[name] = mine if is_common else mine.where(per_sample(condition, mine), theirs)
        return State(**chosen)

    @property
    def score(self) -> Tensor:
        """J averaged over the subcarriers, [samples]."""
        return self.objective.squeeze(-1) if self.objective.shape[-1] == 1 else self.objective.mean(-1)

    @property
    def log_mse_feature(self) -> Tensor:
        """log(J / D) mapped to [−1.5, 1.33], [samples]: how hard the problem is, whatever its size."""
        return ((self.score / self.order.shape[-1]).log() / 3 + 4 / 3).clamp(min=-1.5)

    level = log_mse_feature  # the name under which it was released


def at_feature(weights: Tensor, state: State) -> Tensor:
    """offset + slope · the log-MSE feature, [values, samples], from `weights` [values, 2] or [samples, values, 2]."""
    offset, slope = weights.to(state.objective.dtype).unbind(-1)
    return (offset + slope * state.log_mse_feature[:, None]).T


def per_sample(values: Tensor | float, like: Tensor) -> Tensor:
    """Reshape a number, or one value for each sample [S], so that it broadcasts against `like` [S, ...].

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.blocks.per_sample(torch.ones(3), torch.ones(3, 1, 32, 8)).shape
    torch.Size([3, 1, 1, 1])
    """
    if not isinstance(values, Tensor):
        has_precision = like.is_floating_point() or like.is_complex()
        dtype = like.dtype.to_real() if has_precision else torch.float64
        values = torch.tensor(values, dtype=dtype, device=like.device)
    return values.reshape(-1, *[1] * (like.ndim - 1))


def plain_streams(problem: Problem, state: State) -> Tensor:
    """[S, K, D] in encoding order: True for a stream without feedback."""
    if state.plain_count is None:
        return torch.full_like(state.order, not problem.feedback, dtype=torch.bool)
    return torch.arange(state.order.shape[-1], device=state.order.device) < state.plain_count[..., None]


def beams(problem: Problem, state: State) -> Tensor:
    """B = TW, [..., tx, D]."""
    return state.tx_analog @ state.tx_digital if problem.hybrid else state.tx_digital


def combiners(problem: Problem, state: State) -> Tensor:
    """X_m = P_m F_m, [..., users, streams, rx]."""
    return state.rx_digital @ state.rx_analog if problem.hybrid else state.rx_digital


def stream_channels(problem: Problem, combiner: Tensor, order: Tensor) -> Tensor:
    """G: the rows of every X_m H_m in encoding order, [..., D, tx]."""
    return take_rows(stack_streams(combiner @ problem.channel, problem.system.user_streams), order)
