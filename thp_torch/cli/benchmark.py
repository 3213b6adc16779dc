"""Compare methods in MSE, error rates, rate and time, against SNR, the CSI's error or age, or a size.

A network is always included, and so is exact BCD on narrowband channels. Each network comes with
its untrained copy, and with BCD cut off at the network's own run time.

examples:
  thp-torch benchmark --out results
  thp-torch benchmark --channels H.mat --normalize --methods unfolded zf runs/mine/best.safetensors --out results
  thp-torch benchmark --methods mine:rzf runs/mine/best.safetensors --network mine:Mine
  thp-torch benchmark --objective rate --methods accelerated wmmse pe-altmin
  thp-torch benchmark --sweep users 2 4 8 --tx-antennas 64 --snr-db 10
  thp-torch benchmark --sweep age-ms 0 2 4 8 --receivers 32 --forecast --methods unfolded-rate
  torchrun --nproc-per-node 2 -m thp_torch benchmark --samples 10000 --out results
"""

import argparse
import math
from pathlib import Path
from typing import Any

from thp_torch.channels.reading import SIZE_OPTIONS
from thp_torch.cli import options as shared
from thp_torch.solvers.options import FLAGS, those_set

SCENARIO_OPTIONS = (
    "model",
    "tx_rows",
    "rx_rows",
    "sector_deg",
    "k_factor_db",
    "subcarriers",
    "spacing_hz",
    "carrier_hz",
)
DRAWN_OPTIONS = (*SCENARIO_OPTIONS, "tx_antennas", "rx_antennas", "doppler_hz")
PLAIN_OPTIONS = (
    "error_std",
    "receivers",
    "samples",
    "network",
    "cutoff",
    "symbols",
    "seed",
    "out",
)  # passed as they are


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--channels", metavar="CHANNELS", help=f"{shared.FILE_HELP} (default: draw the paper's)")
    parser.add_argument("--out", type=Path, default="results", metavar="DIR", help="default: %(default)s")
    parser.add_argument(
        "--methods", nargs="+", default=[], metavar="METHOD", help=f"{shared.METHOD_HELP}; or a saved design"
    )
    shared.add_method_options(parser)
    parser.add_argument(
        "--sweep",
        nargs="+",
        metavar=("WHAT", "VALUE"),
        help="users, tx-antennas, tx-chains, error-std or age-ms, and its values",
    )
    parser.add_argument(
        "--samples", type=int, metavar="N", help="channels to draw (256), or to take from the file (all)"
    )
    parser.add_argument("--iterations", type=int, default=300, metavar="N", help="iterations of bcd (default: 300)")
    parser.add_argument(
        "--cutoff", type=int, metavar="N", help="cut BCD off after N iterations, not at the network's time"
    )
    parser.add_argument(
        "--symbols", type=int, default=256, metavar="N", help="symbols on each stream, for error rates (default: 256)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--brief", action="store_true", help="print only the MSE and the time; the files hold the rest")
    group = parser.add_argument_group("drawn channels (--users sets their users too)")
    group.add_argument("--model", help="gains per cluster (default) or ray; rayleigh; or 3GPP's umi, uma or rma")
    group.add_argument("--tx-antennas", type=int, metavar="N", help="default: 32")
    group.add_argument("--rx-antennas", type=int, metavar="N", help="antennas of each user (default: 8)")
    group.add_argument(
        "--tx-rows",
        metavar="N",
        help="rows of a planar array, or linear (default: linear, but square in 3GPP's models)",
    )
    group.add_argument("--rx-rows", metavar="N", help="rows of each user's array, as for --tx-rows")
    group.add_argument(
        "--sector-deg", type=float, metavar="DEG", help="paths lie within this angle of broadside (default: 22.5)"
    )
    group.add_argument("--k-factor-db", type=float, metavar="DB", help="add a line of sight with this Rician K factor")
    group.add_argument("--subcarriers", type=int, metavar="N", help="draw wideband channels")
    group.add_argument("--spacing-hz", type=float, metavar="HZ", help="subcarrier spacing (default: 1e6)")
    group.add_argument("--carrier-hz", type=float, metavar="HZ", help="carrier frequency, which adds beam squint")
    shared.add_level_options(
        parser, "default: 0 10 20 30, or 10 with --sweep", "0.1 for drawn channels, 0 for a file", many=True
    )
    shared.add_link_options(parser)
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    from thp_torch.studies.benchmark import benchmark
    from thp_torch.studies.benchmark_results import in_brief

    with shared.joined_ranks() as ranks:
        results = benchmark(**_arguments(options, verbose=ranks.is_leader), shard=ranks.count > 1)
    if ranks.is_leader:
        print(f"\n{in_brief(results) if options.brief else results}\n")
        print(f"Wrote benchmark.txt, benchmark.tex, benchmark.csv and the plots, as PNG and PDF, to {options.out}.")


def _arguments(options: argparse.Namespace, verbose: bool) -> dict[str, Any]:
    """Those of `benchmark`."""
    from thp_torch.channels.scenarios import Scenario
    from thp_torch.files.access import check_writable

    shared.check_levels(options)
    check_writable(options.out / "benchmark.csv")
    if options.channels:
        shared.refuse_flags(options, DRAWN_OPTIONS, "with --channels")
    else:
        shared.refuse_flags(options, shared.FILE_ONLY_OPTIONS, "without --channels")
    names = _method_names(options.methods)
    sizes = shared.given(options, *SIZE_OPTIONS)
    sweep = shared.parsed_sweep(options.sweep, example="users 2 4 8")
    ageing = shared.given(options, *shared.AGEING_OPTIONS)

    channels: Any
    if options.channels:
        has_time = bool(ageing) or "age_ms" in (sweep or {})
        content, factor = shared.read_channels(options, verbose, keep_time=has_time)
        channels = content.channels
        rescaled_designs = _saved_designs(names, factor, content)
    else:
        channels = Scenario(**shared.given(options, *SCENARIO_OPTIONS))
        sizes |= shared.given(options, "users", "tx_antennas", "rx_antennas")
        rescaled_designs = {}
    methods = _with_a_network(_references(options, channels, sizes, sweep) + names, options)

    return {
        "methods": methods | rescaled_designs,
        "channels": channels,
        "system": sizes,
        "sweep": sweep,
        "ageing": ageing or None,
        "robust": not options.non_robust,
        "controls": True,
        **_levels(options),
        **shared.given(options, *PLAIN_OPTIONS),
        **those_set(options, FLAGS),
    }


def _method_names(words: list[str]) -> list[str]:
    """Commas may stand between them, unless they are part of a file's name."""
    names = []
    for text in words:
        names += [text] if Path(text).exists() else text.split(",")
    return names


def _levels(options: argparse.Namespace) -> dict[str, Any]:
    """`snr_db`; and `noise_std` too, if the levels are physical."""
    if options.power_dbm is None:
        return {"snr_db": options.snr_db}
    return {
        "snr_db": [level - options.noise_dbm for level in options.power_dbm],
        "noise_std": math.sqrt(shared.watts(options.noise_dbm)),
    }


def _references(
    options: argparse.Namespace, channels: Any, sizes: dict[str, Any], sweep: dict[str, list[float]] | None
) -> list[str]:
    """Exact BCD; or `accelerated` where BCD cannot run, and on wideband channels, where it is slow."""
    from thp_torch.channels.ageing import check_ageing
    from thp_torch.solvers.bcd import has_exact_form
    from thp_torch.studies.sources import Source
    from thp_torch.studies.sweeps import Sweep

    swept = Sweep.of(sweep, _levels(options)["snr_db"])
    ageing = check_ageing(shared.given(options, *shared.AGEING_OPTIONS) or None)
    oldest = swept.ageing_at(max(swept.values), ageing)
    source = Source.of(channels, sizes, options.samples, options.seed, oldest)
    places = [source.at(oldest, swept.sizes_at(value)) for value in swept.values]
    is_narrowband = len(places[0].shape) == 4
    return ["bcd"] if is_narrowband and all(has_exact_form(each.system) for each in places) else ["accelerated"]


def _with_a_network(names: list[str], options: argparse.Namespace) -> dict[str, Any]:
    """The named methods, with the options that only the command has; and a network, if none of them is one."""
    from thp_torch.methods import is_checkpoint, precoder
    from thp_torch.studies.contenders import is_design_file, taken_by

    methods: dict[str, Any] = {name: name for name in names}
    if "bcd" in methods:
        of_bcd = taken_by("bcd", those_set(options, FLAGS), network=None)
        methods["bcd"] = lambda system: precoder("bcd", system, iterations=options.iterations, **of_bcd)
    checkpoints = [name for name in names if is_checkpoint(name) and not is_design_file(name)]
    if not checkpoints and not any(name.startswith("unfolded") for name in names):
        methods["unfolded"] = "unfolded"
    return methods


def _saved_designs(names: list[str], factor: float, content: Any) -> dict[str, Any]:
    """Refuse a saved design that was made from another reading of the file. Returns those that had to be rescaled."""
    from thp_torch.channels.reading.fitting import used_share
    from thp_torch.design import Design
    from thp_torch.files.designs import read_note
    from thp_torch.studies.contenders import is_design_file

    rescaled = {}
    for name in filter(is_design_file, names):
        for note, what, options in (
            ("user_index", "groups of users", "--shuffle and --drop-blocked"),
            ("subcarrier_index", "subcarriers", "--subcarrier"),
        ):
            then = read_note(name, note)
            now = getattr(content, note).numpy()
            if then is not None and then.size == now.size and (then.ravel() != now.ravel()).any():
                raise ValueError(f"{name} was made for other {what}. Give {options} as you did for `thp-torch design`.")
        scale = read_note(name, "channel_scale")
        if scale is None or math.isclose(scale.item(), factor, rel_tol=1e-4):
            continue
        # Up to release 0.2, --normalize counted null subcarriers and padding in the mean gain.
        if not math.isclose(scale.item(), factor / math.sqrt(used_share(content.channels)), rel_tol=1e-4):
            raise ValueError(
                f"{name} was made for channels scaled by {scale.item():.6g}, and these are scaled by {factor:.6g}. "
                "Give the file and its options, --normalize included, as they were given to `thp-torch design`."
            )
        design = Design.load(name)
        rescaled[name] = design.with_fields(rx_digital=design.rx_digital * (scale.item() / factor))
    return rescaled
