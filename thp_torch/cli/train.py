"""Train or fine-tune an unfolded network.

A run that was stopped resumes when the same command is given again, and a finished one with more --steps.
If its settings, channels or code have changed, it is refused: give --restart.

examples:
  thp-torch train --config demo
  thp-torch train --config fine-tune --channels H.mat --normalize --out runs/mine
"""

import argparse
from pathlib import Path
from typing import Any

from thp_torch.channels.reading import SIZE_OPTIONS
from thp_torch.cli import options as shared
from thp_torch.solvers.options import FLAGS, those_set

CONFIG_OPTIONS = (
    "network",
    "init",
    "loss",
    "steps",
    "batch_size",
    "subcarriers_per_step",
    "seed",
    "devices",
)
NETWORK_OPTIONS = [name for name in FLAGS if name not in ("weights", "precision")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        required=True,
        metavar="NAME_OR_FILE",
        help="a YAML file; or demo, fine-tune, or the name of a shipped network, such as unfolded",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/ and the config's name")
    parser.add_argument(
        "--restart", action="store_true", help="set the run in --out aside, and train from the beginning"
    )
    group = parser.add_argument_group("in place of the config's values")
    group.add_argument("--channels", metavar="CHANNELS", help=shared.FILE_HELP)
    group.add_argument(
        "--validation", metavar="CHANNELS", help="channels to validate on (default: a tenth of --channels)"
    )
    group.add_argument(
        "--network", metavar="MODULE:NAME", help="your layer or precoder class, or a function of `system`"
    )
    group.add_argument("--init", metavar="METHOD", help="start from this network or checkpoint")
    group.add_argument(
        "--loss",
        help="mse, ser, rate, throughput, or your function as module:name (default: the network's own)",
    )
    group.add_argument("--steps", type=int, metavar="N")
    group.add_argument("--batch-size", type=int, metavar="N", help="samples in a step, in each process")
    group.add_argument(
        "--subcarriers-per-step",
        type=int,
        metavar="N",
        help="subcarriers of each sample that a step trains on (default: all, or 16 if there are more than 64)",
    )
    group.add_argument("--seed", type=int)
    group.add_argument("--devices", type=int, metavar="N", help="processes on this machine, under DDP")
    shared.add_precoder_options(parser, NETWORK_OPTIONS)
    shared.add_link_options(parser)
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    from thp_torch.learning.config import read_config

    changes = shared.given(options, *CONFIG_OPTIONS, "receivers") | those_set(options, NETWORK_OPTIONS)
    ageing = shared.given(options, *shared.AGEING_OPTIONS)
    if ageing:
        changes["ageing"] = ageing
    file = _channel_file(options)
    if file:
        changes["channels"] = file
    read_config(options.config, changes)  # Lightning takes seconds to load, so mistakes in the config come first

    from thp_torch.learning.run import train

    train(options.config, options.out, restart=options.restart, **changes)


def _channel_file(options: argparse.Namespace) -> dict[str, Any]:
    """The keys of the config's `channels` that the flags set."""
    file = shared.given(options, *shared.FILE_OPTIONS, *SIZE_OPTIONS)
    if options.channels:
        file["path"] = options.channels
    if options.validation:
        file["validation_path"] = options.validation
    if file.get("subcarrier", "").isdecimal():  # as a number, which is how a run that is to resume has recorded it
        file["subcarrier"] = int(file["subcarrier"])
    return file
