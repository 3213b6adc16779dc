"""The Lightning module that trains an unfolded network."""

import copy
import math
import warnings
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn.utils import clip_grad_norm_, parameters_to_vector, vector_to_parameters

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.files.access import PathLike
from thp_torch.learning.clipping import trace_with_clipping
from thp_torch.learning.data import Batch
from thp_torch.link.error_rates import SERProxyLoss
from thp_torch.link.response import mse
from thp_torch.solvers.checkpoints import save_checkpoint
from thp_torch.solvers.iterative import BCD, Unfolded
from thp_torch.support.checks import check_choice, check_number

LOSSES = ("mse", "ser")
EVERY_LAYER = 0.02  # weight of the mean log J over the layers; it alone reaches a layer whose iterate is dropped
GRADIENT_NORM = 0.05  # keeps one scenario of a mixture from outweighing the others
WARM_UP = 0.1


def check_precision(precision: object) -> None:
    """Refuse every precision but single and double."""
    if str(precision) not in ("32", "64", "32-true", "64-true"):
        raise ValueError(
            f"precision is {precision}, but half precision cannot hold these complex solves. Use 32-true or 64-true."
        )


class PrecoderTraining(lightning.LightningModule):
    """Trains `network` on batches from `ChannelData`, or on batches that are a CSI.

    The "mse" loss is the mean of log MSE. The "ser" loss is the mean of −log(1 − log SER), with the log SER of
    `SERProxyLoss`. Both grow as the log of the noise, so every SNR counts alike. Adam's rate warms up and
    then falls to zero over the Trainer's steps. A step with a non-finite loss or gradient is skipped, with
    a warning. `save` writes the weights that validated best.
    """

    best_weights: Tensor
    best_loss: Tensor
    skipped_steps: Tensor

    def __init__(self, network: Unfolded, loss: str = "mse", learning_rate: float = 0.04) -> None:
        super().__init__()
        if not isinstance(network, Unfolded):
            raise TypeError(f"Only an Unfolded network can be trained; got {type(network).__name__}.")
        self.network = network
        self.loss = check_choice("loss", loss, LOSSES)
        self.learning_rate = check_number("learning_rate", learning_rate, 0, strict=True)
        self.register_buffer("best_weights", parameters_to_vector(network.parameters()).detach().clone())
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("skipped_steps", torch.tensor(0))
        self._scores: list[Tensor] = []
        self._exact_scores: dict[int, Tensor] = {}

    def save(self, path: PathLike, config: str = "") -> None:
        """Write the best validated weights, or the present ones if none were validated."""
        network = copy.deepcopy(self.network)
        if self.best_loss.isfinite():
            vector_to_parameters(self.best_weights.clone(), network.parameters())
        save_checkpoint(network, path, config)

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.network.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            if not 0 < total < math.inf:
                return 1.0
            return min((step + 1) / (WARM_UP * total), (1 + math.cos(math.pi * min(step / total, 1))) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Batch | CSI) -> Tensor:
        network, csi = self._unpack(batch)
        try:
            design, history = trace_with_clipping(network, csi)
            loss = self._loss(self.loss, network, design, csi, self.global_step)
            loss = loss + EVERY_LAYER * history.objective[..., 1:].log().mean()
        except FloatingPointError:
            loss = torch.tensor(math.nan)
        if not loss.isfinite():
            # A NaN gradient reaches every rank, so that all of them skip this step together.
            return parameters_to_vector(self.network.parameters()).sum() * math.nan
        self.log("train/loss", loss, batch_size=csi.batch_shape.numel())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not clip_grad_norm_(self.network.parameters(), GRADIENT_NORM).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
            warnings.warn(f"Skipped step {self.global_step}: its loss or gradient is not finite.", stacklevel=1)

    def validation_step(self, batch: Batch | CSI, batch_idx: int, dataloader_idx: int = 0) -> None:
        network, csi = self._unpack(batch)
        try:
            self._scores.append(self._score(network, network(csi), csi))
        except FloatingPointError:
            self._scores.append(torch.full((3,), math.inf, device=self.device))
        if len(self._scores) not in self._exact_scores and not csi.wideband:
            self._exact_scores[len(self._scores)] = self._score(network, BCD(network.system)(csi), csi)

    def on_validation_epoch_end(self) -> None:
        scores, self._scores = self._mean(self._scores), []
        if self.trainer.sanity_checking and self.trainer.num_sanity_val_steps != math.inf:
            return  # only a part of the validation set, which cannot be compared with the whole
        if scores[self.loss] < self.best_loss:
            self.best_loss.fill_(scores[self.loss])
            self.best_weights.copy_(parameters_to_vector(self.network.parameters()))
        self.log("validation/loss", scores[self.loss], prog_bar=True, sync_dist=True)
        self.log("train/skipped_steps", self.skipped_steps.float(), sync_dist=True)
        curves = {"network": scores}
        if self._exact_scores:
            curves["exact_bcd"] = self._mean(list(self._exact_scores.values()))
        if isinstance(self.logger, TensorBoardLogger):
            for loss in LOSSES:
                points = {name: curve[loss] for name, curve in curves.items()}
                self.logger.experiment.add_scalars(f"{loss}_loss", points, self.global_step)

    def _unpack(self, batch: Batch | CSI) -> tuple[Unfolded, CSI]:
        if not isinstance(batch, Batch):
            return self.network, batch
        network = copy.copy(self.network)  # the same weights, on the batch's system
        network.system = batch.system
        return network, batch.csi

    def _loss(self, loss: str, network: Unfolded, design: Design, csi: CSI, step: int) -> Tensor:
        if loss == "mse":
            return mse(design, csi).mean(-1).log().mean()
        return -torch.log1p(-SERProxyLoss(network.system, reduction="none")(design, csi, seeded(step))).mean()

    def _score(self, network: Unfolded, design: Design, csi: CSI) -> Tensor:
        """Both losses summed over the batch, and its size."""
        means = torch.stack([self._loss(loss, network, design, csi, 0) for loss in LOSSES])
        return torch.cat([means, means.new_ones(1)]) * csi.batch_shape.numel()

    def _mean(self, scores: list[Tensor]) -> dict[str, float]:
        *sums, count = self.trainer.strategy.reduce(torch.stack(scores).sum(0), reduce_op="sum").tolist()
        return {loss: total / count for loss, total in zip(LOSSES, sums, strict=True)}
