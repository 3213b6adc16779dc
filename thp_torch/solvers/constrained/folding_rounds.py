"""The rounds that choose which streams get feedback and a modulo, for a design that was made without that choice.

blocks/folding.py has the reasoning. The rates are those of uniform inputs.
"""

import math
from functools import partial

import torch
from torch import Tensor

from thp_torch.blocks.coding import LEAST_SLOPE, looked_up
from thp_torch.blocks.folding import cheapest_choice, errors_for_each_count
from thp_torch.blocks.objective import SUM_MSE, Objective
from thp_torch.blocks.order import greedy_order
from thp_torch.solvers.constrained.band import Band, GroupPrecoder
from thp_torch.solvers.constrained.rounds import MeanRows, mean_rows, received, solved
from thp_torch.support.tensors import identity_like, take_rows

ROUNDS_PER_CHOICE = 4
SLOPE_STEP = 0.1  # in nats of Gaussian rate, for a finite difference
LEAST_ERROR = 1e-30


def with_best_folding(
    band: Band, shared: GroupPrecoder, rounds: int, prices: Tensor | None, may_reorder: bool
) -> GroupPrecoder:
    """Choose the order and the folded streams, and share out the power for uniform inputs, in 1 or more `rounds`."""
    order = shared.order
    count = shared.plain_count
    for index in range(rounds):
        reception = received(band, shared)
        weights = band.weights(reception.errors)
        if index and count is not None:
            is_plain = (order.argsort(-1) < count[..., None])[:, :, None]
            weights = weights * _uniform_factor(band.objective, reception.errors, is_plain)
        mean = mean_rows(band, reception.filters, weights, prices)
        if index % ROUNDS_PER_CHOICE == 0 or count is None:
            mean_errors = reception.errors.mean(2) if may_reorder else None
            order, count = _best_choice(band, mean, order, mean_errors)
        reweigh = partial(_uplink_weights, band.objective, order, count)
        shared = solved(mean, order, count, reweigh)
    return shared


def _uplink_weights(objective: Objective, order: Tensor, count: Tensor, errors: Tensor) -> Tensor:
    is_plain = torch.arange(order.shape[-1], device=order.device) < count[..., None]
    return objective.stream_weights(errors, order) * _uniform_factor(objective, errors, is_plain)


def _uniform_factor(objective: Objective, errors: Tensor, is_plain: Tensor) -> Tensor:
    """How much more a stream's MSE matters to the objective with uniform inputs than with Gaussian ones.

    With r the uniform rate, e^−r stands in for the MSE m. The chain rule gives (e^−r / m)^p · dr / d(−log m).
    """
    smaller_errors = errors * math.exp(-SLOPE_STEP)
    nats, higher_nats = _uniform_nats(torch.stack([errors, smaller_errors]), is_plain)
    slope = ((higher_nats - nats) / SLOPE_STEP).clamp(min=LEAST_SLOPE)
    return ((-nats).exp() / errors) ** objective.exponent * slope


@torch.no_grad()
def _best_choice(band: Band, mean: MeanRows, order: Tensor, errors: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each group an order [S, G, D], and how many streams at its head [S, G] are to have no modulo.

    It tries every count in three orders: the present one, by falling `errors` [S, G, D], and the greedy one for the
    MSE. Without `errors` it keeps the present order.
    """
    orders = order[:, :, None]
    if errors is not None:
        gram = mean.rows @ mean.rows.mH
        weakest_first = errors.argsort(dim=-1, descending=True, stable=True)
        greedy = greedy_order(gram + identity_like(gram), SUM_MSE)
        orders = torch.stack([order, weakest_first, greedy], 2)
    rows = take_rows(mean.rows[:, :, None], orders)
    errors, is_plain = errors_for_each_count(rows @ rows.mH)  # [S, G, orders, counts, D]
    nats = _uniform_nats(errors, is_plain)
    objective = band.objective
    terms = (-objective.exponent * nats).exp() if objective.exponent else -nats
    if objective.priorities is not None:
        priorities = objective.priorities[:, :, None].expand_as(orders).gather(-1, orders)
        terms = terms * priorities[..., None, :]
    return cheapest_choice(terms.sum(-1), orders)


def _uniform_nats(errors: Tensor, is_plain: Tensor) -> Tensor:
    """The rate with uniform inputs of MMSE streams with these errors."""
    gaussian_nats = -errors.clamp(min=LEAST_ERROR, max=1).log()
    nats, _ = looked_up("uniform", gaussian_nats, is_plain)
    return nats[..., 0]
