"""The two ends of the link, and the air between them."""

import torch
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import THPEncoder, fold, half_periods
from thp_torch.structure.streams import stack_streams
from thp_torch.support.tensors import complex_noise


class Transmitter(nn.Module):
    r"""The base station: the `THPEncoder`, the digital precoder W, and the analog precoder T.

    .. math::

        \text{signal} = T \, W \, x

    Shapes: a call takes (design, symbols [..., D, N]) in the users' order, and returns the antennas' signal [...,
    tx_antennas, N].

    >>> import torch
    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> sent = thp.Transmitter()(design, thp.QAM(16)(torch.randint(16, (3, 8, 100))))
    >>> sent.shape
    torch.Size([3, 32, 100])
    """

    def __init__(self) -> None:
        super().__init__()
        self.encoder = THPEncoder()

    def forward(self, design: Design, symbols: Tensor) -> Tensor:
        return design.tx_analog @ (design.tx_digital @ self.encoder(design, symbols))


def propagate(csi: CSI, signal: Tensor, generator: torch.Generator | None = None) -> Tensor:
    r"""Send a signal over the channel, with noise and with one draw of the CSI's error ΔH for the whole call.

    .. math::

        y_m = (\bar{H}_m + \sigma_{e,m} \Delta H_m) \cdot \text{signal} + n_m

    Shapes: signal [..., tx_antennas, N] to [..., users, rx_antennas, N].

    >>> import torch
    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> sent = thp.Transmitter()(design, thp.QAM(16)(torch.randint(16, (3, 8, 100))))
    >>> thp.propagate(csi, sent).shape
    torch.Size([3, 4, 8, 100])
    """
    antennas = csi.channel.shape[-1]
    if signal.ndim < 2 or signal.shape[-2] != antennas:
        raise ValueError(f"signal must be [..., {antennas} antennas, uses], but is {list(signal.shape)}.")
    channel = csi.sample_channel(generator)
    clean = (channel.flatten(-3, -2) @ signal).unflatten(-2, channel.shape[-3:-1])
    return clean + csi.noise_std[..., None, None] * complex_noise(clean, generator)


class Receiver(nn.Module):
    r"""Every user's receiver: the analog combiner F, the digital filter P, and the modulo.

    .. math::

        \hat{s}_m = \operatorname{mod}(P_m F_m y_m \, / \, \text{rx\_gain})

    A stream that is not `folded` has no modulo.

    Shapes: a call takes (design, received [..., users, rx_antennas, N]), and returns symbol estimates [..., D, N] in
    the users' order.

    >>> import torch
    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> sent = thp.Transmitter()(design, thp.QAM(16)(torch.randint(16, (3, 8, 100))))
    >>> thp.Receiver()(design, thp.propagate(csi, sent)).shape
    torch.Size([3, 8, 100])
    """

    def forward(self, design: Design, received: Tensor) -> Tensor:
        users, _, antennas = design.rx_analog.shape[-3:]
        if received.shape[-3:-1] != (users, antennas):
            raise ValueError(
                f"received must be [..., {users} users, {antennas} antennas, channel uses], "
                f"but is {list(received.shape)}."
            )
        combined = stack_streams(design.rx_digital @ design.rx_analog @ received, design.streams)
        estimates = combined / design.rx_gain[..., None]
        if not design.modulo:
            return estimates
        return fold(estimates, half_periods(design.stream_qam, design.folded, design.rx_gain.dtype))
