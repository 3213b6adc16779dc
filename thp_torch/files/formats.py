"""Each file format as a tree of variables. The format is told by the content, not by the name."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from thp_torch.files import kinds
from thp_torch.files.access import reading
from thp_torch.files.hdf5 import hdf5_tree, is_from_octave
from thp_torch.files.matlab import matlab_tree
from thp_torch.files.pytorch import PICKLED, pytorch_tree
from thp_torch.files.text import complex_number, read_table
from thp_torch.files.variables import Array, Node, Other, complex_fields, in_memory, numbers_or_other
from thp_torch.support.checks import DataError

NOT_AN_ARRAY_FILE = "is not a .npy, .npz, .pt, HDF5 or MATLAB (v5 to v7.3) file"
HOW_TO_SAVE = "In MATLAB or Octave use `save -v7`; in Python, numpy.save."


@contextmanager
def open_variables(path: Path) -> Iterator[tuple[Node, bool]]:
    """Yield the file's tree, and whether MATLAB's conventions apply to it."""
    kind = kinds.kind_of(path)
    if kind == kinds.NPY:
        with reading(path, kind):
            yield _npy(lambda: path.open("rb"), partial(np.load, path, "r")), False
    elif kind == kinds.ZIP:
        with reading(path, kind), zipfile.ZipFile(path) as archive:
            is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
            yield pytorch_tree(path) if is_torch else _npz(archive), False
    elif kind == kinds.HDF5 or h5py.is_hdf5(path):
        with reading(path, kinds.HDF5), h5py.File(path, "r") as file, path.open("rb") as raw:
            matlab = raw.read(6) == b"MATLAB" or is_from_octave(file)
            yield hdf5_tree(file, matlab), matlab
    elif kind == kinds.MATLAB:
        with reading(path, kind):
            yield matlab_tree(path), True
    elif kind in kinds.TEXTS:
        yield _table(path, kind), False
    elif kind == kinds.PICKLE:
        raise DataError(f"{path} holds {PICKLED}. Save the array with numpy.save or a current torch.save.")
    else:
        found = f": it is {kind}. {HOW_TO_SAVE}" if kind else ", or it is cut off."
        raise DataError(f"{path} {NOT_AN_ARRAY_FILE}{found}")


def _npy(open_file: Callable[[], IO[bytes]], read: Callable[[], np.ndarray]) -> Node:
    with open_file() as file:
        is_version_1 = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Other(PICKLED)
    parts = complex_fields(dtype)
    if parts:
        return Array(shape, lambda: True, lambda: _joined(read(), *parts))
    return numbers_or_other(Array(shape, lambda: dtype.kind == "c", read), dtype)


def _joined(records: np.ndarray, real: str, imaginary: str) -> np.ndarray:
    return records[real] + np.complex64(1j) * records[imaginary]


def _npz(archive: zipfile.ZipFile) -> Node:
    def read(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: partial(_npy, partial(archive.open, name), partial(read, name)) for name in members}


def _table(path: Path, kind: str) -> Node:
    """One matrix. Real numbers alone could as well be pairs of a real and an imaginary part, and are not read."""
    with reading(path, kind):
        array = np.array(read_table(path, complex_number, "numbers such as 1+2i"))
    if not array.imag.any():
        raise DataError(f"{path} {NOT_AN_ARRAY_FILE}: it is {kind}, with no complex number like 1+2i. {HOW_TO_SAVE}")
    return in_memory(array)
