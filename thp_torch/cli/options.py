"""The arguments that several commands share, and the objects made from them."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thp_torch.channels.reading import READER_OPTIONS
from thp_torch.solvers.method_table import TABLE
from thp_torch.solvers.options import FLAGS

if TYPE_CHECKING:
    from torch import Tensor

    from thp_torch.channels.reading.reader import FileContent
    from thp_torch.csi import CSI
    from thp_torch.studies.runner import Ranks

METHOD_HELP = (
    ", ".join(f"{name} ({method.help})" for name, method in TABLE.items())
    + ", the path of a checkpoint, or your own as module:name"
)
FILE_HELP = "a .npy, .npz, .pt, HDF5, MATLAB or CSV file of channels, with y = Hx + n"
FILE_OPTIONS = (*READER_OPTIONS, "normalize")
FILE_ONLY_OPTIONS = tuple(name for name in FILE_OPTIONS if name != "users")  # drawn channels have users too
MOST_DB = 300
AGEING_OPTIONS = ("age_ms", "forecast", "soundings", "interval_ms", "doppler_hz")


def counts(text: str) -> int | tuple[int, ...]:
    """One whole number, or one for each user."""
    values = tuple(int(part) for part in text.split(","))
    return values if len(values) > 1 else values[0]


def connection(text: str) -> Any:
    """The name of a pattern, or the mask in a file."""
    if not Path(text).suffix:
        return text
    from thp_torch.files.masks import read_mask

    try:
        return read_mask(text)
    except (ValueError, OSError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def decibels(text: str) -> float:
    """A level whose linear value fits in single precision."""
    value = float(text)
    if not math.isfinite(value) or abs(value) > MOST_DB:
        raise argparse.ArgumentTypeError(f"{text} is not a level between -{MOST_DB} and {MOST_DB} dB")
    return value


def decibel_list(text: str) -> list[float]:
    """One level, or several with commas between them."""
    return [decibels(part) for part in text.split(",") if part.strip()]


class _Joined(argparse.Action):
    """Joins the lists that the words after a flag have become."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, [value for listed in values for value in listed])


def watts(dbm: float) -> float:
    return float(10 ** ((dbm - 30) / 10))


def add_method_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--network", nargs="+", metavar="MODULE:NAME", help="the classes that a checkpoint of your own needs"
    )
    add_precoder_options(parser, FLAGS)


def add_precoder_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    group = parser.add_argument_group("options of the networks and the accelerated methods")
    for name in names:
        group.add_argument(f"--{name.replace('_', '-')}", **FLAGS[name])


def add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--variable", metavar="NAME", help="H, Data.Features.H, group/H, one cell 'H{2}', or two parts Hr,Hi"
    )
    group.add_argument(
        "--axes",
        help="the axes as the file's author sees them: of sample, time, subcarrier, user, rx, tx, station, reim, one; "
        "or sionna, deepmimo, quadriga, 5g-toolbox (default: sample,user,rx,tx)",
    )
    group.add_argument(
        "--subcarrier", metavar="K", help="keep one subcarrier, counted from 0; or start:stop:step, as in 0:64 or ::8"
    )
    group.add_argument("--station", type=int, metavar="B", help="the base station to read, counted from 0")
    group.add_argument("--users", type=int, metavar="N", help="cut a long list of users into samples of N")
    group.add_argument(
        "--shuffle",
        type=int,
        nargs="?",
        const=0,
        metavar="SEED",
        help="shuffle the list of users before --users cuts it",
    )
    group.add_argument(
        "--drop-blocked", action="store_true", help="drop the all-zero users before --users cuts the list"
    )
    group.add_argument("--conjugate", action="store_true", help="the file holds the conjugate, as for y = h^H x")
    group.add_argument(
        "--uplink", action="store_true", help="the file holds the uplink, of which the transpose is taken"
    )
    group.add_argument("--normalize", action="store_true", help="scale the file, by one factor, to a mean gain of 1")
    group = parser.add_argument_group("sizes (the defaults fit the channels, and are printed)")
    group.add_argument("--streams", type=counts, metavar="N", help="streams of each user; 2,1,2 gives each its own")
    group.add_argument("--rx-chains", type=counts, metavar="N", help="RF chains of each user")
    group.add_argument("--tx-chains", type=int, metavar="N", help="RF chains of the base station")
    group.add_argument(
        "--connection",
        type=connection,
        help="wiring of the array: full (default), blocks, interleaved, or a file with a mask [tx, chains]",
    )
    group.add_argument(
        "--qam", type=counts, metavar="Q", help="4, 16 (default), 64, 256 or 1024; or each user's, as in 4,16,64,16"
    )
    group.add_argument(
        "--power-limit", metavar="KIND", help="total (default), or antenna, which limits each antenna to P_t / N"
    )


def add_level_options(parser: argparse.ArgumentParser, snr_help: str, error_default: str, many: bool = False) -> None:
    level: dict[str, Any] = {"type": decibel_list, "nargs": "+", "action": _Joined} if many else {"type": decibels}
    group = parser.add_argument_group("levels: an SNR, or physical units")
    group.add_argument("--snr-db", metavar="DB", help=f"transmit power over noise; {snr_help}", **level)
    group.add_argument("--power-dbm", metavar="DBM", help="transmit power, on each subcarrier", **level)
    group.add_argument(
        "--noise-dbm", type=decibels, metavar="DBM", help="noise power at each antenna, on each subcarrier"
    )
    group.add_argument(
        "--error-std",
        type=float,
        metavar="STD",
        help=f"standard deviation of the CSI error, in channel units after --normalize (default: {error_default})",
    )
    group.add_argument("--non-robust", action="store_true", help="design as if the CSI had no error")


def add_link_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("receivers, and CSI ageing (any flag here but --receivers turns ageing on)")
    group.add_argument(
        "--receivers",
        metavar="KIND_OR_N",
        help="designed by the base station (default), adapted to the true channel, or learned from N pilots",
    )
    group.add_argument("--age-ms", type=float, metavar="MS", help="age of the last sounding (default: 2)")
    group.add_argument("--forecast", action="store_true", help="design from a forecast, not from the last sounding")
    group.add_argument("--soundings", type=int, metavar="N", help="soundings for the forecast (default: 8)")
    group.add_argument(
        "--interval-ms", type=float, metavar="MS", help="time between soundings, or a file's times (default: 2)"
    )
    group.add_argument(
        "--doppler-hz", type=float, metavar="HZ", help="Doppler of drawn channels (default: 78, as at 3 km/h)"
    )


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that were set."""
    values = {name: getattr(options, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def refuse_flags(options: argparse.Namespace, names: Iterable[str], where: str) -> None:
    """Refuse the first of the named options that was set. It has no meaning `where`."""
    for name in given(options, *names):
        raise ValueError(f"--{name.replace('_', '-')} has no meaning {where}.")


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """This process alone; or among those that torchrun started, which are then joined in a group."""
    import torch.distributed as dist

    from thp_torch.studies.runner import Ranks

    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks.of(shard=False)
        return
    dist.init_process_group("gloo")
    try:
        yield Ranks.of(shard=True)
    finally:
        dist.destroy_process_group()


def check_levels(options: argparse.Namespace) -> None:
    physical = given(options, "power_dbm", "noise_dbm")
    if physical and (len(physical) == 1 or options.snr_db is not None or options.normalize):
        raise ValueError("Physical units need both --power-dbm and --noise-dbm, and neither --snr-db nor --normalize.")


def read_channels(
    options: argparse.Namespace,
    verbose: bool = True,
    keep_time: bool = False,
    path: str | None = None,
    check_gain: bool = True,
) -> tuple[FileContent, float]:
    """What `path`, or else `options.channels`, holds; and the factor that its channels were scaled by."""
    from thp_torch.channels.reading.fitting import check_unit_gain, normalize_in_place
    from thp_torch.channels.reading.reader import read_file
    from thp_torch.studies.given import documented_axes

    path = path or options.channels
    settings = given(options, *READER_OPTIONS)
    if keep_time and "axes" not in settings and not options.uplink:
        settings["axes"] = documented_axes(path, has_time=True, variable=options.variable)
    content = read_file(path, **settings, verbose=verbose, keep_time=keep_time)
    factor = normalize_in_place(content.channels) if options.normalize else 1.0
    if options.normalize and verbose:
        print(f"Scaled the channels by {factor:.6g}, to a mean gain of 0 dB.")
    if not check_gain:
        return content, factor
    if "power_dbm" not in options:  # the command has no physical units
        check_unit_gain(content.channels, "Scale them with --normalize.")
    elif options.power_dbm is None:
        remedy = "Give physical units with --power-dbm and --noise-dbm, or scale with --normalize."
        check_unit_gain(content.channels, remedy)
    return content, factor


def csi_at(channels: Tensor, level_db: float, options: argparse.Namespace, error_std: float) -> CSI:
    """`level_db` is the SNR, or in physical units the power in dBm."""
    from thp_torch.csi import CSI

    wideband = channels.ndim == 5
    if options.power_dbm is None:
        return CSI.from_snr(channels, level_db, error_std, wideband=wideband)
    return CSI(channels, watts(level_db), math.sqrt(watts(options.noise_dbm)), error_std, wideband=wideband)


def parsed_sweep(words: list[str] | None, example: str) -> dict[str, list[float]] | None:
    """The words of --sweep, as a study takes them."""
    if words is None:
        return None
    axis, *values = " ".join(words).replace(",", " ").replace("=", " ").split()
    try:
        return {axis.replace("-", "_"): [float(value) for value in values]}
    except ValueError:
        raise ValueError(f"--sweep takes a name and numbers, as in --sweep {example}; got {' '.join(words)}.") from None
