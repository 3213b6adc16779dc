"""A Doppler shift rotates the phase of a user's symbols during the slot. The data shows by how much, with no pilots.

THP needs this more than a linear design does. A folded stream arrives as its symbol plus an offset of several periods
of the modulo, and a small phase rotation of that large offset is a large error.
"""

import math

import torch
from torch import Tensor

from thp_torch.support.tensors import abs2

MOST_ROTATION = 0.6  # in radians, from the pilots to the furthest symbol
COARSE_STEP = 2.0  # of the first search; a step of 2π moves a typical estimate by one point
COARSE_STEPS = 16  # on each side of zero
FINE_STEPS = 4  # on each side of the first search's result; together they cover one coarse step
CLEAR_LATTICE = 12.0  # the log-likelihood ratio of a lattice against noise, from which a stream's rotation is trusted
MOST_SYMBOLS = 1024  # of each stream, that the search looks at


@torch.no_grad()
def doppler_rotation(estimates: Tensor, times: Tensor, qam: Tensor, is_sent: Tensor) -> Tensor:
    """[..., streams]: for each stream of a user, the θ that puts estimates · e^(−jθt) nearest to its QAM's lattice.

    A stream that is too noisy to show its lattice takes the θ of the user's clearest stream, or 0 if none is clear.

    The modulo's shifts lie on the same lattice, so `estimates` [..., streams, N] are those before the modulo. `is_sent`
    is shaped alike, and `qam` is [..., streams]. `times` [N] holds each symbol's t, from −1 to 1, with 0 at the pilots.
    """
    stride = math.ceil(len(times) / MOST_SYMBOLS)
    times = times[::stride].float()
    is_sent = is_sent[..., ::stride]
    spacing = (6 / (qam - 1)).sqrt()[..., None]
    points = (estimates[..., ::stride] * is_sent * (2 * math.pi / spacing)).to(torch.complex64)
    count = is_sent.sum(-1, keepdim=True).clamp(min=1)
    real = points.real.contiguous()
    imaginary = points.imag.contiguous()
    weights = is_sent.float().contiguous()

    def lattice_score(rotation: Tensor) -> Tensor:
        """1 on the lattice, whose points are at odd multiples of π, and 0 for noise."""
        angles = rotation * times
        cosine = angles.cos()  # real arithmetic is vectorised, and torch's complex exponential is not
        sine = angles.sin()
        rotated_real = real * cosine + imaginary * sine
        rotated_imaginary = imaginary * cosine - real * sine
        cosines = (rotated_real.cos() + rotated_imaginary.cos()) * weights
        return -cosines.sum(-1, keepdim=True) / (2 * count)

    typical_size = (abs2(points).sum(-1, keepdim=True) / count).sqrt()
    step = COARSE_STEP / typical_size.clamp(min=1)
    best = torch.zeros_like(step)
    best_score = torch.zeros_like(step)
    for steps in (COARSE_STEPS, FINE_STEPS):
        centre = best
        for place in range(-steps, steps + 1):
            rotation = (centre + place * step).clamp(-MOST_ROTATION, MOST_ROTATION)
            score = lattice_score(rotation)
            best = rotation.where(score > best_score, best)
            best_score = score.maximum(best_score)
        step = step / (2 * FINE_STEPS)

    evidence = 2 * count * best_score.square()
    of_clearest_stream = best.gather(-2, evidence.argmax(-2, keepdim=True))
    best = best.where(evidence > CLEAR_LATTICE, of_clearest_stream)
    is_any_clear = evidence.amax(-2, keepdim=True) > CLEAR_LATTICE
    return best.where(is_any_clear, 0)[..., 0]
