"""Tables of numbers in text, as MATLAB, NumPy, pandas and spreadsheets write them."""

import codecs
import csv
import locale
import re
from collections.abc import Callable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from thp_torch.support.checks import DataError

Value = TypeVar("Value")
DELIMITERS = (";", "\t", "|", ",")
# Blanks part two entries, except around the sign of an imaginary part, as in "1 + 2i".
BLANKS = re.compile(r"(?<![-+ (]) +(?![-+] |[ )])")
# The more of these a line has, the less it is like a title.
DATA = re.compile(r"\d[ij]?\)?\"? *[,;\t|]|\d[ij]|\b(true|false)\b|\d +\d", re.IGNORECASE)
SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's
SUMMARY_LABEL = re.compile(r"(sub|grand )?(total|sum|mean|average)s?\b.*", re.IGNORECASE)
WHOLE_NUMBER = re.compile(r"\d+")
LOOK_ALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None})


def decode(raw: bytes) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed.

    As in YAML, a byte-order mark, or else the zero bytes of the first character, give the encoding.
    """
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8-sig")
    try:
        return raw.decode(encoding), None
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or b"\0" in raw:
            raise ValueError("It is not text.") from error
    page = locale.getencoding() if locale.getencoding().startswith("cp") else "cp1252"
    return raw.decode(page, errors="replace"), page


def complex_number(cell: str) -> complex | None:
    """1+2i, (1+2j), 1 - 2i, 1+-2j, 1+i or a real number, with a decimal point or comma; None for anything else."""
    text = re.sub(r" *([-+]) *", r"\1", cell.strip("() ")).replace("+-", "-").replace(",", ".")
    try:
        return None if "_" in text or text.lower() in ("i", "j") else complex(re.sub(r"\*?[iI]$", "j", text))
    except ValueError:
        return None


class _Row(NamedTuple):
    number: int  # of its line, from 1
    cells: list[str]


def read_table(path: Path, parse: Callable[[str], Value | None], what: str) -> list[list[Value]]:
    """The rows of values, without any title, header, index column or closing note. `parse` gives None for no value."""
    return _Table(path, parse, what).values()


class _Table(Generic[Value]):
    def __init__(self, path: Path, parse: Callable[[str], Value | None], what: str) -> None:
        self.path = path
        self.parse = parse
        self.what = what

    def values(self) -> list[list[Value]]:
        rows = self._rows()
        holds_values = [index for index, row in enumerate(rows) if not self._is_heading(row)]
        if not holds_values:
            raise DataError(f"{self.path} holds no {self.what}.")
        header = rows[holds_values[0] - 1].cells if holds_values[0] else None
        body = [row for row in rows[holds_values[0] : holds_values[-1] + 1] if row.cells != header]
        body = body[_count_titles(body, self._is_label) :]
        if self._is_numbered_header(body):
            header = body[0].cells
            body = body[1:]
        if header and 1 < len(body[0].cells) == len(header) - 1 and _is_series(header[1:]):
            raise DataError(f"{self.path}: row {body[0].number} has an empty cell under {header[-1]!r}.")
        if self._has_index(body, header):
            body = [self._without_label(row) for row in body]
        self._check_one_decimal_mark(body)
        return [self._parsed(row, body[0]) for row in body]

    def _rows(self) -> list[_Row]:
        text = decode(self.path.read_bytes())[0].translate(LOOK_ALIKES).rstrip("\x1a")
        # A comment begins with "# " or "%", which a spreadsheet's #N/A does not.
        lines = [re.sub(r"#(\s.*)?$|^ *%.*", "", line) for line in text.splitlines()] or [""]
        named = SEPARATOR_LINE.fullmatch(lines[0])
        if named:
            lines[0] = ""
        delimiter = named[1] if named else self._delimiter(max(lines, key=lambda line: len(DATA.findall(line))))

        def cells_of(line: str) -> list[str]:
            cells = _split(line, delimiter)
            others = _split(line, self._delimiter(line)) if len(cells) == 1 else cells
            return others if self._are_values(others) else cells  # a line that was typed with another delimiter

        rows = [_Row(number, cells_of(line)) for number, line in enumerate(lines, 1)]
        return [row for row in rows if row.cells]

    def _delimiter(self, line: str) -> str | None:
        """That of a line of data; None for blanks. A comma comes last, since it may be a decimal mark."""
        delimiter = next((mark for mark in DELIMITERS if mark in line), None)
        has_decimal_commas = not self._are_values(_split(line, ",")[1:]) and self._are_values(_split(line, None))
        return None if delimiter == "," and has_decimal_commas else delimiter

    def _are_values(self, cells: list[str]) -> bool:
        return all(self.parse(cell) is not None for cell in cells)

    def _is_label(self, cell: str) -> bool:
        """Words, and not a value that has gone wrong."""
        return self.parse(cell) is None and re.match(r"[^\W\d]", cell) is not None

    def _is_heading(self, row: _Row) -> bool:
        is_one_phrase = len(row.cells) == 1 and not re.match(r"[-+(.\d]", row.cells[0])
        is_title = is_one_phrase or any(map(self._is_label, row.cells))
        return is_title and all(self.parse(cell) is None and not cell.startswith("#") for cell in row.cells)

    def _is_numbered_header(self, body: list[_Row]) -> bool:
        """pandas numbers the columns. Unlike a row of data, those are plain whole numbers above other values."""
        first, *others = body[0].cells
        has_corner = not first or self._is_label(first)
        numbers = others if has_corner else body[0].cells
        if len(body) < 2 or not _counts_up(numbers):
            return False
        is_like_data = (self._are_values(numbers) or first == "1") and _are_whole(body[1].cells[1:])
        return not is_like_data or (not first and bool(body[1].cells[0]))

    def _has_index(self, body: list[_Row], header: list[str] | None) -> bool:
        firsts = [row.cells[0] for row in body]
        if min(len(row.cells) for row in body) < 2:
            return False
        if all(map(self._is_label, firsts)):
            return True
        if header and (not header[0] or len(header) == len(body[0].cells) - 1):
            return all(firsts)
        is_like_data = self._are_values(firsts) and _are_whole(body[0].cells[1:])
        return _counts_up(firsts) and len(body) > 1 and not is_like_data

    def _without_label(self, row: _Row) -> _Row:
        if SUMMARY_LABEL.fullmatch(row.cells[0]):
            raise DataError(f"{self.path}: row {row.number} is a {row.cells[0]!r}, and no data. Delete it.")
        return _Row(row.number, row.cells[1:])

    def _check_one_decimal_mark(self, body: list[_Row]) -> None:
        marked = [next((row for row in body if any(mark in cell for cell in row.cells)), None) for mark in ",."]
        if marked[0] and marked[1]:
            raise DataError(
                f"{self.path}: row {marked[0].number} has a comma in a number, and row {marked[1].number} a point. "
                "Write the numbers with one decimal mark, and no thousands separators."
            )

    def _parsed(self, row: _Row, first: _Row) -> list[Value]:
        values = [value for value in map(self.parse, row.cells) if value is not None]
        if len(values) < len(row.cells):
            wrong = next(cell for cell in row.cells if self.parse(cell) is None)
            found = f"{wrong!r}" if wrong else "an empty cell"
            raise DataError(f"{self.path}: row {row.number} must hold only {self.what}, but has {found}.")
        if len(values) != len(first.cells):
            raise DataError(
                f"{self.path}: row {row.number} has {len(values)} entries, and row {first.number} has "
                f"{len(first.cells)}. Fill in zeros, or delete a row that is no data."
            )
        return values


def _split(line: str, delimiter: str | None) -> list[str]:
    """Empty cells count, except at the end."""
    if delimiter:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = BLANKS.split(line.replace('"', "").strip(" "))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_titles(rows: list[_Row], is_label: Callable[[str], bool]) -> int:
    """Lines such as "Run 7" above a table that has no labels: they begin with a word, and are shorter than its rows."""
    if is_label(rows[-1].cells[0]):
        return 0
    return next(k for k, row in enumerate(rows) if not is_label(row.cells[0]) or len(row.cells) >= len(rows[-1].cells))


def _are_whole(cells: list[str]) -> bool:
    return all(WHOLE_NUMBER.fullmatch(cell) for cell in cells)


def _is_series(names: list[str]) -> bool:
    """Whether these are the names of columns, such as 0, 1, 2 or tx1, tx2, and not the words of a title."""
    return _counts_up([re.sub(r"\D", "", name) for name in names])


def _counts_up(cells: list[str]) -> bool:
    """0, 1, 2, … or 1, 2, 3, …"""
    return bool(cells) and any(cells == [str(start + k) for k in range(len(cells))] for start in (0, 1))
