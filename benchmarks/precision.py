"""Single precision against double. Prints the tables on it in docs/speed.md; it needs Sionna.

python -m benchmarks.precision [designs] [gradients] [training]
"""

import tempfile
from unittest.mock import patch

import torch
from torch import Tensor

import thp_torch as thp
from benchmarks.common import PAPER, fresh, from_3gpp, mean_mse, run_parts
from thp_torch.learning.clipping import clipped_loss
from thp_torch.studies.report import table
from thp_torch.support import precision

SCENARIOS = ("umi", "uma", "rma")


def designs() -> str:
    """With exact CSI, which is the harder case."""
    rows, networks = {}, [thp.precoder("unfolded-fast", PAPER, precision=each) for each in ("single", "double")]
    for scenario in SCENARIOS:
        channel = from_3gpp(scenario, 256)
        for snr_db in (10, 30, 50):
            csi = thp.CSI.from_snr(channel, snr_db)
            found = [network(csi) for network in networks]
            single, double = (thp.mse(each.to(torch.complex128), csi.to(torch.complex128)).sum(-1) for each in found)
            again = (found[0].tx_digital == found[1].tx_digital).flatten(1).all(1).double().mean()
            ratios = (single.mean() / double.mean(), (single / double).max())
            rows[f"{scenario}, {snr_db} dB"] = [*(f"{ratio:.4f}" for ratio in ratios), f"{again:.1%}"]
    return table("unfolded-fast, single over double", ["mean MSE", "worst sample", "designed again"], rows)


@torch.enable_grad()
def gradient(csi: thp.CSI, clip: float, precision: str = "double") -> Tensor:
    network = thp.precoder("unfolded", PAPER, precision=precision)
    loss = clipped_loss(network, csi, lambda outcome: thp.mse(outcome.design, csi).mean(-1).log().mean(), clip)
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(network.parameters()))])


def gradients() -> str:
    """The median, over batches of 32 at 20 dB, of the cosine with the gradient in double precision."""
    rows, more_loading = {}, precision.DOUBLE._replace(least_ridge=precision.SINGLE.least_ridge)
    for scenario in ("umi", "rma"):
        batches = [thp.CSI.from_snr(channel, 20, 0.03) for channel in from_3gpp(scenario, 256).split(32)]
        for name, clip in (("unclipped", 1e30), ("clipped", 1.5)):
            with thp.use_fused(False):
                double = torch.stack([gradient(csi, clip) for csi in batches])
                others = [[gradient(csi, clip, "single") for csi in batches]]
                with patch.object(precision, "DOUBLE", more_loading):
                    others.append([gradient(csi, clip) for csi in batches])
            rows[f"{scenario}, {name}"] = [
                f"{torch.cosine_similarity(torch.stack(other), double).median():.2f}" for other in others
            ]
    return table("The gradient in unfolded's weights", ["single", "double with single's loading"], rows)


@torch.enable_grad()
def training() -> str:
    """The demo's network and channels."""
    channel, rows = (
        fresh(thp.Scenario(model="ray", tx_rows=4, rx_rows=2, sector_deg=40, k_factor_db=(15, 15)), 1024),
        {},
    )
    for own in ("double", "single"):
        for seed in (0, 1):
            with tempfile.TemporaryDirectory() as folder:
                path = thp.train(
                    "demo", folder, network=thp.Unfolded(PAPER, 4, controller=True, precision=own), seed=seed
                )
                network = thp.precoder(path, PAPER).requires_grad_(False)
            rows[f"{own}, seed {seed}"] = [f"{mean_mse(network, channel, snr_db, 0):.4g}" for snr_db in (10, 30)]
    return table("Trained in", ["sum MSE at 10 dB", "30 dB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, designs, gradients, training)
