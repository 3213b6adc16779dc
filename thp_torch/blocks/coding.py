"""What a stream of a given MSE really carries: with uniform inputs, or with NR's QAMs and codes.

An objective then takes e^−r in the place of the MSE m, where r is that rate in nats. Its weights follow by the chain
rule. The rates are tables over the Gaussian rate −log m, one for a linear stream and one for a folded one.
"""

import math

import numpy as np
import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.link.information import bit_information, folded_as_plain
from thp_torch.link.mcs import TABLES, needed_information
from thp_torch.link.rates import folded_nats, linear_nats
from thp_torch.structure.streams import stream_owners
from thp_torch.support.modules import constant_table
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import abs2, energy

# in nats of Gaussian rate; beyond its end a table goes straight on
TABLE_STEP = 0.05
TABLE_LENGTH = 240
LEAST_SLOPE = 0.05  # a weak folded stream has next to no slope, and is not to be dropped at once
BEYOND_THE_TOP = 0.03  # of the Gaussian rate still counts above the highest MCS, as a margin
CODE_RATE_UNIT = 1024  # the MCS tables give their code rates times this
HIGHEST_CODE_RATE = 948 / CODE_RATE_UNIT  # the codes themselves hardly work beyond it
CODE_RATE_POINTS = 200
LOW_CODE_RATE = 0.05  # below it a code's gap to the capacity is faded out
LEAST_VARIANCE = 1e-30
QAM_SOFTNESS = 0.1  # in nats: of the soft maximum over the QAMs
# The CSI errors that halve a folded stream's SINR: over the channel's power, and over the noise. Tuned on UMi.
HALVING_ERROR = 0.02
HALVING_OVER_NOISE = 1.7
LEAST_NOISE_SHARE = 1e-4
DOUBLING_FEEDBACK = 130.0  # the power of a row of U that doubles their MSE. Tuned on UMi, with users close together.


def equivalent_errors(problem: Problem, errors: Tensor, is_plain: Tensor) -> tuple[Tensor, Tensor]:
    """e^−r and its derivative in the MSE, for `errors` [S, K, ..., D] in the users' order."""
    errors = errors.clamp(min=tiny(errors), max=1)
    inputs = problem.objective.inputs
    plain_margin, folded_margin = _margins(problem).reshape(2, errors.shape[0], *[1] * (errors.ndim - 2), -1)
    margins = plain_margin.where(is_plain, folded_margin)
    signal = (1 - errors) / margins  # the SINR is this over the MSE
    gaussian_nats = torch.log1p(signal / errors)
    nats, slopes = looked_up(inputs, gaussian_nats, is_plain, problem.objective.mcs_table)
    if inputs == "coded":
        shares = qam_shares(nats, problem.system.user_streams)
        nats = nats * shares
        slopes = slopes * shares
    equivalent = (-nats.sum(-1)).exp()
    slope = slopes.sum(-1).clamp(min=LEAST_SLOPE)
    error_per_nat = margins * errors * (errors + signal)  # −dm / d(Gaussian rate)
    return equivalent, equivalent * slope / error_per_nat


def qam_shares(nats: Tensor, streams: tuple[int, ...]) -> Tensor:
    """A soft choice of each user's one QAM, for all its streams and subcarriers, from [S, K, ..., D, QAMs]."""
    owners = stream_owners(streams, nats.device)
    is_same_user = (owners[:, None] == owners).to(nats)
    user_totals = nats.mean(1, keepdim=True).mT @ is_same_user
    return (user_totals.mT / QAM_SOFTNESS).softmax(-1)


def looked_up(inputs: str, gaussian: Tensor, is_plain: Tensor | bool, mcs_table: int = 2) -> tuple[Tensor, Tensor]:
    """The rate in nats and its slope, each [..., QAMs], at these `gaussian` rates. Uniform inputs have one column."""
    tables = rate_tables(inputs, mcs_table).to(gaussian)
    place = (gaussian / TABLE_STEP).nan_to_num()
    below = place.clamp(max=TABLE_LENGTH - 2).long()
    rows = below + TABLE_LENGTH * is_plain
    share = (place - below)[..., None]
    lower_nats, lower_slopes = tables[rows].unbind(-1)
    upper_nats, upper_slopes = tables[rows + 1].unbind(-1)
    nats = lower_nats.lerp(upper_nats, share)
    slopes = lower_slopes.lerp(upper_slopes, share.clamp(max=1))
    return nats, slopes


def relative_error(problem: Problem) -> Tensor:
    """[S, users]: the CSI error's share of each user's channel power, from 0 for exact CSI to 1 for none."""
    entries = problem.counts(problem.system.user_antennas) * problem.system.tx_antennas
    error = error_share(problem)
    gain = energy(problem.channel).mean(1) / entries
    return error / (error + gain + tiny(gain))


def feedback_penalty(problem: Problem, feedback: Tensor) -> Tensor:
    """[S, 1, 1]: a factor on the folded streams' MSE. Strong feedback amplifies the CSI error, and spoils pilots."""
    row_powers = abs2(feedback).sum(-1) - 1
    strongest = row_powers.amax(-1).reshape(problem.power.shape[0], -1).mean(-1)
    return (1 + error_amplitude(problem) * strongest / DOUBLING_FEEDBACK)[:, None, None]


def error_amplitude(problem: Problem) -> Tensor:
    """[S]: the root of the CSI error's mean share of the users' noise."""
    return error_share(problem).mean(-1).clamp(min=0).sqrt()


def error_share(problem: Problem) -> Tensor:
    """[S, users]: the CSI error's share of each user's noise."""
    return (1 - (problem.noise / problem.noise_scale).square()).mean(1)


def _margins(problem: Problem) -> Tensor:
    """[2, S, D]: the factor by which the SINR of a linear and of a folded stream is expected to fall short.

    A real CSI error lies in the channel's own subspace, where THP leaves strong interference for the feedback to
    cancel. So the second factor grows with the error, both against the channel and against the noise. It takes the
    mean over the users, because one folded stream makes the pilots dearer for all of them.
    """
    share = error_share(problem)
    over_channel = relative_error(problem).mean(-1)
    over_noise = (share / (1 - share).clamp(min=LEAST_NOISE_SHARE)).mean(-1)
    excess = (over_channel / HALVING_ERROR).square() + (over_noise / HALVING_OVER_NOISE).square()
    plain = 1 + share  # such an error counts twice as much as white noise would
    folded = plain * (1 + excess[:, None])
    both = torch.stack([plain, folded])
    return both[..., stream_owners(problem.system.user_streams, both.device)]


@constant_table
def rate_tables(inputs: str, mcs_table: int) -> Tensor:
    """[2 · TABLE_LENGTH, QAMs, 2]: the rate and its slope, first of a folded stream and then of a linear one."""
    gaussian = TABLE_STEP * torch.arange(TABLE_LENGTH, dtype=torch.float64)
    error = (-gaussian).exp()
    if inputs == "uniform":
        bias = -error.to(torch.complex128)  # of an MMSE estimate, beside which it has this variance
        variance = error * (1 - error) + LEAST_VARIANCE
        folded = folded_nats(bias, variance, "uniform").clamp(min=0)
        plain = linear_nats(1 / error - 1, "uniform")
        rates = torch.stack([folded, plain])[..., None]
    else:
        rates = _capped(torch.stack([_coded_nats(qam, error) for qam in TABLES[mcs_table]], -1), mcs_table)
        rates = rates + BEYOND_THE_TOP * gaussian[:, None]
    (slopes,) = torch.gradient(rates, spacing=TABLE_STEP, dim=1)
    return torch.stack([rates, slopes], -1).flatten(0, 1)


def _capped(nats: Tensor, mcs_table: int) -> Tensor:
    """At most the rate of the table's highest scheme, if that stops short of NR's highest code rate."""
    qam = max(TABLES[mcs_table])
    code_rate = TABLES[mcs_table][qam][-1] / CODE_RATE_UNIT
    return nats.clamp(max=math.log(qam) * code_rate) if code_rate < HIGHEST_CODE_RATE else nats


def _coded_nats(qam: int, error: Tensor) -> Tensor:
    """[2, ...]: what a folded and a linear stream carry with this QAM, at the code rate that they allow."""
    sinr = 1 / error - 1
    as_plain = folded_as_plain(qam, sinr * (1 - 1 / qam) + 1, torch.ones_like(sinr)) * (1 - error)
    code_rates = torch.linspace(0, 1, CODE_RATE_POINTS, dtype=torch.float64)
    needed = needed_information(torch.tensor(qam), code_rates).clamp(max=1)
    needed = needed - needed[0] * (-code_rates / LOW_CODE_RATE).exp()  # so that the weakest stream still has a slope
    information = bit_information(qam, torch.stack([as_plain, sinr]))
    is_reachable = needed < 1
    code_rate = np.interp(information, needed[is_reachable], code_rates[is_reachable])
    return math.log(qam) * torch.from_numpy(code_rate)
