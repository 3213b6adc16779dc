"""The sizes of a study: those of a Scenario or a module, with the changes that the user asked for."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple, Self

import numpy as np

from thp_torch.channels.reading.fitting import unusual_fields
from thp_torch.support.checks import check_choice, check_count
from thp_torch.system import System

SYSTEM_FIELDS = tuple(field.name for field in fields(System))


class StudySizes(NamedTuple):
    """Arguments of a System. Those that are left out are later fitted to the channels."""

    values: dict[str, Any]
    asked: frozenset[str]  # the fields that the user set, which a module must then follow
    chains_follow_users: bool = False  # in a sweep over the users, whatever `values` says

    @classmethod
    def of(
        cls, system: System | Mapping[str, Any] | None, of_scenario: System | None, of_module: System | None = None
    ) -> Self:
        """`system` as the caller gave it. A mapping changes the Scenario's system, or else the module's."""
        if isinstance(system, System):
            return cls(_fields_of(system), frozenset(SYSTEM_FIELDS), _has_chain_for_each_stream(system))
        if not isinstance(system, Mapping | None):
            raise TypeError(f"system must be a thp.System or a mapping of its arguments; got {system!r}.")
        changes = {check_choice("size", name, SYSTEM_FIELDS): value for name, value in (system or {}).items()}
        asked = frozenset(changes) | frozenset(unusual_fields(of_scenario or System()))
        base = of_scenario or of_module
        if base is None:
            return cls(changes, asked)
        if system is None:
            return cls(_fields_of(base), asked, _has_chain_for_each_stream(base))
        if base == System():  # it sets nothing, so all that is not named is fitted
            return cls(changes, asked)
        return cls(_changed(base, changes), asked)

    def at(self, swept: Mapping[str, int]) -> dict[str, Any]:
        """The arguments at one point of a sweep over a size."""
        values = self.values | dict(swept)
        if "users" in swept and self.chains_follow_users:
            del values["tx_chains"]
        return values


def _has_chain_for_each_stream(system: System) -> bool:
    """Whether `tx_chains` can be taken as derived from the streams. A mask fixes it."""
    return system.tx_chains == system.total_streams and isinstance(system.connection, str)


def _fields_of(system: System) -> dict[str, Any]:
    return {name: getattr(system, name) for name in SYSTEM_FIELDS}


def _changed(base: System, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `base` with `changes`. A chain for each stream stays so, and no user keeps more than fits."""
    kept = _fields_of(base)
    if _has_chain_for_each_stream(base):
        del kept["tx_chains"]
    for limit in ("rx_antennas", "rx_chains"):
        if changes.get(limit) is not None:
            kept["streams"] = _at_most(kept["streams"], limit, changes[limit])
            kept["rx_chains"] = _at_most(kept["rx_chains"], limit, changes[limit])
    if base.rx_chains == base.streams and "streams" in changes:
        del kept["rx_chains"]
    return kept | dict(changes)


def _at_most(counts: Any, name: str, limit: Any) -> Any:
    """Each is one count, or one for each user. Lists of unequal lengths are left for System to refuse."""
    for each in np.ravel(limit).tolist():
        check_count(name, each)
    if np.ndim(counts) and np.ndim(limit) and len(counts) != len(limit):
        return counts
    return np.minimum(counts, np.asarray(limit)).tolist()
