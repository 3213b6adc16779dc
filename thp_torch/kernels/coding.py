"""Compiled implementation of blocks/coding.py. Streams are in the users' order, padded like an order's columns."""

import math

from thp_torch.blocks.coding import (
    HALVING_ERROR,
    HALVING_OVER_NOISE,
    LEAST_NOISE_SHARE,
    LEAST_SLOPE,
    QAM_SOFTNESS,
    TABLE_LENGTH,
    TABLE_STEP,
)
from thp_torch.kernels.job import Codes
from thp_torch.kernels.simd.compiler import kernel

from .linalg import combine, row_of, scale
from .problem import ANTENNAS, NOISE, NOISE_SCALE, SNR, STREAMS, Problem, band_mean, band_sum, share
from .simd.lanes import LANES, Real, exp, join, log, maximum, minimum, spread, where
from .simd.stack import Stack, empty, one, read_double, read_lane, rewind, top, write_lane, zeros, zeros_like
from .subbands import every_nth
from .tolerances import TINY


@kernel
def coded_rates(codes: Codes, problem: Problem, errors: Stack, is_plain: Stack, step: int) -> tuple[Stack, Stack]:
    """Each stream's rate r in nats, and −dr / dm, from the MSEs m. All are [groups, alternatives, users × streams].

    Every `step`-th subcarrier has a say in a user's choice of QAM.
    """
    nats = zeros_like(errors)
    slopes = zeros_like(errors)
    users = problem.levels.columns
    folding_loss = _folding_loss(problem)
    mark = top(errors)
    for m in range(users):
        streams = problem.shape.sizes[STREAMS, m]
        first = m * errors.columns // users
        plain_margin = 1.0 + error_share(problem, m)
        for row in range(errors.rows):
            by_qam = empty(errors.arena, problem.groups, streams, codes.qams)
            for group in range(problem.groups):
                for k in range(streams):
                    error = minimum(maximum(errors[group, row, first + k].real, TINY), 1.0)
                    plain = is_plain[group, row, first + k].real
                    margin = where(plain, plain_margin, plain_margin * folding_loss)
                    signal = (1.0 - error) / margin
                    _look_up(codes, log(1.0 + signal / error), plain, row_of(one(by_qam, group), k))
                    slopes[group, row, first + k] = join(1.0 / (margin * error * (error + signal)), 0.0)
            mixed = by_qam @ _qam_shares(problem, by_qam, step).H
            for group in range(problem.groups):
                for k in range(streams):
                    nats[group, row, first + k] = join(mixed[group, k, 0].real, 0.0)
                    slope = maximum(mixed[group, k, 0].imag, LEAST_SLOPE)
                    slopes[group, row, first + k] = slopes[group, row, first + k] * slope
            rewind(errors, mark)
    return nats, slopes


@kernel
def _qam_shares(problem: Problem, by_qam: Stack, step: int) -> Stack:
    """[1, QAMs]: the soft choice of one user's QAM, from the real parts of `by_qam` [groups, streams, QAMs]."""
    shares = zeros(by_qam.arena, 1, 1, by_qam.columns)
    count = spread(0.0)
    for group in range(problem.groups):
        counts = every_nth(problem, group, step)
        count += counts
        for k in range(by_qam.rows):
            combine(shares, spread(1.0), row_of(one(by_qam, group), k), counts)
    most = spread(-math.inf)
    for qam in range(shares.columns):
        mean = band_sum(problem, shares[0, qam].real) / band_sum(problem, count)
        shares[0, qam] = join(mean, 0.0)
        most = maximum(most, mean)
    total = spread(0.0)
    for qam in range(shares.columns):
        shares[0, qam] = join(exp((shares[0, qam].real - most) / QAM_SOFTNESS), 0.0)
        total += shares[0, qam].real
    scale(shares, 1.0 / total)
    return shares


@kernel
def _look_up(codes: Codes, gaussian: Real, is_plain: Real, found: Stack) -> None:
    """Fill the row `found` with each QAM's rate at this `gaussian` rate, and with its slope as the imaginary part."""
    mark = top(found)
    place = gaussian / TABLE_STEP
    first_row = is_plain * float(TABLE_LENGTH)
    row = empty(found.arena, 1, 1, 1)
    row[0, 0] = join(where(place > 0.0, minimum(place, TABLE_LENGTH - 2.0), 0.0), first_row)  # a NaN gives 0
    ends = empty(found.arena, 1, 2, codes.qams)  # the tables' rows below and above
    for lane in range(LANES):
        below = int(read_lane(row.address, lane))
        write_lane(row.address, lane, float(below))
        below += int(read_lane(row.address, LANES + lane))
        for end in range(2):
            for qam in range(codes.qams):
                source = 2 * ((below + end) * codes.qams + qam)
                target = ends.address + end * ends.row_step + qam * ends.column_step
                write_lane(target, lane, read_double(codes.tables, source))
                write_lane(target, LANES + lane, read_double(codes.tables, source + 1))
    fraction = place - row[0, 0].real
    for qam in range(codes.qams):
        rise = ends[1, qam] - ends[0, qam]
        found[0, qam] = ends[0, qam] + join(rise.real * fraction, rise.imag * minimum(fraction, 1.0))
    rewind(found, mark)


@kernel
def error_share(problem: Problem, m: int) -> Real:
    """The CSI error's share of user m's noise."""
    total = spread(0.0)
    for group in range(problem.groups):
        thermal = problem.levels[group, NOISE, m].real / problem.levels[group, NOISE_SCALE, m].real
        total += share(problem, group) * (1.0 - thermal * thermal)
    return band_mean(problem, total)


@kernel
def relative_error(problem: Problem, m: int) -> Real:
    """The CSI error's share of user m's channel power."""
    total = spread(0.0)
    for group in range(problem.groups):
        total += share(problem, group) * problem.levels[group, SNR, m].real
    gain = band_mean(problem, total) / float(problem.shape.sizes[ANTENNAS, m] * problem.shape.tx_antennas)
    error = error_share(problem, m)
    return error / (error + gain + TINY)


@kernel
def _folding_loss(problem: Problem) -> Real:
    """The margin of a folded stream over that of a plain one."""
    users = problem.levels.columns
    over_channel = spread(0.0)
    over_noise = spread(0.0)
    for m in range(users):
        error = error_share(problem, m)
        over_channel += relative_error(problem, m) / (users * HALVING_ERROR)
        over_noise += error / maximum(1.0 - error, LEAST_NOISE_SHARE) / (users * HALVING_OVER_NOISE)
    return 1.0 + over_channel * over_channel + over_noise * over_noise
