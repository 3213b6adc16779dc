"""The bit error rate of hard decisions, with noise and CSI error integrated in closed form."""

import torch
from torch import Tensor
from torch.special import erfc

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import Modulo
from thp_torch.link.error_rates import axes_of, axis_errors
from thp_torch.link.modulation import bits_per_symbol, by_modulation
from thp_torch.link.qam import QAM

REACH = 5.0  # erfc is 1e-12 here: a decision boundary further away than this adds no errors


@torch.no_grad()
def integrated_ber(design: Design, csi: CSI, symbols: int = 256, generator: torch.Generator | None = None) -> Tensor:
    """Each stream's bit error rate at equal real power, [..., D], by the method of `ser`.

    On one axis, crossing the j-th decision boundary from the sent level changes the count of wrong bits by
    d_j − d_(j−1). The expected count is the sum of those changes, each times its boundary's Gaussian tail.
    """
    sums = [by_modulation(design, _bit_errors, *block) for block in axis_errors(design, csi, symbols, True, generator)]
    return torch.cat(sums, -1).sum(-1) * design.active / (symbols * bits_per_symbol(design))


def _bit_errors(qam: QAM, folded: bool, mean: Tensor, std: Tensor, sent: Tensor) -> Tensor:
    """The expected number of wrong bits in a block of `axis_errors`: [..., n] to [..., 1]."""
    mean = axes_of(mean)
    level = (axes_of(sent) / qam.spacing + (qam.side - 1) / 2).round().long()
    if folded:  # behind the modulo, noise that is wider than a period is as good as uniform
        modulo = Modulo(qam.order)
        mean = modulo(mean)
        std = std.clamp(max=2 * modulo.tau)
    wrong = _wrong_bits(mean / qam.spacing, std.expand_as(mean) / qam.spacing, level, qam.side, folded)
    return wrong.sum((0, -1))[..., None]


def _wrong_bits(mean: Tensor, std: Tensor, level: Tensor, side: int, folded: bool) -> Tensor:
    """The expected wrong bits on one axis, for an error in units of the spacing and the sent `level` from 0."""

    def decided(cell: Tensor) -> Tensor:
        """The level that is decided in this cell of the infinite lattice."""
        return cell % side if folded else cell.clamp(0, side - 1)

    gray = [k ^ (k >> 1) for k in range(side)]
    distance = torch.tensor([[(a ^ b).bit_count() for b in gray] for a in gray], device=level.device)
    shape = mean.shape
    wrong = torch.zeros(mean.numel(), dtype=mean.dtype, device=mean.device)
    mean = mean.flatten()
    scale = (2**0.5 * std).flatten()
    level = level.flatten()
    places = torch.arange(len(wrong), device=mean.device)
    boundary = 1
    while len(places) and (folded or boundary < side):
        for sign in (1, -1):
            after = distance[level, decided(level + sign * boundary)]
            before = distance[level, decided(level + sign * (boundary - 1))]
            wrong[places] += (after - before) * erfc((boundary - 0.5 - sign * mean) / scale) / 2
        # Few symbols come near a second boundary, so the further terms are computed for those alone.
        matters = (boundary + 0.5 - mean.abs()) / scale < REACH
        places = places[matters]
        mean = mean[matters]
        scale = scale[matters]
        level = level[matters]
        boundary = boundary + 1
    return wrong.reshape(shape)
