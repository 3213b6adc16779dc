"""Compiled entry points on disk, where no failure can cost more than compiling again."""

import gc
import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event
from numba.core.caching import FunctionCache

from thp_torch.kernels.simd.compiler import WholeProgram
from thp_torch.support.locks import lock_on

MOST_WAIT_SECONDS = 90


class _ForgivingCache(FunctionCache):
    """Any failed load or save is a miss."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(Exception):
                self.flush()  # a damaged index would fail the save too
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def entry_point(function: Callable[..., Any], variant: str, sources: str) -> Any:
    """`function`, compiled at its first call and cached in files of its own.

    numba writes its index before the data, so two functions that share a file name can get each other's code.
    The name therefore holds the variant, the digest of the `sources`, and all else that the code depends on.
    """
    machine = (binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), numba.config.CPU_NAME)
    target = hashlib.sha256(repr((numba.__version__, machine, numba.config.CPU_FEATURES)).encode()).hexdigest()
    function.__name__ = function.__qualname__ = f"{variant}_from_{sources[:16]}_for_{target[:8]}"
    entry = numba.njit(nogil=True, error_model="numpy", _nrt=False, pipeline_class=WholeProgram)(function)
    with suppress(RuntimeError, OSError):  # no folder can be written, so each process compiles for itself
        entry._cache = _ForgivingCache(function)
        for file in Path(entry._cache.cache_path).glob(f"*.{variant}_from_*"):
            if sources[:16] not in file.name:
                file.unlink()
    return entry


def compile_aloud(entry: Any, purpose: str, *arguments: Any) -> None:
    """Load or compile `entry` by a call that does no work, and say so if it is compiled."""
    was_collecting = gc.isenabled()
    gc.disable()  # it would take a tenth of the time to go over the compiler's many small objects
    try:
        with _in_turn(entry), event.install_listener("numba:compile", _Announcer(entry, purpose)):
            entry(*arguments)
    finally:
        if was_collecting:
            gc.enable()


def _in_turn(entry: Any) -> AbstractContextManager[Any]:
    """Wait while another process compiles the same entry point, and so load what it has made."""
    if isinstance(entry._cache, _ForgivingCache):
        with suppress(OSError):  # the wait has been too long
            lock = lock_on(Path(entry._cache.cache_path) / f"entry.{entry.__name__}.lock")
            if lock:
                return lock.acquire(MOST_WAIT_SECONDS)
    return nullcontext()


class _Announcer(event.Listener):
    def __init__(self, entry: Callable[..., bool], purpose: str) -> None:
        self.entry = entry
        self.purpose = purpose

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.entry:
            message = f"thp-torch: compiling the CPU kernel for {self.purpose}, once, in up to half a minute."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        """The designs that follow say that it is over."""
