"""A benchmark's finished points, kept so that one that is stopped goes on from them."""

from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path
from typing import Any

import torch.distributed as dist

from thp_torch.design import Design
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.saving.fingerprints import Fingerprint, digest, library_digest, weights_digest
from thp_torch.studies.measure import Estimate, Measurement
from thp_torch.studies.store import Store


def identity_of(method: Precoder | Design) -> str | None:
    """A digest of all that decides a method's designs; None if its code holds something that cannot be compared."""
    if isinstance(method, Design):
        return digest(*method.tensors().values(), repr((method, method.qam, method.subband, method.power_limit)))
    code = Fingerprint(method, None)
    if code.unreadable:
        return None
    return digest(repr(sorted(code.digests.items())), weights_digest(method), repr(astuple(method.system)))


class FinishedPoints:
    """Each is named by its method's code and weights, its channels, its settings and the library's sources."""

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

    def measurement(self, key: dict[str, Any], compute: Callable[[], Measurement]) -> Measurement:
        return Measurement.from_estimates(self.estimates(key, lambda: compute().estimates()))
