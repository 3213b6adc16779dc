"""Digests of methods and of designs, by which a study tells whether a saved result still holds."""

from collections.abc import Callable
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from thp_torch.design import Design
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.solvers.custom import precoders_in
from thp_torch.solvers.saving.digests import digest, library_digest, weights_digest
from thp_torch.studies.measure import Estimate
from thp_torch.studies.store import Store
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


class FinishedPoints:
    """Each is named by its method's identity, its channels, its settings and the library's sources.

    So no figure of another release, which may have measured or forecast otherwise, is mixed with those of this one.
    """

    def __init__(self, out: Path | None, shard: bool, settings: Callable[[], dict[str, Any]]) -> None:
        self.store = None if out is None else Store(out / "points")
        self.settings = {} if out is None else settings() | {"library": library_digest()}
        self.shard = shard

    def has(self, key: dict[str, Any]) -> bool:
        return self.store is not None and self.store.path(self.settings | key, ".json").exists()

    def estimates(self, key: dict[str, Any], compute: Callable[[], list[Estimate]]) -> list[Estimate]:
        """The saved result, or else that of `compute`. A key that holds None names nothing, and is not saved."""
        if self.store is None or None in key.values():
            return compute()
        is_leader = not self.shard or dist.get_rank() == 0
        saved = [self.store.estimates(self.settings | key, compute) if is_leader and self.has(key) else None]
        if self.shard:  # all the ranks compute, or none does
            dist.broadcast_object_list(saved)
        if saved[0] is not None:
            return saved[0]
        found = compute()
        return self.store.estimates(self.settings | key, lambda: found) if is_leader else found
