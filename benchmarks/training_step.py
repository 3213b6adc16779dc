"""Prints the median seconds of a whole training step of 13 layers. It runs on any release; speed.py calls it."""

import statistics
import time
from itertools import pairwise
from typing import Any

import lightning

import thp_torch as thp

STEPS = 25


class Clock(lightning.Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *arguments: Any) -> None:
        self.times.append(time.perf_counter())


if __name__ == "__main__":
    clock = Clock()
    system = thp.System()
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", max_steps=STEPS, limit_val_batches=0, callbacks=[clock], **quiet)  # type: ignore[arg-type]
    trainer.fit(thp.PrecoderTraining(thp.Unfolded(system, 13)), thp.ChannelData(system))
    print(statistics.median(later - earlier for earlier, later in pairwise(clock.times)))
