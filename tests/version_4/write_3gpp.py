"""Wrote the interrupted run on UMi and the drops in `umi-run/`, with release 0.4.0 (commit 432b114) on the path.

It is kept as their record. Never run it with a later release: the tests hold later releases to these files.
"""

from pathlib import Path

import torch

import thp_torch as thp
from tests.version_1 import write as first

HERE = Path(__file__).resolve().parent


def drops():
    scenario = thp.Scenario(first.SMALL, model="umi", subcarriers=2, spacing_hz=5e6, near_far_db=3)
    return scenario.history(2, torch.Generator().manual_seed(0), [-20, -2, 0], 80)


if __name__ == "__main__":
    assert thp.__version__ == "0.4.0"
    first.HERE = HERE
    first.RUN = f"steps: 6\nvalidate_every: 2\nbatch_size: 4\nscenarios: [{{model: umi, system: {first.SIZES}}}]\n"
    first.interrupted_run("umi-run", "network: {layers: 2}\n")
    torch.save(drops(), HERE / "umi-run/drops.pt")
