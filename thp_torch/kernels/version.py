"""Which sources the kernels are made from. It imports no numba, so the solvers load it with their own modules."""

import hashlib
import sys
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
# The kernels compile functions or records of these files. Of other torch code they take only numbers.
SHARED = ("blocks/reliability.py", "blocks/search.py", "blocks/step_sizes.py", "support/precision.py")


def sources_digest() -> str:
    """Of the files as they are now."""
    sources = [*sorted((PACKAGE / "kernels").rglob("*.py")), *(PACKAGE / name for name in SHARED)]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def with_constants(digest: str, package: str) -> str:
    """`digest`, extended by the numbers that the loaded modules of `package` hold or have imported."""
    modules = [vars(module) for name, module in list(sys.modules.items()) if name.startswith(f"{package}.")]
    numbers = {(name, value) for each in modules for name, value in each.items() if isinstance(value, int | float)}
    return hashlib.sha256(f"{digest}{sorted(numbers)}".encode()).hexdigest()


AT_IMPORT = sources_digest()
