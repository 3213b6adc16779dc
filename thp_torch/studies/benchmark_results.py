"""The figures of a benchmark, as data, tables, a CSV and plots."""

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
NOTABLE_SHARE = 0.02  # of the users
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
    remarks: tuple[str, ...] = ()  # on the options that some methods do not follow

    _file_stem = "benchmark"

    def _by_method(self) -> dict[str, dict[float, Measurement]]:
        return self.measurements

    def _save_plots(self, folder: Path) -> None:
        snr_db = next(iter(self.settings.values()))["snr_db"]
        for key, metric in self._metrics().items():
            title = metric.title if self.axis == "snr_db" else f"{metric.title}, at {snr_db:g} dB"
            ticks = list(self.settings) if self.axis in SIZE_AXES else []
            axes = Axes(
                f"{title}\n{self._link()}",
                AXES[self.axis],
                metric.title + ("\nlinear up to 10, logarithmic above" if key == "excess" else ""),
                log_y=metric.log_y,
                x_ticks=ticks,
                linear_below=10 if key == "excess" else None,
            )
            plot(
                folder / f"{key}.png",
                axes,
                self._curves(key),
                self._loads(),
                apart=key in ERROR_RATES,
                names=self._with_engines() if key == "time" else None,
            )

    def _tables(self) -> list[Table]:
        return [each for key in self._metrics() for each in self._tables_of(key)]

    def _notes(self) -> list[str]:
        shortened = {name: label for name, label in self.labels.items() if label != name and "untrained" not in label}
        notes = [name if name.startswith(f"{label},") else f"{label} is {name}" for name, label in shortened.items()]
        notes += self.remarks
        if loads := self._loads():
            served, _, most = next(iter(next(iter(loads.values())).values())).partition(" of ")
            notes.append(f"({served} of {most}) says that a method serves {served} of the {most} streams on average.")
        if "age_ms" in next(iter(self.settings.values())):
            notes.append(f"The link: {self._link()}.")
            if self.receivers == "designed":
                notes.append("The rate of a linear stream presumes that its user still tracks its own gain and phase.")
        if capped := [x for x in self.settings if any(row[x].capped > NOTABLE_SHARE for row in self.values())]:
            places = ", ".join(HEADINGS[self.axis].format(x) for x in capped)
            notes.append(f"At {places} the highest MCS, of 256-QAM, caps the throughput of some methods' users.")
        if isinstance(self.receivers, int):
            notes.append("The rates do not deduct the time that the pilots take.")
        return notes

    def _in_brief(self) -> str:
        """The tables of the MSE and the time, and a sentence that compares each method with the first."""
        excess = self._curves("excess")
        times = self._curves("time")
        x = list(self.settings)[-1]
        first, *others = (label for label in excess if label in times and ", " not in label)
        clauses = [
            f"{label} has {(100 + excess[label][x].value) / (100 + excess[first][x].value):.2f} times the MSE of "
            f"{first} in {times[label][x].value / times[first][x].value:.2g} times its time"
            for label in others
        ]
        sentence = textwrap.fill(f"At {HEADINGS[self.axis].format(x)}, {', and '.join(clauses)}.", 100)
        blocks = [table(*each) for key in ("excess", "time") for each in self._tables_of(key)]
        return "\n\n".join([*blocks, *([sentence] if clauses else [])])

    def _metrics(self) -> dict[str, Metric]:
        """A pickle of release 0.2 has no throughput."""
        return {key: metric for key, metric in METRICS.items() if key != "throughput" or self._curves(key)}

    def _loads(self) -> dict[str, dict[float, str]]:
        """Wherever a method serves fewer streams than the most that any has: how many, in words."""
        loads: dict[str, dict[float, str]] = {}
        for x in self.settings:
            most = max(row[x].streams for row in self.values())
            for name, row in self.items():
                if (served := row[x].streams_served) < most:
                    shown = f"{served:.1f}" if served < most - 0.05 else f"{min(served, most - 0.01):.2f}"
                    loads.setdefault(self.labels[name], {})[x] = f"{shown} of {most:g}"
        return loads

    def _tables_of(self, key: str) -> list[Table]:
        """One table. But an error rate is lower on fewer streams, so those at a part of the load get their own."""
        metric = METRICS[key]
        curves = self._curves(key)
        loads = self._loads()
        columns = [HEADINGS[self.axis].format(x) for x in self.settings]
        linear = [label for name, label in self.labels.items() if name in (self.linear or ())]

        def block(title: str, shows: Callable[[bool], bool]) -> Table:
            rows = {}
            for label, curve in curves.items():
                load = loads.get(label, {})
                cells = [
                    format(point, metric.digits) + (f" ({load[x]})" if x in load else "") if shows(x in load) else "-"
                    for x, point in curve.items()
                ]
                if {*cells} != {"-"}:
                    name = self._with_engines()[label] if key == "time" else label
                    rows[f"{name} (linear)" if label in linear and "linear" not in label else name] = cells
            return Table(f"{title}; {receivers_in_words(self.receivers)}", columns, rows)

        if key not in ERROR_RATES or not loads:
            return [block(metric.title, lambda is_partial: True)]
        return [
            block(f"{metric.title}, all streams on", lambda is_partial: not is_partial),
            block(f"{key.upper()} of fewer streams, not comparable", lambda is_partial: is_partial),
        ]

    def _link(self) -> str:
        """Which receivers, and what the base station knew."""
        words = receivers_in_words(self.receivers)
        first = next(iter(self.settings.values()))
        if "age_ms" not in first:
            return words
        age = "" if self.axis == "age_ms" else f", {first['age_ms']:g} ms old"
        return f"{words}; {'a forecast from the soundings' if first['forecast'] else 'the last sounding'}{age}"

    def _with_engines(self) -> dict[str, str]:
        """Each method's label, followed by the engine that its time is that of."""
        names = {name: " and ".join(dict.fromkeys(found.values())) for name, found in (self.engines or {}).items()}
        return {label: f"{label} [{names[name]}]" if names.get(name) else label for name, label in self.labels.items()}

    def _curves(self, key: str) -> dict[str, dict[float, Estimate]]:
        read = METRICS[key].read
        curves = {self.labels[name]: {x: read(m) for x, m in row.items()} for name, row in self.items()}
        if key == "excess":
            least = {x: min(curve[x].value for curve in curves.values()) for x in self.settings}
            curves = {
                label: {x: Estimate(100 * (p.value / least[x] - 1)) for x, p in curve.items()}
                for label, curve in curves.items()
            }
        if key in ("rate", "uniform-rate"):
            curves["capacity"] = self.capacity
        return {label: curve for label, curve in curves.items() if not all(math.isnan(p.value) for p in curve.values())}

    def _row(self, name: str, x: float) -> dict[str, Any]:
        """Columns are only ever added at the end."""
        m = self[name][x]
        settings = self.settings[x]
        row = {
            "method": name,
            "snr_db": settings["snr_db"],
            "mse": m.mse.value,
            "mse_low": m.mse.low,
            "mse_high": m.mse.high,
        }
        seconds = None if math.isnan(m.seconds_per_channel) else m.seconds_per_channel
        row |= estimate_columns("ser", m.ser) | {"real_power_over_budget": m.power, "seconds_per_channel": seconds}
        row |= {"format_version": RESULTS_VERSION, "label": self.labels[name]}
        row |= {key: settings[key] for key in ("error_std", *SIZE_AXES)} | estimate_columns("ber", m.ber)
        row |= {"rate": m.rate.value, "rate_low": m.rate.low, "rate_high": m.rate.high}
        return row | {
            "uniform_rate": m.uniform_rate.value,
            "weakest_rate": m.weakest_rate.value,
            "capacity": self.capacity[x].value,
            "receivers": self.receivers,
            "age_ms": settings.get("age_ms", 0.0),
            "forecast": int(settings.get("forecast", False)),
            "streams_served": None if math.isnan(m.streams_served) else m.streams_served,
            "engine": self.engines[name][x] if self.engines else "",
            "throughput": None if math.isnan(m.throughput.value) else m.throughput.value,
            "capped_share": None if math.isnan(m.capped) else m.capped,
            "linear": None if self.linear is None else int(name in self.linear),
        }
