"""Train a shipped network from its file in configs/, and put it in checkpoints/.

python train/remake.py unfolded
python train/remake.py unfolded-ser --seed 1    # another seed stays in runs/
"""

import argparse
import shutil
from pathlib import Path

import torch

import thp_torch as thp
from thp_torch.files.access import atomic

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=[name for name in thp.METHODS if name.startswith("unfolded")])
    parser.add_argument("--seed", type=int, default=0, help="the shipped networks have seed 0")
    options = parser.parse_args()
    torch.set_num_threads(1)  # the matrices are too small to share out, and the sums keep one order
    result = thp.train(options.name, ROOT / "runs" / f"{options.name}-seed-{options.seed}", seed=options.seed)
    if options.seed == 0:
        with atomic(ROOT / "checkpoints" / f"{options.name}.safetensors") as temporary:
            shutil.copyfile(result, temporary)
        print(f"Replaced checkpoints/{options.name}.safetensors.")


if __name__ == "__main__":
    main()
