"""The results of a benchmark, as data, tables, a CSV and plots."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from thp_torch.link.receivers import Receivers, receivers_in_words
from thp_torch.studies.measure import Estimate, Measurement
from thp_torch.studies.report import RESULTS_VERSION, Axes, Table, estimate_columns, plot, table
from thp_torch.studies.results import ResultsBase
from thp_torch.studies.sweeps import AXES, SIZE_AXES


class Metric(NamedTuple):
    """One table and one plot."""

    title: str
    digits: str
    read: Callable[[Measurement], Estimate]
    log_y: bool = True


METRICS = {
    "mse": Metric("Sum MSE", ".4g", lambda m: m.mse),
    "excess": Metric("MSE above the best method here (%)", ".1f", lambda m: m.mse, log_y=False),
    "ser": Metric("SER at equal real power", ".2e", lambda m: m.ser),
    "ber": Metric("BER at equal real power", ".2e", lambda m: m.ber),
    "rate": Metric("Sum rate (bit/s/Hz)", ".2f", lambda m: m.rate, log_y=False),
    "uniform-rate": Metric("Sum rate, uniform inputs", ".2f", lambda m: m.uniform_rate, log_y=False),
    "throughput": Metric("Throughput by NR's MCS (bit/s/Hz)", ".2f", lambda m: m.throughput, log_y=False),
    "weakest-rate": Metric("Rate of the weakest user", ".2f", lambda m: m.weakest_rate, log_y=False),
    "time": Metric("Milliseconds per channel", ".3f", lambda m: Estimate(m.seconds_per_channel * 1e3)),
}
ERROR_RATES = ("ser", "ber")
DEPEND_ON_LOAD = ("mse", "excess", *ERROR_RATES)  # these mislead if a method serves fewer streams; a rate does not
NOTABLE_SHARE = 0.02  # of the users
LINEAR_EXCESS = 10  # per cent, up to which the plot of the excess MSE is linear
NOT_SHOWN = "-"
LINE_WIDTH = 100
HEADINGS = {
    "snr_db": "{:g} dB",
    "error_std": "σ_e {:g}",
    "age_ms": "{:g} ms",
    "users": "{:g} users",
    "tx_antennas": "{:g} antennas",
    "tx_chains": "{:g} chains",
}


@dataclass(frozen=True, repr=False)
class Results(ResultsBase[Measurement]):
    """`results[method][x]` is the Measurement at the value x of what was swept: `results["bcd"][10].mse.value`."""

    axis: str
    measurements: dict[str, dict[float, Measurement]]
    labels: dict[str, str]  # each method's short name
    settings: dict[float, dict[str, Any]]  # the levels, the sizes and any ageing, at each x
    capacity: dict[float, Estimate]  # the dirty-paper bound on the sum rate
    receivers: Receivers = "designed"
    engines: dict[str, dict[float, str]] | None = None  # which one made each method's designs, at each x
    linear: frozenset[str] | None = None  # the methods whose designs have no feedback; not known up to release 0.3
    remarks: tuple[str, ...] = ()  # on what makes the comparison unequal
    weights: dict[str, dict[float, int | None]] | None = None  # how many each method has, where they can be counted

    _file_stem = "benchmark"

    def _by_method(self) -> dict[str, dict[float, Measurement]]:
        return self.measurements

    def _tables(self) -> list[Table]:
        tables = [each for key in self._metrics() for each in self._tables_of(key)]
        return tables + self._weights_table()

    def _notes(self) -> list[str]:
        notes = [
            name if name.startswith(f"{label},") else f"{label} is {name}"
            for name, label in self.labels.items()
            if label != name and "untrained" not in label
        ]
        notes += self.remarks
        loads = [load for by_x in self._loads().values() for load in by_x.values()]
        if loads:
            served, _, most = loads[0].partition(" of ")
            notes.append(f"({loads[0]}) says that a method serves {served} of the {most} streams on average.")
        if "age_ms" in self._first_settings():
            notes.append(f"The link: {self._link()}.")
            if self.receivers == "designed":
                notes.append("The rate of a linear stream presumes that its user still tracks its own gain and phase.")
        capped = [x for x in self.settings if any(row[x].capped > NOTABLE_SHARE for row in self.values())]
        if capped:
            places = ", ".join(map(self._heading, capped))
            notes.append(f"At {places} the highest MCS, of 256-QAM, caps the throughput of some methods' users.")
        if isinstance(self.receivers, int):
            notes.append("The rates do not deduct the time that the pilots take.")
        return notes

    def _save_plots(self, folder: Path) -> None:
        at_snr = "" if self.axis == "snr_db" else f", at {self._first_settings()['snr_db']:g} dB"
        for key, metric in self._metrics().items():
            is_excess = key == "excess"
            scale = f"\nlinear up to {LINEAR_EXCESS}, logarithmic above" if is_excess else ""
            axes = Axes(
                title=f"{metric.title}{at_snr}\n{self._link()}",
                x=AXES[self.axis],
                y=metric.title + scale,
                log_y=metric.log_y,
                x_ticks=list(self.settings) if self.axis in SIZE_AXES else [],
                linear_below=LINEAR_EXCESS if is_excess else None,
            )
            fewer_streams = self._loads() if key in ERROR_RATES else None
            plot(folder / f"{key}.png", axes, self._curves(key), self._legend(key), fewer_streams)

    def _legend(self, key: str) -> dict[str, str]:
        """The legend's entries that say more than the label: the engine that was timed, or the streams served."""
        if key == "time":
            return self._with_engines()
        if key not in DEPEND_ON_LOAD:
            return {}
        legend = {}
        for name, label in self.labels.items():
            loads = self._loads().get(label)
            if loads:
                _, fewest_at = min((self[name][x].streams_served, x) for x in loads)
                legend[label] = f"{label} (down to {loads[fewest_at]} streams)"
        return legend

    def _row(self, name: str, x: float) -> dict[str, Any]:
        """Columns are only ever added at the end."""
        found = self[name][x]
        settings = self.settings[x]
        return {
            "method": name,
            "snr_db": settings["snr_db"],
            "mse": found.mse.value,
            "mse_low": found.mse.low,
            "mse_high": found.mse.high,
            **estimate_columns("ser", found.ser),
            "real_power_over_budget": found.power,
            "seconds_per_channel": _if_known(found.seconds_per_channel),
            "format_version": RESULTS_VERSION,
            "label": self.labels[name],
            **{key: settings[key] for key in ("error_std", *SIZE_AXES)},
            **estimate_columns("ber", found.ber),
            "rate": found.rate.value,
            "rate_low": found.rate.low,
            "rate_high": found.rate.high,
            "uniform_rate": found.uniform_rate.value,
            "weakest_rate": found.weakest_rate.value,
            "capacity": self.capacity[x].value,
            "receivers": self.receivers,
            "age_ms": settings.get("age_ms", 0.0),
            "forecast": int(settings.get("forecast", False)),
            "streams_served": _if_known(found.streams_served),
            "engine": self.engines[name][x] if self.engines else "",
            "throughput": _if_known(found.throughput.value),
            "capped_share": _if_known(found.capped),
            "linear": None if self.linear is None else int(name in self.linear),
            "weights": self.weights[name][x] if self.weights else None,
        }

    def _first_settings(self) -> dict[str, Any]:
        return next(iter(self.settings.values()))

    def _heading(self, x: float) -> str:
        return HEADINGS[self.axis].format(x)

    def _metrics(self) -> dict[str, Metric]:
        """A pickle of release 0.2 has no throughput."""
        return {key: metric for key, metric in METRICS.items() if key != "throughput" or self._curves(key)}

    def _curves(self, key: str) -> dict[str, dict[float, Estimate]]:
        """One metric under each method's label. A method that was nowhere measured in it is left out."""
        read = METRICS[key].read
        curves = {self.labels[name]: {x: read(found) for x, found in row.items()} for name, row in self.items()}
        if key == "excess":
            least = {x: min(curve[x].value for curve in curves.values()) for x in self.settings}
            for label, curve in curves.items():
                curves[label] = {x: Estimate(100 * (mse.value / least[x] - 1)) for x, mse in curve.items()}
        if key in ("rate", "uniform-rate"):
            curves["capacity"] = self.capacity
        return {label: curve for label, curve in curves.items() if not all(map(math.isnan, curve.values()))}

    def _loads(self) -> dict[str, dict[float, str]]:
        """Wherever a method serves fewer streams than the most that any has: how many, in words."""
        loads: dict[str, dict[float, str]] = {}
        for x in self.settings:
            most = max(row[x].streams for row in self.values())
            for name, row in self.items():
                if row[x].streams_served < most:
                    loads.setdefault(self.labels[name], {})[x] = _load_in_words(row[x].streams_served, most)
        return loads

    def _tables_of(self, key: str) -> list[Table]:
        """One table. But an error rate is lower on fewer streams, so those at a part of the load get their own."""
        title = METRICS[key].title
        if key not in ERROR_RATES or not self._loads():
            return [self._table(key, title)]
        return [
            self._table(key, f"{title}, all streams on", at_part_load=False),
            self._table(key, f"{key.upper()} of fewer streams, not comparable", at_full_load=False),
        ]

    def _table(self, key: str, title: str, at_full_load: bool = True, at_part_load: bool = True) -> Table:
        loads = self._loads()
        linear = [label for name, label in self.labels.items() if name in (self.linear or ())]

        def cell(label: str, x: float, estimate: Estimate) -> str:
            number = format(estimate, METRICS[key].digits)
            load = loads.get(label, {}).get(x)
            if load is None:
                return number if at_full_load else NOT_SHOWN
            return f"{number} ({load})" if at_part_load else NOT_SHOWN

        rows = {}
        for label, curve in self._curves(key).items():
            name = self._with_engines()[label] if key == "time" else label
            if label in linear and "linear" not in label:
                name += " (linear)"
            cells = [cell(label, x, estimate) for x, estimate in curve.items()]
            if set(cells) != {NOT_SHOWN}:
                rows[name] = cells
        columns = [self._heading(x) for x in self.settings]
        return Table(f"{title}; {receivers_in_words(self.receivers)}", columns, rows)

    def _weights_table(self) -> list[Table]:
        """Of the methods that have weights, if there are any. It has a column for each x only where they differ."""
        counts = {self.labels[name]: by_x for name, by_x in (self.weights or {}).items() if any(by_x.values())}
        if not counts:
            return []
        rows = {label: [f"{count or 0:,}" for count in by_x.values()] for label, by_x in counts.items()}
        if any(len(set(cells)) > 1 for cells in rows.values()):
            return [Table("Learnable weights", [self._heading(x) for x in self.settings], rows)]
        return [Table("Learnable weights", ["number"], {label: cells[:1] for label, cells in rows.items()})]

    def _link(self) -> str:
        """Which receivers, and what the base station knew."""
        receivers = receivers_in_words(self.receivers)
        first = self._first_settings()
        if "age_ms" not in first:
            return receivers
        known = "a forecast from the soundings" if first["forecast"] else "the last sounding"
        age = "" if self.axis == "age_ms" else f", {first['age_ms']:g} ms old"
        return f"{receivers}; {known}{age}"

    def _with_engines(self) -> dict[str, str]:
        """Each method's label, followed by the engine that its time is that of."""
        named = {}
        for name, label in self.labels.items():
            by_x = (self.engines or {}).get(name, {})
            engines = " and ".join(dict.fromkeys(by_x.values()))
            named[label] = f"{label} [{engines}]" if engines else label
        return named


def in_brief(results: Results) -> str:
    """The tables of the MSE and the time, a sentence that compares each method with the first, and the remarks."""
    excess = results._curves("excess")
    times = results._curves("time")
    x = list(results.settings)[-1]
    first, *others = (label for label in excess if label in times and ", " not in label)  # the controls have a comma
    clauses = []
    for label in others:
        mse_ratio = (100 + excess[label][x].value) / (100 + excess[first][x].value)
        time_ratio = times[label][x].value / times[first][x].value
        clauses.append(f"{label} has {mse_ratio:.2f} times the MSE of {first} in {time_ratio:.2g} times its time")
    blocks = [table(*each) for key in ("excess", "time") for each in results._tables_of(key)]
    if clauses:
        blocks.append(textwrap.fill(f"At {results._heading(x)}, {', and '.join(clauses)}.", LINE_WIDTH))
    if results.remarks:
        blocks.append("\n".join(results.remarks))
    return "\n\n".join(blocks)


def _load_in_words(served: float, most: float) -> str:
    """With enough digits not to round up to the full load."""
    shown = f"{served:.1f}" if served < most - 0.05 else f"{min(served, most - 0.01):.2f}"
    return f"{shown} of {most:g}"


def _if_known(value: float) -> float | None:
    return None if math.isnan(value) else value
