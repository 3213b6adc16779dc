"""Versioned safetensors files, which hold numbers and text and can run no code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from thp_torch.files import kinds
from thp_torch.files.access import PathLike, atomic, check_readable, holds_data, reading
from thp_torch.support.checks import DataError, check_version
from thp_torch.support.tensors import check_finite

METADATA_KEY = "thp_torch"


def save_tensors(
    path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], header: dict[str, Any]
) -> None:
    """Write `tensors`, with `header` as JSON in the metadata. A file of another kind is kept, under a new name."""
    copies = {name: value.detach().cpu().clone().contiguous() for name, value in tensors.items()}
    for name, value in copies.items():
        check_finite(name, value)
    pairs = [name for name, value in copies.items() if value.is_complex()]
    if pairs:  # safetensors lacks complex128
        copies |= {name: torch.view_as_real(copies[name].resolve_conj()) for name in pairs}
        header = header | {"complex": pairs}
    metadata = {METADATA_KEY: json.dumps({"format": kind, "version": version, **header})}
    with atomic(path, keep_old=_holds_other_data(Path(path).expanduser(), kind)) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, metadata))


def _holds_other_data(path: Path, kind: str) -> bool:
    if not holds_data(path):
        return False
    try:
        with reading(path, kind), safetensors.safe_open(path, "pt") as file:
            return _header(file).get("format") != kind
    except DataError:
        return True


def _header(file: Any) -> dict[str, Any]:
    return json.loads((file.metadata() or {}).get(METADATA_KEY, "{}"))


def load_tensors(path: PathLike, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the header, if the file is of this `kind` and no newer than `version`."""
    path = check_readable(path)
    found = kinds.kind_of(path)
    if found not in (kinds.SAFETENSORS, None):
        raise DataError(
            f"{path} cannot be read as a {kind}: it is {found}, perhaps a design, channels or a run's resume.ckpt. "
            f"A {kind} is a .safetensors file."
        )
    with reading(path, f"a {kind} (safetensors)"), safetensors.safe_open(path, "pt") as file:
        header = _header(file)
        names = file.keys()
        if header.get("format") != kind:
            raise DataError(f"{path} is not a thp-torch {kind}, but a {header.get('format', 'foreign file')}.")
        check_version(str(path), header["version"], version)
        tensors = {name: file.get_tensor(name).clone() for name in names}
        tensors |= {name: torch.view_as_complex(tensors[name]) for name in header.get("complex", [])}
    for name, value in tensors.items():
        check_finite(f"{path}: {name}", value)
    return tensors, header
