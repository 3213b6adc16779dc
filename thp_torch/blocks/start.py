"""The initialisation: analog parts matched to each user's strongest directions."""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.initial_combiners import (
    fitted_receivers,
    has_direction,
    matched_beams,
    own_rows,
    receive_directions,
    selector,
)
from thp_torch.blocks.order import best_order, paper_order
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, per_sample
from thp_torch.blocks.step_sizes import RELEASED_START, StartSettings
from thp_torch.blocks.steps import reduce
from thp_torch.structure.streams import split_streams
from thp_torch.support.linalg import cholesky, dft, invert_lower, phase_or, root, solve
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import abs2, take_rows

TX_SPAN_ITERATIONS = 6
TX_SPAN_LOADING = 0.02
LEAST_BENT = 1e-6  # a limit on the learned exponents, so that a blocked user's power neither overflows nor vanishes
WIRING_PASSES = 2
WIRING_ITERATIONS = 3


def matched_start(problem: Problem, order: str | Tensor) -> State:
    """BCD's initialisation: F and T matched to the channel, P = I in the paper's units, and U = I. Step 5 finds W."""
    rows, analog = receive_directions(problem)
    matched = matched_beams(problem, own_rows(problem, rows, analog))
    scale = problem.noise_scale / problem.noise
    digital = selector(problem, rows) * (scale / scale.amax(-1, keepdim=True).detach())[..., None, None]
    tx_analog = _tx_analog(problem, matched) if problem.hybrid else _no_tx_analog(problem)
    state = _in_order(problem, _unsolved(problem, digital, analog, tx_analog), order)
    if problem.hybrid:  # the sweep visits T's columns in the encoding order of the first live subcarrier
        first_live = problem.is_live.long().argmax(-1, keepdim=True)
        columns = take_rows(matched, take_rows(state.order, first_live))
        state = replace(state, tx_analog=_tx_analog(problem, columns))
    return state


def accelerated_start(problem: Problem, order: str | Tensor, settings: StartSettings = RELEASED_START) -> State:
    """An initialisation that allows for interference and power. W and U are left for the first solve.

    T leans towards zero-forcing. A direction of gain λ, of a user whose mean gain is μ, gets the power
    λ / (λ + D) · (a / μ^p)^(1 / (p + 1)), a smooth water-filling that `settings` can bend.
    P then mixes each user's directions, because THP does best on streams of equal gain, and the unmixed directions are
    a saddle point. The rate needs no mixing, and may drop a direction.
    """
    compiled = problem.compiled and problem.compiled.start(settings)
    rx_digital, rx_analog, tx_analog = compiled or start_matrices(problem, settings)
    state = _unsolved(problem, rx_digital, rx_analog, tx_analog)
    if isinstance(order, str) and order == "greedy":  # each solve takes that order anew
        return state
    return _in_order(problem, state, order)


def start_matrices(problem: Problem, settings: StartSettings) -> tuple[Tensor, Tensor, Tensor]:
    """P, F and T of `accelerated_start`."""
    rows, analog = receive_directions(problem, settings.refined)
    if settings.refined and problem.hybrid:
        analog, digital = fitted_receivers(problem, rows, analog)
        combiners = digital @ analog
    else:
        digital = selector(problem, rows)
        combiners = own_rows(problem, rows, analog) if problem.hybrid else digital
    matched = matched_beams(problem, combiners)
    matched = solve(matched @ matched.mH, matched, per_sample(settings.beam_loading, matched[..., 0, 0]))
    chain_energy = problem.chain_energy[:, None, None]
    gain = problem.shared(abs2(combiners @ problem.channel).sum(-1, keepdim=True), live_only=True)
    gain = gain / chain_energy + tiny(combiners)
    digital = digital * root(_initial_powers(problem, gain, settings) / chain_energy)
    if problem.feedback and problem.objective.exponent:
        digital = _evening_rotation(problem, gain, per_sample(settings.evening, gain)) @ digital
    tx_analog = _tx_analog(problem, matched, settings.refined) if problem.hybrid else _no_tx_analog(problem)
    return digital, analog, tx_analog


def _initial_powers(problem: Problem, gain: Tensor, settings: StartSettings) -> Tensor:
    """The smooth water-filling of `accelerated_start`, from each direction's `gain` [S, K, users, streams, 1]."""
    streams = problem.system.user_streams
    objective = problem.objective
    knee = per_sample(settings.knee, gain)
    sharpness = per_sample(settings.sharpness, gain)
    tilt = per_sample(settings.tilt, gain)
    user_mean = gain.sum(-2, keepdim=True) / problem.counts(streams)[:, None, None]
    filled = gain / (gain + knee * sum(streams))
    lean = -objective.exponent / (objective.exponent + 1)  # the exponent by which weak users get more
    bend = (filled + LEAST_BENT) ** (sharpness - 1) * (user_mean + LEAST_BENT) ** ((tilt - 1) * lean)
    power = filled * user_mean**lean * bend
    if objective.priorities is None:
        return power
    least = max(tiny(gain) ** 3, torch.finfo(gain.dtype).tiny)  # a root of zero has no derivative
    priorities = split_streams(objective.priorities[..., None], streams) + least
    return power * priorities ** (1 / (objective.exponent + 1))


def _evening_rotation(problem: Problem, gain: Tensor, exponent: Tensor) -> Tensor:
    """A unitary mix that gives a user's streams nearly equal MSE under THP; for two streams and ¼, exactly.

    It is the DFT with direction j weighted by (1 + λ_j / D)^−exponent, and its rows then made orthonormal in turn.
    """
    streams = problem.system.user_streams
    mixing = dft(max(streams), max(streams), problem.counts(streams)[:, None, None], gain)
    mixing = mixing * problem.mask(streams, streams) * (1 + gain.mT / sum(streams)) ** -exponent
    return invert_lower(cholesky(mixing @ mixing.mH)) @ mixing


def matched_analog(problem: Problem) -> tuple[Tensor, Tensor]:
    """T and F of BCD's initialisation, for the designs that keep them."""
    rows, analog = receive_directions(problem)
    return _tx_analog(problem, matched_beams(problem, own_rows(problem, rows, analog))), analog


def _tx_analog(problem: Problem, matched: Tensor, refined: bool = False) -> Tensor:
    """T from the beams' phases. Spare chains take the phases of the beams' remainder, and then DFT columns."""
    antennas = problem.system.tx_antennas
    chains = problem.system.tx_chains
    if matched.shape[-2] > chains:  # the streams that are served get the chains
        served_first = (~has_direction(matched)[..., 0]).argsort(dim=-1, stable=True)
        matched = take_rows(matched, served_first)
    columns = matched.mH[..., :chains]
    if columns.shape[-1] < chains:
        nearest = columns.abs().mean(-2, keepdim=True) * phase_or(columns, columns.new_zeros(()))
        remainder = columns - nearest
        columns = torch.nn.functional.pad(torch.cat([columns, remainder], -1), (0, chains))[..., :chains]
    phases = phase_or(columns, dft(antennas, chains, antennas, matched))
    if problem.wiring is not None:
        return _fitted_to_wiring(phases * problem.wiring, matched, problem.wiring)
    if not refined:
        return phases
    # W can mix the chains, so each need only lie near the span of all beams: project on that, and take the phases.
    back = solve(matched @ matched.mH, matched, TX_SPAN_LOADING).mH
    has_beam = torch.nn.functional.pad(has_direction(matched).mT, (0, chains))[..., :chains]
    for _ in range(TX_SPAN_ITERATIONS):
        phases = phase_or(back @ (matched @ phases) * has_beam, phases)
    return phases


def _fitted_to_wiring(analog: Tensor, matched: Tensor, wiring: Tensor) -> Tensor:
    """A panel's beam is wide, and can serve several streams at once. Each chain in turn takes the phases t that add
    most to log det(I + EEᴴ), with E = GT scaled to suit: t ← phases of Gᴴ (I + EEᴴ)⁻¹ G t, without its own column.
    """
    columns = list(analog.split(1, -1))
    scale = (wiring.shape[-1] / 2 / wiring.sum(0).to(analog.dtype.to_real())).sqrt()
    for _ in range(WIRING_PASSES):
        for j, wired in enumerate(wiring.split(1, -1)):
            without_own = scale.index_fill(0, scale.new_tensor(j).long(), 0)
            others = matched @ torch.cat(columns, -1) * without_own
            whitened = invert_lower(cholesky(others @ others.mH, 1.0)) @ matched
            for _ in range(WIRING_ITERATIONS):
                columns[j] = phase_or(whitened.mH @ (whitened @ columns[j]), columns[j]) * wired
    return torch.cat(columns, -1)


def _no_tx_analog(problem: Problem) -> Tensor:
    """T = I, for a digital design."""
    like = problem.channel
    return torch.eye(problem.system.tx_antennas, dtype=like.dtype, device=like.device).expand(like.shape[0], 1, -1, -1)


def _unsolved(problem: Problem, digital: Tensor, analog: Tensor, tx_analog: Tensor) -> State:
    """A state with this P, F and T, U = I, and no W yet."""
    system = problem.system
    like = problem.channel
    batch = like.shape[:2]
    total = system.total_streams
    if problem.start_probe is not None:
        digital = digital * problem.start_probe.to(like.dtype.to_real())
    order = torch.arange(total, device=like.device).expand(*batch, -1)
    feedback = torch.eye(total, dtype=like.dtype, device=like.device).expand(*batch, -1, -1)
    tx_digital = like.new_zeros(*batch, system.tx_chains, total)
    objective = torch.full_like(problem.power, total)
    return State(digital, analog, tx_analog, order, tx_digital, feedback, objective)


def _in_order(problem: Problem, state: State, order: str | Tensor) -> State:
    """The state with the order that is given, or that the rule of this name picks."""
    if isinstance(order, Tensor):
        return replace(state, order=order)
    if order == "paper":
        return replace(state, order=paper_order(problem))
    return replace(state, order=best_order(problem, reduce(problem, state), order))
