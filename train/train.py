"""Train an unfolded precoder with Lightning. Copy this file, and change the parts that are marked.

python train/train.py [--steps 300] [--out runs/lightning]
"""

import argparse
from pathlib import Path

import lightning
import torch

import thp_torch as thp


def main(steps: int, out: Path) -> None:
    lightning.seed_everything(0)

    # Your sizes and channels, [samples, users, rx, tx]. For a file: thp.load_channels("H.mat", normalize=True).
    system = thp.System()
    model = thp.ClusteredChannel(system)
    channels = model.sample(4096)
    test_channels = model.sample(256)
    data = thp.ChannelData(system, channels, validation=0.05, snr_db=(0, 30), error_std=(0, 0.2), batch_size=32)

    # Your network. It may be a list of your own layers, or thp.precoder("unfolded", system) to fine-tune that.
    network = thp.Unfolded(system, layers=6, controller=True)

    # Your loss: "mse", "ser", "rate", or a function of (design, csi).
    training = thp.PrecoderTraining(network, loss="mse", learning_rate=0.04)

    test = thp.CSI.from_snr(test_channels, snr_db=20, error_std=0.1)
    before = sum_mse(network, test)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_steps=steps,
        num_sanity_val_steps=-1,  # validates the initial weights in full, so that they compete for the best
        log_every_n_steps=10,
        default_root_dir=out,
    )
    trainer.fit(training, data)
    training.save(out / "best.safetensors")

    after = sum_mse(thp.precoder(out / "best.safetensors", system), test)
    print(
        f"Sum MSE at 20 dB: {before:.4f} before, {after:.4f} after, {sum_mse(thp.BCD(system), test):.4f} for exact BCD."
    )
    print(f"Wrote {out / 'best.safetensors'}.")


@torch.no_grad()
def sum_mse(precoder: thp.Precoder, csi: thp.CSI) -> float:
    return thp.mse(precoder(csi), csi).sum(-1).mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/lightning"))
    main(**vars(parser.parse_args()))
