"""Training batches, each a pure function of the seed, the rank and the step."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import lightning
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from thp_torch.channels.ageing import Ageing, check_ageing, check_histories
from thp_torch.channels.nulls import without_nulls
from thp_torch.channels.scenarios import Scenario, seeded
from thp_torch.csi import CSI, check_fits
from thp_torch.design import Design
from thp_torch.learning.reuse import USES_OF_3GPP_DROPS, ReusedDrops
from thp_torch.link.receivers import Receivers, drawn_truth, with_receivers
from thp_torch.sionna.models import MODELS_3GPP
from thp_torch.support.checks import check_count, check_range
from thp_torch.system import System

TRAINING, MIXTURE, VALIDATION, SPLIT, GLOBAL_TRAINING, GLOBAL_VALIDATION = range(6)  # keep the random streams apart
VALIDATION_DRAWS = 64  # channels for each scenario
VALIDATION_CHUNK = 512
MOST_WHOLE_SUBCARRIERS = 64
DRAWN_SUBCARRIERS = 16


class Batch:
    """CSI with its system, which differs from batch to batch in a mixture; and the true channel, if the CSI is old."""

    truth: CSI | None = None  # in a pickle of release 0.2

    def __init__(self, system: System | None, csi: CSI, truth: CSI | None = None) -> None:
        self.system = system
        self.csi = csi
        self.truth = truth

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        truth = None if self.truth is None else self.truth.to(*args, **kwargs)
        return Batch(self.system, self.csi.to(*args, **kwargs), truth)

    def on_the_link(self, design: Design, receivers: Receivers, generator: torch.Generator) -> tuple[Design, CSI]:
        """What a loss is taken of: the design with these receivers, and the channel that the data meets."""
        truth = self.truth
        if truth is None:
            truth = self.csi if receivers == "designed" else drawn_truth(self.csi, generator)
        return with_receivers(design, truth, receivers, generator), truth


class ChannelData(lightning.LightningDataModule):
    """A Lightning data module for `PrecoderTraining`: batches of channels at random SNRs and error levels.

    Args:
        system: the sizes; or, from a config, a mixture of scenarios.
        channels: [samples, users, rx, tx], of mean gain near 1. Without them the clustered model is drawn.
        validation: channels to validate on, or the share of `channels` that is set aside for it.
        snr_db, error_std: the ranges from which each sample's values are drawn uniformly; or one value.
        wideband: `channels` has a subcarrier axis after the samples. Null subcarriers are left out.
        subcarriers_per_step: how many of a sample's subcarriers a step draws; validation keeps to one draw. By
            default all of up to 64, and else 16, since a step's memory and time grow with them.
        ageing: makes the CSI old, or a forecast. `channels` then has a time axis, straight after the samples.
        subband: that of the network. Subcarriers are then drawn in whole groups of this size.
        uses_per_drop: in how many steps a drawn channel is used, each time with a new SNR and a new error. By default
            4 for 3GPP's models, whose drawing takes longer than a step, and 1 for the others.

    >>> import thp_torch as thp
    >>> data = thp.ChannelData(thp.System(), snr_db=(0, 20), batch_size=16)
    >>> next(iter(data.train_dataloader())).csi.channel.shape
    torch.Size([16, 4, 8, 32])
    """

    subcarriers_per_step: int | None = None  # in a pickle of release 0.2, like the next two
    ageing: Ageing | None = None
    subband = 1
    uses_per_drop: int | None = 1  # in a pickle of release 0.4
    blocked_users_reported = False  # by whoever read the channels, so that no batch need warn again

    def __init__(
        self,
        system: System | Sequence[Scenario],
        channels: Tensor | ArrayLike | None = None,
        validation: Tensor | ArrayLike | float = 0.1,
        *,
        snr_db: float | tuple[float, float] = (0.0, 30.0),
        error_std: float | tuple[float, float] = (0.0, 0.2),
        batch_size: int = 32,
        steps_per_epoch: int = 50,
        seed: int = 0,
        wideband: bool = False,
        subcarriers_per_step: int | None = None,
        ageing: Ageing | Mapping[str, Any] | None = None,
        subband: int = 1,
        uses_per_drop: int | None = None,
    ) -> None:
        super().__init__()
        self.scenarios = [Scenario(system)] if isinstance(system, System) else list(system)
        self.snr_db = check_range("snr_db", snr_db)
        self.error_std = check_range("error_std", error_std, 0)
        self.batch_size = check_count("batch_size", batch_size)
        self.steps_per_epoch = check_count("steps_per_epoch", steps_per_epoch)
        self.seed = check_count("seed", seed, least=0)
        self.wideband = wideband
        self.ageing = check_ageing(ageing)
        self.subband = check_count("subband", subband)
        if subcarriers_per_step is not None:
            self.subcarriers_per_step = check_count("subcarriers_per_step", subcarriers_per_step)
        self.uses_per_drop = None if uses_per_drop is None else check_count("uses_per_drop", uses_per_drop)
        self._reused = ReusedDrops()
        self.train_channels = self.validation_channels = None
        if channels is not None:
            if uses_per_drop not in (None, 1):
                raise ValueError("uses_per_drop is for drawn channels, and not for your own. Leave it out.")
            self.train_channels, self.validation_channels = self._split(self._checked(channels), validation)

    def batch(self, rank: int, step: int) -> Batch:
        """The training batch of one rank at one step."""
        generator = seeded(TRAINING, self.seed, rank, step)
        index = self._scenario_at(step)
        scenario = self.scenarios[index]
        samples = self.samples_per_step(scenario)
        uses = self._uses(scenario)
        if uses == 1:
            return self._drawn(scenario, samples, generator)

        first_step = self._reused.first_use(step, uses, self._scenario_at)
        if first_step == step:
            channels = self._sample(scenario, samples, generator)
            self._reused.keep(index, rank, step, channels)
        else:
            channels = self._drawn_earlier(index, rank, first_step)
        return self._with_levels(scenario, self._picked(channels, torch.arange(samples), generator), generator)

    def trial_batch(self, scenario: Scenario, samples: int) -> Batch:
        """A few samples like those of a training batch, to try the network on."""
        return self._drawn(scenario, samples, seeded(TRAINING))

    def samples_per_step(self, scenario: Scenario) -> int:
        """Each subcarrier of a drawn wideband channel counts towards the batch size."""
        return math.ceil(self.batch_size / scenario.subcarriers) if self.train_channels is None else self.batch_size

    def drawn_subcarriers(self, subcarriers: int) -> int:
        """How many of a sample's `subcarriers` go into a batch."""
        usual = subcarriers if subcarriers <= MOST_WHOLE_SUBCARRIERS else DRAWN_SUBCARRIERS
        return min(subcarriers, self.subcarriers_per_step or usual)

    def train_dataloader(self) -> "Epoch":
        return Epoch(self)

    def val_dataloader(self) -> DataLoader[Any]:
        generator = seeded(VALIDATION)
        if self.validation_channels is None:
            sets = []
            for scenario in self.scenarios:
                count = max(1, round(VALIDATION_DRAWS * max(scenario.weight, 1) / scenario.subcarriers))
                sets.append((scenario, self._sample(scenario, count, generator)))
        else:
            sets = [(self.scenarios[0], chunk) for chunk in self.validation_channels.split(VALIDATION_CHUNK)]
        batches = [
            self._with_levels(scenario, self._picked(channel, torch.arange(len(channel)), generator), generator)
            for scenario, channel in sets
        ]
        return on_every_rank(batches)

    def _scenario_at(self, step: int) -> int:
        """Its index. Ranks share the scenario, so that none waits for another's larger system."""
        weights = torch.tensor([scenario.weight for scenario in self.scenarios])
        return int(weights.multinomial(1, generator=seeded(MIXTURE, self.seed, step)))

    def _uses(self, scenario: Scenario) -> int:
        if self.train_channels is not None:
            return 1
        usual = USES_OF_3GPP_DROPS if scenario.model in MODELS_3GPP else 1
        return self.uses_per_drop or usual

    def _drawn_earlier(self, index: int, rank: int, step: int) -> Tensor:
        """The channels that `step` drew from this scenario. A run that has resumed since then draws them again."""
        channels = self._reused.kept(index, rank, step)
        if channels is None:
            scenario = self.scenarios[index]
            channels = self._sample(scenario, self.samples_per_step(scenario), seeded(TRAINING, self.seed, rank, step))
            self._reused.keep(index, rank, step, channels)
        return channels

    def _sample(self, scenario: Scenario, count: int, generator: torch.Generator) -> Tensor:
        if self.ageing is None:
            return scenario.sample(count, generator)
        return scenario.history(count, generator, self.ageing.times_ms(), self.ageing.doppler_hz)

    def _is_wideband(self, channels: Tensor) -> bool:
        return channels.ndim == (5 if self.ageing is None else 6)

    def _drawn(self, scenario: Scenario, samples: int, generator: torch.Generator) -> Batch:
        if self.train_channels is None:
            channels = self._sample(scenario, samples, generator)
            picks = torch.arange(samples)
        else:
            channels = self.train_channels
            picks = torch.randint(len(channels), (samples,), generator=generator)
        return self._with_levels(scenario, self._picked(channels, picks, generator), generator)

    def _picked(self, channels: Tensor, picks: Tensor, generator: torch.Generator) -> Tensor:
        """These samples; of wideband ones, each with its own draw of subcarriers."""
        subcarriers = channels.shape[-4] if self._is_wideband(channels) else 1
        count = self.drawn_subcarriers(subcarriers)
        if count == subcarriers:
            return channels[picks]
        size = min(self.subband, subcarriers)  # whole groups are drawn, as their subcarriers must stay neighbours
        groups = torch.rand(len(picks), subcarriers // size, generator=generator).topk(max(1, count // size)).indices
        drawn = (size * groups.sort().values[..., None] + torch.arange(size)).flatten(1)
        return channels.movedim(-4, 1)[picks[:, None], drawn].movedim(1, -4)

    def _with_levels(self, scenario: Scenario, channel: Tensor, generator: torch.Generator) -> Batch:
        wideband = self._is_wideband(channel)
        shape = (len(channel), 1) if wideband else (len(channel),)
        snr_db = uniform(self.snr_db, shape, generator)
        error_std = uniform(self.error_std, shape, generator)
        if scenario.exact_csi:
            error_std = error_std * (torch.rand(shape, generator=generator) >= scenario.exact_csi)
        hints = {"blocked_users_reported": self.blocked_users_reported}
        if self.ageing is None:
            csi = CSI.from_snr(channel, snr_db, error_std[..., None], wideband=wideband)
            return Batch(scenario.system, csi.with_hints(**hints))
        truth = CSI.from_snr(channel[:, -1], snr_db, wideband=wideband).with_hints(**hints)
        known = self.ageing.known(channel, error_std.flatten(), generator)
        return Batch(scenario.system, truth.with_channel(known.channel, known.error_std), truth)

    def _checked(self, channels: Tensor | ArrayLike) -> Tensor:
        csi = CSI(channels, wideband=self.wideband)
        check_fits(self.scenarios[0].system, csi)
        channels = csi.channel.detach()
        if self.ageing is None:
            channels = channels.reshape(-1, *channels.shape[-3 - self.wideband :])
        else:
            check_histories(channels, self.wideband)
            channels = self.ageing.picked(self.ageing.windows(channels))
        return without_nulls(channels)[0] if self.wideband else channels

    def _split(self, channels: Tensor, validation: Tensor | ArrayLike | float) -> tuple[Tensor, Tensor]:
        if not isinstance(validation, int | float):
            return channels, self._checked(validation)
        held = max(1, round(validation * len(channels)))
        if not 0 < validation < 1 or held >= len(channels):
            raise ValueError(
                f"A validation share of {validation} cannot split {len(channels)} channels in two. "
                "Give a share between 0 and 1, and at least two channels."
            )
        shuffled = torch.randperm(len(channels), generator=seeded(SPLIT))
        return channels[shuffled[held:]], channels[shuffled[:held]]


def on_every_rank(batches: Any) -> DataLoader[Any]:
    """Every rank validates on all these batches: a sampler of our own keeps Lightning from sharding."""
    return DataLoader(batches, batch_size=None, sampler=DistributedSampler(batches, 1, 0, shuffle=False))


def uniform(ends: tuple[float, float], shape: Sequence[int], generator: torch.Generator) -> Tensor:
    low, high = ends
    return low + (high - low) * torch.rand(shape, generator=generator)


def batches_done(trainer: lightning.Trainer) -> int:
    """How many batches have been trained on. With gradient accumulation that is more than `global_step`."""
    return trainer.fit_loop.epoch_loop.batch_progress.total.processed  # type: ignore[attr-defined]


class Epoch:
    """Lightning saves no generator, so batches follow from its count of them, which it does save."""

    def __init__(self, data: Any) -> None:
        self.data = data  # a data module with `steps_per_epoch` and `batch(rank, step)`

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[Any]:
        trainer = self.data.trainer
        rank = trainer.global_rank if trainer else 0
        repeats_batches = getattr(trainer, "overfit_batches", 0)
        first = batches_done(trainer) if trainer and not repeats_batches else 0
        for index in range(len(self)):
            yield self.data.batch(rank, first + index)
