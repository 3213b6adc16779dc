"""The initial receive combiners, from each user's singular vectors, and the transmit beams that match them."""

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.structure.streams import stack_streams
from thp_torch.support.linalg import cholesky, dft, invert_lower, leading_eigenvectors, phase_or, solve
from thp_torch.support.precision import tiny, tolerances
from thp_torch.support.tensors import abs2, identity_like, take_rows

POWER_ITERATIONS = 5
RX_SPAN_ITERATIONS = 3
RX_SPAN_LOADING = 1e-3


def strongest_rows(problem: Problem) -> Tensor:
    """[samples, subcarriers, D, tx]: each stream's channel behind an initial combiner of unit norm."""
    rows, analog = receive_directions(problem)
    combiners = _unit_rows(analog * has_direction(rows) if problem.hybrid else rows)
    streams = problem.system.user_streams
    return stack_streams(combiners[..., : max(streams), :] @ problem.channel, streams)


def receive_directions(problem: Problem, in_turn: bool = False) -> tuple[Tensor, Tensor]:
    """Each user's conjugated left singular vectors as rows, and F.

    The streams' rows come first, weaker before stronger; spare RF chains take the next strongest.
    """
    system = problem.system
    channel = problem.channel
    vectors = _singular_vectors_in_turn(problem) if in_turn else _singular_vectors(problem, channel @ channel.mH)
    chain = torch.arange(vectors.shape[-1], device=channel.device)
    streams = problem.counts(system.user_streams).long()[:, None]
    present = problem.mask(system.user_chains, system.user_antennas)
    strength_rank = torch.where(chain < streams, streams - 1 - chain, chain)
    rows = take_rows(vectors.mH, strength_rank) * present
    if not problem.hybrid:
        return rows, (identity_like(rows) * present).expand(rows.shape[0], 1, -1, -1, -1)
    antennas = problem.counts(system.user_antennas)[:, None, None]
    fallback = dft(present.shape[1], present.shape[2], antennas, rows) * present
    return rows, phase_or(rows, fallback)


def _singular_vectors(problem: Problem, gram: Tensor) -> Tensor:
    """[..., rx, rx_chains], from HHᴴ. In a hybrid design all subcarriers share them, as they share F."""
    pooled = gram.sum(1, keepdim=True) if problem.hybrid else problem.shared(gram)
    return leading_eigenvectors(pooled, max(problem.system.user_chains))


def _singular_vectors_in_turn(problem: Problem) -> Tensor:
    """The singular vectors of each user's channel, after the earlier users' streams are projected out.

    Two users at one place then begin on different directions. With the same directions they would start at a saddle
    point.
    """
    # rows Q, with I − QᴴQ = (I + GᴴG / D)⁻¹ for the earlier rows G
    taken = problem.channel[:, :, 0, :0]
    found = []
    for m, streams in enumerate(problem.system.user_streams):
        channel = problem.channel[:, :, m]
        left = channel - channel @ taken.mH @ taken
        gram = left @ channel.mH
        found.append(_singular_vectors(problem, (gram + gram.mH) / 2))
        leading = found[-1][..., :streams]
        factor = cholesky(leading.mH @ gram @ leading, float(problem.system.total_streams))
        taken = torch.cat([taken, invert_lower(factor) @ leading.mH @ left], -2)
    return torch.stack(found, 2)


def fitted_receivers(problem: Problem, rows: Tensor, analog: Tensor) -> tuple[Tensor, Tensor]:
    """F with each chain moved towards the span of all `rows`, and the P behind it that comes nearest to each row."""
    for _ in range(RX_SPAN_ITERATIONS):
        analog = phase_or(analog @ rows.mH @ rows * has_direction(rows), analog)
    streams = problem.system.user_streams
    antennas = problem.chain_energy
    wanted = rows[..., : max(streams), :] * problem.mask(streams, problem.system.user_antennas)
    digital = solve(analog @ analog.mH, analog @ wanted.mH, RX_SPAN_LOADING * antennas).mH
    return analog, digital * antennas.sqrt()[:, None, None]


def own_rows(problem: Problem, rows: Tensor, analog: Tensor) -> Tensor:
    """Each stream's row of F, or zeros if the stream has no direction."""
    streams = problem.system.user_streams
    return (analog * has_direction(rows))[..., : max(streams), :] * problem.mask(streams, problem.system.user_antennas)


def selector(problem: Problem, rows: Tensor) -> Tensor:
    """The P that gives each stream its own direction: I behind F, the directions themselves without."""
    system = problem.system
    leading = rows[..., : max(system.user_streams), :]
    if not problem.hybrid:
        return leading * problem.mask(system.user_streams, system.user_antennas)
    present = problem.mask(system.user_streams, system.user_chains)
    return identity_like(present.to(rows.dtype)) * present


def matched_beams(problem: Problem, combiners: Tensor) -> Tensor:
    """[samples, 1, D, tx]: each stream's row of FH at unit norm, or zero if it has no direction of its own.

    Over several subcarriers it is the dominant direction of those rows.
    """
    streams = problem.system.user_streams
    seen = stack_streams(combiners @ problem.channel, streams).transpose(1, 2)  # [samples, D, subcarriers, tx]
    strongest = abs2(seen).sum(-1).argmax(-1, keepdim=True)
    beam = take_rows(seen, strongest)
    for _ in range(POWER_ITERATIONS if seen.shape[2] > 1 else 0):
        beam = _unit_rows(beam) @ seen.mH @ seen
    beams = _unit_rows(beam).transpose(1, 2)
    if problem.objective.priorities is not None:
        beams = beams * (problem.objective.priorities[..., None] > 0)
    overlaps = abs2(beams.detach() @ beams.detach().mH).tril(-1)  # with each earlier beam
    is_repeated = (overlaps > tolerances(beams).parallel).any(-1, keepdim=True)
    return beams * ~is_repeated


def has_direction(rows: Tensor) -> Tensor:
    """[..., rows, 1]: whether a row is not all zeros."""
    return abs2(rows).sum(-1, keepdim=True) > 0


def _unit_rows(rows: Tensor) -> Tensor:
    """Each row at unit norm, or zero if its norm is negligible."""
    norm2 = abs2(rows).sum(-1, keepdim=True)
    return rows * (norm2 > tiny(rows)) * norm2.clamp(min=tiny(rows)).rsqrt()
