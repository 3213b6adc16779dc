"""The groups of subcarriers that share a receive filter and a power budget.

In the shapes, S counts the samples, K the subcarriers and G the groups. Without `rx_subband`, G = K.
"""

from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.structure.subbands import grouped, on_subcarriers
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import energy


def group_mean(problem: Problem, values: Tensor) -> Tensor:
    """[S, K, ...] to [S, G, ...]: the mean over each group's live subcarriers, or 0 if it has none."""
    if problem.rx_subband == 1:
        return values
    is_live = problem.is_live.reshape(*values.shape[:2], *[1] * (values.ndim - 2))
    sums = grouped(values * is_live, problem.rx_subband, 1).sum(2)
    counts = grouped(is_live, problem.rx_subband, 1).sum(2)
    return sums / counts.clamp(min=1)


def spread(problem: Problem, values: Tensor) -> Tensor:
    """[S, G, ...] to [S, K, ...]: each group's value on every one of its subcarriers."""
    return on_subcarriers(values, problem.rx_subband, 1, problem.channel.shape[1])


def unit_power(problem: Problem, beams: Tensor) -> Tensor:
    """`beams` [S, K, n, D] times one factor for each group, which gives its subcarriers a mean power of 1."""
    power = group_mean(problem, energy(beams))
    return beams * spread(problem, (power + TINY).rsqrt())[..., None, None]
