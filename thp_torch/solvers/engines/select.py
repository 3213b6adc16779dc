"""The choice of an engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from thp_torch.solvers.engines.task import Task

Result = TypeVar("Result")


@dataclass(frozen=True)
class Engine(Generic[Result]):
    """One way to do a task."""

    name: str
    declines: Callable[[Task], str | None]  # the reason why it cannot do the task; None if it can
    run: Callable[[Task], Result]


class EngineChoice(NamedTuple):
    """Which engine runs a design.

    Attributes:
        name: "compiled", "truncated", "blockwise" or "torch".
        reason: why no faster one runs; None if this is the fastest.
    """

    name: str
    reason: str | None


class Unavailable(Exception):
    """An engine has found, on its first use, that it cannot run on this machine. From now on it declines."""


def never_declines(task: Task) -> None:
    """The `declines` of plain torch."""


def choose(task: Task, engines: Sequence[Engine[Result]]) -> tuple[Engine[Result], str | None]:
    """The first of `engines` that takes the task, and why those before it did not.

    If the CSI's hints force an engine of this list, no other is asked, and it is an error if that one declines.
    """
    forced = task.request.csi.hints.engine
    reasons = list[str]()
    candidates = engines if forced is None else [engine for engine in engines if engine.name == forced] or engines
    for engine in candidates:
        reason = engine.declines(task)
        if reason is None:
            return engine, "; ".join(reasons) or None
        reasons.append(f"not {engine.name}, since {reason}")
    raise RuntimeError(f"No engine takes this call: {'; '.join(reasons)}.")


def run(task: Task, engines: Sequence[Engine[Result]]) -> Result:
    """The result of the engine that `choose` picks."""
    try:
        return choose(task, engines)[0].run(task)
    except Unavailable:
        return choose(task, engines)[0].run(task)
