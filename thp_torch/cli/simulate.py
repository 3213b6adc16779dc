"""Count the bits that each method delivers over a coded link, against the SNR or the users' speed.

Each method's margin, pilots and number of streams are first tuned on other drops. It needs Sionna.

examples:
  thp-torch simulate --methods accelerated linear-accelerated --snr-db 10 20
  thp-torch simulate --methods mine:rzf unfolded-link --link link.yaml --users 2 --impairments
  thp-torch simulate --channels histories.npy --axes sample,time,subcarrier,user,rx,tx --normalize
  thp-torch simulate --config snr --out results
  torchrun --nproc-per-node 2 -m thp_torch simulate --config speed
"""

import argparse
import inspect
from pathlib import Path
from typing import Any

from thp_torch.channels.reading import SIZE_OPTIONS
from thp_torch.cli import options as shared
from thp_torch.solvers.options import FLAGS, those_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", metavar="CONFIG", help="a YAML file, or a shipped one: snr, speed, hotspot. Flags overrule it."
    )
    parser.add_argument("--methods", nargs="+", metavar="METHOD", help=f"{shared.METHOD_HELP}; or sionna-rzf")
    parser.add_argument(
        "--channels", metavar="CHANNELS", help="umi (default), uma, rma, cluster or ray; or a file with a time axis"
    )
    parser.add_argument("--link", metavar="FILE", help="a YAML file with the attributes of thp.Link")
    parser.add_argument("--out", type=Path, default="results", metavar="DIR", help="default: %(default)s")
    parser.add_argument("--snr-db", nargs="+", type=shared.decibels, metavar="DB", help="default: 10 20")
    parser.add_argument("--speed-kmh", nargs="+", type=float, metavar="KMH", help="sweep over these, at one SNR")
    parser.add_argument("--drops", type=int, metavar="N", help="placements of the users (default: 24)")
    parser.add_argument("--tuning-drops", type=int, metavar="N", help="drops to tune on (default: --drops, up to 48)")
    parser.add_argument(
        "--set",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="settings that are not to be tuned: streams, pilots, degree, chains, subband, margin_db, loading",
    )
    parser.add_argument("--adapter", metavar="FILE", help="a saved LinkAdapter, or link-adapter for the shipped one")
    parser.add_argument(
        "--fit-adapter", type=Path, metavar="FILE", help="train a LinkAdapter on this link, and write it to this file"
    )
    parser.add_argument("--impairments", action="store_true", help="also find what each impairment costs")
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--tx-antennas", type=int, metavar="N", help="antennas of the base station (default: 32)")
    parser.add_argument("--rx-antennas", type=int, metavar="N", help="antennas of each user (default: 8)")
    shared.add_method_options(parser)
    shared.add_file_options(parser)
    parser.set_defaults(power_dbm=None)


def run(options: argparse.Namespace) -> None:
    with shared.ranks() as (shard, leader):
        from thp_torch.simulation.config import SimulationConfig
        from thp_torch.simulation.run import simulate

        arguments = SimulationConfig.read(options.config).arguments()
        arguments |= shared.given(options, "methods", "link", "snr_db", "drops", "tuning_drops", "adapter", "seed")
        arguments |= {"sweep": {"speed_kmh": options.speed_kmh}} if options.speed_kmh else {}
        arguments |= _channels(options, leader) | those_set(options, FLAGS)
        arguments |= shared.given(options, "impairments", "network")
        arguments |= {"settings": dict(map(_setting, options.set))} if options.set else {}
        if options.fit_adapter:
            return _fit_adapter(options.fit_adapter, arguments | ({"shard": True} if shard else {}))
        results = simulate(**arguments, shard=shard, out=options.out)
    if leader:
        print(f"\n{results}\n\nWrote simulation.txt, simulation.csv and the plots, as PNG and PDF, to {options.out}.")


def _fit_adapter(path: Path, arguments: dict[str, Any]) -> None:
    """From the weights of --adapter, or from new ones."""
    from thp_torch.files.access import check_writable
    from thp_torch.simulation.adapter import LinkAdapter
    from thp_torch.support.seeds import own_draws

    start = arguments.pop("adapter", None)
    if others := arguments.keys() - inspect.signature(LinkAdapter.fit).parameters.keys():
        raise ValueError(f"{min(others)} has no meaning with --fit-adapter, which runs in one process. Leave it out.")
    check_writable(path)
    with own_draws(arguments["seed"]):
        adapter = LinkAdapter() if start is None else LinkAdapter.load(start)
    adapter.fit(**arguments).save(path)
    print(f"Wrote {path}. Give it as --adapter.")


def _channels(options: argparse.Namespace, leader: bool) -> dict[str, Any]:
    """`channels` and `system`, as far as the flags give them."""
    is_file = options.channels is not None and (Path(options.channels).suffix or Path(options.channels).exists())
    drawn_only = ("tx_antennas", "rx_antennas")
    file_only = [name for name in shared.FILE_OPTIONS if name != "users"]
    if misplaced := list(shared.given(options, *(drawn_only if is_file else file_only))):
        flag = misplaced[0].replace("_", "-")
        raise ValueError(f"--{flag} has no meaning {'with' if is_file else 'without'} a file of channels.")
    sizes = shared.given(options, *SIZE_OPTIONS, *(() if is_file else ("users", *drawn_only)))
    channels = shared.read_channels(options, leader, keep_time=True)[0].channels if is_file else options.channels
    return {name: value for name, value in (("channels", channels), ("system", sizes or None)) if value is not None}


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.replace("-", "_"), int(value) if value.isdigit() else float(value)
    except ValueError:
        raise ValueError(f"--set takes a name and a number, as in --set pilots=32; got {text}.") from None
