"""Twin of blocks/start.py."""

from thp_torch.blocks.start import PARALLEL
from thp_torch.kernels.goal import power
from thp_torch.kernels.linalg import (
    add_to_diagonal,
    cholesky,
    dft,
    energy,
    invert_lower,
    leading_eigenvectors,
    phase_or_dft,
    scale,
    sgn,
    solve,
)
from thp_torch.kernels.order import take_greedy_order, users_order, with_directions_first
from thp_torch.kernels.problem import ANTENNAS, CHAINS, NOISE, STREAMS, UNIT, Problem, State, largest
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import abs2, conj, join, maximum, spread, sqrt, where
from thp_torch.kernels.simd.stack import Stack, gram, one, regroup, rewind, top, zeros
from thp_torch.kernels.steps import reduce, stream_channels
from thp_torch.support.linalg import ROUNDING, TINY


@kernel
def matched_start(problem: Problem, tx_chains: int, order: Stack, greedy: bool) -> State:
    """W is left for the first solve."""
    state, seen = _unsolved(problem, tx_chains, order)
    matched, most = _matched_beams(problem, seen), spread(0.0)
    for m in range(seen.count):
        most = maximum(most, problem.levels[UNIT, m].real / problem.levels[NOISE, m].real)
    for m in range(seen.count):
        for k in range(problem.sizes[STREAMS, m]):
            state.rx_digital[m, k, k] = join(problem.levels[UNIT, m].real / problem.levels[NOISE, m].real / most, 0.0)
    if greedy:
        _set_tx_analog(state.tx_analog, state.order @ matched)
        combiner, channels = stream_channels(problem, state)
        take_greedy_order(problem, state, reduce(problem, state, combiner, channels))
    _set_tx_analog(state.tx_analog, state.order @ matched)
    return state


@kernel
def accelerated_start(problem: Problem, tx_chains: int, order: Stack) -> State:
    state, seen = _unsolved(problem, tx_chains, order)
    mark, total = top(order), float(order.rows)
    for m in range(seen.count):
        streams = problem.sizes[STREAMS, m]
        antennas = float(problem.sizes[ANTENNAS, m])
        mean = energy(one(seen, m)) / (streams * antennas) + TINY
        loading, mixing = zeros(order.arena, 1, streams, streams), zeros(order.arena, 1, streams, streams)
        for j in range(streams):
            gain = energy(one(regroup(one(seen, m), seen.rows), j)) / antennas + TINY
            share = 1.0 / sqrt(mean)
            if problem.is_weighted:
                priority = problem.priorities[0, m * seen.rows + j].real + TINY**3
                share = power(priority, 1 / (problem.exponent + 1)) * power(
                    mean, -problem.exponent / (problem.exponent + 1)
                )
            loading[j, j] = join(sqrt(gain / (gain + total) * share / antennas), 0.0)
            for i in range(streams):
                mixing[i, j] = dft(i, j, streams) * (1.0 / sqrt(sqrt(1.0 + gain / total)))
        if problem.feedback and problem.exponent:
            loading = (invert_lower(cholesky(gram(mixing), spread(0.0))) @ mixing) @ loading
        for i in range(streams):
            for j in range(streams):
                state.rx_digital[m, i, j] = loading[i, j]
        rewind(order, mark)
    matched = users_order(problem) @ _matched_beams(problem, seen)
    _set_tx_analog(state.tx_analog, solve(gram(matched), matched, spread(0.5)))
    return state


@kernel
def _unsolved(problem: Problem, tx_chains: int, order: Stack) -> tuple[State, Stack]:
    """A state with F and U set, and each stream's row of FH, which is zero if the stream has no direction."""
    channel, sizes, arena = problem.channel, problem.sizes, order.arena
    users, chains, slots = channel.count, largest(sizes, CHAINS), largest(sizes, STREAMS)
    analog, alive = zeros(arena, users, chains, channel.rows), zeros(arena, users, slots, chains)
    grams = gram(channel)
    for m in range(users):
        vectors, streams = leading_eigenvectors(one(grams, m), sizes[CHAINS, m]), sizes[STREAMS, m]
        for i in range(sizes[CHAINS, m]):
            row = one(regroup(vectors, vectors.rows), streams - 1 - i if i < streams else i)
            for j in range(sizes[ANTENNAS, m]):
                analog[m, i, j] = phase_or_dft(row[0, j], i, j, sizes[ANTENNAS, m])
            if i < streams:
                alive[m, i, i] = join(energy(row) > 0.0, 0.0)
    feedback = zeros(arena, 1, order.rows, order.rows)
    add_to_diagonal(feedback, spread(1.0))
    tx_analog, tx_digital = (zeros(arena, 1, channel.columns, tx_chains), zeros(arena, 1, tx_chains, order.rows))
    state = State(zeros(arena, users, slots, chains), analog, tx_analog, order, tx_digital, feedback)
    return state, (alive @ analog) @ channel


@kernel
def _matched_beams(problem: Problem, seen: Stack) -> Stack:
    rows = regroup(seen, seen.count * seen.rows)
    for k in range(rows.count):
        norm2 = energy(one(rows, k))
        scale(one(rows, k), (norm2 > TINY) * (problem.priorities[0, k].real > 0.0) / sqrt(maximum(norm2, TINY)))
    overlap = gram(regroup(seen, 1))
    for k in range(rows.count):
        own = spread(1.0)
        for earlier in range(k):
            own *= 1.0 - (abs2(overlap[k, earlier]) > PARALLEL)
        scale(one(rows, k), own)
    return regroup(seen, 1)


@kernel
def _set_tx_analog(analog: Stack, matched: Stack) -> None:
    antennas, total = analog.rows, matched.rows
    if total > analog.columns:
        matched = with_directions_first(matched)
    for j in range(analog.columns):
        mean = spread(0.0)
        for i in range(antennas if total <= j < 2 * total else 0):
            mean += sqrt(abs2(matched[j - total, i])) / float(antennas)
        for i in range(antennas):
            wanted = conj(matched[j % total, i]) if j < 2 * total else join(0.0, 0.0)
            if j >= total:
                wanted = where(abs2(wanted) > ROUNDING, wanted - sgn(wanted) * mean, wanted)
            analog[i, j] = phase_or_dft(wanted, i, j, antennas)
