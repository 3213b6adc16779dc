"""One call of a precoder, after its checks: what precoders hand to each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.blocks.objective import EXPONENTS, SUM_MSE, Objective
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.selection import with_selection
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.structure.streams import stream_owners
from thp_torch.support.checks import check_choice
from thp_torch.support.export import require
from thp_torch.support.tensors import as_tensor, check_finite, fits_into, identity_like
from thp_torch.system import System

Weights = Tensor | ArrayLike


class AnalogParts(NamedTuple):
    """T and F, each [samples, 1, ...]."""

    tx_analog: Tensor
    rx_analog: Tensor


class SNRCheck:
    """Where a kernel notes that it has seen no extreme SNR, which spares `safely_rounded` a second look at the CSI."""

    passed_by: CSI | None = None


class Request(NamedTuple):
    """What to design."""

    system: System
    csi: CSI  # as the precoder believes it: without its error, unless the design is robust
    order: str | Tensor  # a rule that needs the channel, or [samples, subcarriers, D]
    start: Design | None = None  # an earlier design, fitted to `csi`
    hybrid: bool = True  # False holds T and F at I, for a system with an RF chain on every antenna
    objective: Objective = SUM_MSE
    error_floor: float = 0.0  # the least CSI error, as a share of the norm of each user's channel
    linear: bool = False  # asks a THP precoder for its linear design
    rx_subband: int = 1  # the number of neighbouring subcarriers that share each user's P
    chooses_folding: bool = False  # whether the solves decide which streams get feedback and a modulo
    guards_feedback: bool = False  # whether they then fold none where that needs strong feedback
    analog: AnalogParts | None = None  # a user's own, found from the whole CSI before any subcarriers were picked
    snr_check: SNRCheck | None = None

    def problem(self, feedback: bool, precision: str = "double") -> Problem:
        """The normalised problem, for THP if `feedback` and else for a linear design."""
        return Problem.of(
            self.system,
            self.csi,
            feedback=feedback,
            hybrid=self.hybrid,
            objective=self.objective,
            error_floor=self.error_floor,
            precision=precision,
            rx_subband=self.rx_subband,
            chooses_folding=self.chooses_folding and feedback,
        )

    def with_shared_receivers(self, rx_subband: int, chooses_folding: bool) -> "Request":
        """With these two set. A choice of folded streams must count the modulo's loss, which Gaussian inputs hide."""
        if rx_subband == 1 and self.objective.inputs == "gaussian":
            return self  # the rounds of `constrained` then choose
        objective = self.objective
        if chooses_folding and objective.inputs == "gaussian":
            objective = objective._replace(inputs="uniform")
        return self._replace(rx_subband=rx_subband, chooses_folding=chooses_folding, objective=objective)

    @property
    def layers_choose(self) -> bool:
        """Whether the layers themselves share the receivers and choose the folded streams, so that no rounds follow."""
        return self.rx_subband > 1 or self.objective.inputs != "gaussian"

    def as_linear(self) -> "Request":
        """The request for a linear design. A start loses its feedback."""
        start = self.start
        if start is not None:
            identity = identity_like(start.feedback).expand_as(start.feedback)
            start = start.with_fields(modulo=False, plain=None, feedback=identity)
        return self._replace(linear=True, start=start)

    def of_samples(self, places: Tensor) -> "Request":
        """The request for the samples at these `places` [count] of the flattened batch."""
        index = torch.unravel_index(places, self.csi.sample_shape or (1,))
        priorities = self.objective.priorities
        analog = self.analog

        def picked(batched: Any) -> Any:
            return (batched if self.csi.sample_shape else batched[None])[index]

        return self._replace(
            csi=picked(self.csi),
            order=self.order if isinstance(self.order, str) else self.order[places],
            start=None if self.start is None else picked(self.start),
            objective=self.objective._replace(priorities=None if priorities is None else priorities[places]),
            analog=None if analog is None else AnalogParts(analog.tx_analog[places], analog.rx_analog[places]),
        )

    def scheduled(self) -> "Request":
        """This request, for no more streams than there are RF chains."""
        check_chains(self.system, self.objective.exponent)
        if self.system.total_streams <= self.system.tx_chains:
            return self
        return self._replace(objective=with_selection(self.problem(feedback=True)))


Solve = Callable[[Request], Design]


def check_chains(system: System, exponent: int = 1) -> None:
    """Refuse more streams than RF chains, unless the objective is the rate."""
    if system.total_streams > system.tx_chains and exponent != EXPONENTS["rate"]:
        raise ValueError(
            f"The base station has {system.total_streams} streams, tx_chains={system.tx_chains}. Give it a chain for "
            'each stream, or use accelerated or unfolded with objective="rate" (--objective rate), which picks '
            "whom to serve."
        )


def check_weights(system: System, weights: Weights) -> Tensor:
    """`weights` as a tensor [..., users]."""
    values = as_tensor(weights)
    if values.is_complex() or values.shape[-1:] != (system.users,):
        raise ValueError(
            f"weights must be real, one for each of the {system.users} users; got shape {list(values.shape)}."
        )
    check_finite("weights", values)
    is_valid = (values >= 0).all(-1) & (values > 0).any(-1)
    require(is_valid, "weights must not be negative, and at least one user of each sample needs one above zero.")
    return values.double()


def objective_of(system: System, csi: CSI, name: str, weights: Weights | None, mcs_table: int = 2) -> Objective:
    """The objective of a call. Each of a user's streams has that user's weight."""
    exponent = EXPONENTS[check_choice("objective", name, EXPONENTS)]
    objective = (
        Objective(exponent, inputs="coded", mcs_table=mcs_table) if name == "throughput" else Objective(exponent)
    )
    if weights is None:
        return objective
    values = check_weights(system, weights).to(csi.channel.device)
    shape = (*csi.sample_shape, system.users)
    if not fits_into(values.shape, shape):
        raise ValueError(f"weights has shape {list(values.shape)}. Give [{system.users}], or {list(shape)}.")
    relative = values / torch.amax(values.detach(), -1, keepdim=True)
    by_user = relative.expand(shape).reshape(-1, 1, system.users)
    return objective._replace(priorities=by_user[..., stream_owners(system.user_streams, values.device)])
