"""Train or fine-tune an unfolded network.

A run that was stopped goes on when the same command is given again.

examples:
  thp-torch train --config demo
  thp-torch train --config fine-tune --channels H.mat --normalize --out runs/mine
"""

import argparse
from pathlib import Path

from thp_torch.cli import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        required=True,
        metavar="NAME_OR_FILE",
        help="a YAML file; or demo, fine-tune, or the name of a shipped network, such as unfolded",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/ and the config's name")
    group = parser.add_argument_group("in place of the config's values")
    group.add_argument("--channels", metavar="CHANNELS", help=shared.FILE_HELP)
    group.add_argument("--validation", metavar="CHANNELS", help="a second file (default: a tenth of the first)")
    group.add_argument(
        "--network", metavar="MODULE:NAME", help="your layer or precoder class, or a function of `system`"
    )
    group.add_argument("--init", metavar="METHOD", help="start from this network or checkpoint")
    group.add_argument("--loss", help="mse, ser, rate, or your function as module:name")
    group.add_argument(
        "--objective", help="of the network: mse, rate or fair (default: rate with that loss, else its own)"
    )
    group.add_argument("--steps", type=int, metavar="N")
    group.add_argument("--seed", type=int)
    group.add_argument("--devices", type=int, metavar="N", help="processes on this machine, under DDP")
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    from thp_torch.learning.config import read_config

    changes = shared.given(options, "network", "init", "loss", "objective", "steps", "seed", "devices")
    file = shared.given(options, *shared.FILE_OPTIONS, *shared.SIZE_OPTIONS)
    file |= {
        key: text for key, text in {"path": options.channels, "validation_path": options.validation}.items() if text
    }
    if file:
        changes["channels"] = file
    read_config(options.config, changes)  # Lightning takes seconds to load, so mistakes in the config come first

    from thp_torch.learning.run import train

    train(options.config, options.out, **changes)
