"""The two ends of the link, and the air between them."""

import torch
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.encoder import THPEncoder, fold, half_periods
from thp_torch.support.tensors import complex_noise, stack_streams


class Transmitter(nn.Module):
    """T W x: symbols [..., D, N] in the users' order to the antennas' signals [..., tx_antennas, N]."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = THPEncoder()

    def forward(self, design: Design, symbols: Tensor) -> Tensor:
        return design.tx_analog @ (design.tx_digital @ self.encoder(design, symbols))


def propagate(csi: CSI, signal: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """y_m = (H̄_m + σ_e ΔH) signal + n, with one draw of ΔH for the call.

    Shapes: signal [..., tx_antennas, N] to [..., users, rx_antennas, N].
    """
    antennas = csi.channel.shape[-1]
    if signal.ndim < 2 or signal.shape[-2] != antennas:
        raise ValueError(f"signal must be [..., {antennas} antennas, uses], but is {list(signal.shape)}.")
    channel = csi.sample_channel(generator)
    clean = (channel.flatten(-3, -2) @ signal).unflatten(-2, channel.shape[-3:-1])
    return clean + csi.noise_std[..., None, None] * complex_noise(clean, generator)


class Receiver(nn.Module):
    """mod(P_m F_m y_m / rx_gain), with no modulo on a stream that is not `folded`.

    Shapes: received [..., users, rx_antennas, N] to symbol estimates [..., D, N] in the users' order.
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
