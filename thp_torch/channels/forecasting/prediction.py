"""A predicted channel with its expected error, and the blend of several."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.linalg import TINY

SHARPNESS = 4  # a prediction's weight falls with this power of its score


class Prediction(NamedTuple):
    """A channel, and the squared error that it is expected to have."""

    channel: Tensor  # [users, subcarriers, rx, tx]
    error: Tensor  # [users]


class Candidate(NamedTuple):
    """A prediction, with the error by which the repairs of the soundings judge it."""

    channel: Tensor
    error: Tensor
    model_based_error: Tensor  # before any refinement, so that a refinement never changes which repairs are made


# Improves the forecast of some users' delay components. It is given their history, the variance of its noise and the
# number of its live entries for each user, how far ahead the forecast is, and that forecast. A last argument gives,
# when it is called, the same models' forecast of the last sounding from the earlier ones.
Refinement = Callable[[Tensor, Tensor, Tensor, float, Prediction, Callable[[], Prediction]], Prediction]


def blended(predictions: Sequence[Prediction], scores: Sequence[Tensor]) -> Prediction:
    """The weighted mean, where a low score is good. Unlike picking the best, it is smooth, and gains from several."""
    weights = (-SHARPNESS * (torch.stack(list(scores)) + TINY).log()).softmax(0)
    channels = torch.stack([each.channel for each in predictions])
    errors = torch.stack([each.error for each in predictions])
    return Prediction((weights[..., None, None, None] * channels).sum(0), (weights * errors).sum(0))
