"""What every training shares: Adam with its schedule, skipped steps, and the best weights so far."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn.utils import clip_grad_norm_

from thp_torch.files.access import PathLike
from thp_torch.learning.state import TrainingState
from thp_torch.learning.validation import MEASURE, Summary, curve_name
from thp_torch.support.tensors import check_device
from thp_torch.support.threads import threads_for

GRADIENT_NORM = 0.05  # keeps one scenario of a mixture from outweighing the others
WARM_UP = 0.1  # of the steps
ADAM_BETAS = (0.9, 0.99)


def check_precision(precision: object) -> None:
    """Refuse every precision but single and double."""
    if str(precision) not in ("32", "64", "32-true", "64-true"):
        raise ValueError(
            f"precision is {precision}, but half precision cannot hold these complex solves. Use 32-true or 64-true."
        )


class Training(TrainingState):
    """The base of the Lightning modules. A subclass adds the loss, the validation and the file of its weights."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__(network)
        self._earlier_best: Tensor | None = None  # of an earlier fit, still to be judged on this one's data
        self._unvalidated_steps = 0
        self._batch_entries = 0

    def save(self, path: PathLike, config: str = "") -> None:
        """Write the best validated weights."""
        raise NotImplementedError

    def _progress_words(self) -> str:
        """For the progress bar."""
        raise NotImplementedError

    def _closing_words(self) -> str:
        """What a finished run says of its results."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision)
        check_device(self.trainer.strategy.root_device, 'Give the Trainer accelerator="cpu".')
        # this stage may validate on other data
        self._scores = []
        self._references = {}

    def on_fit_start(self) -> None:
        if not self.network.training:  # a loaded checkpoint; Lightning leaves the mode as it finds it
            self.network.train()
        if (self.trainer.ckpt_path is None or self._loaded_criterion) and self.best_loss.isfinite():
            self._earlier_best = self.best_weights.clone()
            self.best_loss = torch.tensor(math.inf)
            self.summary = Summary()
        self._loaded_criterion = None

    def on_train_start(self) -> None:
        """A finished run has saved a learning rate of zero. When it is extended, the longer schedule sets it."""
        for config in self.trainer.lr_scheduler_configs:
            schedule = config.scheduler
            if isinstance(schedule, torch.optim.lr_scheduler.LambdaLR):
                for group, factor in zip(schedule.optimizer.param_groups, schedule.lr_lambdas, strict=True):
                    group["lr"] = group["initial_lr"] * factor(schedule.last_epoch)

    def configure_optimizers(self) -> Any:
        if not any(weights.requires_grad for weights in self.network.parameters()):
            raise ValueError("All of the network's weights are frozen. Call network.requires_grad_(True).")
        optimizer = torch.optim.Adam(self.network.parameters(), self.learning_rate, betas=ADAM_BETAS)
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            if not 0 < total < math.inf:
                return 1.0
            warm_up = (step + 1) / (WARM_UP * total)
            cosine_decay = (1 + math.cos(math.pi * min(step / total, 1))) / 2
            return min(warm_up, cosine_decay)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def optimizer_step(self, *arguments: Any, **named: Any) -> None:
        """Lightning runs the forward and the backward pass in here. Spare threads slow both down on a busy machine."""
        with threads_for(self._batch_entries):
            super().optimizer_step(*arguments, **named)

    def backward(self, loss: Tensor, *arguments: Any, **named: Any) -> None:
        """Only as far as the weights. The clipping may have asked for a gradient in the channel, and has had it."""
        candidates = list(self.parameters())
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                candidates += group["params"]
        wanted = [weights for weights in dict.fromkeys(candidates) if weights.requires_grad]
        super().backward(loss, *arguments, **{"inputs": wanted} | named)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._unvalidated_steps += 1
        if not clip_grad_norm_(self.network.parameters(), GRADIENT_NORM).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps = self.skipped_steps + 1
            warnings.warn(f"Skipped step {self.global_step}: its loss or gradient is not finite.", stacklevel=1)

    def _skipped_loss(self) -> Tensor:
        """A NaN gradient reaches every rank, so that all of them skip this step together."""
        return self._sum_of_weights() * math.nan

    def _sum_of_weights(self) -> Tensor:
        return torch.stack([weights.sum().real.float() for weights in self.network.parameters()]).sum()

    def _log_step(self, loss: Tensor, batch_size: int) -> None:
        self.log("train/loss", loss, batch_size=batch_size)
        # Every curve counts the steps done. Lightning's own count is one less, and gains one with each resume.
        self.log("step", self.global_step + 1.0, batch_size=1)
        self.log("train/learning_rate", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=1)

    def _log_validation(self, scores: dict[str, float]) -> None:
        self.log("validation/loss", scores[curve_name(self.loss)], prog_bar=True, sync_dist=True)
        self.log("validation/measure", scores[MEASURE], sync_dist=True)
        self.log("step", float(self.global_step), sync_dist=True)
        self.log("train/skipped_steps", float(self.skipped_steps), sync_dist=True)

    def _plot(self, curves: dict[str, dict[str, float]], scores: Iterable[str]) -> None:
        """In TensorBoard, these scores of the network beside those of the reference."""
        if isinstance(self.logger, TensorBoardLogger):
            for score in scores:
                points = {name: curve[score] for name, curve in curves.items()}
                title = MEASURE if score == MEASURE else f"{score}_loss"
                self.logger.experiment.add_scalars(title, points, self.global_step)

    def _compete(self, scores: dict[str, float], weights: Tensor) -> None:
        """Keep `weights` if their validation loss is the best so far."""
        self._unvalidated_steps = 0
        loss = scores[curve_name(self.loss)]
        if self.global_step == 0:
            self.summary.start = scores[MEASURE]
        if loss < self.best_loss:
            with torch.inference_mode(False):
                self.best_weights = weights
                self.best_loss = torch.tensor(loss)
            self.summary.best = scores[MEASURE]
            self.summary.best_step = self.global_step
