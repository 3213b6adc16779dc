"""An ideal link on Sionna's grid, whose users are handed their filters."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.csi import CSI, Level
from thp_torch.design import Design
from thp_torch.link.power import back_off
from thp_torch.link.qam import QAM, Slicer
from thp_torch.link.soft import Demapper, equivalent_channel
from thp_torch.link.transceiver import Receiver
from thp_torch.sionna.receiver import DEFAULT_PILOTS
from thp_torch.sionna.tensors import error_by_user, from_sionna, noise_variance
from thp_torch.sionna.transmitter import SionnaTransmitter
from thp_torch.solvers.base import Precoder
from thp_torch.support.tensors import as_tensor

OFF_GRID = 1e-3
NOTABLE_DRIFT = 0.01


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


class SionnaPrecoder(SionnaTransmitter):
    """An ideal link around Sionna's `ApplyOFDMChannel`: a call precodes, and `demap` gives the users' LLRs.

    The users are handed their filters. One design, made from the first OFDM symbol of `h_freq`, serves the whole grid;
    with `each_symbol` every symbol has its own. If the channel drifts away from the design, the LLRs count that as
    noise. `power` and the shapes are those of `SionnaTransmitter`.

    With a `resource_grid` and a number of `pilots` it also has that class's `design` and `send`. A call uses neither.

    >>> import torch
    >>> import thp_torch as thp
    >>> link = thp.SionnaPrecoder(thp.Accelerated(thp.System(), 5))
    >>> x = thp.QAM(16)(torch.randint(16, (2, 1, 8, 14, 12)))
    >>> sent, design, csi = link(x, torch.randn(2, 4, 8, 1, 32, 1, 12, dtype=torch.complex64), no=0.1)
    >>> sent.shape
    torch.Size([2, 1, 32, 14, 12])
    """

    each_symbol = False

    def __init__(
        self,
        precoder: Precoder,
        power: float | None = None,
        *,
        each_symbol: bool = False,
        resource_grid: Any = None,
        pilots: int = DEFAULT_PILOTS,
    ) -> None:
        if each_symbol and resource_grid is not None:
            raise ValueError("Pilots serve a whole slot, so a resource_grid has one design. Leave out each_symbol.")
        has_room = pilots < getattr(resource_grid, "num_ofdm_symbols", 0)
        subband = getattr(precoder, "subband", 1) if has_room and getattr(precoder, "rx_subband", 1) == 1 else None
        super().__init__(precoder, resource_grid, power=power, pilots=pilots, subband=subband)
        self.each_symbol = each_symbol
        self.receiver = Receiver()

    def forward(  # type: ignore[override]
        self, x: Tensor, h_freq: Tensor, no: Level, error_std: Level = 0.0, *, pilots: Tensor | None = None
    ) -> tuple[Tensor, Design, CSI]:
        """Precode x [batch, 1, D, symbols, subcarriers].

        Args:
            no: the noise variance: a number, [batch], [batch, users] or [1, users].
            pilots: a mask [..., symbols, subcarriers], such as `resource_grid.build_type_grid() == 1`.
                Where any stream has a pilot, x is sent on the beams with no feedback and no modulo.

        Returns the antennas' grid [batch, 1, tx_antennas, symbols, subcarriers], and what `demap` needs.
        """
        if self.resource_grid is not None:
            warnings.warn(
                "This call is the ideal link, which ignores the resource_grid and places no pilots. For the real link "
                "use SionnaTransmitter, with its `design` and `send`.",
                stacklevel=4,
            )
        channels = from_sionna(h_freq)
        x = x.to(channels.device)
        batch, symbols, subcarriers, users = channels.shape[:4]
        if x.ndim != 5 or (*x.shape[:2], x.shape[4]) != (batch, 1, subcarriers) or symbols not in (1, x.shape[3]):
            expected = f"[{batch}, 1, streams, {symbols if symbols > 1 else 'symbols'}, {subcarriers}]"
            raise ValueError(f"x must be {expected} to fit h_freq, but is {list(x.shape)}.")
        noise_std = noise_variance(no, batch, users, subcarriers).sqrt()
        error_std = error_by_user(error_std, batch, users)
        known = csi = CSI(channels[:, 0], self.power, noise_std, error_std, wideband=True)
        if self.each_symbol:
            known = csi = CSI(channels, self.power, csi.noise_std[:, None], csi.error_std[:, None], wideband=True)
        elif (channels != channels[:, :1]).any():
            csi = DriftingCSI(channels[:, 0], self.power, noise_std, error_std, wideband=True)
            csi.symbols = channels.transpose(1, 2)
            _warn_of_drift(channels.detach())
        design = back_off(self.precoder(known))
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
            design = design[:, None]
            channels = csi.symbols.transpose(1, 2)
            csi = CSI(channels, csi.power[:, None], csi.noise_std[:, None], csi.error_std[:, None], wideband=True)
        elif len(design.batch_shape) == 2:
            design = design[:, None]
            csi = csi[:, None]
        y = y.to(csi.channel.device)
        estimates = self.receiver(design, y.permute(0, 3, 4, 1, 2)[..., None])  # [batch, symbols, subcarriers, D, 1]
        variance, gain = equivalent_channel(design, csi)
        variance = variance.expand(estimates.shape[:-1])
        gain = gain.expand(estimates.shape[:-1])
        return Demapper.for_design(design)(estimates, variance, gain).permute(0, 3, 1, 2, 4)[:, None]

    def _sent(self, design: Design, x: Tensor) -> Tensor:
        """[batch, D, symbols, subcarriers] to [batch, tx_antennas, symbols, subcarriers]."""
        if self.each_symbol:
            return self.transmitter(design, x.permute(0, 2, 3, 1)[..., None])[..., 0].permute(0, 3, 1, 2)
        return self.transmitter(design, x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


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
    is_empty = (x == 0).all(2, keepdim=True)  # a guard carrier, which the modulo leaves empty
    sizes = design.stream_qam.unique().tolist()
    off_grid = torch.stack([(QAM(q)(Slicer(q)(x), x.dtype) - x).abs() > OFF_GRID for q in sizes]).all(0)
    if (off_grid & ~is_empty).any():
        warnings.warn(
            f"x holds values that are not {design.qam}-QAM points, as pilots are, and THP's feedback and modulo will "
            "change them. Give pilots=(resource_grid.build_type_grid() == 1) to send them as they are.",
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
