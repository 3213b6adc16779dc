"""Write the table of methods against options into docs/algorithms.md, from the library's method table.

python docs/site/options_table.py
"""

from pathlib import Path

from thp_torch.solvers.method_table import TABLE, Method

PAGE = Path(__file__).parents[1] / "algorithms.md"
BEGIN = "<!-- python docs/site/options_table.py writes this table -->"
END = "<!-- end of the table -->"
# The options with a column of their own. The others share the last column.
COLUMNS = ("objective", "weights", "feedback", "rx_subband", "subband", "precision")
# The text around the table describes these.
LEFT_OUT = ("robust", "iterations", "tolerance", "order", "backprop_iterations", "mcs_table", "guards_feedback")


def cells_of(method: Method) -> tuple[str, ...]:
    marks = ["✓" if option in method.takes else "" for option in COLUMNS]
    others = sorted(set(method.takes) - {*COLUMNS, *LEFT_OUT})
    return (*marks, ", ".join(f"`{option}`" for option in others))


def options_table() -> str:
    """One row for each set of methods that take the same options."""
    methods_with: dict[tuple[str, ...], list[str]] = {}
    for name in sorted(TABLE):
        methods_with.setdefault(cells_of(TABLE[name]), []).append(f"`{name}`")
    header = ["method", *(f"`{option}`" for option in COLUMNS), "other options"]
    rows = [[", ".join(names), *cells] for cells, names in methods_with.items()]
    lines = ["| " + " | ".join(row) + " |" for row in [header, *rows]]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def with_current_table(page: str) -> str:
    before, _ = page.split(BEGIN)
    _, after = page.split(END)
    return f"{before}{BEGIN}\n\n{options_table()}\n\n{END}{after}"


if __name__ == "__main__":
    PAGE.write_text(with_current_table(PAGE.read_text("utf-8")), "utf-8")
