"""The results of a simulation, as data, tables, a CSV and plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import torch

from thp_torch.simulation.impairments import LAST_IMPAIRMENT
from thp_torch.simulation.percentiles import percentile_of_users
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import SETTINGS
from thp_torch.simulation.swept import AXES, LISTED_LINKS
from thp_torch.studies.contenders import count_weights
from thp_torch.studies.measure import Estimate
from thp_torch.studies.report import RESULTS_VERSION, Axes, Curves, Table, plot, plot_distributions, plot_side_by_side
from thp_torch.studies.results import ResultsBase
from thp_torch.support.checks import check_number

# Of the users' throughput, with their titles in a table and their columns in the CSV.
PERCENTILES = {50: ("The median user's bit/s/Hz", "median_user"), 5: ("The users' 5th percentile", "fifth_percentile")}


class Counts(NamedTuple):
    """What was counted for one scheme at one SNR, as plain lists with an entry for each drop."""

    delivered: list[list[float]]  # each user's bit/s/Hz
    lost_blocks: list[list[float]]
    blocks: list[list[float]]
    power: list[float]  # that the design takes, over the budget
    impairments: dict[str, list[float]]  # the bit/s/Hz of all users, as each is added

    @classmethod
    def joined(cls, chunks: Sequence["Counts"]) -> "Counts":
        return cls(
            delivered=[drop for chunk in chunks for drop in chunk.delivered],
            lost_blocks=[drop for chunk in chunks for drop in chunk.lost_blocks],
            blocks=[drop for chunk in chunks for drop in chunk.blocks],
            power=[drop for chunk in chunks for drop in chunk.power],
            impairments={
                name: [drop for chunk in chunks for drop in chunk.impairments[name]] for name in chunks[0].impairments
            },
        )


class Means(NamedTuple):
    """What a method had at its disposal. A comparison is equal only between methods with the same means."""

    tx_chains: int
    is_digital: bool  # whether it has an RF chain on every antenna
    rx_subband: int  # the subcarriers for which it designs one receive filter
    weights: int | None  # None for a plain function, whose weights cannot be seen
    sounding: str
    airtime: float  # the share of the time that its soundings take

    @classmethod
    def of(cls, setup: Setup) -> Self:
        traits = setup.traits
        return cls(
            tx_chains=traits.tx_chains,
            is_digital=traits.tx_chains == setup.precoder.system.tx_antennas,
            rx_subband=min(traits.rx_subband, setup.link.subcarriers),
            weights=count_weights(setup.precoder),
            sounding=setup.sounding.kind,
            airtime=setup.airtime,
        )

    def cells(self) -> list[str]:
        """Its row in a table."""
        return [
            f"{self.tx_chains}, one on every antenna" if self.is_digital else f"{self.tx_chains}",
            f"shared by {self.rx_subband}" if self.rx_subband > 1 else "not shared",
            "unknown" if self.weights is None else f"{self.weights:,}",
            self.sounding,
            f"{100 * self.airtime:.1f} %",
        ]


@dataclass(frozen=True)
class Delivery:
    """One method at one point. The fields that have a default are not known in a pickle of release 0.4."""

    delivered: Estimate  # the bit/s/Hz of all users together
    lost_blocks: float  # their share of the blocks that were sent
    settings: dict[str, Any]
    is_linear: bool
    impairments: dict[str, float]  # the bit/s/Hz as each is added, if that was asked for
    each_drop: list[float] = field(repr=False)
    each_user: list[list[float]] | None = field(default=None, repr=False)  # [drop][user]
    means: Means | None = None
    highest_power: float | None = None  # that the design of any drop takes, over the budget
    tracks: list[int] | None = field(default=None, repr=False)  # of each drop, if some drops share a user's history

    @classmethod
    def of(cls, setup: Setup, settings: dict[str, Any], counts: Counts, tracks: list[int] | None) -> Self:
        each_drop = [sum(users) for users in counts.delivered]
        blocks = sum(map(sum, counts.blocks))
        return cls(
            delivered=_mean(each_drop, tracks),
            lost_blocks=sum(map(sum, counts.lost_blocks)) / max(blocks, 1),
            settings=settings,
            is_linear=not setup.traits.has_modulo,
            impairments={name: sum(values) / len(values) for name, values in counts.impairments.items()},
            each_drop=each_drop,
            each_user=counts.delivered,
            means=Means.of(setup),
            highest_power=max(counts.power) * setup.own_specification.power_gain,
            tracks=tracks,
        )

    def percentile(self, percent: float) -> Estimate:
        """Of the bit/s/Hz of all users in all drops, with its 95 % interval. 50 gives the median user."""
        if check_number("percent", percent, 0) > 100:
            raise ValueError(f"percent must be from 0 to 100; got {percent!r}.")
        if self.each_user is None:
            raise ValueError("These results are from release 0.4, which kept no result for each user. Simulate again.")
        return percentile_of_users(self.each_user, percent, self.tracks)


def _mean(values: Sequence[float], tracks: list[int] | None) -> Estimate:
    groups = None if tracks is None else torch.tensor(tracks)
    return Estimate.symmetric(torch.tensor(values, dtype=torch.float64), groups)


def _with_interval(estimate: Estimate, sign: str = "") -> str:
    interval = "" if estimate.high is None else f" ± {estimate.high - estimate.value:.1f}"
    return f"{estimate.value:{sign}z.1f}{interval}"


def _columns(name: str, estimate: Estimate | None) -> dict[str, float | None]:
    """Of the CSV. They are empty where there is no estimate."""
    values = (None, None, None) if estimate is None else (estimate.value, estimate.low, estimate.high)
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _with_range(estimate: Estimate) -> str:
    """For an interval that is not symmetric."""
    interval = "" if estimate.low is None else f" ({estimate.low:.1f} to {estimate.high:.1f})"
    return f"{estimate.value:.1f}{interval}"


@dataclass(frozen=True, repr=False)
class Deliveries(ResultsBase[Delivery]):
    """`results[method][x]` is the Delivery at the value x of what was swept: `results["zf"][10].delivered.value`."""

    axis: str
    deliveries: dict[str, dict[float, Delivery]]
    labels: dict[str, str]  # each method's short name
    snr_db: float | None  # in a sweep over something else; None on a link in physical units
    drops: str  # in words
    remarks: tuple[str, ...] = ()
    power_dbm: float | None = None  # on such a link, unless it is swept
    link_changes: dict[float, dict[str, Any]] | None = None  # at each point, in a sweep over listed links

    _file_stem: ClassVar[str] = "simulation"

    def difference(self, method: str, other: str, x: float) -> Estimate:
        """How many bit/s/Hz more `method` delivers than `other`. Taken drop by drop, its interval is narrow."""
        own = self[method][x]
        pairs = zip(own.each_drop, self[other][x].each_drop, strict=True)
        return _mean([mine - theirs for mine, theirs in pairs], own.tracks)

    def _by_method(self) -> Mapping[str, Mapping[float, Delivery]]:
        return self.deliveries

    def _tables(self) -> list[Table]:
        first, *others = self
        tables = [
            self._table("Delivered bit/s/Hz", list(self), lambda name, x: _with_interval(self[name][x].delivered))
        ]
        if others:
            title = f"Over {self.labels[first]}, drop by drop"
            tables.append(
                self._table(title, others, lambda name, x: _with_interval(self.difference(name, first, x), "+"))
            )
        tables += self._percentile_tables()
        tables.append(
            self._table("Lost blocks", list(self), lambda name, x: f"{100 * self[name][x].lost_blocks:.0f} %")
        )
        return [*tables, *self._means_table(), self._settings_table(), *self._impairment_tables()]

    def _table(self, title: str, names: Sequence[str], cell: Callable[[str, float], str]) -> Table:
        """A row for each method, and a column for each swept value."""
        headings = self._headings()
        rows = {self._row_name(name): [cell(name, x) for x in headings] for name in names}
        return Table(title, list(headings.values()), rows)

    def _percentile_tables(self) -> list[Table]:
        def table_of(percent: float, title: str) -> Table:
            return self._table(title, list(self), lambda name, x: _with_range(self[name][x].percentile(percent)))

        return [table_of(percent, title) for percent, (title, _) in PERCENTILES.items() if self._has_each_user()]

    def _has_each_user(self) -> bool:
        return self._first_point(next(iter(self))).each_user is not None

    def _means_table(self) -> list[Table]:
        """A cell lists the value at each point of the sweep, if those differ."""
        rows = {}
        for name, points in self.items():
            at_each_point = [point.means.cells() for point in points.values() if point.means]
            if not at_each_point:
                return []
            columns = zip(*at_each_point, strict=True)
            rows[self._row_name(name)] = [cells[0] if len(set(cells)) == 1 else ", ".join(cells) for cells in columns]
        return [Table("What each method has", ["RF chains", "receive filter", "weights", "sounding", "airtime"], rows)]

    def _settings_table(self) -> Table:
        points = {
            f"{self.labels[name]}, {heading}": self[name][x].settings
            for name in self
            for x, heading in self._headings().items()
        }
        columns = [setting for setting in SETTINGS if any(setting in settings for settings in points.values())]
        rows = {
            point: [f"{settings[setting]:g}" if setting in settings else "" for setting in columns]
            for point, settings in points.items()
        }
        return Table("Settings", columns, rows)

    def _impairment_tables(self) -> list[Table]:
        headings = self._headings()
        tables = []
        for name, points in self.items():
            steps = self._first_point(name).impairments
            if steps:
                rows = {step: [f"{points[x].impairments[step]:.1f}" for x in headings] for step in steps}
                rows[LAST_IMPAIRMENT] = [f"{points[x].delivered:.1f}" for x in headings]
                tables.append(Table(f"{self.labels[name]}: each row adds an impairment", [*headings.values()], rows))
        return tables

    def _notes(self) -> list[str]:
        links = [f"Link {x:g} has {self._changes_in_words(x)}." for x in self.link_changes or ()]
        return [f"On {self._where()}. ± is a 95 % interval.", *links, *self.remarks]

    def _changes_in_words(self, x: float) -> str:
        assert self.link_changes is not None
        return ", ".join(f"{name}={value}" for name, value in self.link_changes[x].items()) or "no changes"

    def _save_plots(self, folder: Path) -> None:
        """The totals with the paired gains beside them, the gains alone, the lost blocks, and the users' shares."""
        first = next(iter(self))
        title = f"A coded link: {self._where()}. Bands are 95 % intervals."
        legend = {self.labels[name]: self._legend_name(name) for name in self}
        x_title = AXES[self.axis].title

        totals = self._curves(lambda name, x: self[name][x].delivered)
        gains = self._curves(lambda name, x: self.difference(name, first, x))
        lost = self._curves(lambda name, x: Estimate(100 * self[name][x].lost_blocks))
        axes = partial(Axes, x=x_title, log_y=False, x_ticks=list(self.link_changes or ()))
        total_axes = axes("Throughput of all users", y="Delivered bit/s/Hz")
        gain_axes = axes(f"Paired gain over {self.labels[first]}", y="Gain (bit/s/Hz)")

        panels = [(total_axes, totals), (gain_axes, gains)] if len(self) > 1 else [(total_axes, totals)]
        plot_side_by_side(folder / "delivered.png", title, panels, legend)
        plot(folder / "difference.png", replace(gain_axes, title=f"{title}\n{gain_axes.title}"), gains, legend)
        lost_axes = axes(f"A coded link: {self._where()}", y="Lost blocks (%)")
        plot(folder / "lost-blocks.png", lost_axes, lost, legend)
        if self._has_each_user():
            users = {heading: self._users_at(x) for x, heading in self._headings().items()}
            plot_distributions(folder / "users.png", lost_axes.title, "A user's bit/s/Hz", users, legend)

    def _users_at(self, x: float) -> dict[str, list[float]]:
        """Each method's bit/s/Hz of all users in all drops."""
        return {self.labels[name]: [user for drop in self[name][x].each_user or () for user in drop] for name in self}

    def _curves(self, read: Callable[[str, float], Estimate]) -> Curves:
        return {self.labels[name]: {x: read(name, x) for x in self[name]} for name in self}

    def _legend_name(self, name: str) -> str:
        """The label, followed by "(THP)" or "(linear)" unless it says so already."""
        label = self.labels[name]
        kind = "linear" if self._first_point(name).is_linear else "THP"
        return label if kind.lower() in label.lower() else f"{label} ({kind})"

    def _row(self, name: str, x: float) -> dict[str, Any]:
        """Columns are only ever added at the end."""
        point = self[name][x]
        row: dict[str, Any] = {
            "method": name,
            "label": self.labels[name],
            "snr_db": self.snr_db,
            "speed_kmh": None,
        }
        over_first = self.difference(name, next(iter(self)), x)
        row |= _columns("delivered", point.delivered) | _columns("over_first", over_first)
        row |= {"lost_blocks": point.lost_blocks, "linear": int(point.is_linear), "drops": len(point.each_drop)}
        row |= {setting: point.settings.get(setting) for setting in SETTINGS if setting != "phase_pilots"}
        row |= {"format_version": RESULTS_VERSION}
        means = point.means
        row |= {
            "tx_chains": means and means.tx_chains,
            "rx_subband": means and means.rx_subband,
            "weights": means and means.weights,
            "sounding": means and means.sounding,
            "airtime": means and means.airtime,
        }
        row["link_subband" if self.axis == "subband" else self.axis] = x  # `subband` is the method's setting
        if self.axis == LISTED_LINKS:
            row["link_changes"] = self._changes_in_words(x)
        for percent, (_, column) in PERCENTILES.items():
            row |= _columns(column, point.percentile(percent) if self._has_each_user() else None)
        row["phase_pilots"] = point.settings.get("phase_pilots")
        own_changes = self.link_changes[x] if self.link_changes else {}
        row.setdefault("power_dbm", own_changes.get("power_dbm", self.power_dbm))
        return row

    def _headings(self) -> dict[float, str]:
        return {x: AXES[self.axis].heading.format(x) for x in self[next(iter(self))]}

    def _first_point(self, name: str) -> Delivery:
        return next(iter(self[name].values()))

    def _where(self) -> str:
        if self.power_dbm is not None:
            return f"{self.drops}, at {self.power_dbm:g} dBm"
        if self.axis == "snr_db" or self.snr_db is None:
            return self.drops
        return f"{self.drops}, at {self.snr_db:g} dB"

    def _row_name(self, name: str) -> str:
        label = self.labels[name]
        needs_marking = self._first_point(name).is_linear and "linear" not in label
        return f"{label} (linear)" if needs_marking else label
