"""What every precoder has in common: the checks at its edge."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from thp_torch.blocks.objective import Objective
from thp_torch.blocks.order import Order, check_order, resolve_order
from thp_torch.csi import CSI, check_fits
from thp_torch.design import Design
from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
from thp_torch.solvers.constrained.constraints import Constraints, constrained_design, with_total_limit
from thp_torch.solvers.engines.select import EngineChoice
from thp_torch.solvers.options import Options
from thp_torch.solvers.request import Request, SNRCheck, Weights, check_weights, objective_of
from thp_torch.solvers.rounding import safely_rounded
from thp_torch.solvers.warm import fitted_start
from thp_torch.structure.streams import first_streams
from thp_torch.support.export import is_exporting, refuse_other_tracers
from thp_torch.support.modules import has_hooks, has_method
from thp_torch.system import System

# Release 0.2's names of the library's own methods. Programs may still call them, and subclasses override them.
EARLIER_NAMES = {
    "admit": "validate_call",
    "serve": "solve_request",
    "serve_effective": "solve_effective",
    "goal": "objective_for",
    "aim": "set_objective",
}


def _link_earlier_names(kind: type) -> None:
    """Give each method that `kind` defines under one of its two names the other name too."""
    for earlier, present in EARLIER_NAMES.items():
        for defined, other in ((earlier, present), (present, earlier)):
            if callable(vars(kind).get(defined)) and other not in vars(kind):
                setattr(kind, other, vars(kind)[defined])


class Forwarded:
    """An attribute of a precoder that reads and sets one field of its `Options`."""

    def __init__(self, option: str) -> None:
        self.option = option

    def __get__(self, precoder: "Precoder | None", kind: type["Precoder"]) -> Any:
        holder = kind if precoder is None else precoder
        return getattr(holder._options, self.option)

    def __set__(self, precoder: "Precoder", value: Any) -> None:
        precoder._configure(**{self.option: value})


def _taken_options(kind: type, values: Mapping[str, Any]) -> dict[str, str]:
    """Those attributes among `values` that the bases of `kind` forward, each with its option's name."""
    members = (member for base in kind.__mro__ for member in vars(base).items())
    forwarded = {name: member.option for name, member in members if isinstance(member, Forwarded)}
    return {name: forwarded[name] for name in values if name in forwarded}


class Precoder(nn.Module):
    """The base of every precoder: a module from a CSI to a Design of the same batch shape.

    For your own, define `design(csi)`. A call first checks that the CSI fits the system, and warns with a
    `BlockedUserWarning` if users have an all-zero channel.

    Under a limit on each antenna, your design is scaled down to it.

    Args:
        order: the cancellation order. "paper" (users by rising channel norm), "greedy", "random",
            "exhaustive", or a permutation of the users or of the streams.
        robust: False designs as if the CSI had no error.

    >>> import torch
    >>> import thp_torch as thp
    >>> class Matched(thp.Precoder):
    ...     def design(self, csi):
    ...         return thp.Design.from_matrices(csi, csi.channel[..., 0, :].mH)
    >>> Matched(thp.System(streams=1))(thp.CSI(torch.randn(4, 8, 32, dtype=torch.complex64)))
    Design(batch=[], streams=(1, 1, 1, 1), modulo=False)
    """

    has_wideband_form = True
    _options = Options()
    order = Forwarded("order")
    robust = Forwarded("robust")
    objective = Forwarded("objective")
    subband = Forwarded("subband")
    rx_subband = Forwarded("rx_subband")
    mcs_table = Forwarded("mcs_table")
    user_weights = Forwarded("weights")  # for a call that gives none
    trained_for: str | None = None  # the loss, if the weights come from a checkpoint that names it
    call_options: ClassVar[tuple[str, ...]] = ()  # the arguments of a call that `solve_request` honours

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _link_earlier_names(cls)
        for name, option in _taken_options(cls, vars(cls)).items():
            if isinstance(vars(cls)[name], str | int):  # as in `subband = 24`, which sets that class's default
                cls._options = replace(cls._options, **{option: vars(cls)[name]})
                delattr(cls, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.3 a pickle held each option as an attribute of its own."""
        super().__setstate__(state)
        options = {option: vars(self).pop(name) for name, option in _taken_options(type(self), state).items()}
        if "feedback" in options and options["feedback"] != "auto":
            options["feedback"] = bool(options["feedback"])
        self._options = replace(self._options, **options)

    def __init__(self, system: System, *, order: Order = "greedy", robust: bool = True) -> None:
        super().__init__()
        if not isinstance(system, System):
            raise TypeError(f"Expected a System, but got {type(system).__name__}. System() has the paper's sizes.")
        self.system = system
        self._configure(order=order, robust=robust)

    def _configure(self, **options: Any) -> None:
        """Check these options, and set them."""
        if "order" in options:
            options["order"] = check_order(self.system, options["order"])
        if options.get("weights") is not None:
            options["weights"] = check_weights(self.system, options["weights"])
        self._options = replace(self._options, **options)

    def forward(
        self,
        csi: CSI,
        order: Order | None = None,
        generator: torch.Generator | None = None,
        *,
        start: Design | None = None,
        weights: Weights | None = None,
    ) -> Design:
        """Design for each sample.

        Args:
            order: replaces the module's, and may be one for each sample.
            start: an earlier design, for a warm start. The result is never worse on `csi` than that design.
            weights: the priority of each user in the objective, [users] or [..., users]. 0 switches a user off.
        """
        refuse_other_tracers()
        if torch.compiler.is_compiling() and not is_exporting():  # the compiler generates no complex code
            return torch.compiler.disable(Precoder.forward)(self, csi, order, generator, start=start, weights=weights)
        request = self.validate_call(csi, order, generator, start, weights)
        solve = self.with_constraints(self.solve_request)
        design = solve(request)
        if type(self).solve_request is Precoder.solve_request:  # a user's own `design` is returned as it is
            return design
        return safely_rounded(design, request, solve)

    def engine(self, csi: CSI, *, weights: Weights | None = None) -> EngineChoice:
        """Which engine would design for `csi` here and now, and why no faster one would. Nothing is designed.

        The answer depends on whether gradients are enabled, so ask under `torch.no_grad()` if you design under it.

        >>> import thp_torch as thp
        >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(thp.System()).sample(), snr_db=10)
        >>> network = thp.precoder("unfolded", thp.System())
        >>> network.engine(csi).name, network.requires_grad_(False).engine(csi).name
        ('blockwise', 'compiled')
        """
        check_fits(self.system, csi)
        order = self.order if isinstance(self.order, str) else "paper"  # which order it is makes no difference
        system = with_total_limit(self.system)  # constraints are met afterwards, whichever engine has designed
        return self.engine_for(self._request(system, csi, order, weights))

    def engine_for(self, request: Request) -> EngineChoice:
        """`engine`, for a checked call."""
        return EngineChoice("torch", f"{type(self).__name__} has no compiled implementation")

    def design(self, csi: CSI) -> Design:
        """Yours to define: the design for CSI that fits `self.system`. `Design.from_matrices` helps."""
        raise NotImplementedError(f"{type(self).__name__} must define design(csi).")

    def validate_call(
        self,
        csi: CSI,
        order: Order | None,
        generator: torch.Generator | None,
        start: Design | None,
        weights: Weights | None,
    ) -> Request:
        """Check the arguments of a call. For the library's own use, like `solve_request`."""
        check_fits(self.system, csi)
        for name, value in {"order": order, "start": start, "weights": weights}.items():
            if value is not None and name not in self.call_options:
                raise ValueError(f"{type(self).__name__} takes no {name}. The accelerated and unfolded precoders do.")
        if csi.subcarriers > 1 and not self.has_wideband_form:
            raise ValueError(
                f"{type(self).__name__} has no wideband form: it or one of its layers sets has_wideband_form to False. "
                "Pick one subcarrier, or use one of the built-in methods, which all have that form."
            )
        if self._options.group > 1 and not csi.wideband:
            warnings.warn(
                f"Groups of {self._options.group} subcarriers have no effect, since this CSI has no subcarriers. If "
                "its last batch axis holds them, make it with wideband=True.",
                stacklevel=5,
            )
        if start is not None and order is not None:
            raise ValueError("A warm start brings its own cancellation order. Leave out `order` or `start`.")
        if not (csi.hints.blocked_users_reported or is_exporting()):
            warn_of_blocked_users(count_blocked_users(self.system, csi))
        order = resolve_order(self.system, csi, self.order if order is None else order, generator)
        start = None if start is None else fitted_start(start, csi, self.system, self._options)
        request = self._request(self.system, csi, order, weights)._replace(start=start)
        return self._with_analog_parts(request)

    def _with_analog_parts(self, request: Request) -> Request:
        """The request with T and F, for a precoder that takes those from the user's code."""
        return request

    def _request(self, system: System, csi: CSI, order: str | Tensor, weights: Weights | None) -> Request:
        objective = self.objective_for(csi, weights)
        request = Request(system, self.believed(csi), order, objective=objective, snr_check=SNRCheck())
        options = self._options
        if options.rx_subband == 1 and options.objective != "throughput":
            return request
        request = request._replace(guards_feedback=options.uses_guard)
        rx_subband = options.rx_subband if csi.wideband else 1
        return request.with_shared_receivers(rx_subband, chooses_folding=options.feedback == "auto")

    def solve_request(self, request: Request) -> Design:
        """The design for a checked call."""
        design = self.design(request.csi)
        if not isinstance(design, Design):
            raise TypeError(
                f"{type(self).__name__}.design must return a Design, but returned {type(design).__name__}. "
                "Design.from_matrices(csi, beams) makes one."
            )
        return design

    def constraints(self) -> Constraints:
        """What this precoder asks of its designs, and can do for them. For the library's own use."""
        return Constraints()

    def with_constraints(self, solve: Callable[[Request], Design]) -> Callable[[Request], Design]:
        """`solve`, followed by what subbands, a limit on each antenna or `feedback="auto"` need."""
        constraints = self.constraints()
        return partial(constrained_design, solve, constraints) if constraints.apply_to(self.system) else solve

    def objective_for(self, csi: CSI, weights: Weights | None) -> Objective:
        """What a call with these weights is to achieve."""
        options = self._options
        weights = options.weights if weights is None else weights
        return objective_of(self.system, csi, options.objective, weights, options.mcs_table)

    def set_objective(self, objective: str, weights: Weights | None) -> None:
        """Set the objective, and the weights of a call that gives none."""
        self._configure(objective=objective, weights=weights)

    def believed(self, csi: CSI) -> CSI:
        """The CSI as this precoder takes it."""
        return csi if self.robust else csi.without_error()


_link_earlier_names(Precoder)


def options_of(precoder: Precoder) -> Options:
    """What the precoder is asked for."""
    return precoder._options


def configure(precoder: Precoder, **options: Any) -> None:
    """Check these options, and set them in place."""
    precoder._configure(**options)


def has_plain_call(precoder: nn.Module) -> bool:
    """Whether calling `precoder` does nothing but `validate_call` and `solve_request`."""
    return has_method(precoder, "forward", Precoder.forward) and not has_hooks(precoder)


def delegate(precoder: Precoder, request: Request) -> Design:
    """The design of an inner precoder, through its own `forward` and hooks if it has any."""
    if has_plain_call(precoder):
        return precoder.solve_request(request)
    options: dict[str, Any] = {}
    if request.start is not None:
        options["start"] = request.start
    elif isinstance(request.order, Tensor):
        options["order"] = request.order.reshape(*request.csi.batch_shape, -1)
    elif request.order is not precoder.order:
        options["order"] = request.order
    if request.objective.priorities is not None:
        firsts = first_streams(request.system.user_streams)
        options["weights"] = request.objective.priorities[..., firsts].reshape(*request.csi.sample_shape, -1)
    csi = request.csi.with_hints(blocked_users_reported=True)
    return precoder(csi, **{name: options[name] for name in options if name in precoder.call_options})
