"""The clustered mmWave channel between linear or planar arrays, with or without a line of sight."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from thp_torch.channels.arrays import check_carrier, check_rows, response
from thp_torch.support.checks import check_choice, check_count, check_number, check_range, check_share
from thp_torch.support.tensors import as_tensor, count_mask, fits_into
from thp_torch.system import System


@dataclass(frozen=True)
class Rays:
    r"""The paths behind a batch of channels, from which the same channels follow at other times and frequencies.

    .. math::

        H_m(f) \propto \sum_{\text{rays}} \text{gain} \cdot e^{-2 \pi j f \cdot \text{delay}} \,
        a_r(\text{arrival}) \, a_t(\text{departure})^H

    Each tensor is [..., users, clusters, rays]. Angles are in radians and delays in seconds. Only a planar array has
    elevations. A line of sight is a last cluster, of which only the first ray has a gain.

    >>> import thp_torch as thp
    >>> rays = thp.ClusteredChannel(thp.System()).sample_rays(3)
    >>> rays.after(1e-3, doppler_hz=80).wideband_channel(12, spacing_hz=120e3).shape
    torch.Size([3, 12, 4, 8, 32])
    """

    model: "ClusteredChannel"
    departure: Tensor
    arrival: Tensor
    delay: Tensor
    gain: Tensor
    departure_elevation: Tensor | None = None
    arrival_elevation: Tensor | None = None

    def redraw_gains(self, generator: torch.Generator | None = None) -> Self:
        """New fading on the same angles: another slot of the same super-frame. A line of sight does not fade."""
        clusters = self.model.clusters
        gain = self.model._gains(self.gain[..., :clusters, :].shape, self.gain.dtype, generator).to(self.gain.device)
        if self.model.k_factor_db is not None:
            gain = _beside_line_of_sight(gain, self.gain[..., clusters:, :])
        return replace(self, gain=gain)

    def after(self, seconds: float, doppler_hz: Tensor | float = 10.0, heading: Tensor | float = 0.0) -> Self:
        """The same rays later: the phase of each gain rotates by 2π f_d t cos(arrival − heading).

        `heading` is the direction in which a user moves, in radians from its array's broadside: one, or [..., users].
        The paper's users move along their broadside. `doppler_hz` may be a tensor [..., users] too.
        """
        if isinstance(doppler_hz, Tensor):
            doppler_hz = doppler_hz[..., None, None]
        else:
            doppler_hz = check_number("doppler_hz", doppler_hz, 0)
        cycles = check_number("seconds", seconds) * doppler_hz
        heading = as_tensor(heading).to(self.arrival)
        if not fits_into(heading.shape, self.arrival.shape[:-2]) or not heading.isfinite().all():
            raise ValueError(f"heading must be one finite angle, or {list(self.arrival.shape[:-2])} of them.")
        along = (self.arrival - heading[..., None, None]).cos()
        return replace(self, gain=self.gain * torch.exp(2j * math.pi * cycles * along))

    def over_time(
        self,
        times: int | Sequence[float],
        interval: float = 1e-3,
        doppler_hz: Tensor | float = 10.0,
        heading: Tensor | float = 0.0,
    ) -> Self:
        """The rays at several times, along a new last batch axis, so that `channel()` is [..., times, users, rx, tx].

        `times` is a count, from now on and `interval` seconds apart, or the times themselves in intervals. The rest is
        as for `after`. `wideband_channel` puts its subcarriers after the times, which is what `forecast` takes.
        """
        steps = times if isinstance(times, Sequence) else range(check_count("times", times))
        later = [self.after(step * check_number("interval", interval, 0), doppler_hz, heading).gain for step in steps]
        gain = torch.stack(later, -4)
        paths = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        changes: dict[str, Any] = {name: value.unsqueeze(-4).expand(gain.shape) for name, value in paths.items()}
        return replace(replace(self, **changes), gain=gain)

    def channel(self) -> Tensor:
        """[..., users, rx_antennas, tx_antennas]."""
        return self._combine(self.gain.flatten(-2)[..., None, :, :]).squeeze(-4)

    def wideband_channel(self, subcarriers: int, spacing_hz: float) -> Tensor:
        """[..., subcarriers, users, rx_antennas, tx_antennas], centred on the carrier."""
        index = torch.arange(check_count("subcarriers", subcarriers), device=self.delay.device)
        offset = (index - (subcarriers - 1) / 2).to(self.delay) * check_number("spacing_hz", spacing_hz, 0)
        carrier = self.model.carrier_hz
        squint = 1.0 if carrier is None else 1 + offset[:, None, None] / carrier
        cycles = offset[:, None, None] * self.delay.flatten(-2)[..., None, :, :]
        return self._combine(self.gain.flatten(-2)[..., None, :, :] * torch.exp(-2j * math.pi * cycles), squint)

    def _combine(self, gain: Tensor, squint: Tensor | float = 1.0) -> Tensor:
        """Sum the paths, given their gains [..., subcarriers, users, paths] and each frequency over the carrier's."""
        model = self.model
        counts = self.model.system.user_antennas

        def paths(angle: Tensor | None) -> Tensor | None:
            return None if angle is None else angle.flatten(-2).unsqueeze(-3)

        receive = response(paths(self.arrival), paths(self.arrival_elevation), max(counts), model.rx_rows, squint)
        transmit = response(
            paths(self.departure), paths(self.departure_elevation), model.system.tx_antennas, model.tx_rows, squint
        )
        return (receive * count_mask(counts, gain.device)[..., None] * gain[..., None, :]) @ transmit.mH


def _beside_line_of_sight(scattered: Tensor, direct: Tensor) -> Tensor:
    """The scattered gains, cut to the power that the `direct` cluster [..., 1, rays] leaves, and then that cluster."""
    return torch.cat([scattered * (1 - direct[..., :1].abs().square()).clamp(min=0).sqrt(), direct], -2)


@dataclass(frozen=True)
class ClusteredChannel:
    r"""The paper's channel model, with a mean power of 1 over the entries.

    Each user's channel is a sum of rays, which come in clusters of nearly equal angles:

    .. math::

        H_m \propto \sum_{\text{rays}} \text{gain} \cdot a_r(\text{arrival}) \, a_t(\text{departure})^H, \qquad
        a(\theta)_n = e^{j \pi n \sin \theta}

    Args:
        gains: "cluster" draws one CN(0, 1) gain for each cluster, as the paper does; "ray" one for each ray.
        sector_deg: cluster centres are uniform within ± this angle, at both ends.
        spread_deg: standard deviation of the Laplacian offset of each ray from its centre.
        delay_spread: mean, in seconds, of each cluster's exponential delay. Only wideband channels feel it.
        tx_rows, rx_rows: more than one makes that end a planar array, numbered column by column as in Sionna.
        elevation_deg: at a planar array, cluster centres are uniform within ± this elevation.
        k_factor_db: the power of a line of sight over that of the clusters; or a range, drawn from for each user.
        los_share: the share of the users that have that line of sight.
        carrier_hz: gives a wideband channel its beam squint, as the arrays are half a wavelength only at the carrier.

    >>> import thp_torch as thp
    >>> thp.ClusteredChannel(thp.System()).sample(3).shape
    torch.Size([3, 4, 8, 32])
    """

    system: System
    _: KW_ONLY
    clusters: int = 3
    rays: int = 5
    gains: str = "cluster"
    sector_deg: float = 22.5
    spread_deg: float = 7.5
    delay_spread: float = 30e-9
    tx_rows: int = 1
    rx_rows: int = 1
    elevation_deg: float = 15.0
    k_factor_db: float | tuple[float, float] | None = None
    los_share: float = 1.0
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        check_count("clusters", self.clusters)
        check_count("rays", self.rays)
        check_choice("kind of gains", self.gains, ("cluster", "ray"))
        for name in ("sector_deg", "spread_deg", "delay_spread", "elevation_deg"):
            check_number(name, getattr(self, name), 0)
        check_rows("tx_rows", self.tx_rows, [self.system.tx_antennas])
        check_rows("rx_rows", self.rx_rows, self.system.user_antennas)
        check_share("los_share", self.los_share)
        if self.k_factor_db is not None:
            check_range("k_factor_db", self.k_factor_db)
        check_carrier(self.carrier_hz)

    def sample(
        self,
        batch: int | Sequence[int] = (),
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """[*batch, users, rx_antennas, tx_antennas], on the generator's device."""
        return self.sample_rays(batch, generator, dtype).channel()

    def sample_rays(
        self,
        batch: int | Sequence[int] = (),
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Rays:
        """The paths behind `sample`, from which channels in time and in frequency follow."""
        if dtype not in (torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.complex64 or torch.complex128; got {dtype}.")
        sizes = [check_count("batch", n) for n in (batch if isinstance(batch, Sequence) else [batch])]
        shape = (*sizes, self.system.users, self.clusters, self.rays)
        device = generator.device if generator else None

        def uniform(*last: int) -> Tensor:
            return torch.rand(*shape[:-2], *last, dtype=dtype.to_real(), device=device, generator=generator)

        def exponential(rays: int) -> Tensor:
            return -torch.log1p(-uniform(self.clusters, rays))

        def angles(sector_deg: float) -> Tensor:
            laplacian = (exponential(self.rays) - exponential(self.rays)) / math.sqrt(2)
            return torch.deg2rad(sector_deg * (2 * uniform(self.clusters, 1) - 1) + self.spread_deg * laplacian)

        def with_direct(angle: Tensor, sector_deg: float) -> Tensor:
            direct_angle = torch.deg2rad(sector_deg * (2 * uniform(1, 1) - 1))
            return torch.cat([angle, direct_angle.expand_as(angle[..., :1, :])], -2)

        # What an option adds is drawn last, so that a seed gives the same clusters with and without it.
        departure = angles(self.sector_deg)
        arrival = angles(self.sector_deg)
        delay = (self.delay_spread * exponential(1)).expand(shape)
        gain = self._gains(shape, dtype, generator).to(arrival.device)
        elevations = [angles(self.elevation_deg) if rows > 1 else None for rows in (self.tx_rows, self.rx_rows)]
        if self.k_factor_db is None:
            return Rays(self, departure, arrival, delay, gain, *elevations)
        low, high = check_range("k_factor_db", self.k_factor_db)
        k_factor_db = low + (high - low) * uniform(1, 1)
        direct_share = torch.sigmoid(k_factor_db * (math.log(10) / 10))  # K / (K + 1)
        has_line_of_sight = uniform(1, 1) < self.los_share
        direct_gain = torch.polar((direct_share * has_line_of_sight).sqrt(), 2 * math.pi * uniform(1, 1))
        departure = with_direct(departure, self.sector_deg)
        arrival = with_direct(arrival, self.sector_deg)
        elevations = [None if angle is None else with_direct(angle, self.elevation_deg) for angle in elevations]
        delay = pad(delay, (0, 0, 0, 1))
        gain = _beside_line_of_sight(gain, pad(direct_gain, (0, self.rays - 1)))
        return Rays(self, departure, arrival, delay, gain, *elevations)

    def _gains(self, shape: Sequence[int], dtype: torch.dtype, generator: torch.Generator | None) -> Tensor:
        drawn = (*shape[:-1], self.rays if self.gains == "ray" else 1)
        gain = torch.randn(drawn, dtype=dtype, device=generator.device if generator else None, generator=generator)
        together = [
            self._panel(n, self.rx_rows) * self._panel(self.system.tx_antennas, self.tx_rows)
            for n in self.system.user_antennas
        ]
        sharing = self.rays - 1 if self.gains == "cluster" else 0  # other rays with the same gain
        power = self.clusters * self.rays * (1 + sharing * torch.stack(together))
        return gain.expand(*shape) * power.rsqrt().to(gain.real)[:, None, None]

    def _panel(self, antennas: int, rows: int) -> Tensor:
        return self._coherence(antennas // rows, self.sector_deg) * self._coherence(rows, self.elevation_deg)

    def _coherence(self, antennas: int, sector_deg: float) -> Tensor:
        """How far two rays of a cluster add in phase, on average over an array; it raises the power of a shared gain.

        This is the squared characteristic function of the Laplacian, for small offsets from the centre.
        """
        centre = torch.linspace(-1, 1, 33, dtype=torch.float64)[:, None] * math.radians(sector_deg)
        spread = math.pi * math.radians(self.spread_deg) * centre.cos() * torch.arange(antennas)
        return (1 + spread.square() / 2).pow(-2).mean()
