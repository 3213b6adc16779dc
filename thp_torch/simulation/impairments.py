"""What each impairment of the link costs, computed from the SINR."""

import torch
from torch import Tensor

from thp_torch.link.mcs import select_mcs, throughput_of
from thp_torch.link.rates import rate
from thp_torch.link.receivers import adapt_receivers
from thp_torch.simulation.adaptation.margins import SentMCS
from thp_torch.simulation.chain import decide
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import slot_for
from thp_torch.simulation.station import BaseStation
from thp_torch.simulation.tuning import Settings

LAST_IMPAIRMENT = "filters from those pilots, and the decoder"  # the row of the counted bits


def with_each_impairment(setup: Setup, chunk: Chunk, snr_db: float, settings: Settings) -> dict[str, Tensor]:
    """The bit/s/Hz of each drop, as the impairments are added one by one. The keys name them."""
    table = setup.link.mcs_table
    decision = decide(setup, chunk, snr_db, settings)
    truth = decision.csi.with_channel(_in_the_middle(chunk.channel), error_std=0)
    rows = {}

    exact = BaseStation(setup, settings, snr_db, chunk.seed, chunk.memo).new_design(truth)
    rows["Gaussian inputs, exact CSI"] = rate(exact, truth)
    rows["NR's codes and QAMs"] = throughput_of(exact, select_mcs(exact, truth, table=table))

    adapted = adapt_receivers(decision.design, truth)
    best = select_mcs(adapted, truth, table=table)
    rows["a forecast from old, noisy soundings"] = throughput_of(adapted, best)

    sent = decision.mcs.at(settings["margin_db"])
    decodes = sent.bits_per_symbol() <= SentMCS(best.qam, best.code_rate).bits_per_symbol()
    as_chosen = throughput_of(adapted, best._replace(qam=sent.qam, code_rate=sent.code_rate * decodes))
    rows["the MCS chosen from that forecast"] = as_chosen

    data_share = slot_for(setup, settings).num_data_symbols / setup.link._elements()
    rows["the time that the pilots take"] = as_chosen * data_share
    return {name: by_subcarrier.sum(-1).mean(-1).double() for name, by_subcarrier in rows.items()}


def _in_the_middle(channel: Tensor) -> Tensor:
    """The channel in the middle of the slot, from its samples [drops, times, ...]."""
    times = channel.shape[1]
    return torch.stack([channel[:, (times - 1) // 2], channel[:, times // 2]]).mean(0)
