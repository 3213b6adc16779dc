"""
A first design
==============

Design a THP precoder for a batch of channels, send symbols through it, and see what the modulo does.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import thp_torch as thp

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)
_ = torch.manual_seed(0)

# %%
# The system and its channels
# ---------------------------
# A `thp.System` holds the sizes. By default a base station with 32 antennas and 8 RF chains serves 4 users. Each has
# 8 antennas and gets 2 streams of 16-QAM. A `thp.CSI` holds all that the base station knows: here 200 channels, the
# SNR, and the standard deviation of the error in those channels.

system = thp.System()
channel = thp.ClusteredChannel(system).sample(200)  # [sample, user, rx antenna, tx antenna]
csi = thp.CSI.from_snr(channel, snr_db=15, error_std=0.05)

# %%
# The design
# ----------
# A precoder turns a CSI into a `thp.Design`, which holds the matrices of both ends. "unfolded" is a trained network
# that comes with the library. With its weights frozen it runs as compiled code.

precoder = thp.precoder("unfolded", system).requires_grad_(False)
design = precoder(csi)
print("The analog precoder T has the shape", list(design.tx_analog.shape))
print(f"The streams' mean MSE is {thp.mse(design, csi).mean():.4f}")

# %%
# Send symbols
# ------------
# The link is three calls: the base station, the channel with its noise, and the users.

labels = torch.randint(16, (200, 8, 1000))  # [sample, stream, channel use]
sent = thp.Transmitter()(design, thp.QAM(16)(labels))
received = thp.propagate(csi, sent)
estimates = thp.Receiver()(design, received)
print(f"The symbol error rate is {(thp.Slicer(16)(estimates) != labels).float().mean():.1e}")

# %%
# What the modulo does
# --------------------
# The base station subtracts the interference of earlier streams, and folds the result back into a square, so that it
# needs little more power. The user therefore sees its symbol shifted by whole periods. Its own modulo undoes that.
# Here is the stream with the strongest feedback in the whole batch.

sample, position = divmod(int(design.feedback.abs().square().sum(-1).argmax()), 8)
stream = int(design.order[sample, position])
filtered = (design.rx_digital @ design.rx_analog @ received).flatten(1, 2)

figure, panels = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for panel, values, title in zip(panels, (filtered, estimates), ("Behind the filter", "Behind the modulo"), strict=True):
    panel.plot(values[sample, stream].real, values[sample, stream].imag, ".", markersize=2)
    panel.set(title=title, xlabel="In-phase", ylabel="Quadrature", box_aspect=1)
figure.savefig(OUT / "modulo.png")

# %%
# Against a linear precoder
# -------------------------
# `thp.ser` integrates the noise instead of drawing it, and so reaches error rates that counting cannot. It compares
# the methods at equal real power.

snrs_db = [0, 5, 10, 15, 20]
methods = {"THP": precoder, "linear": thp.precoder("linear-accelerated", system, iterations=50)}
figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for name, method in methods.items():
    cases = [thp.CSI.from_snr(channel, snr_db, error_std=0.05) for snr_db in snrs_db]
    panel.semilogy(snrs_db, [thp.ser(method(each), each).mean() for each in cases], "o-", label=name)
panel.set(xlabel="SNR (dB)", ylabel="Symbol error rate", xticks=snrs_db)
panel.legend()
figure.savefig(OUT / "first-ser.png")
plt.show()
