"""Each method's maker, what it can do, and its line of help. It imports no torch, so --help is quick."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from thp_torch.solvers.options import NAMES, OBJECTIVES

RATE_OBJECTIVES = ("rate", "throughput")  # those of the field's baselines


class Method(NamedTuple):
    """One row. Classes are given as `module:name` within this package."""

    help: str
    maker: str | None  # None for a shipped network, whose checkpoint has the method's name
    takes: tuple[str, ...]  # the keywords of `precoder`
    settings: Mapping[str, Any] = {}  # those in which it differs from its maker's defaults
    around: str | None = None  # the class that holds what the maker makes
    objectives: tuple[str, ...] = OBJECTIVES  # the values of `objective`, if it takes that

    @property
    def is_linear(self) -> bool:
        """Whether its name promises a linear design, in place of its maker's THP."""
        return self.settings.get("feedback") is False


def _without(*names: str) -> tuple[str, ...]:
    return ("iterations", "tolerance", *(name for name in NAMES if name not in names))


def _network(help: str) -> Method:
    return Method(help, None, (*NAMES, "network"))


def _digital_parts(help: str, around: str, feedback: bool) -> Method:
    settings = {"iterations": 200, "tolerance": 1e-5, "feedback": feedback}
    takes = _without("precision") if feedback else _without("precision", "feedback")
    if around == "Separate":
        takes += ("analog",)
    return Method(help, _ACCELERATED, takes, settings, f"baselines:{around}")


def _baseline(help: str, maker: str, *own_keywords: str) -> Method:
    takes = ("robust", "objective", "weights", "rx_subband", "mcs_table", *own_keywords)
    return Method(help, f"field.{maker}", takes, objectives=RATE_OBJECTIVES)


_ACCELERATED = "accelerated:Accelerated"
_OF_BCD = ("iterations", "tolerance", "robust", "backprop_iterations", "rx_subband")
_OF_LINEAR_NETWORKS = (*(name for name in NAMES if name != "feedback"), "network")
CHECKPOINT = _network("a network that you trained")
TABLE = {
    "bcd": Method("the paper's algorithm", "bcd:BCD", (*_OF_BCD, "order", "feedback", "joint")),
    "separate": _digital_parts("THP behind matched analog parts", "Separate", True),
    "digital": _digital_parts("THP with an RF chain on every antenna", "Digital", True),
    "linear": Method(
        "the paper's algorithm as a linear design",
        "bcd:BCD",
        _OF_BCD,
        {"iterations": 3000, "tolerance": 1e-6, "feedback": False},
    ),
    "linear-separate": _digital_parts("linear, behind matched analog parts", "Separate", False),
    "zf": Method("zero-forcing", "baselines:ZeroForcing", ("robust",)),
    "accelerated": Method("our best design", _ACCELERATED, _without()),
    "unfolded-bcd": _network("a network of BCD iterations"),
    "unfolded": _network("a network for the MSE"),
    "unfolded-ser": _network("a network for the symbol error rate"),
    "linear-accelerated": Method("our best linear design", _ACCELERATED, _without("feedback"), {"feedback": False}),
    "wmmse": _baseline("linear and fully digital, for the rate", "wmmse:WMMSE", "iterations", "subband"),
    "bd": Method(
        "block diagonalisation", "field.block_diagonal:BlockDiagonal", ("robust", "select_users", "rx_subband")
    ),
    "omp": _baseline("orthogonal matching pursuit", "omp:OMP", "iterations", "tx_dictionary", "rx_dictionary"),
    "pe-altmin": _baseline("alternating minimisation", "altmin:PEAltMin", "iterations"),
    "unfolded-fast": _network("a short network for the MSE"),
    "unfolded-rate": _network("a network for the sum rate"),
    "linear-digital": _digital_parts("linear, with an RF chain on every antenna", "Digital", False),
    "unfolded-link": _network("a network for the throughput of a coded link"),
    "unfolded-linear": Method("a linear network for the MSE", None, _OF_LINEAR_NETWORKS, {"feedback": False}),
    "rzf": _baseline("regularised zero-forcing, fully digital", "rzf:RZF", "loading"),
}


def those_that(can: Callable[[Method], bool]) -> str:
    """Their names, for a message."""
    return ", ".join(name for name, method in TABLE.items() if can(method))
