"""Wrote simulation.json, simulation.pickle.pt and link-adapter.safetensors with release 0.4 (432b114)."""

import json
from pathlib import Path

import torch

import thp_torch as thp

HERE = Path(__file__).parent
SYSTEM = thp.System(2, 8, 4, 4)
LINK = {"subcarriers": 12, "subband": 12, "soundings": 4}
SETTINGS = {"streams": 2, "pilots": 32, "degree": 0, "chains": 2, "subband": 12}
CASES = {
    "ray": {"methods": ["accelerated", "zf", "sionna-rzf"], "channels": "ray", "impairments": True},
    "umi": {"methods": ["linear-accelerated"], "channels": "umi", "adapter": "link-adapter"},
}


def simulated(case):
    settings = SETTINGS | {"sionna-rzf": {"loading": 1}} if case == "ray" else SETTINGS
    return thp.simulate(
        **CASES[case], snr_db=20, drops=3, system=SYSTEM, link=LINK, settings=settings, seed=1, verbose=False
    )


def numbers(results):
    return {
        name: {
            "each_drop": row[20].each_drop,
            "lost_blocks": row[20].lost_blocks,
            "margin_db": row[20].settings["margin_db"],
            "impairments": list(row[20].impairments.values()),
        }
        for name, row in results.items()
    }


if __name__ == "__main__":
    results = {case: simulated(case) for case in CASES}
    (HERE / "simulation.json").write_text(json.dumps({case: numbers(each) for case, each in results.items()}))
    link = thp.Link(subcarriers=2, soundings=2)
    torch.manual_seed(0)
    adapter = thp.LinkAdapter()
    adapter.save(HERE / "link-adapter.safetensors")
    objects = {
        "results": results["ray"],
        "rows": results["ray"].rows(),
        "link": link,
        "drops": link.draw(thp.Scenario(thp.System(1, 2, 1, 1, 1, 1), model="ray"), 1),
        "adapter": adapter,
        "slot": thp.Slot(thp.precoder("zf", SYSTEM), LINK),
    }
    torch.save(objects, HERE / "simulation.pickle.pt")
