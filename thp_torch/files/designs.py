"""The fields of a design in .npz and .mat files."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from thp_torch.files.access import PathLike, atomic, check_readable, check_writable, holds_data
from thp_torch.files.formats import open_variables
from thp_torch.files.variables import check_entries, stacked
from thp_torch.structure.fields import (
    ANALOG_FIELDS,
    TENSOR_FIELDS,
    check_feedback,
    check_permutation,
    field_dtype,
    field_shapes,
)
from thp_torch.support.checks import DataError, check_version
from thp_torch.support.tensors import as_tensor, check_finite

# Version 2 adds `active`, and version 3 `folded`, `user_qam`, `subband` and `antenna_limit`. Version 4 adds
# `backed_off_budget` and `rx_subband`. A design is written in the lowest version that says all of it.
DESIGN_VERSION = 4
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
    latest = _version_4_arrays(fields)
    later = _version_3_arrays(fields, is_needed=bool(latest)) | latest
    if latest:
        version = 4
    elif later:
        version = 3
    else:
        version = 1 if fields["active"].all() else 2
    settings = {"format_version": version, "sizes": sizes} | {name: fields[name] for name in SETTINGS}
    arrays |= later
    arrays |= {name: np.asarray(value, np.int64) for name, value in settings.items()}
    taken = arrays.keys() & notes.keys()
    if taken:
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


def _version_4_arrays(fields: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """None, if the design has no use for any."""
    arrays = {} if fields["budget"] is None else {"backed_off_budget": fields["budget"].numpy(force=True)}
    if arrays or fields["rx_subband"] > 1:
        arrays["rx_subband"] = np.asarray(fields["rx_subband"], np.int64)
    return arrays


def _version_4_fields(root: Any, read: Callable[[str], np.ndarray], batch: list[int]) -> dict[str, Any]:
    """Undo `_version_4_arrays`."""
    budget = read("backed_off_budget") if "backed_off_budget" in root else None
    if budget is not None and budget.size != math.prod(batch):
        raise DataError(f"backed_off_budget must have the design's batch, {batch}. Save the design again.")
    return {"budget": None if budget is None else budget.reshape(batch), "rx_subband": int(read("rx_subband").item())}


def _version_3_arrays(fields: Mapping[str, Any], is_needed: bool) -> dict[str, np.ndarray]:
    """All four of them, or none if the design has no use for any."""
    plain = fields["plain"]
    user_qam = fields["user_qam"]
    order = fields["order"]
    has_one_qam = user_qam is None or (user_qam == fields["qam"]).all()
    if not is_needed and plain is None and has_one_qam and (fields["subband"], fields["power_limit"]) == (1, "total"):
        return {}
    folded = np.ones(order.shape, bool) if plain is None else ~plain.numpy(force=True)
    same_qam = np.full((*order.shape[:-1], len(fields["streams"])), fields["qam"], np.int64)
    return {
        "folded": (folded & bool(fields["modulo"])).astype(np.uint8),
        "user_qam": same_qam if user_qam is None else user_qam.numpy(force=True),
        "subband": np.asarray(fields["subband"], np.int64),
        "antenna_limit": np.asarray(fields["power_limit"] == "antenna", np.int64),
    }


def _version_3_fields(read: Callable[[str], np.ndarray], batch: list[int], modulo: bool) -> dict[str, Any]:
    """Undo `_version_3_arrays`. `Design` checks their shapes and values."""
    folded = as_tensor(read("folded"))
    user_qam = as_tensor(read("user_qam"))
    if folded.numel() % math.prod(batch) or user_qam.numel() % math.prod(batch):
        raise DataError(f"folded and user_qam must begin with the design's batch, {batch}. Save the design again.")
    return {
        "plain": (folded == 0).reshape(*batch, -1) if modulo and not folded.all() else None,
        "user_qam": None if (user_qam == read("qam").item()).all() else user_qam.long().reshape(*batch, -1),
        "subband": int(read("subband").item()),
        "power_limit": "antenna" if read("antenna_limit").item() else "total",
    }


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
        batch = sizes[:-4]
        qam = int(read("qam").item())
        modulo = bool(int(read("modulo").item()))
        wideband = bool(int(read("wideband").item()))
        arrays = {name: as_tensor(read(name)) for name in TENSOR_FIELDS if name != "active"}
        arrays["active"] = as_tensor(read("active")) if version > 1 else torch.ones(arrays["order"].shape)
        later = _version_3_fields(read, batch, modulo) if version > 2 else {}
        later |= _version_4_fields(root, read, batch) if version > 3 else {}
    dtype = torch.promote_types(arrays["tx_digital"].dtype, torch.complex64)  # MATLAB drops a zero imaginary part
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
    return fields | later | {"modulo": modulo, "streams": streams, "qam": qam, "wideband": wideband}
