"""What a design does on a channel, in closed form."""

from typing import NamedTuple

from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.power import check_power
from thp_torch.structure.streams import stack_streams
from thp_torch.support.tensors import abs2, energy, take_rows


class Response(NamedTuple):
    """Stream k's error, given x, is Gaussian: mean (leakage x)_k, variance noise_k + error_k ‖beams x‖².

    Rows are in the users' order, and columns in encoding order.
    """

    leakage: Tensor  # GB − U, [..., D, D]
    noise: Tensor  # σ² ‖row of PF‖², [..., D]
    error: Tensor  # σ_e² ‖row of PF‖², [..., D]
    beams: Tensor  # B = TW, [..., tx_antennas, D]

    def own(self, order: Tensor) -> Tensor:
        """[..., D]: the leakage of each stream into itself, which is its gain less 1."""
        return self.leakage.gather(-1, order.argsort(-1).expand(self.leakage.shape[:-1])[..., None])[..., 0]

    @property
    def mse(self) -> Tensor:
        """[..., D], with E[xxᴴ] = I."""
        return abs2(self.leakage).sum(-1) + self.noise + self.error * energy(self.beams)[..., None]


def check_pair(design: Design, csi: CSI) -> None:
    """Refuse a design and CSI of different sizes, and warn if their powers differ."""
    check_sizes(design, csi)
    check_power(design, csi)


def check_sizes(design: Design, csi: CSI) -> None:
    """Refuse a design and CSI of different sizes or precisions."""
    if not (isinstance(design, Design) and isinstance(csi, CSI)):
        raise TypeError(f"Expected a Design, then a CSI; got {type(design).__name__}, {type(csi).__name__}.")
    users, _, rx_antennas = design.rx_analog.shape[-3:]
    expected = [*design.batch_shape, users, rx_antennas, design.tx_analog.shape[-2]]
    found = list(csi.channel.shape)
    batches = zip(reversed(expected[:-3]), reversed(found[:-3]), strict=False)
    if expected[-3:] != found[-3:] or not all(a == 1 or b == 1 or a == b for a, b in batches):
        raise ValueError(f"The design is for channels of shape {expected}, but the CSI has {found}.")
    if design.tx_digital.dtype != csi.channel.dtype:
        raise ValueError(
            f"The design is {design.tx_digital.dtype} and the CSI {csi.channel.dtype}. Convert one with .to()."
        )


def respond(design: Design, csi: CSI, unbiased: bool) -> Response:
    """The response at the output of P, or, if `unbiased`, after the division by `rx_gain`."""
    combiners = design.rx_digital @ design.rx_analog
    beams = design.tx_analog @ design.tx_digital

    def by_stream(rows: Tensor) -> Tensor:
        rows = stack_streams(rows, design.streams)
        return rows / design.rx_gain[..., None] if unbiased else rows

    def power_through(std: Tensor) -> Tensor:
        return energy(by_stream(combiners * std[..., None, None])[..., None, :])

    received = by_stream(combiners @ csi.channel) @ beams
    leakage = received - take_rows(design.feedback, design.order.argsort(-1))
    return Response(leakage, power_through(csi.noise_std), power_through(csi.error_std), beams)


def mse(design: Design, csi: CSI) -> Tensor:
    r"""Each stream's mean squared error, in closed form, [..., D] in the users' order. Differentiable.

    .. math::

        \mathrm{MSE}_k = \|(P F \bar{H} \, T W - U)_k\|^2 + \|(P F)_k\|^2 \, (\sigma^2 + \sigma_e^2 \, \|T W\|^2)

    The index k picks a row. The first term is the interference that is left, and the second is the noise and the CSI
    error. As in the paper, the encoded symbols count as uncorrelated and of unit power.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.mse(design, csi).shape
    torch.Size([3, 8])
    """
    check_pair(design, csi)
    return unchecked_mse(design, csi)


def unchecked_mse(design: Design, csi: CSI) -> Tensor:
    """`mse`, for a pair that the library made itself."""
    return respond(design, csi, unbiased=False).mse
