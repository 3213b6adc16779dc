"""The rate of each stream, with Gaussian inputs or with uniform ones and the real modulo."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, xlogy

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.response import check_pair, respond
from thp_torch.structure.streams import split_streams
from thp_torch.support.checks import check_choice
from thp_torch.support.export import is_exporting, values_of
from thp_torch.support.tensors import abs2, energy, identity_like, take_rows

PERIOD = math.sqrt(6)  # of the modulo on one axis, for a uniform input of unit power
LEAST_VARIANCE = 1e-30
FLAT_STD = 0.6 * PERIOD  # beyond this standard deviation the folded noise is uniform
LEAST_WIDTH = 1e-4  # of a uniform density, in standard deviations of the Gaussian that blurs it
REACH = 6.0  # standard deviations within which a Gaussian blurs the edge of a uniform density
COPIES = (0, -1, 1, -2, 2, -3)  # of a folded density, in periods; the nearest first
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


def rate(design: Design, csi: CSI, inputs: str = "gaussian") -> Tensor:
    r"""Each stream's rate in bit/s/Hz, [..., D], in the users' order. Differentiable.

    Each stream is decoded alone, and the other streams and the CSI error count as Gaussian noise.

    With "gaussian" inputs, and for a folded stream with ideal shaping, it is

    .. math::

        R_{\text{linear}} = \log_2 (1 + \mathrm{SINR}), \qquad R_{\text{folded}} = -\log_2 \mathrm{MSE} .

    With "uniform" inputs, the limit of a large QAM, it is the mutual information of the real link, dithered if it
    has a modulo: up to 0.51 bit less. A folded stream has most of that loss at any SNR, and a linear stream only at a
    high SNR. Use uniform inputs to compare THP with a linear design.

    >>> import torch
    >>> import thp_torch as thp
    >>> csi = thp.CSI(torch.ones(1, 1, 1, dtype=torch.complex128), power=1023)
    >>> design = thp.Design.from_matrices(csi, [[1]])
    >>> [round(thp.rate(design, csi, kind).item(), 2) for kind in ("gaussian", "uniform")]
    [10.0, 9.54]
    """
    check_pair(design, csi)
    inputs = check_choice("kind of inputs", inputs, ("gaussian", "uniform"))
    return unchecked_rate(design, csi, inputs).to(csi.power.dtype)


def unchecked_rate(design: Design, csi: CSI, inputs: str) -> Tensor:
    """`rate` in double precision, for a pair that the library made itself."""
    response = respond(design.to(torch.complex128), csi.to(torch.complex128), unbiased=False)
    own = response.own(design.order)
    is_own = take_rows(identity_like(design.feedback.real), design.order.argsort(-1))
    others = (abs2(response.leakage) * (1 - is_own)).sum(-1)
    noise = others + response.noise + response.error * energy(response.beams)[..., None] + LEAST_VARIANCE
    nats = linear_nats(abs2(1 + own) / noise, inputs) if not design.modulo else folded_nats(own, noise, inputs)
    if design.modulo and design.plain is not None:
        nats = nats.where(design.folded, linear_nats(abs2(1 + own) / noise, inputs))
    return nats.where(design.active & (nats > 0), 0) / math.log(2)


def linear_nats(sinr: Tensor, inputs: str) -> Tensor:
    """The rate in nats of a stream without a modulo."""
    return torch.log1p(sinr) if inputs == "gaussian" else _uniform_linear(sinr)


def folded_nats(own: Tensor, noise: Tensor, inputs: str) -> Tensor:
    """The rate in nats of a folded stream, whose error is `own` · x plus noise of this variance. It may be negative."""
    if inputs == "gaussian":
        return -(abs2(own) + noise).log()
    return _uniform_folded(own.real.abs(), noise + own.imag.square())


def user_rates(stream_rates: Tensor, streams: tuple[int, ...]) -> Tensor:
    """[..., D] to each user's sum, [..., users]."""
    return split_streams(stream_rates[..., None], streams).sum((-2, -1))


def _uniform_linear(sinr: Tensor) -> Tensor:
    """h(signal + noise) − h(noise) on both axes, in nats, with the noise scaled to 1 on each."""
    width = (12 * sinr + LEAST_VARIANCE).sqrt()
    return 2 * _entropy(width, torch.ones_like(width), folded=False) - math.log(2 * math.pi * math.e)


def _uniform_folded(shrinkage: Tensor, variance: Tensor) -> Tensor:
    """log period − h(mod e) on both axes. The error e is shrinkage · x, which is uniform, plus Gaussian noise."""
    std = (variance / 2).sqrt().clamp(max=FLAT_STD)
    return 2 * (math.log(PERIOD) - _entropy(PERIOD * shrinkage.clamp(max=2), std, folded=True))


def _periods_reached(end: Tensor) -> int:
    """How many of the `COPIES` matter, for densities that are negligible beyond `end`."""
    if is_exporting():
        return len(COPIES)
    return max(1, math.ceil(2 * float(values_of(end.detach()).nan_to_num().max()) / PERIOD))


def _entropy(width: Tensor, std: Tensor, folded: bool) -> Tensor:
    """Of a uniform variable of this `width` plus a Gaussian one, perhaps behind the modulo, by quadrature.

    The density is even, and flat up to the blurred edge of the uniform part.
    """
    width = torch.maximum(width, LEAST_WIDTH * std)[..., None]
    std = std[..., None]
    flat = (width / 2 - REACH * std).clamp(min=0)
    end = width / 2 + REACH * std
    periods = 1
    if folded:
        periods = _periods_reached(end)
        flat = flat * (end < PERIOD / 2)
        end = end.clamp(max=PERIOD / 2)
    at = flat + (end - flat) * (1 + width.new_tensor(NODES)) / 2
    # Only the periodic copies that some stream's density reaches are summed.
    copies = [(at + k * PERIOD).abs() for k in COPIES[:periods]]
    density = sum(ndtr((width / 2 - x) / std) - ndtr((-width / 2 - x) / std) for x in copies) / width + LEAST_VARIANCE
    edge = -(xlogy(density, density) * width.new_tensor(NODE_WEIGHTS)).sum(-1, keepdim=True) * (end - flat)
    return (edge + 2 * flat / width * width.log())[..., 0]
