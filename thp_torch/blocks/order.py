"""Cancellation orders. Each is [..., D], and `order[k]` is the stream encoded k-th."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.objective import Objective
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.steps import Reduced
from thp_torch.csi import CSI
from thp_torch.structure.streams import stream_owners
from thp_torch.support.checks import check_choice
from thp_torch.support.export import require
from thp_torch.support.modules import is_transformed
from thp_torch.support.precision import tiny, tolerances
from thp_torch.support.tensors import as_tensor, diagonal, drawn_by, energy, identity_like, take_rows
from thp_torch.system import System

Order = str | Sequence[int] | Tensor
ORDER_RULES = ("paper", "greedy", "random", "exhaustive")
MAX_EXHAUSTIVE_STREAMS = 12


def check_order(system: System, order: Order) -> str | Tensor:
    """Return a rule's name as it is. Turn a permutation of the users or of the streams into one of the streams."""
    if isinstance(order, str):
        if order == "exhaustive" and system.total_streams > MAX_EXHAUSTIVE_STREAMS:
            raise ValueError(
                f"The exhaustive order takes up to {MAX_EXHAUSTIVE_STREAMS} streams, and there are "
                f"{system.total_streams}. Use order='greedy'."
            )
        return check_choice("order", order, ORDER_RULES)
    given = as_tensor(order)
    length = given.shape[-1] if given.ndim else 0
    message = (
        f"order must be a permutation of the {system.users} users or of the {system.total_streams} "
        f"streams, counted from 0, or one of {ORDER_RULES}."
    )
    if length not in (system.users, system.total_streams) or given.is_floating_point():
        raise ValueError(message)
    require(given.sort(-1).values == torch.arange(length, device=given.device), message)
    return given.long() if length == system.total_streams else _users_by(system, given.argsort(-1))


def resolve_order(system: System, csi: CSI, order: Order, generator: torch.Generator | None) -> str | Tensor:
    """Turn an order into a tensor [samples, subcarriers, D], unless it is a rule that the solver must apply."""
    order = check_order(system, order)
    device = csi.channel.device
    if isinstance(order, str):
        if order != "random":
            return order
        draws_on = generator.device if generator else device
        keys = torch.rand(*csi.batch_shape, system.users, device=draws_on, **drawn_by(generator))
        order = _users_by(system, keys)
    if order.ndim > 1 and order.shape[:-1] != csi.batch_shape:
        raise ValueError(f"order has batch {list(order.shape[:-1])}, but the CSI has {list(csi.batch_shape)}.")
    return order.to(device).expand(*csi.batch_shape, -1).reshape(-1, csi.subcarriers, system.total_streams)


def paper_order(problem: Problem) -> Tensor:
    """Users by rising ‖H̄_m‖ / σ_m."""
    strength = energy(problem.channel.detach()) * (problem.noise_scale / problem.noise).square()
    strength = problem.shared(strength)
    return _users_by(problem.system, strength * _tie_break(strength))


@torch.no_grad()
def best_order(problem: Problem, reduced: Reduced, rule: str) -> Tensor:
    """The order of the streams, by the "greedy" or the "exhaustive" rule.

    With W and U solved at once J = Σ C_kk⁻², and the C_kk² are the pivots of I + EEᴴ/c in that order.
    Users are compared at equal power for each stream, since the present powers favour the present order.
    """
    streams = problem.system.user_streams
    shares = (energy(reduced.combiner) / problem.counts(streams) * sum(streams) + tiny(reduced.noise)).rsqrt()
    owners = stream_owners(streams, shares.device)
    evened = reduced.whitened * shares[..., owners, None]
    gram = evened @ evened.mH
    gram = gram + identity_like(gram)
    if rule == "greedy":
        return greedy_order(gram, problem.objective, problem.shared)
    return _exhaustive(problem.shared(gram), problem.objective)


def greedy_order(gram: Tensor, objective: Objective, pooled: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
    """Always take the smallest pivot: the stream that is weakest now can only get weaker later.

    The sum rate is the same in any order. For that objective the largest pivot goes first, as the modulo costs less on
    fewer, stronger streams. Subcarriers that share an order go by the `pooled` pivots.
    """
    penalty = _tie_break(diagonal(gram)).expand(gram.shape[:-1])
    delays = objective.delays()
    if delays is not None:
        penalty = penalty * delays
    penalty = penalty[..., None, :]  # a factor on each stream's key; infinite once it is taken
    streams = gram.shape[-1]
    gram = gram.clone()
    remaining = diagonal(gram)[..., None, :]  # a view, which follows the eliminations
    picks = []
    for _ in range(streams - 1):
        pivots = remaining.clamp(min=1)
        keys = penalty * pooled(pivots) if objective.exponent else penalty / pooled(pivots)
        pick = keys.argmin(-1, keepdim=True)
        picks.append(pick)
        penalty = penalty.scatter(-1, pick, math.inf)
        # `eliminate`, in place and in half the calls: every layer of a training step runs this loop.
        row = gram.gather(-2, pick.expand_as(pivots))
        scaled = row / pivots.gather(-1, pick)
        if is_transformed():  # vmap has no rule for addcmul_
            gram -= row.mH * scaled
        else:
            gram.addcmul_(row.mH, scaled, value=-1)
    last = penalty.argmin(-1, keepdim=True)
    return torch.cat([*picks, last], -1)[..., 0, :]


class _Prefix(NamedTuple):
    """The best order of a set of streams that go first."""

    rest: Tensor  # what their elimination leaves of the Gram matrix
    cost: Tensor  # [..., 1]
    picks: Tensor  # [..., size of the set]


def _exhaustive(gram: Tensor, objective: Objective) -> Tensor:
    """The best of all D! orders in 2^D steps, as a pivot depends on the set before it and not on its order."""
    streams = frozenset(range(gram.shape[-1]))
    no_cost = torch.zeros_like(diagonal(gram)[..., :1])
    no_picks = torch.zeros(*gram.shape[:-2], 0, dtype=torch.long, device=gram.device)
    prefixes = {frozenset[int](): _Prefix(gram, no_cost, no_picks)}
    for _ in streams:
        longer: dict[frozenset[int], _Prefix] = {}
        for taken, prefix in prefixes.items():
            for k in sorted(streams - taken):
                longer[taken | {k}] = _extended(prefix, k, objective, rival=longer.get(taken | {k}))
        prefixes = longer
    return prefixes[streams].picks


def _extended(prefix: _Prefix, stream: int, objective: Objective, rival: _Prefix | None) -> _Prefix:
    """`prefix` followed by `stream`; or a `rival` order of the same streams, where that costs no more."""
    pick = torch.full_like(prefix.cost, stream, dtype=torch.long)
    error = 1 / diagonal(prefix.rest)[..., stream, None].clamp(min=1)
    cost = prefix.cost + objective.term(error, stream)
    picks = torch.cat([prefix.picks, pick], -1)
    if rival is None:
        return _Prefix(eliminate(prefix.rest, pick), cost, picks)
    return _Prefix(rival.rest, cost.minimum(rival.cost), picks.where(cost < rival.cost, rival.picks))


def eliminate(gram: Tensor, pick: Tensor) -> Tensor:
    """One step of a Cholesky factorisation, on the pivot `pick` [..., 1]: what is left for the other streams."""
    row = take_rows(gram, pick)
    return gram - row.mH * (row / diagonal(gram).gather(-1, pick).clamp(min=1)[..., None])


def _tie_break(keys: Tensor) -> Tensor:
    return 1 + tolerances(keys).tie_break * torch.arange(keys.shape[-1], dtype=keys.dtype, device=keys.device)


def _users_by(system: System, keys: Tensor) -> Tensor:
    """Whole users, by rising `keys` [..., users]."""
    return keys[..., stream_owners(system.user_streams, keys.device)].argsort(dim=-1, stable=True)
