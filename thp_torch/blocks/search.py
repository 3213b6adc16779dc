"""A sweep over the phases of T and F that tries each one's neighbours on a grid, with W and U following at their best.

With P held, the cost depends on K = I + G Π Gᴴ / c, where Π projects on the span of T.

T is swept chain by chain. Without chain t, K is K₀ = CCᴴ. With it, K = K₀ + uuᴴ / n, where u = G t⊥ / √c and
n = ‖t⊥‖², for the part t⊥ of t outside the other chains' span. One phase changes z = C⁻¹u and n by a few terms, and
the MSEs follow in O(D), so a sweep costs O(antennas). One phase of F changes the small EEᴴ by rank two.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, per_sample
from thp_torch.blocks.steps import factorise, reduce
from thp_torch.structure.streams import stack_streams, stream_owners
from thp_torch.support.linalg import ROUNDING, TINY, cholesky, invert_lower
from thp_torch.support.tensors import abs2, diagonal, energy, identity_like, take_rows

MARGIN = 1e-9  # a trial must be better by this share, so that rounding decides no tie
GOLDEN = (math.sqrt(5) - 1) / 2


def slack(temperature: float, trial: int) -> float:
    """The factor by which the cost may rise in this trial: annealing, with a fixed sequence in place of chance."""
    return 1 - MARGIN - temperature * math.log(1 - (trial * GOLDEN) % 1.0)


@torch.no_grad()
def search_sweep(problem: Problem, state: State, bits: int, temperature: float, first_trial: int) -> State:
    """One sweep of T and then of F. Trials are numbered from `first_trial`."""
    turns = [complex(math.cos(angle), math.sin(angle)) for angle in (2 * math.pi / 2**bits, -2 * math.pi / 2**bits)]
    trials = (
        (turn, slack(temperature, trial)) for trial, turn in enumerate(itertools.cycle(turns[:bits]), first_trial)
    )
    per_phase = len(turns[:bits])
    state = replace(state, tx_analog=_swept_tx(problem, state, trials, per_phase))
    return replace(state, rx_analog=_swept_rx(problem, state, trials, per_phase))


def _swept_tx(problem: Problem, state: State, trials: Iterator[tuple[complex, float]], per_phase: int) -> Tensor:
    """T after a trial of other values for each phase. With the other chains whitened once, a trial costs O(D²)."""
    reduced = reduce(problem, state)
    analog = state.tx_analog.clone()
    system = problem.system
    channels = take_rows(reduced.channels, state.order) * reduced.noise.rsqrt()
    loading = problem.ridge * system.tx_antennas
    for j, wired in enumerate(system.wiring.T):
        others = analog.index_fill(-1, torch.tensor(j, device=analog.device), 0)
        basis = others @ invert_lower(cholesky(others.mH @ others, loading)).mH
        seen = channels @ basis
        inverse = factorise(seen @ seen.mH, None).inverse
        columns = inverse @ (channels - seen @ basis.mH)  # z is this times t

        def cost(
            z: Tensor, inside: Tensor, inverse: Tensor = inverse, length: float = float(wired.sum()) + loading
        ) -> Tensor:
            outside = (length - abs2(inside).sum(-1, keepdim=True)).clamp(min=loading)
            return problem.objective.cost(_errors_with_chain(problem, inverse, z, outside), state.order)

        z = (columns @ analog[..., j, None])[..., 0]
        inside = (basis.mH @ analog[..., j, None])[..., 0]
        present = cost(z, inside)
        for i in wired.nonzero()[0].tolist():
            for turn, allowed in itertools.islice(trials, per_phase):
                change = analog[..., i, j, None] * (turn - 1)
                found = cost(z + change * columns[..., i], inside + change * basis[..., i, :].conj())
                is_taken = found < allowed * present
                change = change * per_sample(is_taken, change)
                present = found.where(is_taken, present)
                z = z + change * columns[..., i]
                inside = inside + change * basis[..., i, :].conj()
                analog[..., i, j] += change[..., 0]
    return analog


def _errors_with_chain(problem: Problem, inverse: Tensor, z: Tensor, outside: Tensor) -> Tensor:
    """The MSEs under K₀ + uuᴴ / n, from C⁻¹, z and n."""
    running = outside + abs2(z).cumsum(-1)
    if problem.feedback:  # each pivot grows by the ratio of two running sums
        return (
            diagonal(inverse).square()
            * torch.cat([outside.expand_as(running[..., :1]), running[..., :-1]], -1)
            / running
        )
    lost = abs2((inverse.mH @ z[..., None])[..., 0]) / running[..., -1:]
    return (abs2(inverse).sum(-2) - lost).clamp(min=ROUNDING)


def _swept_rx(problem: Problem, state: State, trials: Iterator[tuple[complex, float]], per_phase: int) -> Tensor:
    """F after a trial of other values for each phase. A trial changes E by a rank-one term."""
    reduced = reduce(problem, state)
    analog = state.rx_analog.clone()
    system = problem.system
    at_antennas = problem.channel @ (state.tx_analog @ reduced.whitener.mH)[:, :, None]
    whitened = take_rows(reduced.whitened, state.order)
    combiner = reduced.combiner.clone()
    digital = take_rows(stack_streams(state.rx_digital, system.user_streams), state.order)
    owners = stream_owners(system.user_streams, digital.device)[state.order]
    gram = whitened @ whitened.mH
    noise = reduced.noise[..., 0]

    def cost(gram: Tensor, noise: Tensor) -> Tensor:
        half = factorise(gram / noise[..., None], None if problem.feedback else identity_like(gram)).half
        return problem.objective.cost(abs2(half).sum(-2), state.order)

    present = cost(gram, noise)
    for m, (chains, antennas) in enumerate(zip(system.user_chains, system.user_antennas, strict=True)):
        for chain, antenna in itertools.product(range(chains), range(antennas)):
            row = at_antennas[:, :, m, antenna, None]
            own = state.rx_digital[:, :, m, :, chain]
            for turn, allowed in itertools.islice(trials, per_phase):
                change = analog[:, :, m, chain, antenna, None] * (turn - 1)
                column = (change * digital[..., chain] * (owners == m))[..., None]  # E changes by column · row
                cross = column @ (whitened @ row.mH + column * energy(row)[..., None, None] / 2).mH
                before = combiner[:, :, m, :, antenna]
                new_gram = gram + cross + cross.mH
                new_noise = noise + (abs2(before + change * own) - abs2(before)).sum(-1, keepdim=True)
                found = cost(new_gram, new_noise.clamp(min=TINY))
                is_taken = found < allowed * present
                present = found.where(is_taken, present)
                taken = per_sample(is_taken, noise)
                gram = new_gram.where(taken[..., None], gram)
                noise = new_noise.where(taken, noise)
                whitened = whitened + (column * taken[..., None]) @ row
                combiner[:, :, m, :, antenna] += change * own * taken
                analog[:, :, m, chain, antenna] += (change * taken)[..., 0]
    return analog
