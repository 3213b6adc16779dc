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
from thp_torch.solvers.layers import listed_layers
from thp_torch.solvers.loop import History, Plan
from thp_torch.solvers.request import Request, Weights, check_chains
from thp_torch.solvers.restarts import best_of_wirings
from thp_torch.solvers.rounding import safely_rounded
from thp_torch.solvers.warm import check_start, no_worse_than_start
from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.support.precision import PRECISIONS
from thp_torch.system import System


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
        """The design, and each sample's history. The arguments are those of a call.

        The history has `objective` [..., iterations + 1], which is J of the start and of each iterate; `iterations`
        [...]; and `converged` [...]. It ends before the rounds for subbands or antenna limits.
        """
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
    r"""Block coordinate descent: the paper's Algorithm 1, exactly.

    Each iteration is a `BCDIteration`. It sets P, U, F, T and W in turn to the minimiser of

    .. math::

        J = \|GTW - U\|^2 + \|X\|^2 \, \|TW\|^2 ,

    where X stacks the users' combiners P F, and G their rows P F H̄ of the channel, which is divided by its noise
    level. J is the sum MSE.

    A call takes a narrowband CSI of any batch shape, and returns a Design of the same. Under a limit on each antenna,
    that design is scaled down to the limit.

    Args:
        iterations: how many to run; with a `tolerance`, the most.
        tolerance: a sample stops once an iteration lowers its objective by less than this share.
        feedback: False holds U at I, which gives the linear joint design.
        joint: step 5 solves for W and U at once. This is no longer the paper's algorithm.
        backprop_iterations: differentiate only the last solve for W and so many iterations, taking the state
            before them as a constant. Memory then does not grow with `iterations`. The design is the same.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(2), snr_db=20)
    >>> thp.BCD(system, iterations=5)(csi)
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
    r"""The accelerated iteration, run until it converges. Nothing is learned, and its designs are our best.

    Each iteration is an `AcceleratedIteration`, which lowers

    .. math::

        J = \|GTW - U\|^2 + \|X\|^2 \, \|TW\|^2 ,

    where X stacks the users' combiners P F, and G their rows P F H̄ of the channel, which is divided by its noise
    level. J is the sum MSE. Each sample returns its best iterate, which is never worse than the start.

    A call takes a CSI of any batch shape, and returns a Design of the same. A sub-connected array has many local
    minima, so there each sample keeps the best of up to eight starts.

    Args:
        iterations: the most to run.
        tolerance: a sample stops once its best J falls by less than this share in each iteration, averaged over 20, and
            its iterate is as close to that best.
        order, robust: as for `Precoder`.
        feedback: True for THP, and False for a linear design. "auto" gives feedback and a modulo to just the streams
            that gain by them.
        objective: the sum "mse", the sum "rate", or "fair", which minds the worst streams.
        weights: the users' priorities in the objective, for a call that gives none.
        backprop_iterations: makes the gradient cheap, but not exact. The run itself is then not differentiated. When it
            has converged it runs so many more iterations, and only those and the closing solve are differentiated.
        subband: so many neighbouring subcarriers share W, U and the order.
        precision: "double", or "single" to work in complex64, which is faster. A sample that single precision cannot
            hold is designed again in double.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design, history = thp.Accelerated(system, iterations=10).trace(csi)
    >>> history.objective.shape
    torch.Size([3, 11])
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
    r"""An unfolded network: a few iterations, each of which is a layer with its own learnable steps.

    From a start z₀ that is matched to the channel, the layers f make iterates, and each sample gets its best one:

    .. math::

        z_{l} = f_l(z_{l-1}), \qquad \text{design} = \operatorname*{arg\,min}_{z_0, \ldots, z_L} J(z_l) .

    J is the sum MSE, or the cost of another `objective`. A call takes a CSI of any batch shape, and returns a Design of
    the same.

    No built-in weight depends on the system's sizes. A new network is untrained; `precoder` loads trained ones.

    Args:
        layers: how many built-in layers; or any list of layers, in which one that stands twice shares its
            weights.
        iteration: of the built-in layers: "accelerated", or "bcd" with W and U solved at once.
        balance: end with a learnable power loading that evens out the streams, for SER at a cost in MSE.
        order: by default the first layer's: "paper" for BCD's iteration, and else "greedy".
        feedback, objective, weights, backprop_iterations, subband, precision: as for `Accelerated`.
        controller: give each accelerated layer a step controller, and the first a learned start.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> network = thp.Unfolded(system, layers=4)
    >>> thp.mse(network(csi), csi).log().mean().backward()
    >>> network.layers[0].weights.grad.shape
    torch.Size([13, 2])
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
        listed = listed_layers(layers, self.kind, controller)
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
