"""Square QAM with the Gray labels of 3GPP TS 38.211, and its slicer."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from thp_torch.support.export import require
from thp_torch.support.tensors import check_finite, drawn_by
from thp_torch.system import check_qam


class QAM(nn.Module):
    """A square, Gray-labelled QAM of unit mean power. A call turns integer labels [...] into complex points [...].

    A label's bits are read from the most significant. Those in even places choose the real part and
    those in odd places the imaginary part, as in Sionna.

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.QAM(4)(torch.tensor([0, 1])) * 2**0.5
    tensor([1.0000+1.0000j, 1.0000-1.0000j])
    """

    def __init__(self, order: int = 16) -> None:
        super().__init__()
        self.order = check_qam(order)
        self.bits_per_symbol = self.order.bit_length() - 1
        self.side = math.isqrt(self.order)
        self.spacing = math.sqrt(6 / (self.order - 1))

    def forward(self, labels: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        message = f"labels must be integers from 0 to {self.order - 1}. For bits, use map_bits."
        if labels.is_floating_point() or labels.is_complex():
            raise ValueError(message)
        require(~((labels < 0) | (labels >= self.order)), message)
        return self.points(dtype, labels.device)[labels.long()]

    def points(self, dtype: torch.dtype = torch.complex64, device: torch.device | None = None) -> Tensor:
        """[order]: the point of each label."""
        signs = 1 - 2 * self.to_bits(torch.arange(self.order, device=device)[:, None])
        amplitude = signs[:, -2:]
        for depth, pair in enumerate(reversed(signs.split(2, -1)[:-1]), start=1):
            amplitude = pair * (2**depth - amplitude)
        return torch.view_as_complex(amplitude.to(dtype.to_real()) * (self.spacing / 2))

    def to_bits(self, labels: Tensor) -> Tensor:
        """[..., N] to [..., N · bits_per_symbol]."""
        return (labels[..., None] // self._weights(labels.device) % 2).flatten(-2)

    def map_bits(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Zeros and ones [..., N · bits_per_symbol] to points [..., N]."""
        if bits.ndim == 0 or bits.shape[-1] % self.bits_per_symbol:
            raise ValueError(
                f"bits must be zeros and ones, a multiple of {self.bits_per_symbol} along the last axis; "
                f"got shape {list(bits.shape)}."
            )
        require((bits == 0) | (bits == 1), "bits must be zeros and ones.")
        groups = bits.long().unflatten(-1, (-1, self.bits_per_symbol))
        return self((groups * self._weights(bits.device)).sum(-1), dtype)

    def random_labels(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Uniform labels, on the generator's device."""
        device = generator.device if generator else None
        return torch.randint(self.order, tuple(shape), device=device, **drawn_by(generator))

    def extra_repr(self) -> str:
        return str(self.order)

    def _weights(self, device: torch.device) -> Tensor:
        return 2 ** torch.arange(self.bits_per_symbol - 1, -1, -1, device=device)


class Slicer(nn.Module):
    r"""The hard decision: the label of the nearest point of the constellation.

    .. math::

        \text{label} = \operatorname*{arg\,min}_i \, |z - s_i|

    Shapes: complex [...] to integers [...].

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.Slicer(16)(thp.QAM(16)(torch.tensor([3, 12])) + 0.1)
    tensor([ 3, 12])
    """

    def __init__(self, qam: int = 16) -> None:
        super().__init__()
        self.qam = QAM(qam)

    def forward(self, estimates: Tensor) -> Tensor:
        check_finite("estimates", estimates)
        label_of_cell = self._cell(self.qam.points(device=estimates.device)).argsort()
        return label_of_cell[self._cell(estimates)]

    def _cell(self, z: Tensor) -> Tensor:
        side = self.qam.side
        index = (torch.view_as_real(z.resolve_conj()) / self.qam.spacing + side / 2).clamp(0, side - 1).long()
        return index[..., 0] * side + index[..., 1]
