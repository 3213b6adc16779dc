"""The closed-form steps of Algorithm 1. Each minimises J over one block, with the others held."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.coding import equivalent_errors
from thp_torch.blocks.phase_sweep import sweep
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, beams, combiners, plain_streams, stream_channels
from thp_torch.structure.streams import split_streams, stack_streams
from thp_torch.structure.subbands import grouped
from thp_torch.support.linalg import cholesky, invert_lower, wiener_filter
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import abs2, diagonal, energy, identity_like, take_rows


def by_user(problem: Problem, rows: Tensor, order: Tensor) -> Tensor:
    """Rows in encoding order [..., D, n] to each user's own, [..., users, streams, n]."""
    return split_streams(take_rows(rows, order.argsort(-1)), problem.system.user_streams)


def received(channel: Tensor, transmit: Tensor) -> Tensor:
    """Each user's `channel` [..., users, n, tx] times the beams [..., tx, D], as one product for all users."""
    return (channel.flatten(-3, -2) @ transmit).unflatten(-2, channel.shape[-3:-1])


def update_rx_digital(problem: Problem, state: State) -> State:
    r"""Step 1 of BCD: each user's MMSE filter P.

    .. math::

        P_m = U_m S^H \big(S S^H + \|TW\|^2 F_m F_m^H\big)^{-1}, \qquad S = F_m H_m T W

    U_m are the user's rows of U. With `rx_subband`, both products are means over a group. It returns the `State`
    with a new `rx_digital`.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.update_rx_digital(problem, iterate.state).rx_digital.shape
    torch.Size([3, 1, 4, 2, 2])
    """
    transmit = beams(problem, state)
    analog = state.rx_analog
    power = problem.shared(energy(transmit))[..., None]
    seen = received(analog @ problem.channel, transmit)
    noise = power[..., None, None] * (analog @ analog.mH)
    targets = by_user(problem, state.feedback, state.order)
    loading = problem.ridge * problem.chain_energy * power
    return replace(state, rx_digital=wiener_filter(seen, noise, targets, loading, problem.shared))


def update_feedback(problem: Problem, state: State) -> State:
    r"""Step 2 of BCD: the feedback cancels all that earlier streams put on later ones.

    .. math::

        U_{kl} = (G T W)_{kl} \quad \text{for } l < k

    A linear design keeps U = I. It returns the `State` with a new `feedback`.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.update_feedback(problem, iterate.state).feedback.shape
    torch.Size([3, 1, 8, 8])
    """
    if not problem.feedback:
        return state
    response = stream_channels(problem, combiners(problem, state), state.order) @ beams(problem, state)
    if state.plain_count is not None:
        response = response * ~plain_streams(problem, state)[..., None]
    return replace(state, feedback=response.tril(-1) + state.feedback.triu())


def update_rx_analog(problem: Problem, state: State) -> State:
    r"""Step 3 of BCD: set each phase of X = F_m in turn to the minimiser of

    .. math::

        \sum_k \operatorname{tr}(X^H A_k X C_k) - 2 \operatorname{Re} \operatorname{tr}(X^H B_k) ,

    where subcarrier k has A = PᴴP, B = Pᴴ U_m (HTW)ᴴ and C = HTW (HTW)ᴴ + ‖TW‖² I. It returns the `State` with a new
    `rx_analog`.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.update_rx_analog(problem, iterate.state).rx_analog.shape
    torch.Size([3, 1, 4, 2, 8])
    """
    transmit = beams(problem, state)
    digital = state.rx_digital
    arriving = received(problem.channel, transmit)
    covariance = arriving @ arriving.mH
    power = energy(transmit)[..., None, None, None]
    covariance = covariance + power * identity_like(covariance)
    target = digital.mH @ by_user(problem, state.feedback, state.order) @ arriving.mH
    # The subcarriers of a group have one P, and so make one term of the sum.
    filters = digital[:, :: problem.rx_subband]
    covariance = grouped(covariance, problem.rx_subband, 1).sum(2)
    swept = sweep(state.rx_analog, filters.mH @ filters, target.sum(1, keepdim=True), covariance)
    return replace(state, rx_analog=swept)


def update_tx_analog(problem: Problem, state: State) -> State:
    r"""Step 4 of BCD: set each phase of X = T in turn to the minimiser of

    .. math::

        \sum_k \operatorname{tr}(X^H A_k X C_k) - 2 \operatorname{Re} \operatorname{tr}(X^H B_k) ,

    where subcarrier k has A = GᴴG + ‖PF‖² I, B = GᴴUWᴴ and C = WWᴴ. It returns the `State` with a new `tx_analog`.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.update_tx_analog(problem, iterate.state).tx_analog.shape
    torch.Size([3, 1, 32, 8])
    """
    combiner = combiners(problem, state)
    digital = state.tx_digital
    channels = stream_channels(problem, combiner, state.order)
    gram = channels.mH @ channels
    noise = energy(combiner).sum(-1)
    gram.diagonal(dim1=-2, dim2=-1).add_(noise[..., None])  # in place, as this is the step's largest array
    target = channels.mH @ (state.feedback @ digital.mH)
    swept = sweep(state.tx_analog, gram, target.sum(1, keepdim=True), digital @ digital.mH)
    return replace(state, tx_analog=swept)


class Reduced(NamedTuple):
    """P, F and T as the digital precoder sees them. Rows are in the users' order."""

    combiner: Tensor  # X, [..., users, streams, rx]
    channels: Tensor  # G, [..., D, tx]
    noise: Tensor  # c = ‖X‖², [..., 1, 1]
    adjoint: Tensor  # Tᴴ, written out once for all the products that need it
    gram: Tensor  # TᴴT
    whitener: Tensor  # L⁻¹, where LLᴴ = TᴴT
    whitened: Tensor  # E = G T L⁻ᴴ


def reduce(problem: Problem, state: State) -> Reduced:
    """The products that the solve for W, the greedy order and the accelerated step share."""
    combiner = combiners(problem, state)
    analog = state.tx_analog
    channels = stack_streams(combiner @ problem.channel, problem.system.user_streams)
    noise = energy(combiner.flatten(-3, -2))[..., None, None] + tiny(combiner)
    if not problem.hybrid:
        return Reduced(combiner, channels, noise, analog, analog, analog, channels)
    adjoint = analog.conj_physical().mT
    gram = adjoint @ analog
    whitener = invert_lower(cholesky(gram, problem.ridge * analog.shape[-2]))
    return Reduced(combiner, channels, noise, adjoint, gram, whitener, channels @ analog @ whitener.mH)


class Factorisation(NamedTuple):
    """Of CCᴴ = I + EEᴴ / c, with E in encoding order. Each is [..., D, D]."""

    feedback: Tensor  # U
    inverse: Tensor  # C⁻¹
    half: Tensor  # C⁻¹U: the squared norm of column k is stream k's MSE in the dual uplink, and their sum is J


def factorise(gram: Tensor, feedback: Tensor | None) -> Factorisation:
    """From `gram` = EEᴴ / c, for this U; or, if `feedback` is None, for the best one, C diag(C)⁻¹."""
    factor = cholesky(gram, 1.0)
    inverse = invert_lower(factor)
    if feedback is not None:
        return Factorisation(feedback.expand_as(factor), inverse, inverse @ feedback)
    pivots = inverse.diagonal(dim1=-2, dim2=-1)
    best = (factor * pivots[..., None, :]).tril(-1) + identity_like(factor)
    return Factorisation(best, inverse, torch.diag_embed(pivots))


def with_plain_streams(best: Factorisation, count: Tensor) -> Factorisation:
    """From the best U: the best one whose first `count` [...] rows have no feedback.

    With C₁ the leading block of C, the first columns of U become C[:, :count] C₁⁻¹, and the others stay.
    """
    rows = torch.arange(best.half.shape[-1], device=count.device)[:, None]
    is_plain = rows < count[..., None, None]
    half = best.inverse.where(is_plain, best.half)
    feedback = torch.linalg.solve_triangular(best.inverse, half, upper=False).tril(-1) * ~is_plain
    return Factorisation(feedback + identity_like(half), best.inverse, half)


def update_tx_digital(problem: Problem, state: State, reduced: Reduced, joint: bool) -> tuple[State, Tensor]:
    """Step 5: W = L⁻ᴴ Eᴴ R / c, with the residual R = U − GB = (CCᴴ)⁻¹ U and CCᴴ = I + EEᴴ / c.

    `joint` takes the best U as well, C diag(C)⁻¹. A weighted objective always does, and then scales column k of U by
    √w_k.
    Returns the state, with J = Re tr(UᴴR), and R.
    """
    whitened = take_rows(reduced.whitened, state.order)
    objective = problem.objective
    matched = whitened.mH * reduced.noise.reciprocal()
    is_joint = problem.feedback and (joint or objective.is_weighted)
    gram = whitened @ matched
    if is_joint:
        factors = factorise(gram, None)
        if state.plain_count is not None:
            factors = with_plain_streams(factors, state.plain_count)
    elif objective.is_weighted:  # a linear design, whose U is I until the weights are put on it
        factors = factorise(gram, identity_like(state.feedback))
    else:
        factors = factorise(gram, state.feedback)
    feedback, inverse, half = factors
    cost = energy(half)
    if objective.is_weighted:
        errors = abs2(half).sum(-2)  # each stream's MSE in the dual uplink
        total, weights = cost_and_weights(problem, errors, state.order, plain_streams(problem, state))
        roots = weights.sqrt()[..., None, :]
        feedback = feedback * roots
        half = half * roots
        cost = total[:, None].expand_as(cost)
    residual = inverse.mH @ half
    digital = matched @ residual
    if problem.hybrid:
        digital = reduced.whitener.mH @ digital
    return replace(state, tx_digital=digital, feedback=feedback, objective=cost), residual


def cost_and_weights(problem: Problem, errors: Tensor, order: Tensor, is_plain: Tensor) -> tuple[Tensor, Tensor]:
    """The objective's cost [S], and each stream's weight, from the MSEs [S, K, D] in this `order`.

    Subcarriers that share a receive filter count with their mean MSE, and so share their weights.
    """
    objective = problem.objective
    errors = problem.shared(errors, live_only=True)
    slopes = None
    if objective.inputs != "gaussian":
        places = order.argsort(-1)  # the rate tables take the streams in the users' order
        errors, slopes = equivalent_errors(problem, errors.gather(-1, places), is_plain.gather(-1, places))
        errors = errors.gather(-1, order)
        slopes = slopes.gather(-1, order)
    weights = objective.stream_weights(errors, order, slopes)
    if problem.rx_subband > 1:
        errors = errors.where(problem.is_live[..., None], 1)
    return objective.cost(errors, order), weights


def error_terms(problem: Problem, state: State) -> Tensor:
    """[..., D, D], in encoding order: the part of J that stream l's beam adds to stream k's error, noise included."""
    combiner = combiners(problem, state)
    transmit = beams(problem, state)
    leakage = stream_channels(problem, combiner, state.order) @ transmit - state.feedback
    rows = take_rows(stack_streams(combiner, problem.system.user_streams), state.order)
    powers = problem.shared(abs2(transmit).sum(-2, keepdim=True), live_only=True)  # a group has one budget
    return abs2(leakage) + abs2(rows).sum(-1, keepdim=True) * powers


def stream_errors(problem: Problem, state: State) -> Tensor:
    r"""Each stream's MSE under a state's matrices, [S, K, D] in encoding order. For the sum MSE, they add up to J.

    .. math::

        \mathrm{MSE}_k = \big(\|(G T W - U)_k\|^2 + \|X_k\|^2 \, \|T W\|^2\big) / U_{kk}^2

    >>> import torch
    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> errors = thp.blocks.stream_errors(problem, iterate.state)
    >>> torch.allclose(errors.sum(-1), iterate.state.objective, rtol=1e-3)
    True
    """
    return error_terms(problem, state).sum(-1) / diagonal(state.feedback).square()


def measure(problem: Problem, state: State) -> State:
    """The state with the objective that its matrices really have."""
    errors = stream_errors(problem, state)
    if not problem.objective.is_weighted:
        return replace(state, objective=errors.sum(-1))
    cost = cost_and_weights(problem, errors, state.order, plain_streams(problem, state))[0]
    return replace(state, objective=cost[:, None].expand(errors.shape[:2]))
