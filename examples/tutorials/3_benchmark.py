"""
Benchmark against exact BCD
===========================

Compare the networks with the paper's algorithm, block coordinate descent (BCD), in quality and in time.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch

import thp_torch as thp

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)
_ = torch.manual_seed(0)

# %%
# One call
# --------
# `thp.benchmark` gives every method the same channels and symbols. "accelerated" is our iteration with nothing
# learned, run until it converges. It is the best design that we can find. With `out=` the call would also write its
# tables, a CSV and a plot of each measure.

methods = ["bcd", "unfolded-fast", "unfolded", "accelerated"]
snrs_db = [0, 10, 20, 30]
results = thp.benchmark(methods, "ray", snr_db=snrs_db, samples=64, verbose=False)
print(str(results).split("\n\n")[0])  # the first of its tables

# %%
# Use the results
# ---------------
# The result maps a method, and then an SNR, to the measures. Each has a `value` and a 95 % interval. `rows()` gives
# them all as dictionaries, ready for pandas.

figure, (quality, cost) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for name in methods:
    excess = [100 * (results[name][snr].mse.value / results["accelerated"][snr].mse.value - 1) for snr in snrs_db]
    quality.plot(snrs_db, excess, "o-", label=name)
quality.set(xlabel="SNR (dB)", ylabel="MSE above that of accelerated (%)", xticks=snrs_db)
quality.legend()
at_20_db = [row for row in results.rows() if row["snr_db"] == 20]
cost.bar(methods, [1e3 * row["seconds_per_channel"] for row in at_20_db], color=[f"C{k}" for k in range(4)], log=True)
cost.set(ylabel="Milliseconds for each channel")
figure.savefig(OUT / "benchmark.png")

# %%
# Why BCD falls behind
# --------------------
# BCD changes one matrix at a time, while the others must keep the interference cancelled. At a high SNR that allows
# only tiny steps. `trace` shows the sum MSE after each iteration.

system = thp.System()
csi = thp.CSI.from_snr(thp.ClusteredChannel(system, gains="ray").sample(32), snr_db=30, error_std=0.1)
solvers: dict[str, Any] = {
    "bcd": thp.BCD(system, 1000),
    "accelerated": thp.Accelerated(system),
    "unfolded": thp.precoder("unfolded", system),
}
figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for name, solver in solvers.items():
    with torch.no_grad():
        curve = solver.trace(csi)[1].objective.mean(0)[1:]
    panel.loglog(range(1, len(curve) + 1), curve, label=name, color=f"C{methods.index(name)}")
panel.set(xlabel="Iteration or layer", ylabel="Sum MSE at 30 dB")
panel.legend()
figure.savefig(OUT / "convergence.png")
plt.show()
