"""The precoders that loop over an iteration: exact BCD, the accelerated solver, and unfolded networks."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from thp_torch.blocks.order import Order
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.accelerated import AcceleratedIteration
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.bcd import BCDIteration
from thp_torch.solvers.constrained.design import Constraints
from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.fallback import run_in_precision
from thp_torch.solvers.engines.select import EngineChoice
from thp_torch.solvers.engines.task import Designed, GivenAnalog, Task
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.loop import History, Plan
from thp_torch.solvers.request import Request, Weights, check_chains
from thp_torch.solvers.restarts import best_of_wirings
from thp_torch.solvers.rounding import safely_rounded
from thp_torch.solvers.warm import check_start, no_worse_than_start
from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.support.precision import PRECISIONS
from thp_torch.system import System

MAX_LAYERS = 1000


class Iterative(Precoder):
    """A precoder that follows a Plan."""

    feedback: bool | str = True
    backprop_iterations: int | None = None
    precision = "double"
    call_options: ClassVar[tuple[str, ...]] = ("order", "start", "weights")

    def trace(
        self,
        csi: CSI,
        order: Order | None = None,
        generator: torch.Generator | None = None,
        *,
        start: Design | None = None,
        weights: Weights | None = None,
    ) -> tuple[Design, History]:
        """The design, with each sample's history. That ends before the rounds for subbands or antenna limits."""
        request = self.validate_call(csi, order, generator, start, weights)
        histories: list[History] = []

        def recorded(request: Request) -> Design:
            design, history = self._answer(request, record=True)
            assert history is not None
            histories.append(history)
            return design

        design = self.with_constraints(recorded)(request)
        design = safely_rounded(design, request, self.with_constraints(self.solve_request))
        return design, _shaped_like(histories[0], csi)

    def solve_request(self, request: Request) -> Design:
        wanted = request.csi.hints.objectives
        design, history = self._answer(request, record=wanted is not None)
        if wanted is not None and history is not None:
            wanted.append(_shaped_like(history, request.csi).objective)
        return design

    def solve_effective(self, request: Request, tx_analog: Tensor, rx_analog: Tensor) -> Design:
        """The digital parts for a fixed T and F, from a request that holds the effective channel FH̄T."""
        analog = GivenAnalog(tx_analog, rx_analog, self.solve_request)
        return select.run(
            Task(request, self._plan_for(request)._replace(precision="double"), analog=analog), lists.DESIGN
        )[0]

    def engine_for(self, request: Request, analog: tuple[Tensor, Tensor] | None = None) -> EngineChoice:
        given = None if analog is None else GivenAnalog(*analog, self.solve_request)
        engine, reason = select.choose(Task(request, self.plan(), analog=given), lists.DESIGN)
        return EngineChoice(engine.name, reason)

    def plan(self) -> Plan:
        """What to run. For the library's own use."""
        raise NotImplementedError

    def _plan(self, layers: Sequence[Iteration], iterations: int, **settings: Any) -> Plan:
        return Plan(
            layers,
            iterations,
            feedback=bool(self.feedback),
            backprop_iterations=self.backprop_iterations,
            precision=self.precision,
            **settings,
        )

    def _plan_for(self, request: Request) -> Plan:
        plan = self.plan()._replace(feedback=False) if request.linear else self.plan()
        return plan if request.hybrid else plan._replace(precision="double")

    def _answer(self, request: Request, record: bool) -> Designed:
        if request.start is None:
            return self._run(request.scheduled(), record)
        check_start(request, bool(self.feedback))
        design, history = self._run(request.scheduled(), record)
        return no_worse_than_start(design, request), history

    def _run(self, request: Request, record: bool) -> Designed:
        return run_in_precision(Task(request, self._plan_for(request), record))


def _shaped_like(history: History, csi: CSI) -> History:
    """With the batch axes and the precision of `csi`."""
    batch = csi.sample_shape
    objective = history.objective.reshape(*batch, -1).to(csi.power.dtype)
    return History(objective, history.iterations.reshape(batch), history.converged.reshape(batch))


class BCD(Iterative):
    """The paper's Algorithm 1, exactly. Under a limit on each antenna, its design is scaled down to that.

    Args:
        iterations: how many to run; with a `tolerance`, the most.
        tolerance: a sample stops once an iteration lowers its objective by less than this share.
        feedback: False holds U at I, which gives the linear joint design.
        joint: step 5 solves for W and U at once. This is no longer the paper's algorithm.
        backprop_iterations: differentiate only the last solve for W and so many iterations, taking the state
            before them as a constant. Memory then does not grow with `iterations`. The design is the same.

    >>> from thp_torch import ClusteredChannel
    >>> BCD(System(), iterations=5)(CSI.from_snr(ClusteredChannel(System()).sample(2), snr_db=20))
    Design(batch=[2], streams=(2, 2, 2, 2), modulo=True)
    """

    has_wideband_form = False
    call_options = ("order", "start")

    def __init__(
        self,
        system: System,
        iterations: int = 300,
        *,
        tolerance: float = 0.0,
        order: Order = "paper",
        robust: bool = True,
        feedback: bool = True,
        joint: bool = False,
        backprop_iterations: int | None = None,
    ) -> None:
        super().__init__(system, order=order, robust=robust)
        self.iterations = check_count("iterations", iterations, least=0)
        self.tolerance = check_number("tolerance", tolerance, 0)
        if check_feedback_option(feedback) == "auto":
            raise ValueError('BCD is the paper\'s algorithm, and has no feedback="auto". Use accelerated or a network.')
        self.feedback = feedback
        check_chains(system)
        self.iteration = BCDIteration(joint=joint)
        self.backprop_iterations = check_tail(backprop_iterations)
        if backprop_iterations and tolerance:
            raise ValueError("backprop_iterations counts from the last iteration, so it needs tolerance=0.")

    def plan(self) -> Plan:
        return self._plan([self.iteration], self.iterations, tolerance=self.tolerance)


class Accelerated(Iterative):
    """The accelerated iteration, with nothing learned: the yardstick for the best design within reach.

    A sample stops once its best objective falls by less than `tolerance` per iteration, averaged over 20,
    with its iterate as close to that best; or after `iterations`. It returns its best iterate, so never one
    worse than the start. `feedback=False` gives a linear design, and "auto" gives feedback and a modulo to just the
    streams that gain by them. With `subband`, so many neighbouring subcarriers share W, U and the order.

    `objective` is the sum "mse", the sum "rate", or "fair", which minds the worst streams. `weights` are the users'
    priorities in it, for a call that gives none. With `backprop_iterations` the run is compiled even if gradients are
    wanted, and they pass only through the closing solve and that many iterations. They are then not exact.

    With `precision="single"` it works in complex64, which is faster. A sample that this cannot hold is designed again
    in double precision.

    A sub-connected array has many local minima, so each sample keeps its best of up to eight starts.
    """

    def __init__(
        self,
        system: System,
        iterations: int = 1000,
        *,
        tolerance: float = 1e-6,
        order: Order = "greedy",
        robust: bool = True,
        feedback: bool | str = True,
        objective: str = "mse",
        weights: Weights | None = None,
        backprop_iterations: int | None = None,
        subband: int = 1,
        precision: str = "double",
    ) -> None:
        super().__init__(system, order=order, robust=robust)
        self.backprop_iterations = check_tail(backprop_iterations)
        self.set_objective(objective, weights)
        self.iterations = check_count("iterations", iterations, least=0)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.feedback, self.subband = check_feedback_option(feedback), check_count("subband", subband)
        self.precision = check_choice("precision", precision, PRECISIONS)
        self.iteration = AcceleratedIteration()

    def constraints(self) -> Constraints:
        return Constraints(self.subband, self.feedback == "auto", rounds=self.iterations, may_turn_combiners=True)

    def plan(self) -> Plan:
        return self._plan([self.iteration], self.iterations, tolerance=self.tolerance, window=20, keep_best=True)

    def _run(self, request: Request, record: bool) -> Designed:
        if request.system.connection == "full" or request.start is not None:
            return super()._run(request, record)
        return best_of_wirings(partial(super()._run, record=record), request)


class Unfolded(Iterative):
    """A few iterations, each with its own learnable steps, returning each sample's best iterate.

    No built-in weight depends on the system's sizes. A new network is untrained; `precoder` loads trained ones.

    Args:
        layers: how many built-in layers; or any list of `Iteration`s, in which one that stands twice shares its
            weights.
        iteration: of the built-in layers: "accelerated", or "bcd" with W and U solved at once.
        balance: end with a learnable power loading that evens out the streams, for SER at a cost in MSE.
        order: by default the first layer's: "paper" for BCD's iteration, and else "greedy".
        feedback, objective, weights, backprop_iterations, subband, precision: as for `Accelerated`.
        controller: give each accelerated layer a step controller, and the first a learned start.
    """

    def __init__(
        self,
        system: System,
        layers: int | Iterable[Iteration] = 12,
        *,
        iteration: str = "accelerated",
        balance: bool = False,
        order: Order | None = None,
        robust: bool = True,
        feedback: bool | str = True,
        objective: str = "mse",
        weights: Weights | None = None,
        controller: bool = False,
        backprop_iterations: int | None = None,
        subband: int = 1,
        precision: str = "double",
    ) -> None:
        self.kind = check_choice("iteration", iteration, ("accelerated", "bcd"))
        listed = _own_layers(layers) if isinstance(layers, Iterable) else _built_in_layers(layers, self.kind)
        if controller:
            _equip(listed)
        super().__init__(system, order=listed[0].default_order if order is None else order, robust=robust)
        self.set_objective(objective, weights)
        self.feedback, self.backprop_iterations = check_feedback_option(feedback), check_tail(backprop_iterations)
        self.subband = check_count("subband", subband)
        self.precision = check_choice("precision", precision, PRECISIONS)
        if isinstance(listed[0], BCDIteration):
            self.kind = "bcd"
        self.has_wideband_form = all(layer.has_wideband_form for layer in listed)
        self.layers = nn.ModuleList(listed)
        self.balance = nn.Parameter(torch.zeros(2)) if balance else None

    def constraints(self) -> Constraints:
        return Constraints(self.subband, self.feedback == "auto", rounds=len(self.layers))

    def plan(self) -> Plan:
        layers = cast(Sequence[Iteration], list(self.layers))
        return self._plan(layers, len(layers), keep_best=True, balance=self.balance)


def has_exact_form(system: System, wideband: bool) -> bool:
    """Whether BCD can run here."""
    return not wideband and system.total_streams <= system.tx_chains


def check_feedback_option(feedback: bool | str) -> bool | str:
    """True for THP, False for a linear design, or "auto"."""
    if isinstance(feedback, str) and feedback != "auto":
        raise ValueError(f'feedback must be True, False or "auto"; got {feedback!r}.')
    return feedback


def check_tail(backprop_iterations: int | None) -> int | None:
    return None if backprop_iterations is None else check_count("backprop_iterations", backprop_iterations, least=0)


def _built_in_layers(count: int, kind: str) -> list[Iteration]:
    if isinstance(count, nn.Module | type):
        raise TypeError("layers must be a count or a list of layers, as in [Mine() for _ in range(6)].")
    return [
        AcceleratedIteration(learnable=True) if kind == "accelerated" else BCDIteration(learnable=True, joint=True)
        for _ in range(check_count("layers", count, most=MAX_LAYERS))
    ]


def _own_layers(layers: Iterable[Iteration]) -> list[Iteration]:
    if isinstance(layers, str):
        raise ValueError(f"layers must be a whole number or a list of layers; got {layers!r}.")
    listed = list(layers)
    check_count("The number of layers", len(listed), most=MAX_LAYERS)
    for index, layer in enumerate(listed):
        if not isinstance(layer, Iteration):
            raise TypeError(f"Layer {index} must be an instance of a subclass of thp.Iteration; got {layer!r}.")
    return listed


def _equip(layers: list[Iteration]) -> None:
    for layer in layers:
        if not isinstance(layer, AcceleratedIteration) or layer.weights is None:
            raise ValueError("The controller is a part of learnable accelerated layers. Leave it out for others.")
        layer.equip(controller=True, learned_start=layer is layers[0])
