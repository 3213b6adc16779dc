"""Which sources the kernels are made from. It imports no numba, so the solvers load it with their own modules."""

import hashlib
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
FOLDERS = ("kernels", "blocks", "support")  # the kernels, and the constants that they take from the torch code


def sources_digest() -> str:
    """Of the files as they are now."""
    sources = sorted(source for folder in FOLDERS for source in (PACKAGE / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


AT_IMPORT = sources_digest()
