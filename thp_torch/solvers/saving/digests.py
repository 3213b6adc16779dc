"""Digests of data, weights and the library's sources, to tell whether they have changed."""

import hashlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn


def digest(*parts: str | bytes | Tensor | np.ndarray) -> str:
    """Sixteen hex digits that change with the text, or with the shape, type or any entry of an array."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            hasher.update(f"{part.dtype}{list(part.shape)}".encode())
            flat = part.detach().cpu().to_dense().resolve_conj().resolve_neg().reshape(-1).contiguous()
            hasher.update(flat.view(torch.uint8).numpy().data)
        elif isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            hasher.update(part.encode(errors="replace") if isinstance(part, str) else part)
        hasher.update(b"\0")
    return hasher.hexdigest()[:16]


def library_digest() -> str:
    """Of all the sources of thp_torch."""
    return digest(*(source.read_bytes() for source in sorted(Path(__file__).resolve().parents[2].rglob("*.py"))))


def weights_digest(module: nn.Module) -> str:
    """Of all the tensors in a state_dict, whatever their order."""
    state = sorted(module.state_dict().items())
    return digest(*(value for _, value in state if isinstance(value, Tensor) and not nn.parameter.is_lazy(value)))
