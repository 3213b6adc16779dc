"""Where the iterations begin: analog parts matched to each user's strongest directions."""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.order import best_order, paper_order
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, per_sample
from thp_torch.blocks.step_sizes import RELEASED_START, StartSettings
from thp_torch.blocks.steps import reduce
from thp_torch.support.linalg import ROUNDING, TINY, cholesky, dft, invert_lower, leading_eigenvectors, phase_or, solve
from thp_torch.support.tensors import abs2, identity_like, split_streams, stack_streams, take_rows

PARALLEL = 1 - 1e-10  # squared cosine above which two beams are the same
POWER_ITERATIONS = 5
WIRING_PASSES, WIRING_ITERATIONS = 2, 3


def matched_start(problem: Problem, order: str | Tensor) -> State:
    """BCD's start: F and T matched to the channel, P = I in the paper's units, and U = I. W is left for step 5."""
    rows, analog = _receive_directions(problem)
    matched = _matched_beams(problem, rows, analog)
    scale = problem.unit / problem.noise
    digital = _selector(problem, rows) * (scale / scale.amax(-1, keepdim=True).detach())[..., None, None]
    state = _in_order(problem, _unsolved(problem, digital, analog, matched), order)
    if problem.hybrid:  # the sweep visits T's columns in encoding order
        state = replace(state, tx_analog=_tx_analog(problem, take_rows(matched, state.order[:, :1])))
    return state


def accelerated_start(problem: Problem, order: str | Tensor, settings: StartSettings = RELEASED_START) -> State:
    """A start that knows about interference and power. W and U are left for the first solve.

    T leans towards zero-forcing. A direction of gain λ, of a user whose mean gain is μ, gets the power
    λ / (λ + D) · (a / μ^p)^(1 / (p + 1)), a smooth water-filling that `settings` can bend.
    P then mixes a user's directions, as THP does best on
    streams of equal gain and unmixed ones are a saddle point. The rate needs no mixing, and may drop a direction.
    """
    rows, analog = _receive_directions(problem, settings.in_turn)
    matched, goal = _matched_beams(problem, rows, analog), problem.goal
    matched = solve(matched @ matched.mH, matched, per_sample(settings.beam_loading, matched[..., 0, 0]))
    streams = problem.system.user_streams
    counts, chain_energy = problem.counts(streams)[:, None, None], problem.chain_energy[:, None, None]
    digital = _selector(problem, rows)
    listening = analog * _has_direction(rows) if problem.hybrid else analog
    gain = abs2(digital @ listening @ problem.channel).sum(-1, keepdim=True) / chain_energy + TINY
    mean = gain.sum(-2, keepdim=True) / counts
    knee, sharpness, tilt = (per_sample(x, gain) for x in (settings.knee, settings.sharpness, settings.tilt))
    power = (gain / (gain + knee * sum(streams))) ** sharpness * mean ** (-tilt * goal.exponent / (goal.exponent + 1))
    if goal.priorities is not None:
        power = power * (split_streams(goal.priorities[..., None], streams) + TINY**3) ** (1 / (goal.exponent + 1))
    digital = digital * (power / chain_energy).sqrt()
    if problem.feedback and goal.exponent:
        digital = _evening_rotation(problem, gain, per_sample(settings.evening, gain)) @ digital
    state = _unsolved(problem, digital, analog, matched)
    return state if isinstance(order, str) and order == "greedy" else _in_order(problem, state, order)


def _evening_rotation(problem: Problem, gain: Tensor, exponent: Tensor) -> Tensor:
    """A unitary mix that gives a user's streams nearly equal MSE under THP; for two streams and ¼, exactly.

    It is the DFT with direction j weighted by (1 + λ_j / D)^−exponent, and its rows then made orthonormal in turn.
    """
    streams = problem.system.user_streams
    mixing = dft(max(streams), max(streams), problem.counts(streams)[:, None, None], gain)
    mixing = mixing * problem.mask(streams, streams) * (1 + gain.mT / sum(streams)) ** -exponent
    return invert_lower(cholesky(mixing @ mixing.mH)) @ mixing


def matched_analog(problem: Problem) -> tuple[Tensor, Tensor]:
    """T and F of BCD's start, for the designs that keep them."""
    rows, analog = _receive_directions(problem)
    return _tx_analog(problem, _matched_beams(problem, rows, analog)), analog


def strongest_rows(problem: Problem) -> Tensor:
    """[samples, subcarriers, D, tx]: each stream's channel behind a combiner of unit norm, as the starts see it."""
    rows, analog = _receive_directions(problem)
    combiners = _unit_rows(analog * _has_direction(rows) if problem.hybrid else rows)
    streams = problem.system.user_streams
    return stack_streams(combiners[..., : max(streams), :] @ problem.channel, streams)


def _receive_directions(problem: Problem, in_turn: bool = False) -> tuple[Tensor, Tensor]:
    """Each user's conjugated left singular vectors as rows, and F.

    The streams' rows come first, weaker before stronger; spare RF chains take the next strongest.
    """
    system, channel = problem.system, problem.channel
    vectors = _singular_vectors_in_turn(problem) if in_turn else _singular_vectors(problem, channel @ channel.mH)
    chain = torch.arange(vectors.shape[-1], device=channel.device)
    streams = problem.counts(system.user_streams).long()[:, None]
    present = problem.mask(system.user_chains, system.user_antennas)
    rows = take_rows(vectors.mH, torch.where(chain < streams, streams - 1 - chain, chain)) * present
    if not problem.hybrid:
        return rows, (identity_like(rows) * present).expand(len(rows), 1, -1, -1, -1)
    antennas = problem.counts(system.user_antennas)[:, None, None]
    return rows, phase_or(rows, dft(present.shape[1], present.shape[2], antennas, rows) * present, ROUNDING)


def _singular_vectors(problem: Problem, gram: Tensor) -> Tensor:
    """[..., rx, rx_chains], from HHᴴ. Behind F, all subcarriers share them."""
    return leading_eigenvectors(gram.sum(1, keepdim=True) if problem.hybrid else gram, max(problem.system.user_chains))


def _singular_vectors_in_turn(problem: Problem) -> Tensor:
    """Those of what each user's channel has left beside the streams of the users before it.

    Two users at one place then begin on different directions. On the same ones they would sit at a saddle point.
    """
    taken, found = problem.channel[:, :, 0, :0], []  # rows Q, with I − QᴴQ = (I + GᴴG / D)⁻¹ for the earlier rows G
    for m, streams in enumerate(problem.system.user_streams):
        channel = problem.channel[:, :, m]
        left = channel - channel @ taken.mH @ taken
        gram = left @ channel.mH
        found.append(_singular_vectors(problem, (gram + gram.mH) / 2))
        leading = found[-1][..., :streams]
        factor = cholesky(leading.mH @ gram @ leading, float(problem.system.total_streams))
        taken = torch.cat([taken, invert_lower(factor) @ leading.mH @ left], -2)
    return torch.stack(found, 2)


def _selector(problem: Problem, rows: Tensor) -> Tensor:
    """The P that gives each stream its own direction: I behind F, the directions themselves without."""
    system = problem.system
    leading = rows[..., : max(system.user_streams), :]
    if not problem.hybrid:
        return leading * problem.mask(system.user_streams, system.user_antennas)
    present = problem.mask(system.user_streams, system.user_chains)
    return identity_like(present.to(rows.dtype)) * present


def _matched_beams(problem: Problem, rows: Tensor, analog: Tensor) -> Tensor:
    """[samples, 1, D, tx]: each stream's row of FH at unit norm, or zero if it has no direction of its own.

    Over several subcarriers it is the dominant direction of those rows.
    """
    streams = problem.system.user_streams
    seen = (analog @ problem.channel * _has_direction(rows))[..., : max(streams), :]
    seen = stack_streams(seen, streams).transpose(1, 2)  # [samples, D, subcarriers, tx]
    strongest = abs2(seen).sum(-1).argmax(-1, keepdim=True)
    beam = take_rows(seen, strongest)
    for _ in range(POWER_ITERATIONS if seen.shape[2] > 1 else 0):
        beam = _unit_rows(beam) @ seen.mH @ seen
    beams = _unit_rows(beam).transpose(1, 2)
    if problem.goal.priorities is not None:
        beams = beams * (problem.goal.priorities[..., None] > 0)
    repeated = (abs2(beams.detach() @ beams.detach().mH).tril(-1) > PARALLEL).any(-1, keepdim=True)
    return beams * ~repeated


def _has_direction(rows: Tensor) -> Tensor:
    return abs2(rows).sum(-1, keepdim=True) > 0


def _unit_rows(rows: Tensor) -> Tensor:
    norm2 = abs2(rows).sum(-1, keepdim=True)
    return rows * (norm2 > TINY) * norm2.clamp(min=TINY).rsqrt()


def _tx_analog(problem: Problem, matched: Tensor) -> Tensor:
    """The phases of the beams. Spare chains take the phases of what those miss, and then DFT columns."""
    antennas, chains = problem.system.tx_antennas, problem.system.tx_chains
    if matched.shape[-2] > chains:  # the streams that are served get the chains
        matched = take_rows(matched, (~_has_direction(matched)[..., 0]).argsort(dim=-1, stable=True))
    wanted = matched.mH
    missed = wanted - wanted.abs().mean(-2, keepdim=True) * phase_or(wanted, wanted.new_zeros(()), ROUNDING)
    columns = torch.nn.functional.pad(torch.cat([wanted, missed], -1), (0, chains))[..., :chains]
    phases = phase_or(columns, dft(antennas, chains, antennas, matched), ROUNDING)
    return phases if problem.wiring is None else _fitted_to_wiring(phases * problem.wiring, matched, problem.wiring)


def _fitted_to_wiring(analog: Tensor, matched: Tensor, wiring: Tensor) -> Tensor:
    """A panel's beam is wide, and can serve several streams at once. Each chain in turn takes the phases t that add
    most to log det(I + EEᴴ), with E = GT scaled to suit: t ← phases of Gᴴ (I + EEᴴ)⁻¹ G t, without its own column.
    """
    columns, scale = list(analog.split(1, -1)), (wiring.shape[-1] / 2 / wiring.sum(0).double()).sqrt()
    for _ in range(WIRING_PASSES):
        for j, wired in enumerate(wiring.split(1, -1)):
            others = matched @ torch.cat(columns, -1) * scale.index_fill(0, scale.new_tensor(j).long(), 0)
            whitened = invert_lower(cholesky(others @ others.mH, 1.0)) @ matched
            for _ in range(WIRING_ITERATIONS):
                columns[j] = phase_or(whitened.mH @ (whitened @ columns[j]), columns[j], ROUNDING) * wired
    return torch.cat(columns, -1)


def _unsolved(problem: Problem, digital: Tensor, analog: Tensor, matched: Tensor) -> State:
    system, like = problem.system, problem.channel
    batch, total = like.shape[:2], system.total_streams
    if problem.hybrid:
        tx_analog = _tx_analog(problem, matched)
    else:
        tx_analog = torch.eye(system.tx_antennas, dtype=like.dtype, device=like.device).expand(len(like), 1, -1, -1)
    order = torch.arange(total, device=like.device).expand(*batch, -1)
    feedback = torch.eye(total, dtype=like.dtype, device=like.device).expand(*batch, -1, -1)
    tx_digital, objective = (like.new_zeros(*batch, system.tx_chains, total), torch.full_like(problem.power, total))
    return State(digital, analog, tx_analog, order, tx_digital, feedback, objective)


def _in_order(problem: Problem, state: State, order: str | Tensor) -> State:
    if isinstance(order, Tensor):
        return replace(state, order=order)
    if order == "paper":
        return replace(state, order=paper_order(problem))
    return replace(state, order=best_order(problem, reduce(problem, state), order))
