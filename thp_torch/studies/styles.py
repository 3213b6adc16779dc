"""One colour and one marker for each method, the same in every plot."""

import math
import zlib
from collections.abc import Iterable
from typing import Any

from matplotlib.colors import to_rgb

BUILT_IN = {
    "bcd": ("#1f77b4", "o"),
    "unfolded": ("#d62728", "s"),
    "accelerated": ("#2ca02c", "^"),
    "unfolded-ser": ("#ff7f0e", "D"),
    "unfolded-bcd": ("#17becf", "P"),
    "unfolded-fast": ("#e377c2", "d"),
    "unfolded-rate": ("#8c1515", "H"),
    "digital": ("#4d4d4d", "*"),
    "separate": ("#9467bd", "X"),
    "linear": ("#8c564b", "h"),
    "linear-separate": ("#bcbd22", "<"),
    "linear-accelerated": ("#b5651d", "^"),
    "zf": ("#999999", ">"),
    "wmmse": ("#393b79", "p"),
    "bd": ("#c49c94", "x"),
    "omp": ("#7fbf7b", "+"),
    "pe-altmin": ("#e7ba52", "8"),
    "two-timescale": ("#006d5b", "p"),
    "THP": ("#d62728", "s"),
    "capacity": ("#000000", ""),
}
OWN = [
    ("#7b1fa2", "^"),
    ("#00897b", "D"),
    ("#c2185b", "P"),
    ("#827717", "s"),
    ("#f9a825", "X"),
    ("#e65100", "o"),
    ("#33691e", "<"),
    ("#5d4037", ">"),
]
LEAST_CONTRAST = 0.3  # between two colours, as a distance in the RGB cube
DASHES = ["--", ":", "-.", (0, (6, 1, 1, 1, 1, 1))]


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's settings for each label. `name, variant` takes the look of `name`, with dashes.

    A user's method gets its look from its name, and so keeps it, unless another in the plot looks like that.
    """
    labels = list(labels)
    looks = {name: BUILT_IN[name] for label in labels if (name := label.partition(", ")[0]) in BUILT_IN}
    variants: dict[str, int] = {}
    found = {}
    for label in labels:
        name, _, variant = label.partition(", ")
        if name not in looks:
            first = zlib.crc32(name.encode(errors="replace")) % len(OWN)
            looks[name] = max(OWN[first:] + OWN[:first], key=lambda look: _contrast(look[0], looks.values()))
        style = dict(zip(("color", "marker"), looks[name], strict=True))
        if variant:
            variants[name] = variants.get(name, -1) + 1
            style |= {"linestyle": DASHES[variants[name] % len(DASHES)], "markerfacecolor": "white"}  # type: ignore[dict-item]
        found[label] = style
    return found


def _contrast(color: str, others: Iterable[tuple[str, str]]) -> float:
    """To the nearest of the `others`, up to what is enough."""
    return min([LEAST_CONTRAST, *(math.dist(to_rgb(color), to_rgb(other)) for other, _ in others)])
