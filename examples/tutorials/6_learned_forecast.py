"""
Train a part of the link
========================

Train a forecaster for users that cycle, and count what it delivers beside the model-based forecast. It needs the extra
`sionna`.
"""

from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import thp_torch as thp

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)

# %%
# The link
# --------
# The base station holds its analog beams, and sounds the small channel behind them every 0.5 ms. At 15 km/h that
# channel changes much between two soundings, so the forecast limits the link. The array is small, to keep this quick.

system = thp.System(users=3, tx_antennas=8, tx_chains=6, rx_antennas=2)
channels = thp.Scenario(system, model="umi")
link = thp.Link(
    subcarriers=24, speed_kmh=(15, 15), sounding="beams", sweeps=2, soundings=32, interval_ms=0.5, age_ms=0.5
)
SNR_DB = 30
DROPS = 48  # on which the delivered bits are counted

# %%
# Training
# --------
# One call draws the drops, and trains a new `thp.Forecaster` on the prediction error. Each step adds new noise to the
# soundings. With `loss="throughput"` it would train through a frozen precoder, and with `network=` a module of your
# own. Without `restart`, the same call would resume a run that was stopped.

path = thp.train_forecaster(
    out=OUT / "forecaster", channels=channels, link=link, snr_db=SNR_DB, drops=16, steps=50, restart=True
)
forecasters: dict[str, Callable[..., thp.CSI]] = {"model-based": thp.forecast, "trained": thp.Forecaster.load(path)}

# %%
# What it delivers
# ----------------
# Both schemes meet the same new drops, and each gets its own best margin for the MCS. The shipped weights, which have
# trained for longer, would be `forecaster="learned-forecast"`.

schemes = {name: thp.Scheme("unfolded-link", forecaster=each) for name, each in forecasters.items()}
fixed = {"streams": 2, "pilots": 16, "degree": 0}
results = thp.simulate(
    schemes, channels, snr_db=SNR_DB, drops=DROPS, tuning_drops=16, link=link, settings=fixed, verbose=False
)
delivered = {name: results[name][SNR_DB].delivered.value for name in schemes}
for name, value in delivered.items():
    print(f"With the {name} forecast, the link delivers {value:.1f} bit/s/Hz.")

# %%
# The drops differ far more than the two schemes do. So the gain is taken drop by drop, which narrows its interval.

gain = results.difference("trained", "model-based", SNR_DB)
print(f"The gain is {gain.value:.2f} bit/s/Hz, with a 95 % interval from {gain.low:.2f} to {gain.high:.2f}.")

# %%
# The error that it states
# ------------------------
# A forecaster is called like `thp.forecast`. Its `error_std` tells the precoder how much to allow for, so it should
# match the true error. To check that, we hold back the last sounding of new drops, and forecast it. That sounding has
# a little noise of its own, so we add its variance to the stated error.

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
soundings = link.draw(channels, 4, seed=1, snr_db=SNR_DB + 15).soundings
colours = ["#0072b2", "#d55e00"]
for (name, forecaster), colour in zip(forecasters.items(), colours, strict=True):
    with torch.no_grad():
        later = forecaster(soundings[:, :-1], 1)
    true_error = (later.channel - soundings[:, -1].channel).abs().square().mean((1, 3, 4))
    stated_error = (later.error_std.square() + soundings[:, -1].error_std.square()).mean(1)
    left.loglog(true_error.flatten(), stated_error.flatten(), "o", color=colour, label=name)
left.axline((0.01, 0.01), (0.1, 0.1), color="grey", linewidth=1)
left.set(xlabel="True squared error", ylabel="Stated squared error", title="Each user's prediction error")
left.legend()
right.bar_label(right.bar(list(delivered), list(delivered.values()), color=colours), fmt="%.1f")
right.margins(y=0.1)
right.set(xlabel="Forecast", ylabel="Delivered bit/s/Hz", title=f"On {DROPS} new drops, at {SNR_DB} dB")
figure.savefig(OUT / "forecaster.png")
plt.show()
