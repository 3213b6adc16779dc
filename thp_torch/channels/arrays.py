"""The response of linear and planar arrays whose elements are half a wavelength apart."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from thp_torch.support.checks import check_count


def check_rows(name: str, rows: int, sizes: Iterable[int]) -> None:
    """Refuse a count of rows that leaves a column incomplete."""
    check_count(name, rows)
    if uneven := [size for size in sizes if size % rows]:
        raise ValueError(f"{name} is {rows}, which does not divide {uneven[0]} antennas into whole columns.")


def response(
    azimuth: Any, elevation: Tensor | None, antennas: int, rows: int = 1, squint: Tensor | float = 1.0
) -> Tensor:
    """exp(jπ · squint · (column · sin az · cos el − row · sin el)): angles [..., paths] to [..., antennas, paths].

    Antennas are numbered down each column from the top. `squint` is the frequency over the carrier's.
    """
    index = torch.arange(antennas, device=azimuth.device)[:, None]
    column, row = (index // rows).to(azimuth.dtype), (index % rows).to(azimuth.dtype)
    sideways = azimuth.sin() * squint
    if elevation is None:
        phase = math.pi * column * sideways[..., None, :]
    else:
        phase = math.pi * (
            column * (sideways * elevation.cos())[..., None, :] - row * (elevation.sin() * squint)[..., None, :]
        )
    return torch.complex(phase.cos(), phase.sin())
