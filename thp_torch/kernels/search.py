"""Compiled implementation of blocks/search.py."""

import math

from thp_torch.blocks import search
from thp_torch.kernels.job import Sweep
from thp_torch.kernels.simd.compiler import kernel

from .linalg import assign, cholesky, combine, copy, copy_where, energy, invert_lower, row_of, scale
from .objective import cost, moment, priorities_in_order
from .problem import ANTENNAS, CHAINS, Problem, State, combiners, in_order, problem_at, share, state_at
from .simd.lanes import Complex, Real, abs2, any_lane, conj, join, maximum, spread, sqrt, where
from .simd.products import gram
from .simd.stack import Stack, empty, one, part, rewind, top, transposed
from .start import wired_antennas
from .steps import stream_channels, tx_whitener
from .tolerances import ROUNDING, TINY

slack = kernel(search.slack)


@kernel
def search_sweep(problem: Problem, state: State, sweep: Sweep) -> None:
    """Try other values for each phase of T and then of F, and keep those that the annealing rule accepts."""
    priorities = empty(state.order.arena, problem.groups, 1, problem.shape.streams)
    mark = top(priorities)
    for group in range(problem.groups):
        assign(one(priorities, group), priorities_in_order(problem, state_at(state, group)))
        rewind(priorities, mark)
    trial = _sweep_tx(problem, state, priorities, sweep)
    rewind(priorities, mark)
    _sweep_rx(problem, state, priorities, sweep, trial)


@kernel
def _turns(bits: int) -> tuple[Complex, Complex]:
    """To either neighbour, less 1."""
    turn = join(math.cos(2 * math.pi / 2**bits) - 1.0, math.sin(2 * math.pi / 2**bits))
    return turn, conj(turn)


@kernel
def _sweep_tx(problem: Problem, state: State, priorities: Stack, sweep: Sweep) -> int:
    """Returns the number of the next trial."""
    analog = state.tx_analog
    arena = priorities.arena
    groups = problem.groups
    size = problem.shape.streams
    loading = problem.shape.ridge * analog.rows
    trial = sweep.first_trial
    turns = _turns(sweep.bits)
    channels = empty(arena, groups, size, analog.rows)
    columns = empty(arena, groups, size, analog.rows)
    inverses = empty(arena, groups, size, size)
    z = empty(arena, groups, size, 1)
    tried = empty(arena, 1, size, 1)
    errors = empty(arena, 1, 1, size)
    mark = top(analog)
    for group in range(groups):
        own = state_at(state, group)
        combiner, rows = stream_channels(problem_at(problem, group), own)
        assign(one(channels, group), own.order @ rows)
        scale(one(channels, group), 1.0 / sqrt(energy(combiner) + TINY))
        rewind(analog, mark)
    for j in range(analog.columns):
        others = copy(analog)
        chain = transposed(row_of(transposed(analog), j))
        scale(row_of(transposed(others), j), spread(0.0))
        basis = others @ invert_lower(cholesky(gram(others.H), spread(loading))).H
        inside = basis.H @ chain
        length = wired_antennas(problem, j) + loading
        inner = top(analog)
        for group in range(groups):
            seen = one(channels, group) @ basis
            assign(one(inverses, group), invert_lower(cholesky(gram(seen), spread(1.0))))
            left = seen @ basis.H
            combine(left, spread(-1.0), one(channels, group), spread(1.0))
            assign(one(columns, group), one(inverses, group) @ left)
            assign(one(z, group), one(columns, group) @ chain)
            rewind(analog, inner)
        present = spread(0.0)
        for step in range(
            -1, analog.rows * min(sweep.bits, 2)
        ):  # the first changes nothing, and gives the present cost
            i = max(step, 0) // min(sweep.bits, 2)
            if step >= 0 and not any_lane(abs2(analog[i, j])):
                continue
            change = (
                analog[i, j] * turns[(trial - sweep.first_trial) % min(sweep.bits, 2)] if step >= 0 else join(0.0, 0.0)
            )
            outside = length
            moments = spread(0.0)
            for k in range(inside.rows):
                outside -= abs2(inside[k, 0] + change * conj(basis[i, k]))
            for group in range(groups):
                for k in range(size):
                    tried[k, 0] = z[group, k, 0] + change * columns[group, k, i]
                _set_errors_with_chain(problem, one(inverses, group), tried, maximum(outside, loading), errors)
                moments += share(problem, group) * moment(problem, one(priorities, group), errors)
            found = cost(problem, moments)
            is_taken = found < present * slack(sweep.temperature, trial) if step >= 0 else spread(1.0)
            trial += 1 if step >= 0 else 0
            if any_lane(is_taken):
                change = change * is_taken
                present = where(is_taken, found, present)
                analog[i, j] = analog[i, j] + change
                for k in range(inside.rows):
                    inside[k, 0] = inside[k, 0] + change * conj(basis[i, k])
                for group in range(groups):
                    for k in range(size):
                        z[group, k, 0] = z[group, k, 0] + change * columns[group, k, i]
        rewind(analog, mark)
    return trial


@kernel
def _set_errors_with_chain(problem: Problem, inverse: Stack, z: Stack, outside: Real, errors: Stack) -> None:
    """Each stream's MSE once one RF chain joins the others: a rank-one update of their Cholesky factor."""
    running = outside
    for k in range(z.rows):
        before = running
        running = running + abs2(z[k, 0])
        errors[0, k] = join(abs2(inverse[k, k]) * before / running, 0.0)
    if not problem.shape.feedback:
        for k in range(z.rows):
            alone = spread(0.0)
            solved = join(0.0, 0.0)
            for i in range(k, z.rows):
                alone = alone + abs2(inverse[i, k])
                solved = solved + conj(inverse[i, k]) * z[i, 0]
            errors[0, k] = join(maximum(alone - abs2(solved) / running, ROUNDING), 0.0)


@kernel
def _sweep_rx(problem: Problem, state: State, priorities: Stack, sweep: Sweep, trial: int) -> None:
    """The sweep over F. A trial changes E by a rank-one term, so only the D × D factorisation is done anew."""
    arena = priorities.arena
    groups = problem.groups
    size = problem.shape.streams
    sizes = problem.shape.sizes
    users = sizes.shape[1]
    chains = problem.shape.tx_chains
    turns = _turns(sweep.bits)
    basis = state.tx_analog @ tx_whitener(problem, state).H
    at_antennas = problem.channel @ basis
    combiner = empty(arena, groups * users, state.rx_digital.rows, problem.channel.rows)
    whitened = empty(arena, groups, size, chains)
    grams = empty(arena, groups, size, size)
    new_grams = empty(arena, groups, size, size)
    # c now, and in the trial
    columns = empty(arena, groups, size, 1)
    noises = empty(arena, 1, groups, 1)
    mark = top(basis)
    moments = spread(0.0)
    for group in range(groups):
        own = state_at(state, group)
        combined = part(combiner, group, groups)
        assign(combined, combiners(problem, own))
        assign(one(whitened, group), in_order(own, combined @ part(at_antennas, group, groups)))
        assign(one(grams, group), gram(one(whitened, group)))
        noises[group, 0] = join(energy(combined) + TINY, 0.0)
        moments += share(problem, group) * _moment_of(
            problem, one(grams, group), noises[group, 0].real, one(priorities, group)
        )
        rewind(basis, mark)
    present = cost(problem, moments)
    for m in range(users):
        for chain in range(sizes[CHAINS, m]):
            _set_columns(state, m, chain, columns)
            for step in range(sizes[ANTENNAS, m] * min(sweep.bits, 2)):
                antenna = step // min(sweep.bits, 2)
                moments = spread(0.0)
                change = state.rx_analog[m, chain, antenna] * turns[step % min(sweep.bits, 2)]
                for group in range(groups):
                    user = group * users + m
                    noise = noises[group, 0].real
                    row = row_of(one(at_antennas, user), antenna)
                    _set_changed_gram(
                        one(new_grams, group), one(grams, group), one(whitened, group), one(columns, group), row, change
                    )
                    for k in range(combiner.rows):
                        before = combiner[user, k, antenna]
                        noise += abs2(before + change * state.rx_digital[user, k, chain]) - abs2(before)
                    noises[group, 0] = join(noises[group, 0].real, noise)
                    moments += share(problem, group) * _moment_of(
                        problem, one(new_grams, group), maximum(noise, TINY), one(priorities, group)
                    )
                    rewind(basis, mark)
                found = cost(problem, moments)
                is_taken = found < present * slack(sweep.temperature, trial)
                trial = trial + 1
                if not any_lane(is_taken):
                    continue
                change = change * is_taken
                present = where(is_taken, found, present)
                state.rx_analog[m, chain, antenna] = state.rx_analog[m, chain, antenna] + change
                copy_where(is_taken, new_grams, grams)
                for group in range(groups):
                    user = group * users + m
                    noises[group, 0] = join(where(is_taken, noises[group, 0].imag, noises[group, 0].real), 0.0)
                    for k in range(combiner.rows):
                        combiner[user, k, antenna] = (
                            combiner[user, k, antenna] + change * state.rx_digital[user, k, chain]
                        )
                    for k in range(size):
                        for j in range(chains):
                            whitened[group, k, j] = (
                                whitened[group, k, j] + change * columns[group, k, 0] * at_antennas[user, antenna, j]
                            )


@kernel
def _set_columns(state: State, m: int, chain: int, columns: Stack) -> None:
    """On each subcarrier, that chain's column of user m's P, in encoding order and with zeros for the other users."""
    slots = state.rx_digital.rows
    for group in range(columns.count):
        own = state_at(state, group)
        for k in range(columns.rows):
            entry = join(0.0, 0.0)
            for stream in range(slots):
                entry += own.rx_digital[m, stream, chain] * own.order[k, m * slots + stream].real
            columns[group, k, 0] = entry


@kernel
def _set_changed_gram(out: Stack, before: Stack, whitened: Stack, column: Stack, row: Stack, change: Complex) -> None:
    """The lower triangle of EEᴴ, after E has changed by change · column · row."""
    seen = whitened @ row.H
    half = energy(row) * 0.5
    for i in range(out.rows):
        seen[i, 0] = seen[i, 0] + change * column[i, 0] * half
    for i in range(out.rows):
        for j in range(i + 1):
            out[i, j] = (
                before[i, j] + change * column[i, 0] * conj(seen[j, 0]) + seen[i, 0] * conj(change * column[j, 0])
            )


@kernel
def _moment_of(problem: Problem, lower: Stack, noise: Real, priorities: Stack) -> Real:
    """From the lower triangle of EEᴴ, as c K = EEᴴ + c I."""
    factor = cholesky(lower, noise)
    errors = empty(lower.arena, 1, 1, lower.rows)
    inverse = factor if problem.shape.feedback else invert_lower(factor)
    for k in range(lower.rows):
        alone = 1.0 / abs2(factor[k, k]) if problem.shape.feedback else energy(row_of(transposed(inverse), k))
        errors[0, k] = join(alone * noise, 0.0)
    return moment(problem, priorities, errors)
