"""Redraw the paper's result figures, each as a plot and a CSV.

A run that was stopped resumes when the same command is given again.

examples:
  thp-torch reproduce --quick --out figures
  thp-torch reproduce ser my-figure.yaml --out figures
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "figures",
        nargs="*",
        metavar="FIGURE",
        help="convergence, ordering, robustness, ser, mse, tosca, overhead, ser-delayed, delay, or a YAML file "
        "(default: all nine)",
    )
    parser.add_argument("--out", type=Path, default="results/figures", metavar="DIR", help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="use fewer channels and frames, for a quick look")


def run(options: argparse.Namespace) -> None:
    from thp_torch.files.access import check_writable
    from thp_torch.files.configs import find_config, load_config
    from thp_torch.studies.figure_config import FIGURES, FigureConfig
    from thp_torch.studies.figures import reproduce

    paths = [find_config(name, "figures") for name in options.figures or FIGURES]
    configs = [load_config(FigureConfig, path) for path in paths]
    for path, config in zip(paths, configs, strict=True):
        plot = check_writable(options.out / f"{path.stem}.png")
        reproduce(path.stem, config.quickened() if options.quick else config, options.out)
        print(f"Wrote {plot}, and its .pdf and .csv.")
