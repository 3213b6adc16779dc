"""Each stream's own constellation and modulo, for designs whose streams differ in them."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from thp_torch.design import Design
from thp_torch.link.qam import QAM
from thp_torch.support.export import broadcast_shapes, is_exporting
from thp_torch.system import QAM_ORDERS


def by_modulation(design: Design, function: Callable[..., Tensor], *rows: Tensor) -> Tensor:
    """`function(qam, folded, *rows)`, called once for the streams of each constellation, with and without a modulo.

    Each of `rows` is [..., D, n] in the users' order. The function gets some streams' rows, with any leading axes, and
    returns a row for each. The result is [..., D, m], with shorter rows filled up with zeros.
    """
    if design.plain is None and design.user_qam is None:
        return function(QAM(design.qam), design.modulo, *rows)
    return by_kind(design.stream_qam, design.folded, function, *rows, largest_qam=design.qam)


def by_kind(
    stream_qam: Tensor,
    folded: Tensor,
    function: Callable[..., Tensor],
    *rows: Tensor,
    largest_qam: int = max(QAM_ORDERS),
) -> Tensor:
    """`by_modulation`, from the two tensors [..., D] that say each stream's kind."""
    shape = broadcast_shapes(stream_qam.shape, folded.shape, *(each.shape[:-1] for each in rows))
    if is_exporting():
        return _by_every_kind(stream_qam, folded, largest_qam, function, [each.expand(*shape, -1) for each in rows])
    kinds = (2 * stream_qam + folded).expand(shape)
    result = None
    for kind in reversed(kinds.unique().tolist()):  # the largest constellation has the longest rows
        chosen = kinds == kind
        part = function(QAM(kind // 2), bool(kind % 2), *(each.expand(*shape, -1)[chosen] for each in rows))
        result = part.new_zeros(*shape, part.shape[-1]) if result is None else result
        result[chosen] = torch.nn.functional.pad(part, (0, result.shape[-1] - part.shape[-1]))
    assert result is not None
    return result


def _by_every_kind(
    stream_qam: Tensor, folded: Tensor, largest_qam: int, function: Callable[..., Tensor], rows: list[Tensor]
) -> Tensor:
    """`by_kind` with no look at the values: all streams are treated as each kind in turn, and keep their own result."""
    orders = [order for order in reversed(QAM_ORDERS) if order <= largest_qam]
    result = None
    for order, is_folded in itertools.product(orders, (True, False)):
        part = function(QAM(order), is_folded, *rows)
        result = torch.zeros_like(part) if result is None else result
        padded = torch.nn.functional.pad(part, (0, result.shape[-1] - part.shape[-1]))
        is_own = (stream_qam == order) & (folded == is_folded)
        result = padded.where(is_own[..., None], result)
    assert result is not None
    return result


def symbols_of(design: Design, labels: Tensor) -> Tensor:
    """Labels [..., D, N] below `design.qam` to each stream's points. A smaller constellation takes their last bits."""
    dtype = design.feedback.dtype
    if design.user_qam is None:
        return QAM(design.qam)(labels, dtype)
    return by_modulation(design, lambda qam, _, own: qam(own % qam.order, dtype), labels)


def bits_per_symbol(design: Design) -> Tensor:
    """[..., D]: log₂ of each stream's constellation."""
    return design.stream_qam.float().log2().round().long()


def map_bits(design: Design, bits: Tensor) -> Tensor:
    """Bits to the symbols of each stream's own constellation: [..., D, N · b] to [..., D, N], with b = log₂ design.qam.

    A stream with a smaller constellation takes the first of its bits, and leaves the rest. The LLRs of
    `Demapper.for_design` come back in the same places.

    >>> import torch
    >>> import thp_torch as thp
    >>> design = thp.Design.from_matrices(thp.CSI(torch.eye(2, dtype=torch.complex64)[:, None]), torch.eye(2))
    >>> thp.map_bits(design.with_qam([4, 64]), torch.zeros(2, 60)).shape
    torch.Size([2, 10])
    """
    most = QAM(design.qam).bits_per_symbol
    streams = sum(design.streams)
    if bits.ndim < 2 or bits.shape[-2] != streams or bits.shape[-1] % most:
        raise ValueError(f"bits must be [..., {streams} streams, a multiple of {most}], but are {list(bits.shape)}.")

    def mapped(qam: QAM, _: bool, own: Tensor) -> Tensor:
        return qam.map_bits(own[..., : bits.shape[-1] // most * qam.bits_per_symbol], design.feedback.dtype)

    return by_modulation(design, mapped, bits)
