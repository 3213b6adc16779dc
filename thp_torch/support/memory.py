"""How much memory is left, so that a job that cannot fit is refused before it starts."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# The files that hold a container's limit and its use, under version 2 and version 1 of Linux's control groups.
CGROUP_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat"),
)
ALLOCATOR_FAILURE = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


def available_bytes() -> float:
    """The least that the machine, the container and `ulimit` leave to this process. Infinite except on Linux."""
    room = [math.inf]
    with suppress(OSError, ValueError):
        room.append(1024 * _number_after("MemAvailable:", "/proc/meminfo"))
    for limit, use in CGROUP_FILES:
        with suppress(OSError, ValueError):  # no such file, or the limit reads "max"
            room.append(int(Path(limit).read_text()) - _number_after("(?:anon|rss)", use))
    for limit, use in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        with suppress(OSError, ValueError):
            room.append(_number_after(limit, "/proc/self/limits") - 1024 * _number_after(use, "/proc/self/status"))
    return max(0, min(room))


def _number_after(label: str, path: str) -> int:
    found = re.search(rf"^{label}\s+(\d+)", Path(path).read_text(), re.MULTILINE)
    if found is None:
        raise ValueError(f"{path} gives no number for {label}")
    return int(found[1])


class DoesNotFit(MemoryError):
    """A lack of memory that is already in words."""


def check_memory(what: str, needed_bytes: float, remedy: str) -> None:
    """Refuse a job that needs more memory than is left."""
    if needed_bytes > (left := available_bytes()):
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
