"""The base station's half of a link on Sionna's resource grid."""

from typing import Any

from torch import Tensor, nn

from thp_torch.csi import CSI, Level
from thp_torch.design import Design
from thp_torch.link.modulation import map_bits
from thp_torch.link.pilots import Pilots
from thp_torch.link.power import back_off
from thp_torch.link.qam import QAM
from thp_torch.link.transceiver import Transmitter
from thp_torch.sionna.grid import GridLayout
from thp_torch.sionna.receiver import DEFAULT_PILOTS, Control, SionnaReceiver
from thp_torch.sionna.tensors import error_by_user, from_sionna, noise_variance
from thp_torch.solvers.base import Precoder
from thp_torch.structure.streams import first_streams
from thp_torch.structure.subbands import grouped


class SionnaTransmitter(nn.Module):
    """A base station on Sionna's resource grid, to stand before its `ApplyOFDMChannel`.

    `design` works from an estimate of the channel. `send`, which is also what a call does, places the pilots beside the
    data. The users' half is a `SionnaReceiver`.

    Args:
        resource_grid: Sionna's. It may have guards and a DC null, but no pilot pattern.
        power: what every subcarrier really sends. The default is the number of streams, as for Sionna's precoders.
        pilots: their number in each of the precoder's subbands.

    Shapes are Sionna's. A channel h_freq is [batch, users, rx_antennas, 1, tx_antennas, symbols, fft_size], and the
    grid that is sent is [batch, 1, tx_antennas, symbols, fft_size].

    >>> import torch
    >>> import thp_torch as thp
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> system, grid = thp.System(), ResourceGrid(num_ofdm_symbols=14, fft_size=12, subcarrier_spacing=120e3)
    >>> link = thp.SionnaTransmitter(thp.Accelerated(system, 5, subband=12), grid)
    >>> design = link.design(torch.randn(2, 4, 8, 1, 32, 1, 12, dtype=torch.complex64), no=0.1)
    >>> sent, control = link.send(design, torch.randint(2, (2, 1, 8, 4 * link.num_data_symbols)))
    >>> sent.shape
    torch.Size([2, 1, 32, 14, 12])
    """

    resource_grid: Any = None

    def __init__(
        self, precoder: Precoder, resource_grid: Any, *, power: float | None = None, pilots: int = DEFAULT_PILOTS
    ) -> None:
        super().__init__()
        self.precoder, self.transmitter = precoder, Transmitter()
        self.power = precoder.system.total_streams if power is None else power
        if resource_grid is not None:
            self._layout = GridLayout.of(resource_grid, precoder.subband, pilots)
            self.pilots = Pilots(precoder.system, pilots)
            vars(self)["resource_grid"] = resource_grid  # a module of Sionna's, which is no part of this one's state

    def forward(self, design: Design, x: Tensor) -> tuple[Tensor, Control]:
        return self.send(design, x)

    @property
    def layout(self) -> GridLayout:
        """Where the pilots and the data lie."""
        if self.resource_grid is None:
            raise ValueError("This needs a grid. Make the link with SionnaTransmitter(precoder, resource_grid).")
        return self._layout

    @property
    def num_data_symbols(self) -> int:
        """N, the data symbols of each stream in a slot."""
        return len(self.layout.data)

    def csi(self, estimate: Tensor | CSI, no: Level, error_std: Level = 0.0) -> CSI:
        """What the base station knows, on the subcarriers in use and at this link's power.

        `estimate` is shaped like Sionna's h_freq, of which the last symbol is taken. Or it is a wideband CSI
        [batch, subcarriers], such as a `forecast`, which brings its own `error_std`. It may cover the whole FFT.
        """
        channel = estimate.channel if isinstance(estimate, CSI) else from_sionna(estimate, symbol=-1)
        carriers, fft_size = self.layout.carriers, self.layout.fft_size
        if channel.ndim != 5 or channel.shape[1] not in (fft_size, len(carriers)):
            raise ValueError(
                f"The estimate must have one batch axis and {fft_size} subcarriers, or the {len(carriers)} in use; "
                f"its channel is {list(channel.shape)}."
            )
        batch, subcarriers, users = channel.shape[:3]
        error_std = estimate.error_std if isinstance(estimate, CSI) else error_by_user(error_std, batch, users)
        whole = CSI(channel, self.power, noise_variance(no, batch, users, subcarriers).sqrt(), error_std, wideband=True)
        return whole if subcarriers == len(carriers) else whole.select_subcarriers(carriers)

    def design(self, estimate: Tensor | CSI, no: Level, error_std: Level = 0.0) -> Design:
        """The precoder's design for `csi(...)`. Give it a QAM for each user with `with_qam`, if you like."""
        return self.precoder(self.csi(estimate, no, error_std))

    def send(self, design: Design, x: Tensor) -> tuple[Tensor, Control]:
        """The antennas' grid [batch, 1, tx_antennas, symbols, fft_size] with its pilots, and what is signalled.

        x holds each stream's N data symbols, [batch, 1, D, N]; or its bits, [batch, 1, D, N · b] as for `map_bits`.
        Where a stream is off, they are not sent: see `carries`. The design is backed off here.
        """
        layout, streams = self.layout, sum(design.streams)
        qam = self._checked_qam(design)
        length = self.num_data_symbols * (1 if x.is_complex() else QAM(design.qam).bits_per_symbol)
        if x.shape != (len(qam), 1, streams, length):
            raise ValueError(f"x must be [batch, 1, D, data] = {[len(qam), 1, streams, length]}; got {list(x.shape)}.")
        is_per_antenna = design.power_limit == "antenna"  # that limit ties all the subcarriers together
        groups = (back_off(design) if is_per_antenna else design).select_subcarriers(slice(None, None, layout.subband))
        groups, x = groups if is_per_antenna else back_off(groups), x.to(design.order.device)
        symbols = x[:, 0] if x.is_complex() else map_bits(design.select_subcarriers(0), x)[:, 0]
        elements = symbols.new_zeros(len(qam), streams, layout.symbols * len(layout.carriers))
        elements = elements.index_copy(-1, layout.data.to(x.device), symbols).unflatten(-1, (layout.symbols, -1))
        by_group = grouped(elements, layout.subband, 3).permute(0, 3, 1, 2, 4).flatten(-2)
        sent = self.transmitter(groups, by_group).unflatten(-1, (layout.symbols, -1)).permute(0, 2, 3, 1, 4)
        sent = sent.flatten(-2)[..., : len(layout.carriers)].flatten(-2)  # [batch, tx_antennas, elements]
        pilots = (
            self.pilots.send(groups.with_qam(qam[:, None, first_streams(design.streams)]))
            .signal.transpose(1, 2)
            .flatten(-2)
        )
        grid = layout.on_grid(sent.index_copy(-1, layout.pilots.flatten().to(x.device), pilots))
        return grid[:, None], Control(
            design.rx_analog[:, 0], qam, groups.active, groups.folded if design.modulo else None
        )

    def carries(self, design: Design) -> Tensor:
        """[batch, 1, D, N]: which data symbols are really sent. The rate objective switches weak streams off."""
        return design.active[:, self.layout.data_subcarriers].mT[:, None]

    def make_receiver(self, degree: int = 2) -> SionnaReceiver:
        """The users' half for this grid, subband and number of pilots."""
        layout, system = self.layout, self.precoder.system
        return SionnaReceiver(
            system, self.resource_grid, subband=layout.subband, pilots=self.pilots.uses, degree=degree
        )

    def _checked_qam(self, design: Design) -> Tensor:
        """Each stream's QAM [batch, D], of a design that fits the grid."""
        layout = self.layout
        if not design.wideband or design.batch_shape[1:] != (len(layout.carriers),) or design.subband % layout.subband:
            raise ValueError(
                f"The design must be for [batch, {len(layout.carriers)} subcarriers] in subbands of {layout.subband}; "
                f"got {design} with subband={design.subband}. Take it from this link's `design`."
            )
        if (design.stream_qam != design.stream_qam[:, :1]).any():
            raise ValueError("A user has one QAM on the whole grid. Give with_qam [users] or [batch, users].")
        return design.stream_qam[:, 0]
