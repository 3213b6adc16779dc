"""What an engine is asked to do. It is told nothing else, so a new option has to appear here."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.crowding import is_crowded
from thp_torch.blocks.problem import Problem
from thp_torch.design import Design
from thp_torch.solvers.loop import History, Plan
from thp_torch.solvers.request import Request
from thp_torch.support.export import possibly_anywhere
from thp_torch.support.modules import has_tangent, in_forward_mode


class Designed(NamedTuple):
    """What an engine returns."""

    design: Design
    history: History | None = None
    reliable: Tensor | None = None  # [samples]: whether single precision was enough; None if it is known to be for all


class GivenAnalog(NamedTuple):
    """T and F, where they are fixed. The request's channel is then the effective one, FH̄T."""

    tx_analog: Tensor
    rx_analog: Tensor
    solve_digital: Callable[[Request], Design]  # for the fully digital problem that whitening leaves


class Task(NamedTuple):
    """A checked call, and the iterations to run on it."""

    request: Request
    plan: Plan
    record: bool = False  # whether the history is wanted
    analog: GivenAnalog | None = None
    sweep: tuple[int, float, int] | None = None  # of the phase search: its bits, temperature and first trial

    def problem(self) -> Problem:
        """The normalised problem, for the layers to run on."""
        problem = self.request.problem(self.plan.feedback, self.plan.precision)
        if not (self.request.guards_feedback and problem.chooses_folding):
            return problem
        crowded = is_crowded(problem)
        if crowded.is_cpu and not possibly_anywhere(crowded):  # only there is it cheap to look
            return problem
        return replace(problem, is_crowded=crowded)

    def inputs(self) -> list[Tensor]:
        """The tensors of the call. The layers' weights are not among them."""
        csi = self.request.csi
        priorities = self.request.objective.priorities
        tensors = [csi.channel, csi.power, csi.noise_std, csi.error_std]
        return [*tensors, *([] if priorities is None else [priorities]), *(self.analog[:2] if self.analog else ())]

    def wants_gradient(self) -> bool:
        """Whether autograd, backward or forward, would follow this run."""
        weights = [weight for layer in self.plan.layers for weight in layer.parameters()]
        return is_followed([*self.inputs(), *weights, *([] if self.plan.balance is None else [self.plan.balance])])


def is_followed(tensors: list[Tensor]) -> bool:
    """Whether autograd, backward or forward, follows any of these."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return in_forward_mode() and any(map(has_tangent, tensors))
