"""Families of random channels, for training and for testing how far training carries."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from thp_torch.channels.clustered import ClusteredChannel, Rays
from thp_torch.support.checks import check_choice, check_count, check_number, check_share
from thp_torch.system import System

CHANNEL_MODELS = ("cluster", "ray", "rayleigh")
GEOMETRY = (
    "clusters",
    "sector_deg",
    "spread_deg",
    "tx_rows",
    "rx_rows",
    "elevation_deg",
    "k_factor_db",
    "los_share",
    "carrier_hz",
)


def seeded(*key: int) -> torch.Generator:
    """A generator that depends on `key` alone, and is unrelated to that of any other key."""
    check_count("seed", min(key), least=0)
    return torch.Generator().manual_seed(int(np.random.SeedSequence([len(key), *key]).generate_state(1)[0]))


def moving_rays(
    model: ClusteredChannel, count: int, generator: torch.Generator, times_ms: Sequence[float], doppler_hz: float
) -> Rays:
    """Rays at these times, with users that move in random directions. At time 0 they are those of `sample_rays`."""
    headings = 2 * math.pi * torch.rand(count, model.system.users, generator=seeded(generator.initial_seed()))
    return model.sample_rays(count, generator).over_time(list(times_ms), 1e-3, doppler_hz, headings)


@dataclass(frozen=True)
class Scenario:
    """A system and its channels, for `ChannelData`, `benchmark` and the configs.

    Attributes:
        model: the clustered model with one gain for each "cluster" or each "ray", or i.i.d. "rayleigh".
        near_far_db: the users' mean gains are spread evenly from 0 dB down by this much.
        weight: its share of a mixture.
        subcarriers, spacing_hz: more than one subcarrier gives wideband channels.
        twins: the share of the samples in which one user's channel is another's, to within 0 to 60 dB.
        exact_csi: the share of the training samples that have no CSI error.

    The rest are those of `ClusteredChannel`.

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.Scenario(model="ray", near_far_db=20).sample(3, torch.Generator()).shape
    torch.Size([3, 4, 8, 32])
    """

    system: System = field(default_factory=System)
    model: str = "cluster"
    near_far_db: float = 0.0
    weight: float = 1.0
    _: KW_ONLY
    subcarriers: int = 1
    spacing_hz: float = 1e6
    twins: float = 0.0
    exact_csi: float = 0.0
    clusters: int = 3
    sector_deg: float = 22.5
    spread_deg: float = 7.5
    tx_rows: int = 1
    rx_rows: int = 1
    elevation_deg: float = 15.0
    k_factor_db: tuple[float, float] | None = None
    los_share: float = 1.0
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        check_choice("channel model", self.model, CHANNEL_MODELS)
        check_number("near_far_db", self.near_far_db, 0)
        check_number("weight", self.weight, 0, strict=True)
        check_count("subcarriers", self.subcarriers)
        for name in ("twins", "exact_csi"):
            check_share(name, getattr(self, name))
        if self.model == "rayleigh" and (unused := [n for n in GEOMETRY if getattr(self, n) != getattr(Scenario, n)]):
            raise ValueError(
                f"The rayleigh model has no geometry, and so no {unused[0]}. Use the cluster or the ray model."
            )

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, users, rx_antennas, tx_antennas], complex64; with subcarriers after the count, if it has several."""
        if self.model == "rayleigh":
            batch = (count,) if self.subcarriers == 1 else (count, self.subcarriers)
            shape = (*batch, *self.system.channel_shape)
            return self._for_users(torch.randn(shape, dtype=torch.complex64, generator=generator), generator)
        return self._from_rays(self._clustered().sample_rays(count, generator), generator)

    def history(self, count: int, generator: torch.Generator, times_ms: Sequence[float], doppler_hz: float) -> Tensor:
        """`sample` at each of these times, along a second axis. Each user moves in a random direction."""
        if self.model == "rayleigh":
            raise ValueError("The rayleigh model has no paths, and so no time axis. Use the cluster or the ray model.")
        return self._from_rays(moving_rays(self._clustered(), count, generator, times_ms, doppler_hz), generator)

    def _clustered(self) -> ClusteredChannel:
        return ClusteredChannel(self.system, gains=self.model, **{name: getattr(self, name) for name in GEOMETRY})

    def _from_rays(self, rays: Rays, generator: torch.Generator) -> Tensor:
        channel = rays.channel() if self.subcarriers == 1 else rays.wideband_channel(self.subcarriers, self.spacing_hz)
        return self._for_users(channel, generator)

    def _for_users(self, channel: Tensor, generator: torch.Generator) -> Tensor:
        """With the twins, and with each user's mean gain."""
        if self.twins and self.system.users > 1:
            channel = self._with_twins(channel, generator)
        return channel * 10 ** (torch.linspace(0, -self.near_far_db, self.system.users) / 20)[:, None, None]

    def _with_twins(self, channel: Tensor, generator: torch.Generator) -> Tensor:
        """In some samples, a random user keeps a small part of its own channel, and takes the rest from another."""
        count, users = len(channel), channel.movedim(-3, 1)
        samples = (torch.rand(count, generator=generator) < self.twins).nonzero()[:, 0]
        first, second = torch.rand(len(samples), self.system.users, generator=generator).argsort(-1)[:, :2].T
        own = (10 ** (-3 * torch.rand(len(samples), generator=generator))).reshape(-1, *[1] * (channel.ndim - 2))
        users[samples, second] = own * users[samples, second] + (1 - own**2).sqrt() * users[samples, first]
        return channel
