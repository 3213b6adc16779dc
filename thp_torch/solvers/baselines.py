"""The designs that the paper compares with."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from thp_torch.blocks.denormalisation import denormalise, with_silent_streams_off
from thp_torch.blocks.start import matched_analog, matched_start
from thp_torch.blocks.state import stream_channels
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.base import Forwarded, Precoder
from thp_torch.solvers.constrained.constraints import Constraints
from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.select import EngineChoice
from thp_torch.solvers.engines.task import Task
from thp_torch.solvers.fixed_analog import EffectiveSolver, design_on_effective, design_with_analog, digital_system
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Request, check_chains
from thp_torch.structure.streams import split_streams, stack_streams
from thp_torch.support.linalg import TINY, root, solve
from thp_torch.support.tensors import abs2, energy
from thp_torch.system import System

FORCING_LOADING = 1e-9  # of unit-norm rows: lets zero-forcing survive identical users


class DigitalParts(Precoder):
    """A design whose analog parts are given, so that `solver` has only the digital parts to find."""

    feedback = Forwarded("feedback")

    def __init__(self, solver: Iterative) -> None:
        super().__init__(solver.system, order=solver.order, robust=solver.robust)
        self.solver = solver
        self._options = solver._options

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._options = replace(self._options, feedback=self.solver.feedback)  # up to release 0.3 only that held it

    def _configure(self, **options: Any) -> None:
        super()._configure(**options)
        if "solver" in self._modules:  # it is not yet there while the base is being made
            checked = {name: getattr(self._options, name) for name in options}
            self.solver._options = replace(self.solver._options, **checked)

    def constraints(self) -> Constraints:
        return self.solver.constraints()._replace(may_rotate_combiners=False)


class Digital(DigitalParts):
    """An RF chain on every antenna, and identities for T and F, whatever the system's connection."""

    call_options = ("order", "start", "weights")

    def solve_request(self, request: Request) -> Design:
        return self.solver.solve_request(_fully_digital(request))

    def engine_for(self, request: Request) -> EngineChoice:
        return self.solver.engine_for(_fully_digital(request))

    def constraints(self) -> Constraints:
        return super().constraints()._replace(digital_system=digital_system(self.system))


def _fully_digital(request: Request) -> Request:
    return request._replace(system=digital_system(request.system), hybrid=False)


class Separate(DigitalParts):
    """T and F stay matched to the channel, as in BCD's initialisation."""

    call_options = ("order", "weights")

    def solve_request(self, request: Request) -> Design:
        request = request.scheduled()
        return _with_analog(self.solver.solve_effective, request, self._analog_parts(request))

    def _analog_parts(self, request: Request) -> tuple[Tensor, Tensor]:
        """T and F, each [samples, 1, ...]."""
        return select.run(Task(request, Plan([], 0)), lists.ANALOG_PARTS)

    def engine_for(self, request: Request) -> EngineChoice:
        placeholder = request.csi.channel.new_empty(0)  # the choice does not depend on the values of T and F
        return self.solver.engine_for(request, (placeholder, placeholder))


class ZeroForcing(Precoder):
    """Matched analog parts, and W = the pseudo-inverse of the effective channel, with the powers of least MSE."""

    call_options = ("order",)

    def __init__(self, system: System, *, robust: bool = True) -> None:
        super().__init__(system, order=range(system.users), robust=robust)
        check_chains(system)

    def solve_request(self, request: Request) -> Design:
        analog = matched_analog(request.problem(feedback=True))
        return _with_analog(partial(design_on_effective, _force_zeros), request, analog)


def _with_analog(solver: EffectiveSolver, request: Request, analog: tuple[Tensor, Tensor]) -> Design:
    """The design with this T and F, each [samples, 1, ...]."""
    tx_analog, rx_analog = analog
    return design_with_analog(solver, request, in_batch_of(request.csi, tx_analog), in_batch_of(request.csi, rx_analog))


def in_batch_of(csi: CSI, analog: Tensor) -> Tensor:
    """T or F [samples, 1, ...] with the batch axes and the precision of `csi`, and one entry for all subcarriers."""
    batch = (*csi.sample_shape, 1) if csi.wideband else csi.batch_shape
    return analog.reshape(*batch, *analog.shape[2:]).to(csi.channel.dtype)


def _force_zeros(request: Request) -> Design:
    """Each user combines along its leading singular vectors, and scales each stream by its Wiener gain."""
    problem = request.problem(feedback=False)
    streams = request.system.user_streams
    state = matched_start(problem, request.order)
    rows = stack_streams(state.rx_digital, streams)
    rows = rows * (abs2(rows).sum(-1, keepdim=True) + TINY).rsqrt()
    channels = stream_channels(problem, split_streams(rows, streams), state.order)
    inverse = unit_inverse(channels)
    gain = abs2((channels * inverse.mT).sum(-1))
    precoder = inverse * _least_mse_amplitudes(gain)[..., None, :]
    response = channels @ precoder
    received_power = abs2(response).sum(-1) + energy(precoder)[..., None] + TINY
    wiener = response.diagonal(dim1=-2, dim2=-1).conj() / received_power
    rows = rows * wiener.gather(-1, state.order.argsort(-1))[..., None]
    state = replace(state, rx_digital=split_streams(rows, streams), tx_digital=precoder)
    return with_silent_streams_off(denormalise(problem, state, request.csi))


def unit_inverse(channels: Tensor) -> Tensor:
    """The pseudo-inverse of `channels` [..., D, n], with columns of unit norm."""
    directions = channels * (abs2(channels).sum(-1, keepdim=True) + TINY).rsqrt()
    inverse = solve(directions @ directions.mH, directions, FORCING_LOADING).mH
    return inverse * (abs2(inverse).sum(-2, keepdim=True) + TINY).rsqrt()


def _least_mse_amplitudes(gain: Tensor) -> Tensor:
    """√p for the p that minimises Σ 1 / (1 + gain · p) with Σ p = 1: p = (μ / √gain − 1 / gain)₊."""
    floor = (gain + TINY).rsqrt()
    rising = floor.sort(-1).values
    water = ((1 + rising.square().cumsum(-1)) / rising.cumsum(-1)).amin(-1, keepdim=True)
    return root(floor * (water - floor))
