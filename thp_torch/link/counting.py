"""Errors counted over a simulated link: the check on every closed form."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.modulation import bits_per_symbol, by_modulation, symbols_of
from thp_torch.link.power import at_equal_power
from thp_torch.link.qam import QAM, Slicer
from thp_torch.link.response import check_pair
from thp_torch.link.transceiver import Receiver, Transmitter, propagate
from thp_torch.support.checks import check_count
from thp_torch.support.export import refuse_export

USES_PER_ERROR_DRAW = 64


@dataclass(frozen=True)
class ErrorCount:
    """Each stream's errors, [..., D], and the numbers of symbols and bits sent. `bits` is [..., D] if QAMs differ."""

    symbol_errors: Tensor
    bit_errors: Tensor
    symbols: int
    bits: int | Tensor

    @property
    def ser(self) -> Tensor:
        """The counted symbol error rate, [..., D]."""
        return self.symbol_errors.double() / self.symbols

    @property
    def ber(self) -> Tensor:
        """The counted bit error rate, [..., D]."""
        return self.bit_errors.double() / self.bits


@torch.no_grad()
def count_errors(
    design: Design, csi: CSI, symbols: int = 1024, *, equal_power: bool = True, generator: torch.Generator | None = None
) -> ErrorCount:
    """Simulate the link, and count the errors. This checks `ser`, which gives the same rate much faster.

    It sends `symbols` random symbols on each stream, with a new CSI error after every 64. `equal_power` applies
    `back_off` first. A stream that is off has no errors.

    The result has `ser`, `ber`, `symbol_errors` and `bit_errors`, each [..., D], and the totals `symbols` and `bits`.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.count_errors(design, csi, symbols=64).bit_errors.shape
    torch.Size([3, 8])
    """
    refuse_export("count_errors", "it is a measurement. Call it outside the module.")
    check_pair(design, csi)
    check_count("symbols", symbols)
    design = at_equal_power(design, csi) if equal_power else design
    qam = QAM(design.qam)
    transmitter = Transmitter()
    receiver = Receiver()
    shape = (*np.broadcast_shapes(design.batch_shape, csi.batch_shape), sum(design.streams))
    symbol_errors, bit_errors = torch.zeros(2, *shape, dtype=torch.long, device=csi.channel.device)
    ones_in = qam.to_bits(torch.arange(qam.order, device=csi.channel.device)[:, None]).sum(-1)
    for start in range(0, symbols, USES_PER_ERROR_DRAW):
        uses = min(USES_PER_ERROR_DRAW, symbols - start)
        labels = qam.random_labels((*shape, uses), generator).to(csi.channel.device)
        received = propagate(csi, transmitter(design, symbols_of(design, labels)), generator)
        flipped = by_modulation(design, _flipped_bits, receiver(design, received), labels) * design.active[..., None]
        symbol_errors += (flipped != 0).sum(-1)
        bit_errors += ones_in[flipped].sum(-1)
    bits = qam.bits_per_symbol if design.user_qam is None else bits_per_symbol(design)
    return ErrorCount(symbol_errors, bit_errors, symbols, symbols * bits)


def _flipped_bits(qam: QAM, _: bool, estimates: Tensor, labels: Tensor) -> Tensor:
    return Slicer(qam.order)(estimates) ^ (labels % qam.order)
