"""The mutual information of bit-wise decoding, and the SINR of an AWGN link with the same information.

A code block is decoded roughly when that information exceeds the code's rate, whatever the kind of noise. So it is the
common measure of a linear stream and a folded one. Both are tabulated once, by quadrature through `Demapper`.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, softplus

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import Modulo
from thp_torch.link.modulation import by_modulation
from thp_torch.link.power import at_equal_power
from thp_torch.link.qam import QAM
from thp_torch.link.response import check_pair
from thp_torch.link.soft import Demapper, equivalent_channel
from thp_torch.structure.streams import split_streams
from thp_torch.support.checks import check_choice
from thp_torch.support.modules import constant_table

LOWEST_DB = -20
HIGHEST_DB = 45
# the SINRs of the tables: a fine grid and a coarse one
PLAIN_POINTS = 261
FOLDED_POINTS = 66
GAIN_POINTS = 13
# a folded stream's gain; at a low gain its estimates seldom reach the modulo's edge
LEAST_GAIN = 0.1
MOST_GAIN = 1.3
RESOLVED = 1e-4  # of 1 − information; the quadrature cannot resolve less
LEAST_ALLOCATED = 1e-6  # the least SINR given to Sionna, which reads 0 as not allocated
NODES, NODE_WEIGHTS = np.polynomial.hermite.hermgauss(16)


def effective_sinr(design: Design, csi: CSI, *, layout: str = "streams") -> Tensor:
    r"""Each stream's SINR at equal real power, linear and not in dB; [..., D] in the users' order. Differentiable.

    For a linear stream it is gain² / variance of `equivalent_channel`. For a folded one it is the SINR of an AWGN link
    whose bits, with the same QAM, have the same mutual information I:

    .. math::

        I_{\text{linear}}(\mathrm{SINR}_{\text{effective}}) = I_{\text{folded}}(g^2 / v)

    A stream that is off has 0.

    With `layout="sionna"` it is [..., 1 OFDM symbol, subcarriers, users, streams], as `sionna.sys.PHYAbstraction`
    takes it. Expand that to the slot's data symbols. Sionna reads 0 as not allocated. So there a 0 stands only for a
    stream that is off or absent, and for a null subcarrier. A stream that is on has at least 10⁻⁶.

    >>> import torch
    >>> import thp_torch as thp
    >>> csi = thp.CSI(torch.ones(1, 1, 1, dtype=torch.complex128), power=100)
    >>> thp.effective_sinr(thp.Design.from_matrices(csi, [[1]]), csi).round()
    tensor([100.], dtype=torch.float64)
    """
    check_pair(design, csi)
    check_choice("layout", layout, ("streams", "sionna"))
    sinr = sinr_of(design, *equivalent_channel(at_equal_power(design, csi), csi))[..., None]
    if layout == "streams":
        return sinr[..., 0]
    is_allocated = design.active & (csi.channel != 0).any((-3, -2, -1))[..., None]
    by_user = split_streams(sinr.clamp(min=LEAST_ALLOCATED) * is_allocated[..., None], design.streams)[..., 0]
    return by_user.unsqueeze(-4) if design.wideband or csi.wideband else by_user[..., None, None, :, :]


def sinr_of(design: Design, variance: Tensor, gain: Tensor) -> Tensor:
    """`effective_sinr`, from the streams' equivalent channels."""
    sinr = gain.clamp(min=0).square() / variance.clamp(min=1e-12)
    return by_modulation(design, _as_plain, sinr[..., None], gain[..., None])[..., 0]


def bit_information(qam: int, sinr: Tensor) -> Tensor:
    """The mutual information of each coded bit, from 0 to 1, on an AWGN link with this SINR."""
    below_the_table = (sinr / 10 ** (LOWEST_DB / 10)).clamp(max=1)  # there it is proportional to the SINR
    return _looked_up(_plain_table(qam)[None], sinr, torch.ones_like(sinr)) * below_the_table


def _as_plain(qam: QAM, folded: bool, sinr: Tensor, gain: Tensor) -> Tensor:
    return folded_as_plain(qam.order, sinr, gain) if folded else sinr


def folded_as_plain(qam: int, sinr: Tensor, gain: Tensor) -> Tensor:
    """The SINR of a link without a modulo whose bits have as much information as those of this folded stream."""
    return sinr * 10 ** (_looked_up(_modulo_loss_table(qam), sinr, gain) / 10)


def _looked_up(table: Tensor, sinr: Tensor, gain: Tensor) -> Tensor:
    """Bilinear interpolation in a `table` [gains, SINRs in dB]. Beyond its edges it is constant."""
    across = (10 * sinr.clamp(min=1e-30).log10() - LOWEST_DB) / (HIGHEST_DB - LOWEST_DB)
    down = (gain - LEAST_GAIN) / (MOST_GAIN - LEAST_GAIN)
    places = 2 * torch.stack([across, down], -1).reshape(1, 1, -1, 2) - 1  # grid_sample counts from −1 to 1
    return grid_sample(table.to(sinr)[None, None], places, padding_mode="border", align_corners=True).view_as(sinr)


def _decibels(points: int) -> Tensor:
    return torch.linspace(LOWEST_DB, HIGHEST_DB, points, dtype=torch.float64, device="cpu")


@constant_table
def _plain_table(qam: int) -> Tensor:
    return _information(qam, _decibels(PLAIN_POINTS), gain=1.0, folded=False)


@constant_table
def _modulo_loss_table(qam: int) -> Tensor:
    """[gains, SINRs]: the SINR of the equally good AWGN link over the folded stream's own, in dB."""
    plain = _plain_table(qam).numpy()
    decibels = _decibels(FOLDED_POINTS)
    rows = []
    is_resolved = plain < 1 - RESOLVED / 10
    for gain in np.linspace(LEAST_GAIN, MOST_GAIN, GAIN_POINTS).tolist():
        folded = _information(qam, decibels, gain, folded=True).numpy()
        # The logarithm of 1 − information is nearly straight, and so interpolates well up to the highest SINRs.
        equal = np.interp(
            -np.log1p(-folded.clip(max=1 - RESOLVED)),
            -np.log1p(-plain[is_resolved]),
            _decibels(PLAIN_POINTS).numpy()[is_resolved],
        )
        losses = equal - decibels.numpy()
        last = np.flatnonzero(folded < 1 - RESOLVED)[-1]
        beyond_db = (decibels[last:] - decibels[last]).numpy()
        losses[last:] = losses[last] * 10 ** (-beyond_db / 10)  # as 1 / SINR, in the limit
        rows.append(losses.clip(max=0))
    return torch.from_numpy(np.stack(rows))


def _information(order: int, decibels: Tensor, gain: float, folded: bool) -> Tensor:
    """1 − E log₂(1 + exp(∓LLR)) at each SINR. By symmetry it sends only the positive half of one axis."""
    qam = QAM(order)
    variance = gain**2 / 10 ** (decibels / 10)
    bits = qam.to_bits(torch.arange(order, device="cpu")[:, None])
    one_row = (bits[:, 1::2].sum(-1) == 0) & (bits[:, 0] == 0)
    nodes = torch.from_numpy(NODES)
    weights = torch.from_numpy(NODE_WEIGHTS / NODE_WEIGHTS.sum())
    sent = qam.points(torch.complex128, decibels.device)[one_row, None]
    noise = variance.sqrt()[:, None, None] * nodes
    estimates = (gain * sent + noise).flatten(1)
    if folded:
        estimates = Modulo(order)(estimates)
    llrs = Demapper(order, modulo=folded)(estimates, variance, gain)
    real_axis_llrs = llrs.unflatten(-1, (qam.side // 2, len(nodes), -1))[..., ::2]
    signed = real_axis_llrs * (1 - 2 * bits[one_row, None, ::2])
    return (1 - softplus(signed).mean((1, 3)) @ weights / np.log(2)).clamp(min=0)
