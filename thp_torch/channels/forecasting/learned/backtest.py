"""Whether the learned forecast suits a user's channel, judged by how it would have predicted the last sounding.

The networks must not see that sounding. Their spectra fit any soundings that they were made from, also on channels
whose next sounding they predict badly.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from thp_torch.channels.forecasting.prediction import Prediction
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2

FEWEST_SOUNDINGS = 6  # on fewer the learned forecast does little harm, and the backtest would take too long
BACKTEST_COEFFICIENTS = 32  # the strongest ones, to save time
ENTRY_AXES = (1, 2, 3)

NOISE_DEVIATIONS = 2  # so many standard deviations of the noise's energy are not counted as prediction error
PRIOR_ENERGY = 2  # times the noise variance: a correction of less energy cannot be judged, and is kept


class Ramp(NamedTuple):
    """A weight that goes linearly from 0 to 1 between two values."""

    zero_at: float
    one_at: float

    def __call__(self, value: Tensor) -> Tensor:
        return ((value - self.zero_at) / (self.one_at - self.zero_at)).clamp(0, 1)


class Allowance(NamedTuple):
    """How a stated error is raised if the error on the last sounding was larger."""

    tolerated_ratio: float
    most_factor: float

    def factor(self, error: Tensor, stated_error: Tensor) -> Tensor:
        return (error / (self.tolerated_ratio * stated_error + TINY)).clamp(1, self.most_factor)


HELPS = Ramp(zero_at=0.3, one_at=0.65)  # of the best share of the correction; below 0.5 the whole of it does harm
IS_STEADY = Ramp(zero_at=2.5, one_at=1.5)  # of the learned forecast's error over the model-based one's stated error
IS_FAR_BETTER = Ramp(zero_at=0.8, one_at=0.6)  # of the same over the model-based one's actual error
FOR_LEARNED = Allowance(tolerated_ratio=1.5, most_factor=4)
FOR_MODEL_BASED = Allowance(tolerated_ratio=2, most_factor=2)  # its stated error is cross-validated already


class Backtest(NamedTuple):
    """What the last sounding says of the two forecasts. All fields are [users]."""

    weight: Tensor  # from 0 to 1: how much of the learned forecast to keep
    model_based_factor: Tensor  # at least 1: on the stated error
    learned_factor: Tensor

    @classmethod
    def of(cls, last: Tensor, model_based: Prediction, learned: Prediction, noise: Tensor, entries: Tensor) -> Self:
        """From both forecasts of the `last` sounding [users, components, rx, tx], which has this `noise` variance.

        With the model-based residual r and the learned correction d, the share Re⟨r, d⟩ / ‖d‖² of d was the best. After
        a sudden change both forecasts fail, and that share says nothing. Then the model-based forecast stands too.
        """
        residual = last - model_based.channel
        correction = learned.channel - model_based.channel
        prior = PRIOR_ENERGY * noise + TINY
        inner_product = (residual * correction.conj()).real.sum(ENTRY_AXES)
        best_share = (inner_product + prior) / (abs2(correction).sum(ENTRY_AXES) + prior)

        most_noise = noise * (1 + NOISE_DEVIATIONS / entries.sqrt())
        model_based_error = (abs2(residual).sum(ENTRY_AXES) / entries - most_noise).clamp(min=0)
        learned_error = (abs2(residual - correction).sum(ENTRY_AXES) / entries - most_noise).clamp(min=0)
        is_steady = IS_STEADY(learned_error / (model_based.error + TINY))
        is_far_better = IS_FAR_BETTER(learned_error / (model_based_error.maximum(model_based.error) + TINY))
        return cls(
            weight=HELPS(best_share) * is_steady.maximum(is_far_better),
            model_based_factor=FOR_MODEL_BASED.factor(model_based_error, model_based.error),
            learned_factor=FOR_LEARNED.factor(learned_error, learned.error),
        )

    def applied(self, model_based: Prediction, learned: Prediction) -> Prediction:
        """The forecast between these two."""
        channel = model_based.channel + self.weight[:, None, None, None] * (learned.channel - model_based.channel)
        error = torch.lerp(
            self.model_based_factor * model_based.error, self.learned_factor * learned.error, self.weight
        )
        return Prediction(channel, error)
