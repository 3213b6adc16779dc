"""A small matrix of zeros and ones, in an array file or as text."""

from pathlib import Path

import numpy as np

from thp_torch.files.access import PathLike, check_readable
from thp_torch.files.formats import open_variables
from thp_torch.files.kinds import TEXTS, kind_of
from thp_torch.files.text import complex_number, read_table
from thp_torch.files.variables import Array, Other, check_entries, describe, leaves
from thp_torch.support.checks import DataError

TRUTH_VALUES = {"true": 1, "false": 0, "wahr": 1, "falsch": 0, "vrai": 1, "faux": 0}  # as spreadsheets write them
MOST_ENTRIES = 2**24


def read_mask(path: PathLike) -> list[list[int]]:
    """The file's only matrix of zeros and ones, or of booleans; or the table in a text file."""
    path = check_readable(path)
    if kind_of(path) in TEXTS:
        return read_table(path, _zero_or_one, "zeros and ones, or True and False")
    return _only_mask(path).astype(int).tolist()


def _zero_or_one(cell: str) -> int | None:
    value = TRUTH_VALUES.get(cell.lower(), complex_number(cell))
    return int(value == 1) if value in (0, 1) else None


def _only_mask(path: Path) -> np.ndarray:
    masks = {}
    with open_variables(path) as (root, _):
        variables = dict(leaves(root))
        for name, node in variables.items():
            array = node.booleans if isinstance(node, Other) else node
            if isinstance(array, Array) and (len(variables) == 1 or 1 < np.prod(array.shape) <= MOST_ENTRIES):
                check_entries(array.shape)
                values = array.read()
                if np.isin(values, (0, 1)).all():
                    masks[name] = np.real(values).reshape(array.shape[0] if array.shape else 1, -1)
        if len(masks) != 1:
            raise DataError(
                f"{path} must hold one connection mask: a full matrix [tx_antennas, tx_chains] of zeros and ones, or "
                f"of booleans. It has {len(masks) or 'none'} among:\n{describe(variables)}"
            )
    return next(iter(masks.values()))
