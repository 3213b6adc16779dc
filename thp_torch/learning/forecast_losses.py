"""The losses of a forecaster: its prediction error, or the throughput after a precoder that designs from it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.forecasting import check_forecast
from thp_torch.csi import CSI
from thp_torch.learning.forecast_data import ForecastBatch
from thp_torch.support.tensors import energy

FORECAST_LOSSES = ("error", "throughput")
LEAST_ERROR = 1e-7  # of a user's channel: keeps the logarithm of an exact forecast finite
CALIBRATION_WEIGHT = 0.1
OUTLYING_LOG_RATIO = 2.0  # of the true error to the stated one


class ForecastLoss(NamedTuple):
    """Means over a batch."""

    value: Tensor  # what training lowers
    measure: Tensor  # what that stands for: the log of the relative error, or the bit/s/Hz of all users


def forecast_loss(name: str, forecaster: Callable[[CSI, float], CSI], batch: ForecastBatch) -> ForecastLoss:
    """The named loss, and a term that draws the stated error towards the true one."""
    later = check_forecast(forecaster(batch.soundings.clone(), batch.ahead), batch.soundings)
    truth = batch.truth
    true_error, stated_error = _log_errors(later, truth)
    calibration = CALIBRATION_WEIGHT * _miscalibration(true_error.detach() - stated_error).mean()
    if name == "error":
        return ForecastLoss(true_error.mean() + calibration, true_error.mean())

    assert batch.throughput_loss is not None
    minus_bits = batch.throughput_loss(truth.with_channel(later.channel, later.error_std), truth)
    users = truth.channel.shape[-3]
    return ForecastLoss(minus_bits / users + calibration, -minus_bits)


def _miscalibration(log_ratio: Tensor) -> Tensor:
    """r − log r − 1 for the ratio r of the true error to the stated one: the Gaussian negative log-likelihood.

    Its mean is least where the stated error is the expected one. For outliers it grows only with log r.
    """
    excess = (log_ratio - OUTLYING_LOG_RATIO).clamp(min=0)
    ratio = (log_ratio - excess).exp() * (1 + excess)
    return ratio - log_ratio - 1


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
