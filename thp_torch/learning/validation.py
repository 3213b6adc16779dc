"""How a network is scored on the validation data, and the words that sum up a run."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.learning.losses import GAINS, MEASURES, OwnLoss, mean_loss
from thp_torch.link.receivers import Receivers, receivers_in_words
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.solvers.bcd import BCD, is_default_reference
from thp_torch.solvers.options import Options
from thp_torch.support.modules import uncompiled
from thp_torch.system import System

OWN = "own"  # the name of a user's loss among the curves
MEASURE = "measure"  # the name, among the scores, of what the loss stands for
EXACT = "exact BCD"
STAND_IN = "accelerated"
STAND_IN_ITERATIONS = 100
WHERE_IT_PAYS = 'See "Where training pays" in docs/training.md.'
NEXT_TO_NOTHING = 1e-3  # of the result at the start


def curve_name(loss: str | OwnLoss) -> str:
    """Under which name the training loss stands among the scores."""
    return loss if isinstance(loss, str) else OWN


def score_names(loss: str | OwnLoss) -> list[str]:
    """All that validation follows: three losses that are quick to take, the training loss, and the measure."""
    return [*dict.fromkeys(["mse", "ser", "rate", curve_name(loss)]), MEASURE]


def summed_scores(loss: str | OwnLoss, design: Design, csi: CSI) -> Tensor:
    """Each of `score_names` summed over the batch, and then the batch's size."""
    means = [mean_loss(loss if name == OWN else name, design, csi, seeded(0)) for name in score_names(loss)[:-1]]
    means.append(MEASURES[loss].of(design, csi, seeded(0)).mean() if isinstance(loss, str) else means[-1])
    return torch.stack([*means, torch.ones_like(means[0])]) * csi.batch_shape.numel()


def reference_for(system: System, csi: CSI, loss: str | OwnLoss, network: nn.Module) -> tuple[str, Precoder]:
    """What a network is shown beside: exact BCD, or the accelerated solver where BCD is slow or cannot run.

    It is linear if the network is, and shares what the network shares among subcarriers.
    """
    network = uncompiled(network)
    options = options_of(network) if isinstance(network, Precoder) else Options()
    kind = "" if options.feedback else "linear "
    shared = options.as_dict(("feedback", "subband", "rx_subband"))
    if loss == "throughput":
        return kind + STAND_IN, Accelerated(system, STAND_IN_ITERATIONS, objective=loss, **shared)
    if is_default_reference(system, csi.wideband):
        return kind + EXACT, BCD(system, feedback=bool(options.feedback))
    objective = "rate" if loss == "rate" or system.total_streams > system.tx_chains else "mse"
    return kind + STAND_IN, Accelerated(system, STAND_IN_ITERATIONS, objective=objective, **shared)


def _measure_name(loss: str | OwnLoss) -> str:
    return MEASURES[loss].name if isinstance(loss, str) else "own loss"


@dataclass
class Summary:
    """A run's results in the metric itself, not its logarithm. One that an earlier release began lacks its start."""

    start: float | None = None
    best: float | None = None
    best_step: int | None = None
    reference: float | None = None
    reference_name: str = EXACT

    def best_so_far(self, loss: str | OwnLoss) -> str:
        """For the progress bar."""
        return "" if self.best is None else f"best {_measure_name(loss)} {self.best:.4g}"

    def words(self, loss: str | OwnLoss, receivers: Receivers) -> str:
        """One line of results, one that says what training gained, and advice if that is nothing."""
        results = {"initial": self.start, "best": self.best, self.reference_name: self.reference}
        where = f"On the validation channels with {receivers_in_words(receivers)}"
        known = [f"{label} {value:.4g}" for label, value in results.items() if value is not None]
        lines = [f"{where}, {_measure_name(loss)}: {', '.join(known)}."] if known else []
        return "\n".join(lines + self._verdict(loss))

    def _verdict(self, loss: str | OwnLoss) -> list[str]:
        if self.best_step == 0:
            return ["Training gained nothing: no step beat the initial weights, so they are kept.", WHERE_IT_PAYS]
        if self.start is None or self.best is None:
            return []
        gain = self.best - self.start if loss in GAINS else self.start - self.best
        step = f"The best weights are those of step {self.best_step}."
        if not math.isfinite(gain):
            return [step]
        if gain <= 0:
            nothing = "Training gained nothing in this measure, though the loss, which counts all SNRs alike, fell."
            return [f"{nothing} {step}", WHERE_IT_PAYS]
        amount = f"{100 * gain / self.start:.2g} %" if isinstance(loss, str) and self.start > 0 else f"{gain:.3g}"
        if gain < NEXT_TO_NOTHING * abs(self.start):
            return [f"Training gained next to nothing: {amount}. {step}", WHERE_IT_PAYS]
        return [f"Training gained {amount}. {step}"]
