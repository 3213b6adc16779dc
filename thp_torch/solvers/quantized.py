"""Phase shifters of a few bits."""

import math
import operator

import torch
from torch import Tensor

from thp_torch.design import Design
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.base import Precoder, delegate, has_plain_call
from thp_torch.solvers.baselines import Digital, in_batch_of
from thp_torch.solvers.constrained.constraints import Constraints
from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.select import EngineChoice
from thp_torch.solvers.engines.task import Task
from thp_torch.solvers.fixed_analog import EffectiveSolver, design_with_analog
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Request
from thp_torch.solvers.warm import cost_of, has_feasible_analog, no_worse_than_start
from thp_torch.support.checks import check_count
from thp_torch.support.export import refuse_export, require

GRID_TOLERANCE = 0.01  # in steps of the grid
SWEEPS_FOR_FEW_BITS = {1: 20, 2: 10}
USUAL_SWEEPS = 6
SWEEP_ITERATIONS = 8  # of the digital parts, between two sweeps
COLD_SWEEPS = 3  # the last ones only descend
TEMPERATURE = 8.0  # of the first sweep, times the number of phase shifters and the square of the number of levels


class QuantizedPhases(Precoder):
    r"""A precoder for phase shifters of a few bits: it puts the T and F of `precoder` on their grid.

    .. math::

        T_{ij}, F_{ij} \in \{ e^{2 \pi j k / 2^{\text{bits}}} : k = 0, 1, \ldots \} .

    A call takes a CSI of any batch shape, and returns a Design of the same.

    The phases are rounded, and then searched: each sweep tries every phase's neighbours, at first with annealing.
    The result is never worse than plain rounding, which is `sweeps=0`. By default there are 20 sweeps for one bit,
    10 for two, and 6 for more.

    The new digital parts take `iterations` accelerated iterations. Gradients pass straight through to the
    phases of `precoder`, so a network can be trained for its phase shifters.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.QuantizedPhases(thp.Accelerated(system, 5), bits=1, sweeps=0)(csi)
    >>> design.tx_analog.real.round().unique()
    tensor([-1.,  1.])
    """

    # in a pickle of release 0.1
    sweeps = 0
    eases_in = False
    call_options = ("order", "start", "weights")

    def __init__(self, precoder: Precoder, bits: int, iterations: int = 30, *, sweeps: int | None = None) -> None:
        if isinstance(precoder, Digital):
            raise ValueError("A fully digital design has no phase shifters to quantise. Give a hybrid precoder.")
        super().__init__(precoder.system, order=precoder.order, robust=precoder.robust)
        self.has_wideband_form = precoder.has_wideband_form
        self.precoder = precoder
        self._options = precoder._options
        self.bits = check_count("bits", bits, most=16)
        self.iterations = check_count("iterations", iterations, least=0)
        if sweeps is None:
            sweeps = SWEEPS_FOR_FEW_BITS.get(self.bits, USUAL_SWEEPS)
        self.sweeps = check_count("sweeps", sweeps, least=0)
        self.eases_in = True

    def solve_request(self, request: Request) -> Design:
        refuse_export("QuantizedPhases", "its search would add operations for every phase shifter. Call it eagerly.")
        start = request.start
        if start is not None and not (_on_grid(start.tx_analog, self.bits) and _on_grid(start.rx_analog, self.bits)):
            raise ValueError(
                f"The phases of start are not on the grid of {self.bits} bits. Start from a design that is."
            )
        if start is not None and "start" not in self.precoder.call_options:
            raise ValueError(f"{type(self.precoder).__name__} takes no start, and so neither do its quantised phases.")
        if request.objective.priorities is not None and "weights" not in self.precoder.call_options:
            raise ValueError(
                f"{type(self.precoder).__name__} takes no weights, and so neither do its quantised phases."
            )
        design = delegate(self.precoder, request)
        require(
            has_feasible_analog(design, request),
            "This design has no phase shifters to quantise: its T or F is not of unit modulus where wired.",
        )
        rounded = rounded_phases(design.tx_analog.mT, self.bits).mT, rounded_phases(design.rx_analog, self.bits)
        solver = self._solver(request, design.modulo, self.iterations)
        if not design.active.all() and request.system.total_streams > request.system.tx_chains:
            request = _for_streams_of(request, design)
        design = design_with_analog(solver, request, *rounded)
        if self.sweeps:
            found = self._searched(design.detach(), request)
            with_gradients = [new + (old - old.detach()) for new, old in zip(found, rounded, strict=True)]
            searched = design_with_analog(solver, request, *with_gradients)
            with torch.no_grad():
                is_better = cost_of(searched, request) < cost_of(design, request)
            design = searched.where(is_better, design)
        return design if start is None else no_worse_than_start(design, request)

    def _with_analog_parts(self, request: Request) -> Request:
        return self.precoder._with_analog_parts(request) if has_plain_call(self.precoder) else request

    def constraints(self) -> Constraints:
        return self.precoder.constraints()._replace(may_rotate_combiners=False)

    def engine_for(self, request: Request) -> EngineChoice:
        """That of the inner precoder. The search is compiled wherever the kernels take the call."""
        return self.precoder.engine_for(request)

    def _solver(self, request: Request, feedback: bool, iterations: int) -> EffectiveSolver:
        solver = Accelerated(request.system, iterations, tolerance=0, feedback=feedback)
        solver.iteration.eases_in = self.eases_in
        solver.backprop_iterations = getattr(self.precoder, "backprop_iterations", None)
        return solver.solve_effective

    @torch.no_grad()
    def _searched(self, design: Design, request: Request) -> tuple[Tensor, Tensor]:
        """The best T and F that the sweeps come upon."""
        system = request.system
        csi = request.csi
        solver = self._solver(request, design.modulo, min(self.iterations, SWEEP_ITERATIONS))
        shifters = int(system.wiring.sum()) + sum(map(operator.mul, system.user_chains, system.user_antennas))
        best = design
        least = torch.full(csi.sample_shape, math.inf, device=csi.channel.device)
        for index in range(self.sweeps):
            heat = max(0.0, 1 - index / (self.sweeps - COLD_SWEEPS)) if self.sweeps > COLD_SWEEPS else 0.0
            temperature = heat * TEMPERATURE / (shifters * 4**self.bits)
            first_trial = 1 + 2 * shifters * index  # a sweep tries two neighbours of each phase
            sweep = (self.bits, temperature, first_trial)
            task = Task(request._replace(start=design), Plan([], 0, feedback=design.modulo), sweep=sweep)
            analog = select.run(task, lists.ANALOG_PARTS)
            snapped = [in_batch_of(csi, _snapped(phases, self.bits)) for phases in analog]
            design = design_with_analog(solver, request, *snapped)
            cost = cost_of(design, request)
            best = design.where(cost < least, best)
            least = cost.minimum(least)
        return best.tx_analog, best.rx_analog


def _for_streams_of(request: Request, design: Design) -> Request:
    """The request, for only the streams that `design` has picked."""
    served = design.active.reshape(-1, request.csi.subcarriers, design.active.shape[-1]).any(1, keepdim=True)
    served |= ~served.any(-1, keepdim=True)
    priorities = served.double() if request.objective.priorities is None else request.objective.priorities * served
    return request._replace(objective=request.objective._replace(priorities=priorities))


def _snapped(phases: Tensor, bits: int) -> Tensor:
    """The nearest points of the grid, in complex128. Zeros stay zero."""
    step = 2 * math.pi / 2**bits
    return torch.exp(1j * step * (phases.to(torch.complex128).angle() / step).round()) * (phases != 0)


def _on_grid(phases: Tensor, bits: int) -> bool:
    """Whether every phase is a whole number of steps."""
    steps = phases.angle() * (2**bits / (2 * math.pi))
    return bool(((steps - steps.round()).abs() < GRID_TOLERANCE).all())


def rounded_phases(chains: Tensor, bits: int) -> Tensor:
    """Round each row, after the common phase rotation that brings it nearest the grid. The digital parts undo that."""
    levels = 2**bits
    angle = chains.detach().to(torch.complex128).angle()
    present = chains.detach() != 0
    offset = (torch.exp(1j * levels * angle) * present).sum(-1, keepdim=True).angle() / levels
    grid = _snapped(chains.detach() * torch.exp(-1j * offset), bits).to(chains.dtype)
    return grid + (chains - chains.detach()) * torch.exp(-1j * offset).to(chains.dtype)
