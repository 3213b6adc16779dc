"""A precoder's options: their defaults, their checks, and their flags. It imports no torch, so --help is quick."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from thp_torch.support.checks import check_choice, check_count

OBJECTIVES = ("mse", "rate", "fair", "throughput")
MCS_TABLES = (1, 2, 3, 4)  # of TS 38.214


def _check_flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _check_feedback(name: str, value: Any) -> bool | str:
    if value not in (True, False, "auto"):
        raise ValueError(f'{name} must be True, False or "auto"; got {value!r}.')
    return value if value == "auto" else bool(value)


def _check_optional_count(name: str, value: Any) -> int | None:
    return None if value is None else check_count(name, value, least=0)


def _check_mcs_table(name: str, value: Any) -> int:
    if isinstance(value, bool | str) or value not in MCS_TABLES:
        raise ValueError(f"{name} must be 1, 2, 3 or 4, as in TS 38.214; got {value!r}.")
    return int(value)


def kind_of_feedback(text: str) -> bool | str:
    """The value of `feedback`, from a flag."""
    return {"true": True, "false": False}.get(text.lower(), text.lower())


def numbers(text: str) -> list[float]:
    """Numbers with commas between them."""
    return [float(part) for part in text.split(",")]


def _option(default: Any, check: Callable[[str, Any], Any], **flag: Any) -> Any:
    """`flag` holds the arguments of argparse's `add_argument`, for an option that the commands share."""
    return field(default=default, metadata={"check": check, "flag": flag})


@dataclass(frozen=True, eq=False)
class Options:
    """What a precoder is asked for. `Accelerated` explains each.

    The checks of `order` and `weights` need a System, and so are made by the precoder that holds this record.
    """

    order: Any = "greedy"
    robust: bool = _option(True, _check_flag)
    objective: str = _option(
        "mse",
        partial(check_choice, choices=OBJECTIVES),
        help=f"what to design for: {', '.join(OBJECTIVES)} (default: the method's own)",
    )
    weights: Any = field(
        default=None,
        metadata={"flag": {"type": numbers, "metavar": "W", "help": "each user's priority in the objective: 2,1,1,1"}},
    )
    feedback: bool | str = _option(
        True,
        _check_feedback,
        type=kind_of_feedback,
        metavar="KIND",
        help="true (THP), false (linear), or auto, for a modulo only on the streams that gain by it",
    )
    subband: int = _option(
        1, check_count, type=int, metavar="N", help="the number of neighbouring subcarriers that share a precoder"
    )
    rx_subband: int = _option(
        1, check_count, type=int, metavar="N", help="the number of neighbouring subcarriers that share a receive filter"
    )
    precision: str = _option(
        "double",
        partial(check_choice, choices=("double", "single")),
        metavar="KIND",
        help="floating-point precision of the solver: double (default), or single, which is faster",
    )
    backprop_iterations: int | None = _option(None, _check_optional_count)
    mcs_table: int = _option(2, _check_mcs_table)
    guards_feedback: bool = _option(False, _check_flag)  # as in all that release 0.4 saved; a new precoder has True

    def __post_init__(self) -> None:
        for option in fields(self):
            check = option.metadata.get("check")
            if check is not None:
                vars(self)[option.name] = check(option.name, getattr(self, option.name))
        if self.subband > 1 and (self.rx_subband > 1 or self.objective == "throughput"):
            other = "rx_subband" if self.rx_subband > 1 else 'objective="throughput"'
            raise ValueError(f"subband cannot be combined with {other}, which needs a precoder for each subcarrier.")

    @property
    def group(self) -> int:
        """The number of neighbouring subcarriers that share a precoder or a receive filter."""
        return max(self.subband, self.rx_subband)

    @property
    def uses_guard(self) -> bool:
        """Whether the guard against strong feedback takes part in a design."""
        return self.guards_feedback and self.objective == "throughput" and self.feedback == "auto"

    def as_dict(self, names: Iterable[str] | None = None) -> dict[str, Any]:
        """These options, or all, as values that can be compared and that a file can hold."""
        values = {name: getattr(self, name) for name in (NAMES if names is None else names)}
        return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}


NAMES = tuple(option.name for option in fields(Options))
FLAGS = {option.name: option.metadata["flag"] for option in fields(Options) if option.metadata.get("flag")}


def checked_flags(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a study gives to all its methods, checked, and in the form of `Options.as_dict`."""
    for name in options:
        check_choice("option", name, FLAGS)
    return Options(**options).as_dict(options)


def those_set(holder: object, names: Iterable[str] = NAMES) -> dict[str, Any]:
    """The options that parsed flags or a config hold. None stands for one that was left out."""
    values = {name: getattr(holder, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}
