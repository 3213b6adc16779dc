"""The figures of a simulation, as data, tables, a CSV and plots."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from thp_torch.files.access import PathLike, atomic
from thp_torch.simulation.trial import STEPS
from thp_torch.simulation.tuning import SETTINGS
from thp_torch.studies.measure import Z_95, Estimate
from thp_torch.studies.report import Axes, plot, table, write_csv

AXES = {"snr_db": ("Transmit power over noise (dB)", "dB"), "speed_kmh": ("Speed of the users (km/h)", "km/h")}


def _mean(values: Tensor) -> Estimate:
    """With its 95 % interval over the drops."""
    mean = float(values.mean())
    if len(values) < 2:
        return Estimate(mean)
    width = Z_95 * float(values.std()) / math.sqrt(len(values))
    return Estimate(mean, mean - width, mean + width)


def _with_interval(estimate: Estimate, sign: str = "") -> str:
    interval = "" if estimate.high is None else f" ± {estimate.high - estimate.value:.1f}"
    return f"{estimate.value:{sign}z.1f}{interval}"


@dataclass(frozen=True)
class Delivery:
    """One method at one point."""

    delivered: Estimate  # the bit/s/Hz of all users together
    lost_blocks: float  # their share of the blocks that were sent
    settings: dict[str, Any]
    is_linear: bool
    impairments: dict[str, float]  # the bit/s/Hz as each is added, if that was asked for
    each_drop: list[float] = field(repr=False)

    @classmethod
    def of(cls, rows: Tensor, settings: dict[str, Any], is_linear: bool) -> Self:
        """From each drop's bit/s/Hz, lost blocks and blocks, followed by any figures of `STEPS`."""
        steps = dict(zip(STEPS, rows[:, 3:].mean(0).tolist(), strict=False))
        lost = float(rows[:, 1].sum() / rows[:, 2].sum().clamp(min=1))
        return cls(_mean(rows[:, 0]), lost, settings, is_linear, steps, rows[:, 0].tolist())


@dataclass(frozen=True, repr=False)
class Deliveries(Mapping[str, Mapping[float, Delivery]]):
    """`results[method][x]` is the Delivery at the value x of what was swept: `results["zf"][10].delivered.value`."""

    axis: str
    deliveries: dict[str, dict[float, Delivery]]
    labels: dict[str, str]  # each method's short name
    snr_db: float  # in a sweep over something else
    drops: str  # in words
    remarks: tuple[str, ...] = ()

    def __getitem__(self, method: str) -> Mapping[float, Delivery]:
        return self.deliveries[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self.deliveries)

    def __len__(self) -> int:
        return len(self.deliveries)

    def difference(self, method: str, other: str, x: float) -> Estimate:
        """How many bit/s/Hz more `method` delivers than `other`. Taken drop by drop, its interval is narrow."""
        return _mean(torch.tensor(self[method][x].each_drop).double() - torch.tensor(self[other][x].each_drop).double())

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the CSV, which `pandas.DataFrame` also takes."""
        return [self._row(name, x) for name in self for x in self[name]]

    def save(self, out: PathLike) -> None:
        """Write the tables, the CSV and the plots into the folder `out`."""
        folder = Path(out).expanduser()
        first = next(iter(self))
        write_csv(folder / "simulation.csv", self.rows())
        with atomic(folder / "simulation.txt") as temporary:
            temporary.write_text(f"{self}\n", encoding="utf-8")
        plots: dict[str, tuple[str, Callable[[str, float], Estimate]]] = {
            "delivered": ("Delivered bit/s/Hz of all users", lambda name, x: self[name][x].delivered),
            "difference": (f"Bit/s/Hz over {self.labels[first]}", lambda name, x: self.difference(name, first, x)),
            "lost-blocks": ("Lost blocks (%)", lambda name, x: Estimate(100 * self[name][x].lost_blocks)),
        }
        for key, (words, read) in plots.items():
            curves = {self.labels[name]: {x: read(name, x) for x in self[name]} for name in self}
            axes = Axes(
                f"A coded link: {self._where()}\nBands are 95 % intervals", AXES[self.axis][0], words, log_y=False
            )
            plot(folder / f"{key}.png", axes, curves)

    def __repr__(self) -> str:
        first, *others = self
        headings = {x: f"{x:g} {AXES[self.axis][1]}" for x in self[first]}

        def block(title: str, names: list[str], cell: Callable[[str, float], str]) -> str:
            return table(title, list(headings.values()), {self._name(n): [cell(n, x) for x in headings] for n in names})

        blocks = [block("Delivered bit/s/Hz", list(self), lambda name, x: _with_interval(self[name][x].delivered))]
        if others:
            title = f"Over {self.labels[first]}, drop by drop"
            blocks.append(block(title, others, lambda name, x: _with_interval(self.difference(name, first, x), "+")))
        blocks.append(block("Lost blocks", list(self), lambda name, x: f"{100 * self[name][x].lost_blocks:.0f} %"))
        names = [name for name in SETTINGS if any(name in row[x].settings for row in self.values() for x in row)]
        points = {f"{self.labels[name]}, {words}": self[name][x] for name in self for x, words in headings.items()}
        cells = {
            key: [f"{each.settings[n]:g}" if n in each.settings else "" for n in names] for key, each in points.items()
        }
        blocks.append(table("Settings", names, cells))
        for name in (name for name in self if next(iter(self[name].values())).impairments):
            rows = {step: [f"{self[name][x].impairments[step]:.1f}" for x in headings] for step in STEPS}
            rows["filters from those pilots, and the decoder"] = [f"{self[name][x].delivered:.1f}" for x in headings]
            blocks.append(table(f"{self.labels[name]}: each row adds an impairment", list(headings.values()), rows))
        return "\n\n".join([*blocks, "\n".join([f"On {self._where()}. ± is a 95 % interval.", *self.remarks])])

    def _where(self) -> str:
        return self.drops if self.axis == "snr_db" else f"{self.drops}, at {self.snr_db:g} dB"

    def _name(self, name: str) -> str:
        is_linear = next(iter(self[name].values())).is_linear
        label = self.labels[name]
        return f"{label} (linear)" if is_linear and "linear" not in label else label

    def _row(self, name: str, x: float) -> dict[str, Any]:
        """Columns are only ever added at the end."""
        point = self[name][x]
        row = {"method": name, "label": self.labels[name], "snr_db": self.snr_db, "speed_kmh": None} | {self.axis: x}
        for key, each in (("delivered", point.delivered), ("over_first", self.difference(name, next(iter(self)), x))):
            row |= {key: each.value, f"{key}_low": each.low, f"{key}_high": each.high}
        row |= {"lost_blocks": point.lost_blocks, "linear": int(point.is_linear), "drops": len(point.each_drop)}
        return row | {key: point.settings.get(key) for key in SETTINGS}
