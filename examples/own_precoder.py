"""A textbook regularised zero-forcing precoder beside BCD. The README shows these lines."""

import torch

import thp_torch as thp


def my_rzf(csi: thp.CSI) -> thp.Design:
    h = csi.channel[..., 0, :]  # [sample, user, tx]: single-antenna users
    loading = h.shape[-2] * csi.noise_std[..., None] ** 2 / csi.power[..., None, None]
    return thp.Design.from_matrices(csi, h.mH @ torch.linalg.inv(h @ h.mH + loading * torch.eye(h.shape[-2])))


results = thp.benchmark({"mine": my_rzf, "bcd": "bcd"}, system={"users": 8, "rx_antennas": 1}, snr_db=[0, 10, 20])
print(results)
