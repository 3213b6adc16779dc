"""A layer of your own: a small network sets the step of each RF chain. Train it, reload it, and benchmark it.

python examples/own_layer.py [CHANNELS]
"""

import sys
from typing import Any

import torch
from torch import nn

import thp_torch as thp
from thp_torch import blocks


class ChainSteps(thp.Iteration):
    def __init__(self) -> None:
        super().__init__()
        self.step = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, problem: blocks.Problem, iterate: blocks.Iterate) -> blocks.Iterate:
        state = iterate.state
        moved = {"rx_digital": state.rx_digital + 0.2 * blocks.rx_digital_direction(problem, iterate).value}
        if problem.hybrid:
            angle, size = blocks.tx_analog_direction(problem, iterate)  # size: [samples, 1, 1, chains]
            features = torch.stack([size.log() / 3, blocks.per_sample(state.log_mse_feature, size).expand_as(size)], -1)
            step = 4 * self.step(features.detach().float())[..., 0].exp()
            moved["tx_analog"] = blocks.turn(state.tx_analog, step * angle / (1 + size))
            moved["rx_analog"] = blocks.turn(state.rx_analog, blocks.rx_analog_direction(problem, iterate).value / 2)
        return blocks.solve(problem, iterate.updated(**moved))


def main(path: str | None = None, steps: int = 200, samples: int = 256) -> Any:
    file = {"path": path, "normalize": True} if path else None
    checkpoint = thp.train(
        {"steps": steps, "network": {"layers": 6}, "channels": file}, "runs/own-layer", network=ChainSteps
    )
    channels = thp.load_channels(path, normalize=True) if path else None
    results = thp.benchmark(
        ["bcd", checkpoint], channels, network=ChainSteps, samples=samples, controls=True, out="results/own-layer"
    )
    print(results)
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])  # type: ignore[arg-type]
