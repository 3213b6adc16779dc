"""Export the shipped networks at full size, and run each saved program with torch alone. Prints docs/export.md's table.

python -m benchmarks.export [NETWORK ...]

Each network is exported on ordinary channels, and then meets hard ones, in a batch of another size and one at a time.
It takes some minutes for each.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

import thp_torch as thp
from benchmarks.common import PAPER
from thp_torch.studies.report import table

NETWORKS = [name for name in thp.METHODS if name.startswith("unfolded")]
SUBCARRIERS = 48  # for unfolded-link
SPACING_HZ = 120e3
COLUMNS = ["operations", "export", "load", "run over eager torch", "largest difference"]
RUN_ALONE = """
import sys, time
sys.modules.update(thp_torch=None, numba=None)  # importing them now fails
import torch
began = time.process_time()
program = torch.export.load("program.pt2").module()
load_seconds = time.process_time() - began
inputs = torch.load("inputs.pt")
program(*inputs[0])
began = time.process_time()
outputs = [program(*each) for each in inputs]
torch.save((outputs, load_seconds, time.process_time() - began), "outputs.pt")
"""


class Designer(nn.Module):
    """From channels and their levels to the tensors of a design that has backed off."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.network = thp.precoder(name, PAPER).requires_grad_(False)
        self.wideband = self.network.rx_subband > 1

    def forward(self, channel: Tensor, snr_db: Tensor, error_std: Tensor) -> dict[str, Tensor]:
        csi = thp.CSI.from_snr(channel, snr_db, error_std, wideband=self.wideband)
        return thp.back_off(self.network(csi)).tensors()


def ordinary_inputs(count: int, wideband: bool) -> tuple[Tensor, ...]:
    rays = thp.ClusteredChannel(PAPER).sample_rays(count, torch.Generator().manual_seed(count))
    channel = rays.wideband_channel(SUBCARRIERS, SPACING_HZ) if wideband else rays.channel()
    return channel, torch.full((count,), 20.0), torch.full((count,), 0.1)


def hard_inputs(wideband: bool) -> tuple[Tensor, ...]:
    channel, snr_db, error_std = ordinary_inputs(8, wideband)
    channel[1, ..., 0, :, :] = 0  # a blocked user
    channel[2] = 0
    channel[3:5, ..., 1, :, :] = channel[3:5, ..., 0, :, :]  # twins
    channel[5, ..., 0, :, :] *= 1e-6
    snr_db[[4, 7]] = 90
    error_std[[4, 7]] = 0
    snr_db[6] = -40
    return channel, snr_db, error_std


def largest_difference(found: list[dict[str, Tensor]], expected: list[dict[str, Tensor]]) -> float:
    """Of any entry, relative to the largest of its field. A NaN counts as infinite."""
    differences = []
    for mine, theirs in zip(found, expected, strict=True):
        for name, field in theirs.items():
            exact = field.to(torch.complex128)
            differences.append((mine[name].to(exact) - exact).abs().max() / exact.abs().max().clamp(min=1e-30))
    return float(torch.stack(differences).nan_to_num(torch.inf).max())


def measured(name: str, folder: Path) -> list[str]:
    """The row of one network. Times are of the CPU."""
    model = Designer(name)
    example = ordinary_inputs(3, model.wideband)
    batch = {0: torch.export.Dim("batch")}
    began = time.process_time()
    program = torch.export.export(model, example, dynamic_shapes=[batch] * len(example))
    export_seconds = time.process_time() - began
    torch.export.save(program, folder / "program.pt2")
    operations = sum(len(part.graph.nodes) for part in program.graph_module.modules())

    hard = hard_inputs(model.wideband)
    inputs = [hard, *zip(*(part.split(1) for part in hard), strict=True)]
    torch.save(inputs, folder / "inputs.pt")
    subprocess.run([sys.executable, "-c", RUN_ALONE], cwd=folder, check=True)
    found, load_seconds, run_seconds = torch.load(folder / "outputs.pt")
    with thp.use_fused(False):
        model(*hard)
        began = time.process_time()
        expected = [model(*each) for each in inputs]
        eager_seconds = time.process_time() - began
    times = [f"{export_seconds:.0f} s", f"{load_seconds:.0f} s", f"{run_seconds / eager_seconds:.1f}"]
    return [f"{operations:,}", *times, f"{largest_difference(found, expected):.1g}"]


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", thp.BlockedUserWarning)
    rows = {}
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            rows[name] = measured(name, Path(folder))
        print(name, *rows[name], sep=" | ", file=sys.stderr)
    print(table("network", COLUMNS, rows))


if __name__ == "__main__":
    main(sys.argv[1:] or NETWORKS)
