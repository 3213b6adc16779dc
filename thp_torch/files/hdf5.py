"""HDF5 files: plain ones, MATLAB's v7.3, and Octave's."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from thp_torch.files.variables import (
    MATLAB_NUMBERS,
    MAX_DEPTH,
    Array,
    Cells,
    Node,
    Other,
    check_entries,
    complex_fields,
)
from thp_torch.support.checks import DataError


def is_from_octave(file: Any) -> bool:
    return any(item is not None and "OCTAVE_NEW_FORMAT" in item.attrs for item in map(file.get, file))


def hdf5_tree(item: Any, matlab: bool) -> Node:
    """The node of a group or a dataset. With `matlab`, axes are stored in reverse."""
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return Other("a sparse matrix")
        if matlab and set(item) == {"type", "value"} and getattr(item["type"], "shape", None) == ():
            return _octave_variable(item["type"][()].decode(), item["value"])
        return {name: partial(_member, item, name, matlab) for name in item if not name.startswith("#")}
    if (
        not isinstance(item, h5py.Dataset)
        or item.shape is None
        or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & {*item.attrs}
    ):
        return Other("empty")
    shape = item.shape[::-1] if matlab else item.shape
    if h5py.check_ref_dtype(item.dtype):
        check_entries(shape)
        return Cells(shape, [partial(_referred_to, item.file, reference, matlab) for reference in item[()].ravel()])
    kind = item.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    parts = complex_fields(item.dtype)
    is_boolean = kind == "logical" or item.dtype.kind == "b"
    if not is_boolean and (kind not in MATLAB_NUMBERS or not (parts or item.dtype.kind in "iufc")):
        return Other(f"of type {item.dtype if kind in MATLAB_NUMBERS else kind}")

    def read() -> np.ndarray:
        _check_whole(item)
        if parts:  # HDF5 matches fields by name, and so writes straight into complex numbers
            real = np.result_type(item.dtype[0].newbyteorder("="), np.float32)
            array = item.astype([(part, real) for part in parts])[...].view(np.result_type(real, np.complex64))
        else:
            array = item[...]
        return array.T if matlab else array

    array = Array(shape, lambda: bool(parts) or item.dtype.kind == "c", read)
    return Other("of type bool", booleans=array) if is_boolean else array


def _member(group: Any, name: str, matlab: bool) -> Node:
    item = group.get(name)
    if item is not None:
        return hdf5_tree(item, matlab)
    link = group.get(name, getlink=True)
    target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
    return Other(f"a link to {target}, which is missing", is_missing=True)


def _referred_to(file: Any, reference: Any, matlab: bool) -> Node:
    return hdf5_tree(file[reference], matlab)


def _octave_variable(kind: str, value: Any) -> Node:
    """Octave wraps each variable in a group of its type's name and its value."""
    if kind == "cell" and isinstance(value, h5py.Group):
        numbered = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        return Cells(
            tuple(value["dims"][()].tolist()[::-1]), [partial(_member, value, name, True) for name in numbered]
        )
    if kind.endswith("struct") and isinstance(value, h5py.Group):
        return {name: partial(_member, value, name, True) for name in value}
    if kind == "bool matrix":
        array = hdf5_tree(value, True)
        return Other(f"of type {kind}", booleans=array if isinstance(array, Array) else None)
    is_numbers = kind.endswith(("matrix", "scalar")) and not kind.startswith(("sparse", "bool"))
    return hdf5_tree(value, True) if is_numbers else Other(f"of type {kind}")


def _check_whole(dataset: Any, depth: int = 0) -> None:
    """HDF5 reads a missing source as zeros, and calls a missing filter a failed read."""
    where = f"{dataset.name} in {dataset.file.filename}"
    folder = Path(dataset.file.filename).parent
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (it registers the common filters)
        if not h5py.h5z.filter_avail(number):
            raise DataError(
                f"{where} needs the compression filter {number} ({name.decode(errors='replace') or 'unnamed'}), "
                "which is not installed. Run `pip install hdf5plugin`, or save it with gzip."
            )
    for name, _, _ in dataset.external or ():
        if not Path(name).is_file() and "HDF5_EXTFILE_PREFIX" not in os.environ:
            raise DataError(f"{where} keeps its numbers in {name}, which is not found from the working folder.")
    if dataset.is_virtual and depth < MAX_DEPTH:
        for file, name in {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}:
            if "%b" in file + name:
                continue  # a pattern, whose dataset ends where its files do
            path = dataset.file.filename if file == "." else _source_path(file, folder)
            if path is None:
                raise DataError(
                    f"{where} takes a part of its numbers from {file}, which is missing. Put it beside that file."
                )
            with h5py.File(path, "r") as source:
                if not isinstance(source.get(name), h5py.Dataset):
                    raise DataError(f"{where} takes a part of its numbers from {name} in {file}, which is not there.")
                _check_whole(source[name], depth + 1)


def _source_path(file: str, folder: Path) -> Path | None:
    """Where HDF5 finds the source of a virtual dataset that lies in `folder`."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder)).split(os.pathsep)
    places = (Path(base, tail) for tail in (file, Path(file).name) for base in (*prefixes, str(folder), "."))
    return next((place for place in places if place.is_file()), None)
