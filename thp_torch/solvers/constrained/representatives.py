"""The subcarrier that stands for its group.

The rounds start each group from the design of one subcarrier. The others matter only through T and F, and on a carrier
of many groups one subcarrier from each gives nearly the same T and F, in a fraction of the time.
"""

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.request import Request, Solve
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
    device = strength.device
    is_strong = strength >= FAINT * strength.amax(-1, keepdim=True)
    middle = (subband - 1) / 2
    distance = (torch.arange(merit.shape[-1], device=device).double() - middle).abs()
    score = merit.double() * is_strong * subband - distance  # a step of merit outweighs any distance
    group_offsets = subband * torch.arange(score.shape[1], device=device)
    picks = score.argmax(-1) + group_offsets
    samples = torch.arange(picks.shape[0], device=device)[:, None]
    return samples, picks


def solve_for_groups(solve: Solve, subband: int, request: Request) -> Design:
    """`solve`; on a carrier of many groups only for their representatives, whose designs the others copy."""
    csi = request.csi
    is_by_subcarrier = request.start is not None or isinstance(request.order, Tensor)
    if subband == 1 or csi.subcarriers < MANY_GROUPS * subband or is_by_subcarrier:
        return solve(request)
    _, picks = representatives(csi, subband)
    sampled = csi.select_subcarriers(picks.reshape(*csi.sample_shape, -1))
    design = solve(request._replace(csi=sampled))
    own_group = torch.arange(csi.subcarriers) // subband
    return design.select_subcarriers(own_group)
