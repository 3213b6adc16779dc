"""Sionna's tensors in and out. Nothing here imports Sionna."""

import warnings
from collections.abc import Callable
from itertools import accumulate
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from thp_torch.channels.sionna_receiver import DEFAULT_PILOTS, Control, SionnaReceiver
from thp_torch.csi import CSI, Level
from thp_torch.design import Design
from thp_torch.link.grid import GridLayout
from thp_torch.link.modulation import map_bits
from thp_torch.link.pilots import Pilots
from thp_torch.link.power import back_off
from thp_torch.link.qam import QAM, Slicer
from thp_torch.link.soft import Demapper, equivalent_channel
from thp_torch.link.transceiver import Receiver, Transmitter
from thp_torch.solvers.base import Precoder
from thp_torch.support.subbands import grouped
from thp_torch.support.tensors import as_tensor, fits_into

OFF_GRID, NOTABLE_DRIFT = 1e-3, 0.01


def from_sionna(h_freq: Tensor | ArrayLike, symbol: int | None = None) -> Tensor:
    """Sionna's [batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier] as wideband channels.

    It may be a NumPy array. The ray tracer's response has no batch axis, and is taken as a batch of one.
    Returns [batch, symbols, subcarriers, users, rx_antennas, tx_antennas], with no symbol axis if one is picked.

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.from_sionna(torch.ones(2, 4, 8, 1, 32, 14, 12, dtype=torch.complex64), symbol=0).shape
    torch.Size([2, 12, 4, 8, 32])
    """
    h_freq = as_tensor(h_freq)
    h_freq = h_freq[None] if h_freq.ndim == 6 else h_freq
    if h_freq.ndim != 7 or h_freq.shape[3] != 1:
        raise ValueError(
            "h_freq must be [batch, rx, rx_ant, 1 tx, tx_ant, symbol, subcarrier], but is "
            f"{list(h_freq.shape)}. Pick one base station with h_freq[:, :, :, b : b + 1]."
        )
    channels = h_freq[:, :, :, 0].permute(0, 4, 5, 1, 2, 3)
    return channels if symbol is None else channels[:, symbol]


class DriftingCSI(CSI):
    """The CSI of a grid's first OFDM symbol, with the channel of every symbol for the demapper."""

    symbols: Tensor  # [batch, subcarriers, symbols, users, rx, tx]

    def with_channel(self, channel: Tensor | ArrayLike, error_std: Level | None = None) -> Self:
        """Every symbol's channel moves with the first one's. A channel of another shape has no drift."""
        changed = super().with_channel(channel, error_std)
        first = changed.channel[:, :, None] if changed.channel.shape == self.channel.shape else None
        drift = self.symbols - self.channel[:, :, None]
        vars(changed)["symbols"] = changed.channel.unsqueeze(-4) if first is None else first + drift.to(first)
        return changed

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed = super()._map(change)
        vars(changed)["symbols"] = change(self.symbols)
        return changed


class SionnaPrecoder(nn.Module):
    """A hybrid precoder on Sionna's resource grids, to stand before its `ApplyOFDMChannel`.

    With a `resource_grid` it is a real base station. `design` works from an estimate of the channel, and `send` places
    `pilots` in each of the precoder's subbands, beside the data. The users' half is a `SionnaReceiver`.

    Without one, a call and `demap` make an ideal link, whose users are handed their filters. One design, made from the
    first OFDM symbol of `h_freq`, serves the whole grid; with `each_symbol` every symbol has its own. If the channel
    drifts away from the design, the LLRs count that as noise. Every subcarrier really sends `power`. The default is the
    number of streams, which is what Sionna's own precoders send.

    Shapes are Sionna's. A channel h_freq is [batch, users, rx_antennas, 1, tx_antennas, symbols, fft_size], and the
    grid that is sent is [batch, 1, tx_antennas, symbols, fft_size].

    >>> import torch
    >>> import thp_torch as thp
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> system, grid = thp.System(), ResourceGrid(num_ofdm_symbols=14, fft_size=12, subcarrier_spacing=120e3)
    >>> link = thp.SionnaPrecoder(thp.Accelerated(system, 5, subband=12), resource_grid=grid)
    >>> design = link.design(torch.randn(2, 4, 8, 1, 32, 1, 12, dtype=torch.complex64), no=0.1)
    >>> sent, control = link.send(design, torch.randint(2, (2, 1, 8, 4 * link.num_data_symbols)))
    >>> sent.shape
    torch.Size([2, 1, 32, 14, 12])
    """

    each_symbol = False
    resource_grid: Any = None

    def __init__(
        self,
        precoder: Precoder,
        power: float | None = None,
        *,
        each_symbol: bool = False,
        resource_grid: Any = None,
        pilots: int = DEFAULT_PILOTS,
    ) -> None:
        super().__init__()
        self.precoder, self.each_symbol = precoder, each_symbol
        self.power = precoder.system.total_streams if power is None else power
        self.transmitter, self.receiver = Transmitter(), Receiver()
        if resource_grid is not None:
            if each_symbol:
                raise ValueError("Pilots serve a whole slot, so a resource_grid has one design. Leave out each_symbol.")
            self._layout = GridLayout.of(resource_grid, precoder.subband, pilots)
            self.pilots = Pilots(precoder.system, pilots)
            vars(self)["resource_grid"] = resource_grid  # a module of Sionna's, which is no part of this one's state

    @property
    def layout(self) -> GridLayout:
        """Where the pilots and the data lie."""
        if self.resource_grid is None:
            raise ValueError("This needs a grid. Make the link with SionnaPrecoder(precoder, resource_grid=...).")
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
        error_std = estimate.error_std if isinstance(estimate, CSI) else _error_by_user(error_std, batch, users)
        whole = CSI(
            channel, self.power, _noise_variance(no, batch, users, subcarriers).sqrt(), error_std, wideband=True
        )
        return whole if subcarriers == len(carriers) else whole._map(lambda field: field[:, carriers])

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
        groups = (back_off(design) if is_per_antenna else design)._map(lambda field: field[:, :: layout.subband])
        groups = groups.with_fields(subband=1) if is_per_antenna else back_off(groups.with_fields(subband=1))
        symbols = x[:, 0] if x.is_complex() else map_bits(design._map(lambda field: field[:, 0]), x[:, 0])
        elements = symbols.new_zeros(len(qam), streams, layout.symbols * len(layout.carriers))
        elements = elements.index_copy(-1, layout.data.to(x.device), symbols).unflatten(-1, (layout.symbols, -1))
        by_group = grouped(elements, layout.subband, 3).permute(0, 3, 1, 2, 4).flatten(-2)
        sent = self.transmitter(groups, by_group).unflatten(-1, (layout.symbols, -1)).permute(0, 2, 3, 1, 4)
        sent = sent.flatten(-2)[..., : len(layout.carriers)].flatten(-2)  # [batch, tx_antennas, elements]
        pilots = self.pilots.send(groups.with_qam(qam[:, None, _firsts(design)])).signal.transpose(1, 2).flatten(-2)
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

    def forward(
        self, x: Tensor, h_freq: Tensor, no: Level, error_std: Level = 0.0, *, pilots: Tensor | None = None
    ) -> tuple[Tensor, Design, CSI]:
        """Precode x [batch, 1, D, symbols, subcarriers].

        Args:
            no: the noise variance: a number, [batch], [batch, users] or [1, users].
            pilots: a mask [..., symbols, subcarriers], such as `resource_grid.build_type_grid() == 1`.
                Where any stream has a pilot, x is sent on the beams with no feedback and no modulo.

        Returns the antennas' grid [batch, 1, tx_antennas, symbols, subcarriers], and what `demap` needs.
        """
        channels = from_sionna(h_freq)
        batch, symbols, subcarriers, users = channels.shape[:4]
        if x.ndim != 5 or (*x.shape[:2], x.shape[4]) != (batch, 1, subcarriers) or symbols not in (1, x.shape[3]):
            expected = f"[{batch}, 1, streams, {symbols if symbols > 1 else 'symbols'}, {subcarriers}]"
            raise ValueError(f"x must be {expected} to fit h_freq, but is {list(x.shape)}.")
        noise_std = _noise_variance(no, batch, users, subcarriers).sqrt()
        error_std = _error_by_user(error_std, batch, users)
        if self.each_symbol:
            first = CSI(channels[:, 0], self.power, noise_std, error_std, wideband=True)
            csi = CSI(channels, self.power, first.noise_std[:, None], first.error_std[:, None], wideband=True)
        elif (channels == channels[:, :1]).all():
            csi = CSI(channels[:, 0], self.power, noise_std, error_std, wideband=True)
        else:
            csi = DriftingCSI(channels[:, 0], self.power, noise_std, error_std, wideband=True)
            csi.symbols = channels.transpose(1, 2)
            _warn_of_drift(channels.detach())
        design = back_off(self.precoder(csi))
        grid = self._sent(design, x[:, 0])
        if pilots is not None:
            grid = torch.where(_pilot_places(pilots, x), self._sent(design.with_fields(modulo=False), x[:, 0]), grid)
        elif design.modulo:
            _warn_of_pilots(x.detach(), design)
        return grid[:, None], design, csi

    def demap(self, y: Tensor, design: Design, csi: CSI) -> Tensor:
        """y [batch, users, rx_ant, symbols, subcarriers] to LLRs [batch, 1, D, symbols, subcarriers, bits].

        Flatten the last three axes for a decoder. Pilots and guard carriers are the caller's to leave out.
        """
        if isinstance(csi, DriftingCSI):
            levels = (level[:, None] for level in (csi.power, csi.noise_std, csi.error_std))
            design, csi = design[:, None], CSI(csi.symbols.transpose(1, 2), *levels, wideband=True)
        elif len(design.batch_shape) == 2:
            design, csi = design[:, None], csi[:, None]
        estimates = self.receiver(design, y.permute(0, 3, 4, 1, 2)[..., None])  # [batch, symbols, subcarriers, D, 1]
        variance, gain = (part.expand(estimates.shape[:-1]) for part in equivalent_channel(design, csi))
        return Demapper.for_design(design)(estimates, variance, gain).permute(0, 3, 1, 2, 4)[:, None]

    def _sent(self, design: Design, x: Tensor) -> Tensor:
        """[batch, D, symbols, subcarriers] to [batch, tx_antennas, symbols, subcarriers]."""
        if self.each_symbol:
            return self.transmitter(design, x.permute(0, 2, 3, 1)[..., None])[..., 0].permute(0, 3, 1, 2)
        return self.transmitter(design, x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def _noise_variance(no: Level, batch: int, users: int, subcarriers: int) -> Tensor:
    """[batch, subcarriers, users]. As in Sionna, the axes of `no` are the first ones of the received grid."""
    variance = as_tensor(no).double()
    if variance.shape == (users,) and users > 1:
        if users != batch:
            variance = variance[None]
        elif (variance != variance[0]).any():
            warnings.warn(
                f"no has {users} values, for {batch} samples and {users} users. As in Sionna they are taken as one for "
                f"each sample. Shape it [1, {users}] for users, or [{batch}, 1] for samples.",
                stacklevel=2,
            )
    variance = variance.reshape(*variance.shape, *[1] * (5 - variance.ndim))
    first = variance[:, :, :1, :1]
    if variance.ndim > 5 or not fits_into(first.shape, (batch, users, 1, 1, subcarriers)) or (variance != first).any():
        raise ValueError(
            f"no must be a number, [{batch}], [{batch}, {users}] or [1, {users}], and the same at all of a user's "
            f"antennas and symbols; got shape {list(as_tensor(no).shape)}."
        )
    return first[:, :, 0, 0].mT.expand(batch, subcarriers, users)


def _error_by_user(error_std: Level, batch: int, users: int) -> Level:
    """[1, users] and [batch, users] are read by user, as for `no`, even if there are as many subcarriers."""
    is_by_user = as_tensor(error_std).shape in ((1, users), (batch, users))
    return as_tensor(error_std)[:, None] if is_by_user else error_std


def _firsts(design: Design) -> list[int]:
    """Each user's first stream."""
    return list(accumulate(design.streams, initial=0))[:-1]


def _pilot_places(pilots: Tensor, x: Tensor) -> Tensor:
    """[symbols, subcarriers]: where any stream has a pilot."""
    mask = as_tensor(pilots).to(x.device, torch.bool)
    if mask.shape[-2:] != x.shape[-2:]:
        raise ValueError(
            f"pilots must end with the grid's {list(x.shape[-2:])}, but has shape {list(mask.shape)}. "
            "With guard carriers, give resource_grid.build_type_grid() == 1."
        )
    return mask.reshape(-1, *x.shape[-2:]).any(0)


def _warn_of_pilots(x: Tensor, design: Design) -> None:
    qam, is_empty = design.qam, (x == 0).all(2, keepdim=True)  # a guard carrier, which the modulo leaves empty
    sizes = design.stream_qam.unique().tolist()
    off_grid = torch.stack([(QAM(q)(Slicer(q)(x), x.dtype) - x).abs() > OFF_GRID for q in sizes]).all(0)
    if (off_grid & ~is_empty).any():
        warnings.warn(
            f"x holds values that are not {qam}-QAM points, as pilots are, and THP's feedback and modulo will change "
            "them. Give pilots=(resource_grid.build_type_grid() == 1) to send them as they are.",
            stacklevel=2,
        )


def _warn_of_drift(channels: Tensor) -> None:
    drift = float((channels[:, -1] - channels[:, 0]).norm() / channels[:, 0].norm())
    if drift > NOTABLE_DRIFT:
        warnings.warn(
            "h_freq changes over the OFDM symbols, but one design from the first serves them all, and the LLRs count "
            "the change as noise. SionnaPrecoder(..., each_symbol=True) designs for every symbol.",
            stacklevel=2,
        )
