"""The Lightning module that trains a forecaster, and its run."""

import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from thp_torch.channels.forecasting import forecast
from thp_torch.channels.forecasting.learned.forecaster import MOST_AHEAD, Forecaster, save_forecaster
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike
from thp_torch.learning.config import RunConfig
from thp_torch.learning.fitting import Run
from thp_torch.learning.forecast_data import ForecastBatch, ForecastData
from thp_torch.learning.forecast_losses import forecast_loss
from thp_torch.learning.optimisation import Training
from thp_torch.learning.provenance import Provenance
from thp_torch.learning.resuming import SavedRun
from thp_torch.learning.snapshots import restore, restored, snapshot
from thp_torch.learning.validation import MEASURE
from thp_torch.support.modules import evaluating

MEASURE_NAMES = {"error": "relative squared error", "throughput": "throughput (bit/s/Hz)"}


class ForecastTraining(Training):
    """Trains `network`, which is called like `forecast`, on the batches of a `ForecastData`."""

    loss: str

    def __init__(self, network: nn.Module, loss: str, learning_rate: float) -> None:
        super().__init__(network)
        self.loss = loss
        self.learning_rate = learning_rate
        self._model_based_scores: dict[int, Tensor] = {}  # of each validation batch

    def save(self, path: PathLike, config: str = "") -> None:
        with restored(self.network, self.best_weights):
            save_forecaster(self.network, path, config)

    def on_train_batch_start(self, batch: ForecastBatch, batch_idx: int) -> None:
        self._batch_entries = batch.truth.channel.numel()

    def training_step(self, batch: ForecastBatch) -> Tensor:
        try:
            loss = forecast_loss(self.loss, self.network, batch).value
        except FloatingPointError:
            return self._skipped_loss()
        if not loss.isfinite():
            return self._skipped_loss()
        if not loss.requires_grad:  # no forecast of this batch is learned, as for blocked users; DDP still needs one
            loss = loss + 0 * self._sum_of_weights()
        self._log_step(loss, len(batch.truth.channel))
        return loss

    def validation_step(self, batch: ForecastBatch, batch_idx: int) -> None:
        self._scores.append(self._score(self.network, batch))
        if batch_idx not in self._model_based_scores:
            self._model_based_scores[batch_idx] = self._score(forecast, batch)

    def on_validation_epoch_end(self) -> None:
        scores = self._mean(self._scores)
        self._scores = []
        self._log_validation(scores)
        self._compete(scores, snapshot(self.network))
        self.summary.reference = self._mean(list(self._model_based_scores.values()))[MEASURE]
        self._plot({"network": scores, "forecast": {MEASURE: self.summary.reference}}, [MEASURE])

    def warn_if_worse_than_model_based(self) -> None:
        """The best weights are only the best of this run."""
        best = self.summary.best
        reference = self.summary.reference
        if best is None or reference is None:
            return
        is_worse = best > reference if self.loss == "error" else best < reference
        if is_worse:
            warnings.warn(
                f"The trained forecaster validates worse than thp.forecast: its {MEASURE_NAMES[self.loss]} is "
                f"{best:.4g} against {reference:.4g}. Train for more steps or on more drops, or keep thp.forecast. "
                'A thp.Forecaster can also start from init="learned-forecast".',
                stacklevel=5,
            )

    def _score(self, forecaster: Callable[[CSI, float], CSI], batch: ForecastBatch) -> Tensor:
        """The loss and the measure, summed over the drops by their weight; and the sum of the weights."""
        loss = forecast_loss(self.loss, forecaster, batch)
        weight = batch.weight * len(batch.truth.channel)
        return weight * torch.stack([loss.value, loss.measure, torch.ones_like(loss.value)])

    def _mean(self, scores: list[Tensor]) -> dict[str, float]:
        """The error's mean is geometric, so that every user and SNR counts alike."""
        loss, measure, weight = self.trainer.strategy.reduce(torch.stack(scores).sum(0), reduce_op="sum").tolist()
        mean_measure = measure / weight
        return {self.loss: loss / weight, MEASURE: math.exp(mean_measure) if self.loss == "error" else mean_measure}

    def _progress_words(self) -> str:
        return "" if self.summary.best is None else f"best {MEASURE_NAMES[self.loss]} {self.summary.best:.4g}"

    def _closing_words(self) -> str:
        summary = self.summary
        results = {"initial": summary.start, "best": summary.best, "thp.forecast": summary.reference}
        known = ", ".join(f"{label} {value:.4g}" for label, value in results.items() if value is not None)
        verdict = f"The best weights are those of step {summary.best_step}."
        if not summary.best_step:
            verdict = "Training gained nothing: no step beat the initial weights, so they are kept."
        return f"On the validation drops, {MEASURE_NAMES[self.loss]}: {known}.\n{verdict}"


class ForecastProvenance(Provenance):
    """Tries a forecaster on one drop of each link."""

    def __init__(self, module: ForecastTraining, data: ForecastData, files: Mapping[str, str], is_given: bool) -> None:
        has_own_code = type(module.network) is not Forecaster
        super().__init__(module, files, has_own_code, is_given, is_double=False)
        self.data = data

    def _trial_batches(self) -> list[ForecastBatch]:
        return self.data.trial_batches()

    def _loss_on(self, network: nn.Module, loss: Any, batch: ForecastBatch) -> Tensor:
        return forecast_loss(loss, network, batch).value


def check_learns(network: nn.Module, loss: str, data: ForecastData) -> None:
    """Refuse a forecaster that training could not change. The call also gives lazy modules their weights."""
    furthest = max(link.ahead for link in data.links)
    if isinstance(network, Forecaster) and furthest > MOST_AHEAD:
        raise ValueError(
            f"A thp.Forecaster learns only up to {MOST_AHEAD} intervals ahead, but a link's age_ms is {furthest:g} "
            "times its interval_ms. Lower the age, or raise the interval."
        )
    with evaluating(network), torch.enable_grad():
        learns = [forecast_loss(loss, network, batch).value.requires_grad for batch in data.trial_batches()]
    if not any(learns):
        raise ValueError(
            "The forecast has no gradient in the network's weights. Check that those are not frozen, and that it is "
            "computed with torch alone."
        )


def fit_forecaster(
    module: ForecastTraining,
    data: ForecastData,
    config: RunConfig,
    provenance: ForecastProvenance,
    out: Path,
    saved: SavedRun | None,
    restart: bool,
) -> None:
    """Run the training in `out`, and leave the best weights in the network."""
    Run(module, config, provenance, out, saved, uses_all_weights=False).fit(data, restart)
    restore(module.network, module.best_weights)
    if module.trainer.is_global_zero:
        module.warn_if_worse_than_model_based()
