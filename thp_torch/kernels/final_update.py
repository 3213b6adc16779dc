"""Compiled implementation of blocks/final_update.py. `arriving` is H_m B for every user, and `power` is ‖B‖²."""

from thp_torch.blocks.final_update import DUALITY_ITERATIONS, LEAST_RATE, LEAST_SHARE
from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .linalg import combine, energy
from .loop import at_feature
from .objective import priorities_in_order
from .problem import Problem, State, in_order, log_mse_feature
from .simd.lanes import Real, abs2, exp, join, log, maximum, minimum, spread, sqrt
from .simd.stack import Stack, empty, one, regroup, transposed, zeros
from .steps import arrive, response, update_feedback, update_rx_digital
from .tolerances import TINY


@kernel
def final_update(job: Job, problem: Problem, state: State, score: Real) -> None:
    """Steps 1 and 2 once more, with the power loading or the switching off of streams between them."""
    if problem.shape.exponent > 1:
        match_uplink(state, error_terms(problem, state))
    arriving, power = arrive(problem, state)
    update_rx_digital(problem, state, arriving, power)
    if problem.shape.is_weighted or job.plan.balance:
        if problem.shape.is_weighted:
            update_feedback(problem, state, arriving)
            switch_off(state, worth_sending(problem, state, stream_errors(state, arriving, power)))
        else:
            balance_streams(
                state,
                arriving,
                power,
                at_feature(job.plan.balance, 0, job.plan.single, log_mse_feature(score, state.order.rows)),
            )
        arriving, power = arrive(problem, state)
        update_rx_digital(problem, state, arriving, power)
    update_feedback(problem, state, arriving)


@kernel
def error_terms(problem: Problem, state: State) -> Stack:
    """[D, D], in encoding order: the part of J that stream l's beam adds to stream k's error."""
    size = state.order.rows
    terms = response(state, arrive(problem, state)[0])
    rows = regroup(in_order(state, state.rx_digital @ state.rx_analog), size)
    beams = regroup(transposed(state.tx_analog @ state.tx_digital), size)
    for j in range(size):
        sent = energy(one(beams, j))
        for k in range(size):
            terms[k, j] = join(abs2(terms[k, j] - state.feedback[k, j]) + energy(one(rows, k)) * sent, 0.0)
    return terms


@kernel
def match_uplink(state: State, terms: Stack) -> None:
    """Scale the columns of W and U so that each stream has the MSE that it has in the dual uplink."""
    size = state.order.rows
    uplink = zeros(terms.arena, 1, size, 1)
    factors = empty(terms.arena, 1, size, 1)
    for j in range(size):
        factors[j, 0] = join(1.0, 0.0)
        for k in range(size):
            uplink[j, 0] = uplink[j, 0] + terms[k, j]
    for _ in range(DUALITY_ITERATIONS):
        factors = terms @ factors
        for k in range(size):
            factors[k, 0] = join((factors[k, 0].real + TINY**2) / (uplink[k, 0].real + TINY**2), 0.0)
    for j in range(size):
        for i in range(state.tx_digital.rows):
            state.tx_digital[i, j] = state.tx_digital[i, j] * sqrt(factors[j, 0].real)
        for k in range(size):
            state.feedback[k, j] = state.feedback[k, j] * sqrt(factors[j, 0].real)


@kernel
def stream_errors(state: State, arriving: Stack, power: Real) -> Stack:
    """Each stream's MSE, (‖row of GB − U‖² + ‖row of X‖² ‖B‖²) / U_kk², as a row in encoding order."""
    size = state.order.rows
    leakage = response(state, arriving)
    errors = empty(arriving.arena, 1, 1, size)
    combine(leakage, spread(1.0), state.feedback, spread(-1.0))
    leakage = regroup(leakage, size)
    rows = regroup(in_order(state, state.rx_digital @ state.rx_analog), size)
    for k in range(size):
        error = (energy(one(leakage, k)) + energy(one(rows, k)) * power) / abs2(state.feedback[k, k])
        errors[0, k] = join(error + TINY, 0.0)
    return errors


@kernel
def worth_sending(problem: Problem, state: State, errors: Stack) -> Stack:
    """A row in encoding order: 0 for each stream that has no priority or, for the rate, next to no rate."""
    is_on = priorities_in_order(problem, state)
    best = spread(-1e300)
    for k in range(errors.columns):
        best = maximum(best, 0.0 - log(errors[0, k].real))
    for k in range(errors.columns):
        is_worth = is_on[0, k].real > 0.0
        if problem.shape.exponent == 0:
            is_worth *= 0.0 - log(errors[0, k].real) > minimum(best * LEAST_SHARE, LEAST_RATE)
        is_on[0, k] = join(is_worth, 0.0)
    return is_on


@kernel
def switch_off(state: State, is_on: Stack) -> None:
    """Zero the beam and the feedback of each stream that is not on."""
    for k in range(is_on.columns):
        for j in range(k):
            state.feedback[k, j] = state.feedback[k, j] * is_on[0, k].real
        for i in range(state.tx_digital.rows):
            state.tx_digital[i, k] = state.tx_digital[i, k] * is_on[0, k].real


@kernel
def balance_streams(state: State, arriving: Stack, power: Real, exponent: Real) -> None:
    """Scale stream k's power by (MSE_k / mean MSE)^exponent, and U to match."""
    size = state.order.rows
    gain = stream_errors(state, arriving, power)
    mean = spread(0.0)
    for k in range(size):
        mean += gain[0, k].real / float(size)
    for k in range(size):
        gain[0, k] = join(exp(log(gain[0, k].real / mean) * exponent / 2.0), 0.0)
    for k in range(size):
        for i in range(state.tx_digital.rows):
            state.tx_digital[i, k] = state.tx_digital[i, k] * gain[0, k].real
        for i in range(k + 1, size):
            state.feedback[i, k] = state.feedback[i, k] * (gain[0, k].real / gain[0, i].real)
