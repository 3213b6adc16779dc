"""Locks that the system frees when a process ends, however it does."""

import errno
import sys
from pathlib import Path

from filelock import BaseFileLock, FileLock

NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS)  # as on some network file systems


def lock_on(path: Path) -> BaseFileLock | None:
    """A lock that is not yet acquired; None if this file system has none.

    filelock would then fall back on a file that marks the lock, and that outlives a process which is killed.
    """
    if sys.platform != "win32":
        import fcntl

        with path.open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in NO_LOCKS:
                    return None
    return FileLock(path)
