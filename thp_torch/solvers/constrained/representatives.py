"""The subcarrier that stands for its group.

The rounds start each group from the design of one subcarrier. The others matter only through T and F, and on a carrier
of many groups one subcarrier from each gives nearly the same T and F, in a fraction of the time.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.request import Request
from thp_torch.structure.subbands import grouped
from thp_torch.support.tensors import energy

FAINT = 1e-6  # of the energy of its group's strongest subcarrier: too weak a one to stand for it
MANY_GROUPS = 32  # with fewer, T and F are noticeably better from all the subcarriers


def representatives(csi: CSI, subband: int, merit: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """In each group the subcarrier nearest the middle, of those that are not faint and have the highest `merit`.

    `merit` is [samples, subcarriers], in whole numbers from 1. The result indexes such a tensor to [samples, groups].
    """
    strength = energy(csi.channel.detach()).sum(-1).reshape(-1, csi.subcarriers)
    merit = grouped(torch.ones_like(strength) if merit is None else merit, subband, 1)
    strength = grouped(strength, subband, 1)
    distance = (torch.arange(merit.shape[-1], device=merit.device).double() - (subband - 1) / 2).abs()
    rank = merit.double() * (strength >= FAINT * strength.amax(-1, keepdim=True)) * subband - distance
    picks = rank.argmax(-1) + subband * torch.arange(rank.shape[1], device=rank.device)
    return torch.arange(len(picks), device=picks.device)[:, None], picks


def solve_for_groups(solve: Callable[[Request], Design], subband: int, request: Request) -> Design:
    """`solve`; on a carrier of many groups only for their representatives, whose designs the others copy."""
    csi = request.csi
    is_by_subcarrier = request.start is not None or isinstance(request.order, Tensor)
    if subband == 1 or csi.subcarriers < MANY_GROUPS * subband or is_by_subcarrier:
        return solve(request)
    picks = representatives(csi, subband)[1].reshape(*csi.sample_shape, -1)
    design = solve(request._replace(csi=csi.select_subcarriers(picks)))
    return design.select_subcarriers(torch.arange(csi.subcarriers) // subband)
