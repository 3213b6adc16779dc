"""Families of random channels, for training and for testing how far training carries."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.system import System

CHANNEL_MODELS = ("cluster", "ray", "rayleigh")


def seeded(*key: int) -> torch.Generator:
    """A generator that depends on `key` alone, and is unrelated to that of any other key."""
    check_count("seed", min(key), least=0)
    return torch.Generator().manual_seed(int(np.random.SeedSequence([len(key), *key]).generate_state(1)[0]))


@dataclass(frozen=True)
class Scenario:
    """A system and its channels.

    Attributes:
        model: the clustered model with one gain for each "cluster" or each "ray", or i.i.d. "rayleigh".
        near_far_db: the users' mean gains are spread evenly from 0 dB down by this much.
        weight: its share of a mixture.
    """

    system: System = field(default_factory=System)
    model: str = "cluster"
    near_far_db: float = 0.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        check_choice("channel model", self.model, CHANNEL_MODELS)
        check_number("near_far_db", self.near_far_db, 0)
        check_number("weight", self.weight, 0, strict=True)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, users, rx_antennas, tx_antennas], complex64."""
        if self.model == "rayleigh":
            channel = torch.randn(count, *self.system.channel_shape, dtype=torch.complex64, generator=generator)
        else:
            channel = ClusteredChannel(self.system, gains=self.model).sample(count, generator)
        return channel * 10 ** (torch.linspace(0, -self.near_far_db, self.system.users) / 20)[:, None, None]
