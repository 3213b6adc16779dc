"""Each file format as a tree of variables. The format is told by the content, not by the name."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import torch

from thp_torch.files import kinds
from thp_torch.files.access import reading
from thp_torch.files.hdf5 import hdf5_tree, is_from_octave
from thp_torch.files.matlab import matlab_tree
from thp_torch.files.variables import Array, Cells, Node, Other
from thp_torch.support.checks import DataError

PICKLED = "pickled Python objects, which are never loaded because that can run code"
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
            yield _pt(path) if is_torch else _npz(archive), False
    elif kind == kinds.HDF5 or h5py.is_hdf5(path):
        with reading(path, kinds.HDF5), h5py.File(path, "r") as file, path.open("rb") as raw:
            matlab = raw.read(6) == b"MATLAB" or is_from_octave(file)
            yield hdf5_tree(file, matlab), matlab
    elif kind == kinds.MATLAB:
        with reading(path, kind):
            yield matlab_tree(path), True
    elif kind == kinds.PICKLE:
        raise DataError(f"{path} holds {PICKLED}. Save the array with numpy.save or a current torch.save.")
    else:
        found = f": it is {kind}. {HOW_TO_SAVE}" if kind else ", or it is cut off."
        raise DataError(f"{path} is not a .npy, .npz, .pt, HDF5 or MATLAB (v5 to v7.3) file{found}")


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
