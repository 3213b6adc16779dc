"""The power that a design really sends. The modulo raises it above the paper's E[xxᴴ] = I."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design, mean_over_rx_subband, planned_power
from thp_torch.link.encoder import THPEncoder
from thp_torch.link.modulation import symbols_of
from thp_torch.matrices import peak_to_mean
from thp_torch.structure.subbands import least_in_subband
from thp_torch.support.export import surely_everywhere
from thp_torch.support.modules import constant_table, is_transformed
from thp_torch.support.tensors import abs2, energy, fits_into, real_dot

PROBE_SYMBOLS = 512
SYMBOLS_IN_A_MEAN = 2048
FEWEST_USES = 16
ANTENNA_PROBES = 16  # a factor on the symbols; with fewer, chance would pick the antenna of highest power
ROUNDING = 1e-4
POWER_TOLERANCE = 0.01
BACKED_OFF = 0.9  # a design that has backed off keeps this share of what the modulo alone would leave


class Probe(NamedTuple):
    """Fixed symbols and their encoding x, each [..., D, n]."""

    symbols: Tensor
    encoded: Tensor


def real_power(design: Design, *, per_antenna: bool = False) -> Tensor:
    r"""The power that a design really sends, [...]; or with `per_antenna` what each antenna sends, [..., tx_antennas].

    .. math::

        \mathbb{E} \, \|T W x\|^2

    The modulo makes x a little stronger than the symbols, so under THP this exceeds the budget ‖TW‖².

    Exact for a linear design. With THP it is the mean over 512 or more fixed symbol vectors, good to about 2 %.

    Under a limit on each antenna, [...] is the budget that the design needs: tx_antennas times the highest
    antenna power. In a wideband design that budget is split among the subcarriers in proportion to their ‖TW‖².

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.real_power(design, per_antenna=True).shape
    torch.Size([3, 32])
    """
    if not per_antenna and design.power_limit == "total":
        return sent_power(design)
    covariance = _probed_covariance(design) if design.modulo else None
    return _antenna_powers(design, covariance) if per_antenna else needed_budget(design, covariance)


def _probed_covariance(design: Design) -> Tensor:
    """E[xxᴴ], exact enough for each antenna's power. A sum over many precoders needs fewer probes of each."""
    share_of_band = min(design.subband / design.subcarriers, 1)
    probes = math.ceil(ANTENNA_PROBES * share_of_band)
    covariance = covariance_of(probe(design).encoded) / probes
    for seed in range(1, probes):
        covariance = covariance + covariance_of(probe(design, seed).encoded) / probes
    return covariance


def needed_budget(design: Design, covariance: Tensor | None) -> Tensor:
    """`real_power` under a limit on each antenna, for this `covariance` of x. None stands for the identity."""
    nominal = _antenna_powers(design, None)
    powers = _antenna_powers(design, covariance)
    sent = _over_band(powers.sum(-1), design)
    planned = _over_band(nominal.sum(-1), design)
    return nominal.sum(-1) * sent / planned.where(planned > 0, 1) * peak_to_mean(powers, design.wideband)


def sent_power(design: Design, uses: int = PROBE_SYMBOLS) -> Tensor:
    """E‖TWx‖², [...], whatever the limit."""
    beams = _sending_beams(design)
    return mean_power(beams.mH @ beams, probe(design, uses=uses).encoded) if design.modulo else energy(beams)


def mean_power(beam_gram: Tensor, encoded: Tensor) -> Tensor:
    """[...]: the mean of ‖Bx‖² over the columns x of `encoded` [..., D, n], from BᴴB."""
    return real_dot(beam_gram @ encoded, encoded).sum(-1) / encoded.shape[-1]


def _antenna_powers(design: Design, covariance: Tensor | None) -> Tensor:
    beams = _sending_beams(design)
    return (abs2(beams) if covariance is None else (beams @ covariance * beams.conj()).real).sum(-1)


def _sending_beams(design: Design) -> Tensor:
    """TW, with zeros for the streams that are off."""
    return design.tx_analog @ (design.tx_digital * design.active.gather(-1, design.order)[..., None, :])


def nominal_power(design: Design) -> Tensor:
    """[...]: the budget that W takes up in the paper's model, E[xxᴴ] = I."""
    return planned_power(design.with_fields(budget=None))


def probe(design: Design, seed: int = 0, uses: int = PROBE_SYMBOLS) -> Probe:
    """Fixed symbols [..., D, n], in which each stream uses every point equally often, and their encoding.

    With fewer `uses`, each subcarrier gets another part of those symbols, and only a mean over them is accurate.
    """
    labels = _probe_labels(sum(design.streams), design.qam, seed, torch.get_default_dtype())
    if uses < PROBE_SYMBOLS:
        group = torch.arange(design.subcarriers, device="cpu")[:, None] // design.subband
        places = (uses * group + torch.arange(uses, device="cpu")) % labels.shape[1]
        labels = labels[:, places].transpose(0, 1)
    symbols = symbols_of(design, labels.to(design.feedback.device))
    return Probe(symbols, THPEncoder()(design, symbols))


@constant_table
def _probe_labels(streams: int, qam: int, seed: int, dtype: torch.dtype) -> Tensor:
    """[D, n]: each row holds every label equally often, in the order of random keys of this `dtype`."""
    generator = torch.Generator().manual_seed(seed)
    keys = torch.rand(streams, max(PROBE_SYMBOLS, qam), generator=generator, dtype=dtype, device="cpu")
    return keys.argsort(-1) % qam


def uses_for_a_mean(design: Design, subcarriers: int) -> int:
    """How many `uses` of a `probe` are enough for a mean over this many of the design's subcarriers."""
    precoders = max(1, min(subcarriers, design.subcarriers) // design.subband)
    return min(PROBE_SYMBOLS, max(FEWEST_USES, SYMBOLS_IN_A_MEAN // precoders))


def back_off(design: Design) -> Design:
    r"""Scale W down and P up, so that the power really sent is the budget ‖TW‖².

    .. math::

        W \leftarrow a W, \qquad P \leftarrow P / a, \qquad a^2 = \|T W\|^2 \, / \, \mathbb{E} \, \|T W x\|^2

    It returns a Design of the same shapes, which remembers its `budget`. So a second call changes nothing, and one
    after `with_qam` meets the same budget. Subcarriers that share a receive filter share the factor a.
    A linear design stays as it is.

    Under a limit on each antenna, the design is scaled until no antenna really sends more than P_t / tx_antennas.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.real_power(thp.back_off(design)).round()
    tensor([100., 100., 100.])
    """
    if not design.modulo:
        return design
    is_pooled = design.rx_subband > 1 and design.power_limit == "total"
    real = sent_power(design, uses_for_a_mean(design, design.rx_subband)) if is_pooled else real_power(design)
    return _sending(design, real, planned_power(design))


def at_equal_power(design: Design, csi: CSI) -> Design:
    """`back_off`, which also recognises a design that was backed off but has no `budget`."""
    return back_off(with_known_budget(design, csi))


def with_known_budget(design: Design, csi: CSI) -> Design:
    """The design with its `budget`. Release 0.3 kept none: a design that really sends `csi.power` has backed off."""
    if not design.modulo or design.budget is not None:
        return design
    planned = planned_power(design)
    allowed = _budget_of(design, csi)
    allowed = allowed if fits_into(allowed.shape, planned.shape) else allowed.amax()  # one design, many channels
    is_planned = _is_near(planned, allowed, ROUNDING)
    if design.rx_subband == 1 and not surely_everywhere(is_planned):
        real = real_power(design)
        planned = real.where(_is_near(real, allowed, ROUNDING) & ~is_planned, planned)
    return design.with_fields(budget=planned)


def check_power(design: Design, csi: CSI) -> None:
    """Warn of a design that was made for another power than that of `csi`."""
    if is_transformed() or torch.compiler.is_compiling():
        return
    design = design.detach()
    budget = _budget_of(design, csi).detach()
    planned = mean_over_rx_subband(design, planned_power(design))
    fits = _is_near(planned, budget, POWER_TOLERANCE)
    if design.rx_subband > 1:  # a group that reaches nobody sends nothing
        fits |= planned == 0
    if design.power_limit == "antenna":  # a null subcarrier sends nothing, and a user's design may send less
        fits |= planned < budget
    if design.modulo and design.budget is None and not fits.all():
        # It may have backed off with no record. The modulo adds at most about Q / (Q − 1).
        least_backed_off = BACKED_OFF * budget * (1 - 1 / design.stream_qam.amin(-1))
        fits |= (planned < budget) & (planned > least_backed_off)
        if not fits.all():
            fits |= _is_near(real_power(design), budget, POWER_TOLERANCE)
    if not fits.all():
        sent = float(planned.expand_as(fits)[~fits][0])
        allowed = float(budget.expand_as(fits)[~fits][0])
        warnings.warn(
            f"The design sends a power of {sent:.4g}, but csi.power is {allowed:.4g}; the results are those of the "
            "design's own power. Design anew for this CSI, or rescale with design.with_power(csi.power).",
            stacklevel=4,
        )


def _is_near(power: Tensor, budget: Tensor, tolerance: float) -> Tensor:
    return (power - budget).abs() <= tolerance * budget


def _budget_of(design: Design, csi: CSI) -> Tensor:
    """Subcarriers that share W have the least of their budgets, and those that share P the mean."""
    if design.rx_subband > 1 and csi.wideband:
        batch = torch.broadcast_shapes(design.batch_shape, csi.batch_shape)
        return mean_over_rx_subband(design.expanded(batch), csi.power.expand(batch))
    return least_in_subband(csi.power, design.subband) if design.subband > 1 and csi.wideband else csi.power


def covariance_of(encoded: Tensor) -> Tensor:
    return encoded @ encoded.mH / encoded.shape[-1]


def _over_band(values: Tensor, design: Design) -> Tensor:
    return values.sum(-1, keepdim=True) if design.wideband else values


def _sending(design: Design, real: Tensor, budget: Tensor) -> Design:
    """The design that sends `budget` where it sent `real`, with the same gains."""
    amplitude = back_off_share(design, real, budget).sqrt()[..., None, None]
    return design.with_fields(
        tx_digital=design.tx_digital * amplitude, rx_digital=design.rx_digital / amplitude[..., None], budget=budget
    )


def back_off_share(design: Design, real: Tensor, budget: Tensor) -> Tensor:
    """[...]: the factor on the power that takes it from `real` to `budget`. With every stream off, `real` is 0."""
    real = mean_over_rx_subband(design, real)
    share = mean_over_rx_subband(design, budget).where(real > 0, 1) / real.where(real > 0, 1)
    if design.subband > 1:  # one factor keeps W shared; silent subcarriers do not count
        share = least_in_subband(share.where(real > 0, torch.inf), design.subband).nan_to_num(posinf=1)
    return share
