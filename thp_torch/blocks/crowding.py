"""The guard against strong feedback: which channels are to have no folded streams at all.

Users that stand close together have nearly parallel channels, and THP separates them by very strong feedback. That
amplifies the CSI error and spoils the pilots, so a linear design with fewer streams delivers more. The guard looks at
the channel and not at an iterate, because the feedback swings widely from one layer of a network to the next.
"""

import torch
from torch import Tensor

from thp_torch.blocks.coding import error_amplitude
from thp_torch.blocks.initial_combiners import receive_directions
from thp_torch.blocks.problem import Problem
from thp_torch.structure.streams import stack_streams
from thp_torch.support.linalg import cholesky, invert_lower
from thp_torch.support.tensors import abs2, diagonal

# Both were tuned on UMi, from 10 to 30 dB, with users within 10 m and with users anywhere.
MOST_FEEDBACK = 50.0  # a stream's feedback power, times the root of the CSI error's share of the noise
WEAK_ERROR = 0.15  # an MSE; a stream that keeps a lower one is worth its feedback


@torch.no_grad()
def is_crowded(problem: Problem) -> Tensor:
    """[S, K]: whether some stream would need strong feedback, and would be weak all the same.

    Let G hold the streams' rows of the channel behind each user's strongest directions, and A = I + GGᴴ / D. At equal
    powers and behind all the others, stream k has the MSE [A⁻¹]_kk and the feedback power A_kk [A⁻¹]_kk − 1.
    """
    streams = problem.system.user_streams
    directions = receive_directions(problem, in_turn=True)[0][..., : max(streams), :]
    rows = stack_streams(directions @ problem.channel, streams)
    if problem.objective.priorities is not None:
        rows = rows * (problem.objective.priorities[..., None] > 0)
    gram = rows @ rows.mH / sum(streams)
    errors = abs2(invert_lower(cholesky(gram, 1.0))).sum(-2)
    feedback_power = problem.shared((1 + diagonal(gram)) * errors - 1, live_only=True)
    needs_strong_feedback = feedback_power * error_amplitude(problem)[:, None, None] > MOST_FEEDBACK
    is_weak = problem.shared(errors, live_only=True) > WEAK_ERROR
    return (needs_strong_feedback & is_weak).any(-1)
