"""A small matrix of zeros and ones, in an array file or as text."""

import re
from typing import Any

import numpy as np

from thp_torch.files.access import PathLike, check_readable, reading
from thp_torch.files.configs import decode
from thp_torch.files.formats import open_variables
from thp_torch.files.kinds import NPY, kind_of
from thp_torch.files.variables import check_entries, only_candidate, stacked

ZERO_OR_ONE = re.compile(r"[01](\.0*)?([eE]\+0+)?")


def read_mask(path: PathLike) -> list[list[int]]:
    """The file's only array; or its lines, with commas, semicolons or blanks between the entries."""
    path = check_readable(path)
    if "text" in (kind_of(path) or ""):
        rows: list[list[Any]] = [cells for line in decode(path.read_bytes())[0].splitlines() if (cells := _cells(line))]
    elif kind_of(path) == NPY:  # it may hold booleans, which no file of channels does
        with reading(path, NPY):
            rows = np.atleast_2d(np.load(path, allow_pickle=False).astype(float)).tolist()
    else:
        with open_variables(path) as (root, _):
            name, node = only_candidate(root)
            array = stacked(node, name)
            check_entries(array.shape)
            rows = array.read().reshape(array.shape[0] if array.shape else 1, -1).tolist()
    for number, row in enumerate(rows, start=1):
        if not all(ZERO_OR_ONE.fullmatch(str(cell)) for cell in row):
            raise ValueError(f"{path}: row {number} must hold only zeros and ones, with no header; got {row}.")
        if len(row) != len(rows[0]):
            raise ValueError(
                f"{path}: row {number} has {len(row)} entries, and row 1 has {len(rows[0])}. Fill in zeros."
            )
    return [[int(float(cell)) for cell in row] for row in rows]


def _cells(line: str) -> list[str]:
    """A comment begins with "# ", which a spreadsheet's #N/A does not. Empty cells count, except at the end."""
    text = re.sub(r"#(\s.*)?$", "", line).replace('"', "").rstrip(",; \t").lstrip(" ")
    return re.split(r" *[,;\t] *| +", text) if text else []
