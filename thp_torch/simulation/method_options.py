"""The module for a method, with the options that suit the link."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from thp_torch.blocks.order import check_order
from thp_torch.design import Design
from thp_torch.methods import METHODS, precoder
from thp_torch.simulation.link_settings import Link
from thp_torch.simulation.sionna_rzf import SIONNA_RZF, SionnaRZF
from thp_torch.solvers.base import Precoder, configure
from thp_torch.solvers.custom import with_settings
from thp_torch.structure.streams import stream_owners
from thp_torch.studies.contenders import is_design_file, taken_by
from thp_torch.system import System

ITERATIONS = 24  # of the accelerated methods; more gain little on a link with old CSI
SUBBAND_ITERATIONS = 48  # with a shared precoder, whose rounds count among them
SLOWER_METHODS = {"bcd": 300, "linear": 300, "wmmse": 100, "omp": 100, "pe-altmin": 100}  # with their iterations


def module_for(method: Any, system: System, link: Link, options: Mapping[str, Any], network: Any = None) -> Precoder:
    """A method that is still to be made designs for this link, unless `options` say otherwise."""
    if isinstance(method, Design) or is_design_file(method):
        raise ValueError("A simulation designs from its own forecast, so it takes no saved design. Give the method.")
    if isinstance(method, str) and method == SIONNA_RZF:
        return SionnaRZF(system, link.subband)
    arguments = taken_by(method, _best_options(method, link, options) | dict(options), network)
    module = precoder(method, system, **arguments)
    takes_auto = "feedback" in taken_by(method, {"feedback": "auto"}, network)
    if takes_auto and "feedback" not in options and getattr(module, "feedback", False) is True:
        configure(module, feedback="auto")
    return module


def _best_options(method: Any, link: Link, options: Mapping[str, Any]) -> dict[str, Any]:
    """The method takes those of them that it has."""
    best: dict[str, Any] = {"objective": "throughput", "rx_subband": link.subband, "mcs_table": link.mcs_table}
    iterations = ITERATIONS
    if options.get("subband", 1) > 1:  # it can be combined with neither
        best = {"objective": "rate"}
        iterations = SUBBAND_ITERATIONS
    if isinstance(method, str) and method in METHODS:
        best["iterations"] = SLOWER_METHODS.get(method, iterations)
    return best


def with_most_streams(module: Precoder, most: int) -> Precoder:
    """The module with at most this many streams for each user. A given order keeps its order of the users."""
    streams = module.system.user_streams
    system = replace(module.system, streams=[min(own, most) for own in streams])
    if system == module.system:
        return module
    if isinstance(module.order, str):
        return with_settings(module, system=system)
    users = stream_owners(streams, module.order.device)[module.order].tolist()
    return with_settings(module, system=system, order=check_order(system, list(dict.fromkeys(users))))
