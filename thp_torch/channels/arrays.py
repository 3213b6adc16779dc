"""The response of linear and planar arrays whose elements are half a wavelength apart."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from thp_torch.support.checks import check_count, check_number

LINEAR = "linear"  # in place of a number of rows: one row, even where the default is a square panel
LOWEST_CARRIER_HZ = 1e6  # a number below this was meant in MHz or GHz
Rows = int | str


def check_carrier(carrier_hz: float | None) -> None:
    """Refuse a carrier frequency that is negative, or not in Hz."""
    if carrier_hz is not None and check_number("carrier_hz", carrier_hz, 0, strict=True) < LOWEST_CARRIER_HZ:
        raise ValueError(f"carrier_hz is {carrier_hz:g}, which is below 1 MHz. Give it in Hz, as in 28e9 for 28 GHz.")


def check_rows(name: str, rows: int, sizes: Iterable[int]) -> None:
    """Refuse a count of rows that leaves a column incomplete."""
    check_count(name, rows)
    uneven = [size for size in sizes if size % rows]
    if uneven:
        raise ValueError(f"{name} is {rows}, which does not divide {uneven[0]} antennas into whole columns.")


def parse_rows(rows: Rows) -> Rows:
    """A number that came as text, from a flag or in a config's quotes, as a number."""
    return int(rows) if isinstance(rows, str) and rows.strip().isdecimal() else rows


def count_rows(name: str, rows: Rows) -> int:
    """The number of rows that a setting stands for."""
    if rows == LINEAR:
        return 1
    if isinstance(rows, str):
        raise ValueError(f'{name} must be a whole number, or "{LINEAR}"; got {rows!r}.')
    return check_count(name, rows)


def panel_3gpp(name: str, rows: Rows, antennas: int) -> tuple[int, int]:
    """The rows and columns in 3GPP's models. With `rows` at its default of 1, the panel is as square as it can be."""
    count = count_rows(name, rows)
    if rows == 1:
        count = max(divisor for divisor in range(1, math.isqrt(antennas) + 1) if antennas % divisor == 0)
    if antennas % count:
        raise ValueError(f"{antennas} antennas do not fill a panel of {rows} rows. Give rows that divide them.")
    return count, antennas // count


def response(
    azimuth: Any, elevation: Tensor | None, antennas: int, rows: int = 1, squint: Tensor | float = 1.0
) -> Tensor:
    """exp(jπ · squint · (column · sin az · cos el − row · sin el)): angles [..., paths] to [..., antennas, paths].

    Antennas are numbered down each column from the top. `squint` is the frequency over the carrier's.
    """
    index = torch.arange(antennas, device=azimuth.device)[:, None]
    column = (index // rows).to(azimuth.dtype)
    row = (index % rows).to(azimuth.dtype)
    sideways = azimuth.sin() * squint
    if elevation is None:
        phase = math.pi * column * sideways[..., None, :]
    else:
        horizontal = sideways * elevation.cos()
        vertical = elevation.sin() * squint
        phase = math.pi * (column * horizontal[..., None, :] - row * vertical[..., None, :])
    return torch.complex(phase.cos(), phase.sin())
