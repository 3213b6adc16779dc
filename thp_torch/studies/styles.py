"""One colour and one marker for each method, the same in every plot."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import Any

from matplotlib.colors import to_rgb

# The main THP designs are red, orange or purple, and the main linear ones blue or green. The markers differ too,
# for readers who cannot tell the colours apart.
BUILT_IN = {
    "bcd": ("#332288", "o"),
    "unfolded": ("#e69f00", "s"),
    "accelerated": ("#c81e1e", "^"),
    "unfolded-ser": ("#882255", "D"),
    "unfolded-bcd": ("#999933", "P"),
    "unfolded-fast": ("#cc79a7", "d"),
    "unfolded-rate": ("#882255", "H"),
    "unfolded-link": ("#8a2be2", "D"),
    "unfolded-linear": ("#56b4e9", "D"),
    "digital": ("#4d4d4d", "*"),
    "linear-digital": ("#000000", "v"),
    "sionna-rzf": ("#999999", "<"),
    "separate": ("#aa4499", "X"),
    "linear": ("#56b4e9", "h"),
    "linear-separate": ("#44aa99", "<"),
    "linear-accelerated": ("#0072b2", "o"),
    "rzf": ("#009e73", "*"),
    "zf": ("#999999", ">"),
    "wmmse": ("#7f4f00", "p"),
    "bd": ("#bbbbbb", "x"),
    "omp": ("#88ccee", "+"),
    "pe-altmin": ("#44aa99", "8"),
    "two-timescale": ("#006d5b", "p"),
    "THP": ("#c81e1e", "s"),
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

    If `name` itself is not in the plot, its first variant has the solid line.
    A user's method gets its look from its name, and so keeps it, unless another in the plot looks like that.
    """
    labels = list(labels)
    names = [label.partition(", ")[0] for label in labels]
    looks = {name: BUILT_IN[name] for name in names if name in BUILT_IN}
    variants_so_far: Counter[str] = Counter()
    found = {}
    for label, name in zip(labels, names, strict=True):
        if name not in looks:
            looks[name] = _own_look(name, list(looks.values()))
        color, marker = looks[name]
        style: dict[str, Any] = {"color": color, "marker": marker}
        is_first_of_name = names.index(name) == labels.index(label) and name not in labels
        if label != name and not is_first_of_name:
            style["linestyle"] = DASHES[variants_so_far[name] % len(DASHES)]
            style["markerfacecolor"] = "white"
            variants_so_far[name] += 1
        found[label] = style
    return found


def _own_look(name: str, taken: list[tuple[str, str]]) -> tuple[str, str]:
    """The one that the name picks, or the next that stands out from those that are `taken`."""
    first = zlib.crc32(name.encode(errors="replace")) % len(OWN)
    return max(OWN[first:] + OWN[:first], key=lambda look: _contrast(look[0], taken))


def _contrast(color: str, others: Iterable[tuple[str, str]]) -> float:
    """To the nearest of the `others`, up to what is enough."""
    return min([LEAST_CONTRAST, *(math.dist(to_rgb(color), to_rgb(other)) for other, _ in others)])
