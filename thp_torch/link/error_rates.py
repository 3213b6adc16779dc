"""The symbol error rate with noise and CSI error integrated in closed form, and the loss made of it."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.special import ndtr

from thp_torch.csi import CSI, check_fits
from thp_torch.design import Design
from thp_torch.link.encoder import Modulo, THPEncoder
from thp_torch.link.modulation import by_modulation, symbols_of
from thp_torch.link.power import at_equal_power
from thp_torch.link.qam import QAM
from thp_torch.link.response import check_pair, check_sizes, respond
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.export import refuse_export
from thp_torch.system import System

PROXY_SYMBOLS = 64
LEAST_STD = 1e-6  # keeps the logarithm of a noiseless link's rate finite
ERFC_RANGE = 25.0  # erfc underflows a little above this argument
NO_NEIGHBOUR = 1e30  # a distance that no noise crosses
# symbols go through in blocks that stay in the cache
BLOCK_ENTRIES = 2**16
LEAST_BLOCK = 16
LEAST_LOG = -100  # keeps clear of subnormal numbers, on which the arithmetic is many times slower
NOISE_REACH = 7  # standard deviations within which the noise can reach the modulo's next period
HARMONICS = 4  # of the wrapped Gaussian's Fourier series
WIDE_NOISE = 0.4  # of the half period: from this standard deviation on, that series is used


def ser(
    design: Design, csi: CSI, symbols: int = 256, *, equal_power: bool = True, generator: torch.Generator | None = None
) -> Tensor:
    r"""Each stream's symbol error rate, [..., D] in the users' order and in float64.

    It draws `symbols` random vectors s and passes them through the encoder. Given the symbols, the noise and the CSI
    error are Gaussian, and are integrated exactly, so it reaches rates that counting cannot:

    .. math::

        \mathrm{SER}_k = \frac{1}{N} \sum_{n=1}^{N} \Pr(\text{stream } k \text{ is decided wrongly} \mid s_n)

    `equal_power` applies `back_off` first. A stream that is off has a rate of 0.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.ser(design, csi).shape
    torch.Size([3, 8])
    """
    return log_ser(design, csi, symbols, equal_power, generator).exp() * design.active


class SERProxyLoss(nn.Module):
    r"""A loss that stands for the symbol error rate: the logarithm of each sample's `ser`, which never underflows.

    .. math::

        \text{loss} = \log \Big( \frac{1}{D} \sum_k \mathrm{SER}_k \Big)

    It takes any Design, and its gradient passes through the THP encoder and the modulo. The constellation is the
    system's, unless the design has one for each user.

    Args:
        reduction: "mean" is the mean of these logarithms, which rewards a gain on a good channel as much as one on a
            poor channel. "log-mean" is the logarithm of the samples' mean SER. It weighs each sample by its errors, so
            use it to lower the mean SER at one SNR. "none" keeps the samples apart.

    Shapes: a call takes (design, csi), and returns one number; or [...] if `reduction` is "none".

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.SERProxyLoss(system, reduction="none")(design, csi).shape
    torch.Size([3])
    """

    def __init__(
        self, system: System, symbols: int = PROXY_SYMBOLS, *, equal_power: bool = True, reduction: str = "mean"
    ) -> None:
        super().__init__()
        self.system = system
        self.symbols = check_count("symbols", symbols)
        self.equal_power = equal_power
        self.reduction = check_choice("reduction", reduction, ("mean", "log-mean", "none"))

    def forward(self, design: Design, csi: CSI, generator: torch.Generator | None = None) -> Tensor:
        check_sizes(design, csi)
        check_fits(self.system, csi)
        design = design.with_fields(qam=self.system.qam) if design.user_qam is None else design
        loss = log_mean_ser(design, csi, self.symbols, self.equal_power, generator)
        if self.reduction == "log-mean":
            return loss.flatten().logsumexp(0) - math.log(loss.numel())
        return loss.mean() if self.reduction == "mean" else loss


def log_mean_ser(
    design: Design, csi: CSI, symbols: int, equal_power: bool, generator: torch.Generator | None
) -> Tensor:
    """The logarithm of each sample's mean `ser` over the streams that are on, [...]."""
    counted = design.active | ~design.active.any(-1, keepdim=True)  # if every stream is off, all of them count as lost
    logs = log_ser(design, csi, symbols, equal_power, generator).masked_fill(~counted, -math.inf)
    return (logs.logsumexp(-1) - counted.sum(-1).double().log()).to(csi.power.dtype)


def log_ser(design: Design, csi: CSI, symbols: int, equal_power: bool, generator: torch.Generator | None) -> Tensor:
    """The logarithm of `ser`, finite however small the rate."""
    check_sizes(design, csi)
    blocks = axis_errors(design, csi, symbols, equal_power, generator)
    sums = [by_modulation(design, _log_symbol_errors, *block) for block in blocks]
    return torch.cat(sums, -1).logsumexp(-1) - math.log(symbols)


def _log_symbol_errors(qam: QAM, folded: bool, mean: Tensor, std: Tensor, sent: Tensor) -> Tensor:
    """The logarithm of the expected number of wrong symbols in a block of `axis_errors`: [..., n] to [..., 1]."""
    if folded:
        real, imag = _folded(axes_of(mean), std, qam)
    else:
        real, imag = _unfolded(axes_of(mean), std, axes_of(sent), qam)
    return _log_sum_of_either(real, imag)[..., None]


def axis_errors(
    design: Design, csi: CSI, symbols: int, equal_power: bool, generator: torch.Generator | None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For blocks of n random symbols, the Gaussian error of their estimates, and the symbols [..., D, n].

    Real and imaginary parts err independently, with a complex mean and one deviation, each [..., D, n].
    """
    refuse_export("an error rate", "its terms depend on the noise. Call it outside the module.")
    check_pair(design, csi)
    design = at_equal_power(design, csi) if equal_power else design
    response = respond(design, csi, unbiased=True)
    qam = QAM(design.qam)
    shape = response.leakage.shape[:-1]
    like = response.leakage
    block = max(LEAST_BLOCK, BLOCK_ENTRIES // shape.numel())
    beam_gram = response.beams.mH @ response.beams
    for start in range(0, check_count("symbols", symbols), block):
        labels = qam.random_labels((*shape, min(block, symbols - start)), generator)
        sent = symbols_of(design, labels.to(like.device))
        encoded = THPEncoder()(design, sent)
        power = (encoded.conj() * (beam_gram @ encoded)).real.sum(-2, keepdim=True)
        variance = (response.noise[..., None] + response.error[..., None] * power).double() / 2
        yield response.leakage @ encoded, (variance + LEAST_STD**2).sqrt(), sent


def axes_of(z: Tensor) -> Tensor:
    """The real and the imaginary part, [2, ...], in double precision."""
    return torch.stack([z.real, z.imag]).double()


def _log_sum_of_either(first: Tensor, second: Tensor) -> Tensor:
    """log Σ (p + q − pq) over the last axis, from log p and log q."""
    shift = torch.maximum(first, second).detach().amax(-1, keepdim=True)
    p = (first - shift).clamp(min=LEAST_LOG).exp()
    q = (second - shift).clamp(min=LEAST_LOG).exp()
    both = p * q * shift.clamp(min=LEAST_LOG).exp()
    return (p + q - both).sum(-1).log() + shift[..., 0]


def _log_outside(near: Tensor, far: Tensor, std: Tensor) -> Tensor:
    """log(Q(near / std) + Q(far / std)) for near ≤ far. Beyond erfc's range its asymptote takes over."""
    scale = math.sqrt(0.5) / std
    near = near * scale
    far = far * scale
    beyond = near.clamp(min=ERFC_RANGE)
    inside = near.clamp(max=ERFC_RANGE).erfc() + (far - beyond + ERFC_RANGE).clamp(max=ERFC_RANGE + 1).erfc()
    return (inside / beyond * (ERFC_RANGE / 2)).log() - (beyond.square() - ERFC_RANGE**2)


def _unfolded(mean: Tensor, std: Tensor, sent: Tensor, qam: QAM) -> Tensor:
    """log P(error) on one axis of a QAM without a modulo, whose outermost points have one neighbour."""
    half = qam.spacing / 2
    edge = (qam.side - 2) * qam.spacing / 2
    above = (half - mean).masked_fill(sent > edge, NO_NEIGHBOUR)
    below = (half + mean).masked_fill(sent < -edge, NO_NEIGHBOUR)
    return _log_outside(torch.minimum(above, below), torch.maximum(above, below), std)


def _folded(mean: Tensor, std: Tensor, qam: QAM) -> Tensor:
    """log P(error) on one axis behind the modulo, where an error of a whole period is no error."""
    modulo = Modulo(qam.order)
    half = qam.spacing / 2
    mean = modulo(mean).abs()
    tau = modulo.tau
    log_error = _log_outside(half - mean, half + mean, std)
    # The corrections below are computed only for the symbols that come near the next period.
    near = mean + NOISE_REACH * std > 2 * tau - half
    if not near.any():
        return log_error
    places = near.flatten().nonzero()[:, 0]
    mean = mean.flatten()[places]
    std = std.flatten()[places % std.numel()]
    flat = log_error.flatten()
    gaps = torch.stack([2 * tau - mean, 2 * tau + mean])
    narrow = flat[places].exp() - (ndtr((half - gaps) / std) - ndtr((-half - gaps) / std)).sum(0)
    # Noise that spans several periods is summed faster by the Fourier series of the wrapped Gaussian.
    frequency = torch.arange(1, HARMONICS + 1, dtype=mean.dtype, device=mean.device)[:, None] * (math.pi / tau)
    harmonics = (frequency * half).sin() / frequency * (frequency * mean).cos()
    damping = torch.exp(-((frequency * std) ** 2) / 2)
    wide = 1 - (half + 2 * (harmonics * damping).sum(0)) / tau
    return flat.index_copy(0, places, torch.where(std < WIDE_NOISE * tau, narrow, wide).log()).view_as(log_error)
