"""Train an unfolded precoder in a plain PyTorch loop. Copy this file, and change the parts that are marked.

python train/plain_loop.py [--steps 300] [--out runs/plain-loop]
"""

import argparse
from pathlib import Path

import torch

import thp_torch as thp

BATCH_SIZE = 32


def main(steps: int, out: Path) -> None:
    torch.manual_seed(0)

    # Your sizes and channels, [samples, users, rx, tx]. For a file: thp.load_channels("H.mat", normalize=True).
    system = thp.System()
    model = thp.ClusteredChannel(system)
    channels = model.sample(4096)
    test = thp.CSI.from_snr(model.sample(256), snr_db=20, error_std=0.1)

    # Your network. It may be a list of your own layers, or any module that holds a precoder.
    network = thp.Unfolded(system, layers=6, controller=True)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.04)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    @torch.no_grad()
    def report(step: int) -> None:
        print(f"Step {step}: sum MSE at 20 dB {thp.mse(network(test), test).sum(-1).mean():.4f}")

    for step in range(steps):
        if step % 50 == 0:
            report(step)
        batch = channels[torch.randint(len(channels), (BATCH_SIZE,))]
        csi = thp.CSI.from_snr(batch, snr_db=30 * torch.rand(BATCH_SIZE), error_std=0.2 * torch.rand(BATCH_SIZE))
        design, history = network.trace(csi)

        # Your loss. The logarithm lets every SNR count alike.
        loss = thp.mse(design, csi).sum(-1).log().mean()
        # The network returns its best iterate, so later layers would get no gradient. This term gives them one.
        loss = loss + 0.02 * history.objective[:, 1:].log().mean()

        optimizer.zero_grad()
        loss.backward()
        # A rare hard channel has a gradient hundreds of times the usual one.
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.05, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()

    report(steps)
    thp.save_checkpoint(network, out / "last.safetensors")
    print(f"Wrote {out / 'last.safetensors'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/plain-loop"))
    main(**vars(parser.parse_args()))
