"""
A Sionna link
=============

Send LDPC-coded bits over an OFDM grid, to users that know only their pilots. It needs the extra `sionna`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.ofdm import ResourceGrid

import thp_torch as thp

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)
_ = torch.manual_seed(0)

# %%
# The two ends
# ------------
# The grid has 24 subcarriers in use, between guards and around a DC null. It gets no pilots from Sionna, as they
# cannot serve THP. `thp.SionnaTransmitter` places 40 of its own. With ``rx_subband=24`` each subcarrier gets a precoder
# of its own, designed so that a user needs only one filter for all 24. `make_receiver` gives the users' end, which
# takes the place of Sionna's channel estimator, equaliser and demapper.

system = thp.System(qam=64)
grid = ResourceGrid(num_ofdm_symbols=14, fft_size=32, subcarrier_spacing=120e3, num_guard_carriers=(3, 4), dc_null=True)
links = {
    name: thp.SionnaTransmitter(thp.Accelerated(system, 15, feedback=feedback, rx_subband=24), grid, power=1, pilots=40)
    for name, feedback in (("THP", True), ("linear", False))
}
coded_bits = 6 * links["THP"].num_data_symbols
encoder = LDPC5GEncoder(k=coded_bits * 3 // 4, n=coded_bits, num_bits_per_symbol=6)
decoder = LDPC5GDecoder(encoder)

# %%
# The channel
# -----------
# Any channel in Sionna's layout will do: [batch, user, rx antenna, base station, tx antenna, symbol, subcarrier].
# The base station gets a noisy estimate of it.

rays = thp.ClusteredChannel(system, sector_deg=10).sample_rays(16)
h_freq = rays.wideband_channel(32, spacing_hz=120e3).permute(0, 2, 3, 4, 1)[:, :, :, None, :, None]
estimate = h_freq + 0.05 * torch.randn_like(h_freq)

# %%
# One slot
# --------
# Each stream carries one code block. `send` returns the antennas' grid, and the little that is signalled to the users:
# their analog beams and their modulation.


def block_error_rate(link: thp.SionnaTransmitter, snr_db: float) -> float:
    no = 10 ** (-snr_db / 10)
    bits = torch.randint(2, (16, 1, system.total_streams, encoder.k)).float()
    design = link.design(estimate, no, error_std=0.05)
    sent, control = link.send(design, encoder(bits))
    llrs = link.make_receiver(degree=0)(ApplyOFDMChannel()(sent, h_freq, no), control)
    return float((decoder(llrs) != bits).any(-1).float().mean())


snrs_db = [6, 10, 14, 18]
errors = {name: [block_error_rate(link, snr_db) for snr_db in snrs_db] for name, link in links.items()}

# %%
# Both sides are held to one modulation and to two streams for each user here. That suits THP, which evens out its
# streams. `thp.simulate` lets each side choose its own, which is the fair comparison.

figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for name, values in errors.items():
    panel.plot(snrs_db, values, "o-", label=name)
panel.set(
    xlabel="SNR (dB)", ylabel="Block error rate", xticks=snrs_db, title="64-QAM at code rate 3/4, 128 blocks each"
)
panel.legend()
figure.savefig(OUT / "sionna.png")
plt.show()
