"""One method's designs for some drops, and what they deliver."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.information import bit_information, sinr_for_information
from thp_torch.link.mcs import MCS, Selection, needed_information, select_mcs, throughput_of
from thp_torch.link.modulation import bits_per_symbol
from thp_torch.link.rates import rate, user_rates
from thp_torch.link.receivers import adapt_receivers
from thp_torch.simulation.blocks import CodeBlocks
from thp_torch.simulation.link import Link
from thp_torch.simulation.slot import Slot
from thp_torch.solvers.base import Precoder
from thp_torch.support.modules import evaluating
from thp_torch.support.seeds import own_draws
from thp_torch.support.tensors import as_tensor

MARGINS_DB = torch.arange(-3, 15.1, 0.25, dtype=torch.float64)
WATERFALL = 0.009  # of information for each bit, over which the odds of a block change by the factor e
STEPS = (
    "Gaussian inputs, exact CSI",
    "NR's codes and QAMs",
    "a forecast from old, noisy soundings",
    "the MCS chosen from that forecast",
    "the time that the pilots take",
)
Adapter = Callable[[Design, CSI, CSI], Any]


class Chunk(NamedTuple):
    """Some drops, after their forecast."""

    later: CSI  # the forecast, [drops, subcarriers]
    soundings: CSI  # [drops, times, subcarriers], from which an adapter can tell how far to trust the forecast
    channel: Tensor  # that of `Drops`
    seed: int  # of the bits and the noise, which are the same for every method


class Trial:
    """The designs are made once. `Slot`s with any settings can then send them."""

    def __init__(self, precoder: Precoder, chunk: Chunk, snr_db: float, link: Link, adapter: Adapter | None) -> None:
        self.precoder = precoder
        self.chunk = chunk
        self.link = link
        self.known = CSI(chunk.later.channel, 1.0, 10 ** (-snr_db / 20), chunk.later.error_std, wideband=True)
        with own_draws(chunk.seed), evaluating(precoder):
            self.design = precoder(self.known)
            choice = 0.0 if adapter is None else adapter(self.design, self.known, chunk.soundings)
        self.selection = Selection(self.design, self.known, link.mcs_table)
        self.given = choice if isinstance(choice, MCS) else None
        self.offsets_db = as_tensor(0.0 if self.given else choice)

    def numbers(self, margin_db: float, with_the_mix: bool = True) -> Tensor:
        """[drops, users]: the MCS that each user is sent. One that is expected to decode none gets the lowest."""
        return (self.given or self.selection.at(self.offsets_db + margin_db, with_the_mix)).number.clamp(min=0)

    @cached_property
    def numbers_by_margin(self) -> Tensor:
        """[drops, margins, users]."""
        return torch.stack([self.numbers(margin, with_the_mix=False) for margin in MARGINS_DB.tolist()], 1)

    def delivered(self, slot: Slot, margin_db: float) -> Tensor:
        """[drops, 3]: the decoded bit/s/Hz, the blocks that were lost, and all blocks."""
        number = self.numbers(margin_db)
        draws = seeded(self.chunk.seed)
        qam = self.selection.qams[number]
        code_rate = self.selection.code_rates[number]
        design = self.design.with_qam(qam)
        blocks = CodeBlocks(slot.transmitter.carries(design)[:, 0], design.streams, qam, code_rate, draws)
        totals = blocks.decoded(self._llrs(slot, design, blocks.bits))
        return totals / torch.tensor([self.link.symbols * self.link.subcarriers, 1, 1])

    def expected(self, slot: Slot, margin_db: float) -> Tensor:
        """[drops, users, margins]: the bit/s/Hz at each of `MARGINS_DB`, from one slot and with no decoder."""
        return self.bits_of_schemes(slot, margin_db).gather(-1, self.numbers_by_margin.mT)

    def bits_of_schemes(self, slot: Slot, margin_db: float) -> Tensor:
        """[drops, users, schemes]: the bit/s/Hz that each user would decode with each MCS.

        The information in a user's LLRs gives the SINR that it really has, and that its chance with every MCS.
        """
        qams = self.selection.qams
        code_rates = self.selection.code_rates
        qam = qams[self.numbers(margin_db, with_the_mix=False)]
        information, symbols = self._information(slot, self.design.with_qam(qam))
        sinr = sum(sinr_for_information(size, information) * (qam == size) for size in self.selection.sizes)
        by_qam = {size: bit_information(size, as_tensor(sinr)) for size in self.selection.sizes}
        surplus = torch.stack([by_qam[size] for size in qams.tolist()], -1) - needed_information(qams, code_rates)
        chances = torch.sigmoid(surplus / WATERFALL + math.log(9))
        return chances * code_rates * qams.log2() * symbols[..., None] / (self.link.symbols * self.link.subcarriers)

    def steps(self, slot: Slot, margin_db: float) -> Tensor:
        """[drops, STEPS]: the bit/s/Hz as each impairment is added. They are computed from the SINR."""
        truth = self.known.with_channel(self.chunk.channel.mean(1), error_std=0)
        table = self.link.mcs_table
        with own_draws(self.chunk.seed), evaluating(self.precoder):
            ideal = self.precoder(truth)
            adapted = adapt_receivers(self.design, truth)
        best = select_mcs(adapted, truth, table=table)
        chosen = self.numbers(margin_db)
        code_rate = self.selection.code_rates[chosen] * (chosen <= best.number)
        blind = throughput_of(adapted, best._replace(qam=self.selection.qams[chosen], code_rate=code_rate))
        rows = [rate(ideal, truth), throughput_of(ideal, select_mcs(ideal, truth, table=table))]
        rows += [
            throughput_of(adapted, best),
            blind,
            blind * slot.num_data_symbols / self.link.symbols / truth.subcarriers,
        ]
        return torch.stack([row.sum(-1).mean(-1) for row in rows], -1).double()

    def _information(self, slot: Slot, design: Design) -> tuple[Tensor, Tensor]:
        """[drops, users]: the mean information in the LLRs of a user's bits, and the number of its symbols."""
        widths = bits_per_symbol(design)[:, 0, :, None]
        carries = slot.transmitter.carries(design)[:, 0]
        places = torch.arange(slot.num_data_symbols * int(widths.max()))
        bits = torch.randint(2, (len(widths), 1, widths.shape[1], len(places)), generator=seeded(self.chunk.seed))
        missing = softplus(self._llrs(slot, design, bits) * (1 - 2 * bits))[:, 0] / math.log(2)
        symbol = places // widths
        is_sent = carries.gather(-1, symbol.clamp(max=carries.shape[-1] - 1)) & (symbol < carries.shape[-1])
        missed, sent, symbols = (
            user_rates(each.sum(-1).double(), design.streams) for each in (missing * is_sent, is_sent, carries)
        )
        return 1 - missed / sent.clamp(min=1), symbols

    def _llrs(self, slot: Slot, design: Design, bits: Tensor) -> Tensor:
        with own_draws(self.chunk.seed), evaluating(slot):
            return slot.send(design, self.chunk.channel, bits, self.known.noise_std, seeded(self.chunk.seed, 1))
