"""Each file format as a tree of variables. The format is told by the content, not by the name."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import torch

from thp_torch.files.access import reading
from thp_torch.files.variables import Array, Cells, Node, Other, in_memory
from thp_torch.support.checks import DataError

MAX_ENTRIES = 2**31  # of one variable: 16 GiB in complex64, or two million channels of the paper's size
PICKLED = "pickled Python objects, which are never loaded because that can run code"
MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@contextmanager
def open_variables(path: Path) -> Iterator[tuple[Node, bool]]:
    """Yield the file's tree, and whether MATLAB's conventions apply to it."""
    with path.open("rb") as file:
        head = file.read(128)
    matlab = head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI")
    if head.startswith(b"\x93NUMPY"):
        with reading(path, "a .npy file"):
            yield _npy(lambda: path.open("rb"), partial(np.load, path, "r")), False
    elif head.startswith(b"PK"):
        with reading(path, "a .npz or .pt file"), zipfile.ZipFile(path) as archive:
            is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
            yield _pt(path) if is_torch else _npz(archive), False
    elif head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        with reading(path, "an HDF5 or MATLAB v7.3 file"), h5py.File(path, "r") as file:
            yield _hdf5(file, matlab), matlab
    elif matlab:
        with reading(path, "a MATLAB file"):
            yield ({entry[0]: cache(partial(_mat_variable, path, *entry)) for entry in scipy.io.whosmat(path)}, True)
    elif head.startswith(b"\x80"):
        raise DataError(f"{path} holds {PICKLED}. Save the array with numpy.save or a current torch.save.")
    else:
        raise DataError(f"{path} is not a .npy, .npz, .pt, HDF5 or MATLAB (v5 to v7.3) file, or it is cut off.")


def _npy(open_file: Callable[[], IO[bytes]], read: Callable[[], np.ndarray]) -> Node:
    with open_file() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    if dtype.kind not in "iufc":
        return Other(PICKLED if dtype.hasobject else f"of type {dtype}")
    return Array(shape, lambda: dtype.kind == "c", read)


def _npz(archive: zipfile.ZipFile) -> Node:
    def read(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: partial(_npy, partial(archive.open, name), partial(read, name)) for name in members}


def _pt(path: Path) -> Node:
    try:
        return _tensors(torch.load(path, map_location="cpu", weights_only=True, mmap=True))
    except pickle.UnpicklingError:
        raise DataError(f"{path} holds {PICKLED}. Save only tensors, or a dict or list of them.") from None


def _tensors(value: Any) -> Node:
    if isinstance(value, Mapping):
        return {str(key): partial(_tensors, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return Cells((len(value),), [partial(_tensors, item) for item in value])
    if not isinstance(value, torch.Tensor):
        return Other(f"of type {type(value).__name__}")
    widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(value.dtype, value.dtype)
    return Array(tuple(value.shape), value.is_complex, lambda: value.to(widened).numpy(force=True))


def _hdf5(item: Any, matlab: bool) -> Node:
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return Other("a sparse matrix")
        return {name: partial(_hdf5, child, matlab) for name, child in item.items() if not name.startswith("#")}
    if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
        return Other("empty")
    shape = item.shape[::-1] if matlab else item.shape  # MATLAB stores its axes in reverse
    if h5py.check_ref_dtype(item.dtype):
        check_entries(shape)
        return Cells(shape, [lambda ref=ref: _hdf5(item.file[ref], matlab) for ref in item[()].ravel()])  # type: ignore[misc]
    kind = item.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    parts = next((p for p in (("real", "imag"), ("re", "im"), ("r", "i")) if {*p} == {*(item.dtype.names or ())}), None)
    if kind not in MATLAB_NUMBERS or not (parts or item.dtype.kind in "iufc"):
        return Other(f"of type {item.dtype if kind in MATLAB_NUMBERS else kind}")

    def read() -> np.ndarray:
        if parts:  # HDF5 matches fields by name, and so writes straight into complex numbers
            real = np.result_type(item.dtype[0].newbyteorder("="), np.float32)
            array = item.astype([(part, real) for part in parts])[...].view(np.result_type(real, np.complex64))
        else:
            array = item[...]
        return array.T if matlab else array

    return Array(shape, lambda: bool(parts) or item.dtype.kind == "c", read)


def _mat_variable(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Node:
    read = cache(lambda: scipy.io.loadmat(path, variable_names=[name])[name])
    if kind in MATLAB_NUMBERS:  # scipy's listing does not say what is complex
        return Array(shape, lambda: math.prod(shape) > MAX_ENTRIES or read().dtype.kind == "c", read)
    if kind not in ("cell", "struct"):
        return Other(f"of type {kind}")
    check_entries(shape)
    return _mat_value(read())


def _mat_value(value: Any) -> Node:
    if not isinstance(value, np.ndarray | np.void):
        return Other(f"of type {type(value).__name__}")
    if value.dtype.names and value.size == 1:
        return {name: partial(_mat_value, np.asarray(value).ravel()[0][name]) for name in value.dtype.names}
    if value.dtype.names or value.dtype.hasobject:
        return Cells(value.shape, [partial(_mat_value, item) for item in value.ravel("F")])
    return in_memory(np.asarray(value))


def check_entries(shape: tuple[int, ...]) -> None:
    """Refuse, from the header, an array beyond the limit."""
    if math.prod(shape) > MAX_ENTRIES:
        raise DataError(f"An array of shape {shape} is above the limit of {MAX_ENTRIES:,} entries. Split the file.")
