"""The global random generators, which dropout and a user's own code draw from.

They are seeded anew at each step, from the seed, the rank and the step. So a resumed run draws what an unbroken one
does, and no generator's state has to be saved.
"""

from typing import Any

import lightning

from thp_torch.channels.scenarios import seeded
from thp_torch.learning.data import GLOBAL_TRAINING, GLOBAL_VALIDATION, batches_done
from thp_torch.support.seeds import seed_global_generators


class Seeding(lightning.Callback):
    """Seeds before each batch. Every validation draws the same, so that its scores can be compared."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: lightning.Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        key = (GLOBAL_TRAINING, self.seed, trainer.global_rank, batches_done(trainer))
        seed_global_generators(seeded(*key).initial_seed())

    def on_validation_batch_start(
        self, trainer: lightning.Trainer, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        seed_global_generators(seeded(GLOBAL_VALIDATION, self.seed, batch_idx).initial_seed())
