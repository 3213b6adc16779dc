"""Wrote this folder's runs, checkpoints, designs and pickles, with release 0.4.0 (commit 432b114) on the path.

It is kept as their record. Never run it with a later release: the tests hold later releases to these files.
"""

import shutil
import tempfile
from pathlib import Path

import torch

import thp_torch as thp
from tests.version_1 import write as first
from tests.version_3 import write as third
from thp_torch.cli.main import main

HERE = Path(__file__).resolve().parent
SMALL = first.SMALL
SIZES = {"users": 2, "tx_antennas": 6, "tx_chains": 4, "rx_antennas": 3}
SHORT = {"network": {"layers": 2}, "steps": 4, "validate_every": 2, "batch_size": 4, "seed": 3}
TRAININGS = {
    "narrowband": {**SHORT, "scenarios": [{"system": SIZES}, {"system": SIZES, "model": "ray", "twins": 0.5}]},
    "forecast": {
        **SHORT,
        "loss": "rate",
        "ageing": {"forecast": True, "soundings": 4},
        "scenarios": [{"system": SIZES, "subcarriers": 3, "spacing_hz": 120e3}],
    },
}


def trainings():
    states = {}
    for name, config in TRAININGS.items():
        with tempfile.TemporaryDirectory() as out:
            thp.train(config, out)
            states[name] = {"config": config, "state": torch.load(f"{out}/resume.ckpt")["state_dict"]}
    torch.save(states, HERE / "trainings.pt")


def checkpoints_and_pickles():
    limited = thp.System(**SIZES, power_limit="antenna")
    options = {"rx_subband": 2, "feedback": "auto", "objective": "throughput"}
    modules = {
        "accelerated": thp.precoder("accelerated", SMALL, iterations=6, **options),
        "network": thp.Unfolded(SMALL, 2, **options),
        "limited": thp.precoder("accelerated", limited, iterations=6),
        "separate": thp.precoder("separate", SMALL, iterations=6, rx_subband=2),
        "link": thp.precoder("unfolded-link", SMALL),
        "linear": thp.precoder("unfolded-linear", SMALL),
        "quantized": thp.QuantizedPhases(thp.Accelerated(SMALL, 6), 3),
        "wmmse": thp.precoder("wmmse", SMALL, iterations=6, subband=2),
        "zf": thp.precoder("zf", SMALL),
    }
    thp.save_checkpoint(modules["network"], HERE / "network.safetensors")
    with torch.no_grad():
        designs = {name: module(third.WIDE) for name, module in modules.items()}
    for name in ("accelerated", "limited"):
        designs[name].save(HERE / f"{name}.npz")
    scenario = thp.Scenario(SMALL, model="ray", subcarriers=3, tx_rows=2, carrier_hz=28e9)
    ageing = thp.Ageing(4, forecast=True, soundings=6)
    histories = scenario.history(2, torch.Generator().manual_seed(0), ageing.times_ms(), 60)
    others = {
        "scenario": scenario,
        "ageing": ageing,
        "histories": histories,
        "forecast": ageing.known(histories, 0.1, torch.Generator().manual_seed(0)),
        "training": thp.PrecoderTraining(thp.Unfolded(SMALL, 2), "rate", 0.01),
    }
    torch.save({"precoders": modules, "designs": designs, **others}, HERE / "objects.pickle.pt")


if __name__ == "__main__":
    assert thp.__version__ == "0.4.0"
    first.HERE = HERE
    torch.manual_seed(0)
    checkpoints_and_pickles()
    trainings()
    first.interrupted_run("run", "network: {layers: 2, iteration: 'tests.own:Gained'}\n")
    first.interrupted_run("fine-tune", "init: unfolded-fast\nfeedback: false\n")
    first.interface()
    third.blocks(HERE)
    out = HERE / "command"
    main(["benchmark", "--samples", "4", "--snr-db", "10", "--cutoff", "3", "--methods", "zf", "--out", str(out)])
    shutil.move(out / "benchmark.csv", HERE)
    shutil.rmtree(out)
