"""Digests of methods and of designs, by which a study tells whether a saved result still holds."""

from dataclasses import astuple, fields
from typing import Any

from torch import Tensor, nn

from thp_torch.design import Design
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.solvers.custom import precoders_in
from thp_torch.solvers.saving.digests import digest, weights_digest
from thp_torch.support.importing import reference_to


def design_digest(design: Design) -> str:
    """Of all its fields, and so of all that its results depend on."""
    values = [getattr(design, field.name) for field in fields(design)]
    return digest(*(value if isinstance(value, Tensor) else repr(value) for value in values))


def settings_digest(method: Precoder) -> str:
    """Of a method's classes, weights, sizes, options and plain attributes. These decide what a built-in one does."""
    parts: list[str | Tensor] = [weights_digest(method)]
    for precoder in precoders_in(method):
        parts.append(repr((options_of(precoder).as_dict(), astuple(precoder.system))))
    for module in method.modules():
        parts.append(reference_to(module))
        for name, value in _plain_attributes(module):
            parts += [name, value if isinstance(value, Tensor) else repr(value)]
    return digest(*parts)


def _plain_attributes(module: nn.Module) -> list[tuple[str, Any]]:
    attributes = vars(module) | dict(module.named_buffers(recurse=False))
    del attributes["training"]
    return [(name, value) for name, value in sorted(attributes.items()) if _is_plain(value)]


def _is_plain(value: Any) -> bool:
    return not nn.parameter.is_lazy(value) and isinstance(value, int | float | str | tuple | Tensor)
