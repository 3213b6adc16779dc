"""Soft bits, and the metrics made of them. An LLR is log(P(1) / P(0)), as in Sionna."""

import math
import warnings
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import Modulo
from thp_torch.link.modulation import by_kind
from thp_torch.link.power import Probe, mean_power, probe
from thp_torch.link.qam import QAM
from thp_torch.link.response import Response, check_pair, respond
from thp_torch.support.export import is_exporting, require
from thp_torch.support.tensors import as_tensor, check_finite, real_dot

LEAST_VARIANCE = 1e-12  # keeps the LLRs of a noiseless link finite


class EquivalentChannel(NamedTuple):
    """Each stream's estimate as gain · symbol + noise of this variance, up to the modulo. Both are [..., D]."""

    variance: Tensor
    gain: Tensor


def equivalent_channel(design: Design, csi: CSI) -> EquivalentChannel:
    r"""The scalar channel that each stream sees, as `Demapper` needs it: the variance v and the gain g, each [..., D].

    .. math::

        \hat{s} = g \, s + n, \qquad n \sim \mathcal{CN}(0, v)

    It is exact for a linear design. With THP, the MMSE receiver shrinks the encoded x, which is only partly correlated
    with the symbol. So g is fitted, on the fixed symbols of `real_power`. A stream that is off has a gain of 0, and so
    LLRs of 0.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> variance, gain = thp.equivalent_channel(design, csi)
    >>> variance.shape
    torch.Size([3, 8])
    """
    check_pair(design, csi)
    # A nearly dead stream's variance is the small difference of two numbers near 1, which single precision loses.
    real = csi.power.dtype
    design = design.to(torch.complex128)
    csi = csi.to(torch.complex128)
    response = respond(design, csi, unbiased=True)
    if design.modulo:
        probed = probe(design)
        power = mean_power(response.beams.mH @ response.beams, probed.encoded)
        variance, gain = probed_channel(design, response, probed, power)
    else:
        variance, gain = linear_channel(design, response)
    return EquivalentChannel(variance.to(real), gain.to(real))


def linear_channel(design: Design, response: Response) -> EquivalentChannel:
    """`equivalent_channel` of a linear design, from its unbiased `response`."""
    shrinkage = response.own(design.order).real
    return _of_active_streams(design, response.mse - shrinkage.square(), shrinkage)


def probed_channel(design: Design, response: Response, probed: Probe, power: Tensor) -> EquivalentChannel:
    """The same for THP, fitted to a `probe` whose encoding sends this `power`."""
    symbols, encoded = probed
    errors = response.leakage @ encoded
    shrinkage = real_dot(errors, symbols) / real_dot(symbols, symbols)
    rest = errors - shrinkage[..., None] * symbols
    variance = real_dot(rest, rest) / rest.shape[-1] + response.noise + response.error * power[..., None]
    return _of_active_streams(design, variance, shrinkage)


def _of_active_streams(design: Design, variance: Tensor, shrinkage: Tensor) -> EquivalentChannel:
    return EquivalentChannel(variance.clamp(min=0).where(design.active, 1), (1 + shrinkage) * design.active)


class Demapper(nn.Module):
    r"""Soft decisions: the exact log-likelihood ratio (LLR) of each bit in Gaussian noise.

    With `modulo`, every periodic copy of a point s counts as that point. Without it, the sums have only k = 0.

    .. math::

        \mathrm{LLR}_i = \log \frac{\sum_{s: b_i = 1} p(z \mid s)}{\sum_{s: b_i = 0} p(z \mid s)}, \qquad
        p(z \mid s) = \sum_k e^{-|z - g s - 2 \tau k|^2 / v}

    Shapes: estimates z [..., D, N] from `Receiver`, and the variance v and gain g, each a number or [..., D]
    as from `equivalent_channel`, to LLRs [..., D, N · bits_per_symbol].

    >>> import torch
    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> sent = thp.Transmitter()(design, thp.QAM(16)(torch.randint(16, (3, 8, 100))))
    >>> estimates = thp.Receiver()(design, thp.propagate(csi, sent))
    >>> thp.Demapper.for_design(design)(estimates, *thp.equivalent_channel(design, csi)).shape
    torch.Size([3, 8, 400])
    """

    kinds: tuple[Tensor, Tensor] | None = None  # each stream's QAM and whether it is folded, if they differ

    def __init__(self, qam: int = 16, *, modulo: bool = True) -> None:
        super().__init__()
        self.qam = QAM(qam)
        self.modulo = Modulo(qam) if modulo else None

    @classmethod
    def for_design(cls, design: Design) -> Self:
        """The demapper with each stream's constellation, and with the modulo only on the streams that are folded.

        A stream with a smaller constellation than `design.qam` has its LLRs first, and then zeros, as in `map_bits`.
        """
        demapper = cls(design.qam, modulo=design.modulo)
        if design.plain is not None or design.user_qam is not None:
            demapper.kinds = design.stream_qam, design.folded
        return demapper

    def forward(self, estimates: Tensor, variance: Tensor | float, gain: Tensor | float = 1.0) -> Tensor:
        check_finite("estimates", estimates)
        parts = torch.view_as_real(estimates.resolve_conj())
        if self.kinds is not None:
            variances = _as_column("variance", variance, parts)
            gains = _as_column("gain", gain, parts)
            llrs = by_kind(*self.kinds, _demapped, estimates, variances, gains, largest_qam=self.qam.order)
            return torch.nn.functional.pad(llrs, (0, estimates.shape[-1] * self.qam.bits_per_symbol - llrs.shape[-1]))
        if self.modulo is not None and not is_exporting():
            _warn_unless_folded(parts, self.modulo.tau)
        variance = _per_stream("variance", variance, parts)
        gain = _per_stream("gain", gain, parts)
        if is_exporting():
            require(variance >= 0, "variance must not be negative.")
        elif (variance < 0).any():
            raise ValueError(f"variance must not be negative; got {float(variance.detach().min()):g}.")
        variance = variance.clamp(min=LEAST_VARIANCE)
        levels, bits = self._axis(estimates)
        in_label_order = levels[self._labels(bits).argsort()]
        # The levels are the first axis, so that every operation runs along the long last one: [side, ..., D, 2 N].
        distance = parts.flatten(-2) - gain[..., 0, 0] * in_label_order.view(-1, *[1] * estimates.ndim)
        if self.modulo is None:
            log_density = distance.square() / -variance[..., 0, 0]
        else:
            log_density = _wrapped_log_density(self.modulo(distance), variance[..., 0, 0], self.modulo.tau)
        by_bit = torch.stack(_log_ratios(log_density), -1)
        return by_bit.unflatten(-2, (-1, 2)).mT.flatten(-3)

    @staticmethod
    def _labels(bits: Tensor) -> Tensor:
        """The number that each row of `bits` spells."""
        return (bits * 2 ** torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)).sum(-1)

    def _axis(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The levels of one axis, [side], and their bits, [side, bits_per_symbol / 2]."""
        bits = self.qam.to_bits(torch.arange(self.qam.order, device=like.device)[:, None])
        one_row = bits[:, 1::2].sum(-1).argsort(stable=True)[: self.qam.side]  # whose other axis has only zeros
        return self.qam.points(like.dtype, like.device).real[one_row], bits[one_row, ::2]


def _warn_unless_folded(parts: Tensor, tau: float) -> None:
    if parts.numel() and parts.detach().abs().max() > tau * (1 + 1e-4):
        warnings.warn(
            "These estimates have not been through a modulo, as a linear design's have not, but this Demapper "
            "assumes one. Use Demapper.for_design(design).",
            stacklevel=3,
        )


def _demapped(qam: QAM, folded: bool, estimates: Tensor, variance: Tensor, gain: Tensor) -> Tensor:
    return Demapper(qam.order, modulo=folded)(estimates, variance[..., 0], gain[..., 0])


def _wrapped_log_density(distance: Tensor, variance: Tensor, tau: float) -> Tensor:
    """log Σ exp(−(d + 2τk)² / v) over k from −2 to 2, for a `distance` d within ±τ.

    The term of k = 0 is the largest. If those of k = ±1 are a times that, then those of ±2 are a² exp(−8τ² / v) times.
    """
    variance = variance.clamp(max=3 * tau**2)  # there the wrapped density is flat, and five copies still describe it
    negligible = math.log(torch.finfo(distance.dtype).eps) - 2  # an exponential that underflows is very slow
    of_a_period = -4 * tau**2 / variance
    towards_the_copy = distance * (4 * tau / variance)
    above = (of_a_period + towards_the_copy).clamp(negligible, 0).exp()
    below = (of_a_period - towards_the_copy).clamp(negligible, 0).exp()
    further = (above.square() + below.square()) * (2 * of_a_period).clamp(min=negligible).exp()
    return (above + below + further).log1p() - distance.square() / variance


def _log_ratios(log_density: Tensor) -> list[Tensor]:
    """The LLR [...] of each bit of the labels, the highest first, from `log_density` [labels, ...].

    Summing out one half of the bits leaves a small table for the other half, which all of those bits share.
    """
    bits = log_density.shape[0].bit_length() - 1
    if bits == 1:
        return [log_density[1] - log_density[0]]
    table = log_density.unflatten(0, (2 ** (bits // 2), -1))  # [higher bits, lower bits, ...]
    return _log_ratios(_summed_out(table, 1)) + _log_ratios(_summed_out(table, 0))


def _summed_out(logarithms: Tensor, axis: int) -> Tensor:
    """`logsumexp` over an axis whose length is a power of 2. Sums of pairs take a fraction of its time."""
    while logarithms.shape[axis] > 1:
        logarithms = torch.logaddexp(*logarithms.chunk(2, axis))
    return logarithms.squeeze(axis)


def _as_column(name: str, given: Tensor | float, parts: Tensor) -> Tensor:
    """[..., D, 1], as `by_kind` takes it."""
    return _per_stream(name, given, parts)[..., 0, 0].expand(*parts.shape[:-2], 1)


def _per_stream(name: str, given: Tensor | float, parts: Tensor) -> Tensor:
    value = as_tensor(given).to(parts)
    check_finite(name, value)
    if value.ndim and value.shape != parts.shape[:-2]:
        raise ValueError(f"{name} must be one number or {list(parts.shape[:-2])}, but is {list(value.shape)}.")
    return value[..., None, None, None]


def ber(llrs: Tensor, bits: Tensor) -> Tensor:
    """The bit error rate: the share of the LLRs whose sign is wrong. A positive LLR stands for a 1.

    Shapes: llrs and bits [..., n] to [...].

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.ber(torch.tensor([2.0, -1.0, 3.0, -4.0]), torch.tensor([1, 0, 0, 0]))
    tensor(0.2500)
    """
    return ((llrs > 0) != _checked_bits(llrs, bits)).to(llrs.dtype).mean(-1)


def achievable_rate(llrs: Tensor, bits: Tensor) -> Tensor:
    r"""The rate that a bit-wise decoder can reach with these LLRs, in bits for each coded bit. Differentiable.

    .. math::

        1 - \frac{1}{n} \sum_i \log_2 \big(1 + e^{(1 - 2 b_i) \, \mathrm{LLR}_i}\big)

    Times the bits of a symbol, it is in bits for each channel use.

    Shapes: llrs and bits [..., n] to [...].

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.achievable_rate(torch.tensor([0.0, -50.0]), torch.tensor([1, 0]))
    tensor(0.5000)
    """
    towards_truth = torch.where(_checked_bits(llrs, bits), llrs, -llrs)
    return 1 + nn.functional.logsigmoid(towards_truth).mean(-1) / math.log(2)


def _checked_bits(llrs: Tensor, bits: Tensor) -> Tensor:
    if llrs.shape != bits.shape:
        raise ValueError(f"bits must be zeros and ones of shape {list(llrs.shape)}; got {list(bits.shape)}.")
    require((bits == 0) | (bits == 1), "bits must be zeros and ones.")
    return bits.bool()
