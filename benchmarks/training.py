"""What a training step costs, and where training pays. Prints results of docs/speed.md and docs/training.md.

python -m benchmarks.training [cost] [where_it_pays] [on_3gpp]
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import thp_torch as thp
from benchmarks.common import PAPER, fresh, markdown_table, median_seconds, on_one_thread, run_parts
from examples.own_layer import ChainSteps
from thp_torch.learning.clipping import Outcome, clipped_loss
from thp_torch.learning.losses import EVERY_LAYER, MEASURES, mean_loss
from thp_torch.studies.report import table

FINE_TUNES: dict[str, dict[str, Any]] = {
    "6 new layers": {"init": None, "network": {"layers": 6, "controller": True}},
    "unfolded-fast, linear": {"init": "unfolded-fast", "feedback": False},
    "unfolded-fast, throughput": {"init": "unfolded-fast", "feedback": "auto", "loss": "throughput"},
    "unfolded-fast": {"init": "unfolded-fast"},
    "unfolded": {"init": "unfolded"},
}
SEEDS = (0, 1, 2)


def in_a_plain_loop(network: nn.Module, loss: str, csi: thp.CSI) -> None:
    with torch.enable_grad():
        mean_loss(loss, network(csi), csi, torch.Generator()).backward()


def in_the_trainer(network: nn.Module, loss: str, csi: thp.CSI) -> None:
    """The forward and the backward pass of `PrecoderTraining`, with its term for every layer and its clipping."""

    def total(outcome: Outcome) -> Tensor:
        assert outcome.objectives is not None
        every_layer = outcome.objectives[..., 1:].log().mean()
        return mean_loss(loss, outcome.design, csi, torch.Generator()) + EVERY_LAYER * every_layer

    with torch.enable_grad():
        clipped_loss(network, csi, total).backward(inputs=list(network.parameters()))


@on_one_thread()
def cost() -> str:
    """The forward and the backward pass at batch 32, over a compiled `unfolded` design of the same batch."""
    csi = thp.CSI.from_snr(fresh(thp.Scenario(), 32), 20, 0.1)
    networks = {
        "`unfolded`": (thp.precoder("unfolded", PAPER), "mse"),
        "`unfolded-rate`": (thp.precoder("unfolded-rate", PAPER), "rate"),
        "`unfolded`, linear": (thp.precoder("unfolded", PAPER, feedback=False), "mse"),
        "`unfolded`, single precision": (thp.precoder("unfolded", PAPER, precision="single"), "mse"),
        "13 layers of `examples/own_layer.py`": (thp.Unfolded(PAPER, [ChainSteps() for _ in range(13)]), "mse"),
    }
    loops = (in_a_plain_loop, in_the_trainer)
    calls: dict[str, Callable[[], object]] = {"design": partial(thp.precoder("unfolded", PAPER), csi)}
    calls |= {name + loop.__name__: partial(loop, *case, csi) for name, case in networks.items() for loop in loops}
    seconds = median_seconds(calls, 25)
    rows = {name: [f"{seconds[name + loop.__name__] / seconds['design']:.1f}" for loop in loops] for name in networks}
    return markdown_table("network", ["in your own loop", "in the trainer"], rows)


def where_it_pays() -> str:
    """How far a network is from `accelerated` for the same job, before and after the `fine-tune` config on UMi."""
    own, unseen = fresh(thp.Scenario(model="umi"), 2304).split([2048, 256])
    rows = {}
    for name, changes in FINE_TUNES.items():
        with TemporaryDirectory() as folder, torch.enable_grad():
            np.save(channels := Path(folder) / "umi.npy", own.numpy())
            checkpoint = thp.train("fine-tune", Path(folder) / "run", channels=channels, **changes)
            trained = thp.precoder(checkpoint, PAPER)
        options = {"feedback": trained.feedback, "objective": trained.objective}
        init = changes["init"]
        start = thp.precoder(init, PAPER, **options) if init else thp.Unfolded(PAPER, 6, controller=True)
        best = scores(thp.Accelerated(PAPER, 200, **options), unseen)
        rows[name] = [f"{(scores(each, unseen) / best).mean() - 1:+.1%}" for each in (start, trained)]
    return table("Over `accelerated`, as a mean over the SNRs", ["before", "after"], rows)


def on_3gpp() -> str:
    """The time of 300 steps of the default config on UMi, and the MSE that the network reaches on other drops."""
    torch.set_num_threads(1)
    own, unseen = fresh(thp.Scenario(model="umi"), 3072).split([2048, 1024])
    best = scores(thp.Accelerated(PAPER, 200), unseen)
    drawn = {"scenarios": [{"model": "umi"}]}
    with TemporaryDirectory() as folder, torch.enable_grad():
        file = Path(folder) / "umi.npy"
        np.save(file, own.numpy())
        thp.train({"steps": 1}, folder)  # loads the kernels
        configs: dict[str, dict[str, Any]] = {
            "a file": {"channels": file},
            "drawn": drawn,
            "drawn, uses_per_drop: 1": drawn | {"uses_per_drop": 1},
        }
        seconds: dict[str, list[float]] = {name: [] for name in configs}
        excess: dict[str, list[str]] = {name: [] for name in configs}
        for seed in SEEDS:
            for name, config in configs.items():
                start = time.process_time()
                checkpoint = thp.train(config, folder, restart=True, seed=seed)
                seconds[name].append(time.process_time() - start)
                with torch.no_grad():
                    ratios = scores(thp.precoder(checkpoint, PAPER), unseen) / best
                excess[name].append(f"{ratios.mean() - 1:+.2%}")
    medians = {name: statistics.median(found) for name, found in seconds.items()}
    rows = {
        name: [f"{medians[name]:.1f}", f"{medians[name] / medians['a file']:.1f}", *excess[name]] for name in configs
    }
    columns = ["seconds", "over a file", *(f"seed {seed}" for seed in SEEDS)]
    return table("300 training steps on UMi, and the MSE over that of `accelerated`", columns, rows)


def scores(precoder: Any, channel: Tensor) -> Tensor:
    """The mean throughput or sum MSE at each SNR, whichever the precoder is designed for."""
    measure = MEASURES[precoder.objective].of
    known = [thp.CSI.from_snr(channel, snr_db, 0.1) for snr_db in (0, 10, 20, 30)]
    return torch.stack([measure(precoder(csi), csi, torch.Generator()).mean() for csi in known])


if __name__ == "__main__":
    run_parts(__doc__, cost, where_it_pays, on_3gpp)
