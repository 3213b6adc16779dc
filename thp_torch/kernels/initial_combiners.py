"""Compiled implementation of blocks/initial_combiners.py."""

import math

from thp_torch.blocks.initial_combiners import POWER_ITERATIONS, RX_SPAN_ITERATIONS, RX_SPAN_LOADING
from thp_torch.kernels.simd.compiler import kernel

from .linalg import (
    assign,
    cholesky,
    combine,
    copy,
    copy_where,
    energy,
    invert_lower,
    leading_eigenvectors,
    phase_or_dft,
    replaced_where,
    row_of,
    scale,
    sgn,
    solve,
)
from .problem import ANTENNAS, CHAINS, STREAMS, Problem, State, add_up_band, largest, share
from .simd.lanes import abs2, conj, join, lane_numbers, max_lanes, maximum, spread, sqrt
from .simd.products import gram
from .simd.stack import (
    Stack,
    empty,
    marked,
    one,
    regroup,
    rewind,
    some_rows,
    top,
    zeros,
    zeros_like,
)
from .subbands import average_in_subbands
from .tolerances import NO_PHASE, PARALLEL, TINY


@kernel
def initialise_combiners(problem: Problem, state: State, refined: bool) -> tuple[Stack, Stack]:
    """Set F. Returns each stream's combiner, which is zero if it has no direction, and the selector that gives it.

    Without F every subband has its own, and both are then [groups × users, streams, rx].
    """
    shape = problem.shape
    sizes = problem.shape.sizes
    channel = problem.channel
    users = sizes.shape[1]
    earlier = 0
    sets = 1 if shape.hybrid else problem.groups  # of combiners
    combiners = zeros(channel.arena, sets * users, largest(sizes, STREAMS), channel.rows)
    selector = zeros(channel.arena, users, combiners.rows, state.rx_digital.columns) if shape.hybrid else combiners
    taken = marked(
        zeros(channel.arena, problem.groups, shape.streams if refined else 0, channel.columns), channel.split
    )
    for m in range(users):
        mark = top(channel)
        streams = sizes[STREAMS, m]
        grams = zeros(channel.arena, problem.groups, channel.rows, channel.rows)
        for group in range(problem.groups):
            _set_gram(one(grams, group), one(channel, group * users + m), some_rows(one(taken, group), 0, earlier))
        vectors = _singular_vectors(problem, grams, sizes[CHAINS, m] if shape.hybrid else streams)
        for i in range(vectors.rows):
            rows = row_of(vectors, streams - 1 - i if i < streams else i)
            for j in range(sizes[ANTENNAS, m] if shape.hybrid else 0):
                state.rx_analog[m, i, j] = phase_or_dft(rows[0, j], spread(float(i)), j, sizes[ANTENNAS, m])
            for index in range(sets if i < streams else 0):
                row = one(rows, index)
                source = row_of(one(state.rx_analog, m), i) if shape.hybrid else row
                combine(row_of(one(combiners, index * users + m), i), spread(0.0), source, energy(row) > 0.0)
                if shape.hybrid:
                    selector[m, i, i] = join(1.0, 0.0)
        if refined and shape.hybrid:
            _fit_receiver(vectors, streams, float(sizes[ANTENNAS, m]), one(state.rx_analog, m), one(selector, m))
            assign(one(combiners, m), one(selector, m) @ one(state.rx_analog, m))
        if refined and m + 1 < users:
            for group in range(problem.groups):
                _take(
                    one(taken, group),
                    earlier,
                    some_rows(one(vectors, group % sets), 0, streams),
                    one(grams, group),
                    one(channel, group * users + m),
                )
            earlier += streams
        rewind(channel, mark)
    return combiners, selector


@kernel
def _singular_vectors(problem: Problem, grams: Stack, count: int) -> Stack:
    """As conjugated rows, from each group's HHᴴ: once for a hybrid design's whole band, and else for each group."""
    hybrid = problem.shape.hybrid
    pooled = zeros_like(one(grams, 0)) if hybrid else copy(grams)
    if hybrid:
        for group in range(problem.groups):
            combine(pooled, spread(1.0), one(grams, group), share(problem, group))
        add_up_band(problem, pooled)
    else:
        average_in_subbands(problem, pooled, False)
    vectors = empty(grams.arena, pooled.count, count, grams.rows)
    mark = top(vectors)
    for index in range(pooled.count):
        assign(one(vectors, index), leading_eigenvectors(one(pooled, index), count))
        rewind(vectors, mark)
    return vectors


@kernel
def _fit_receiver(vectors: Stack, streams: int, antennas: float, analog: Stack, selector: Stack) -> None:
    """`vectors` are strongest first, whereas the streams' chains are weakest first."""
    for _ in range(RX_SPAN_ITERATIONS):
        projected = (analog @ vectors.H) @ vectors
        for i in range(vectors.rows):
            has_direction = energy(row_of(vectors, streams - 1 - i if i < streams else i)) > 0.0
            for j in range(analog.columns):
                is_trusted = has_direction * (abs2(projected[i, j]) > NO_PHASE)
                analog[i, j] = replaced_where(is_trusted, sgn(projected[i, j]), analog[i, j])
    nearest = solve(gram(analog), analog @ vectors.H, spread(RX_SPAN_LOADING * antennas))
    for i in range(streams):
        for j in range(analog.rows):
            selector[i, j] = conj(nearest[j, streams - 1 - i]) * math.sqrt(antennas)


@kernel
def _set_gram(out: Stack, channel: Stack, taken: Stack) -> None:
    """H (I − QᴴQ) Hᴴ."""
    mark = top(out)
    assign(out, gram(channel))
    if taken.rows:
        combine(out, spread(1.0), gram(channel @ taken.H), spread(-1.0))
    rewind(out, mark)


@kernel
def _take(taken: Stack, earlier: int, leading: Stack, left: Stack, channel: Stack) -> None:
    """Add a user's rows to Q. `left` is that user's Gram matrix."""
    mark = top(taken)
    rows = leading @ channel
    before = some_rows(taken, 0, earlier)
    combine(rows, spread(1.0), (rows @ before.H) @ before, spread(-1.0))
    factor = cholesky((leading @ left) @ leading.H, spread(float(taken.rows)))
    assign(some_rows(taken, earlier, leading.rows), invert_lower(factor) @ rows)
    rewind(taken, mark)


@kernel
def matched_beams(problem: Problem, seen: Stack) -> Stack:
    """[users × streams, tx], from each stream's row of FH on every subcarrier. It may use up `seen`."""
    beams = _dominant_rows(problem, seen) if problem.shape.is_wideband else regroup(seen, 1)
    for k in range(beams.rows):
        _normalise(row_of(beams, k))
        scale(row_of(beams, k), problem.priorities[0, k].real > 0.0)
    overlap = gram(beams)
    for k in range(beams.rows):
        own = spread(1.0)
        for earlier in range(k):
            own *= 1.0 - (abs2(overlap[k, earlier]) > PARALLEL)
        scale(row_of(beams, k), own)
    return beams


@kernel
def _dominant_rows(problem: Problem, seen: Stack) -> Stack:
    """By power iterations over the band, from the strongest subcarrier's row."""
    groups = regroup(seen, problem.groups)
    beams = zeros_like(one(groups, 0))
    for k in range(beams.rows):
        mark = top(beams)
        beam = row_of(beams, k)
        most = spread(-1.0)
        for group in range(problem.groups):
            gain = energy(row_of(one(groups, group), k)) * share(problem, group)
            copy_where(gain > most, row_of(one(groups, group), k), beam)
            most = maximum(most, gain)
        rank = (1.0 - (most < max_lanes(most))) * (1000.0 - lane_numbers())  # of equals, the first lane wins
        scale(beam, 1.0 - (rank < max_lanes(rank)))
        add_up_band(problem, beam)
        for _ in range(POWER_ITERATIONS):
            _normalise(beam)
            total = zeros_like(beam)
            inner = top(beams)
            for group in range(problem.groups):
                row = row_of(one(groups, group), k)
                combine(total, spread(1.0), (beam @ row.H) @ row, share(problem, group))
                rewind(beams, inner)
            add_up_band(problem, total)
            assign(beam, total)
        rewind(beams, mark)
    return beams


@kernel
def _normalise(row: Stack) -> None:
    """Scale a row to unit norm, or to zero if it has next to none."""
    norm2 = energy(row)
    scale(row, (norm2 > TINY) / sqrt(maximum(norm2, TINY)))
