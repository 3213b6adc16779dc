"""Compare methods in MSE, SER and time against SNR.

Exact BCD and a network are always among them. Each network comes with its untrained twin,
and with BCD cut off at the network's own run time.

examples:
  thp-torch benchmark --out results
  thp-torch benchmark --channels H.mat --normalize --methods unfolded zf runs/mine/best.safetensors --out results
  torchrun --nproc-per-node 2 -m thp_torch benchmark --samples 10000 --out results
"""

import argparse
import os
from pathlib import Path

from thp_torch.cli import options as shared

DEFAULT_SNRS_DB, DEFAULT_SAMPLES, MODEL_ERROR_STD = (0.0, 10.0, 20.0, 30.0), 256, 0.1
BENCHMARK_STREAM = 2024  # no training run draws from it


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--channels", metavar="CHANNELS", help=f"{shared.FILE_HELP} (default: draw the paper's)")
    parser.add_argument("--out", type=Path, default="results", metavar="DIR", help="default: %(default)s")
    parser.add_argument("--methods", nargs="+", default=[], metavar="METHOD", help=shared.METHOD_HELP)
    parser.add_argument(
        "--samples", type=int, metavar="N", help=f"channels to draw ({DEFAULT_SAMPLES}), or to take from the file (all)"
    )
    parser.add_argument("--model", help="of drawn channels: gains per cluster (default) or ray, or rayleigh")
    parser.add_argument("--iterations", type=int, default=300, metavar="N", help="of bcd (default: %(default)s)")
    parser.add_argument("--cutoff", type=int, metavar="N", help="cut BCD off after N iterations, not by the clock")
    parser.add_argument(
        "--symbols", type=int, default=256, metavar="N", help="per stream, for the SER (default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    shared.add_level_options(parser, "default: 0 10 20 30", "0.1 for drawn channels, 0 for a file", nargs="+")
    shared.add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    import torch.distributed as dist

    shard = int(os.environ.get("WORLD_SIZE", "1")) > 1
    if shard:
        dist.init_process_group("gloo")
    try:
        _run(options, shard, leader=not shard or dist.get_rank() == 0)
    finally:
        if shard:
            dist.destroy_process_group()


def _run(options: argparse.Namespace, shard: bool, leader: bool) -> None:
    from thp_torch.channels.scenarios import Scenario, seeded
    from thp_torch.files.access import check_writable
    from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
    from thp_torch.studies.benchmark import benchmark, choose_methods, with_controls, write_results
    from thp_torch.support.checks import check_count
    from thp_torch.system import System

    shared.check_levels(options)
    check_writable(options.out / "benchmark.csv")
    samples = None if options.samples is None else check_count("--samples", options.samples)
    misplaced = shared.given(options, *(["model"] if options.channels else shared.FILE_OPTIONS))
    for name in misplaced:
        raise ValueError(f"--{name} has no meaning {'with' if options.channels else 'without'} --channels.")
    if options.channels:
        channels = shared.read_channels(options, leader)[0][:samples]
    else:
        channels = Scenario(System(), options.model or "cluster").sample(
            samples or DEFAULT_SAMPLES, seeded(BENCHMARK_STREAM, options.seed)
        )
    system = shared.system_for(channels, options)
    error_std = (0.0 if options.channels else MODEL_ERROR_STD) if options.error_std is None else options.error_std
    levels = {
        level - (options.noise_dbm or 0): shared.csi_at(channels, level, options, error_std)
        for level in options.power_dbm or options.snr_db or DEFAULT_SNRS_DB
    }
    first = next(iter(levels.values()))
    names = [name for text in options.methods for name in ([text] if Path(text).exists() else text.split(","))]
    methods = choose_methods(names, system, options.iterations, not options.non_robust, first.wideband)
    if leader:
        print(f"{system}\nChannels {len(channels)}; error_std {error_std:g}.")
        warn_of_blocked_users(count_blocked_users(system, first))
    results = benchmark(
        with_controls(methods, first, options.cutoff, shard), levels, options.seed, options.symbols, shard
    )
    if leader:
        print("\n" + write_results(results, options.out, "Transmit power over noise (dB)"))
        print(f"\nWrote benchmark.txt, benchmark.csv, mse.png, ser.png and time.png to {options.out}.")
