"""A benchmark's finished points, kept so that one that is stopped goes on from them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from thp_torch.channels.scenarios import seeded
from thp_torch.design import Design
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.custom import precoders_in
from thp_torch.solvers.saving.digests import digest, library_digest, weights_digest
from thp_torch.studies.measure import Estimate, Measurement, as_method
from thp_torch.studies.store import Store
from thp_torch.studies.sweeps import Point
from thp_torch.support.modules import evaluating
from thp_torch.support.seeds import own_draws
from thp_torch.support.threads import threads_for

PROBE_DESIGNS = 8


def identity_of(method: Precoder | Design, point: Point) -> str | None:
    """A digest of a method's weights and settings, and of its designs for the point's first few channels.

    Code is thus known by what it does. None if two tries under one seed differ.
    """
    if isinstance(method, Design):
        return digest(
            *method.tensors().values(),
            repr((method, method.qam, method.subband, method.rx_subband, method.power_limit)),
        )
    known = point.samples.first(math.ceil(PROBE_DESIGNS / math.prod(point.samples.shape[1:-3])))[0]

    def tried() -> str:
        with torch.no_grad(), own_draws(0), evaluating(method), threads_for(0):
            return digest(*as_method(method)(known, slice(None), seeded(0)).tensors().values())

    designs = tried()
    return digest(designs, settings_digest(method)) if tried() == designs else None


def settings_digest(method: Precoder) -> str:
    """Of a method's weights, sizes and options."""
    settings = [
        (part._options.as_dict(), getattr(part, "iterations", None), getattr(part, "tolerance", None), part.system)
        for part in precoders_in(method)
    ]
    return digest(weights_digest(method), repr(settings))


class FinishedPoints:
    """Each is named by its method's identity, its channels, its settings and the library's sources.

    So no figure of another release, which may have measured or forecast otherwise, is mixed with those of this one.
    """

    def __init__(self, out: Path | None, shard: bool, settings: Callable[[], dict[str, Any]]) -> None:
        self.store = None if out is None else Store(out / "points")
        self.settings = {} if out is None else settings() | {"library": library_digest()}
        self.shard = shard

    def identity_of(self, method: Precoder | Design, point: Point) -> str | None:
        """None also if nothing is saved."""
        return None if self.store is None else identity_of(method, point)

    def of_other_sources(self) -> int:
        """How many points in the folder were measured by other sources of the library."""
        files = [] if self.store is None else self.store.folder.glob("*.json")
        texts = (file.read_text(errors="replace") for file in files)
        return sum('"library"' in text and self.settings["library"] not in text for text in texts)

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

    def measurement(self, key: dict[str, Any], compute: Callable[[], Measurement]) -> Measurement:
        return Measurement.from_estimates(self.estimates(key, lambda: compute().estimates()))
