"""Batches for a forecaster. Drawing drops is slow, so they are kept without noise, and each step adds new noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.learning.data import MIXTURE, TRAINING, VALIDATION, Epoch, on_every_rank, uniform

VALIDATION_CHUNK = 16
LinkLoss = Callable[[CSI, CSI], Tensor]  # of the forecast and the truth, through a frozen precoder


@dataclass(frozen=True)
class ForecastBatch:
    """Some drops of one link."""

    soundings: CSI  # [drops, times, subcarriers], with their noise
    ahead: float
    truth: CSI  # in the middle of the slot, at the link's power and noise: [drops, subcarriers]
    throughput_loss: LinkLoss | None  # if that is the loss
    weight: float = 1.0  # of each drop, in a mean over several links

    def to(self, *args: Any, **kwargs: Any) -> "ForecastBatch":
        return replace(self, soundings=self.soundings.to(*args, **kwargs), truth=self.truth.to(*args, **kwargs))


@dataclass(frozen=True)
class ExactDrops:
    """The drops of one link, as its soundings would see them without noise."""

    training: Tensor  # [drops, times, subcarriers, users, rx, tx]; the last time is the middle of the slot
    validation: Tensor
    ahead: float
    snr_db: tuple[float, float]
    measure: Callable[[Tensor, Tensor, torch.Generator], CSI]  # the soundings of channels at SNRs [drops]
    throughput_loss: LinkLoss | None
    weight: float  # its share of the steps, and of the validation's mean
    batch_size: int

    def batch(self, channels: Tensor, generator: torch.Generator) -> ForecastBatch:
        """These drops, each at an SNR of its own."""
        soundings = self.measure(channels[:, :-1], uniform(self.snr_db, [len(channels)], generator), generator)
        truth = soundings[:, -1].with_channel(channels[:, -1], error_std=0)
        truth = truth.with_hints(blocked_users_reported=True)
        return ForecastBatch(soundings, self.ahead, truth, self.throughput_loss, self.weight / len(self.validation))


class ForecastData(lightning.LightningDataModule):
    """Each batch is a pure function of the seed, the rank and the step, and comes from one of the `links`."""

    def __init__(self, links: Sequence[ExactDrops], steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.links = links
        self.steps_per_epoch = steps_per_epoch
        self.seed = seed

    def batch(self, rank: int, step: int) -> ForecastBatch:
        generator = seeded(TRAINING, self.seed, rank, step)
        weights = torch.tensor([link.weight for link in self.links])
        link = self.links[int(weights.multinomial(1, generator=seeded(MIXTURE, self.seed, step)))]
        picks = torch.randint(len(link.training), (link.batch_size,), generator=generator)
        return link.batch(link.training[picks], generator)

    def trial_batches(self) -> list[ForecastBatch]:
        """One drop of each link, to try a forecaster on."""
        return [link.batch(link.training[:1], seeded(TRAINING)) for link in self.links]

    def train_dataloader(self) -> Epoch:
        return Epoch(self)

    def val_dataloader(self) -> DataLoader[Any]:
        generator = seeded(VALIDATION)
        chunks = [(link, chunk) for link in self.links for chunk in link.validation.split(VALIDATION_CHUNK)]
        return on_every_rank([link.batch(chunk, generator) for link, chunk in chunks])
