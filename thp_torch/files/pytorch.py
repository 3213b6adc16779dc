"""Files of torch.save, through torch's weights-only loader."""

import pickle
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from thp_torch.files.variables import Array, Cells, Node, Other, in_memory, numbers_or_other
from thp_torch.support.checks import DataError

PICKLED = "pickled Python objects, which are never loaded because that can run code"


class _Recorded:
    """Stands in for a NumPy class while the file is loaded, and only notes what it is given.

    NumPy's own would build arrays of objects from whatever the file says. Here only plain numbers are ever built.
    """

    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _RecordedArray(_Recorded):
    """Its state is (version, shape, dtype, whether it is in Fortran's order, bytes)."""


_STAND_INS: list[Any] = [
    (type("StandIn", (kind,), {}), name)
    for name, kind in {
        "numpy.ndarray": _Recorded,
        "numpy.dtype": _Recorded,
        **{f"numpy.{core}.multiarray.scalar": _Recorded for core in ("core", "_core")},
        **{f"numpy.{core}.multiarray._reconstruct": _RecordedArray for core in ("core", "_core")},
    }.items()
]


def pytorch_tree(path: Path) -> Node:
    """The file's tensors and NumPy arrays, in the dicts and lists that hold them."""
    with torch.serialization.safe_globals(_STAND_INS):
        try:
            return _node(torch.load(path, map_location="cpu", weights_only=True, mmap=True))
        except pickle.UnpicklingError:
            raise DataError(
                f"{path} holds {PICKLED}{_refused_classes(path)}. Save only tensors and NumPy arrays, or a dict or "
                "list of them, with torch.save's own pickle_protocol."
            ) from None


def _refused_classes(path: Path) -> str:
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    except (pickle.UnpicklingError, ValueError):
        return ""
    return f": {', '.join(sorted(names))}" if names else ""


def _node(value: Any) -> Node:
    if isinstance(value, Mapping):
        return {str(key): partial(_node, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return Cells((len(value),), [partial(_node, item) for item in value])
    if isinstance(value, _RecordedArray):
        return _numpy_array(*value.state[1:])
    if isinstance(value, np.ndarray):  # if the caller has allowed NumPy's own classes
        return in_memory(value)
    if not isinstance(value, torch.Tensor):
        return Other("a NumPy value" if isinstance(value, _Recorded) else f"of type {type(value).__name__}")
    widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(value.dtype, value.dtype)
    array = Array(tuple(value.shape), value.is_complex, lambda: value.to(widened).numpy(force=True))
    return numbers_or_other(array, np.dtype(bool)) if value.dtype == torch.bool else array


def _numpy_array(shape: tuple[int, ...], recorded: _Recorded, is_fortran: bool, content: Any) -> Node:
    dtype = np.dtype(str(recorded.arguments[0]))
    if dtype.kind not in "biufc":
        return Other(f"a NumPy array of type {dtype}")
    values = np.frombuffer(content, dtype.newbyteorder(recorded.state[1]))
    return in_memory(values.reshape(shape, order="F" if is_fortran else "C"))
