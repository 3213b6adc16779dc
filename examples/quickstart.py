"""From a channel array to detected symbols. The README shows these lines."""

import numpy as np
import torch

import thp_torch as thp

h = np.random.default_rng(0).normal(size=(100, 4, 8, 32, 2)) @ [0.7, 0.7j]  # yours: [sample, user, rx, tx]
csi = thp.CSI.from_snr(h, snr_db=10, error_std=0.1)
precoder = thp.precoder("unfolded", thp.System()).requires_grad_(False)
design = thp.back_off(precoder(csi))  # the modulo adds power, and this takes it off again
labels = torch.randint(16, (100, 8, 1000))  # [sample, stream, channel use]
received = thp.propagate(csi, thp.Transmitter()(design, thp.QAM(16)(labels)))
detected = thp.Slicer(16)(thp.Receiver()(design, received))
print(f"SER {(detected != labels).float().mean():.1e}")
