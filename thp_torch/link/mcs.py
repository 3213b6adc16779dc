"""NR's modulation and coding schemes (MCS), and the throughput of the best one that a user can decode."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design, planned_power
from thp_torch.link.information import bit_information, sinr_of
from thp_torch.link.power import (
    back_off_share,
    covariance_of,
    mean_power,
    needed_budget,
    probe,
    uses_for_a_mean,
    with_known_budget,
)
from thp_torch.link.rates import user_rates
from thp_torch.link.response import check_pair, respond
from thp_torch.link.soft import linear_channel, probed_channel
from thp_torch.structure.streams import stack_streams, stream_owners
from thp_torch.support.export import refuse_export
from thp_torch.support.tensors import as_tensor, fits_into

_QAM_256 = (682.5, 711, 754, 797, 841, 885, 916.5, 948)
_QAM_64 = (466, 517, 567, 616, 666, 719, 772, 822, 873)
# 3GPP TS 38.214, tables 5.1.3.1-1 to -4: the code rates times 1024 of each QAM, in the order of the MCS index.
TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        4: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        16: (340, 378, 434, 490, 553, 616, 658),
        64: (438, *_QAM_64, 910, 948),
    },
    2: {4: (120, 193, 308, 449, 602), 16: (378, 434, 490, 553, 616, 658), 64: _QAM_64, 256: _QAM_256},
    3: {
        4: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        16: (340, 378, 434, 490, 553, 616),
        64: (438, *_QAM_64[:-2]),
    },
    4: {4: (120, 193, 449), 16: (378, 490, 616), 64: _QAM_64, 256: _QAM_256, 1024: (805.5, 853, 900.5, 948)},
}


# Unequal streams need more information: this factor times the variance of their information. NR's layer mapping
# alternates the symbols between a user's streams, and with one nearly dead the LDPC code needs up to 0.08 more.
UNEVENNESS = 0.35
# The fit of `needed_information`: the gap between a code's rate and the information that it needs.
LEAST_CODE_GAP = 0.02
CODE_GAP_CURVATURE = 0.22
CODE_GAP_EXPONENT = 0.25  # a larger QAM has a somewhat smaller gap for each bit
MOST_MARGIN_DB = 100
SINRS_AT_ONCE = 2**16  # over several margins; so many still fit into the processor's cache
Margin = Tensor | ArrayLike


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
    gap_at_16_qam = LEAST_CODE_GAP + CODE_GAP_CURVATURE * code_rate * (1 - code_rate)
    return code_rate + gap_at_16_qam * (4 / qam.log2()) ** CODE_GAP_EXPONENT


@torch.no_grad()
def select_mcs(design: Design, csi: CSI, *, table: int = 2, margin_db: Margin = 0.0) -> MCS:
    """Each user's highest modulation and coding scheme (MCS) of NR with a block error rate of at most 0.1.

    A user has one codeword over its streams that are on, and over all the subcarriers of a wideband sample. It decodes
    if the mean information of its bits, from `effective_sinr`, is enough for the code rate. Streams of unequal SINR
    need somewhat more. The design's own QAM plays no part. Apply the chosen ones with `design.with_qam(mcs.qam)`.

    Args:
        table: of TS 38.214. Table 1 ends with 64-QAM, 2 with 256-QAM, and 4 with 1024-QAM. Table 3 has the lowest
            code rates, for weak users.
        margin_db: is subtracted from every SINR first, to allow for imperfect CSI. It is one
            number, one for each user, or [..., users].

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
    return Selection(design, csi, table).at(margin_db)


class Selection:
    """The choice of `select_mcs` for one design, at any margin. What does not depend on the margin is computed once."""

    @torch.no_grad()
    def __init__(self, design: Design, csi: CSI, table: int) -> None:
        refuse_export("the choice of an MCS", "its QAMs set shapes. Call it outside the module.")
        check_pair(design, csi)
        self.sizes = TABLES[check_table(table)]
        design = with_known_budget(design, csi).expanded(np.broadcast_shapes(design.batch_shape, csi.batch_shape))
        self.design = design.to(torch.complex128)
        self.carries = _carries(design)
        self.response = respond(self.design, csi.to(torch.complex128), unbiased=True)
        self.qams, self.code_rates = schemes(table, csi.power)
        # Under THP the real power depends on every user's QAM. So each QAM is first judged as if all users had it.
        alike = None if design.modulo else self._sinr(self.design)
        self.sinrs = {
            qam: self._sinr(self.design.with_fields(qam=qam, user_qam=None)) if alike is None else alike
            for qam in self.sizes
        }

    @torch.no_grad()
    def at(self, margin_db: Margin, with_the_mix: bool = True) -> MCS:
        """`with_the_mix` checks the choice again, with each user on the QAM that it got."""
        margin = self._checked_margin(margin_db)
        number = self._highest(self.sinrs, margin, True)
        if self.design.modulo and with_the_mix:
            chosen = self.qams[number.clamp(min=0)]
            mixed = dict.fromkeys(self.sizes, self._sinr(self.design.with_qam(chosen)))
            number = self._highest(mixed, margin, self.qams <= chosen[..., None])
        lowest_if_none = number.clamp(min=0)
        code_rate = self.code_rates[lowest_if_none] * (number >= 0)
        return MCS(number, self.qams[lowest_if_none], code_rate, number == len(self.qams) - 1)

    @torch.no_grad()
    def numbers_at(self, margins_db: Sequence[Margin]) -> Tensor:
        """[margins, *samples, users]: the `number` of `at` for each of these, without the mix."""
        margins = torch.stack([self._checked_margin(margin_db) for margin_db in margins_db])
        at_once = max(1, SINRS_AT_ONCE // self.carries.numel())
        return torch.cat([self._highest(self.sinrs, some, True) for some in margins.split(at_once)])

    def information(self, sinrs: dict[int, Tensor], margin: Tensor | float) -> Tensor:
        """[*samples, users, schemes]: the mean information of each user's bits, less what their unevenness costs."""
        usable = {}
        for qam, sinr in sinrs.items():
            each = bit_information(qam, sinr / margin)
            mean = self.user_means(each)
            variance = self.user_means(each.square()) - mean.square()
            usable[qam] = mean - UNEVENNESS * variance
        return torch.stack([usable[qam] for qam in self.qams.tolist()], -1)

    def user_means(self, values: Tensor) -> Tensor:
        """[..., D] to [*samples, users], over the streams and subcarriers that carry data."""
        sums = user_rates(values * self.carries, self.design.streams)
        counts = user_rates(self.carries, self.design.streams)
        return sums.sum(-2) / counts.sum(-2).clamp(min=1) if self.design.wideband else sums / counts.clamp(min=1)

    def _highest(self, sinrs: dict[int, Tensor], margin: Tensor, allowed: Tensor | bool) -> Tensor:
        decodes = self.information(sinrs, margin) >= needed_information(self.qams, self.code_rates)
        return torch.arange(len(self.qams), device=self.qams.device).where(decodes & allowed, -1).amax(-1)

    def _sinr(self, design: Design) -> Tensor:
        """`effective_sinr`. One probe serves the back-off too, and on many subcarriers a short one is enough."""
        if not design.modulo:
            return sinr_of(design, *linear_channel(design, self.response))
        probed = probe(design, uses=uses_for_a_mean(design, design.subcarriers))
        sent = mean_power(self._beam_gram, probed.encoded)
        real = sent if design.power_limit == "total" else needed_budget(design, covariance_of(probed.encoded))
        share = back_off_share(design, real, planned_power(design))
        backed_off = self.response._replace(noise=self.response.noise / share[..., None])
        return sinr_of(design, *probed_channel(design, backed_off, probed, sent))

    @cached_property
    def _beam_gram(self) -> Tensor:
        return self.response.beams.mH @ self.response.beams

    def _checked_margin(self, margin_db: Margin) -> Tensor:
        """The factor on each stream's SINR."""
        design = self.design
        margin = as_tensor(margin_db)
        shape = (*design.sample_shape, len(design.streams))
        if margin.is_complex() or not fits_into(margin.shape, shape) or not (margin.abs() <= MOST_MARGIN_DB).all():
            given = margin_db if margin.numel() < 9 else f"shape {list(margin.shape)}"
            raise ValueError(
                f"margin_db must be from -{MOST_MARGIN_DB} to {MOST_MARGIN_DB}: one number, one for each of the "
                f"{shape[-1]} users, or {list(shape)}; got {given}."
            )
        margin = margin.to(design.rx_gain).expand(shape)[..., stream_owners(design.streams, design.order.device)]
        return 10 ** ((margin[..., None, :] if design.wideband else margin) / 10)


def check_table(table: int) -> int:
    """Return `table` if it is one of NR's."""
    if table not in TABLES:
        raise ValueError(f"table must be 1, 2, 3 or 4, as in TS 38.214; got {table!r}.")
    return table


def schemes(table: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The QAM and the code rate of each of the table's schemes."""
    qams = torch.tensor([qam for qam, rates in TABLES[table].items() for _ in rates], device=like.device)
    return qams, like.new_tensor([rate / 1024 for rates in TABLES[table].values() for rate in rates])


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
    if design.wideband:
        each_stream = each_stream[..., None, :]
    streams_on = user_rates(_carries(design).to(each_stream), design.streams)
    return streams_on * each_stream


def _carries(design: Design) -> Tensor:
    """[..., D]: the streams that are on, less those on a null subcarrier, where the receiver is zero."""
    return design.active & stack_streams(design.rx_digital != 0, design.streams).any(-1)
