"""The power that a design really sends. The modulo raises it above the paper's E[xxᴴ] = I."""

import math
import warnings

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import THPEncoder
from thp_torch.link.modulation import symbols_of
from thp_torch.matrices import peak_to_mean
from thp_torch.support.modules import is_transformed
from thp_torch.support.subbands import least_in_subband
from thp_torch.support.tensors import abs2, energy, fits_into

PROBE_SYMBOLS = 512
ANTENNA_PROBES = 16  # times as many symbols over the band, or the fullest antenna would be so by chance
ROUNDING, POWER_TOLERANCE, BACKED_OFF = 1e-4, 0.01, 0.9


def real_power(design: Design, *, per_antenna: bool = False) -> Tensor:
    r"""The power that a design really sends, [...]; or with `per_antenna` what each antenna sends, [..., tx_antennas].

    .. math::

        \mathbb{E} \, \|T W x\|^2

    The modulo makes x a little stronger than the symbols, so under THP this exceeds the budget ‖TW‖².

    Exact for a linear design. With THP it is the mean over 512 or more fixed symbol vectors, good to about 2 %.

    Under a limit on each antenna, [...] is the budget that the design needs: tx_antennas times the power of its
    fullest antenna. A wideband design's is shared among the subcarriers as its ‖TW‖² is.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.real_power(design, per_antenna=True).shape
    torch.Size([3, 32])
    """
    if not per_antenna and design.power_limit == "total":
        return sent_power(design)
    beams = design.tx_analog @ design.tx_digital
    nominal = abs2(beams).sum(-1)
    powers = nominal
    if design.modulo:
        probes = range(math.ceil(ANTENNA_PROBES * design.subband / design.subcarriers))
        covariance = sum(_covariance(probe(design, seed)[1]) for seed in probes) / len(probes)
        powers = (beams @ covariance * beams.conj()).real.sum(-1)
    if per_antenna:
        return powers
    sent, planned = (_over_band(each.sum(-1), design) for each in (powers, nominal))
    return nominal.sum(-1) * sent / planned.where(planned > 0, 1) * peak_to_mean(powers, design.wideband)


def sent_power(design: Design) -> Tensor:
    """E‖TWx‖², [...], whatever the limit."""
    beams = design.tx_analog @ design.tx_digital
    if not design.modulo:
        return energy(beams)
    return ((beams.mH @ beams) * _covariance(probe(design)[1]).conj()).real.sum((-2, -1))


def nominal_power(design: Design) -> Tensor:
    """`real_power` in the paper's model, E[xxᴴ] = I: the budget that the design was made for."""
    return real_power(design.with_fields(modulo=False))


def probe(design: Design, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Fixed symbols [..., D, n], in which each stream uses every point equally often, and their encoding."""
    shape = (sum(design.streams), max(PROBE_SYMBOLS, design.qam))
    labels = torch.rand(shape, generator=torch.Generator().manual_seed(seed), device="cpu").argsort(-1) % design.qam
    symbols = symbols_of(design, labels.to(design.feedback.device))
    return symbols, THPEncoder()(design, symbols)


def back_off(design: Design) -> Design:
    r"""Scale W down and P up, so that the power really sent is the budget ‖TW‖².

    .. math::

        W \leftarrow a W, \qquad P \leftarrow P / a, \qquad a^2 = \|T W\|^2 \, / \, \mathbb{E} \, \|T W x\|^2

    It returns a Design of the same shapes. A linear design stays as it is.

    Under a limit on each antenna it is the fullest antenna that then really sends its share.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.real_power(thp.back_off(design)).round()
    tensor([100., 100., 100.])
    """
    if not design.modulo:
        return design
    return _divided(design, real_power(design), nominal_power(design))


def at_equal_power(design: Design, csi: CSI) -> Design:
    """`back_off`, except in the samples that have had it: those really send the power of `csi` already."""
    if not design.modulo:
        return design
    real, nominal = real_power(design), nominal_power(design)
    budget = _budget_of(design, csi)
    budget = budget if fits_into(budget.shape, real.shape) else budget.amax()  # one design, many channels
    is_done = _is_near(real, budget, ROUNDING) & ~_is_near(nominal, budget, ROUNDING)
    return _divided(design, torch.where(is_done, nominal, real), nominal)


def check_power(design: Design, csi: CSI) -> None:
    """Warn of a design whose power is not the budget of `csi`, either before or after `back_off`."""
    if is_transformed() or torch.compiler.is_compiling():
        return
    design, budget = design.detach(), _budget_of(design, csi).detach()
    nominal = nominal_power(design)
    fits = _is_near(nominal, budget, POWER_TOLERANCE)
    if design.power_limit == "antenna":  # a null subcarrier sends nothing, and a user's design may send less
        fits |= nominal < budget
    if design.modulo and not fits.all():
        # The modulo adds at most about Q / (Q − 1), so what lies within that of the budget may have backed off.
        fits |= (nominal < budget) & (nominal > BACKED_OFF * budget * (1 - 1 / design.stream_qam.amin(-1)))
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


def _budget_of(design: Design, csi: CSI) -> Tensor:
    """Subcarriers that share W also share the least of their budgets."""
    return least_in_subband(csi.power, design.subband) if design.subband > 1 and csi.wideband else csi.power


def _covariance(encoded: Tensor) -> Tensor:
    return encoded @ encoded.mH / encoded.shape[-1]


def _over_band(values: Tensor, design: Design) -> Tensor:
    return values.sum(-1, keepdim=True) if design.wideband else values


def _divided(design: Design, real: Tensor, nominal: Tensor) -> Design:
    """The design at `nominal` / `real` of its power, with the same gains. With every stream off, `real` is 0."""
    share = nominal.where(real > 0, 1) / real.where(real > 0, 1)
    if design.subband > 1:  # W stays shared, and a subcarrier on which all is off has no say
        share = least_in_subband(share.where(real > 0, torch.inf), design.subband).nan_to_num(posinf=1)
    amplitude = share.sqrt()[..., None, None]
    return design.with_fields(
        tx_digital=design.tx_digital * amplitude, rx_digital=design.rx_digital / amplitude[..., None]
    )
