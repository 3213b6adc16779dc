"""The fields of a design in .npz and .mat files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from thp_torch.files.access import PathLike, atomic, check_readable, check_writable, holds_data
from thp_torch.files.formats import open_variables
from thp_torch.files.variables import check_entries, stacked
from thp_torch.support.checks import DataError, check_version
from thp_torch.support.fields import (
    ANALOG_FIELDS,
    TENSOR_FIELDS,
    check_feedback,
    check_permutation,
    field_dtype,
    field_shapes,
)
from thp_torch.support.tensors import as_tensor, check_finite

DESIGN_VERSION = 2  # adds `active`; a design with every stream on is still written as version 1
MAT_VARIABLE_BYTES = 2**31
SETTINGS = ("streams", "qam", "modulo", "wideband")


def check_design_path(path: PathLike) -> Path:
    """Refuse a path that `write_design` could not write."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"A design is saved as .npz or .mat; got {str(path)!r}.")
    return check_writable(path)


def holds_other_data(path: Path) -> bool:
    """Whether `path` is a file, and no design."""
    try:
        return holds_data(path) and any(read_note(path, name) is None for name in ("format_version", "sizes", "modulo"))
    except DataError:
        return True


def check_replaceable(path: Path) -> None:
    """Refuse a path that holds something other than a design."""
    if holds_other_data(path):
        raise ValueError(f"{path} exists and is not a design, so it is not replaced. Give another name, or delete it.")


def write_design(path: PathLike, fields: Mapping[str, Any], notes: Mapping[str, Any]) -> None:
    """Write a design's `fields`, with `notes` as further variables that reading passes over."""
    path = check_design_path(path)
    batch = fields["order"].shape[:-1]
    arrays = {name: fields[name] for name in TENSOR_FIELDS}
    if fields["wideband"]:  # the analog parts are the same on every subcarrier, so stored once
        arrays |= {name: arrays[name].narrow(len(batch) - 1, 0, 1) for name in ANALOG_FIELDS}
    arrays = {name: field.numpy(force=True) for name, field in arrays.items()}
    arrays["active"] = arrays["active"].astype(np.uint8)
    sizes = [*batch, *fields["tx_analog"].shape[-2:], *fields["rx_analog"].shape[-2:]]
    settings = {"format_version": 1 if fields["active"].all() else DESIGN_VERSION, "sizes": sizes} | {
        name: fields[name] for name in SETTINGS
    }
    arrays |= {name: np.asarray(value, np.int64) for name, value in settings.items()}
    if taken := arrays.keys() & notes.keys():
        raise ValueError(f"A design's file has its own {', '.join(sorted(taken))}. Give the note another name.")
    arrays |= {name: as_tensor(note).numpy(force=True) for name, note in notes.items()}
    is_matlab = path.suffix.lower() == ".mat"
    if is_matlab and max(arrays[name].nbytes for name in TENSOR_FIELDS) >= MAT_VARIABLE_BYTES:
        raise ValueError("A .mat file holds at most 2 GiB in a variable. Save this design as .npz.")
    with atomic(path, keep_old=holds_other_data(path)) as temporary, temporary.open("wb") as file:
        if is_matlab:
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)


def read_note(path: PathLike, name: str) -> np.ndarray | None:
    """One of the notes that were saved beside a design, if it is there."""
    with open_variables(check_readable(path)) as (root, _):
        return stacked(root[name](), name).read() if isinstance(root, Mapping) and name in root else None


def read_design(path: PathLike) -> dict[str, Any]:
    """The fields that `write_design` wrote, by name."""
    path = check_readable(path)
    with open_variables(path) as (root, _):

        def read(name: str) -> np.ndarray:
            if not isinstance(root, Mapping) or name not in root:
                raise DataError(f"{path} is not a whole design: it has no {name}. `thp-torch design` writes one.")
            array = stacked(root[name](), name)
            check_entries(array.shape)
            return array.read()

        version = int(read("format_version").item())
        check_version(str(path), version, DESIGN_VERSION)
        sizes = [int(n) for n in read("sizes").ravel()]
        streams = tuple(int(n) for n in read("streams").ravel())
        qam, modulo, wideband = (int(read(name).item()) for name in ("qam", "modulo", "wideband"))
        arrays = {name: as_tensor(read(name)) for name in TENSOR_FIELDS if name != "active"}
        arrays["active"] = as_tensor(read("active")) if version > 1 else torch.ones(arrays["order"].shape)
    dtype = torch.promote_types(arrays["tx_digital"].dtype, torch.complex64)  # MATLAB drops a zero imaginary part
    batch = sizes[:-4]
    fields: dict[str, Any] = {}
    for name, shape in zip(TENSOR_FIELDS, field_shapes(sizes[-4:], streams), strict=True):
        stored = (*batch[:-1], 1, *shape) if wideband and name in ANALOG_FIELDS else (*batch, *shape)
        if [n for n in arrays[name].shape if n != 1] != [n for n in stored if n != 1]:
            raise ValueError(f"{path}: {name} has shape {list(arrays[name].shape)}, but should have {list(stored)}.")
        check_finite(f"{path}: {name}", arrays[name])
        fields[name] = arrays[name].to(field_dtype(name, dtype)).reshape(stored).expand(*batch, *shape)
    try:
        check_permutation(arrays["order"].real.reshape(fields["order"].shape))
        check_feedback(fields["feedback"])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return fields | {"modulo": bool(modulo), "streams": streams, "qam": qam, "wideband": bool(wideband)}
