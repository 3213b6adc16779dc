"""Wrote the stored files of this folder, with release 0.3.0 (commit a852f97) on the path. It is kept as their record.

`python write.py blocks FOLDER` wrote blocks.json alone, here and, with release 0.2.0 on the path, in version_2.
Never run it with a later release: the tests hold later releases to these files.
"""

import inspect
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import torch

import thp_torch as thp
from tests.version_1 import write as first
from thp_torch.cli.main import main

HERE = Path(__file__).resolve().parent
SMALL = first.SMALL
CHANNELS = np.load(HERE.parent / "version_1/channels.npy")
CSI = thp.CSI.from_snr(CHANNELS, 10, 0.1)
WIDE = thp.CSI.from_snr(CHANNELS[None], 10, 0.1, wideband=True)


def blocks(folder):
    calls, attributes = {}, {}
    for name in thp.blocks.__all__:
        value = getattr(thp.blocks, name)
        members = [key for key in vars(value) if key[0] != "_"] if inspect.isclass(value) else []
        attributes[name] = members
        for key, function in {name: value, **{f"{name}.{key}": getattr(value, key) for key in members}}.items():
            if callable(function):
                calls[key] = [[p.name, p.kind.name] for p in inspect.signature(function).parameters.values()]
    (folder / "blocks.json").write_text(json.dumps({"calls": calls, "attributes": attributes}) + "\n")


def checkpoints_and_pickles():
    from sionna.phy.ofdm import ResourceGrid

    options = {"subband": 2, "feedback": "auto", "objective": "rate", "weights": [2, 1], "robust": False}
    modules = {
        "accelerated": thp.precoder("accelerated", SMALL, iterations=6, **options),
        "network": thp.Unfolded(SMALL, 2, **options),
        "single": thp.Unfolded(SMALL, 2, precision="single", order=[1, 0], backprop_iterations=1),
        "separate": thp.precoder("linear-separate", SMALL, iterations=6, subband=2, objective="fair"),
        "wmmse": thp.precoder("wmmse", SMALL, iterations=6, subband=2),
    }
    thp.save_checkpoint(modules["network"], HERE / "network.safetensors")
    with torch.no_grad():
        designs = {name: module(WIDE) for name, module in modules.items()}
        designs["backed off"] = thp.back_off(thp.Accelerated(SMALL, 6)(CSI).with_qam([4, 16]))
        designs["accelerated"].save(HERE / "design.npz")
        designs["backed off"].save(HERE / "backed-off.npz")
        grid = ResourceGrid(14, len(CHANNELS), 120e3)
        link = thp.SionnaPrecoder(thp.Accelerated(SMALL, 6, subband=len(CHANNELS)), resource_grid=grid, pilots=24)
        bits = torch.randint(2, (1, 1, 4, 4 * link.num_data_symbols), generator=torch.Generator().manual_seed(0))
        sent, control = link.send(link.design(WIDE, 0.01), bits)
        ideal = thp.SionnaPrecoder(thp.Accelerated(SMALL, 6))
        h_freq = WIDE.channel.permute(0, 2, 3, 4, 1)[:, :, :, None, :, None] * torch.tensor([1, 1.001])[:, None]
        drifting = ideal(thp.QAM(16)(torch.zeros(1, 1, 4, 2, len(CHANNELS), dtype=torch.long)), h_freq, 0.1)[2]
    receiver = link.make_receiver(0)
    link_state = link.state_dict()
    sionna = {"link": link, "state": link_state, "receiver": receiver, "bits": bits, "sent": sent, "control": control}
    torch.save(sionna, HERE / "sionna.pickle.pt")
    others = {
        "ideal": ideal,
        "drifting": drifting,
        "hinted": CSI.with_hints(blocked_users_reported=True),
        "training": thp.PrecoderTraining(modules["single"], "ser", 0.01, receivers="adapted"),
        "results": thp.benchmark(["zf"], system=SMALL, snr_db=10, samples=2, verbose=False, out=HERE / "benchmark"),
    }
    torch.save({"precoders": modules, "designs": designs, **others}, HERE / "objects.pickle.pt")
    for file in (HERE / "benchmark").glob("*.*"):
        file.unlink()


if __name__ == "__main__" and sys.argv[1:2] == ["blocks"]:
    blocks(Path(sys.argv[2]))
elif __name__ == "__main__":
    assert thp.__version__ == "0.3.0"
    first.HERE = HERE
    checkpoints_and_pickles()
    first.interrupted_run("run", "network: {layers: 2, iteration: 'tests.own:Gained'}\n")
    first.interrupted_run("fine-tune", "init: unfolded-fast\nfeedback: false\n")
    first.interface()
    blocks(HERE)
    out = HERE / "command"
    main(["benchmark", "--samples", "4", "--snr-db", "10", "--cutoff", "3", "--methods", "zf", "--out", str(out)])
    shutil.move(out / "benchmark.csv", HERE)
    shutil.rmtree(out)
