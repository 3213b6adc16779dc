"""The code blocks of a slot: NR's LDPC code, as Sionna has it."""

import math
from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.sionna.models import sionna_phy

BLOCK_SYMBOLS = 320  # about 2,400 coded bits at 256-QAM, for which the MCS's thresholds were fitted
# that Sionna's encoder takes; a lower rate repeats its bits
LOWEST_CODE_RATE = 0.29
FEWEST_BITS = 12
ITERATIONS = (8, 20)  # of belief propagation: a block that fails after the first number is decoded again


class Code(NamedTuple):
    """Of one block."""

    data_bits: int
    coded_bits: int
    bits_per_symbol: int


class CodeBlocks:
    """Random data for every user, in blocks that are each scattered over all of its streams and subcarriers.

    Args:
        carries: [drops, D, N], which data symbols are sent.
        qam, code_rate: each user's, [drops, users].
    """

    def __init__(
        self, carries: Tensor, streams: tuple[int, ...], qam: Tensor, code_rate: Tensor, generator: torch.Generator
    ) -> None:
        widths = qam.log2().round().long()
        length = carries.shape[-1] * int(widths.max())
        self.bits = torch.randint(2, (len(carries), 1, carries.shape[1], length), generator=generator).float()
        self.bits_in_drop = self.bits[0].numel()
        places = defaultdict[Code, list[Tensor]](list)
        rows = torch.arange(carries.shape[:2].numel()).view(carries.shape[:2]).split(streams, 1)
        for user, (own_rows, own) in enumerate(zip(rows, carries.split(streams, 1), strict=True)):
            for drop in own.any((1, 2)).nonzero()[:, 0].tolist():
                width = int(widths[drop, user])
                stream, symbol = own[drop].nonzero().unbind(-1)
                firsts = (own_rows[drop, stream] * length + symbol * width)[
                    torch.randperm(len(stream), generator=generator)
                ]
                count = max(1, round(len(firsts) / BLOCK_SYMBOLS))
                firsts = firsts[: len(firsts) - len(firsts) % count].view(count, -1, 1)
                coded_bits = firsts.shape[1] * width
                if (data_bits := int(float(code_rate[drop, user]) * coded_bits)) >= FEWEST_BITS:
                    places[Code(data_bits, coded_bits, width)].append((firsts + torch.arange(width)).flatten(1))
        self.places = {code: torch.cat(each) for code, each in places.items()}
        self.data = {
            code: torch.randint(2, (len(each), code.data_bits), generator=generator).float()
            for code, each in self.places.items()
        }
        for code, each in self.places.items():
            self.bits.view(-1)[each] = _codec(code)[0](self.data[code]).cpu()[:, _repeated(code)]

    def decoded(self, llrs: Tensor) -> Tensor:
        """[drops, 3]: the bits of the blocks that came through whole, the blocks that were lost, and all blocks."""
        totals = torch.zeros(len(llrs), 3, dtype=torch.float64)
        for code, places in self.places.items():
            encoder, decoder = _codec(code)
            combined = torch.zeros(len(places), encoder.n).index_add(1, _repeated(code), llrs.flatten()[places].float())
            is_lost = torch.ones(len(places), dtype=torch.bool)
            for iterations in ITERATIONS:  # as a real decoder does, which stops when the block's check holds
                if is_lost.any():
                    found = decoder(combined[is_lost], num_iter=iterations).cpu()
                    is_lost[is_lost.clone()] = (found != self.data[code][is_lost]).any(-1)
            outcomes = torch.stack([code.data_bits * ~is_lost, is_lost, torch.ones_like(is_lost)], -1)
            totals.index_add_(0, places[:, 0] // self.bits_in_drop, outcomes.double())
        return totals


def _mother_length(code: Code) -> int:
    """The coded bits before any are repeated."""
    longest = math.floor(code.data_bits / LOWEST_CODE_RATE / code.bits_per_symbol) * code.bits_per_symbol
    return min(code.coded_bits, longest)


def _repeated(code: Code) -> Tensor:
    return torch.arange(code.coded_bits) % _mother_length(code)


@lru_cache(maxsize=256)
def _codec(code: Code) -> tuple[Any, Any]:
    ldpc = sionna_phy().fec.ldpc
    encoder = ldpc.LDPC5GEncoder(code.data_bits, _mother_length(code), code.bits_per_symbol)
    return encoder, ldpc.LDPC5GDecoder(encoder)
