"""The code blocks of a slot: segmentation, interleaving, and NR's LDPC code from Sionna's encoder."""

import math
from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.simulation.adaptation.margins import SentMCS
from thp_torch.simulation.decoder import Decoder
from thp_torch.sionna.models import sionna_phy

BLOCK_SYMBOLS = 320  # about 2,400 coded bits at 256-QAM, for which the MCS's thresholds were fitted
STRONGEST_EXPANSION = 5  # NR's lowest code rate is 1/5; a lower rate repeats its coded bits
FEWEST_DATA_BITS = 12  # that Sionna's encoder takes
ITERATIONS = (8, 12)  # of belief propagation: a block that fails after the first number gets the second too


class Code(NamedTuple):
    """The sizes of one block."""

    data_bits: int
    coded_bits: int
    bits_per_symbol: int


class Decoded(NamedTuple):
    """What each user got in one slot. All are [drops, users]."""

    data_bits: Tensor  # of the blocks that came through whole
    lost_blocks: Tensor
    blocks: Tensor


class _Blocks(NamedTuple):
    """Some blocks of one code."""

    places: Tensor  # [blocks, coded_bits], in the slot's flattened bits
    receivers: Tensor  # [blocks]: drop · users + user


class CodeBlocks:
    """Random data for every user, in blocks that are each scattered over all of its streams and subcarriers.

    Args:
        carries: [drops, D, N], which data symbols are sent.
        streams: each user's number of them.

    Attributes:
        bits: the coded bits as `Slot.send` takes them, [drops, 1, D, N · b]. Places that no block uses are random.
    """

    def __init__(self, carries: Tensor, streams: tuple[int, ...], mcs: SentMCS, generator: torch.Generator) -> None:
        drops, total_streams, symbols = carries.shape
        bits_in_stream = symbols * round(math.log2(mcs.qam.max()))
        self.bits = torch.randint(2, (drops, 1, total_streams, bits_in_stream), generator=generator).float()
        self._users = len(streams)
        self._blocks = _segmented(carries, streams, mcs, bits_in_stream, generator)
        self._data = {}
        for code, blocks in self._blocks.items():
            data = torch.randint(2, (len(blocks.places), code.data_bits), generator=generator).float()
            self.bits.view(-1)[blocks.places] = _encoded(code, data)
            self._data[code] = data

    def decode(self, llrs: Tensor) -> Decoded:
        """`llrs` are shaped like `bits`. A block counts only if it is free of errors."""
        data_bits = torch.zeros(len(llrs) * self._users, dtype=torch.float64)
        lost_blocks = torch.zeros_like(data_bits)
        all_blocks = torch.zeros_like(data_bits)
        for code, blocks in self._blocks.items():
            is_lost = _is_lost(code, llrs.flatten()[blocks.places].float(), self._data[code]).double()
            data_bits.index_add_(0, blocks.receivers, code.data_bits * (1 - is_lost))
            lost_blocks.index_add_(0, blocks.receivers, is_lost)
            all_blocks.index_add_(0, blocks.receivers, torch.ones_like(is_lost))
        shape = (len(llrs), self._users)
        return Decoded(data_bits.view(shape), lost_blocks.view(shape), all_blocks.view(shape))


def _segmented(
    carries: Tensor, streams: tuple[int, ...], mcs: SentMCS, bits_in_stream: int, generator: torch.Generator
) -> dict[Code, _Blocks]:
    """All users' blocks, grouped by their code so that each group is encoded and decoded at once."""
    drops, total_streams, _ = carries.shape
    stream_starts = bits_in_stream * torch.arange(drops * total_streams).view(drops, total_streams)
    by_user = zip(stream_starts.split(streams, 1), carries.split(streams, 1), strict=True)
    places: dict[Code, list[Tensor]] = defaultdict(list)
    receivers: dict[Code, list[int]] = defaultdict(list)
    for user, (own_starts, own_carries) in enumerate(by_user):
        for drop in range(drops):
            stream, symbol = own_carries[drop].nonzero().unbind(-1)
            if len(stream) == 0:
                continue
            bits_per_symbol = round(math.log2(mcs.qam[drop, user]))
            symbol_starts = own_starts[drop, stream] + symbol * bits_per_symbol
            own_places = _interleaved(symbol_starts, bits_per_symbol, generator)
            count, coded_bits = own_places.shape
            code = Code(int(float(mcs.code_rate[drop, user]) * coded_bits), coded_bits, bits_per_symbol)
            if code.data_bits >= FEWEST_DATA_BITS:
                places[code].append(own_places)
                receivers[code] += [drop * len(streams) + user] * count
    return {code: _Blocks(torch.cat(places[code]), torch.tensor(receivers[code])) for code in places}


def _interleaved(symbol_starts: Tensor, bits_per_symbol: int, generator: torch.Generator) -> Tensor:
    """[blocks, coded_bits]: the places of a user's bits, with its symbols dealt at random to blocks of equal size."""
    shuffled = symbol_starts[torch.randperm(len(symbol_starts), generator=generator)]
    blocks = max(1, round(len(shuffled) / BLOCK_SYMBOLS))
    symbols_in_block = len(shuffled) // blocks
    dealt = shuffled[: blocks * symbols_in_block].view(blocks, symbols_in_block, 1)
    return (dealt + torch.arange(bits_per_symbol)).flatten(1)


def _encoded(code: Code, data: Tensor) -> Tensor:
    """[blocks, data_bits] to [blocks, coded_bits]."""
    encoder, _ = _codec(code)
    return encoder(data)[:, _repetition(code)]


def _is_lost(code: Code, llrs: Tensor, data: Tensor) -> Tensor:
    """[blocks]: whether the decoder fails to find `data` from `llrs` [blocks, coded_bits]."""
    encoder, decoder = _codec(code)
    combined = torch.zeros(len(llrs), encoder.n).index_add(1, _repetition(code), llrs)
    beliefs = decoder.start(combined)
    pending = torch.arange(len(llrs))
    for iterations in ITERATIONS:  # as a real decoder does, which stops when the block's check holds
        if len(pending):
            beliefs = decoder.iterate(beliefs, iterations)
            is_wrong = (decoder.data(beliefs) != data[pending]).any(-1)
            beliefs = beliefs.of_blocks(is_wrong)
            pending = pending[is_wrong]
    return torch.zeros(len(llrs), dtype=torch.bool).index_fill(0, pending, True)


def _codeword_length(code: Code) -> int:
    """The coded bits before any are repeated."""
    most_symbols = STRONGEST_EXPANSION * code.data_bits // code.bits_per_symbol
    return min(code.coded_bits, most_symbols * code.bits_per_symbol)


def _repetition(code: Code) -> Tensor:
    """[coded_bits]: the place of each sent bit in the codeword."""
    return torch.arange(code.coded_bits) % _codeword_length(code)


@lru_cache(maxsize=256)
def _codec(code: Code) -> tuple[Any, Decoder]:
    ldpc = sionna_phy().fec.ldpc
    settings = {"precision": "single", "device": "cpu"}  # whatever Sionna's global ones are
    encoder = ldpc.LDPC5GEncoder(code.data_bits, _codeword_length(code), code.bits_per_symbol, **settings)
    return encoder, Decoder(encoder)
