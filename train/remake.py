"""Train a shipped network from its file in configs/, and put it in checkpoints/.

python train/remake.py unfolded
python train/remake.py unfolded-ser --seed 1    # another seed stays in runs/

A stopped run resumes when the command is given again, unless the config or the library has changed since.
"""

import argparse
import shutil
from collections.abc import Sequence
from pathlib import Path

import torch

import thp_torch as thp
from thp_torch.files.access import atomic
from thp_torch.files.configs import find_config
from thp_torch.solvers.saving.digests import digest, library_digest

ROOT = Path(__file__).resolve().parent.parent
FORECASTER = "learned-forecast"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=[*(name for name in thp.METHODS if name.startswith("unfolded")), FORECASTER])
    parser.add_argument("--seed", type=int, default=0, help="the shipped networks have seed 0")
    parser.add_argument("--restart", action="store_true", help="train anew, even if nothing has changed")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)  # the matrices are too small to share out, and the sums keep one order
    is_forecaster = options.name == FORECASTER
    config = find_config(options.name, "forecasters" if is_forecaster else "")
    # What is shipped must be what today's sources make, so each state of them has a folder of its own.
    sources = digest(library_digest(), config.read_bytes())[:8]
    folder = ROOT / "runs" / f"{options.name}-seed-{options.seed}-{sources}"
    train = thp.train_forecaster if is_forecaster else thp.train
    result = train(options.name, folder, restart=options.restart, seed=options.seed)
    if options.seed == 0:
        with atomic(ROOT / "checkpoints" / f"{options.name}.safetensors") as temporary:
            shutil.copyfile(result, temporary)
        print(f"Replaced checkpoints/{options.name}.safetensors.")


if __name__ == "__main__":
    main()
