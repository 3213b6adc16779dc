"""The losses of a forecaster: its prediction error, or the throughput after a precoder that designs from it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from thp_torch.channels.forecasting import check_forecast
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.learning.forecast_data import ForecastBatch
from thp_torch.learning.losses import LOSSES, MEASURES
from thp_torch.link.receivers import adapt_receivers
from thp_torch.support.tensors import energy

FORECAST_LOSSES = ("error", "throughput")
LEAST_ERROR = 1e-7  # of a user's channel: keeps the logarithm of an exact forecast finite
CALIBRATION_WEIGHT = 0.1


class ForecastLoss(NamedTuple):
    """Means over a batch."""

    value: Tensor  # what training lowers
    measure: Callable[[], Tensor]  # what that stands for: the log of the relative error, or the bit/s/Hz of all users


def forecast_loss(name: str, forecaster: Callable[[CSI, float], CSI], batch: ForecastBatch) -> ForecastLoss:
    """The named loss, and a term that draws the stated error towards the true one."""
    later = check_forecast(forecaster(batch.soundings.clone(), batch.ahead), batch.soundings)
    truth = batch.truth
    true_error, stated_error = _log_errors(later, truth)
    calibration = CALIBRATION_WEIGHT * smooth_l1_loss(stated_error, true_error.detach())
    if name == "error":
        return ForecastLoss(true_error.mean() + calibration, true_error.mean)

    assert batch.design_for is not None
    design = adapt_receivers(batch.design_for(truth.with_channel(later.channel, later.error_std)), truth)
    value = LOSSES[name](design, truth, seeded(0)).mean() + calibration
    return ForecastLoss(value, lambda: MEASURES[name].of(design, truth, seeded(0)).mean())


def _log_errors(later: CSI, truth: CSI) -> tuple[Tensor, Tensor]:
    """The true and the stated squared error of each user that is not blocked, over the energy of its channel."""
    channel = truth.channel.to(torch.complex128)
    is_live = channel != 0
    gain = energy(channel).sum(1)
    true_error = energy((later.channel - channel) * is_live).sum(1)
    stated_error = (later.error_std.double().square() * is_live.sum((-2, -1))).sum(1)

    def log_relative(error: Tensor) -> Tensor:
        return (error[gain > 0] / gain[gain > 0] + LEAST_ERROR).log()

    return log_relative(true_error), log_relative(stated_error)
