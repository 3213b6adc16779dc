"""Analog beams of your own, with our digital stage: train them, and compare them on the coded link. It needs Sionna.

python examples/own_beams.py
"""

from typing import Any

import torch
from torch import Tensor, nn

import thp_torch as thp

LAYERS = 4
FOR_THE_LINK: dict[str, Any] = {"objective": "throughput", "rx_subband": 48, "feedback": "auto"}


class Beams(nn.Module):
    """Gradient steps on log det(I + EEᴴ), with E = FHT. A small network sets their lengths from the SNR."""

    def __init__(self, system: thp.System) -> None:
        super().__init__()
        self.rx_chains = max(system.user_chains)  # the base station has one RF chain for each of these
        self.log_steps = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2 * LAYERS))

    def forward(self, csi: thp.CSI) -> tuple[Tensor, Tensor]:
        snr = csi.power[..., None] / csi.noise_std.square()
        h = (
            csi.channel * (snr / csi.channel[0, 0].numel()).sqrt()[..., None, None]
        )  # [sample, subcarrier, user, rx, tx]
        steps = (self.log_steps(snr.mean((1, 2)).log10()[:, None].float()) - 3).exp()
        tx_analog, rx_analog = self.matched(h.detach())
        for tx_step, rx_step in steps.T.reshape(LAYERS, 2, -1, 1, 1):
            rows = (rx_analog[:, None] @ h).flatten(2, 3)
            effective = rows @ tx_analog[:, None]
            slope = torch.linalg.solve(torch.eye(rows.shape[2]) + effective @ effective.mH, effective)
            tx_gradient = (rows.mH @ slope).mean(1)
            rx_gradient = (slope.unflatten(2, (-1, self.rx_chains)) @ (h @ tx_analog[:, None, None]).mH).mean(1)
            tx_analog = (tx_analog + tx_step * at_unit_size(tx_gradient)).sgn()
            rx_analog = (rx_analog + rx_step[..., None] * at_unit_size(rx_gradient)).sgn()
        return tx_analog, rx_analog  # [sample, tx, tx_chains] and [sample, user, rx_chains, rx]

    def matched(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The phases of each user's strongest directions, and of the beams that point back at them."""
        directions = torch.linalg.eigh((h @ h.mH).mean(1)).eigenvectors[..., -self.rx_chains :]
        rx_analog = directions.mH.sgn()
        middle = h[:, h.shape[1] // 2]
        return (rx_analog @ middle).flatten(1, 2).mH.sgn(), rx_analog


def at_unit_size(gradient: Tensor) -> Tensor:
    return gradient / gradient.abs().square().mean((-2, -1), keepdim=True).sqrt()


def main(system: thp.System | None = None, steps: int = 100, **simulation: Any) -> Any:
    system = system or thp.System()
    network = thp.precoder("separate", system, analog=Beams, iterations=4, **FOR_THE_LINK)
    # Eight subcarriers stand for the link's 48, and span as many hertz.
    scenario = thp.Scenario(system=system, model="ray", sector_deg=60, subcarriers=8, spacing_hz=720e3)
    config = {"steps": steps, "loss": "throughput", "batch_size": 16, "scenarios": [scenario], "error_std": [0, 0.1]}
    checkpoint = thp.train(config, "runs/own-beams", network=network)

    trained = thp.precoder(checkpoint, system, network=Beams)
    mine = thp.precoder("separate", system, analog=trained, iterations=24, **FOR_THE_LINK)
    methods = {"mine": mine, "bcd": "bcd", "rzf": "rzf", "unfolded-link": "unfolded-link"}
    results = thp.simulate(methods, snr_db=20, system=system, out="results/own-beams", **simulation)
    print(results)
    return results


if __name__ == "__main__":
    main()
