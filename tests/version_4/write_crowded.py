"""Wrote crowded.safetensors and crowded.pickle.pt, with release 0.4.0 (commit 432b114) on the path.

They hold a network from before the guard against strong feedback, and its designs for users that stand close together.
Never run it with a later release: the tests hold later releases to these files.
"""

from pathlib import Path

import torch

import thp_torch as thp

HERE = Path(__file__).resolve().parent
SYSTEM = thp.System(users=3, tx_antennas=8, tx_chains=3, rx_antennas=2, rx_chains=1, streams=1)
OPTIONS = {"objective": "throughput", "feedback": "auto", "rx_subband": 2}

if __name__ == "__main__":
    assert thp.__version__ == "0.4.0"
    torch.manual_seed(0)
    common = torch.randn(4, 1, 1, 2, 1, dtype=torch.complex128) * torch.randn(4, 1, 1, 1, 8, dtype=torch.complex128)
    channel = common + 0.02 * torch.randn(4, 2, *SYSTEM.channel_shape, dtype=torch.complex128)
    csi = thp.CSI.from_snr(channel, 30, 0.01, wideband=True)
    network = thp.Unfolded(SYSTEM, 2, **OPTIONS).requires_grad_(False)
    thp.save_checkpoint(network, HERE / "crowded.safetensors")
    saved = {"csi": csi, "network": network, "state": network.state_dict(), "design": network(csi)}
    torch.save(saved, HERE / "crowded.pickle.pt")
    print(saved["design"].folded[:, 0] & saved["design"].active[:, 0])
