"""Progress bars, alike in every command."""

import sys
from typing import Any

from tqdm import tqdm

LOG_INTERVAL = 15.0  # seconds between updates when the output is a file, which keeps every one of them


def progress(what: str, total: int | None, unit: str, done: int = 0, show: bool = True) -> "tqdm[Any]":
    """A bar on standard error."""
    interval = 0.1 if sys.stderr.isatty() else LOG_INTERVAL
    return tqdm(desc=what, total=total, unit=unit, initial=done, disable=not show, mininterval=interval, maxinterval=60)
