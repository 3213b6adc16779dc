"""Settings that hold for one thread, within a `with` block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


@contextmanager
def switched(switch: ContextVar[bool], value: bool = True) -> Iterator[None]:
    """Give `switch` this value for a while, and then the one that it had."""
    token = switch.set(value)
    try:
        yield
    finally:
        switch.reset(token)
