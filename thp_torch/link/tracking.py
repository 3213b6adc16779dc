"""A Doppler shift turns a user's symbols during the slot. The data shows by how much, with no pilots.

THP needs this more than a linear design does. A folded stream arrives as its symbol plus a shift of several periods of
the modulo, and a small turn of that long vector is a large error.
"""

import math

import torch
from torch import Tensor

from thp_torch.support.tensors import abs2

MOST_TURN = 0.6  # in radians, from the pilots to the furthest symbol
# of the two searches; a step of 2π moves a typical estimate by one point
COARSE_STEP = 2.0
STEPS_EACH_WAY = (16, 4)
CLEAR_LATTICE = 12.0  # the log-likelihood ratio of a lattice against noise, from which a stream's turn is trusted
MOST_SYMBOLS = 1024  # of each stream, that the search looks at


@torch.no_grad()
def doppler_turn(estimates: Tensor, times: Tensor, qam: Tensor, is_sent: Tensor) -> Tensor:
    """[..., streams]: for each stream of one user, the θ that puts estimates · e^(−jθt) nearest to its QAM's lattice.

    A stream that is too noisy to show its lattice takes the θ of the user's clearest stream, or 0 if none is clear.

    The modulo's shifts lie on the same lattice, so `estimates` [..., streams, N] are those before the modulo. `is_sent`
    is shaped alike, and `qam` is [..., streams]. `times` [N] holds each symbol's t, from −1 to 1, with 0 at the pilots.
    """
    some = slice(None, None, math.ceil(len(times) / MOST_SYMBOLS))
    times = times[some].float()
    is_sent = is_sent[..., some]
    spacing = (6 / (qam - 1)).sqrt()[..., None]
    points = (estimates[..., some] * is_sent * (2 * math.pi / spacing)).to(torch.complex64)
    count = is_sent.sum(-1, keepdim=True).clamp(min=1)

    def nearness(turn: Tensor) -> Tensor:
        """1 on the lattice, whose points are at odd multiples of π, and 0 for noise."""
        turned = points * torch.polar(torch.ones_like(times), -turn * times)
        return -((turned.real.cos() + turned.imag.cos()) * is_sent).sum(-1, keepdim=True) / (2 * count)

    step = COARSE_STEP / (abs2(points).sum(-1, keepdim=True) / count).sqrt().clamp(min=1)
    best = torch.zeros_like(step)
    most = torch.zeros_like(step)
    for steps in STEPS_EACH_WAY:
        for turn in [(best + place * step).clamp(-MOST_TURN, MOST_TURN) for place in range(-steps, steps + 1)]:
            found = nearness(turn)
            best = turn.where(found > most, best)
            most = found.maximum(most)
        step = step / (2 * STEPS_EACH_WAY[-1])
    evidence = 2 * count * most.square()
    best = best.where(evidence > CLEAR_LATTICE, best.gather(-2, evidence.argmax(-2, keepdim=True)))
    return best.where(evidence.amax(-2, keepdim=True) > CLEAR_LATTICE, 0)[..., 0]
