"""Train or fine-tune an unfolded network.

A run that was stopped goes on when the same command is given again.

examples:
  thp-torch train --config demo
  thp-torch train --config fine-tune --channels H.mat --normalize --out runs/mine
"""

import argparse
from dataclasses import replace
from pathlib import Path

from thp_torch.cli import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        required=True,
        metavar="NAME_OR_FILE",
        help="a YAML file, or one of demo, fine-tune, unfolded, unfolded-ser, unfolded-bcd",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/ and the config's name")
    group = parser.add_argument_group("in place of the config's values")
    group.add_argument("--channels", metavar="CHANNELS", help=shared.FILE_HELP)
    group.add_argument("--validation", metavar="CHANNELS", help="a second file (default: a tenth of the first)")
    group.add_argument("--init", metavar="METHOD", help="start from this network or checkpoint")
    group.add_argument("--loss", help="mse or ser")
    group.add_argument("--steps", type=int, metavar="N")
    group.add_argument("--seed", type=int)
    group.add_argument("--devices", type=int, metavar="N", help="processes on this machine, under DDP")
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    from thp_torch.files.configs import find_config, load_config
    from thp_torch.learning.config import ChannelFile, TrainConfig

    path = find_config(options.config)
    config = load_config(TrainConfig, path).beside(path.parent)
    file = shared.given(options, *shared.FILE_OPTIONS, *shared.SIZE_OPTIONS)
    for key, text in (("path", options.channels), ("validation_path", options.validation)):
        file |= {key: str(Path(text).expanduser().resolve())} if text else {}
    if file:
        if config.channels is None and not options.channels:
            raise ValueError("The options for a channel file need --channels. Drawn channels are set in the config.")
        config = replace(config, channels=replace(config.channels or ChannelFile(options.channels), **file))
    config = replace(config, **shared.given(options, "init", "loss", "steps", "seed", "devices"))

    from thp_torch.learning.run import train  # Lightning takes seconds to load, so mistakes above come first

    train(config, options.out or Path("runs") / path.stem)
