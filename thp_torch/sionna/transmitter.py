"""The base station's half of a link on Sionna's resource grid."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from thp_torch.csi import CSI, Level
from thp_torch.design import Design
from thp_torch.link.modulation import map_bits
from thp_torch.link.pilots import Pilots, send_in_groups
from thp_torch.link.power import back_off
from thp_torch.link.qam import QAM
from thp_torch.link.transceiver import Transmitter
from thp_torch.sionna.grid import GridLayout
from thp_torch.sionna.receiver import DEFAULT_PILOTS, Control, SionnaReceiver
from thp_torch.sionna.tensors import error_by_user, from_sionna, noise_variance
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.solvers.custom import Function
from thp_torch.structure.streams import first_streams
from thp_torch.structure.subbands import grouped, on_subcarriers
from thp_torch.system import System

DEFAULT_SUBBAND = 24


class SionnaTransmitter(nn.Module):
    """A base station on Sionna's resource grid, to stand before its `ApplyOFDMChannel`.

    `design` works from an estimate of the channel. `send`, which is also what a call does, places the pilots beside the
    data. The users' half is a `SionnaReceiver`.

    Args:
        precoder: a module, or your function from a wideband CSI to a Design or to beams.
        resource_grid: Sionna's. It may have guards and a DC null, but no pilot pattern.
        power: what every subcarrier really sends. The default is the number of streams, as for Sionna's precoders.
        pilots: their number in each subband.
        subband: the number of neighbouring subcarriers for which a user learns one filter. The default is the
            precoder's `rx_subband` or `subband`, and 24 if it has neither.
        phase_pilots: the number in each OFDM symbol by which the users track its phase, as with NR's PT-RS.
        system: the sizes, if `precoder` is a function and they are not the paper's.

    Shapes are Sionna's. A channel h_freq is [batch, users, rx_antennas, 1, tx_antennas, symbols, fft_size], and the
    grid that is sent is [batch, 1, tx_antennas, symbols, fft_size].

    >>> import torch
    >>> import thp_torch as thp
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> system, grid = thp.System(), ResourceGrid(num_ofdm_symbols=14, fft_size=12, subcarrier_spacing=120e3)
    >>> link = thp.SionnaTransmitter(thp.Accelerated(system, 5, rx_subband=12), grid)
    >>> design = link.design(torch.randn(2, 4, 8, 1, 32, 1, 12, dtype=torch.complex64), no=0.1)
    >>> sent, control = link.send(design, torch.randint(2, (2, 1, 8, 4 * link.num_data_symbols)))
    >>> sent.shape
    torch.Size([2, 1, 32, 14, 12])
    """

    resource_grid: Any = None
    _phase_pilots = 0

    def __init__(
        self,
        precoder: Precoder | Callable[[CSI], Any],
        resource_grid: Any,
        *,
        power: float | None = None,
        pilots: int = DEFAULT_PILOTS,
        subband: int | None = None,
        phase_pilots: int = 0,
        system: System | None = None,
    ) -> None:
        super().__init__()
        if not callable(precoder):
            raise TypeError(f"precoder must be a module or a function of the CSI; got {type(precoder).__name__}.")
        system = system or getattr(precoder, "system", None) or System()
        self.precoder = precoder if isinstance(precoder, Precoder) else Function(system, precoder)
        self.transmitter = Transmitter()
        self.power = self.precoder.system.total_streams if power is None else power
        if resource_grid is not None:
            group = options_of(self.precoder).group
            subband = subband or (group if group > 1 else DEFAULT_SUBBAND)
            self._layout = GridLayout.of(resource_grid, subband, pilots, phase_pilots)
            self._phase_pilots = phase_pilots
            self.pilots = Pilots(self.precoder.system, pilots)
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
        carriers = self.layout.carriers
        fft_size = self.layout.fft_size
        in_use = self.resource_grid.num_effective_subcarriers
        if channel.ndim != 5 or channel.shape[1] not in (fft_size, in_use, len(carriers)):
            raise ValueError(
                f"The estimate must have one batch axis and {fft_size} subcarriers, or the {in_use} in use; "
                f"its channel is {list(channel.shape)}."
            )
        batch, subcarriers, users = channel.shape[:3]
        error_std = estimate.error_std if isinstance(estimate, CSI) else error_by_user(error_std, batch, users)
        whole = CSI(channel, self.power, noise_variance(no, batch, users, subcarriers).sqrt(), error_std, wideband=True)
        has_guards = subcarriers == fft_size and fft_size != len(carriers)
        return whole.select_subcarriers(carriers if has_guards else slice(len(carriers)))

    def design(self, estimate: Tensor | CSI, no: Level, error_std: Level = 0.0) -> Design:
        """The precoder's design for `csi(...)`. Give it a QAM for each user with `with_qam`, if you like."""
        return self.precoder(self.csi(estimate, no, error_std))

    def send(self, design: Design, x: Tensor) -> tuple[Tensor, Control]:
        """The antennas' grid [batch, 1, tx_antennas, symbols, fft_size] with its pilots, and what is signalled.

        x holds each stream's N data symbols, [batch, 1, D, N]; or its bits, [batch, 1, D, N · b] as for `map_bits`.
        Where a stream is off, they are not sent: see `carries`. The design is backed off here.
        """
        layout = self.layout
        design = self._fitted(design)
        batch = design.batch_shape[0]
        streams = sum(design.streams)
        length = self.num_data_symbols * (1 if x.is_complex() else QAM(design.qam).bits_per_symbol)
        if x.shape != (batch, 1, streams, length):
            raise ValueError(f"x must be [batch, 1, D, data] = {[batch, 1, streams, length]}; got {list(x.shape)}.")
        design = back_off(design)
        x = x.to(design.order.device)
        qam = design.stream_qam[:, 0]
        symbols = x[:, 0] if x.is_complex() else map_bits(design.select_subcarriers(0), x)[:, 0]

        # The data and the phase pilots are precoded on the whole grid, with zeros in the other pilots' places.
        elements = symbols.new_zeros(batch, streams, layout.symbols * len(layout.carriers))
        elements[..., layout.phase_pilots] = layout.phase_pilot_values(streams).to(elements)
        elements = elements.index_copy(-1, layout.data.to(x.device), symbols).unflatten(-1, (layout.symbols, -1))
        sent = self.transmitter(design, elements.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).flatten(-2)

        with_sizes = design.with_qam(qam[:, None, first_streams(design.streams)])
        pilots = send_in_groups(self.pilots, with_sizes, layout.pilot_subcarriers(batch).to(x.device)).signal
        sent = sent.index_copy(-1, layout.pilots.flatten().to(x.device), pilots.transpose(1, 2).flatten(-2))

        active = grouped(design.active, layout.subband, 1).any(2)
        folded = grouped(design.folded, layout.subband, 1).any(2) if design.modulo else None
        return layout.on_grid(sent)[:, None], Control(design.rx_analog[:, 0], qam, active, folded)

    def carries(self, design: Design) -> Tensor:
        """[batch, 1, D, N]: which data symbols are really sent.

        The rate objective switches weak streams off. A stream is on in a subband if the design has it on for most of
        that subband.
        """
        return self._fitted(design).active[:, self.layout.data_subcarriers].mT[:, None]

    def make_receiver(self, degree: int = 2, *, phase_noise_deg: float = 0.0) -> SionnaReceiver:
        """The users' half for this grid, subband and number of pilots."""
        return SionnaReceiver(
            self.precoder.system,
            self.resource_grid,
            subband=self.layout.subband,
            pilots=self.pilots.uses,
            degree=degree,
            phase_pilots=self._phase_pilots,
            phase_noise_deg=phase_noise_deg,
        )

    def _fitted(self, design: Design) -> Design:
        """`design` on the grid's subcarriers, with the same streams on, and folded, throughout each subband."""
        count = len(self.layout.carriers)
        subband = self.layout.subband
        is_wideband = isinstance(design, Design) and design.wideband and len(design.batch_shape) == 2
        if not is_wideband or design.subcarriers not in (count, self.resource_grid.num_effective_subcarriers):
            raise ValueError(
                f"The design must be wideband, for [batch, {count} subcarriers]; got {design}. Make it for this link's "
                "`csi`."
            )
        if (design.stream_qam != design.stream_qam[:, :1]).any():
            raise ValueError("A user has one QAM on the whole grid. Give with_qam [users] or [batch, users].")
        if (design.rx_analog != design.rx_analog[:, :1]).any():
            raise ValueError(
                "A user has one analog combiner on the whole grid, but this design's differ by subcarrier."
            )
        design = design.select_subcarriers(slice(count)).with_fields(
            subband=design.subband, rx_subband=design.rx_subband
        )
        subcarriers_on = grouped(design.active, subband, 1).sum(2)
        subcarriers_sending = grouped(design.active.any(-1, keepdim=True), subband, 1).sum(2)
        is_mostly_on = 2 * subcarriers_on > subcarriers_sending
        active = design.active & on_subcarriers(is_mostly_on, subband, 1, count)
        if design.plain is None:
            return design.with_fields(active=active)
        folded = on_subcarriers(grouped(design.folded, subband, 1).any(2), subband, 1, count)
        return design.with_fields(active=active, plain=~folded)
