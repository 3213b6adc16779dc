"""Families of random channels, for training and for testing how far training carries."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from thp_torch.channels.arrays import Rows, check_carrier, count_rows, panel_3gpp, parse_rows
from thp_torch.channels.clustered import ClusteredChannel, Rays
from thp_torch.sionna.models import MODELS_3GPP, Site, draw_3gpp
from thp_torch.support.checks import check_choice, check_count, check_number, check_range, check_share
from thp_torch.system import System

CHANNEL_MODELS = ("cluster", "ray", "rayleigh", *MODELS_3GPP)
USUAL_CARRIER_HZ = 28e9
LIGHT_SPEED = 299_792_458.0
Doppler = float | tuple[float, float]  # one frequency, or the range from which each user draws its own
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
GEOMETRY_OF_3GPP = ("tx_rows", "rx_rows", "carrier_hz")
# The carriers for which TR 38.901 gives each model's fast fading; see its table 7.5-6.
CARRIERS_OF_3GPP_HZ = {"umi": (0.5e9, 100e9), "uma": (0.5e9, 100e9), "rma": (0.5e9, 7e9)}


def seeded(*key: int) -> torch.Generator:
    """A generator that depends on `key` alone, and is unrelated to that of any other key."""
    check_count("seed", min(key), least=0)
    return torch.Generator().manual_seed(int(np.random.SeedSequence([len(key), *key]).generate_state(1)[0]))


def moving_rays(
    model: ClusteredChannel, count: int, generator: torch.Generator, times_ms: Sequence[float], doppler_hz: Doppler
) -> Rays:
    """Rays at these times, with users that move in random directions. At time 0 they are those of `sample_rays`."""
    shape = (count, model.system.users)
    draws = seeded(generator.initial_seed())
    headings = 2 * math.pi * torch.rand(shape, generator=draws)
    low, high = check_range("doppler_hz", doppler_hz, 0)
    each = low if low == high else low + (high - low) * torch.rand(shape, generator=draws)
    return model.sample_rays(count, generator).over_time(list(times_ms), 1e-3, each, headings)


@dataclass(frozen=True)
class Scenario:
    """A system and its channels, for `ChannelData`, `benchmark` and the configs.

    Attributes:
        model: the clustered model with one gain for each "cluster" or each "ray", or i.i.d. "rayleigh". Or 3GPP's
            "umi", "uma" or "rma", which need Sionna: outdoor users of one sector, each at a mean gain of 1. These three
            have panels that are as square as they can be, and a carrier of 28 GHz, unless you set the rows or
            `carrier_hz`. TR 38.901 specifies "rma" only up to 7 GHz, so it warns at that default.
        tx_rows, rx_rows: the rows of a planar array, or "linear". The default of 1 is a linear array in the clustered
            model, and a square panel in 3GPP's.
        near_far_db: the users' mean gains are spread evenly from 0 dB down by this much.
        weight: its share of a mixture.
        subcarriers, spacing_hz: more than one subcarrier gives wideband channels.
        twins: the share of the samples in which one user's channel is another's, to within 0 to 60 dB.
        exact_csi: the share of the training samples that have no CSI error.
        hotspot_m: for 3GPP's models, the users stand in a square of this side, in sight of the base station.

    The other attributes are the arguments of `ClusteredChannel`.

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
    tx_rows: Rows = 1
    rx_rows: Rows = 1
    elevation_deg: float = 15.0
    k_factor_db: tuple[float, float] | None = None
    los_share: float = 1.0
    carrier_hz: float | None = None
    hotspot_m: float | None = None

    def __post_init__(self) -> None:
        check_choice("channel model", self.model, CHANNEL_MODELS)
        check_number("near_far_db", self.near_far_db, 0)
        check_number("weight", self.weight, 0, strict=True)
        check_count("subcarriers", self.subcarriers)
        for name in ("twins", "exact_csi"):
            check_share(name, getattr(self, name))
        check_carrier(self.carrier_hz)
        for name in ("tx_rows", "rx_rows"):
            vars(self)[name] = parse_rows(getattr(self, name))
            count_rows(name, getattr(self, name))
        check_number("hotspot_m", self.hotspot_m or 0, 0)
        self._refuse_unused_settings()
        if self.model in MODELS_3GPP:
            self._warn_of_unspecified_carrier()

    def _refuse_unused_settings(self) -> None:
        changed = [name for name in GEOMETRY if getattr(self, name) != getattr(Scenario, name)]
        if self.model in MODELS_3GPP:
            unused = [name for name in changed if name not in GEOMETRY_OF_3GPP]
            if unused:
                raise ValueError(
                    f"The {self.model} model draws its own paths, and takes no {unused[0]}. Leave that out."
                )
        elif self.hotspot_m is not None:
            raise ValueError(f"hotspot_m is for the models {', '.join(MODELS_3GPP)}. Use one, or leave it out.")
        elif self.model == "rayleigh" and changed:
            raise ValueError(
                f"The rayleigh model has no geometry, and so no {changed[0]}. Use the cluster or the ray model."
            )

    def _warn_of_unspecified_carrier(self) -> None:
        lowest, highest = CARRIERS_OF_3GPP_HZ[self.model]
        carrier_hz = self.carrier_hz or USUAL_CARRIER_HZ
        if not lowest <= carrier_hz <= highest:
            warnings.warn(
                f"TR 38.901 specifies {MODELS_3GPP[self.model]} from {lowest / 1e9:g} to {highest / 1e9:g} GHz, so "
                f"these channels at {carrier_hz / 1e9:g} GHz are an extrapolation. To stay within the standard, set "
                "the Scenario's carrier_hz.",
                stacklevel=1,  # one place, so that the copies of a Scenario do not repeat it
            )

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, users, rx_antennas, tx_antennas], complex64; with subcarriers after the count, if it has several."""
        if self.model in MODELS_3GPP:
            return self.history(count, generator, [0.0], 0.0)[:, 0]
        if self.model == "rayleigh":
            batch = (count,) if self.subcarriers == 1 else (count, self.subcarriers)
            shape = (*batch, *self.system.channel_shape)
            return self._for_users(torch.randn(shape, dtype=torch.complex64, generator=generator), generator)
        return self._from_rays(self._clustered().sample_rays(count, generator), generator)

    def history(self, count: int, generator: torch.Generator, times_ms: Sequence[float], doppler_hz: Doppler) -> Tensor:
        """Channels at each of these times, along a second axis. Each user moves in a random direction.

        `doppler_hz` is one frequency, or the range from which each user draws its own.
        """
        if self.model in MODELS_3GPP:
            return self._for_users(self._from_3gpp(count, generator, times_ms, doppler_hz), generator)
        if self.model == "rayleigh":
            raise ValueError("The rayleigh model has no paths, and so no time axis. Use the cluster or the ray model.")
        return self._from_rays(moving_rays(self._clustered(), count, generator, times_ms, doppler_hz), generator)

    def _from_3gpp(
        self, count: int, generator: torch.Generator, times_ms: Sequence[float], doppler_hz: Doppler
    ) -> Tensor:
        site = self._site(doppler_hz)
        count = check_count("count", count)
        return draw_3gpp(site, self.system, count, generator, times_ms, self.subcarriers, self.spacing_hz).squeeze(2)

    def _site(self, doppler_hz: Doppler = 0.0) -> Site:
        carrier_hz = self.carrier_hz or USUAL_CARRIER_HZ
        low_hz, high_hz = check_range("doppler_hz", doppler_hz, 0)
        _, rx_antennas, tx_antennas = self.system.channel_shape
        return Site(
            self.model,
            carrier_hz,
            rx_panel=panel_3gpp("rx_rows", self.rx_rows, rx_antennas),
            tx_panel=panel_3gpp("tx_rows", self.tx_rows, tx_antennas),
            speeds=(LIGHT_SPEED * low_hz / carrier_hz, LIGHT_SPEED * high_hz / carrier_hz),
            hotspot_m=self.hotspot_m,
        )

    def _clustered(self) -> ClusteredChannel:
        geometry = {name: getattr(self, name) for name in GEOMETRY}
        for name in ("tx_rows", "rx_rows"):
            geometry[name] = count_rows(name, geometry[name])
        return ClusteredChannel(self.system, gains=self.model, **geometry)

    def _from_rays(self, rays: Rays, generator: torch.Generator) -> Tensor:
        channel = rays.channel() if self.subcarriers == 1 else rays.wideband_channel(self.subcarriers, self.spacing_hz)
        return self._for_users(channel, generator)

    def _for_users(self, channel: Tensor, generator: torch.Generator) -> Tensor:
        """With the twins, and with each user's mean gain."""
        if self.twins and self.system.users > 1:
            channel = self._with_twins(channel, generator)
        if not self.near_far_db:
            return channel
        return channel * 10 ** (torch.linspace(0, -self.near_far_db, self.system.users) / 20)[:, None, None]

    def _with_twins(self, channel: Tensor, generator: torch.Generator) -> Tensor:
        """In some samples, a random user keeps a small part of its own channel, and takes the rest from another."""
        count = len(channel)
        users = channel.movedim(-3, 1)
        samples = (torch.rand(count, generator=generator) < self.twins).nonzero()[:, 0]
        first, second = torch.rand(len(samples), self.system.users, generator=generator).argsort(-1)[:, :2].T
        own = (10 ** (-3 * torch.rand(len(samples), generator=generator))).reshape(-1, *[1] * (channel.ndim - 2))
        users[samples, second] = own * users[samples, second] + (1 - own**2).sqrt() * users[samples, first]
        return channel


def history_at_other_times(
    scenario: Scenario,
    count: int,
    generator: torch.Generator,
    times_ms: Sequence[float],
    doppler_hz: Doppler,
    other_times_ms: Sequence[float],
) -> Tensor:
    """The drops that `scenario.history` gives for the same arguments, at `other_times_ms`.

    Asking `history` for those times would not do: the drops of 3GPP's models depend on the times that are drawn.
    """
    if scenario.model not in MODELS_3GPP:
        return scenario.history(count, generator, other_times_ms, doppler_hz)
    site = scenario._site(doppler_hz)
    channel = draw_3gpp(
        site, scenario.system, count, generator, times_ms, scenario.subcarriers, scenario.spacing_hz, other_times_ms
    )
    return scenario._for_users(channel.squeeze(2), generator)
