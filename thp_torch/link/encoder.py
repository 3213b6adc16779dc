"""The modulo and the THP encoder, which every method shares."""

import torch
from torch import Tensor, nn

from thp_torch.design import Design
from thp_torch.link.qam import QAM
from thp_torch.support.tensors import take_rows

NEVER_FOLDS = 1e15  # the half period of a stream without a modulo


class Modulo(nn.Module):
    r"""THP's modulo for Q-QAM: it folds the real and the imaginary part into [−τ, τ).

    .. math::

        \operatorname{mod}(a) = a - 2\tau \left\lfloor \frac{a + \tau}{2\tau} \right\rfloor, \qquad
        \tau = \sqrt{\frac{3Q}{2(Q - 1)}}

    It takes a complex tensor of any shape. Its derivative is one.

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.Modulo(4)(torch.tensor(2.0 + 0.5j))
    tensor(-0.8284+0.5000j)
    """

    def __init__(self, qam: int = 16) -> None:
        super().__init__()
        constellation = QAM(qam)
        self.tau = constellation.side * constellation.spacing / 2

    def forward(self, z: Tensor) -> Tensor:
        return fold(z, self.tau)


def fold(z: Tensor, tau: Tensor | float) -> Tensor:
    """`Modulo` with any half period τ: a number, or a tensor that broadcasts against z."""
    parts = torch.view_as_real(z.resolve_conj()) if z.is_complex() else z
    period = 2 * tau[..., None] if isinstance(tau, Tensor) and z.is_complex() else 2 * tau
    shift = period * torch.floor(parts.detach() / period + 0.5)
    return z - (torch.view_as_complex(shift) if z.is_complex() else shift)


def half_periods(stream_qam: Tensor, folded: Tensor, dtype: torch.dtype) -> Tensor:
    """Each stream's τ, [..., D, 1] and of the real type `dtype`, as `fold` takes it for signals [..., D, N]."""
    sizes = stream_qam.double()
    return (1.5 * sizes / (sizes - 1)).sqrt().where(folded, NEVER_FOLDS).to(dtype)[..., None]


def sent_feedback(design: Design) -> Tensor:
    """U, with zeros in the rows of the streams that are off: those have nothing to subtract from."""
    return design.feedback * design.active.gather(-1, design.order)[..., None]


class THPEncoder(nn.Module):
    r"""The Tomlinson-Harashima encoder: each stream subtracts the interference of the streams encoded before it.

    .. math::

        x_k = \operatorname{mod}\Big(s_{\mathrm{order}[k]} - \sum_{l<k} U_{kl} x_l\Big)

    The modulo keeps the power of x bounded. Each stream has the modulo of its own constellation, or none if it is not
    `folded`. A linear design only has its symbols put in order. A stream that is off sends zeros, whatever its symbols.

    Shapes: a call takes (design, symbols [..., D, N]), for N channel uses and in the users' order. It returns x [...,
    D, N] in encoding order.

    >>> import torch
    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.THPEncoder()(design, thp.QAM(16)(torch.randint(16, (3, 8, 100)))).shape
    torch.Size([3, 8, 100])
    """

    def forward(self, design: Design, symbols: Tensor) -> Tensor:
        streams = sum(design.streams)
        if symbols.ndim < 2 or symbols.shape[-2] != streams or not symbols.is_complex():
            raise ValueError(
                f"symbols must be complex, [..., {streams} streams, channel uses], but are {symbols.dtype} "
                f"of shape {list(symbols.shape)}. QAM maps labels or bits to symbols."
            )
        ordered = take_rows(symbols.to(design.feedback.dtype) * design.active[..., None], design.order)
        if not design.modulo:
            return ordered
        tau = half_periods(design.stream_qam, design.folded, ordered.real.dtype)
        taus = take_rows(tau, design.order).split(1, -2)
        feedback = sent_feedback(design)
        encoded = []
        waiting = ordered  # the streams still to be encoded, less the interference of those before them
        for k, own_tau in enumerate(taus):
            encoded.append(fold(waiting[..., :1, :], own_tau))
            waiting = torch.addcmul(waiting[..., 1:, :], feedback[..., k + 1 :, k : k + 1], encoded[k], value=-1)
        return torch.cat(encoded, -2)
