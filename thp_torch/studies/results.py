"""What the results of `benchmark` and of `simulate` have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from thp_torch.files.access import PathLike
from thp_torch.studies.report import Table, latex_table, latex_text, table, write_csv, write_text
from thp_torch.support.importing import moved

Result = TypeVar("Result")

__getattr__ = moved(Results="thp_torch.studies.benchmark_results")


class ResultsBase(Mapping[str, Mapping[float, Result]]):
    """`results[method][x]` is the result of a method at the value x of what was swept.

    This class has no fields, so that a subclass's order of fields and its pickles are its own. A subclass is a
    dataclass with `repr=False`. It has the fields `labels` and `remarks`, sets `_file_stem`, and fills in these hooks:

    - `_by_method()`: the nested mapping;
    - `_row(name, x)`: one row of the CSV;
    - `_tables()`: the tables, which are printed as text and as LaTeX;
    - `_notes()`: the sentences under them, by default the remarks;
    - `_save_plots(folder)`.
    """

    labels: dict[str, str]  # each method's short name
    remarks: tuple[str, ...]
    _file_stem: ClassVar[str]  # of the .csv, .txt and .tex files

    def __getitem__(self, method: str) -> Mapping[float, Result]:
        return self._by_method()[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_method())

    def __len__(self) -> int:
        return len(self._by_method())

    def __repr__(self) -> str:
        blocks = [table(*each) for each in self._tables()]
        notes = "\n".join(self._notes())
        return "\n\n".join([*blocks, notes]).strip()

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the CSV, which `pandas.DataFrame` also takes."""
        return [self._row(name, x) for name in self for x in self[name]]

    def latex(self) -> str:
        """The printed tables for a paper, with the notes under them. They need the package booktabs."""
        blocks = [latex_table(*each) for each in self._tables()]
        notes = [latex_text(note) for note in self._notes()]
        return "\n\n".join([*blocks, *notes])

    def save(self, out: PathLike) -> None:
        """Write the tables as text and as LaTeX, the CSV and the plots into the folder `out`."""
        folder = Path(out).expanduser()
        write_csv(folder / f"{self._file_stem}.csv", self.rows())
        write_text(folder / f"{self._file_stem}.txt", str(self))
        write_text(folder / f"{self._file_stem}.tex", self.latex())
        self._save_plots(folder)

    @abstractmethod
    def _by_method(self) -> Mapping[str, Mapping[float, Result]]: ...

    @abstractmethod
    def _row(self, name: str, x: float) -> dict[str, Any]: ...

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    @abstractmethod
    def _save_plots(self, folder: Path) -> None: ...

    def _notes(self) -> list[str]:
        return list(self.remarks)
