"""Which streams get feedback and a modulo, and in which order.

The modulo costs a weak stream up to half a bit, and feedback spares it some interference. So the first streams in the
order go without both, and the question is how many. One Cholesky factor gives every stream's MSE for every such count.
"""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.coding import equivalent_errors, relative_error
from thp_torch.blocks.objective import SUM_MSE
from thp_torch.blocks.order import greedy_order
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.blocks.steps import Reduced, factorise
from thp_torch.structure.streams import split_streams
from thp_torch.structure.subbands import on_subcarriers
from thp_torch.support.precision import tolerances
from thp_torch.support.tensors import abs2, identity_like, take_rows

CHOICE_EVERY = 4  # iterations of the built-in layer; the powers need a few to follow a choice
LEAST_KEPT = 0.05  # of the filter of a stream that is scaled down, so that it can come back


def errors_for_each_count(gram: Tensor) -> tuple[Tensor, Tensor]:
    """From EEᴴ / c in encoding order: the uplink's MSEs [..., counts, D] and which streams are linear, [counts, D].

    Row c is for c + 1 linear streams. The very first stream never needs a modulo.
    """
    squares = abs2(factorise(gram, None).inverse)
    is_plain = torch.ones(squares.shape[-2:], dtype=torch.bool, device=gram.device).tril()
    if_plain = squares.cumsum(-2)
    if_folded = squares.diagonal(dim1=-2, dim2=-1)[..., None, :]
    return if_plain.where(is_plain, if_folded), is_plain


def with_best_folding(problem: Problem, state: State, reduced: Reduced, may_reorder: bool) -> State:
    """The state with the best count of linear streams, in the present order or, if it `may_reorder`, in a greedy one.

    Where the channel is crowded all streams are linear, and are chosen as for a linear design.
    """
    order, count = _best_order_and_count(problem, state, reduced, may_reorder)
    if problem.is_crowded is None:
        return replace(state, order=order, plain_count=count)
    linear = with_best_streams(replace(problem, feedback=False), state, reduced)
    rx_digital = linear.rx_digital.where(problem.is_crowded[..., None, None, None], state.rx_digital)
    count = count.masked_fill(problem.is_crowded, order.shape[-1])
    return replace(state, order=order, plain_count=count, rx_digital=rx_digital)


def with_best_streams(problem: Problem, state: State, reduced: Reduced) -> State:
    """The same choice for a linear design: the streams after the linear ones are scaled down, and so fade out."""
    order, count = _best_order_and_count(problem, state, reduced, may_reorder=True)
    is_plain = order.argsort(-1) < count[..., None]
    is_kept = split_streams(is_plain[..., None], problem.system.user_streams)
    factor = relative_error(problem).clamp(min=LEAST_KEPT)[:, None, :, None, None]  # poor CSI may mislead the choice
    return replace(state, rx_digital=state.rx_digital.where(is_kept, factor * state.rx_digital))


@torch.no_grad()
def _best_order_and_count(problem: Problem, state: State, reduced: Reduced, may_reorder: bool) -> tuple[Tensor, Tensor]:
    """Each subcarrier's order [S, K, D] and count of linear streams [S, K]. A group shares both."""
    gram = reduced.whitened @ reduced.whitened.mH / reduced.noise
    orders = _candidate_orders(problem, gram, state.order, may_reorder)  # [S, K, orders, D]
    ordered_gram = take_rows(take_rows(gram[:, :, None], orders).mH, orders)
    errors, is_plain = errors_for_each_count(ordered_gram)

    # From here on, one subcarrier stands for each group, and the streams are in the users' order.
    errors = problem.shared(errors, live_only=True)[:, :: problem.rx_subband]
    orders = orders[:, :: problem.rx_subband]
    places = orders.argsort(-1)[..., None, :].expand_as(errors)
    is_plain = is_plain.expand_as(errors).gather(-1, places)
    errors = errors.gather(-1, places)
    if not problem.feedback:  # the streams after the linear ones are off
        errors = errors.where(is_plain, 1)
    equivalent, _ = equivalent_errors(problem, errors, is_plain)
    terms = problem.objective.terms(equivalent)
    if problem.objective.priorities is not None:
        terms = terms * problem.objective.priorities[:, :, None, None]
    costs = terms.sum(-1)
    if problem.objective.inputs == "coded":
        costs = _with_tie_break(costs)
    order, count = cheapest_choice(costs, orders)

    subcarriers = state.order.shape[1]
    order = on_subcarriers(order, problem.rx_subband, 1, subcarriers)
    count = on_subcarriers(count, problem.rx_subband, 1, subcarriers)
    return order, count


def _with_tie_break(costs: Tensor) -> Tensor:
    """Costs [..., orders, counts] in nats, of which the earlier wins a tie on every engine.

    Orders that differ only among their linear streams give the same design, and their costs differ only by rounding.
    """
    orders, counts = costs.shape[-2:]
    places = torch.arange(orders * counts, dtype=costs.dtype, device=costs.device).view(orders, counts)
    return costs + (1 + costs.abs()) * (tolerances(costs).tie_break * places)


def _candidate_orders(problem: Problem, gram: Tensor, present: Tensor, may_reorder: bool) -> Tensor:
    """The present order, and if it `may_reorder` the greedy ones for the MSE and for the rate."""
    if not may_reorder:
        return present[:, :, None]
    loaded = gram + identity_like(gram)
    for_mse = greedy_order(loaded, SUM_MSE, problem.shared)
    for_rate = greedy_order(loaded, problem.objective._replace(exponent=0), problem.shared)
    return torch.stack([present, for_mse, for_rate], 2)


def cheapest_choice(costs: Tensor, orders: Tensor) -> tuple[Tensor, Tensor]:
    """The order [..., D] and the count [...] with the least of `costs` [..., orders, counts]. Counts begin at 1."""
    counts = costs.shape[-1]
    best = costs.flatten(-2).argmin(-1)
    which_order = best // counts
    order = take_rows(orders, which_order[..., None])[..., 0, :]
    return order, best % counts + 1
