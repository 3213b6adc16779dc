"""The bits that each user would decode at every margin, from one slot and with no decoder. The tuning goes by these."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from thp_torch.channels.scenarios import seeded
from thp_torch.design import Design
from thp_torch.link.mcs import needed_information
from thp_torch.link.modulation import bits_per_symbol
from thp_torch.link.rates import user_rates
from thp_torch.simulation.adaptation.margins import SentMCS
from thp_torch.simulation.air import Generators
from thp_torch.simulation.chain import decide
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.own_parts import calling
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import slot_for
from thp_torch.simulation.tuning import Settings

TARGET_BLER = 0.1  # the block error rate at `needed_information`
WATERFALL = 0.009  # of information for each bit, over which the odds of a block change by the factor e


class SoftBits(NamedTuple):
    """What a user's LLRs show. Both are [drops, users]."""

    information: Tensor  # the mean over its bits
    symbols: Tensor  # the number that it was sent


def expected_bits(setup: Setup, chunk: Chunk, snr_db: float, settings: Settings) -> Tensor:
    """[drops, users, margins]: the bit/s/Hz at each of `MARGINS_DB`.

    One slot of random bits is sent with the QAMs of the `margin_db` in `settings`. The information in a user's LLRs
    shows how far its SINRs fall short of the predicted ones, and that gives its chance of decoding any other MCS.
    """
    decision = decide(setup, chunk, snr_db, settings)
    qam = decision.mcs.at(settings["margin_db"], with_the_mix=False).qam
    design = decision.design_for_array().with_qam(qam)
    slot = slot_for(setup, settings)
    carries = slot._carries(design)
    bits = random_bits(design, carries, seeded(chunk.seed))
    sent, control = slot._transmit(design, bits)
    with calling(setup.transmitter, chunk.seed):
        received = slot._propagate(
            sent, design, chunk.channel, decision.csi.noise_std, Generators.from_seed(chunk.seed)
        )
    with calling(setup.receiver, chunk.seed):
        llrs = slot._receive(received, control, bits.shape)
    soft_bits = _soft_bits(design, carries, bits, llrs)
    information = decision.mcs.information_by_margin(qam, soft_bits.information)
    mcs = decision.mcs.by_margin
    decoded_in_symbol = success_probability(information, mcs) * mcs.bits_per_symbol()
    return setup.spectral_efficiency(decoded_in_symbol * soft_bits.symbols[..., None])


def success_probability(information: Tensor, mcs: SentMCS) -> Tensor:
    """The chance that a block decodes: a logistic curve in the information beyond what the code needs."""
    surplus = information - needed_information(mcs.qam, mcs.code_rate)
    log_odds_at_threshold = math.log((1 - TARGET_BLER) / TARGET_BLER)
    return torch.sigmoid(surplus / WATERFALL + log_odds_at_threshold)


def random_bits(design: Design, carries: Tensor, generator: torch.Generator) -> Tensor:
    """As `Slot.send` takes them. `carries` [drops, D, N] says which data symbols are sent."""
    drops, streams, symbols = carries.shape
    return torch.randint(2, (drops, 1, streams, symbols * int(bits_per_symbol(design).max())), generator=generator)


def _soft_bits(design: Design, carries: Tensor, bits: Tensor, llrs: Tensor) -> SoftBits:
    """The information in an LLR L of a bit b is 1 − log₂(1 + exp((1 − 2b) L))."""
    symbols = carries.shape[-1]
    uncertainty = softplus(llrs * (1 - 2 * bits))[:, 0] / math.log(2)
    symbol_of_bit = torch.arange(bits.shape[-1]) // bits_per_symbol(design)[:, 0, :, None]
    is_sent = carries.gather(-1, symbol_of_bit.clamp(max=symbols - 1)) & (symbol_of_bit < symbols)

    def sum_for_each_user(values: Tensor) -> Tensor:
        return user_rates(values.sum(-1).double(), design.streams)

    mean_uncertainty = sum_for_each_user(uncertainty * is_sent) / sum_for_each_user(is_sent).clamp(min=1)
    return SoftBits(1 - mean_uncertainty, sum_for_each_user(carries))
