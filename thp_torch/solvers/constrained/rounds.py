"""Rounds of the weighted MMSE algorithm, for a precoder that several subcarriers share.

Let g_k be a stream's row P H on subcarrier k, and w_k its weight. With ḡ the weighted mean of those rows,

    Σ_k w_k ‖g_k V − u‖² = (Σ_k w_k) ‖ḡV − u‖² + tr(Vᴴ · Σ_k w_k (g_k − ḡ)ᴴ (g_k − ḡ) · V).

So a group is one subcarrier with the rows ḡ, whose precoder is loaded by a matrix Q and not by a number. Q holds that
spread, the noise, and the antennas' prices. Whitening Q leaves the usual solve for W and U.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from thp_torch.blocks.steps import factorise, with_plain_streams
from thp_torch.solvers.constrained.antennas import antenna_loads, next_prices
from thp_torch.solvers.constrained.band import Band, GroupPrecoder, Reception
from thp_torch.structure.streams import split_streams, stack_streams
from thp_torch.support.linalg import cholesky, invert_lower
from thp_torch.support.tensors import abs2, identity_like, take_rows

# Subbands converge slowly, and need momentum. The prices then oscillate unless their steps are shorter.
MOMENTUM = 0.8
PRICE_STEP_WITH_MOMENTUM = 0.5
PRICE_STEP = 0.9


class MeanRows(NamedTuple):
    """A group as one subcarrier. Streams are in the users' order."""

    rows: Tensor  # E = √d · ḡ L⁻ᴴ, [S, G, D, C]
    whitener: Tensor  # L⁻¹, where LLᴴ = Q
    roots: Tensor  # √d, where d is the sum of a stream's weights over the group; [S, G, D, 1]


def mean_rows(band: Band, filters: Tensor, weights: Tensor, prices: Tensor | None) -> MeanRows:
    """What the solve needs of these receivers [S, G, N, users, streams, rx_chains] and weights [S, G, N, D]."""
    rows = stack_streams(filters @ band.channel, band.streams)
    weights = weights[..., None]
    total = weights.sum(2)
    mean = (rows * weights).sum(2) / total
    noise = (abs2(filters) * split_streams(weights, band.streams)).sum((-2, -1))  # [S, G, N, users]
    gram = rows.new_zeros(*total.shape[:2], rows.shape[-1], rows.shape[-1])
    if band.has_subbands:
        spread = ((rows - mean[:, :, None]) * weights.sqrt()).flatten(2, 3)
        gram = spread.mH @ spread
    if prices is not None and band.basis is not None:
        # Only thermal noise grows with the back-off. A price of 1 is in the loading below already.
        thermal = (noise * band.noise_share).sum((-2, -1))
        surcharges = prices[:, None, :, None] - 1
        gram = gram + thermal[..., None, None] * (band.basis.mH @ (surcharges * band.basis))
    whitener = invert_lower(cholesky(gram, noise.sum((-2, -1))))
    roots = total.sqrt()
    return MeanRows((mean * roots) @ whitener.mH, whitener, roots)


def solved(
    mean: MeanRows, order: Tensor, plain_count: Tensor | None, reweigh: Callable[[Tensor], Tensor] | None = None
) -> GroupPrecoder:
    """The best V and U for these receivers, in this order, with no feedback on the first `plain_count` streams.

    After a change of the order the weights no longer fit. `reweigh` then gives new ones from the MSEs [S, G, D] of the
    dual uplink in this order, so that the downlink reaches the uplink's objective.
    """
    rows = take_rows(mean.rows, order)
    roots = take_rows(mean.roots, order)
    factors = factorise(rows @ rows.mH, None)
    if plain_count is not None:
        factors = with_plain_streams(factors, plain_count)
    if reweigh is not None:
        uplink_errors = abs2(factors.half).sum(-2)
        roots = reweigh(uplink_errors).sqrt()[..., None]
    residual = factors.inverse.mH @ factors.half
    precoder = (rows @ mean.whitener).mH @ residual * roots.mT
    feedback = factors.feedback.tril(-1) * (roots.mT / roots) + identity_like(factors.feedback)
    return GroupPrecoder(precoder, feedback, order, plain_count)


def run_rounds(
    band: Band, shared: GroupPrecoder, count: int, prices: Tensor | None
) -> tuple[GroupPrecoder, Tensor | None]:
    """The best precoder that `count` rounds come upon, never worse than `shared`; and the last prices.

    A round gives each subcarrier its receivers and weights, and then each group its V and U, with momentum.
    """
    momentum = MOMENTUM if band.has_subbands else 0.0
    price_step = PRICE_STEP_WITH_MOMENTUM if band.has_subbands else PRICE_STEP
    best = shared
    earlier = shared
    least = None
    weights = None
    for index in range(count + 1):
        loads = None if prices is None else antenna_loads(band, shared.precoder)
        back_off = None if loads is None else loads.amax(-1)
        reception = band.receive(shared, back_off)
        cost = band.cost(reception.errors.detach())
        if prices is not None:  # the antennas tie the groups together
            cost = cost.sum(1, keepdim=True)
        if least is None:
            least = cost
        else:
            best = chosen(cost < least, shared, best)
            least = cost.fmin(least)
        if index == count:
            break

        weights = damped(band, band.weights(reception.errors), weights)
        if prices is not None and loads is not None:
            prices = next_prices(prices, loads, price_step)
        mean = mean_rows(band, reception.filters, weights, prices)
        step = solved(mean, shared.order, shared.plain_count)
        shared = extrapolated(step, earlier, momentum if index else 0.0)
        earlier = step
    return best, prices


def received(band: Band, shared: GroupPrecoder) -> Reception:
    """`Band.receive`, at the power that the antennas' limit leaves."""
    back_off = None if band.basis is None else antenna_loads(band, shared.precoder).amax(-1)
    return band.receive(shared, back_off)


def chosen(condition: Tensor, first: GroupPrecoder, second: GroupPrecoder) -> GroupPrecoder:
    """`first` in the groups where `condition` [S, G or 1] holds, and `second` in the rest. They have one order."""
    where = condition[..., None, None]
    return first._replace(
        precoder=first.precoder.where(where, second.precoder), feedback=first.feedback.where(where, second.feedback)
    )


def extrapolated(new: GroupPrecoder, old: GroupPrecoder, momentum: float) -> GroupPrecoder:
    """A step beyond `new`, away from `old`."""
    return new._replace(
        precoder=new.precoder + momentum * (new.precoder - old.precoder),
        feedback=new.feedback + momentum * (new.feedback - old.feedback),
    )


def damped(band: Band, new: Tensor, old: Tensor | None) -> Tensor:
    """The weights of the fair objective grow so steeply with the errors that a whole step would overshoot."""
    exponent = band.objective.exponent
    if old is None or exponent <= 1:
        return new
    return old * (new / old) ** (1 / exponent)
