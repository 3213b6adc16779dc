"""Your own precoder beside ours on a coded 3GPP link. It writes the tables and the plots into results/link/."""

import torch

import thp_torch as thp


def zero_forcing(csi: thp.CSI) -> torch.Tensor:
    return torch.linalg.pinv(csi.channel[..., 0, :])  # beams [drop, subcarrier, tx, user], for single-antenna users


methods = {"mine": zero_forcing, "ours": "unfolded-link"}
results = thp.simulate(methods, "umi", system={"users": 8, "rx_antennas": 1}, out="results/link")
print(results)
