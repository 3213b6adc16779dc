"""NR's modulation and coding schemes (MCS), and the throughput of the best one that a user can decode."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.information import bit_information, effective_sinr
from thp_torch.link.power import with_known_budget
from thp_torch.link.rates import user_rates
from thp_torch.link.response import check_pair
from thp_torch.structure.streams import stack_streams
from thp_torch.support.checks import check_number

_QAM_256 = (682.5, 711, 754, 797, 841, 885, 916.5, 948)
_QAM_64 = (466, 517, 567, 616, 666, 719, 772, 822, 873)
# 3GPP TS 38.214, tables 5.1.3.1-1, -2 and -4: the code rates times 1024 of each QAM, in the order of the MCS index.
TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        4: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        16: (340, 378, 434, 490, 553, 616, 658),
        64: (438, *_QAM_64, 910, 948),
    },
    2: {4: (120, 193, 308, 449, 602), 16: (378, 434, 490, 553, 616, 658), 64: _QAM_64, 256: _QAM_256},
    4: {4: (120, 193, 449), 16: (378, 490, 616), 64: _QAM_64, 256: _QAM_256, 1024: (805.5, 853, 900.5, 948)},
}


# Times the variance of the bits' information. NR's layer mapping gives a user's streams every other symbol, and where
# one stream is nearly dead the LDPC code then needs up to 0.08 more than their mean.
UNEVENNESS = 0.35


class MCS(NamedTuple):
    """Each user's scheme. All are [*samples, users]."""

    number: Tensor  # its index in the table; −1 if not even the lowest can be decoded
    qam: Tensor
    code_rate: Tensor  # 0 with the index −1
    is_top: Tensor  # whether it is the table's highest, which then caps the throughput


def needed_information(qam: Tensor, code_rate: Tensor) -> Tensor:
    """The information for each coded bit at which NR's LDPC code loses one block in ten.

    Fitted to 2,400 coded bits and 20 iterations of belief propagation, by `python -m benchmarks.throughput code_gaps`.
    """
    return code_rate + (0.02 + 0.22 * code_rate * (1 - code_rate)) * (4 / qam.log2()) ** 0.25


@torch.no_grad()
def select_mcs(design: Design, csi: CSI, *, table: int = 2, margin_db: float = 0.0) -> MCS:
    """Each user's highest modulation and coding scheme (MCS) of NR with a block error rate of at most 0.1.

    A user has one codeword over its streams that are on, and over all the subcarriers of a wideband sample. It decodes
    if the mean information of its bits, from `effective_sinr`, is enough for the code rate. Streams of unequal SINR
    need somewhat more. The design's own QAM is not used: give it the result with `design.with_qam(mcs.qam)`.

    Args:
        table: of TS 38.214. Table 1 ends with 64-QAM, 2 with 256-QAM, and 4 with 1024-QAM.
        margin_db: is taken off every SINR first, as an outer loop does for CSI that it cannot trust.

    Returns:
        Its `number` in the table, or −1 if none decodes; its `qam` and `code_rate`; and `is_top`, whether it is the
        table's highest. Each is [..., users], with no axis for the subcarriers.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.select_mcs(design, csi).qam.shape
    torch.Size([3, 4])
    """
    check_pair(design, csi)
    design = with_known_budget(design, csi).expanded(np.broadcast_shapes(design.batch_shape, csi.batch_shape))
    if table not in TABLES:
        raise ValueError(f"table must be 1, 2 or 4, for up to 64-, 256- or 1024-QAM; got {table!r}.")
    margin, sizes = 10 ** (check_number("margin_db", margin_db, -100) / 10), TABLES[table]
    qams = design.order.new_tensor([qam for qam, rates in sizes.items() for _ in rates])
    code_rates = csi.power.new_tensor([rate / 1024 for rates in sizes.values() for rate in rates])
    places, carries = torch.arange(len(qams), device=qams.device), _carries(design)

    def highest(sinrs: dict[int, Tensor], allowed: Tensor | bool) -> Tensor:
        usable = {qam: _usable_information(qam, sinr / margin, carries, design) for qam, sinr in sinrs.items()}
        information = torch.stack([usable[qam] for qam in qams.tolist()], -1)
        return places.where((information >= needed_information(qams, code_rates)) & allowed, -1).amax(-1)

    if not design.modulo:
        number = highest(dict.fromkeys(sizes, effective_sinr(design, csi)), True)
    else:
        # The real power depends on every user's QAM. So each is tried with all users on it, and then the mix.
        number = highest({qam: effective_sinr(design.with_fields(qam=qam, user_qam=None), csi) for qam in sizes}, True)
        chosen = qams[number.clamp(min=0)]
        mixed = effective_sinr(design.with_qam(chosen), csi)
        number = highest(dict.fromkeys(sizes, mixed), qams <= chosen[..., None])
    lowest_if_none = number.clamp(min=0)
    return MCS(number, qams[lowest_if_none], code_rates[lowest_if_none] * (number >= 0), number == len(qams) - 1)


def throughput(design: Design, csi: CSI, *, table: int = 2) -> Tensor:
    r"""Each user's bit/s/Hz with NR's codes, at the modulation and coding scheme of `select_mcs`, [..., users].

    .. math::

        \text{streams that are on} \cdot \log_2(\text{QAM size}) \cdot \text{code rate}

    Neither the lost blocks, at most a tenth, nor pilots are deducted. For wideband CSI take the mean over the
    subcarriers. It warns if users reach the table's highest MCS.

    >>> import torch
    >>> import thp_torch as thp
    >>> csi = thp.CSI(torch.ones(1, 1, 1, dtype=torch.complex64), power=10)
    >>> thp.throughput(thp.Design.from_matrices(csi, [[1]]), csi)
    tensor([2.7305])
    """
    mcs = select_mcs(design, csi, table=table)
    if mcs.is_top.any():
        warnings.warn(
            f"The highest MCS of table {table} caps {mcs.is_top.double().mean():.0%} of the users, so a better design "
            f"cannot show its gain there.{'' if table == 4 else ' table=4 goes up to 1024-QAM.'}",
            stacklevel=2,
        )
    return throughput_of(design, mcs)


def throughput_of(design: Design, mcs: MCS) -> Tensor:
    """`throughput` at these schemes."""
    each_stream = mcs.code_rate * mcs.qam.log2()
    return user_rates(_carries(design).to(each_stream), design.streams) * (
        each_stream[..., None, :] if design.wideband else each_stream
    )


def _carries(design: Design) -> Tensor:
    """[..., D]: the streams that are on, less those on a null subcarrier, where the receiver is zero."""
    return design.active & stack_streams(design.rx_digital != 0, design.streams).any(-1)


def _usable_information(qam: int, sinr: Tensor, carries: Tensor, design: Design) -> Tensor:
    """[*samples, users]: the mean information of each user's bits, less what their unevenness costs the decoder."""
    information = bit_information(qam, sinr)
    mean, mean_square = (_user_means(each, carries, design) for each in (information, information.square()))
    return mean - UNEVENNESS * (mean_square - mean.square())


def _user_means(values: Tensor, carries: Tensor, design: Design) -> Tensor:
    """[..., D] to [*samples, users], over the streams and subcarriers that carry data."""
    sums, counts = (
        user_rates(each, design.streams) for each in (values * carries, carries.expand_as(values).to(values))
    )
    if design.wideband:
        sums, counts = sums.sum(-2), counts.sum(-2)
    return sums / counts.clamp(min=1)
