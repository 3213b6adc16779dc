"""Wrote benchmarks.json, benchmark.pickle and benchmark.txt. Run it with release 0.4 on the path, and no other."""

import json
import pickle
from pathlib import Path

import thp_torch as thp

HERE = Path(__file__).parent
SMALL = thp.System(users=2, tx_antennas=6, tx_chains=4, rx_antennas=3)


def cases():
    """The arguments of each benchmark."""
    history = thp.Link(subcarriers=3).draw(thp.Scenario(SMALL, "ray"), 3).soundings.channel
    wideband = history[:, 0].clone()
    wideband[:, 1] = 0  # a null subcarrier
    return {
        "two chunks": {"methods": ["zf"], "system": SMALL, "samples": 260, "snr_db": [0, 20], "seed": 3},
        "controls": {"methods": ["unfolded"], "system": SMALL, "samples": 3, "controls": True, "cutoff": 2},
        "users": {"methods": ["zf"], "channels": thp.Scenario(SMALL, "ray"), "samples": 3, "sweep": {"users": [1, 3]}},
        "sizes": {"methods": ["zf"], "system": {"tx_chains": 4, "qam": 4}, "samples": 2, "receivers": 8},
        "forecast": {"methods": ["zf"], "channels": history, "error_std": 0.1, "ageing": {"forecast": True}},
        "nulls": {"methods": ["unfolded", "zf"], "channels": wideband, "objective": "rate"},
    }


def run(arguments):
    return thp.benchmark(**{"snr_db": 10, "symbols": 16, "verbose": False} | arguments)


if __name__ == "__main__":
    results = {name: run(arguments) for name, arguments in cases().items()}
    rows = {name: each.rows() for name, each in results.items()}
    (HERE / "benchmarks.json").write_text(json.dumps(rows) + "\n")
    (HERE / "benchmark.pickle").write_bytes(pickle.dumps(results["controls"]))
    (HERE / "benchmark.txt").write_text(f"{results['controls']}\n", encoding="utf-8")
