"""A forecast for a time between two whole steps, where a recursion gives none."""

import math

import torch
from torch import Tensor

from thp_torch.channels.forecasting.autoregression import Recursion, predict
from thp_torch.channels.forecasting.doppler import Spectra, channel_at, fit_spectra, highest_shifts, time_gram
from thp_torch.channels.forecasting.prediction import Prediction
from thp_torch.support.linalg import root

STEPS_BEFORE = 6  # the interpolation takes this many whole steps before the wanted time
STEPS_AFTER = 2  # and this many after it, which are less certain
NEAR_NYQUIST = 0.9 * math.pi  # radians in an interval


def interpolated(
    recursions: list[Recursion], history: Tensor, ahead: float, noise: Tensor, entries: Tensor
) -> Prediction:
    """Band-limited interpolation over the history and the recursions' steps after it, with the error of one entry.

    `noise` [users] is the variance of an entry of the history, and `entries` [users] counts the live ones.
    """
    times = history.shape[1]
    step_before = math.floor(ahead)
    first_step = max(step_before + 1 - STEPS_BEFORE, 1 - times)
    at_step = {}
    for step in range(first_step, step_before + STEPS_AFTER + 1):
        if step <= 0:
            at_step[step] = Prediction(history[:, step - 1], noise)
        else:
            channel, summed_error = predict(recursions, history, step)
            at_step[step] = Prediction(channel, summed_error / entries)
    track = torch.stack([each.channel for each in at_step.values()], 1)
    spectra = fit_spectra(time_gram(track, entries), noise[:, None], entries)
    between = channel_at(ahead - first_step, spectra, track)

    # The errors of neighbouring steps are much alike, so their amplitude is interpolated.
    error_std = torch.lerp(root(at_step[step_before].error), root(at_step[step_before + 1].error), ahead - step_before)
    return Prediction(between.channel, error_std.square() + between.error)


def allowing_for_aliasing(prediction: Prediction, spectra: Spectra, ahead: float) -> Prediction:
    """Shrink the forecast, and raise its error, for users that may move too fast for their soundings.

    Doppler shifts that differ by the sounding rate give the same channel at whole steps, but not between them. A
    spectrum that reaches half that rate has most likely wrapped around. Each shift is then taken to be right half
    of the time, and else one rate higher or lower. The mean of those forecasts is cos²(π·ahead) times this one.
    """
    wraps_around = highest_shifts(spectra.weights.device) >= NEAR_NYQUIST
    aliasing_probability = (spectra.weights * wraps_around).sum((1, 2))
    gain_if_aliased = math.cos(math.pi * ahead) ** 2
    gain = 1 - aliasing_probability * (1 - gain_if_aliased)
    predicted_power = (spectra.power.flatten() - prediction.error).clamp(min=0)
    error = prediction.error + (1 - gain.square()) * predicted_power
    return Prediction(prediction.channel * gain[:, None, None, None], error)
