"""
A moving channel, with pilots
=============================

The base station designs from soundings that are old and noisy, and the users learn their filters from pilots.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import thp_torch as thp

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)
_ = torch.manual_seed(0)

# %%
# A channel over time
# -------------------
# A *sounding* is the base station's measurement of the channel. Take eight of them, 1 ms apart and with noise. The
# users walk, which at 28 GHz gives a Doppler frequency of 78 Hz. The data is sent up to 4 ms after the last sounding.

system = thp.System()
ages_ms = [0, 1, 2, 3, 4]
rays = thp.ClusteredChannel(system, gains="ray", sector_deg=60).sample_rays(32)
history = rays.over_time(12, interval=1e-3, doppler_hz=78, heading=1.0).channel()  # [sample, time, user, rx, tx]
exact = thp.CSI.from_snr(history[:, :8], snr_db=20, error_std=0.1)
soundings = exact.with_channel(exact.sample_channel())
precoder = thp.precoder("unfolded-rate", system).requires_grad_(False)

# %%
# Three ways to cope
# ------------------
# A Design holds the filters that the base station computed for the users. These filters are soon out of date.
# `thp.adapt_receivers` gives each user the filter that it learns from pilots on the true channel. `thp.forecast` helps
# the base station's side too: it predicts the channel, and puts what it cannot predict into `error_std`.


def sum_rate(design: thp.Design, truth: thp.CSI) -> float:
    return thp.rate(design, truth).sum(-1).mean().item()


rates: dict[str, list[float]] = {"frozen filters": [], "32 pilots": [], "32 pilots and a forecast": []}
stale = precoder(soundings[:, -1])
for age in ages_ms:
    truth = thp.CSI.from_snr(history[:, 7 + age], snr_db=20)
    from_forecast = precoder(thp.forecast(soundings, ahead=age))
    rates["frozen filters"].append(sum_rate(stale, truth))
    rates["32 pilots"].append(sum_rate(thp.adapt_receivers(stale, truth, pilots=32), truth))
    rates["32 pilots and a forecast"].append(sum_rate(thp.adapt_receivers(from_forecast, truth, pilots=32), truth))

figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for name, values in rates.items():
    panel.plot(ages_ms, values, "o-", label=name)
panel.set(xlabel="Age of the last sounding (ms)", ylabel="Sum rate (bit/s/Hz)", xticks=ages_ms, ylim=0)
panel.legend()
figure.savefig(OUT / "ageing.png")

# %%
# How many pilots?
# ----------------
# More pilots give a better filter, but take time from the data, which `thp.rate` does not deduct. Here one set of
# pilots serves 336 channel uses: 14 OFDM symbols on 24 subcarriers.

counts = [12, 16, 24, 32, 48, 64]
gross = [sum_rate(thp.adapt_receivers(from_forecast, truth, pilots=count), truth) for count in counts]
figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
panel.axhline(
    sum_rate(thp.adapt_receivers(from_forecast, truth), truth), color="gray", linestyle="--", label="exact filters"
)
panel.plot(counts, gross, "o-", label="from pilots")
panel.plot(
    counts, [rate * (1 - count / 336) for rate, count in zip(gross, counts, strict=True)], "o-", label="less their time"
)
panel.set(xlabel="Pilots", ylabel="Sum rate after 4 ms (bit/s/Hz)", xticks=counts)
panel.legend()
figure.savefig(OUT / "pilots.png")
plt.show()
