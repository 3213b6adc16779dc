"""The throughput that a link delivers, as a smooth function of the design and of what the base station knows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.learning.losses import coded_nats
from thp_torch.link.rates import rate, user_rates
from thp_torch.link.receivers import adapt_receivers

ODDS_AT_THRESHOLD = 9  # for a block whose MCS is just supported: `select_mcs` aims at a block error rate of 0.1
WATERFALL_NATS = 0.1  # on each stream, over which those odds change by the factor e; it covers the steps of the MCS
LEAST_STREAMS = 1e-3  # keeps a user that is sent nothing from a division by zero


def expected_throughput(design: Design, known: CSI, truth: CSI, margins_db: Sequence[float], mcs_table: int) -> Tensor:
    """The bit/s/Hz of all users, as a mean over the drops, at the best of these margins.

    Each user counts with the rate that is chosen from `known`, times the chance that it decodes that on `truth`.
    """
    predicted_sinr = _sinr(design, known)
    supported = _user_nats(design, _sinr(adapt_receivers(design, truth), truth), mcs_table)
    streams = user_rates(design.active.to(supported), design.streams).mean(-2).clamp(min=LEAST_STREAMS)

    def at(margin_db: float) -> Tensor:
        chosen = _user_nats(design, predicted_sinr * 10 ** (-margin_db / 10), mcs_table)
        surplus = (supported - chosen) / streams
        success = torch.sigmoid(surplus / WATERFALL_NATS + math.log(ODDS_AT_THRESHOLD))
        return (success * chosen).sum(-1).mean() / math.log(2)

    with torch.no_grad():
        best = torch.stack([at(margin_db) for margin_db in margins_db]).argmax()
    return at(margins_db[int(best)])


def _sinr(design: Design, csi: CSI) -> Tensor:
    """[drops, subcarriers, D]: that of a Gaussian channel with each stream's rate."""
    return torch.expm1(math.log(2) * rate(design, csi))


def _user_nats(design: Design, sinr: Tensor, mcs_table: int) -> Tensor:
    """[drops, users]: what NR's codes carry, as a mean over the subcarriers."""
    nats = coded_nats(design, torch.log1p(sinr), sinr.shape[-2], mcs_table)
    return user_rates(nats, design.streams).mean(-2)
