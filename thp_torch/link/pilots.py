"""Pilots from which each user learns its own receive filter, also under THP.

A user's filter P should turn its signal r = F y into v = U_m x, which is its symbols plus the shifts of the modulo. A
linear design has no shifts, so least squares on known pilots gives P. Under THP the user does not know the shifts of a
pilot, and cannot find them without a filter. The pilots therefore come in two stages:

1. A quarter of them go through U⁻¹, with no modulo, so that v is the pilot itself. That takes more power, so they are
   sent weaker, by an offset that is signalled. They give a rough filter.
2. The rest are encoded just as data is. Their shifts are found one by one, and each improves the filter.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from thp_torch.design import Design
from thp_torch.link.encoder import THPEncoder, half_periods, sent_feedback
from thp_torch.link.estimation import MOST_OFFSET_DB, SPARE_USES, LearnedReceiver, linear_receiver, modulo_receiver
from thp_torch.link.power import nominal_power, sent_power, uses_for_a_mean
from thp_torch.support.checks import check_count
from thp_torch.support.export import require
from thp_torch.support.linalg import TINY, cholesky, dft
from thp_torch.support.tensors import abs2, as_tensor, check_finite, energy, fits_into, move, take_rows
from thp_torch.system import QAM_ORDERS, System

MOST_USES = 2**16
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples cover an interval evenly, however few are taken
LEAST_FIRST_STAGE = 0.1  # the part of its energy that the first stage keeps, however much the second sends


class SentPilots(NamedTuple):
    """What the base station sends."""

    signal: Tensor  # at the antennas, [..., tx_antennas, uses]
    offset: Tensor | None  # the amplitude of THP's first stage, [...], to be signalled; None for a linear design


class Pilots(nn.Module):
    r"""Both ends of the pilot phase: `send` is the base station's half, and `receive` is one user's.

    A user fits its filter to the pilots r behind its analog combiner, by least squares:

    .. math::

        P = \operatorname*{arg\,min}_P \, \sum_n \|P \, r_n - (s_n + 2 \tau k_n)\|^2

    s are its known pilots. Under THP the whole numbers k, by which the modulo has shifted them, must be found too. A
    first quarter of the pilots is therefore sent with no shifts, and weaker.

    Args:
        uses: how many channel uses the pilots take, on each subcarrier. A linear design needs one for each stream.
            THP needs one for each stream, one for each of a user's RF chains, and two more. About four for each stream
            are a good choice.
        learnable: makes the sequence a parameter. Whatever it learns, its rows are sent orthogonal and at unit power.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> truth = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design, pilots = thp.precoder("zf", system)(truth), thp.Pilots(system, uses=32)
    >>> signal, offset = pilots.send(design)
    >>> combined = design.rx_analog @ thp.propagate(truth, signal)  # [sample, user, rx_chains, uses]
    >>> pilots.receive(0, combined[:, 0], offset).rx_digital.shape
    torch.Size([3, 2, 2])
    """

    values: Tensor  # the real and imaginary parts of the sequence, [D, uses, 2]

    def __init__(self, system: System, uses: int = 32, *, learnable: bool = False) -> None:
        super().__init__()
        if not isinstance(system, System):
            raise TypeError(f"Expected a System, but got {type(system).__name__}.")
        self.system = system
        self.uses = check_count("The number of pilots", uses, most=MOST_USES)
        self._check_enough(modulo=False)
        self.first_uses = max(system.total_streams, self.uses // 4)
        stages = [_unit_rows(system.total_streams, count) for count in self._stages(modulo=True) if count]
        values = torch.view_as_real(torch.cat(stages, -1)).float()
        if learnable:
            self.values = nn.Parameter(values)
        else:
            self.register_buffer("values", values)

    def sequence(self, modulo: bool) -> Tensor:
        """What both ends know: each stream's pilots, [D, uses], for a design with or without a modulo."""
        self._check_enough(modulo)
        stages = torch.view_as_complex(self.values.double()).split(self._stages(modulo), -1)
        return torch.cat([_orthogonalised(stage) for stage in stages], -1)

    def send(self, design: Design) -> SentPilots:
        """The antennas' signal, and the one number that the users must be told.

        In every sample the pilots' mean power is at most `real_power(design)`. A stream that is off sends nothing.
        """
        return send_in_groups(self, design, None)

    def _encoded(self, design: Design) -> Tensor:
        """x, [..., D, uses]: the first stage through U⁻¹, and the rest as data."""
        sequence = self.sequence(design.modulo).to(design.feedback)
        if not design.modulo:
            return THPEncoder()(design, sequence)
        plain = take_rows(sequence[:, : self.first_uses] * design.active[..., None], design.order)
        first = torch.linalg.solve_triangular(sent_feedback(design), plain, upper=False, unitriangular=True)
        return torch.cat([first, THPEncoder()(design, sequence[:, self.first_uses :])], -1)

    def receive(
        self,
        user: int,
        combined: Tensor,
        offset: Tensor | float | None = None,
        *,
        qam: Tensor | int | None = None,
        folded: Tensor | None = None,
    ) -> LearnedReceiver:
        """One user's receiver, from all that it has: its own signal, the known sequence and what is signalled.

        Args:
            user: which user this is, from 0. That says which rows of the sequence are its own.
            combined: F_m y_m, its pilots behind its analog combiner, [..., rx_chains, uses].
            offset: the amplitude of the first stage, which `send` returned with the signal, [...].
            qam: this user's constellation, one size or [...], if it is not the system's.
            folded: [..., streams], which of this user's streams have a modulo, if not all have.

        Returns:
            `rx_digital` [..., streams, rx_chains] and `rx_gain` [..., streams], as in a Design; and `variance` and
            `gain`, each [..., streams], with which `Demapper` gives calibrated LLRs.
        """
        streams = self.system.user_streams
        check_count("user", user, least=0, most=len(streams) - 1)
        combined = self._checked(as_tensor(combined))
        first_stream = sum(streams[:user])
        own = slice(first_stream, first_stream + streams[user])
        signal = combined.to(torch.complex128)
        sequence = self.sequence(modulo=offset is not None).to(signal)
        if offset is None:
            learned = linear_receiver(signal, sequence[own])
        else:
            amplitude = _checked_offset(offset, signal)
            qam = self.system.user_qam[user] if qam is None else qam
            tau = _checked_half_periods(qam, folded, streams[user], signal)
            learned = modulo_receiver(signal, sequence, own, self.first_uses, amplitude, tau)
        return LearnedReceiver(*(move(part, combined.dtype) for part in learned))

    def extra_repr(self) -> str:
        return f"uses={self.uses}"

    def _stages(self, modulo: bool) -> list[int]:
        return [self.first_uses, self.uses - self.first_uses] if modulo else [self.uses]

    def _check_enough(self, modulo: bool) -> None:
        streams = self.system.total_streams
        chains = max(self.system.user_chains)
        least_for_thp = streams + chains + SPARE_USES
        least = least_for_thp if modulo else max(streams, chains + SPARE_USES)
        if self.uses < least:
            scheme = "THP with " if modulo else ""
            alternative = "" if modulo else f", or for THP {least_for_thp}"
            raise ValueError(
                f"{self.uses} pilots are too few for {scheme}{streams} streams and users of {chains} RF chains. "
                f"Give at least {least}{alternative}; {4 * streams + chains} or so lose little."
            )

    def _checked(self, combined: Tensor) -> Tensor:
        chains = max(self.system.user_chains)
        if (
            combined.ndim < 2
            or not combined.is_complex()
            or combined.shape[-1] != self.uses
            or combined.shape[-2] > chains
        ):
            raise ValueError(
                f"combined must be complex, [..., up to {chains} rx_chains, {self.uses} uses], but is {combined.dtype} "
                f"of shape {list(combined.shape)}. Give one user's pilots, behind its analog combiner."
            )
        check_finite("combined", combined)
        return combined


def send_in_groups(pilots: Pilots, design: Design, carriers: Tensor | None) -> SentPilots:
    """`Pilots.send`, in which pilot n of each group goes out on the subcarrier `carriers` [..., groups, uses]."""
    _check_design(pilots.system, design)
    signal = design.tx_analog @ (design.tx_digital @ pilots._encoded(design))
    if carriers is not None:
        antennas = signal.shape[-2]
        signal = signal.gather(-3, carriers[..., None, :].expand(*carriers.shape[:-1], antennas, -1))
    if not design.modulo:
        return SentPilots(signal, None)

    first, second = signal.split(pilots._stages(modulo=True), -1)
    pooled_subcarriers = 1 if carriers is None else design.rx_subband
    power = _group_means(sent_power(design, uses_for_a_mean(design, pooled_subcarriers)), carriers)
    # The second stage is short, so its power differs from the mean, and the first stage makes up the difference. In
    # the rare case that it cannot, the last pilots are left out, which hardly changes the filter.
    second_budget = (pilots.uses - LEAST_FIRST_STAGE * pilots.first_uses) * power
    is_within_budget = abs2(second).sum(-2).cumsum(-1) <= second_budget[..., None]
    second = second * is_within_budget[..., None, :]
    first_budget = torch.minimum(pilots.uses * power - energy(second), pilots.first_uses * power)

    is_silent = power == 0
    first_gain = first_budget.masked_fill(is_silent, 1) / energy(first).masked_fill(is_silent, 1)
    if design.power_limit == "antenna":  # the first stage has other beams than the data, and so another peak
        peak = first.shape[-2] * abs2(first).mean(-1).amax(-1)
        allowed = _group_means(nominal_power(design), carriers)
        first_gain = first_gain.minimum(allowed.masked_fill(is_silent, 1) / peak.masked_fill(is_silent, 1))
    offset = first_gain.sqrt().clamp(max=10 ** (MOST_OFFSET_DB / 20))  # a stronger stage would outweigh the second
    sent = torch.cat([offset[..., None, None] * first, second], -1)
    if carriers is not None:  # a group with no modulo at all is received as a linear design is
        folds = (design.folded & design.active).any(-1)
        has_modulo = _group_means(folds.to(power), carriers) > 0
        sent = sent.where(has_modulo[..., None, None], signal)
    return SentPilots(sent, offset)


def _group_means(values: Tensor, carriers: Tensor | None) -> Tensor:
    """`values` [..., subcarriers] as the mean over each group's pilots, [..., groups]."""
    if carriers is None:
        return values
    return values.gather(-1, carriers.flatten(-2)).view_as(carriers).mean(-1)


def _check_design(system: System, design: Design) -> None:
    fits = isinstance(design, Design) and design.streams == system.user_streams
    if not fits or (design.user_qam is None and design.qam != system.qam):
        raise ValueError(
            f"These pilots are for a Design with streams={system.user_streams} and qam={system.qam}; got "
            f"{design} with qam={getattr(design, 'qam', None)}. Make them from the design's System."
        )


def _checked_offset(offset: Tensor | float, signal: Tensor) -> Tensor:
    value = as_tensor(offset).to(signal.real)
    if not fits_into(value.shape, signal.shape[:-2]):
        raise ValueError(f"offset must be what `send` returned: above zero, and of shape {list(signal.shape[:-2])}.")
    require(value.isfinite() & (value > 0), "offset must be what `send` returned: finite, and above zero.")
    return value


def _checked_half_periods(qam: Tensor | int, folded: Tensor | None, streams: int, signal: Tensor) -> Tensor:
    """[..., streams, 1], from what the user has been told of its modulation."""
    sizes = as_tensor(qam).to(signal.device)
    is_folded = as_tensor(True if folded is None else folded).to(signal.device)
    batch = signal.shape[:-2]
    if not (fits_into(sizes.shape, batch) and fits_into(is_folded.shape, (*batch, streams))):
        raise ValueError(f"qam must be one size or {list(batch)}, and folded {[*batch, streams]}: this user's alone.")
    require(torch.isin(sizes, torch.tensor(QAM_ORDERS, device=sizes.device)), f"qam must be one of {QAM_ORDERS}.")
    return half_periods(sizes[..., None].expand(*batch, streams), is_folded.bool(), torch.float64)


def _unit_rows(streams: int, uses: int) -> Tensor:
    """Rows of unit modulus: those of a DFT under a common chirp, or random ones if too short to be orthogonal."""
    if uses < streams:  # NumPy promises that RandomState gives these numbers in every release
        return torch.from_numpy(np.exp(2j * math.pi * np.random.RandomState(0).rand(streams, uses)))
    time = torch.arange(uses, dtype=torch.float64)
    return dft(streams, uses, uses, time) * torch.exp(1j * math.pi * time.square() / uses)


def _orthogonalised(rows: Tensor) -> Tensor:
    """The rows at unit mean power and, if they are long enough for that, orthogonal."""
    streams, uses = rows.shape
    if uses < streams:
        return rows * (abs2(rows).mean(-1, keepdim=True) + TINY).rsqrt()
    return torch.linalg.solve_triangular(cholesky(rows @ rows.mH / uses), rows, upper=False)
