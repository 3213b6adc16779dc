"""What the precoders that loop over iterations share, and the unfolded network. Checkpoints name it by this path."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from thp_torch.blocks.order import Order
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.base import Forwarded, Precoder
from thp_torch.solvers.constrained.constraints import Constraints
from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.fallback import with_unreliable_in_double
from thp_torch.solvers.engines.select import EngineChoice
from thp_torch.solvers.engines.task import Designed, GivenAnalog, Task
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.solvers.layers.listing import listed_layers
from thp_torch.solvers.loop import History, Plan
from thp_torch.solvers.request import Request, Weights
from thp_torch.solvers.restarts import best_of_wirings
from thp_torch.solvers.rounding import safely_rounded
from thp_torch.solvers.warm import check_start, no_worse_than_start
from thp_torch.support.checks import check_choice
from thp_torch.support.export import refuse_export
from thp_torch.support.importing import moved
from thp_torch.system import System


class Iterative(Precoder):
    """A precoder that follows a Plan."""

    feedback = Forwarded("feedback")
    precision = Forwarded("precision")
    backprop_iterations = Forwarded("backprop_iterations")
    guards_feedback = Forwarded("guards_feedback")
    call_options: ClassVar[tuple[str, ...]] = ("order", "start", "weights")
    _restarts: ClassVar[bool] = False  # whether it tries several initialisations on a sub-connected array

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

        The history has `objective` [..., iterations + 1], which is J of the initialisation and of each iterate;
        `iterations` [...]; and `converged` [...]. It ends before the rounds for subbands or antenna limits.
        """
        request = self.validate_call(csi, order, generator, start, weights)
        histories: list[History] = []

        def recorded(request: Request) -> Design:
            found = self._iterate(request, record=True)
            assert found.history is not None
            histories.append(found.history)
            return found.design

        design = self.with_constraints(recorded)(request)
        design = safely_rounded(design, request, self.with_constraints(self.solve_request))
        return design, _shaped_like(histories[0], csi)

    def solve_request(self, request: Request) -> Design:
        return self._iterate(request, record=False).design

    def _iterate(self, request: Request, record: bool) -> Designed:
        """Run the plan on the fastest engine that takes it. The history is kept only to `record` it."""
        if request.start is not None:
            check_start(request, bool(self.feedback))
        task = Task(request.scheduled(), self._plan_for(request), record)
        found = select.run(task, lists.DESIGN)
        found = with_unreliable_in_double(found, task)
        if request.start is not None:
            return found._replace(design=no_worse_than_start(found.design, request))
        if self._restarts and request.system.connection != "full":
            return best_of_wirings(found, task)
        return found

    def solve_effective(self, request: Request, tx_analog: Tensor, rx_analog: Tensor) -> Design:
        """The digital parts for a fixed T and F, from a request that holds the effective channel FH̄T."""
        plan = self._plan_for(request)._replace(precision="double")
        analog = GivenAnalog(tx_analog, rx_analog, self.solve_request)
        return select.run(Task(request, plan, analog=analog), lists.DESIGN).design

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
        if plan.tolerance:
            refuse_export("a tolerance", "the number of iterations must be fixed. Give tolerance=0 and few iterations.")
        return plan if request.hybrid else plan._replace(precision="double")


def _shaped_like(history: History, csi: CSI) -> History:
    """With the batch axes and the precision of `csi`."""
    batch = csi.sample_shape
    objective = history.objective.reshape(*batch, -1).to(csi.power.dtype)
    return History(objective, history.iterations.reshape(batch), history.converged.reshape(batch))


class Unfolded(Iterative):
    r"""An unfolded network: a few iterations, each of which is a layer with its own learnable steps.

    From an initialisation z₀ that is matched to the channel, the layers f make iterates, and each sample gets its best
    one:

    .. math::

        z_{l} = f_l(z_{l-1}), \qquad \text{design} = \operatorname*{arg\,min}_{z_0, \ldots, z_L} J(z_l) .

    J is the sum MSE, or the cost of another `objective`. A call takes a CSI of any batch shape, and returns a Design of
    the same.

    No built-in weight depends on the system's sizes. A new network is untrained; `precoder` loads trained ones.

    Args:
        layers: how many built-in layers; or any list of layers, in which one that stands twice shares its
            weights.
        iteration: of the built-in layers: "accelerated", or "bcd" with W and U solved at once.
        balance: end with a learnable power allocation that evens out the streams, for SER at a cost in MSE.
        order: by default the first layer's: "paper" for BCD's iteration, and else "greedy".
        feedback, objective, weights, backprop_iterations, subband, rx_subband, precision, mcs_table,
            guards_feedback: as for `Accelerated`.
        controller: give each accelerated layer a step controller, and the first a learned initialisation.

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
        rx_subband: int = 1,
        mcs_table: int = 2,
        guards_feedback: bool = True,
    ) -> None:
        self.kind = check_choice("iteration", iteration, ("accelerated", "bcd"))
        listed = listed_layers(layers, self.kind, controller)
        super().__init__(system, order=listed[0].default_order if order is None else order, robust=robust)
        self._configure(feedback=feedback, objective=objective, weights=weights, subband=subband, rx_subband=rx_subband)
        self._configure(precision=precision, backprop_iterations=backprop_iterations)
        self._configure(mcs_table=mcs_table, guards_feedback=guards_feedback)
        if isinstance(listed[0], BCDIteration):
            self.kind = "bcd"
        self.has_wideband_form = all(layer.has_wideband_form for layer in listed)
        self.layers = nn.ModuleList(listed)
        self.balance = nn.Parameter(torch.zeros(2)) if balance else None

    def constraints(self) -> Constraints:
        own_order = "paper" if self.kind == "bcd" else "greedy"
        return Constraints(self._options, rounds=len(self.layers), is_network=True, own_order=own_order)

    def plan(self) -> Plan:
        layers = cast(Sequence[Iteration], list(self.layers))
        return self._plan(layers, len(layers), keep_best=True, balance=self.balance)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Note the guard in the metadata. Release 0.4 had none, and its weights must still give their designs."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["guards_feedback"] = self.guards_feedback

    def _load_from_state_dict(self, state_dict: Any, prefix: str, metadata: dict[str, Any], *arguments: Any) -> None:
        if "version" in metadata:  # a plain dict of weights has no metadata, and says nothing of the guard
            self.guards_feedback = metadata.get("guards_feedback", False)
        super()._load_from_state_dict(state_dict, prefix, metadata, *arguments)


__getattr__ = moved(BCD="thp_torch.solvers.bcd", Accelerated="thp_torch.solvers.accelerated")
