"""Design a transceiver for each channel in a file.

examples:
  thp-torch design channels.npy --snr-db 20 --error-std 0.1 --out design.npz
  thp-torch design H.mat --axes sample,user,tx --power-dbm 30 --noise-dbm -90 --method bcd --out design.mat
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from thp_torch.channels.reading import SIZE_OPTIONS
from thp_torch.cli import options as shared
from thp_torch.solvers.options import FLAGS, those_set

if TYPE_CHECKING:
    from torch import Tensor

    from thp_torch.csi import CSI
    from thp_torch.design import Design
    from thp_torch.solvers.base import Precoder
    from thp_torch.system import System

DEFAULT_SNR_DB = 20.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", metavar="CHANNELS", help=shared.FILE_HELP)
    parser.add_argument("--out", default="design.npz", metavar="FILE", help=".npz or .mat (default: %(default)s)")
    parser.add_argument("--method", default="unfolded", help=f"{shared.METHOD_HELP} (default: %(default)s)")
    shared.add_method_options(parser)
    parser.add_argument(
        "--iterations", type=int, metavar="N", help="iterations of a solver (bcd: 300); not for a network"
    )
    parser.add_argument(
        "--tolerance", type=float, help="stop when the relative decrease of the objective is below this"
    )
    parser.add_argument("--order", help="paper, greedy, exhaustive or random (default: the method's own)")
    parser.add_argument("--phase-bits", type=int, metavar="B", help="bits of each phase shifter")
    parser.add_argument("--phase-sweeps", type=int, metavar="N", help="sweeps of the search for phases; 0 only rounds")
    parser.add_argument("--beams", metavar="FILE", help="plot the first design's beam patterns, as PNG and PDF")
    parser.add_argument("--tx-rows", metavar="N", help="rows of a planar array, or linear, for --beams")
    parser.add_argument(
        "--beam-model",
        metavar="MODEL",
        help="where the channels came from, for the angles of --beams: cluster (default), umi, uma, rma or sionna",
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of the random order (default: 0)")
    shared.add_level_options(parser, f"default: {DEFAULT_SNR_DB:g}", "0")
    shared.add_file_options(parser)


class MeasuredDesign(NamedTuple):
    """The designs of a file's channels, with each stream's results."""

    design: Design
    errors: Tensor  # the MSE
    rates: Tensor


def run(options: argparse.Namespace) -> None:
    import torch

    from thp_torch.channels.nulls import live_subcarriers, with_nulls, without_nulls
    from thp_torch.channels.reading.fitting import system_of
    from thp_torch.files.designs import check_design_path, check_replaceable
    from thp_torch.solvers.base import options_of

    shared.check_levels(options)
    if options.phase_bits is None:
        shared.refuse_flags(options, ["phase_sweeps"], "without --phase-bits")
    if options.beams is None:
        shared.refuse_flags(options, ["beam_model"], "without --beams")
    out = check_design_path(options.out)
    check_replaceable(out)
    (channels, user_index, subcarrier_index), factor = shared.read_channels(options)
    is_wideband = channels.ndim == 5
    if max(options.subband or 1, options.rx_subband or 1) > 1 and not is_wideband:
        raise ValueError("A subband needs channels with subcarriers. Name that axis in --axes.")
    if out.exists() and out.samefile(Path(options.channels).expanduser()):
        raise ValueError(f"--out would replace the channel file {out}. Give another name.")
    system = system_of(channels, **shared.given(options, *SIZE_OPTIONS))
    method = _method(options, system)

    reported: Tensor | slice = slice(None)  # the subcarriers that the printed results are of
    if not is_wideband:
        designed_on = torch.tensor([0])
    elif options_of(method).group > 1:  # the groups are counted over the whole carrier, nulls included
        live = live_subcarriers(channels)
        channels = channels * live[:, None, None, None]
        designed_on = torch.arange(channels.shape[1])
        reported = live
    else:
        channels, designed_on = without_nulls(channels)

    level_db = next(iter(shared.given(options, "power_dbm", "snr_db").values()), DEFAULT_SNR_DB)
    error_std = options.error_std or 0.0
    csi = shared.csi_at(channels, level_db, options, error_std)
    snr_db = level_db - (options.noise_dbm or 0)
    print(f"{system}\nMethod {options.method}; power over noise {snr_db:g} dB; error_std {error_std:g}.")
    found = _designed(method, csi, options.seed)

    whole, notes = with_nulls(found.design, designed_on, len(subcarrier_index), mse=found.errors, rate=found.rates)
    notes["noise_std"] = csi.noise_std.flatten()[0]
    whole.save(out, **notes, channel_scale=factor, user_index=user_index, subcarrier_index=subcarrier_index)
    _report(found, reported)
    print(f"Wrote {out}.")
    if options.beams:
        _plot_beams(found.design, options)


def _method(options: argparse.Namespace, system: System) -> Precoder:
    from thp_torch.methods import precoder
    from thp_torch.solvers.quantized import QuantizedPhases

    settings = shared.given(options, "iterations", "tolerance", "order", "network") | those_set(options, FLAGS)
    if options.non_robust:
        settings["robust"] = False
    method = precoder(options.method, system, **settings)
    if options.phase_bits is None:
        return method
    return QuantizedPhases(method, options.phase_bits, sweeps=options.phase_sweeps)


def _designed(method: Precoder, csi: CSI, seed: int) -> MeasuredDesign:
    """Chunk by chunk, with one warning for the blocked users of all."""
    import torch

    from thp_torch.channels.scenarios import seeded
    from thp_torch.design import join_designs
    from thp_torch.link.rates import rate
    from thp_torch.link.response import mse
    from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
    from thp_torch.studies.contenders import isolated
    from thp_torch.studies.measure import as_method, chunks
    from thp_torch.support.progress import progress

    warn_of_blocked_users(count_blocked_users(method.system, csi))
    csi = csi.with_hints(blocked_users_reported=True)
    count = len(csi.channel)
    errors = torch.empty(*csi.batch_shape, method.system.total_streams, dtype=csi.power.dtype)
    rates = torch.empty_like(errors)
    generator = seeded(seed)

    def design_chunk(part: slice) -> Design:
        design = as_method(method, design_of)(csi[part], part, generator)
        errors[part] = mse(design, csi[part])
        rates[part] = rate(design, csi[part])
        bar.update(len(errors[part]))
        return design

    with torch.no_grad(), isolated(method) as design_of:
        design_of(csi[:1])  # compiles, or refuses, before the bar appears
        with progress("Design", count, "channel") as bar:
            design = join_designs(map(design_chunk, chunks(csi.channel.shape)), count)
    return MeasuredDesign(design, errors, rates)


def _report(found: MeasuredDesign, subcarriers: Tensor | slice) -> None:
    active = found.design.active[:, subcarriers]
    sum_mse = found.errors[:, subcarriers].double().sum(-1)
    sum_rate = found.rates[:, subcarriers].double().sum(-1)
    streams_on = active.sum(-1).double().mean()
    print(f"Sum MSE of {active.shape[-1]} streams: mean {sum_mse.mean():.5g}, median {sum_mse.median():.5g}.")
    print(f"Sum rate: mean {sum_rate.mean():.4g} bit/s/Hz, on {streams_on:.3g} streams.")
    if found.design.plain is not None:
        folded = (found.design.folded[:, subcarriers] & active).sum(-1).double().mean()
        print(f"Of these streams, {folded:.3g} have feedback and a modulo.")


def _plot_beams(design: Design, options: argparse.Namespace) -> None:
    from thp_torch.studies.beams import plot_beams

    plot_beams(design[0], options.beams, rows=options.tx_rows or 1, model=options.beam_model or "cluster")
    print(f"Wrote {Path(options.beams).with_suffix('.png')}, and its .pdf.")
