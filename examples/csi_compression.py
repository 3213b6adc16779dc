"""An autoencoder for CSI feedback, trained through a frozen precoder, against one trained on the channel alone.

python examples/csi_compression.py
"""

import argparse
import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

import thp_torch as thp

SYSTEM = thp.System(users=2, tx_antennas=8, tx_chains=2, rx_antennas=4, rx_chains=1, streams=1, qam=4)
MODEL = thp.ClusteredChannel(SYSTEM, gains="ray", sector_deg=60)
SNR_DB = 10
FEEDBACK_NUMBERS = 12
HIDDEN = 128
BATCH = 256


class Autoencoder(nn.Module):
    """Each user's 4 × 8 complex entries to 12 real numbers, and back."""

    def __init__(self) -> None:
        super().__init__()
        size = 2 * SYSTEM.channel_shape[1] * SYSTEM.tx_antennas
        encoder = [nn.Linear(size, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, FEEDBACK_NUMBERS)]
        self.layers = nn.Sequential(*encoder, nn.Linear(FEEDBACK_NUMBERS, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, size))

    def forward(self, channel: Tensor) -> Tensor:
        parts = torch.view_as_real(channel)
        return torch.view_as_complex(self.layers(parts.flatten(-3)).reshape(parts.shape))


def fit(network: Autoencoder, loss: Callable[[Tensor, Tensor], Tensor], steps: int, seed: int) -> Autoencoder:
    """A copy of `network` after `steps` more steps on loss(estimate, channel)."""
    network = copy.deepcopy(network)
    generator = torch.Generator().manual_seed(seed)
    optimizer = torch.optim.Adam(network.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        channel = MODEL.sample(BATCH, generator)
        optimizer.zero_grad()
        loss(network(channel), channel).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return network


def channel_mse(estimate: Tensor, channel: Tensor) -> Tensor:
    return (estimate - channel).abs().square().mean()


def main(arguments: list[str] | None = None) -> dict[str, tuple[float, float]]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=1000, help="for each loss")
    parser.add_argument("--common-steps", type=int, default=1000, help="on the channel MSE, before the two part")
    parser.add_argument("--backprop-iterations", type=int, default=1, help="the layers that gradients pass through")
    parser.add_argument("--test-channels", type=int, default=10000)
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    start = fit(Autoencoder(), channel_mse, options.common_steps, seed=1)
    probe, test = (MODEL.sample(options.test_channels, torch.Generator().manual_seed(seed)) for seed in (2, 3))
    error_std = channel_mse(start(probe), probe).sqrt().item()  # what the precoder is told of the compression
    precoder = thp.precoder("unfolded", SYSTEM, backprop_iterations=options.backprop_iterations)
    precoder.requires_grad_(False)
    proxy = thp.SERProxyLoss(SYSTEM, symbols=16, reduction="log-mean")

    def log_ser(estimate: Tensor, channel: Tensor) -> Tensor:
        """Designed on the estimate, and evaluated on the true channel."""
        csi = thp.CSI.from_snr(estimate, SNR_DB, error_std)
        return proxy(precoder(csi), csi.with_channel(channel, error_std=0))

    results = {}
    for name, loss in {"channel MSE": channel_mse, "SER proxy": log_ser}.items():
        network = fit(start, loss, options.steps, seed=4)
        with torch.no_grad():
            results[name] = channel_mse(network(test), test).item(), log_ser(network(test), test).exp().item()
        print(f"Trained on the {name}: channel MSE {results[name][0]:.3f}, SER {results[name][1]:.4f}")
    return results


if __name__ == "__main__":
    main()
