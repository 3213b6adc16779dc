"""How much memory is left, so that a job that cannot fit is refused before it starts."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller: version 2 of cgroups, and 1
ALLOCATOR_FAILURE = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


def available_bytes() -> float:
    """The least that the machine, the control groups and `ulimit` leave to this process. Infinite except on Linux."""
    room = [math.inf]
    with suppress(OSError, ValueError):
        room.append(1024 * _number_after("MemAvailable:", "/proc/meminfo"))
    for file in _cgroup_limits():
        with suppress(OSError, ValueError):  # no such file, or the limit reads "max"
            used = _number_after("anon" if file.name == "memory.max" else "total_rss", file.with_name("memory.stat"))
            room.append(int(file.read_text()) - used)
    for limit, use in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        with suppress(OSError, ValueError):
            room.append(_number_after(limit, "/proc/self/limits") - 1024 * _number_after(use, "/proc/self/status"))
    return max(0, min(room))


def _cgroup_limits() -> Iterator[Path]:
    """The files with the limit of this process's control group, and of each group above it."""
    groups = dict.fromkeys(LIMIT_FILES, "/")
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in LIMIT_FILES.items():
        own = Path(groups[controller].lstrip("/"))
        yield from (CGROUP_ROOT / controller / group / name for group in (own, *own.parents))


def _number_after(label: str, path: Path | str) -> int:
    found = re.search(rf"^{label}\s+(\d+)", Path(path).read_text(), re.MULTILINE)
    if found is None:
        raise ValueError(f"{path} gives no number for {label}")
    return int(found[1])


class DoesNotFit(MemoryError):
    """A lack of memory that is already in words."""


def check_memory(what: str, needed_bytes: float, remedy: str, left: float | None = None) -> None:
    """Refuse a job that needs more bytes than are `left`, which by default are the host's."""
    if left is None:
        left = available_bytes()
    if needed_bytes > left:
        raise DoesNotFit(f"{what} needs about {needed_bytes / 1e9:,.1f} GB, and {left / 1e9:.1f} GB are free. {remedy}")


@contextmanager
def explaining_memory(what: str, remedy: str) -> Iterator[None]:
    """Turn the failure of torch's or NumPy's allocator into a MemoryError that says what to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_allocator = isinstance(error, MemoryError) or ALLOCATOR_FAILURE.search(str(error))
        if not is_allocator or isinstance(error, DoesNotFit):
            raise
        raise DoesNotFit(f"{what} ran out of memory. {remedy}") from None
