"""Checks of plain arguments, worded the same everywhere."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real


class DataError(ValueError):
    """A refusal of a file that is already in words, and so passes through `files.reading` as it is."""


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {value}, above the limit of {most:,}.")
    return int(value)


def check_number(name: str, value: object, least: float = -math.inf, *, strict: bool = False) -> float:
    """Return `value` as a float, if it is finite and at least (if `strict`, above) `least`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    if float(value) < least or (strict and float(value) == least):
        raise ValueError(f"{name} must be {'above' if strict else 'at least'} {least:g}; got {value!r}.")
    return float(value)


def check_range(name: str, given: object, least: float = -math.inf) -> tuple[float, float]:
    """The two ends of a range; one number is both."""
    ends = list(given) if isinstance(given, Iterable) else [given, given]
    if len(ends) != 2:
        raise ValueError(f"{name} must be one number, or the two ends of a range; got {given!r}.")
    return check_number(name, ends[0], least), check_number(name, ends[1], least)


def check_share(name: str, value: object) -> float:
    """Return `value` as a float, if it is from 0 to 1."""
    share = check_number(name, value, 0)
    if share > 1:
        raise ValueError(f"{name} must be from 0 to 1; got {value!r}.")
    return share


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise name them, and the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def check_version(what: str, found: object, current: int) -> None:
    """Refuse a file whose format version this release cannot read."""
    if check_count(f"The format version of {what}", found) > current:
        raise DataError(
            f"{what} has format version {found}, newer than this release reads ({current}). Upgrade thp-torch."
        )
