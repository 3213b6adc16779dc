"""Whether the kernels may run at all: the user's switch, and the state of numba."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import metadata

from thp_torch.kernels import version  # noqa: F401 (hashes the sources now, as they are imported)

# kernels/simd/compiler.py changes numba's internals, so it runs only on the releases that it was tested with.
# pyproject.toml asks for the same.
TESTED_NUMBA = ("0.68",)
_enabled = ContextVar("fused", default=os.environ.get("THP_TORCH_FUSED", "1") != "0")
_failures: list[str] = []


@contextmanager
def use_fused(enabled: bool) -> Iterator[None]:
    """Allow or forbid the compiled path in this thread, within a `with` block.

    The environment variable THP_TORCH_FUSED=0 forbids it for a whole process.

    >>> import thp_torch as thp
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(thp.System()).sample(), snr_db=10)
    >>> with thp.use_fused(False):
    ...     thp.BCD(thp.System()).engine(csi).name
    'torch'
    """
    token = _enabled.set(bool(enabled))
    try:
        yield
    finally:
        _enabled.reset(token)


def why_off() -> str | None:
    """Why no kernel can run now; None if they can."""
    if not _enabled.get():
        return "use_fused(False) or THP_TORCH_FUSED=0 forbids it"
    _check_numba()
    return f"numba cannot compile the kernels ({_failures[0]})" if _failures else None


def give_up(cause: str) -> None:
    """Leave all further runs of this process to torch."""
    _failures.append(cause)
    warnings.warn(
        f"The compiled path is not available ({cause}). Torch gives the same designs, more slowly.", stacklevel=2
    )


@cache
def _check_numba() -> None:
    """Once, and without the second that it takes to import numba."""
    try:
        found = metadata.version("numba")
    except metadata.PackageNotFoundError:
        found = "none"
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        give_up("NUMBA_DISABLE_JIT is set")
    elif ".".join(found.split(".")[:2]) not in TESTED_NUMBA:
        give_up(f"it is tested with numba {' and '.join(TESTED_NUMBA)}, and the installed one is {found}")
