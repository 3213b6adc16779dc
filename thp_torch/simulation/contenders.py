"""The methods of a simulation, each in the forms that the tuning may choose among."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from thp_torch.blocks.order import check_order
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.methods import precoder
from thp_torch.simulation.link import Link
from thp_torch.sionna.models import sionna_phy
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.custom import Function, with_settings
from thp_torch.solvers.iterative import Unfolded
from thp_torch.structure.streams import stack_streams, stream_owners
from thp_torch.structure.subbands import mean_in_subband
from thp_torch.studies.contenders import is_design_file, taken_by
from thp_torch.support.linalg import leading_eigenvectors
from thp_torch.system import System

ITERATIONS = 24  # of the accelerated methods; more gain little on a link with old CSI
RZF = "sionna-rzf"
RZF_LOADINGS = (1.0, 0.3, 3.0, 10.0)


class SionnaRZF(Precoder):
    """Sionna's regularised zero-forcing on each subcarrier, towards each user's strongest directions in a subband."""

    def __init__(self, system: System, group: int, loading: float = 1.0) -> None:
        super().__init__(system)
        # the second is a factor on the MMSE loading
        self.group = group
        self.loading = loading

    def design(self, csi: CSI) -> Design:
        streams = self.system.user_streams
        channel = csi.channel
        directions = leading_eigenvectors(mean_in_subband(channel @ channel.mH, self.group, -4), max(streams))
        rows = stack_streams(directions.mH @ channel, streams)
        noise = (csi.noise_std.square() / csi.power[..., None] + csi.error_std.square()).mean(-1)
        beams = sionna_phy().mimo.rzf_precoding_matrix(rows, self.loading * sum(streams) * noise + 1e-9)
        return Design.from_matrices(csi, beams.to(channel.device).nan_to_num(), streams=streams, qam=self.system.qam)


def made(method: Any, system: System, link: Link, options: Mapping[str, Any], network: Any) -> Precoder:
    """The module for a method. One that is still to be made designs for this link, unless `options` say otherwise."""
    if isinstance(method, Design) or is_design_file(method):
        raise ValueError("A simulation designs from its own forecast, so it takes no saved design. Give the method.")
    if isinstance(method, str) and method == RZF:
        return SionnaRZF(system, link.subband)
    best_shot: dict[str, Any] = {"objective": "throughput", "rx_subband": link.subband, "iterations": ITERATIONS}
    if options.get("subband", 1) > 1 or (isinstance(method, str) and method == "wmmse"):
        best_shot = {"objective": "rate", "subband": max(2, link.subband // 2), "iterations": 2 * ITERATIONS}
    if not isinstance(method, str | os.PathLike) or ":" in str(method):
        del best_shot["iterations"]
    arguments = taken_by(method, best_shot | dict(options), network)
    module = precoder(method, system, **arguments)
    takes_feedback = "feedback" in taken_by(method, {"feedback": "auto"}, network)
    if takes_feedback and "feedback" not in options and getattr(module, "feedback", False) is True:
        module._configure(feedback="auto")
    if module.system.channel_shape != system.channel_shape:
        raise ValueError(f"The module is for {module.system}, but the link has {system}. Give it as `system`.")
    return module


def forms_of(module: Precoder) -> dict[str, tuple[Any, ...]]:
    """The settings of the design itself that can be tuned, each with its values. The first is the module's own."""
    most = max(module.system.user_streams)
    is_resizable = not isinstance(module, Function) and (
        isinstance(module, Unfolded) or "thp_torch" in type(module).__module__
    )
    forms: dict[str, tuple[Any, ...]] = {"streams": tuple(range(most, 0, -1)) if is_resizable else (most,)}
    return forms | ({"loading": RZF_LOADINGS} if isinstance(module, SionnaRZF) else {})


def in_form(module: Precoder, streams: int, loading: float | None = None) -> Precoder:
    """The module with at most this many `streams` for each user. A given order keeps its order of the users."""
    system = replace(module.system, streams=torch.tensor(module.system.user_streams).clamp(max=streams).tolist())
    if isinstance(module, SionnaRZF):
        return SionnaRZF(system, module.group, loading or module.loading)
    if system == module.system or isinstance(module.order, str):
        return with_settings(module, system=system)
    users = stream_owners(module.system.user_streams, module.order.device)[module.order].tolist()
    return with_settings(module, system=system, order=check_order(system, list(dict.fromkeys(users))))
