"""A forecast whose Doppler spectra are learned."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from thp_torch.channels.forecasting import refined_forecast
from thp_torch.channels.forecasting.learned.backtest import BACKTEST_COEFFICIENTS, FEWEST_SOUNDINGS, Backtest
from thp_torch.channels.forecasting.learned.coefficients import Coefficients
from thp_torch.channels.forecasting.learned.spectra import Series, SpectrumStage, log_feature
from thp_torch.channels.forecasting.learned.wiener import Posterior, posterior
from thp_torch.channels.forecasting.prediction import Prediction
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike, shipped
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.solvers.saving.weights import load_weights
from thp_torch.support.importing import reference_to
from thp_torch.support.linalg import TINY
from thp_torch.support.seeds import own_draws
from thp_torch.support.tensors import abs2

SHIPPED = "learned-forecast"
FORMAT = "forecaster"
VERSION = 1

STAGES = 3
HIDDEN = 24
USER_FEATURES = 6
SERIES_FEATURES = 3  # the power, the posterior variance, and the distance between the two forecasts
FIRST_LOG_ODDS = 1.0  # for the learned forecast, before training
USUAL_TIMES = 16
USUAL_ENTRIES = 64

MOST_AHEAD = 8  # intervals; further ahead the model-based forecast stands alone
LEAST_NOISE = 1e-7  # of the strongest coefficient's power: exact soundings then look like those of training
MOST_CORRECTION = 1.5  # times the model-based forecast's stated error; even the true channel is no further from it
MOST_LOG_ERROR_RATIO = 4
LEAST_PREDICTED_SHARE = 0.08  # of the channel's energy; from twice this on, the learned forecast counts in full
LEAST_ERROR_SHARE = 1e-5  # the same for the model-based forecast's error
ENOUGH_ENTRIES = 16  # in a sounding's delay components; with fewer, a spectrum is easily overfitted


class Comparison(NamedTuple):
    """The learned forecast beside the model-based one, as the last two networks see it."""

    difference: Tensor  # [users, coefficients]
    total_variance: Tensor  # [users]: of the learned forecast's posterior
    of_series: Tensor  # [users, coefficients, SERIES_FEATURES]
    of_user: Tensor  # [users, USER_FEATURES + SERIES_FEATURES]; the latter are means over its coefficients

    @classmethod
    def of(cls, series: Series, learned: Posterior, model_based: Tensor, is_live: Tensor, of_user: Tensor) -> Self:
        difference = (learned.mean - model_based) * is_live
        variance = learned.variance * is_live
        powers = torch.stack([series.power, variance, abs2(difference)], -1)
        mean_powers = powers.sum(1) / is_live.sum(-1, keepdim=True).clamp(min=1)
        with_means = torch.cat([of_user, log_feature(mean_powers)], -1)
        return cls(difference, variance.sum(-1), log_feature(powers), with_means)


class Forecaster(nn.Module):
    r"""A learned forecast, which is called like `forecast` and states its own error. Differentiable.

    It starts from `forecast`, and so takes the same combs, null subcarriers and faulty soundings. Each user's history
    is then reduced to its 64 strongest coefficients y in its own eigenvectors. Small networks give each of those a
    Doppler spectrum p, whose correlations r give the Wiener predictor

    .. math::

        \hat{y} = c^T (R + \sigma^2 I)^{-1} y, \qquad R_{ts} = r(t - s), \quad c_t = r(t_\text{wanted} - t) .

    Another network blends that with the model-based forecast, and a last one states the error. The squared distance
    from the model-based forecast is at most 1.5 times the error that `forecast` states. More than 8 intervals ahead,
    the result is that of `forecast`. No weight depends on the antennas, the subcarriers, the soundings or the unit.

    In eval mode both forecasts also predict the last sounding from the earlier ones. Where the learned one does not
    help there, the model-based forecast stands. Where it errs by more than it states, the stated error is raised.

    A new one is untrained. `Forecaster.load()` gives the shipped one, and `train_forecaster` trains one.

    Shapes: as for `forecast`.

    >>> import thp_torch as thp
    >>> rays = thp.ClusteredChannel(thp.System()).sample_rays(5).over_time(8, interval=2e-3, doppler_hz=80)
    >>> thp.Forecaster.load()(thp.CSI.from_snr(rays.channel(), snr_db=10), ahead=1).channel.shape
    torch.Size([5, 4, 8, 32])
    """

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(SpectrumStage(USER_FEATURES + 1) for _ in range(STAGES))
        self.blend = _perceptron(USER_FEATURES + 2 * SERIES_FEATURES, first_output=FIRST_LOG_ODDS)
        self.error = _perceptron(USER_FEATURES + SERIES_FEATURES + 2, first_output=0.0)

    def forward(self, soundings: CSI, ahead: float = 1) -> CSI:
        return refined_forecast(soundings, ahead, self._refined)

    @classmethod
    def load(cls, path: PathLike = SHIPPED) -> Self:
        """The forecaster that `save` or `train_forecaster` wrote, or the shipped one. It is in eval mode."""
        with own_draws():
            forecaster = cls()
        load_forecaster_weights(forecaster, path)
        return forecaster.eval()

    def save(self, path: PathLike) -> None:
        """In the safetensors format."""
        save_forecaster(self, path)

    def _refined(
        self,
        history: Tensor,
        noise: Tensor,
        entries: Tensor,
        ahead: float,
        model_based: Prediction,
        of_last_sounding: Callable[[], Prediction],
    ) -> Prediction:
        """The `Refinement` of the model-based forecast."""
        if ahead > MOST_AHEAD:
            return model_based
        coefficients = Coefficients.strongest_in(history)
        learned = self._learned(coefficients, history, noise, entries, ahead, model_based)
        # In training the backtest would take the gradient away from the very users that the weights serve badly.
        if self.training or ahead == 0 or history.shape[1] < FEWEST_SOUNDINGS:
            return learned
        last_model_based = of_last_sounding()
        strongest = coefficients.first(BACKTEST_COEFFICIENTS)
        last_learned = self._learned(strongest, history[:, :-1], noise, entries, 1, last_model_based)
        backtest = Backtest.of(history[:, -1], last_model_based, last_learned, noise, entries)
        return backtest.applied(model_based, learned)

    def _learned(
        self,
        coefficients: Coefficients,
        history: Tensor,
        noise: Tensor,
        entries: Tensor,
        ahead: float,
        model_based: Prediction,
    ) -> Prediction:
        """The networks' forecast. Inside it all powers are relative to the noise."""
        soundings = coefficients.of(history)
        noise = noise + LEAST_NOISE * abs2(soundings[:, 0]).mean(-1)
        noise_std = noise.sqrt()[:, None]
        series = Series.of(soundings / noise_std[..., None], coefficients.neighbourhoods(), ahead)
        stated_error = model_based.error * entries / noise  # of all entries together
        of_user = _user_features(stated_error, entries, history.shape[1], ahead)
        learned = self._posterior(series, of_user, ahead)

        model_based_coefficients = coefficients.of(model_based.channel[:, None])[..., 0] / noise_std
        comparison = Comparison.of(series, learned, model_based_coefficients, coefficients.is_live, of_user)
        correction = _limited(
            self._share_of_learned(comparison) * comparison.difference, MOST_CORRECTION * stated_error
        )
        log_error_ratio = self._log_error_ratio(comparison, correction, stated_error)

        change = coefficients.at_antennas(correction * noise_std)
        trust = _trust(model_based.channel + change, model_based.error, entries)
        channel = model_based.channel + trust[:, None, None, None] * change
        return Prediction(channel, model_based.error * (trust * log_error_ratio).exp())

    def _posterior(self, series: Series, of_user: Tensor, ahead: float) -> Posterior:
        """Under the spectra of the last stage."""
        context = self._beside(log_feature(series.power)[..., None], of_user)
        first, *later = self.stages
        spectrum = first(series.first_spectrum(), series.first_curves(), context)
        found = posterior(series.soundings, spectrum, ahead)
        for stage in later:
            spectrum = stage(spectrum, series.later_curves(spectrum, found), context)
            found = posterior(series.soundings, spectrum, ahead)
        return found

    def _share_of_learned(self, comparison: Comparison) -> Tensor:
        """[users, coefficients], from 0 to 1."""
        return self.blend(self._beside(comparison.of_series, comparison.of_user))[..., 0].sigmoid()

    def _log_error_ratio(self, comparison: Comparison, correction: Tensor, stated_error: Tensor) -> Tensor:
        """[users]: of the error after this `correction` to the model-based forecast's `stated_error`."""
        energies = torch.stack([abs2(correction).sum(-1), comparison.total_variance], -1)
        relative_energies = log_feature(energies / (stated_error[:, None] + 1))
        output = self.error(self._as_input(torch.cat([comparison.of_user, relative_energies], -1)))[..., 0]
        return MOST_LOG_ERROR_RATIO * (output / MOST_LOG_ERROR_RATIO).tanh()

    def _beside(self, of_series: Tensor, of_user: Tensor) -> Tensor:
        """The features [users, coefficients, ...] of each series, and then those [users, ...] of its user."""
        return self._as_input(torch.cat([of_series, of_user[:, None].expand(-1, of_series.shape[1], -1)], -1))

    def _as_input(self, features: Tensor) -> Tensor:
        return features.to(next(self.parameters()).dtype)


def _perceptron(features: int, first_output: float) -> nn.Sequential:
    last = nn.Linear(HIDDEN, 1)
    nn.init.zeros_(last.weight)
    nn.init.constant_(last.bias, first_output)
    return nn.Sequential(nn.Linear(features, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, HIDDEN), nn.SiLU(), last)


def _user_features(stated_error: Tensor, entries: Tensor, times: int, ahead: float) -> Tensor:
    """[users, USER_FEATURES]."""
    between_steps = math.sin(math.pi * ahead) ** 2
    common = [math.log(times / USUAL_TIMES), math.log1p(ahead), between_steps]
    own = [log_feature(stated_error / USUAL_ENTRIES), log_feature(stated_error / entries)]
    size = (entries / USUAL_ENTRIES).log10()
    return torch.stack([*own, size, *(torch.full_like(size, value) for value in common)], -1)


def _limited(correction: Tensor, most_energy: Tensor) -> Tensor:
    """Each user's `correction` [users, coefficients], scaled down where it has more than that energy."""
    most_energy = most_energy + torch.finfo(most_energy.dtype).eps
    return correction * (most_energy / abs2(correction).sum(-1).maximum(most_energy)).sqrt()[:, None]


def _trust(channel: Tensor, model_based_error: Tensor, entries: Tensor) -> Tensor:
    """[users], from 0 to 1. The model-based forecast stands where next to nothing can be predicted, or nearly all.

    In the first case a precoder still steers by the forecast's direction, which the squared error does not show. In the
    second there is nothing to gain. On few entries the learned forecast counts only in part.
    """
    predicted = abs2(channel).sum((1, 2, 3)) / entries
    error_share = model_based_error / (predicted + model_based_error + TINY)
    is_predictable = ((1 - error_share) / LEAST_PREDICTED_SHARE - 1).clamp(0, 1)
    is_inexact = (error_share / LEAST_ERROR_SHARE - 1).clamp(0, 1)
    has_enough_entries = (entries / ENOUGH_ENTRIES).clamp(max=1).sqrt()
    return is_predictable * is_inexact * has_enough_entries


def save_forecaster(module: nn.Module, path: PathLike, config: str = "") -> None:
    """The weights of a `Forecaster` or of a user's own, with the `config` that trained them."""
    save_tensors(path, FORMAT, VERSION, module.state_dict(), {"class": reference_to(module), "config": config})


def load_forecaster_weights(module: nn.Module, path: PathLike) -> None:
    """From a file of `save_forecaster`, or the shipped one."""
    path = shipped("checkpoints") / f"{SHIPPED}.safetensors" if path == SHIPPED else path
    load_weights(module, load_tensors(path, FORMAT, VERSION)[0], str(path))
