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
from thp_torch.support.tensors import abs2, identity_like, take_rows

CHOICE_EVERY = 4  # iterations of the built-in layer; the powers need a few to follow a choice
LEAST_KEPT = 0.05  # of the filter of a stream that is turned down, so that it can come back


def errors_for_each_count(gram: Tensor) -> tuple[Tensor, Tensor]:
    """From EEᴴ / c in encoding order: the uplink's MSEs [..., counts, D] and which streams are plain, [counts, D].

    Row c is for c + 1 plain streams. The very first stream never needs a modulo.
    """
    squares = abs2(factorise(gram, None).inverse)
    is_plain = torch.ones(squares.shape[-2:], dtype=torch.bool, device=gram.device).tril()
    return squares.cumsum(-2).where(is_plain, squares.diagonal(dim1=-2, dim2=-1)[..., None, :]), is_plain


def with_best_folding(problem: Problem, state: State, reduced: Reduced, may_reorder: bool) -> State:
    """The state with the best count of plain streams, in the present order or, if it `may_reorder`, in a greedy one.

    Where the channel is crowded all streams are plain, and are chosen as for a linear design.
    """
    order, count = _best_order_and_count(problem, state, reduced, may_reorder)
    if problem.is_crowded is None:
        return replace(state, order=order, plain_count=count)
    linear = with_best_streams(replace(problem, feedback=False), state, reduced)
    rx_digital = linear.rx_digital.where(problem.is_crowded[..., None, None, None], state.rx_digital)
    count = count.masked_fill(problem.is_crowded, order.shape[-1])
    return replace(state, order=order, plain_count=count, rx_digital=rx_digital)


def with_best_streams(problem: Problem, state: State, reduced: Reduced) -> State:
    """The same choice for a linear design: the streams after the plain ones are turned down, and so fade out."""
    order, count = _best_order_and_count(problem, state, reduced, may_reorder=True)
    is_kept = split_streams((order.argsort(-1) < count[..., None])[..., None], problem.system.user_streams)
    factor = relative_error(problem).clamp(min=LEAST_KEPT)[:, None, :, None, None]  # poor CSI may mislead the choice
    return replace(state, rx_digital=state.rx_digital.where(is_kept, factor * state.rx_digital))


@torch.no_grad()
def _best_order_and_count(problem: Problem, state: State, reduced: Reduced, may_reorder: bool) -> tuple[Tensor, Tensor]:
    gram = reduced.whitened @ reduced.whitened.mH / reduced.noise
    orders = [state.order]
    if may_reorder:
        loaded = gram + identity_like(gram)
        orders += [
            greedy_order(loaded, each, problem.shared) for each in (SUM_MSE, problem.objective._replace(exponent=0))
        ]
    order = torch.stack(orders, 2)
    errors, is_plain = errors_for_each_count(take_rows(take_rows(gram[:, :, None], order).mH, order))
    firsts = slice(None, None, problem.rx_subband)
    subcarriers = order.shape[1]
    errors = problem.shared(errors, live_only=True)[:, firsts]
    order = order[:, firsts]
    places = order.argsort(-1)[..., None, :].expand_as(errors)
    errors, is_plain = errors.gather(-1, places), is_plain.expand_as(errors).gather(-1, places)
    errors = equivalent_errors(problem, errors if problem.feedback else errors.where(is_plain, 1), is_plain)[0]
    terms = problem.objective.terms(errors)
    priorities = problem.objective.priorities
    costs = (terms if priorities is None else terms * priorities[:, :, None, None]).sum(-1)
    best = costs.flatten(-2).argmin(-1)
    streams = order.shape[-1]
    chosen = take_rows(order, (best // streams)[..., None])[..., 0, :], best % streams + 1
    order, count = (on_subcarriers(each, problem.rx_subband, 1, subcarriers) for each in chosen)
    return order, count
