"""The closing steps, which turn a run's best iterate into the best downlink design that it holds."""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.objective import Objective
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, at_feature
from thp_torch.blocks.steps import error_terms, stream_errors, update_feedback, update_rx_digital
from thp_torch.structure.streams import stream_owners
from thp_torch.support.precision import tiny

# a stream is off below this rate in nats (0.05 bit), and this share of the best
LEAST_RATE = 0.035
LEAST_SHARE = 0.1
DUALITY_ITERATIONS = 16
WEAK_ERROR = 0.85  # the MSE at an SINR of −7.5 dB
# For each MCS table, the MSE at an SINR that is 1.7 dB short of what its lowest scheme needs: −12.3 dB in table 3.
MOST_CODED_ERROR = {1: WEAK_ERROR, 2: WEAK_ERROR, 3: 0.944, 4: WEAK_ERROR}


def final_update(problem: Problem, state: State, balance: Tensor | None = None) -> State:
    """Steps 1 and 2, which can only lower J; between them the power allocation for SER, if `balance` is given.

    A weighted objective has no such allocation. It runs both steps twice, and switches streams off between.
    """
    if problem.objective.exponent > 1 or problem.objective.inputs != "gaussian":
        state = match_uplink(problem, state)
    state = update_rx_digital(problem, state)
    if problem.objective.is_weighted:
        state = update_feedback(problem, state)
        state = switch_off(problem, state)
        state = update_rx_digital(problem, state)
    elif balance is not None:
        exponent = at_feature(balance[..., None, :], state)[0]
        state = update_rx_digital(problem, balance_streams(problem, state, exponent))
    return update_feedback(problem, state)


def match_uplink(problem: Problem, state: State) -> State:
    """Share out the power so that each stream has the MSE that it has in the dual uplink.

    A solve gives the uplink and the downlink the same weighted sum of MSEs, which is enough for the sum MSE and the
    rate, but not for fairness. Rows of `error_terms` sum to the downlink's errors and columns to the uplink's. The
    factors on the powers make the two equal.
    """
    terms = problem.shared(error_terms(problem, state), live_only=True)
    uplink = terms.sum(-2)[..., None]
    factors = torch.ones_like(terms[..., :1])
    for _ in range(DUALITY_ITERATIONS):
        factors = (terms @ factors + tiny(terms) ** 2) / (uplink + tiny(terms) ** 2)
    roots = factors.sqrt().mT
    return replace(state, tx_digital=state.tx_digital * roots, feedback=state.feedback * roots)


def switch_off(problem: Problem, state: State) -> State:
    """Take all power from the streams that have no priority, or, for the rate, next to no rate. Step 1 must follow."""
    is_on = _worth_sending_here(problem, state)
    feedback = state.feedback.tril(-1) * is_on[..., None] + state.feedback.triu()
    return replace(state, tx_digital=state.tx_digital * is_on[..., None, :], feedback=feedback)


def _worth_sending_here(problem: Problem, state: State) -> Tensor:
    errors = problem.shared(stream_errors(problem, state), live_only=True)
    is_on = worth_sending(problem.objective, errors, state.order)
    if problem.objective.inputs != "coded":
        return is_on
    is_usable = is_on & _suits_a_code(problem, errors, state.order)
    # If none is usable, the strongest stream gets all the power. It may then decode, and silence never does.
    is_silent = ~is_usable.any((1, 2), keepdim=True)
    strongest = errors.detach().masked_fill(~is_on, torch.inf).argmin(-1, keepdim=True)
    is_strongest = torch.arange(errors.shape[-1], device=errors.device) == strongest
    return is_usable | (is_silent & is_on & is_strongest)


def _suits_a_code(problem: Problem, errors: Tensor, order: Tensor) -> Tensor:
    """Which streams the lowest MCS can use. A user has one code, so a weak stream also spoils its stronger ones."""
    owners = stream_owners(problem.system.user_streams, order.device)[order]
    is_same_user = owners[..., :, None] == owners[..., None, :]
    is_strong = errors < WEAK_ERROR
    has_strong_stream = (is_same_user & is_strong[..., None, :]).any(-1)
    return is_strong | (~has_strong_stream & (errors < MOST_CODED_ERROR[problem.objective.mcs_table]))


def worth_sending(objective: Objective, errors: Tensor, order: Tensor) -> Tensor:
    """Which streams stay on, from their MSEs [samples, subcarriers, D] in this `order`."""
    rates = -(errors.detach() + tiny(errors)).log()
    is_on = torch.ones_like(rates, dtype=torch.bool)
    if objective.priorities is not None:
        is_on = objective.priorities.expand_as(rates).gather(-1, order) > 0
    if objective.exponent == 0:
        least = (LEAST_SHARE * rates.amax(-1, keepdim=True)).clamp(max=LEAST_RATE)
        is_on = is_on & (rates > least)
    return is_on


def balance_streams(problem: Problem, state: State, exponent: Tensor) -> State:
    """Scale stream k's power by (MSE_k / mean MSE)^exponent, as the worst stream sets the error rate.

    U is scaled to match; step 1 must follow. `exponent` is [samples].
    """
    errors = problem.shared(stream_errors(problem, state), live_only=True) + tiny(exponent)
    gain = (errors / errors.mean(-1, keepdim=True)) ** (exponent[:, None, None] / 2)
    feedback = state.feedback * (gain[..., None, :] / gain[..., :, None])
    return replace(state, tx_digital=state.tx_digital * gain[..., None, :], feedback=feedback)
