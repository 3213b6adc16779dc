"""3GPP's urban micro, urban macro and rural macro channels, drawn by Sionna."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from thp_torch.support.seeds import own_draws
from thp_torch.support.tensors import abs2, count_mask
from thp_torch.system import System

MODELS_3GPP = {"umi": "UMi", "uma": "UMa", "rma": "RMa"}
ENTRIES_AT_ONCE = 2**16  # of the channels at all times; Sionna holds about 500 rays for each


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


def draw_3gpp(
    name: str, system: System, count: int, generator: torch.Generator, times_ms: Sequence[float], **band: Any
) -> Tensor:
    """`drops_of`, a few drops at a time, each part with a seed from the `generator`."""
    at_once = max(1, ENTRIES_AT_ONCE // (len(times_ms) * math.prod(system.channel_shape)))
    sizes = [min(at_once, count - start) for start in range(0, count, at_once)]
    seeds = [int(torch.randint(2**62, (), generator=generator)) for _ in sizes]
    return torch.cat([drops_of(name, system, *part, times_ms, **band) for part in zip(sizes, seeds, strict=True)])


def drops_of(
    name: str,
    system: System,
    count: int,
    seed: int,
    times_ms: Sequence[float],
    subcarriers: int,
    spacing_hz: float,
    **geometry: Any,
) -> Tensor:
    """[count, times, subcarriers, users, rx, tx] for the outdoor users of one sector, each at a mean gain of 1."""
    phy = sionna_phy()
    present = count_mask(system.user_antennas, torch.device("cpu"))[..., None]
    with own_draws(seed):
        gains, delays = _paths(phy, name, system, count, times_ms, **geometry)
    frequencies_hz = (torch.arange(subcarriers, dtype=torch.float64) - subcarriers // 2) * spacing_hz
    turns = torch.exp(-2j * math.pi * delays[:, :, 0, :, None].cpu().double() * frequencies_hz).to(gains.dtype)
    channel = torch.einsum("buratp,bupk->btkura", gains[:, :, :, 0].cpu().mT, turns) * present
    mean_gain = abs2(channel).mean((1, 2, 4, 5), keepdim=True) / present.float().mean(-2, keepdim=True)
    return (channel * mean_gain.rsqrt()).to(torch.complex64).contiguous()


def _paths(
    phy: Any,
    name: str,
    system: System,
    count: int,
    times_ms: Sequence[float],
    *,
    carrier_hz: float,
    speeds: tuple[float, float],
    rows: tuple[int, int],
    hotspot_m: float | None,
) -> tuple[Tensor, Tensor]:
    """Sionna's gains and delays. `speeds` are in m/s, and `rows` are those of the users' and the station's panels."""
    tr38901 = phy.channel.tr38901
    _, rx_antennas, tx_antennas = system.channel_shape
    arrays = [
        tr38901.PanelArray(*_panel(antennas, own_rows), "single", "V", pattern, carrier_hz)
        for antennas, own_rows, pattern in zip((rx_antennas, tx_antennas), rows, ("omni", "38.901"), strict=True)
    ]
    indoors = [] if name == "rma" else ["low"]
    losses = {"enable_pathloss": False, "enable_shadow_fading": False}
    model = getattr(tr38901, MODELS_3GPP[name])(carrier_hz, *indoors, *arrays, "downlink", **losses)
    places, *others = phy.channel.gen_single_sector_topology(
        count, system.users, name, indoor_probability=0.0, min_ut_velocity=speeds[0], max_ut_velocity=speeds[1]
    )
    if hotspot_m is None:
        model.set_topology(places, *others)
    else:
        offsets = (torch.rand(places.shape) - 0.5) * torch.tensor([hotspot_m, hotspot_m, 0])
        model.set_topology(places[:, :1] + offsets.to(places), *others, los=True)
    # Sionna samples at n / rate. A rate for each n gives any times.
    seconds = (places.new_tensor(times_ms) - times_ms[0]) / 1e3
    rates = torch.arange(len(seconds)).to(seconds).clamp(min=1) / seconds
    return model(len(seconds), rates)


def _panel(antennas: int, rows: int) -> tuple[int, int]:
    """Rows and columns. With `rows` at its default of 1, the panel is as square as it can be."""
    if rows == 1:
        rows = max(count for count in range(1, math.isqrt(antennas) + 1) if antennas % count == 0)
    if antennas % rows:
        raise ValueError(f"{antennas} antennas do not fill a panel of {rows} rows. Give rows that divide them.")
    return rows, antennas // rows
