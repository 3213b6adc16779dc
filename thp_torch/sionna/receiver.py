"""The users' half of a link on Sionna's resource grid. It knows neither the channel nor the design."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from thp_torch.link.encoder import fold, half_periods
from thp_torch.link.estimation import SPARE_USES, LearnedReceiver, blind_modulo_receiver, common_slope, linear_receiver
from thp_torch.link.modulation import by_kind
from thp_torch.link.phase_tracking import PhasePilots, phase_covariance, tracked_phases
from thp_torch.link.pilots import Pilots
from thp_torch.link.qam import QAM
from thp_torch.link.soft import Demapper
from thp_torch.link.tracking import doppler_rotation
from thp_torch.sionna.grid import GridLayout
from thp_torch.structure.streams import first_streams
from thp_torch.support.checks import check_count, check_number
from thp_torch.support.tensors import abs2, check_finite
from thp_torch.system import System

DEFAULT_PILOTS = 48
SLOPE_PRIOR = 0.1  # THP's few first pilots go further if the filter is presumed to change little over the subband


class Control(NamedTuple):
    """All that the base station signals: each user's analog beam, and its modulation."""

    rx_analog: Tensor  # F, [batch, users, rx_chains, rx_antennas]
    qam: Tensor  # [batch, D]
    active: Tensor  # [batch, subbands, D]: which streams are on
    folded: Tensor | None  # [batch, subbands, D]: which have a modulo; None for a linear design


class Equalized(NamedTuple):
    """Each data symbol's estimate is gain · symbol + noise of this variance. All but `qam` are [batch, D, N]."""

    symbols: Tensor  # behind the modulo, where it is `folded`
    variance: Tensor
    gain: Tensor
    folded: Tensor
    active: Tensor
    qam: Tensor  # [batch, D]


class SionnaReceiver(nn.Module):
    r"""Every user's receiver: from the received grid to LLRs, by the pilots of `SionnaTransmitter.send`.

    Each user applies its analog beam, takes out a common delay, and fits one filter to the pilots of each subband. The
    channel may change over a subband, so the filter is a polynomial in the frequency f:

    .. math::

        P(f) = P_0 + f P_1 + f^2 P_2 + \cdots

    The error of that fit sets the LLRs' scale. The user tracks the phase of each OFDM symbol by any phase pilots, and
    the LLRs allow for the phase error that is left. If the data shows a Doppler shift, the user takes that out too.

    Args:
        system, resource_grid, subband, pilots, phase_pilots: as at the base station.
        degree: of that polynomial. Each degree adds a tap for each RF chain, which the pilots must pay for. A design
            with an `rx_subband` needs only degree 0.
        phase_noise_deg: the standard deviation of each OFDM symbol's phase error, which the users know.

    Shapes: a call takes (y, control), where `control` is what `send` signals. It turns y [batch, users, rx_antennas,
    symbols, fft_size] to LLRs [batch, 1, D, N · b], for N data symbols on each stream and the b bits of the largest
    QAM. They lie where `send` took the bits from. A stream that is off has zeros.

    >>> import torch
    >>> import thp_torch as thp
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> system, grid = thp.System(), ResourceGrid(num_ofdm_symbols=14, fft_size=12, subcarrier_spacing=120e3)
    >>> link = thp.SionnaTransmitter(thp.Accelerated(system, 5, subband=12), grid)
    >>> design = link.design(torch.randn(2, 4, 8, 1, 32, 1, 12, dtype=torch.complex64), no=0.1)
    >>> sent, control = link.send(design, torch.randint(2, (2, 1, 8, 4 * link.num_data_symbols)))
    >>> received = torch.randn(2, 4, 8, 14, 12, dtype=torch.complex64)  # from Sionna's ApplyOFDMChannel
    >>> thp.SionnaReceiver(system, grid, subband=12)(received, control).shape
    torch.Size([2, 1, 8, 480])
    """

    _phase_std = 0.0  # in radians

    def __init__(
        self,
        system: System,
        resource_grid: Any,
        *,
        subband: int,
        pilots: int = DEFAULT_PILOTS,
        degree: int = 2,
        phase_pilots: int = 0,
        phase_noise_deg: float = 0.0,
    ) -> None:
        super().__init__()
        self.system = system
        self.pilots = Pilots(system, pilots)
        self.layout = GridLayout.of(resource_grid, subband, pilots, phase_pilots)
        self._phase_std = math.radians(check_number("phase_noise_deg", phase_noise_deg, 0))
        self.degree = min(check_count("degree", degree, least=0), subband - 1)

    def forward(self, y: Tensor, control: Control) -> Tensor:
        return self.demap(self.equalize(y, control))

    def equalize(self, y: Tensor, control: Control) -> Equalized:
        """The first half of a call: each stream's symbol estimates, and what the pilots tell of their errors."""
        layout = self.layout
        batch, users, _, antennas = control.rx_analog.shape
        if y.shape != (batch, users, antennas, layout.symbols, layout.fft_size):
            expected = [batch, users, antennas, layout.symbols, layout.fft_size]
            raise ValueError(f"y must be [batch, users, rx_ant, symbols, fft_size] = {expected}; got {list(y.shape)}.")
        if control.active.shape[1] != len(layout.pilots):
            raise ValueError("The receiver's subband is not the transmitter's. Make it with `make_receiver`.")
        check_finite("y", y)
        combined = control.rx_analog @ layout.elements(y.to(control.rx_analog))
        groups = layout.subbands_of(layout.data)
        folded = torch.zeros_like(control.active) if control.folded is None else control.folded
        tau = half_periods(control.qam[:, None], folded, torch.float64)
        estimates = []
        variances = []
        gains = []
        streams = self.system.user_streams
        for user, (first, count) in enumerate(zip(first_streams(streams), streams, strict=True)):
            own = slice(first, first + count)
            signal = self._with_powers_of_frequency(self._without_delay(combined[:, user], control, own))
            learned = self._learned(signal[..., layout.pilots].transpose(1, 2), control, own, tau[:, :, own])
            filtered = self._filtered(signal, learned, layout.data)
            variance = learned.variance[:, groups]
            if self._phase_std or len(layout.phase_pilots):  # first, as phase errors would mislead the Doppler search
                phase_pilots = self._phase_pilots(signal, learned, control, own, tau)
                filtered, variance = self._without_phase_error(filtered, variance, phase_pilots)
            estimates.append(self._without_doppler(filtered, control.qam[:, own], control.active[:, groups, own]))
            variances.append(variance)
            gains.append(learned.gain[:, groups])
        precision = control.rx_analog.dtype  # from here on each is [batch, N, D]
        symbols = fold(torch.cat(estimates, -1)[..., None], tau[:, groups])[..., 0].to(precision)
        return Equalized(
            symbols=symbols.mT,
            variance=torch.cat(variances, -1).to(precision.to_real()).mT,
            gain=torch.cat(gains, -1).to(precision.to_real()).mT,
            folded=folded[:, groups].mT,
            active=control.active[:, groups].mT,
            qam=control.qam,
        )

    def demap(self, equalized: Equalized) -> Tensor:
        """The second half of a call: the LLRs."""
        symbols, variance, gain, folded, active, qam = equalized
        demapper = Demapper(int(qam.max()))
        demapper.kinds = qam[..., None], folded
        symbols = fold(symbols[..., None], half_periods(qam[..., None], folded, variance.dtype))  # if they were moved
        return self.in_sequence(demapper(symbols, variance, gain) * active[..., None], qam)

    @staticmethod
    def in_sequence(llrs: Tensor, qam: Tensor) -> Tensor:
        """For your own demapper: LLRs [batch, D, N, b] to a call's result. A smaller QAM has the first of the b."""

        def closed_up(own: QAM, _: bool, rows: Tensor) -> Tensor:
            return rows.unflatten(-1, llrs.shape[-2:])[..., : own.bits_per_symbol].flatten(-2)

        return by_kind(qam, torch.zeros_like(qam), closed_up, llrs.flatten(-2))[:, None]

    def _without_delay(self, combined: Tensor, control: Control, own: slice) -> Tensor:
        """One user's signal [batch, rx_chains, elements], less a slope of its phase over the subcarriers."""
        layout = self.layout
        places = layout.carriers.double().repeat(layout.symbols).to(combined.device)
        signal = combined.detach()[..., layout.pilots].transpose(1, 2).to(torch.complex128)
        pilots = self.pilots.sequence(control.folded is not None).to(signal)[own] * control.active[:, :, own, None]
        is_second_stage = torch.arange(self.pilots.uses, device=signal.device) >= self.pilots.first_uses
        is_known = ~(_has_modulo(control)[..., None] & is_second_stage)  # the modulo shifts the other pilots
        slope = common_slope(signal * is_known, pilots.detach() * is_known, places[layout.pilots])
        return combined * torch.exp(-1j * slope[:, None, None] * (places - places.mean()))

    def _filtered(self, signal: Tensor, learned: LearnedReceiver, elements: Tensor) -> Tensor:
        """One user's estimates [batch, elements, streams], before the modulo."""
        filters = (learned.rx_digital / learned.rx_gain[..., None])[:, self.layout.subbands_of(elements)]
        return (filters * signal[..., elements].mT[:, :, None]).sum(-1)

    def _phase_pilots(
        self, signal: Tensor, learned: LearnedReceiver, control: Control, own: slice, tau: Tensor
    ) -> PhasePilots:
        """What one user has of its phase pilots, which it treats as it does its data."""
        layout = self.layout
        elements = layout.phase_pilots
        groups = layout.subbands_of(elements)
        values = layout.phase_pilot_values(self.system.total_streams)[own].mT.to(signal)
        return PhasePilots(
            estimates=self._filtered(signal, learned, elements),
            expected=values * learned.gain[:, groups] * control.active[:, groups, own],
            variance=learned.variance[:, groups],
            tau=tau[:, groups, own, 0],
            symbols=layout.symbols_of(elements),
        )

    def _without_phase_error(self, estimates: Tensor, variance: Tensor, pilots: PhasePilots) -> tuple[Tensor, Tensor]:
        """One user's estimates and their variance, both [batch, N, streams], after the tracking.

        The phase error that is left distorts an estimate in proportion to its size before the modulo.
        """
        layout = self.layout
        shares = layout.pilot_shares.to(variance)
        phases = tracked_phases(pilots, phase_covariance(self._phase_std, shares, drifts=len(pilots.symbols) > 0))
        symbols = layout.symbols_of(layout.data)
        corrected = estimates * torch.exp(-1j * phases.mean[:, symbols, None])
        return corrected, variance + phases.variance[:, symbols, None] * abs2(estimates)

    def _without_doppler(self, estimates: Tensor, qam: Tensor, is_sent: Tensor) -> Tensor:
        """One user's estimates [batch, N, streams], less a phase rotation that grows with the time."""
        times = self.layout.data_times.to(estimates.device)
        rotation = doppler_rotation(estimates.mT, times, qam, is_sent.mT)
        return estimates * torch.exp(-1j * rotation[:, None] * times[:, None])

    def _with_powers_of_frequency(self, combined: Tensor) -> Tensor:
        """[..., rx_chains, elements] to [..., (degree + 1) · rx_chains, elements], in double precision."""
        frequencies = self.layout.frequencies.repeat(self.layout.symbols).to(combined.device)
        return torch.cat([combined * frequencies**power for power in range(self.degree + 1)], -2)

    def _learned(self, signal: Tensor, control: Control, own: slice, tau: Tensor) -> LearnedReceiver:
        """One user's filter in each subband, from its pilots [batch, subbands, taps, uses]."""
        is_thp = control.folded is not None
        taps = signal.shape[-2]
        if taps + SPARE_USES > (self.pilots.first_uses if is_thp else self.pilots.uses):
            least = (4 if is_thp else 1) * (taps + SPARE_USES)
            raise ValueError(
                f"A filter of {taps} taps needs at least {least} pilots here. Give more, or a lower degree."
            )
        pilots = self.pilots.sequence(is_thp).to(signal)[own] * control.active[:, :, own, None]
        linear = linear_receiver(signal, pilots)
        if control.folded is None:
            return linear
        plain = signal[..., : taps // (self.degree + 1), : self.pilots.first_uses]
        is_slope = torch.diag(torch.arange(self.degree + 1, device=signal.device) > 0)
        prior = SLOPE_PRIOR * torch.kron(is_slope[None, None], (plain @ plain.mH).contiguous())
        found = blind_modulo_receiver(signal, pilots, self.pilots.first_uses, tau, prior)
        return found.where(_has_modulo(control), linear)


def _has_modulo(control: Control) -> Tensor:
    """[batch, subbands, 1]: whether any stream has one. If none has, the pilots are sent as a linear design's are."""
    folded = torch.zeros_like(control.active) if control.folded is None else control.folded
    return (folded & control.active).any(-1, keepdim=True)
