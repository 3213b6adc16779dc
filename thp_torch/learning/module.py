"""The Lightning module that trains a precoder."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch.tuner.lr_finder import _LRCallback
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike
from thp_torch.learning.clipping import MOST_OVER_MEDIAN, Outcome, clipped_loss
from thp_torch.learning.data import Batch, batches_done
from thp_torch.learning.losses import EVERY_LAYER, NOT_NAMED, OwnLoss, checked_loss, loss_for, mean_loss
from thp_torch.learning.optimisation import Training
from thp_torch.learning.snapshots import restored, snapshot
from thp_torch.learning.validation import EXACT, MEASURE, reference_for, score_names, summed_scores
from thp_torch.link.receivers import Receivers, check_receivers
from thp_torch.solvers.custom import on_system
from thp_torch.solvers.saving.checkpoints import write_checkpoint
from thp_torch.support.checks import check_number
from thp_torch.support.modules import evaluating, has_lazy_weights


def training_loss(
    loss: str | OwnLoss,
    batch: Batch,
    outcome: Outcome,
    receivers: Receivers,
    layer_weight: float,
    draws: torch.Generator,
) -> Tensor:
    """What a step lowers: the loss on the link, and the term that gives every layer a gradient."""
    design, truth = batch.on_the_link(outcome.design, receivers, draws)
    value = mean_loss(loss, design, truth, draws)
    if outcome.objectives is None:
        return value
    return value + layer_weight * outcome.objectives[..., 1:].log().mean()


def initialise_lazy_weights(network: nn.Module, batch: Callable[[], Batch]) -> None:
    """Give lazy modules their weights by one call, outside the inference mode in which validation would make it."""
    if has_lazy_weights(network):
        first = batch()
        with torch.inference_mode(False), torch.no_grad(), evaluating(network), on_system(network, first.system):
            network(first.csi.clone())


class PrecoderTraining(Training):
    r"""A Lightning module that trains `network`, which is any module from CSI to Design.

    Its batches come from `ChannelData`, or are a CSI. For a network of L layers, whose iterates have the sum MSE J, it
    lowers

    .. math::

        \text{loss} + \text{layer\_weight} \cdot \frac{1}{L} \sum_{l=1}^{L} \log J_l .

    The network returns its best iterate, so later layers would get no gradient. The second term gives them one.

    Adam's learning rate warms up, and then decays to zero over the Trainer's steps. A step with a non-finite loss or
    gradient is skipped, with a warning, and counted in `skipped_steps`. `save` writes the weights that validated best,
    whose loss is `best_loss`.

    Args:
        loss: "mse", "ser", "rate", "throughput", or your function of (design, csi), which returns one value or one
            for each sample. Left out, it is the one that a loaded network was trained for, and else the MSE.
        clip: each sample's gradient is limited to this multiple of the batch's median norm.
        receivers: the receivers with which the loss is computed. They are "designed" by the base station, "adapted" to
            the true channel, or learned from that number of pilots.

    >>> import thp_torch as thp
    >>> training = thp.PrecoderTraining(thp.precoder("unfolded-rate", thp.System()))
    >>> training.loss
    'rate'
    """

    def __init__(
        self,
        network: nn.Module,
        loss: str | OwnLoss = NOT_NAMED,
        learning_rate: float = 0.04,
        *,
        layer_weight: float = EVERY_LAYER,
        clip: float = MOST_OVER_MEDIAN,
        receivers: Receivers = "designed",
    ) -> None:
        if not isinstance(network, nn.Module) or next(network.parameters(), None) is None:
            raise TypeError(f"Only a network with weights can be trained; got {type(network).__name__}.")
        super().__init__(network)
        self.loss = checked_loss(loss_for(network) if loss is NOT_NAMED else loss)
        self.learning_rate = check_number("learning_rate", learning_rate, 0, strict=True)
        self.layer_weight = check_number("layer_weight", layer_weight, 0)
        self.clip = check_number("clip", clip, 0, strict=True)
        self.receivers = check_receivers(receivers)

    def save(self, path: PathLike, config: str = "") -> None:
        """Write the best validated weights, or the present ones if none were validated."""
        if not self.best_loss.isfinite():
            write_checkpoint(self.network, path, config, self._criterion()["loss"], self._system)
            return
        if self._unvalidated_steps:
            message = f"The last {self._unvalidated_steps} steps were not validated, so {path} is without them."
            warnings.warn(f"{message} thp.save_checkpoint(training.network, path) writes those.", stacklevel=2)
        criterion = self._loaded_criterion or self._criterion()
        with restored(self.network, self.best_weights):
            write_checkpoint(self.network, path, config, criterion["loss"], self._system)

    def _progress_words(self) -> str:
        return self.summary.best_so_far(self.loss)

    def _closing_words(self) -> str:
        return self.summary.words(self.loss, self.receivers)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._batch_entries = self._unpack(batch).csi.channel.numel()

    def training_step(self, batch: Batch | CSI) -> Tensor:
        batch = self._unpack(batch)
        system = batch.system
        csi = batch.csi
        initialise_lazy_weights(self.network, lambda: batch)

        def total_loss(outcome: Outcome) -> Tensor:
            draws = seeded(batches_done(self.trainer))
            return training_loss(self.loss, batch, outcome, self.receivers, self.layer_weight, draws)

        try:
            with on_system(self.network, system):
                loss = clipped_loss(self.network, csi, total_loss, self.clip)
        except FloatingPointError:
            loss = torch.tensor(math.nan)
        if not loss.isfinite():
            return self._skipped_loss()
        self._log_step(loss, csi.batch_shape.numel())
        if any(isinstance(callback, _LRCallback) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            # `lr_find` stops when the loss is four times its best, which needs a positive one. The gradient stays.
            return loss - loss.detach() + loss.detach().exp() if isinstance(self.loss, str) else loss
        return loss

    def validation_step(self, batch: Batch | CSI, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._unpack(batch)
        if not self._scores:
            initialise_lazy_weights(self.network, lambda: batch)
            # Taken now: by the end of the validation, weight averaging has put other weights back.
            self._validated_weights = snapshot(self.network)
            self._system = batch.system
        self._scores.append(self._score(self.network, batch))
        if batch.system is not None and len(self._scores) not in self._references:
            name, reference = reference_for(batch.system, batch.csi, self.loss, self.network)
            self._references[len(self._scores)] = name, self._score(reference, batch)

    def on_validation_epoch_end(self) -> None:
        scores = self._mean(self._scores)
        self._scores = []
        if self.trainer.sanity_checking and self.trainer.num_sanity_val_steps != math.inf:
            return  # only a part of the validation set, which cannot be compared with the whole
        self._log_validation(scores)
        curves = {"network": scores}
        is_fitting = self.trainer.state.fn == "fit"  # validate() may be on other data
        if is_fitting:
            self._compete(scores, self._validated_weights)
        if self._references:
            names = {name for name, _ in self._references.values()}
            reference = self._mean([batch_scores for _, batch_scores in self._references.values()])
            is_exact = all(EXACT in name for name in names)
            curves["exact_bcd" if is_exact else "reference"] = reference
            if is_fitting:
                exact_first = sorted(names, key=lambda name: EXACT not in name)
                self.summary.reference = reference[MEASURE]
                self.summary.reference_name = " or, where that does not suit, ".join(exact_first)
        self._plot(curves, scores)

    def on_train_end(self) -> None:
        """Let the present weights compete too if they were not validated, and the best weights of an earlier fit."""
        earlier = self._earlier_best
        self._earlier_best = None
        if not self.best_loss.isfinite():
            return  # nothing was validated, so `save` takes the present weights
        present = snapshot(self.network)  # weight averaging may have changed them without a step
        if self._unvalidated_steps or not torch.equal(present.cpu(), self._validated_weights.cpu()):
            self._compete(self._validate(), present)
        if earlier is not None:
            with restored(self.network, earlier):
                self._compete(self._validate(), earlier)
        if self.summary.best is None:  # the best weights are from before an upgrade, which kept only their loss
            with restored(self.network, self.best_weights):
                self.summary.best = self._validate()[MEASURE]

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        """The scores on the Trainer's validation batches, outside its own schedule."""
        loader = CombinedLoader(self.trainer.val_dataloaders, "sequential")
        loader.limits = self.trainer.num_val_batches
        batches = (self._unpack(self.trainer.strategy.batch_to_device(batch)) for batch, _, _ in loader)
        with evaluating(self.network):
            return self._mean([self._score(self.network, batch) for batch in batches])

    def _unpack(self, batch: Batch | CSI) -> Batch:
        """A batch of either kind, in the Trainer's precision."""
        if not isinstance(batch, Batch | CSI):
            raise TypeError(
                f"A batch must be a CSI, but is {type(batch).__name__}. Let the dataset yield CSI.from_snr(...)."
            )
        batch = batch if isinstance(batch, Batch) else Batch(getattr(self.network, "system", None), batch)
        return batch.to(torch.complex128) if str(self.trainer.precision).startswith("64") else batch

    def _score(self, method: nn.Module, batch: Batch) -> Tensor:
        try:
            with on_system(method, batch.system):
                return summed_scores(self.loss, *batch.on_the_link(method(batch.csi), self.receivers, seeded(1)))
        except FloatingPointError:
            return torch.full((len(score_names(self.loss)) + 1,), math.inf, device=self.device)

    def _mean(self, scores: list[Tensor]) -> dict[str, float]:
        *sums, count = self.trainer.strategy.reduce(torch.stack(scores).sum(0), reduce_op="sum").tolist()
        return {name: total / count for name, total in zip(score_names(self.loss), sums, strict=True)}
