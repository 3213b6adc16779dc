"""The engine of a training step: each layer's solve and directions are one call each, forward and backward.

The steps, the controller and the velocity stay in torch, so autograd carries the gradient to the weights as ever.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from thp_torch.blocks.directions import with_sizes
from thp_torch.blocks.iterate import Iterate, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.kernels.job import DIRECTIONS, GRADIENTS, SOLVE
from thp_torch.solvers import loop
from thp_torch.solvers.accelerated import AcceleratedIteration
from thp_torch.solvers.engines.compiled import launch, support
from thp_torch.solvers.engines.plain import design_of
from thp_torch.solvers.engines.select import Engine
from thp_torch.solvers.engines.task import Designed, Task
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.request import Request
from thp_torch.support.modules import in_forward_mode


def _declines(task: Task) -> str | None:
    request, plan = task.request, task.plan
    if not request.csi.hints.training or in_forward_mode():
        return "it has only first derivatives, and so serves only PrecoderTraining"
    is_covered = (
        plan.feedback
        and request.hybrid
        and task.analog is None
        and request.system.connection == "full"
        and not request.objective.is_weighted
        and request.csi.subcarriers == 1
        and all(isinstance(layer, AcceleratedIteration) and layer.weights is not None for layer in plan.layers)
    )
    if not is_covered:
        return "it covers only learnable accelerated layers, for narrowband THP and the sum MSE on a full array"
    return support.declines_call(task) or support.changed_layer(plan.layers)


def _run(task: Task) -> Designed:
    """What the torch engine gives, with the same gradients in the weights."""
    request, plan, problem = task.request, task.plan, task.request.problem(feedback=True)
    first = loop.begin(problem, plan, request)
    kept, _, history = loop.run(problem, plan, first, task.record, step=partial(_step, request))
    return design_of(task, problem, solve(problem, Iterate(kept)).state), history  # the layers left W and U alone


LAYERWISE = Engine("layerwise", _declines, _run)


def _step(request: Request, layer: Iteration, problem: Problem, iterate: Iterate) -> Iterate:
    """`AcceleratedIteration.forward`, with its two heavy parts compiled."""
    assert isinstance(layer, AcceleratedIteration)
    steps = layer.steps(problem, iterate)
    values = _Directions.apply(request, torch.stack(steps, -1), *_free(iterate.state))  # type: ignore[arg-type]
    velocity = layer.heavy_ball(problem, iterate, steps, with_sizes(problem, iterate.state, values))
    moved = layer.moved(problem, iterate, velocity)
    objective, order = _Solve.apply(request, *_free(moved.state))
    return replace(moved, state=replace(moved.state, objective=objective, order=order))


def _free(state: State) -> tuple[Tensor, ...]:
    """What W and U follow from."""
    return state.rx_digital, state.rx_analog, state.tx_analog, state.order


def _blanks(*tensors: Tensor) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


class _Solve(torch.autograd.Function):
    """P, F, T and the last order, to J and the new order."""

    @staticmethod
    def forward(ctx: Any, request: Request, *state: Tensor) -> tuple[Tensor, Tensor]:
        (order,) = _blanks(state[-1])
        objective = order.new_empty(order.shape[:2], dtype=torch.float64)
        launch.layer(request, SOLVE, state, [None, None, None, order], score=objective)
        ctx.request = request
        ctx.save_for_backward(*state[:-1], order)
        ctx.mark_non_differentiable(order)
        return objective, order

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_objective: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        state = ctx.saved_tensors
        d_state = _blanks(*state[:-1])
        launch.layer(ctx.request, GRADIENTS, state, d_state, score=d_objective)
        return None, *d_state, None


class _Directions(torch.autograd.Function):
    """The numbers of `Steps` [samples, 13], P, F, T and the order, to the values of the three directions."""

    @staticmethod
    def forward(ctx: Any, request: Request, steps: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        values = _blanks(state[0], state[1].real, state[2].real)
        launch.layer(request, DIRECTIONS, state, values, steps=steps)
        ctx.request = request
        ctx.save_for_backward(steps, *state)
        return tuple(values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *d_values: Tensor) -> tuple[Tensor | None, ...]:
        steps, *state = ctx.saved_tensors
        d_steps, *d_state = _blanks(steps, *state[:-1])
        launch.layer(ctx.request, GRADIENTS, state, d_state, steps=steps, d_directions=d_values, d_steps=d_steps)
        return None, d_steps, *d_state, None
