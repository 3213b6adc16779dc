"""Single precision against double. Prints the tables on it in docs/speed.md; it needs Sionna.

python -m benchmarks.precision [designs] [training]
"""

import tempfile

import torch

import thp_torch as thp
from benchmarks.common import PAPER, fresh, from_3gpp, mean_mse, run_parts
from thp_torch.studies.report import table

SCENARIOS = ("umi", "uma", "rma")


def designs() -> str:
    """With exact CSI, which is the harder case."""
    rows = {}
    networks = [thp.precoder("unfolded-fast", PAPER, precision=each) for each in ("single", "double")]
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
def training() -> str:
    """The demo's network and channels."""
    channel = fresh(thp.Scenario(model="ray", tx_rows=4, rx_rows=2, sector_deg=40, k_factor_db=(15, 15)), 1024)
    rows = {}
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
    run_parts(__doc__, designs, training)
