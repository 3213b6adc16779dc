"""Tables, CSV files and plots. Text that comes from a user stays text in all of them."""

import csv
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.axes import Axes as Panel
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from thp_torch.files.access import atomic
from thp_torch.studies.measure import Estimate
from thp_torch.studies.styles import styles

RESULTS_VERSION = 1
MOST_MARKED_POINTS = 30
LONGEST_SHORT_LABEL = 22  # characters, of which three fit beside each other in a legend
MOST_PANELS_IN_ROW = 3
Samples = Mapping[str, Sequence[float]]
Curves = Mapping[str, Mapping[float, Estimate]]
LATEX_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these would be read as options of the line break or the rule before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "±": r"$\pm$",
        "σ": r"$\sigma$",
        "−": "$-$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "\n": " ",
        "\r": " ",
    }
)


class Table(NamedTuple):
    """The arguments of `table` and of `latex_table`."""

    title: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[str]]  # the cells under each row's name


@dataclass(frozen=True)
class Axes:
    """The words and scales of a plot."""

    title: str
    x: str
    y: str
    log_x: bool = False
    log_y: bool = True
    x_ticks: Sequence[float] = ()
    linear_below: float | None = None  # makes y linear from 0 to this, and logarithmic above


def table(title: str, columns: Sequence[str], rows: Mapping[str, Sequence[str]]) -> str:
    """Aligned text, with the names on the left."""
    lines = [[title, *columns]] + [[name, *cells] for name, cells in rows.items()]
    name_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))

    def aligned(name: str, *cells: str) -> str:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        return "  ".join([name.ljust(name_width), *padded])

    return "\n".join(aligned(*line) for line in lines)


def latex_table(title: str, columns: Sequence[str], rows: Mapping[str, Sequence[str]]) -> str:
    """The same table as a LaTeX float with the rules of booktabs. The title is its caption."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{latex_text(title)}}}",
        rf"\begin{{tabular}}{{l{'r' * len(columns)}}}",
        r"\toprule",
        line(["", *columns]),
        r"\midrule",
        *(line([name, *cells]) for name, cells in rows.items()),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def latex_text(text: str) -> str:
    """`text`, escaped so that LaTeX prints it as it is."""
    return text.translate(LATEX_ESCAPES)


def write_text(path: Path, text: str) -> None:
    """Atomically, in UTF-8, and with a final newline."""
    with atomic(path) as temporary:
        temporary.write_text(f"{text}\n", encoding="utf-8")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """One row for each mapping. The format's version comes last, unless the rows give it a place."""
    rows = [{**row, "format_version": RESULTS_VERSION} for row in rows]
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows(map(_cell, row.values()) for row in rows)


def estimate_columns(name: str, estimate: Estimate) -> dict[str, Any]:
    """The CSV columns of an Estimate."""
    return {
        name: estimate.value,
        f"{name}_low": estimate.low,
        f"{name}_high": estimate.high,
        f"{name}_is_upper_bound": int(estimate.is_bound),
    }


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def plot(
    path: Path,
    axes: Axes,
    curves: Curves,
    names: Mapping[str, str] | None = None,
    fewer_streams: Mapping[str, Collection[float]] | None = None,
) -> None:
    """One line for each curve, with its confidence band. An upper bound is an open triangle, off the line.

    `names` stand in the legend in place of the curves' own. `fewer_streams` holds each curve's x values at which it
    serves too few streams to be compared with the others. Those points are left off the line.
    """
    figure = Figure(figsize=(7.5, 4.4 + 0.07 * len(curves)), layout="constrained")
    panel = figure.subplots()
    lines = _draw_panel(panel, axes, curves, fewer_streams or {})
    legend = _legend_entries(lines, names or {})
    if any(point.is_bound for points in curves.values() for point in points.values()):
        legend.append((_open_marker("v"), "upper bound"))
    if fewer_streams:
        legend.append((_open_marker("o"), "off the line: fewer streams, not comparable"))
    _finish(figure, legend, path, most_columns=3)


def plot_side_by_side(path: Path, title: str, panels: Sequence[tuple[Axes, Curves]], names: Mapping[str, str]) -> None:
    """Several plots of the same curves, with one title and one legend."""
    figure = Figure(figsize=(4.6 + 2.9 * len(panels), 4.6 + 0.07 * len(names)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    lines: dict[str, Line2D] = {}
    for place, (axes, curves) in enumerate(panels, start=1):
        lines |= _draw_panel(figure.add_subplot(1, len(panels), place), axes, curves, {})
    _finish(figure, _legend_entries(lines, names), path, most_columns=4)


def plot_distributions(
    path: Path, title: str, quantity: str, panels: Mapping[str, Samples], names: Mapping[str, str]
) -> None:
    """The empirical distribution function of each set of samples, in one panel under each of these titles."""
    columns = min(len(panels), MOST_PANELS_IN_ROW)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(4.6 + 2.4 * columns, 1.6 + 2.9 * rows + 0.07 * len(names)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    lines = {}
    for place, (heading, samples) in enumerate(panels.items(), start=1):
        shared = figure.axes[0] if figure.axes else None
        panel = figure.add_subplot(rows, columns, place, sharex=shared)
        for name, style in styles(samples).items():
            lines[name] = panel.ecdf(samples[name], color=style["color"], linestyle=style.get("linestyle", "-"))
        panel.set_title(heading, parse_math=False)
        panel.set_xlabel(quantity, parse_math=False)
        panel.set_ylabel("Share at or below")
        panel.grid(alpha=0.25)
    _finish(figure, _legend_entries(lines, names), path, most_columns=3)


def _draw_panel(
    panel: Panel, axes: Axes, curves: Curves, off_the_line: Mapping[str, Collection[float]]
) -> dict[str, Line2D]:
    """Draw the curves, set the scales and the words, and return each curve's line."""
    lines = {
        name: _draw_curve(panel, curves[name], style, off_the_line.get(name, ()))
        for name, style in styles(curves).items()
    }
    _set_scales(panel, axes)
    panel.set_title(axes.title, parse_math=False)  # a $ in a user's name must not start maths
    panel.set_xlabel(axes.x, parse_math=False)
    panel.set_ylabel(axes.y, parse_math=False)
    return lines


def _legend_entries(lines: Mapping[str, Line2D], names: Mapping[str, str]) -> list[tuple[Line2D, str]]:
    return [(line, names.get(name, name)) for name, line in lines.items()]


def _open_marker(marker: str) -> Line2D:
    return Line2D([], [], linestyle="", marker=marker, color="gray", markerfacecolor="none")


def _finish(figure: Figure, entries: Sequence[tuple[Line2D, str]], path: Path, most_columns: int) -> None:
    """Put the legend under the panels, and save the figure."""
    labels = [label for _, label in entries]
    has_long_label = any(len(label) > LONGEST_SHORT_LABEL for label in labels)
    legend = figure.legend(
        [line for line, _ in entries],
        ["."] * len(entries),
        loc="outside lower center",
        ncols=most_columns - 1 if has_long_label else most_columns,
        fontsize="small",
        handlelength=4,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)  # set afterwards, as a legend drops labels that begin with an underscore
    save_figure(figure, path)


def _draw_curve(
    panel: Panel, points: Mapping[float, Estimate], style: dict[str, Any], off_the_line: Collection[float]
) -> Line2D:
    """The line with its band, and open markers for the points that are not on it."""
    color = style["color"]
    on_line = {}
    for x, point in sorted(points.items()):
        if x in off_the_line:
            panel.plot(x, point.value, marker=style["marker"], color=color, markerfacecolor="none", alpha=0.6)
        elif point.is_bound:
            panel.plot(x, point.value, "v", color=color, markerfacecolor="none")
        else:
            on_line[x] = point
    if len(points) - len(off_the_line) > MOST_MARKED_POINTS:
        style = style | {"marker": ""}
    values = [point.value for point in on_line.values()]
    lows = [point.value if point.low is None else point.low for point in on_line.values()]
    highs = [point.value if point.high is None else point.high for point in on_line.values()]
    (line,) = panel.plot(list(on_line), values, markersize=5, **style)
    panel.fill_between(list(on_line), lows, highs, color=color, alpha=0.15, linewidth=0)
    return line


def _set_scales(panel: Panel, axes: Axes) -> None:
    panel.set_xscale("log" if axes.log_x else "linear")
    panel.set_yscale("log" if axes.log_y else "linear")
    if axes.linear_below:
        ticks = [step * 10**power for power in range(1, 9) for step in (1, 2, 5)]
        panel.set_yscale("symlog", linthresh=axes.linear_below, linscale=0.5)
        panel.yaxis.set_major_locator(FixedLocator([0, *ticks]))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set_ylim(bottom=-0.05 * axes.linear_below)
    if axes.x_ticks:
        panel.set_xticks(axes.x_ticks, [f"{tick:g}" for tick in axes.x_ticks])
    panel.grid(which="both", alpha=0.25)


def save_figure(figure: Figure, path: Path) -> None:
    """Write `path` as a PNG, and a PDF beside it, whose fonts are TrueType as publishers ask."""
    layout = figure.get_layout_engine()
    if layout is not None:
        layout.execute(figure)  # once, where each savefig would draw the whole figure again for it
        figure.set_layout_engine(None)
    with rc_context({"pdf.fonttype": 42}):
        for suffix in (".png", ".pdf"):
            with atomic(path.with_suffix(suffix)) as temporary:
                figure.savefig(temporary, dpi=110)
    figure.set_layout_engine(layout)
