"""What `benchmark` and `simulate` share in running: chunks over ranks, saved results, and progress."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import torch.distributed as dist

from thp_torch.files.access import PathLike, atomic, reading
from thp_torch.solvers.saving.digests import library_digest
from thp_torch.studies.store import Store
from thp_torch.support.checks import check_version
from thp_torch.support.progress import progress

SAVED_VERSION = 2  # version 1 held a list of Estimates, as the points of `reproduce` still do

Part = TypeVar("Part")
Value = TypeVar("Value")
Key = Mapping[str, Any]  # all that a result depends on, as plain JSON or dataclasses


@dataclass(frozen=True)
class Ranks:
    """This process among those that share a study. By default it is alone."""

    rank: int = 0
    count: int = 1

    @classmethod
    def of(cls, shard: bool) -> Self:
        """The ranks of torch.distributed if `shard` is set, and else this process alone."""
        if not shard:
            return cls()
        if not dist.is_available() or not dist.is_initialized():
            raise ValueError(
                "shard=True needs a process group. Call torch.distributed.init_process_group first, or leave it out."
            )
        return cls(dist.get_rank(), dist.get_world_size())

    @property
    def is_leader(self) -> bool:
        """Whether this is the one rank that prints, and that writes the tables."""
        return self.rank == 0

    def share(self, parts: Sequence[Part]) -> Sequence[Part]:
        """The parts that fall to this rank."""
        return parts[self.rank :: self.count]

    def gather(self, mine: Value) -> list[Value]:
        """What each rank gave, in the order of the ranks. Every rank must call this."""
        everyone = [mine] * self.count
        if self.count > 1:
            dist.all_gather_object(everyone, mine)
        return everyone

    def broadcast(self, value: Value) -> Value:
        """The leader's `value`. Every rank must call this."""
        box = [value]
        if self.count > 1:
            dist.broadcast_object_list(box)
        return box[0]


class Runner:
    """Runs the pieces of a study, so that neither the number of ranks nor an interruption changes a result.

    Args:
        out: a folder in whose `points` each finished piece is saved. With None, nothing is.
        shard: share the chunks among the ranks of torch.distributed.
        verbose: let the leader print, and show a progress bar.
    """

    def __init__(self, out: PathLike | None = None, shard: bool = False, verbose: bool = False) -> None:
        self.ranks = Ranks.of(shard)
        self.is_speaking = verbose and self.ranks.is_leader
        self._store = None if out is None else Store(Path(out) / "points")
        self._bar: Any = None

    @property
    def is_saving(self) -> bool:
        """Whether results are saved. If not, a caller can spare itself the digests for their keys."""
        return self._store is not None

    def say(self, text: str) -> None:
        """Print `text` once for all ranks, if that was asked for."""
        if self.is_speaking:
            print(text, flush=True)

    @contextmanager
    def progress(self, title: str, total: int, unit: str) -> Iterator[None]:
        """Show a bar, which `advance` moves. It counts the leader's work, so `total` is that of the leader's share."""
        with progress(title, total, unit, show=self.is_speaking) as self._bar:
            try:
                yield
            finally:
                self._bar = None

    def advance(self, count: int) -> None:
        """Move the bar, if there is one."""
        if self._bar is not None:
            self._bar.update(count)

    def over_chunks(self, parts: Sequence[Part], work: Callable[[Part], Value]) -> list[Value]:
        """`work(part)` for each part, in their order. Each rank computes its share, and all get every result."""
        mine = list(map(work, self.ranks.share(parts)))
        by_rank = self.ranks.gather(mine)
        count = self.ranks.count
        return [by_rank[index % count][index // count] for index in range(len(parts))]

    def has(self, key: Key | None) -> bool:
        """Whether this rank finds a saved value for `key`."""
        path = self._path(key)
        return path is not None and path.exists()

    def saved(self, key: Key | None, compute: Callable[[], Any], *, together: bool = False) -> Any:
        """The saved value for `key`; or else that of `compute`, which is then saved. A key of None is never saved.

        The value is plain JSON, and comes back as JSON gives it whether it was saved or not: a tuple becomes a list.
        With `together`, every rank calls this and `compute` is collective, so all of them compute or none does.
        """
        is_keeper = self.ranks.is_leader or not together
        path = self._path(key) if is_keeper else None
        found = [_read(path)] if path is not None and path.exists() else []
        if together:
            found = self.ranks.broadcast(found)
        if found:
            return found[0]
        value = json.loads(json.dumps(compute()))
        if path is not None:
            content = {"version": SAVED_VERSION, "library": self._library, "key": key, "value": value}
            with atomic(path) as temporary:
                temporary.write_text(json.dumps(content, default=repr))
        return value

    def count_of_other_versions(self) -> int:
        """How many of the folder's saved results came from other sources of the library."""
        files = [] if self._store is None else self._store.folder.glob("*.json")
        texts = (file.read_text(errors="replace") for file in files)
        return sum('"library"' in text and self._library not in text for text in texts)

    @cached_property
    def _library(self) -> str:
        """Part of every key, so that no result of another release, which may measure otherwise, is mixed in."""
        return library_digest()

    def _path(self, key: Key | None) -> Path | None:
        if self._store is None or key is None:
            return None
        return self._store.path({"library": self._library, "key": key}, ".json")


def _read(path: Path) -> Any:
    with reading(path, "a saved point (delete it to compute it again)"):
        content = json.loads(path.read_text())
        check_version(str(path), content["version"], SAVED_VERSION)
        return content["value"]
