"""Count the bits that each method delivers over a coded link, against the SNR or any number of the link.

Each method's margin, pilots and number of streams are first tuned on other drops. It needs Sionna.

examples:
  thp-torch simulate --methods accelerated linear-accelerated --snr-db 10 20
  thp-torch simulate --methods mine:rzf unfolded-link --link link.yaml --users 2 --impairments
  thp-torch simulate --channels histories.npy --axes sample,time,subcarrier,user,rx,tx --normalize
  thp-torch simulate --methods unfolded-link --sounding beams --sweep interval-ms 0.5 1 2
  thp-torch simulate --methods unfolded-link --evm 0.035 --sweep phase-noise-deg 0 2 4
  thp-torch simulate --methods unfolded-link rzf --power-dbm 20
  thp-torch simulate --config soundings --out results
  torchrun --nproc-per-node 2 -m thp_torch simulate --config speed
"""

import argparse
import inspect
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from thp_torch.channels.reading import SIZE_OPTIONS
from thp_torch.cli import options as shared
from thp_torch.solvers.options import FLAGS, those_set

# The flags that take the place of the config's key of the same name.
PLAIN_OPTIONS = (
    "methods",
    "link",
    "snr_db",
    "drops",
    "tuning_drops",
    "forecaster",
    "adapter",
    "seed",
    "impairments",
    "network",
)
# The flags that take the place of the link's attribute of the same name.
LINK_NUMBERS = {
    "calibration_db": ("DB", "the error in each antenna's amplitude, as a standard deviation"),
    "calibration_deg": ("DEG", "the error in each antenna's phase, as a standard deviation"),
    "evm": ("FRACTION", "the transmitter's error vector magnitude, such as 0.035"),
    "phase_noise_deg": ("DEG", "the phase error of each OFDM symbol, as a standard deviation"),
    "power_dbm": ("DBM", "the power over the link's subcarriers, in place of --snr-db; it keeps the path loss"),
    "noise_dbm": ("DBM", "a user's noise over those subcarriers (default: thermal, with a noise figure of 10 dB)"),
}
DRAWN_ONLY = ("tx_antennas", "rx_antennas")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        metavar="CONFIG",
        help="a YAML file, or a shipped one: soundings, snr, speed, hotspot, interval, hardware or path-loss. Flags "
        "overrule it.",
    )
    parser.add_argument("--methods", nargs="+", metavar="METHOD", help=f"{shared.METHOD_HELP}; or sionna-rzf")
    parser.add_argument(
        "--channels", metavar="CHANNELS", help="umi (default), uma, rma, cluster or ray; or a file with a time axis"
    )
    parser.add_argument("--link", metavar="FILE", help="a YAML file with the attributes of thp.Link")
    parser.add_argument("--sounding", metavar="KIND", help="kind of sounding: ideal (default), sweep or beams")
    for name, (unit, meaning) in LINK_NUMBERS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, metavar=unit, help=meaning)
    parser.add_argument("--out", type=Path, default="results", metavar="DIR", help="default: %(default)s")
    parser.add_argument("--snr-db", nargs="+", type=shared.decibels, metavar="DB", help="default: 10 20")
    parser.add_argument("--speed-kmh", nargs="+", type=float, metavar="KMH", help="sweep over these speeds, at one SNR")
    parser.add_argument(
        "--sweep",
        nargs="+",
        metavar=("WHAT", "VALUE"),
        help="a number of the link and its values, at one SNR: interval-ms 0.5 1 2",
    )
    parser.add_argument("--drops", type=int, metavar="N", help="placements of the users (default: 24)")
    parser.add_argument("--tuning-drops", type=int, metavar="N", help="drops to tune on (default: --drops, up to 48)")
    parser.add_argument(
        "--set",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="settings that are not to be tuned: streams, pilots, degree, chains, subband, phase_pilots, margin_db or "
        "loading",
    )
    parser.add_argument(
        "--forecaster", metavar="FILE", help="a saved Forecaster, or learned-forecast for the shipped one"
    )
    parser.add_argument("--adapter", metavar="FILE", help="a saved LinkAdapter, link-adapter, or link-adapter-beams")
    parser.add_argument(
        "--fit-adapter", type=Path, metavar="FILE", help="train a LinkAdapter on this link, and write it to this file"
    )
    parser.add_argument("--impairments", action="store_true", help="also find what each impairment costs")
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--tx-antennas", type=int, metavar="N", help="antennas of the base station (default: 32)")
    parser.add_argument("--rx-antennas", type=int, metavar="N", help="antennas of each user (default: 8)")
    shared.add_method_options(parser)
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    from thp_torch.simulation.run import simulate

    with shared.joined_ranks() as ranks:
        arguments = _arguments(options, verbose=ranks.is_leader)
        if ranks.count > 1:
            arguments["shard"] = True
        if options.fit_adapter:
            _fit_adapter(options.fit_adapter, arguments)
            return
        results = simulate(**arguments, out=options.out)
    if ranks.is_leader:
        print(f"\n{results}\n\nWrote simulation.txt, .tex and .csv, and the plots as PNG and PDF, to {options.out}.")


def _arguments(options: argparse.Namespace, verbose: bool) -> dict[str, Any]:
    """Those of `simulate`: the config's, of which each flag changes only what it names."""
    from thp_torch.simulation.config import SimulationConfig

    config = SimulationConfig.read(options.config)
    arguments = config.arguments() | shared.given(options, *PLAIN_OPTIONS) | those_set(options, FLAGS)
    if config.schemes:
        flagged = dict(map(_setting, options.set))
        entries = config.entries(options.methods or config.methods)
        arguments["methods"] = {name: _overruled(entry, flagged) for name, entry in entries.items()}
    _set_link_and_sweep(arguments, options)
    arguments["channels"], sizes = _channels_and_sizes(options, config.channels, config.system or {}, verbose)
    arguments["system"] = sizes or None
    arguments["settings"] = _settings(options, config.settings or {}, config.methods) or None
    return {name: value for name, value in arguments.items() if value is not None}


def _set_link_and_sweep(arguments: dict[str, Any], options: argparse.Namespace) -> None:
    """Change the config's `arguments` by the flags for the link and for the sweep."""
    from thp_torch.simulation.link_settings import as_link
    from thp_torch.simulation.swept import SWEEP_SNR_DB, LinkSweep

    link = replace(as_link(arguments["link"]), **shared.given(options, "sounding", *LINK_NUMBERS))
    arguments["link"] = link
    if options.sweep and options.speed_kmh:
        raise ValueError("--speed-kmh is a sweep too, and a simulation sweeps one thing. Leave one of them out.")
    if options.sweep:
        arguments["sweep"] = shared.parsed_sweep(options.sweep, example="interval-ms 0.5 1 2")
    if options.speed_kmh:
        arguments["sweep"] = {"speed_kmh": options.speed_kmh}
    for name in shared.given(options, *LINK_NUMBERS):
        if list(arguments.get("sweep") or ()) == [name]:
            if options.sweep:
                raise ValueError(f"--{name.replace('_', '-')} sets what --sweep varies. Leave one of them out.")
            del arguments["sweep"]  # the flag overrules the config's sweep
            arguments.setdefault("snr_db", None if link.power_dbm is not None else SWEEP_SNR_DB)
    is_physical = LinkSweep.of(arguments.get("sweep"), None, link, [0]).snr_db is None
    if is_physical and options.normalize:
        raise ValueError("A link with power_dbm takes your channels in their own units. Leave out --normalize.")
    if options.power_dbm is not None and not options.snr_db:
        arguments.pop("snr_db", None)  # the flag overrules the config's SNR


def _fit_adapter(path: Path, arguments: dict[str, Any]) -> None:
    """From the weights of --adapter, or from new ones."""
    from thp_torch.files.access import check_writable
    from thp_torch.simulation.adaptation.adapter import LinkAdapter
    from thp_torch.simulation.scheme import Scheme, completed_schemes
    from thp_torch.support.seeds import own_draws

    start = arguments.pop("adapter", None)
    if "forecaster" in arguments:  # an adapter is fitted on schemes, which carry their own
        call = Scheme(None, forecaster=arguments.pop("forecaster"))
        arguments["methods"] = completed_schemes(arguments["methods"], call)
    others = arguments.keys() - inspect.signature(LinkAdapter.fit).parameters.keys()
    if others:
        raise ValueError(
            f"{min(others)} has no meaning with --fit-adapter, which tunes and counts nothing, and runs in one "
            "process. Leave it out."
        )
    check_writable(path)
    with own_draws(arguments["seed"]):
        adapter = LinkAdapter() if start is None else LinkAdapter.load(start)
    adapter.fit(**arguments).save(path)
    print(f"Wrote {path}. Give it as --adapter.")


def _channels_and_sizes(
    options: argparse.Namespace, of_config: Any, config_sizes: dict[str, Any], verbose: bool
) -> tuple[Any, dict[str, Any]]:
    """The arguments `channels` and `system`."""
    from thp_torch.channels.reading.fitting import CHANNEL_SIZES
    from thp_torch.studies.sources import is_file_name

    channels = options.channels or of_config
    is_file = isinstance(channels, str) and is_file_name(channels)
    misplaced = DRAWN_ONLY if is_file else shared.FILE_ONLY_OPTIONS
    shared.refuse_flags(options, misplaced, f"{'with' if is_file else 'without'} a file of channels")
    sizes = shared.given(options, *SIZE_OPTIONS)
    if not is_file:
        drawn = of_config if options.channels is None else _with_model(of_config, options.channels)
        return drawn, config_sizes | sizes | shared.given(options, "users", *DRAWN_ONLY)
    if options.channels or options.users:  # the flags then say how many users and antennas there are
        config_sizes = {name: value for name, value in config_sizes.items() if name not in CHANNEL_SIZES}
    content, _ = shared.read_channels(options, verbose, keep_time=True, path=channels, check_gain=False)
    return content.channels, config_sizes | sizes


def _with_model(channels: Any, model: str) -> Any:
    """The config's Scenario, or each of them, with another model. A file gives way to the model."""
    if isinstance(channels, str):
        return model
    if isinstance(channels, tuple):
        return tuple(replace(each, model=model) for each in channels)
    return replace(channels, model=model)


def _settings(options: argparse.Namespace, of_config: dict[str, Any], config_methods: Sequence[str]) -> dict[str, Any]:
    """The config's, without those of methods that --methods left out. --set overrules them for every method."""
    flagged = dict(map(_setting, options.set))
    left_out = set(config_methods) - set(options.methods or config_methods)
    settings = {}
    for key, value in of_config.items():
        if not isinstance(value, dict):
            settings[key] = value
        elif key not in left_out:
            settings[key] = {name: each for name, each in value.items() if name not in flagged}
    return settings | flagged


def _overruled(entry: Any, flagged: dict[str, float]) -> Any:
    """A scheme with the settings of --set in place of its own."""
    if isinstance(entry, str):
        return entry
    return replace(entry, settings={**(entry.settings or {}), **flagged})


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.replace("-", "_"), int(value) if value.isdigit() else float(value)
    except ValueError:
        raise ValueError(f"--set takes a name and a number, as in --set pilots=32; got {text}.") from None
