"""A limit that keeps the backward pass finite at a saddle point.

Identical users, or channels of rank one, put the iterations on a saddle point. At a high SNR each layer multiplies a
perturbation by 10⁵ or more, so the derivative through many layers exceeds every floating-point type, although the
design is sound. The gradient is therefore clipped between the layers, far above the values of any other channel.
"""

import torch
from torch import Tensor

from thp_torch.support.modules import is_transformed

MOST_GRADIENT = 1e18  # its square still fits single precision


def limit_gradient(matrix: Tensor) -> None:
    """Clip the real and the imaginary part of the gradient that will pass back through the complex `matrix`."""
    if matrix.grad_fn is not None and not is_transformed():
        matrix.register_hook(_clipped)


def _clipped(gradient: Tensor | None) -> Tensor | None:
    if gradient is None or not gradient.is_complex():
        return gradient
    parts = torch.view_as_real(gradient.resolve_conj())
    return torch.view_as_complex(parts.clamp(-MOST_GRADIENT, MOST_GRADIENT))
