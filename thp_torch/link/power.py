"""The power that a design really sends. The modulo raises it above the paper's E[xxᴴ] = I."""

import warnings

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import THPEncoder
from thp_torch.link.qam import QAM
from thp_torch.matrices import scaled_to_budget
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import energy, fits_into

PROBE_SYMBOLS = 512
ROUNDING, POWER_TOLERANCE, BACKED_OFF = 1e-4, 0.01, 0.9


def real_power(design: Design) -> Tensor:
    """E‖TWx‖², [...].

    Exact for a linear design. With THP it is the mean over 512 or more fixed symbol vectors, good to about 2 %.
    """
    beams = design.tx_analog @ design.tx_digital
    if not design.modulo:
        return energy(beams)
    encoded = probe(design)[1]
    return ((beams.mH @ beams) * (encoded @ encoded.mH).conj()).real.sum((-2, -1)) / encoded.shape[-1]


def probe(design: Design) -> tuple[Tensor, Tensor]:
    """Fixed symbols [D, n], in which each stream uses every point equally often, and their encoding."""
    shape = (sum(design.streams), max(PROBE_SYMBOLS, design.qam))
    labels = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu").argsort(-1) % design.qam
    symbols = QAM(design.qam)(labels.to(design.feedback.device), design.feedback.dtype)
    return symbols, THPEncoder()(design, symbols)


def back_off(design: Design) -> Design:
    """Scale W down and P up, so that the power really sent is the budget ‖TW‖²."""
    if not design.modulo:
        return design
    nominal = energy(design.tx_analog @ design.tx_digital)
    return _divided(design, real_power(design) / nominal)


def at_equal_power(design: Design, csi: CSI) -> Design:
    """`back_off`, except in the samples that have had it: those really send the power of `csi` already."""
    if not design.modulo:
        return design
    real, nominal = real_power(design), energy(design.tx_analog @ design.tx_digital)
    budget = csi.power if fits_into(csi.power.shape, real.shape) else csi.power.amax()  # one design, many channels
    is_done = _is_near(real, budget, ROUNDING) & ~_is_near(nominal, budget, ROUNDING)
    return _divided(design, torch.where(is_done, 1, real / nominal))


def check_power(design: Design, csi: CSI) -> None:
    """Warn of a design whose power is not the budget of `csi`, either before or after `back_off`."""
    if is_transformed() or torch.compiler.is_compiling():
        return
    design, budget = design.detach(), csi.power.detach()
    nominal = energy(design.tx_analog @ design.tx_digital)
    fits = _is_near(nominal, budget, POWER_TOLERANCE)
    if design.modulo and not fits.all():
        # The modulo adds at most about Q / (Q − 1), so what lies within that of the budget may have backed off.
        fits |= (nominal < budget) & (nominal > BACKED_OFF * budget * (design.qam - 1) / design.qam)
        fits = fits if fits.all() else fits | _is_near(real_power(design), budget, POWER_TOLERANCE)
    if not fits.all():
        sent, allowed = (float(power.expand_as(fits)[~fits][0]) for power in (nominal, budget))
        warnings.warn(
            f"The design sends a power of {sent:.4g}, but csi.power is {allowed:.4g}; the figures are those of the "
            "design's own power. Design anew for this CSI, or rescale with design.with_power(csi.power).",
            stacklevel=4,
        )


def _is_near(power: Tensor, budget: Tensor, tolerance: float) -> Tensor:
    return (power - budget).abs() <= tolerance * budget


def _divided(design: Design, excess: Tensor) -> Design:
    """The design at 1 / `excess` of its power, with the same gains. With every stream off, `excess` is 0."""
    nominal = energy(design.tx_analog @ design.tx_digital)
    tx_digital, rx_factor = scaled_to_budget(design.tx_analog, design.tx_digital, nominal / excess.where(excess > 0, 1))
    return design.with_fields(tx_digital=tx_digital, rx_digital=design.rx_digital * rx_factor)
