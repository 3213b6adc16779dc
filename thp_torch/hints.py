"""What the library's own callers tell a precoder about a call.

The hints travel with the CSI. That is the one argument which every hook, wrapper and subclass passes on, so they reach
the layers whatever stands between.
"""

from typing import Any, NamedTuple

from torch import Tensor


class Hints(NamedTuple):
    """None of them changes a design."""

    # The call is a training step. Its design is differentiated only once, and no gradient is to pass through the
    # controller's inputs: that is not exact, but far steadier.
    training: bool = False
    start_probe: Tensor | None = None  # ones that multiply the initial P; their gradient shows a sample's sensitivity
    blocked_users_reported: bool = False  # the caller has warned once for all its chunks and inner precoders
    engine: str | None = None  # this engine must run, or the call fails; for tests and benchmarks


def _from_fields(cls: type, *values: Any, **named: Any) -> Hints:
    """A pickle of release 0.3 has five fields, of which the third is gone."""
    return _new(cls, *(values[:2] + values[3:] if len(values) == 5 else values), **named)


_new, Hints.__new__ = Hints.__new__, _from_fields  # type: ignore[assignment, method-assign]
