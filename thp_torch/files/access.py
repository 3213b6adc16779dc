"""Opening and writing files so that a mistake is named and nothing is lost."""

import errno
import itertools
import os
import stat
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thp_torch.support.checks import DataError

PathLike = str | os.PathLike[str]


def shipped(folder: str) -> Path:
    """The folder "checkpoints" or "configs": inside the wheel, or beside the package in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "_shipped" / folder if (package / "_shipped").is_dir() else package.parent / folder


def check_readable(path: PathLike) -> Path:
    """Refuse what cannot be a data file, before any parser has its say."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist.")
    with path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise ValueError(f"{path} is empty. Save or download it again.")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the data. Fetch the data with `git lfs pull`.")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Put a parser's failure into words. On damaged input parsers raise almost any exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except DataError:
        raise
    except Exception as error:
        detail = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise DataError(f"{path} cannot be read as {kind}: {_cause(error, detail)}") from error


def _cause(error: Exception, detail: str) -> str:
    """Why a file was not read, and what to do. Only what has no other explanation is called damage."""
    number = getattr(error, "errno", None)
    words = str(error).lower()
    if isinstance(error, MemoryError) or number == errno.ENOMEM or "allocate memory" in words:
        return f"it does not fit in memory ({detail}). Split it, or use a machine with more."
    if isinstance(error, BlockingIOError) or "unable to lock" in words or "already open" in words:
        return "it is locked by a program that is writing it. Close it there, or set HDF5_USE_FILE_LOCKING=FALSE."
    if isinstance(error, PermissionError):
        return "you may not read it, or another program has it locked."
    if "compression" in words and isinstance(error, NotImplementedError | RuntimeError):
        return f"its compression is not supported here ({detail}). Save it without."
    if "encrypted" in words:
        return "it is encrypted. Save it without a password."
    if isinstance(error, OSError) and number not in (None, errno.EINVAL):
        return f"the system failed to read it ({detail})."
    return f"it is cut off, corrupt, or another kind of file ({detail}). Save or download it again."


def check_writable(path: PathLike) -> Path:
    """Refuse an output that could not be written, before the work that fills it."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not an ordinary file. Give the name of a file to write.")
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise ValueError(f"{path} is read-only, and so is not replaced. Give another name, or make it writable.")
    existing = next(parent for parent in path.absolute().parents if parent.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise ValueError(f"Cannot write {path}: {existing} is not a writable folder.")
    return path


@contextmanager
def atomic(path: PathLike, keep_old: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only once it is whole and on disk.

    With `keep_old`, the file that was there gets another name, and a warning says which.
    """
    path = check_writable(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix.lower()}")
    try:
        if path.exists():
            _create_like(path, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if keep_old:
            kept = unused_path(path.with_stem(f"{path.stem}.kept"))
            # The warning comes first, so that nothing has changed if warnings are errors.
            warnings.warn(f"{path} held another kind of data. That file is kept as {kept.name}.", stacklevel=5)
            path.rename(kept)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def holds_data(path: Path) -> bool:
    """Whether replacing `path` could lose anything."""
    return path.is_file() and path.stat().st_size > 0


def unused_path(path: Path) -> Path:
    """`path`, or else the first of name-2, name-3 and so on that is free."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))


def _create_like(old: Path, new: Path) -> None:
    """An empty file with the old one's mode, and its owner where allowed, before anything private is in it."""
    before = old.stat()
    new.touch(0o600)
    if hasattr(os, "chown"):
        for owner in (before.st_uid, -1):  # only root may give a file away, but others may keep its group
            with suppress(OSError):
                os.chown(new, owner, before.st_gid)
    new.chmod(stat.S_IMODE(before.st_mode))
