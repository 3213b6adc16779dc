"""3GPP's urban micro, urban macro and rural macro channels, drawn by Sionna."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.sionna.ray_sums import sum_rays_early
from thp_torch.support.seeds import own_draws
from thp_torch.support.tensors import count_mask
from thp_torch.system import System

MODELS_3GPP = {"umi": "UMi", "uma": "UMa", "rma": "RMa"}
ENTRIES_AT_ONCE = 2**16  # of the channels at all times. Each part has its own seed, so this defines the drops
USUAL_PATH_LOSS_DB = 110  # taken off every path loss, so that gains lie around 1, as single precision needs


class Site(NamedTuple):
    """All that a 3GPP model needs to draw its paths. A panel is its number of rows and of columns."""

    model: str
    carrier_hz: float
    rx_panel: tuple[int, int]
    tx_panel: tuple[int, int]
    speeds: tuple[float, float] = (0.0, 0.0)  # the range from which each user draws its own, in m/s
    hotspot_m: float | None = None
    has_path_loss: bool = False  # with the shadowing


class Paths(NamedTuple):
    """The impulse responses of some drops."""

    gains: Tensor  # [drops, users, rx, tx, paths, times]
    delays: Tensor  # [drops, users, paths], in seconds


def sionna_phy() -> Any:
    """`sionna.phy`, imported without its side effect of reseeding torch."""
    try:
        with own_draws():
            import sionna.phy
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "This needs Sionna, which is not installed. In a clone of thp_torch, run: pip install '.[sionna]'"
        ) from error
    return sionna.phy


@contextmanager
def sionna_defaults() -> Iterator[Any]:
    """Gives `sionna.phy`, set to single precision on the CPU. Afterwards the caller's settings are as they were.

    Sionna's precision and device are global, and both change what a seed draws. Make and call its blocks in here.
    """
    phy = sionna_phy()
    precision = phy.config.precision
    device = phy.config.device
    try:
        phy.config.precision = "single"
        phy.config.device = "cpu"
        yield phy
    finally:
        phy.config.precision = precision
        phy.config.device = device


def seeded_parts(count: int, entries_in_drop: int, generator: torch.Generator) -> list[tuple[int, int]]:
    """Split `count` drops into parts that fit into memory: the size of each, and its seed from the `generator`."""
    at_once = max(1, ENTRIES_AT_ONCE // entries_in_drop)
    sizes = [min(at_once, count - start) for start in range(0, count, at_once)]
    return [(size, int(torch.randint(2**62, (), generator=generator))) for size in sizes]


def draw_3gpp(
    site: Site,
    system: System,
    count: int,
    generator: torch.Generator,
    times_ms: Sequence[float],
    subcarriers: int,
    spacing_hz: float,
    other_times_ms: Sequence[float] = (),
) -> Tensor:
    """`drops_of`, a few drops at a time."""
    parts = seeded_parts(count, len(times_ms) * math.prod(system.channel_shape), generator)
    drops = [
        drops_of(site, system, size, seed, times_ms, subcarriers, spacing_hz, other_times_ms) for size, seed in parts
    ]
    return drops[0] if len(drops) == 1 else torch.cat(drops)


def drops_of(
    site: Site,
    system: System,
    count: int,
    seed: int,
    times_ms: Sequence[float],
    subcarriers: int,
    spacing_hz: float,
    other_times_ms: Sequence[float] = (),
) -> Tensor:
    """[count, times, subcarriers, users, rx, tx] for the outdoor users of one sector.

    Each user has a mean gain of 1 over `times_ms`, unless the site has path loss. With `other_times_ms`, the result
    holds the same drops at those times instead.
    """
    frequencies_hz = (torch.arange(subcarriers, dtype=torch.float64) - subcarriers // 2) * spacing_hz
    is_present = count_mask(system.user_antennas, torch.device("cpu"))[..., None]
    # The paths' phases refer to the first time, so the other times are drawn together with `times_ms`.
    paths = draw_paths(site, system.users, count, seed, [*times_ms, *other_times_ms])
    channel = _frequency_response(paths, frequencies_hz)

    if site.has_path_loss:
        scale = torch.tensor(10 ** (USUAL_PATH_LOSS_DB / 20))
    else:
        scale = _mean_gain(channel[:, : len(times_ms)], is_present).rsqrt()
    wanted = channel[:, len(times_ms) :] if other_times_ms else channel
    # One pass over the large tensor both scales it and puts its axes in order.
    return torch.mul(wanted, is_present * scale, out=wanted.new_empty(wanted.shape))


def _frequency_response(paths: Paths, frequencies_hz: Tensor) -> Tensor:
    """H(f) = Σ gain · exp(−j 2π f delay) over the paths, as a view [drops, times, subcarriers, users, rx, tx]."""
    rotations = torch.exp(-2j * math.pi * paths.delays[..., None].double() * frequencies_hz).to(paths.gains.dtype)
    gains = paths.gains.permute(0, 1, 4, 5, 2, 3)  # [drops, users, paths, times, rx, tx], as they lie in memory
    response = (rotations.mT @ gains.flatten(3)).unflatten(-1, gains.shape[3:])
    return response.permute(0, 3, 2, 1, 4, 5)


def _mean_gain(channel: Tensor, is_present: Tensor) -> Tensor:
    """[drops, 1, 1, users, 1, 1]: each user's mean |h|², over the antennas that it has."""
    row_gains = _mean_square(channel).mean((1, 2), keepdim=True)
    return (row_gains * is_present).sum(-2, keepdim=True) / is_present.sum(-2, keepdim=True)


def _mean_square(channel: Tensor) -> Tensor:
    """[..., rx, 1]: the mean of |h|² over the transmit antennas, without a temporary of the channel's size."""
    norms = torch.linalg.vector_norm(torch.view_as_real(channel).flatten(-2), dim=-1, keepdim=True)
    return norms.square() / channel.shape[-1]


def draw_paths(site: Site, users: int, count: int, seed: int, times_ms: Sequence[float]) -> Paths:
    """The paths of `count` drops. They depend on the seed, and on none of Sionna's settings."""
    with sionna_defaults() as phy, own_draws(seed):
        model = _model(phy.channel.tr38901, site)
        sum_rays_early(model)
        _place_users(phy, model, site, users, count)
        # Sionna samples at n / rate. A rate for each n gives any times.
        seconds = (torch.tensor(times_ms, dtype=torch.float32) - times_ms[0]) / 1e3
        rates = torch.arange(len(seconds)).to(seconds).clamp(min=1) / seconds
        gains, delays = model(len(seconds), rates)
    return Paths(gains[:, :, :, 0], delays[:, :, 0])  # of the one base station


def _model(tr38901: Any, site: Site) -> Any:
    """Sionna's downlink model, with vertically polarised elements."""
    rx_array = tr38901.PanelArray(*site.rx_panel, "single", "V", "omni", site.carrier_hz)
    tx_array = tr38901.PanelArray(*site.tx_panel, "single", "V", "38.901", site.carrier_hz)
    penetration_loss = {} if site.model == "rma" else {"o2i_model": "low"}
    return getattr(tr38901, MODELS_3GPP[site.model])(
        carrier_frequency=site.carrier_hz,
        ut_array=rx_array,
        bs_array=tx_array,
        direction="downlink",
        enable_pathloss=site.has_path_loss,
        enable_shadow_fading=site.has_path_loss,
        **penetration_loss,
    )


def _place_users(phy: Any, model: Any, site: Site, users: int, count: int) -> None:
    """Outdoors in one sector. In a hotspot they stand around the first one's place, with a line of sight."""
    slowest, fastest = site.speeds
    places, *topology = phy.channel.gen_single_sector_topology(
        count, users, site.model, indoor_probability=0.0, min_ut_velocity=slowest, max_ut_velocity=fastest
    )
    if site.hotspot_m is None:
        model.set_topology(places, *topology)
    else:
        square = places.new_tensor([site.hotspot_m, site.hotspot_m, 0])
        offsets = (torch.rand(places.shape, dtype=places.dtype) - 0.5) * square
        model.set_topology(places[:, :1] + offsets, *topology, los=True)
