"""Wrote the stored files of this folder, with release 0.2.0 (commit c4baf56) on the path. It is kept as their record.

Never run it with a later release: the tests hold later releases to these files.
"""

from pathlib import Path

import numpy as np
import torch

import thp_torch as thp
from tests import own
from tests.version_1 import write as first
from thp_torch.cli.main import main

HERE = Path(__file__).resolve().parent
SMALL = first.SMALL
CSI = thp.CSI.from_snr(np.load(HERE.parent / "version_1/channels.npy"), 10, 0.1)


def checkpoints_and_pickles():
    torch.manual_seed(0)
    mine = own.three_layers(SMALL).eval()
    thp.save_checkpoint(mine, HERE / "own.safetensors")
    thp.save_checkpoint(torch.compile(own.LoadedRZF(SMALL)), HERE / "compiled.safetensors")
    modules = {name: thp.precoder(name, SMALL) for name in ("unfolded-fast", "bd")}
    modules |= {name: thp.precoder(name, SMALL, iterations=6) for name in ("accelerated", "wmmse", "omp", "pe-altmin")}
    with torch.no_grad():
        designs = {name: module(CSI) for name, module in (modules | {"own": mine}).items()}
        designs["one user off"] = modules["accelerated"](CSI, weights=[1, 0])
    designs["one user off"].save(HERE / "design.npz")
    scenario = thp.Scenario(SMALL, "ray")
    others = {
        "training": thp.PrecoderTraining(modules["unfolded-fast"]),
        "data": thp.ChannelData(SMALL, batch_size=2),
        "results": thp.benchmark(["zf"], scenario, snr_db=10, samples=2, verbose=False),
        "scenario": scenario,
        "channels": scenario.sample(2, torch.Generator().manual_seed(0)),
    }
    torch.save({"precoders": modules, "designs": designs, **others}, HERE / "objects.pickle.pt")


if __name__ == "__main__":
    assert thp.__version__ == "0.2.0"
    first.HERE = HERE
    checkpoints_and_pickles()
    first.interrupted_run("run", "network: {layers: 2, controller: true}\n")
    first.interrupted_run("fine-tune", "init: unfolded-fast\n")
    first.interface()
    main(["benchmark", "--samples", "4", "--snr-db", "10", "--cutoff", "3", "--methods", "zf", "--out", str(HERE)])
    for file in (*HERE.glob("*.png"), *HERE.glob("*.pdf"), HERE / "benchmark.txt"):
        file.unlink()
