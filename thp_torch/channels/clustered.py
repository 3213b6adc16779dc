"""The clustered mmWave channel between uniform linear arrays."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import torch
from torch import Tensor

from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.support.tensors import count_mask
from thp_torch.system import System


@dataclass(frozen=True)
class Rays:
    """The paths of a batch of channels: H_m = Σ gain · a_r(arrival) a_t(departure)ᴴ.

    Each tensor is [..., users, clusters, rays]. Angles are in radians and delays in seconds, and
    a(θ)_n = exp(jπ n sin θ).
    """

    model: "ClusteredChannel"
    departure: Tensor
    arrival: Tensor
    delay: Tensor
    gain: Tensor

    def redraw_gains(self, generator: torch.Generator | None = None) -> Self:
        """New fading on the same angles: another slot of the same super-frame."""
        return replace(self, gain=self.model._gains(self.gain.shape, self.gain.dtype, generator).to(self.gain.device))

    def after(self, seconds: float, doppler_hz: float = 10.0) -> Self:
        """The same rays later: each gain turns by 2π f_d t cos(arrival)."""
        turns = check_number("seconds", seconds) * check_number("doppler_hz", doppler_hz, 0)
        return replace(self, gain=self.gain * torch.exp(2j * math.pi * turns * self.arrival.cos()))

    def channel(self) -> Tensor:
        """[..., users, rx_antennas, tx_antennas]."""
        return self._combine(self.gain.flatten(-2)[..., None, :, :]).squeeze(-4)

    def wideband_channel(self, subcarriers: int, spacing_hz: float) -> Tensor:
        """[..., subcarriers, users, rx_antennas, tx_antennas], centred on the carrier."""
        index = torch.arange(check_count("subcarriers", subcarriers), device=self.delay.device)
        offset = (index - (subcarriers - 1) / 2).to(self.delay) * check_number("spacing_hz", spacing_hz, 0)
        turns = offset[:, None, None] * self.delay.flatten(-2)[..., None, :, :]
        return self._combine(self.gain.flatten(-2)[..., None, :, :] * torch.exp(-2j * math.pi * turns))

    def _combine(self, gain: Tensor) -> Tensor:
        """Sum the paths, given their gains [..., subcarriers, users, paths]."""
        system = self.model.system
        present = count_mask(system.user_antennas, gain.device)[..., None]
        receive = _steering(self.arrival, max(system.user_antennas)) * present
        transmit = _steering(self.departure, system.tx_antennas)
        return (receive.unsqueeze(-4) * gain[..., None, :]) @ transmit.mH.unsqueeze(-4)


def _steering(angle: Tensor, antennas: int) -> Tensor:
    """[..., clusters, rays] to [..., antennas, paths]."""
    index = torch.arange(antennas, dtype=angle.dtype, device=angle.device)[:, None]
    phase = math.pi * index * angle.flatten(-2).sin()[..., None, :]
    return torch.complex(phase.cos(), phase.sin())


@dataclass(frozen=True)
class ClusteredChannel:
    """The paper's channel model, with a mean power of 1 over the entries.

    Args:
        gains: "cluster" draws one CN(0, 1) gain for each cluster, as the paper does; "ray" one for each ray.
        sector_deg: cluster centres are uniform within ± this angle, at both ends.
        spread_deg: standard deviation of the Laplacian offset of each ray from its centre.
        delay_spread: mean, in seconds, of each cluster's exponential delay. Only wideband channels feel it.

    >>> ClusteredChannel(System()).sample(3).shape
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

    def __post_init__(self) -> None:
        check_count("clusters", self.clusters)
        check_count("rays", self.rays)
        check_choice("kind of gains", self.gains, ("cluster", "ray"))
        for name in ("sector_deg", "spread_deg", "delay_spread"):
            check_number(name, getattr(self, name), 0)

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

        def uniform(rays: int) -> Tensor:
            return torch.rand(*shape[:-1], rays, dtype=dtype.to_real(), device=device, generator=generator)

        def exponential(rays: int) -> Tensor:
            return -torch.log1p(-uniform(rays))

        def angles() -> Tensor:
            laplacian = (exponential(self.rays) - exponential(self.rays)) / math.sqrt(2)
            return torch.deg2rad(self.sector_deg * (2 * uniform(1) - 1) + self.spread_deg * laplacian)

        departure, arrival = angles(), angles()
        delay = (self.delay_spread * exponential(1)).expand(shape)
        return Rays(self, departure, arrival, delay, self._gains(shape, dtype, generator).to(arrival.device))

    def _gains(self, shape: Sequence[int], dtype: torch.dtype, generator: torch.Generator | None) -> Tensor:
        drawn = (*shape[:-1], self.rays if self.gains == "ray" else 1)
        gain = torch.randn(drawn, dtype=dtype, device=generator.device if generator else None, generator=generator)
        together = [self._coherence(n) * self._coherence(self.system.tx_antennas) for n in self.system.user_antennas]
        sharing = self.rays - 1 if self.gains == "cluster" else 0  # other rays with the same gain
        power = self.clusters * self.rays * (1 + sharing * torch.stack(together))
        return gain.expand(*shape) * power.rsqrt().to(gain.real)[:, None, None]

    def _coherence(self, antennas: int) -> Tensor:
        """How far two rays of a cluster add in phase, on average over an array; it raises the power of a shared gain.

        This is the squared characteristic function of the Laplacian, for small offsets from the centre.
        """
        centre = torch.linspace(-1, 1, 33, dtype=torch.float64)[:, None] * math.radians(self.sector_deg)
        spread = math.pi * math.radians(self.spread_deg) * centre.cos() * torch.arange(antennas)
        return (1 + spread.square() / 2).pow(-2).mean()
