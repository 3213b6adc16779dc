"""Compile CPU kernels now, so that no later call has to wait for them.

python -m thp_torch.precompile                 all of them
python -m thp_torch.precompile gradient bcd    only these
"""

import argparse

import torch

from thp_torch.csi import CSI
from thp_torch.solvers.iterative import BCD, Unfolded
from thp_torch.solvers.quantized import QuantizedPhases
from thp_torch.system import System

KINDS = ("design", "gradient", "bcd", "search", "single-design", "single-gradient")


def call_once(kind: str) -> None:
    """Make the smallest design that needs this kernel."""
    system = System(1, 2, 2, 2)
    csi = CSI(torch.eye(2, dtype=torch.complex64)[None])
    network = Unfolded(system, 1, precision="single" if kind.startswith("single") else "double")
    method = BCD(system, 1) if kind == "bcd" else QuantizedPhases(network, 1) if kind == "search" else network
    with torch.set_grad_enabled(kind.endswith("gradient")):
        method(csi)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", choices=[*KINDS, "all"], default="all")
    chosen = parser.parse_args().kinds
    for kind in KINDS if "all" in chosen else chosen:
        call_once(kind)


if __name__ == "__main__":
    main()
