"""The Lightning module that trains a precoder."""

import math
import warnings
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.nn.utils import clip_grad_norm_

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.files.access import PathLike
from thp_torch.learning.clipping import MOST_OVER_MEDIAN, Outcome, clipped_loss
from thp_torch.learning.data import Batch, batches_done
from thp_torch.learning.losses import EVERY_LAYER, LOSSES, OwnLoss, checked_loss, mean_loss
from thp_torch.learning.snapshots import restored, snapshot
from thp_torch.solvers.checkpoints import save_checkpoint
from thp_torch.solvers.custom import on_system
from thp_torch.solvers.iterative import BCD
from thp_torch.support.checks import check_number
from thp_torch.support.modules import evaluating
from thp_torch.support.tensors import check_device
from thp_torch.support.threads import threads_for
from thp_torch.system import System

GRADIENT_NORM = 0.05  # keeps one scenario of a mixture from outweighing the others
WARM_UP = 0.1
OWN = "own"  # the name of a user's loss among the curves


def check_precision(precision: object) -> None:
    """Refuse every precision but single and double."""
    if str(precision) not in ("32", "64", "32-true", "64-true"):
        raise ValueError(
            f"precision is {precision}, but half precision cannot hold these complex solves. Use 32-true or 64-true."
        )


class PrecoderTraining(lightning.LightningModule):
    """Trains `network`, any module from CSI to Design, on batches from `ChannelData` or on batches that are a CSI.

    `loss` is "mse", "ser", "rate", or your function of (design, csi), which returns one value or one for each sample.
    Adam's rate warms up and then falls to zero over the Trainer's steps. A step with a non-finite loss or gradient
    is skipped, with a warning. `save` writes the weights that validated best.

    The loss gains `layer_weight` times the mean log J over the layers. Each sample's gradient is held to `clip` times
    the batch's median.
    """

    layer_weight, clip = EVERY_LAYER, MOST_OVER_MEDIAN  # in a pickle of release 0.1
    best_weights: Tensor
    best_loss: Tensor
    skipped_steps: Tensor

    def __init__(
        self,
        network: nn.Module,
        loss: str | OwnLoss = "mse",
        learning_rate: float = 0.04,
        *,
        layer_weight: float = EVERY_LAYER,
        clip: float = MOST_OVER_MEDIAN,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module) or next(network.parameters(), None) is None:
            raise TypeError(f"Only a network with weights can be trained; got {type(network).__name__}.")
        self.network = network
        self.loss = checked_loss(loss)
        self.learning_rate = check_number("learning_rate", learning_rate, 0, strict=True)
        self.layer_weight = check_number("layer_weight", layer_weight, 0)
        self.clip = check_number("clip", clip, 0, strict=True)
        self.register_buffer("best_weights", snapshot(network))
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("skipped_steps", torch.tensor(0))
        self._scores: list[Tensor] = []
        self._exact_scores: dict[int, Tensor] = {}
        self._earlier_best: Tensor | None = None  # of an earlier fit, still to be judged on this one's data
        self._unvalidated_steps = self._batch_entries = 0

    def save(self, path: PathLike, config: str = "") -> None:
        """Write the best validated weights, or the present ones if none were validated."""
        if not self.best_loss.isfinite():
            return save_checkpoint(self.network, path, config)
        if self._unvalidated_steps:
            message = f"The last {self._unvalidated_steps} steps were not validated, so {path} is without them."
            warnings.warn(f"{message} thp.save_checkpoint(training.network, path) writes those.", stacklevel=2)
        with restored(self.network, self.best_weights):
            return save_checkpoint(self.network, path, config)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The network gains or loses its controller to suit a state_dict, and its best weights must follow."""
        if (saved := state_dict.get(f"{prefix}best_weights")) is not None:
            self.best_weights = self.best_weights.new_empty(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision)
        check_device(self.trainer.strategy.root_device, 'Give the Trainer accelerator="cpu".')
        self._scores, self._exact_scores = [], {}  # this stage may validate on other data

    def on_fit_start(self) -> None:
        if not self.network.training:  # a loaded checkpoint; Lightning leaves the mode as it finds it
            self.network.train()
        if self.trainer.ckpt_path is None and self.best_loss.isfinite():
            self._earlier_best = self.best_weights.clone()
            self.best_loss.fill_(math.inf)

    def configure_optimizers(self) -> Any:
        if not any(weights.requires_grad for weights in self.network.parameters()):
            raise ValueError("All of the network's weights are frozen. Call network.requires_grad_(True).")
        optimizer = torch.optim.Adam(self.network.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            if not 0 < total < math.inf:
                return 1.0
            return min((step + 1) / (WARM_UP * total), (1 + math.cos(math.pi * min(step / total, 1))) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def optimizer_step(self, *arguments: Any, **named: Any) -> None:
        """Lightning runs the forward and the backward pass in here. Spare threads slow both down on a busy machine."""
        with threads_for(self._batch_entries):
            super().optimizer_step(*arguments, **named)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._batch_entries = self._unpack(batch)[1].channel.numel()

    def training_step(self, batch: Batch | CSI) -> Tensor:
        system, csi = self._unpack(batch)

        def total_loss(outcome: Outcome) -> Tensor:
            loss = mean_loss(self.loss, outcome.design, csi, seeded(batches_done(self.trainer)))
            if outcome.objectives is None:
                return loss
            return loss + self.layer_weight * outcome.objectives[..., 1:].log().mean()

        try:
            with on_system(self.network, system):
                loss = clipped_loss(self.network, csi, total_loss, self.clip)
        except FloatingPointError:
            loss = torch.tensor(math.nan)
        if not loss.isfinite():
            # A NaN gradient reaches every rank, so that all of them skip this step together.
            return torch.stack([weights.sum().real.float() for weights in self.network.parameters()]).sum() * math.nan
        self.log("train/loss", loss, batch_size=csi.batch_shape.numel())
        self.log("step", float(self.global_step), batch_size=1)  # Lightning's own count gains one with each resume
        self.log("train/learning_rate", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._unvalidated_steps += 1
        if not clip_grad_norm_(self.network.parameters(), GRADIENT_NORM).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
            warnings.warn(f"Skipped step {self.global_step}: its loss or gradient is not finite.", stacklevel=1)

    def validation_step(self, batch: Batch | CSI, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._scores.append(self._score_network(batch))
        system, csi = self._unpack(batch)
        can_be_exact = system is not None and not csi.wideband and system.total_streams <= system.tx_chains
        if can_be_exact and len(self._scores) not in self._exact_scores:
            self._exact_scores[len(self._scores)] = self._score(BCD(system)(csi), csi)  # type: ignore[arg-type]

    def on_validation_epoch_end(self) -> None:
        scores, self._scores = self._mean(self._scores), []
        if self.trainer.sanity_checking and self.trainer.num_sanity_val_steps != math.inf:
            return  # only a part of the validation set, which cannot be compared with the whole
        if self.trainer.state.fn == "fit":  # trainer.validate() may be on other data
            self._compete(scores[self._loss_name])
        self.log("validation/loss", scores[self._loss_name], prog_bar=True, sync_dist=True)
        self.log("step", max(self.global_step - 1.0, 0), sync_dist=True)
        self.log("train/skipped_steps", self.skipped_steps.float(), sync_dist=True)
        curves = {"network": scores}
        if self._exact_scores:
            curves["exact_bcd"] = self._mean(list(self._exact_scores.values()))
        if isinstance(self.logger, TensorBoardLogger):
            for loss in scores:
                points = {name: curve[loss] for name, curve in curves.items()}
                self.logger.experiment.add_scalars(f"{loss}_loss", points, self.global_step)

    def on_train_end(self) -> None:
        """Let the steps since the last validation compete too, and the best weights of an earlier fit."""
        earlier, self._earlier_best = self._earlier_best, None
        if not self.best_loss.isfinite():
            return  # nothing was validated, so `save` takes the present weights
        if self._unvalidated_steps:
            self._compete(self._validate())
        if earlier is not None:
            with restored(self.network, earlier):
                self._compete(self._validate())

    @property
    def _losses(self) -> dict[str, str | OwnLoss]:
        """All that validation follows."""
        return {name: name for name in LOSSES} | {self._loss_name: self.loss}

    @property
    def _loss_name(self) -> str:
        return self.loss if isinstance(self.loss, str) else OWN

    def _compete(self, loss: float) -> None:
        """Keep the network's present weights if their validation `loss` is the best so far."""
        self._unvalidated_steps = 0
        if loss < self.best_loss:
            self.best_loss.fill_(loss)
            self.best_weights.copy_(snapshot(self.network))

    @torch.no_grad()
    def _validate(self) -> float:
        """The loss on the Trainer's validation batches, outside its own schedule."""
        loader = CombinedLoader(self.trainer.val_dataloaders, "sequential")
        loader.limits = self.trainer.num_val_batches
        with evaluating(self.network):
            scores = [self._score_network(self.trainer.strategy.batch_to_device(batch)) for batch, _, _ in loader]
        return self._mean(scores)[self._loss_name]

    def _unpack(self, batch: Batch | CSI) -> tuple[System | None, CSI]:
        if not isinstance(batch, Batch | CSI):
            raise TypeError(
                f"A batch must be a CSI, but is {type(batch).__name__}. Let the dataset yield CSI.from_snr(...)."
            )
        system, csi = (
            (batch.system, batch.csi) if isinstance(batch, Batch) else (getattr(self.network, "system", None), batch)
        )
        return system, csi.to(torch.complex128) if str(self.trainer.precision).startswith("64") else csi

    def _score_network(self, batch: Batch | CSI) -> Tensor:
        system, csi = self._unpack(batch)
        try:
            with on_system(self.network, system):
                return self._score(self.network(csi), csi)
        except FloatingPointError:
            return torch.full((len(self._losses) + 1,), math.inf, device=self.device)

    def _score(self, design: Design, csi: CSI) -> Tensor:
        """Each loss summed over the batch, and the batch's size."""
        means = torch.stack([mean_loss(loss, design, csi, seeded(0)) for loss in self._losses.values()])
        return torch.cat([means, means.new_ones(1)]) * csi.batch_shape.numel()

    def _mean(self, scores: list[Tensor]) -> dict[str, float]:
        *sums, count = self.trainer.strategy.reduce(torch.stack(scores).sum(0), reduce_op="sum").tolist()
        return {name: total / count for name, total in zip(self._losses, sums, strict=True)}
