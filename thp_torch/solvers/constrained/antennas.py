"""A limit on each antenna.

A design must back off by κ, the highest antenna power over the mean. That is as if its noise were κ times as
strong, and κ‖B‖² is the largest of Σ π_n ‖row n of B‖² over all prices π with a mean of 1. For given prices the best
precoder has a closed form. So the rounds solve with prices, and then raise those of the antennas that send too much.
"""

from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design, mean_over_rx_subband
from thp_torch.solvers.constrained.band import Band
from thp_torch.structure.subbands import least_in_subband
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, energy

LEAST_PRICE = 1e-4  # an antenna below its limit has a price of 0 in the end, from which no factor would bring it back


def antenna_loads(band: Band, precoder: Tensor) -> Tensor:
    """[S, tx_antennas]: each antenna's power over the mean, summed over the groups, each at its own budget."""
    assert band.basis is not None
    scales = band.budgets / (energy(precoder) + TINY)
    powers = (abs2(band.basis @ precoder).sum(-1) * scales[..., None]).sum(1) + TINY
    return powers / powers.mean(-1, keepdim=True)


def next_prices(prices: Tensor, loads: Tensor, step: float) -> Tensor:
    """π ← π · load^step, with a mean of 1."""
    raised = prices * loads**step
    return (raised / raised.mean(-1, keepdim=True)).clamp(min=LEAST_PRICE)


def _any_in_subband(mask: Tensor, subband: int) -> Tensor:
    """Whether `mask` holds on any subcarrier of each one's subband."""
    return least_in_subband((~mask).float(), subband) == 0


def scaled_down(design: Design, csi: CSI) -> Design:
    """Any design, with W scaled by one factor for each sample so that no antenna sends more than its share.

    P is scaled the other way. A subband in which every receiver is zero reaches nobody, and so sends nothing.
    """
    reaches = (design.rx_digital != 0).any((-3, -2, -1))
    if design.subband > 1:
        reaches = _any_in_subband(reaches, design.subband)
    tx_digital = design.tx_digital * reaches[..., None, None]
    powers = abs2(design.tx_analog @ tx_digital).sum(-1)
    budget = mean_over_rx_subband(design, csi.power) * reaches
    if design.subband > 1:
        budget = least_in_subband(budget, design.subband)
    if design.wideband:
        powers = powers.sum(-2, keepdim=True)
        budget = budget.sum(-1, keepdim=True)
    antennas = powers.shape[-1]
    excess = powers.amax(-1) * antennas / budget.where(budget > 0, 1)  # the highest power over an antenna's share
    amplitude = excess.clamp(min=1).rsqrt()[..., None, None]
    return design.with_fields(
        tx_digital=tx_digital * amplitude, rx_digital=design.rx_digital / amplitude[..., None], power_limit="antenna"
    )
