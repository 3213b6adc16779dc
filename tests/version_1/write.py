"""Wrote the stored files of this folder, with release 0.1.0 (commit c786768) on the path. It is kept as their record.

Never run it with a later release: the tests hold later releases to these files.
"""

import argparse
import inspect
import json
import pickle
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import thp_torch as thp
from thp_torch.cli.main import COMMANDS, main
from thp_torch.learning.module import PrecoderTraining

HERE = Path(__file__).resolve().parent
SMALL = thp.System(users=2, tx_antennas=6, tx_chains=4, rx_antennas=3, rx_chains=2, streams=2)
SIZES = "{users: 2, tx_antennas: 6, tx_chains: 4, rx_antennas: 3}"
RUN = f"steps: 4\nvalidate_every: 2\nbatch_size: 4\nscenarios: [{{system: {SIZES}}}]\n"
FIGURE = f"system: {SIZES}\nsnr_db: [10]\nslots: 2\nquick: {{channels: 2, frames: 2}}\n"


def pickles():
    csi = thp.CSI.from_snr(np.load(HERE / "channels.npy"), 10, 0.1)
    modules = {
        name: thp.precoder(name, SMALL, **({} if name.startswith(("unfolded", "zf")) else {"iterations": 6}))
        for name in thp.METHODS
    }
    modules["quantized"] = thp.QuantizedPhases(thp.precoder("unfolded", SMALL), 3)
    modules["two-timescale"] = thp.TwoTimescale(SMALL, csi, thp.precoder("unfolded", SMALL))
    modules["two-timescale"].update(csi)
    with torch.no_grad():
        designs = {name: module(csi) for name, module in modules.items()}
        history = modules["bcd"].trace(csi)[1]
    rays = thp.ClusteredChannel(SMALL).sample_rays(2, torch.Generator().manual_seed(0))
    link = [thp.Transmitter(), thp.Receiver(), thp.Demapper(16), thp.SERProxyLoss(SMALL)]
    others = {"history": history, "rays": rays, "channel": rays.channel(), "link": link}
    others["sionna"] = thp.SionnaPrecoder(modules["zf"])
    torch.save({name: module.state_dict() for name, module in modules.items()}, HERE / "state_dicts.pt")
    for name, value in {"precoders": modules, "designs": designs, "csi": csi, "others": others}.items():
        torch.save(value, HERE / f"{name}.pickle.pt")
    (HERE / "plain.pickle").write_bytes(pickle.dumps((thp.BCD(SMALL, 6), designs["bcd"], csi)))


def interrupted_run(name, head):
    folder = HERE / name
    folder.mkdir()
    (folder / "config.yaml").write_text(head + RUN)
    command = ["train", "--config", str(folder / "config.yaml"), "--out"]
    with tempfile.TemporaryDirectory() as whole:
        main([*command, whole])
        torch.save(torch.load(f"{whole}/resume.ckpt")["state_dict"], folder / "unbroken.pt")

    def stop(self, batch, index):
        if self.global_step == 3:
            raise SystemExit

    with mock.patch.object(PrecoderTraining, "on_train_batch_start", stop):
        try:
            main([*command, str(folder)])
        except SystemExit:
            shutil.rmtree(folder / "tensorboard")


def results():
    folder = HERE / "figures"
    folder.mkdir()
    for figure, methods in {"ser": "[bcd, zf]", "delay": "[two-timescale, bcd]"}.items():
        (folder / f"{figure}.yaml").write_text(f"figure: {figure}\nmethods: {methods}\n{FIGURE}")
        main(["reproduce", str(folder / f"{figure}.yaml"), "--quick", "--out", str(folder)])
        (folder / f"{figure}.png").unlink()
    with tempfile.TemporaryDirectory() as out:
        main(["benchmark", "--samples", "4", "--snr-db", "10", "--cutoff", "3", "--methods", "zf", "--out", out])
        shutil.copy(f"{out}/benchmark.csv", HERE)


def interface():
    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]

    calls, attributes = {}, {}
    for name in thp.__all__:
        value = getattr(thp, name)
        if callable(value) and name != "BlockedUserWarning":
            calls[name] = parameters(value)
        if inspect.isclass(value):
            own = {key for kind in value.__mro__ if kind.__module__.startswith("thp_torch") for key in vars(kind)}
            attributes[name] = sorted(key for key in own if not key.startswith("_"))
            for key in attributes[name]:
                if callable(getattr(value, key)):
                    calls[f"{name}.{key}"] = parameters(getattr(value, key))
    flags = {}
    for name, module in COMMANDS.items():
        module.add_arguments(parser := argparse.ArgumentParser())
        flags[name] = {(a.option_strings or [a.dest])[-1]: [repr(a.nargs), str(a.default)] for a in parser._actions}
    parts = {"names": thp.__all__, "methods": thp.METHODS, "calls": calls, "attributes": attributes, "flags": flags}
    (HERE / "interface.json").write_text(json.dumps(parts) + "\n")


if __name__ == "__main__":
    assert thp.__version__ == "0.1.0"
    pickles()
    interrupted_run("run", "network: {layers: 2}\n")
    interrupted_run("fine-tune", "init: unfolded\n")
    results()
    interface()
