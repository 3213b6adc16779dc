"""Each user's MCS at a margin, or as an adapter dictates it."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.information import bit_information
from thp_torch.link.mcs import MCS, TABLES, Selection, schemes
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import as_tensor, fits_into
from thp_torch.system import QAM_ORDERS

MARGINS_DB = torch.arange(-3, 15.1, 0.25, dtype=torch.float64)  # among which the tuning chooses
USUAL_MARGIN_DB = 3.0
SHORTFALLS_DB = torch.arange(-10, 40.1, 1, dtype=torch.float64)  # by which real SINRs may lie below the predicted ones
HIGHEST_CODE_RATE = 948 / 1024  # of NR's LDPC code
Adapter = Callable[[Design, CSI, CSI], Any]


@runtime_checkable
class UsesLastError(Protocol):
    """An adapter that can be handed the last prediction error, which all methods share."""

    def _margins_given(self, design: Design, csi: CSI, soundings: CSI, last_error: Tensor) -> Tensor: ...


class SentMCS(NamedTuple):
    """What each user is sent. Both are [drops, users], with a further axis if there are several margins."""

    qam: Tensor
    code_rate: Tensor

    def bits_per_symbol(self) -> Tensor:
        """The data bits in a symbol of one stream."""
        return self.code_rate * self.qam.log2()


class MCSChoice:
    """The MCS of one design's users, as a function of the margin that all users share.

    A user that is expected to decode no MCS at all is sent the lowest.

    Args:
        advice: what the adapter returned: each user's own margin in dB, which is added to the common one; or an MCS,
            which is then sent whatever the margin.
    """

    def __init__(self, design: Design, csi: CSI, table: int, advice: Any = 0.0) -> None:
        self.dictated: SentMCS | None = None
        self.own_margins_db = torch.zeros(())
        if isinstance(advice, MCS):
            self.dictated = _dictated(advice, table, csi)
            return
        if not isinstance(advice, int | float | list | tuple) and not hasattr(advice, "shape"):
            raise TypeError(f"The adapter must return margins in dB, or an MCS of select_mcs; got {advice!r}.")
        self.own_margins_db = as_tensor(advice)
        self._selection = Selection(design, csi, table)

    def at(self, margin_db: float, with_the_mix: bool = True) -> SentMCS:
        """`with_the_mix` is as for `Selection.at`: it is more exact for THP, and slower."""
        if self.dictated is not None:
            return self.dictated
        selection = self._selection
        number = selection.at(self.own_margins_db + margin_db, with_the_mix).number.clamp(min=0)
        return SentMCS(selection.qams[number], selection.code_rates[number])

    @cached_property
    def by_margin(self) -> SentMCS:
        """[drops, users, margins], at each of `MARGINS_DB`."""
        if self.dictated is not None:
            return SentMCS(*(field[..., None].expand(*field.shape, len(MARGINS_DB)) for field in self.dictated))
        selection = self._selection
        numbers = selection.numbers_at([self.own_margins_db + margin_db for margin_db in MARGINS_DB.tolist()])
        numbers = numbers.movedim(0, -1).clamp(min=0)
        return SentMCS(selection.qams[numbers], selection.code_rates[numbers])

    def information_by_margin(self, sent_qam: Tensor, information: Tensor) -> Tensor:
        """[drops, users, margins]: the information in a bit of each margin's QAM, given that in a bit of `sent_qam`.

        A user's SINRs are taken to fall short of the predicted ones by one factor, which the measured `information`
        [drops, users] shows. One mean SINR would not do: where the SINRs are unequal, a larger QAM gains more from
        the high ones.
        """
        qam = self.by_margin.qam
        if self.dictated is not None:
            return information[..., None].expand(qam.shape)
        curves = self._information_curves
        sent = information.new_zeros(*information.shape, len(SHORTFALLS_DB))
        for size, curve in curves.items():
            sent = curve.where(sent_qam[..., None] == size, sent)
        upper = (sent > information[..., None]).sum(-1, keepdim=True).clamp(1, len(SHORTFALLS_DB) - 1)
        before = sent.gather(-1, upper - 1)
        step = (before - sent.gather(-1, upper)).clamp(min=TINY)
        fraction = ((before - information[..., None]) / step).clamp(0, 1)

        found = information[..., None].expand(qam.shape)
        for size, curve in curves.items():
            interpolated = curve.gather(-1, upper - 1).lerp(curve.gather(-1, upper), fraction)
            found = interpolated.where((qam == size) & (sent_qam[..., None] != size), found)
        return found

    @cached_property
    def _information_curves(self) -> dict[int, Tensor]:
        """For each QAM, each user's mean information in a bit at the `SHORTFALLS_DB`: [drops, users, shortfalls]."""
        selection = self._selection
        factors = 10 ** (-SHORTFALLS_DB[:, None, None, None] / 10)
        return {
            size: selection.user_means(bit_information(size, sinr * factors)).movedim(0, -1)
            for size, sinr in selection.sinrs.items()
        }


def _dictated(given: MCS, link_table: int, csi: CSI) -> SentMCS:
    """The QAM and the code rate of an adapter's MCS, from whichever table it is.

    An adapter may also have changed only the `number` of a result of `select_mcs`. Its QAM and code rate are then
    still entries of a table, but not those of that number.
    """
    number, qam, code_rate = _checked_fields(given, csi)
    is_sent = code_rate > 0
    tables = [schemes(table, csi.power) for table in dict.fromkeys([link_table, *TABLES])]

    def is_numbered_in(qams: Tensor, code_rates: Tensor) -> bool:
        place = number.clamp(0, len(qams) - 1)
        is_entry = (place == number) & (qams[place] == qam) & (code_rates[place] == code_rate)
        return bool(is_entry.where(is_sent, number < 0).all())

    def is_listed_in(qams: Tensor, code_rates: Tensor) -> bool:
        is_entry = (qams == qam[..., None]) & (code_rates == code_rate[..., None])
        return bool((is_entry.any(-1) | ~is_sent).all())

    numbered = [table for table in tables if is_numbered_in(*table)]
    listed = [table for table in tables if is_listed_in(*table)]
    qams, code_rates = (numbered or listed or tables)[0]
    if numbered or not listed:
        return SentMCS(qam.where(is_sent, qams[0]), code_rate.where(is_sent, code_rates[0]))
    if number.max() >= len(qams):
        raise ValueError(f"The adapter's MCS has the number {int(number.max())}; its table ends at {len(qams) - 1}.")
    warnings.warn(
        "The adapter's MCS has a `number` that does not match its `qam` and `code_rate`, so the number is sent. To "
        "send another entry of a table, change all three.",
        stacklevel=2,
    )
    place = number.clamp(min=0)
    return SentMCS(qams[place], code_rates[place])


def _checked_fields(given: MCS, csi: CSI) -> tuple[Tensor, Tensor, Tensor]:
    """The number, the QAM and the code rate, each [drops, users]."""
    shape = (*csi.sample_shape, csi.channel.shape[-3])
    fields = {name: as_tensor(getattr(given, name)) for name in ("number", "qam", "code_rate")}
    for name, field in fields.items():
        if not fits_into(field.shape, shape):
            raise ValueError(f"The {name} of the adapter's MCS must be {list(shape)}; got {list(field.shape)}.")
    qam = fields["qam"].expand(shape)
    if not set(qam.unique().tolist()) <= set(QAM_ORDERS):
        raise ValueError(f"The qam of the adapter's MCS must hold sizes of {QAM_ORDERS}; got {qam.unique().tolist()}.")
    code_rate = fields["code_rate"].to(csi.power).expand(shape)
    if not ((code_rate >= 0) & (code_rate <= HIGHEST_CODE_RATE)).all():
        raise ValueError("The code_rate of the adapter's MCS must be from 0 to 948/1024, the highest of NR's code.")
    return fields["number"].long().expand(shape), qam.long(), code_rate
