"""MATLAB files up to v7, through scipy. Those of v7.3 are HDF5."""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from thp_torch.files.variables import MATLAB_NUMBERS, MAX_ENTRIES, Array, Cells, Node, Other, check_entries, in_memory

OBJECT = Other("a MATLAB object, such as a string or a table")


def matlab_tree(path: Path) -> Node:
    """The file's variables."""
    try:
        listed = [entry for entry in scipy.io.whosmat(path) if not entry[0].startswith("__")]
    except TypeError:  # scipy cannot list a file that holds an object, though it can read the rest
        values = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
        return {_true_name(name, value): partial(_mat_value, value) for name, value in values.items()}
    return {entry[0]: cache(partial(_mat_variable, path, *entry)) for entry in listed}


def _true_name(name: str, value: Any) -> str:
    """scipy calls every object "None", and keeps its name in its first field."""
    own = value[0][0] if isinstance(value, MatlabOpaque) else None
    return own.decode(errors="replace") if isinstance(own, bytes) and name == "None" else name


def _mat_variable(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Node:
    read = cache(lambda: scipy.io.loadmat(path, variable_names=[name])[name])
    if kind in MATLAB_NUMBERS:  # scipy's listing does not say what is complex
        return Array(shape, lambda: math.prod(shape) > MAX_ENTRIES or read().dtype.kind == "c", read)
    if kind not in ("cell", "struct"):
        booleans = Array(shape, lambda: False, lambda: _full(read())) if kind == "logical" else None
        return Other(f"of type {kind}", booleans=booleans)
    check_entries(shape)
    return _mat_value(read())


def _full(matrix: Any) -> np.ndarray:
    """scipy lists a sparse logical matrix as it does a full one."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _mat_value(value: Any) -> Node:
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return OBJECT
    if not isinstance(value, np.ndarray | np.void):
        return Other(f"of type {type(value).__name__}")
    if value.dtype.names and value.size == 1:
        return {name: partial(_mat_value, np.asarray(value).ravel()[0][name]) for name in value.dtype.names}
    if value.dtype.names or value.dtype.hasobject:
        return Cells(value.shape, [partial(_mat_value, item) for item in value.ravel("F")])
    return in_memory(np.asarray(value))
