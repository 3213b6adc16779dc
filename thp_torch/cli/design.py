"""Design a transceiver for each channel in a file.

examples:
  thp-torch design channels.npy --snr-db 20 --error-std 0.1 --out design.npz
  thp-torch design H.mat --axes sample,user,tx --power-dbm 30 --noise-dbm -90 --method bcd --out design.mat
"""

import argparse
from pathlib import Path
from typing import Any

from thp_torch.channels.reading import SIZE_OPTIONS
from thp_torch.cli import options as shared
from thp_torch.solvers.options import FLAGS, those_set

DEFAULT_SNR_DB = 20.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", metavar="CHANNELS", help=shared.FILE_HELP)
    parser.add_argument("--out", default="design.npz", metavar="FILE", help=".npz or .mat (default: %(default)s)")
    parser.add_argument("--method", default="unfolded", help=f"{shared.METHOD_HELP} (default: %(default)s)")
    shared.add_method_options(parser)
    parser.add_argument("--iterations", type=int, metavar="N", help="iterations, except of a network (bcd: 300)")
    parser.add_argument(
        "--tolerance", type=float, help="stop a channel when its objective falls by less than this share"
    )
    parser.add_argument("--order", help="paper, greedy, exhaustive or random (default: the method's own)")
    parser.add_argument("--phase-bits", type=int, metavar="B", help="bits of each phase shifter")
    parser.add_argument("--phase-sweeps", type=int, metavar="N", help="sweeps of the search for phases; 0 only rounds")
    parser.add_argument("--beams", metavar="FILE", help="plot the first design's beam patterns, as PNG and PDF")
    parser.add_argument("--tx-rows", type=int, metavar="N", help="rows of a planar array, for that plot")
    parser.add_argument(
        "--beam-model",
        metavar="MODEL",
        help="where the channels came from, for that plot's angles: cluster (default), umi, uma, rma or sionna",
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of the random order (default: 0)")
    shared.add_level_options(parser, f"default: {DEFAULT_SNR_DB:g}", "0")
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    import torch

    from thp_torch.channels.nulls import live_subcarriers, with_nulls, without_nulls
    from thp_torch.channels.reading.fitting import system_of
    from thp_torch.channels.scenarios import seeded
    from thp_torch.design import Design, join_designs
    from thp_torch.files.designs import check_design_path, check_replaceable
    from thp_torch.link.rates import rate
    from thp_torch.link.response import mse
    from thp_torch.methods import precoder
    from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
    from thp_torch.solvers.quantized import QuantizedPhases
    from thp_torch.studies.measure import as_method, chunks
    from thp_torch.support.progress import progress

    shared.check_levels(options)
    if options.phase_sweeps is not None and options.phase_bits is None:
        raise ValueError("--phase-sweeps has no meaning without --phase-bits.")
    out = check_design_path(options.out)
    check_replaceable(out)
    (channels, user_index, subcarrier_index), factor = shared.read_channels(options)
    is_wideband = channels.ndim == 5
    if max(options.subband or 1, options.rx_subband or 1) > 1 and not is_wideband:
        raise ValueError("A subband needs channels with subcarriers. Name that axis in --axes.")
    if out.exists() and out.samefile(Path(options.channels).expanduser()):
        raise ValueError(f"--out would replace the channel file {out}. Give another name.")
    system = system_of(channels, **shared.given(options, *SIZE_OPTIONS))
    settings = shared.given(options, "iterations", "tolerance", "order", "network") | those_set(options, FLAGS)
    method = precoder(options.method, system, **settings, **({"robust": False} if options.non_robust else {}))
    method = (
        method
        if options.phase_bits is None
        else QuantizedPhases(method, options.phase_bits, sweeps=options.phase_sweeps)
    )
    counted: Any = slice(None)  # the subcarriers that the printed figures are of
    if is_wideband and method._options.group > 1:  # the groups are counted over the whole carrier, nulls included
        counted = live_subcarriers(channels)
        live = torch.arange(channels.shape[1])
        channels = channels * counted[:, None, None, None]
    else:
        channels, live = without_nulls(channels) if is_wideband else (channels, torch.tensor([0]))
    level = next(iter(shared.given(options, "power_dbm", "snr_db").values()), DEFAULT_SNR_DB)
    csi = shared.csi_at(channels, level, options, options.error_std or 0.0)
    snr_db = level - (options.noise_dbm or 0)
    print(f"{system}\nMethod {options.method}; power over noise {snr_db:g} dB; error_std {options.error_std or 0:g}.")
    warn_of_blocked_users(count_blocked_users(system, csi))
    csi = csi.with_hints(blocked_users_reported=True)
    errors = torch.empty(*csi.batch_shape, system.total_streams, dtype=csi.power.dtype)
    rates = torch.empty_like(errors)
    generator = seeded(options.seed)

    def design_chunk(part: slice) -> Design:
        design = as_method(method)(csi[part], part, generator)
        errors[part] = mse(design, csi[part])
        rates[part] = rate(design, csi[part])
        bar.update(len(errors[part]))
        return design

    with torch.no_grad():
        method(csi[:1])  # compiles, or refuses, before the bar appears
        with progress("Design", len(channels), "channel") as bar:
            design = join_designs(map(design_chunk, chunks(channels.shape)), len(channels))
    whole, figures = with_nulls(design, live, len(subcarrier_index), mse=errors, rate=rates)
    figures["noise_std"] = csi.noise_std.flatten()[0]
    whole.save(out, **figures, channel_scale=factor, user_index=user_index, subcarrier_index=subcarrier_index)
    errors = errors[:, counted]
    rates = rates[:, counted]
    active = design.active[:, counted]
    total = errors.double().sum(-1)
    print(f"Sum MSE of {system.total_streams} streams: mean {total.mean():.5g}, median {total.median():.5g}.")
    streams_on = active.sum(-1).double().mean()
    print(f"Sum rate: mean {rates.double().sum(-1).mean():.4g} bit/s/Hz, on {streams_on:.3g} streams.")
    if design.plain is not None:
        folded = (design.folded[:, counted] & active).sum(-1).double().mean()
        print(f"Of those, {folded:.3g} have feedback and a modulo.")
    print(f"Wrote {out}.")
    if options.beams:
        from thp_torch.studies.beams import plot_beams

        plot_beams(design[0], options.beams, rows=options.tx_rows or 1, model=options.beam_model or "cluster")
        print(f"Wrote {Path(options.beams).with_suffix('.png')}, and its .pdf.")
