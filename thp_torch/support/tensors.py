"""Small tensor operations that the link and the solvers share."""

import cmath
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thp_torch.support.export import broadcast_shapes, is_exporting, refuse_export, require, same_size, values_of


def anywhere(condition: Tensor) -> bool:
    """`condition.any()`, in a form that Python can branch on also under `vmap`. It refuses `torch.export`."""
    return bool(values_of(condition).any())


def everywhere(condition: Tensor) -> bool:
    """`condition.all()`, likewise."""
    return bool(values_of(condition).all())


def drawn_by(generator: torch.Generator | None) -> dict[str, Any]:
    """The keywords of a random draw. `torch.export` takes no generator, and with a dynamic size not even None."""
    if generator is None:
        return {}
    refuse_export("a generator", "a saved program draws from torch's global one. Leave out `generator`.")
    return {"generator": generator}


def complex_noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """CN(0, 1) entries with the shape, type and device of `like`, drawn on the generator's own device."""
    device = like.device if generator is None else generator.device
    return torch.randn(like.shape, dtype=like.dtype, device=device, **drawn_by(generator)).to(like.device)


def abs2(z: Tensor) -> Tensor:
    """|z|², smooth at zero."""
    return (z * z.conj()).real if z.is_complex() else z * z


def real_dot(a: Tensor, b: Tensor) -> Tensor:
    """Re Σ a b* along the last axis of two complex tensors, with no complex product in between."""
    return (torch.view_as_real(a.resolve_conj()) * torch.view_as_real(b.resolve_conj())).sum((-2, -1))


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm: [..., m, n] to [...]."""
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-3, -2, -1))


def diagonal(matrix: Tensor) -> Tensor:
    """The real part of the diagonal: [..., n, n] to [..., n]."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def identity_like(matrix: Tensor) -> Tensor:
    """[m, n] with ones on the diagonal, for a `matrix` [..., m, n]."""
    return torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)


def count_mask(counts: Sequence[int], device: torch.device) -> Tensor:
    """[len(counts), max(counts)], true in the first `counts[m]` places of row m."""
    return torch.arange(max(counts), device=device) < torch.tensor(counts, device=device)[:, None]


def fits_into(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether a tensor of `shape` can be expanded to `target`."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size == 1 or same_size(size, wanted) for size, wanted in pairs)


def take_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """Row `index[..., k]` of `matrix` [..., m, n] as row k, for each sample."""
    batch = broadcast_shapes(matrix.shape[:-2], index.shape[:-1])
    return matrix.expand(*batch, -1, -1).gather(-2, index[..., None].expand(*batch, -1, matrix.shape[-1]))


def as_tensor(value: Any) -> Tensor:
    """A tensor from a tensor, an array of any layout, or numbers (which keep double precision)."""
    if isinstance(value, Tensor):
        return value
    array = _numeric_array(value)
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def as_numbers(value: Any) -> list[Any]:
    """The entries of what `as_tensor` takes, as a flat list. Plain numbers stay known under `torch.export`."""
    entries = values_of(value) if isinstance(value, Tensor) else _numeric_array(value)
    return list(entries.flatten().tolist())


def _numeric_array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"Expected numbers, but got {type(value).__name__} of dtype {array.dtype}.")
    return array


def check_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity, naming the first place that holds one."""
    if is_exporting():
        require(values.isfinite(), f"{name} has NaN or infinite entries. Remove or replace them.")
        return
    values = values_of(values.detach() if values.requires_grad else values)
    if cmath.isfinite(values.sum().item()):  # one pass and no copy, in the usual case
        return
    bad = (~values.isfinite()).flatten()
    if bad.any():
        first = int(bad.to(torch.uint8).argmax())
        index = [int(i) for i in np.unravel_index(first, tuple(values.shape))]
        raise ValueError(
            f"{name} has NaN or infinite entries ({int(bad.sum())}), the first at index {index}. "
            "Remove or replace them."
        )


def check_device(device: torch.device, remedy: str) -> None:
    """Refuse a device without the double precision that the solvers work in."""
    if device.type == "mps":
        raise ValueError(f"Apple's MPS device has no float64, which the solvers need. {remedy}")


def move(field: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """`Tensor.to`, where a dtype sets only the precision: complex stays complex, and so on."""
    probe = torch.empty(0, dtype=field.dtype.to_real(), device=field.device).to(*args, **kwargs)
    if not (field.is_complex() or field.is_floating_point()):
        return field.to(probe.device)
    if probe.dtype.to_real() not in (torch.float32, torch.float64):
        raise ValueError(f"{probe.dtype} is not supported. Use complex64 or complex128.")
    return field.to(probe.device, probe.dtype.to_complex() if field.is_complex() else probe.dtype.to_real())
