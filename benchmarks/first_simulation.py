"""The time of a first `simulate` of two methods in a new process, with its imports. For docs/speed.md.

python -m benchmarks.first_simulation [--against CHECKOUT] [--rounds 3] [--threads 1]
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import ROOT
from thp_torch.studies.report import table

SIMULATION = "import thp_torch as thp; thp.simulate(['unfolded-link', 'linear-accelerated'], 'umi', verbose=False)"
COMPILATION = "import thp_torch.precompile as kernels; kernels.call_once('design')"


class Seconds(NamedTuple):
    elapsed: float
    processor: float


def timed(program: str, checkout: Path, threads: int) -> Seconds:
    """Of a new process that imports thp_torch from `checkout`."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": str(threads)}
    start = time.perf_counter()
    before = os.times()
    subprocess.run([sys.executable, "-c", program], cwd=checkout, env=environment, check=True)
    after = os.times()
    processor = after.children_user + after.children_system - before.children_user - before.children_system
    return Seconds(time.perf_counter() - start, processor)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, help="a checkout of another release, to take turns with")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    checkouts = [ROOT] if arguments.against is None else [ROOT, arguments.against.resolve()]
    for checkout in checkouts:
        timed(COMPILATION, checkout, arguments.threads)
    runs: dict[Path, list[Seconds]] = {checkout: [] for checkout in checkouts}
    for _ in range(arguments.rounds):
        for checkout in checkouts:
            runs[checkout].append(timed(SIMULATION, checkout, arguments.threads))
    rows = {}
    for checkout, found in runs.items():
        rows[str(checkout)] = [f"{statistics.median(values):.1f}" for values in zip(*found, strict=True)]
    print(table("A first simulation, in seconds", ["elapsed", "on the processor"], rows))


if __name__ == "__main__":
    main()
