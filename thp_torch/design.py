"""A complete transceiver design."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from thp_torch.csi import CSI
from thp_torch.matrices import Matrix, complete, peak_to_mean, scaled_to_budget
from thp_torch.structure.batched import Batched, register_for_transforms
from thp_torch.structure.fields import (
    ANALOG_FIELDS,
    OPTIONAL_FIELDS,
    TENSOR_FIELDS,
    check_permutation,
    check_shapes,
    check_values,
    checked_plain,
    field_dtype,
)
from thp_torch.structure.streams import first_streams, stream_owners
from thp_torch.structure.subbands import counted_subcarriers, least_in_subband, mean_in_subband
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.export import is_exporting, refuse_export, require, surely_everywhere
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import abs2, as_numbers, as_tensor, fits_into
from thp_torch.system import POWER_LIMITS, QAM_ORDERS, check_qam


@dataclass(frozen=True, eq=False, repr=False)
class Design(Batched):
    r"""What a precoder returns: the matrices of the base station and of every user, for a batch of channels.

    The base station encodes its symbols s into x, and sends TWx. User m turns its signal y into estimates:

    .. math::

        x_k = \operatorname{mod}\Big(s_{\mathrm{order}[k]} - \sum_{l<k} U_{kl} x_l\Big), \qquad
        \hat{s}_m = \operatorname{mod}(P_m F_m y_m), \qquad \|TW\|^2 = P_t .

    A stream that is not `folded` has no feedback and no modulo, and its estimate is divided by `rx_gain`.

    A Design can be indexed like its batch axes, has `to`, `detach` and `clone`, and a DataLoader batches it. One that
    you make yourself may hold NumPy arrays, and is checked; `from_matrices` is the easier way.

    Attributes:
        tx_analog: T, [..., tx_antennas, tx_chains].
        tx_digital: W, [..., tx_chains, D]; columns in encoding order.
        feedback: U, [..., D, D]; unit lower triangular, in encoding order.
        rx_analog: F, [..., users, rx_chains, rx_antennas].
        rx_digital: P, [..., users, streams, rx_chains].
        order: [..., D]; `order[k]` is the stream encoded k-th, streams being numbered user by user.
        rx_gain: [..., D], real, in the users' order: the bias of a linear stream; 1 for a folded one.
        modulo: whether this is a THP design. Both ends then use the modulo, on every stream that is not `plain`.
        streams: each user's number of streams.
        qam: the size of the constellation, which sets the modulo's period. With `user_qam` it is the largest.
        wideband: the last batch axis holds subcarriers, along which T and F repeat.
        active: [..., D], in the users' order: False for a stream that is off, and carries nothing. All, if left out.
        plain: [..., D], in the users' order: True for a stream of a THP design that has no feedback and no modulo.
            None if there is none. `folded` is the easier to read.
        user_qam: [..., users], as `with_qam` sets it; or None. `stream_qam` is the easier to read.
        subband: the number of neighbouring subcarriers that share W, U and the order.
        power_limit: that of the System. With "antenna", no antenna sends more than P_t / tx_antennas.
        budget: [...], the power that a design was made for, which `back_off` records as it lowers ‖TW‖². Else None.
        rx_subband: the number of neighbouring subcarriers that share P, `rx_gain`, the order, which streams are on and
            folded, and their budget. On a null subcarrier among them every stream is off.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> design.tx_analog.shape, design[0].feedback.shape
    (torch.Size([3, 32, 8]), torch.Size([8, 8]))
    """

    tx_analog: Tensor
    tx_digital: Tensor
    feedback: Tensor
    rx_analog: Tensor
    rx_digital: Tensor
    order: Tensor
    rx_gain: Tensor
    modulo: bool
    streams: tuple[int, ...]
    qam: int = 16
    wideband: bool = False
    active: Tensor = None  # type: ignore[assignment]
    plain: Tensor | None = None
    user_qam: Tensor | None = None
    subband: int = 1
    power_limit: str = "total"
    budget: Tensor | None = None
    rx_subband: int = 1

    def __post_init__(self) -> None:
        """A design that is made by hand may hold NumPy arrays and real matrices, and is checked."""
        if self.active is None or (not is_transformed() and as_tensor(self.active).all()):
            vars(self)["active"] = torch.ones(as_tensor(self.order).shape, dtype=torch.bool)
        if np.ndim(self.qam):  # one for each user
            vars(self).update(qam=QAM_ORDERS[0], user_qam=self.qam)
        fields = {name: as_tensor(getattr(self, name)) for name in TENSOR_FIELDS}
        is_double = any(
            fields[name].dtype in (torch.float64, torch.complex128) for name in ("tx_digital", "rx_digital")
        )
        precision = torch.complex128 if is_double else torch.complex64
        device = fields["tx_digital"].device
        if fields["rx_gain"].is_complex() or fields["order"].is_complex():
            raise ValueError("rx_gain and order must be real. Put a receiver's phase into rx_digital.")
        vars(self).update(
            {name: field.to(device, field_dtype(name, precision)) for name, field in fields.items()},
            streams=tuple(check_count("streams", count) for count in as_numbers(self.streams)),
            qam=check_qam(self.qam),
            subband=check_count("subband", self.subband),
            rx_subband=check_count("rx_subband", self.rx_subband),
            power_limit=check_choice("power_limit", self.power_limit, POWER_LIMITS),
        )
        check_shapes(self)
        if self.plain is not None:
            vars(self)["plain"] = checked_plain(self, as_tensor(self.plain).to(device, torch.bool))
        if self.budget is not None:
            vars(self)["budget"] = self._checked_power("budget", self.budget)
        if self.user_qam is not None:
            vars(self).update(vars(self.with_qam(self.user_qam)))
        if is_exporting() or not is_transformed():  # under vmap no value can be looked at
            check_permutation(fields["order"])
            check_values(self)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of every field, subcarriers included."""
        return self.order.shape[:-1]

    @property
    def folded(self) -> Tensor:
        """[..., D], in the users' order: True for a stream that has feedback and a modulo."""
        if self.plain is None or not self.modulo:
            return torch.full_like(self.active, self.modulo)
        return ~self.plain

    @property
    def stream_qam(self) -> Tensor:
        """[..., D], in the users' order: the size of each stream's constellation."""
        if self.user_qam is None:
            return torch.full_like(self.order, self.qam)
        return self.user_qam[..., stream_owners(self.streams, self.order.device)]

    def with_qam(self, qam: Tensor | ArrayLike) -> Self:
        """This design with a constellation for each user: one size, [users] or [..., users].

        Each stream's modulo takes the period of its own constellation. The matrices do not change, since every
        constellation has unit power. The real power does, so call `back_off` after this.

        >>> import torch
        >>> import thp_torch as thp
        >>> csi = thp.CSI(torch.eye(2, dtype=torch.complex64)[:, None])
        >>> thp.Design.from_matrices(csi, torch.eye(2)).with_qam([4, 64]).stream_qam
        tensor([ 4, 64])
        """
        sizes = as_tensor(qam).to(self.order.device)
        shape = (*self.batch_shape, len(self.streams))
        if self.wideband and 1 < sizes.ndim == len(shape) - 1:  # one for each sample, on all of its subcarriers
            sizes = sizes[..., None, :]
        if not fits_into(sizes.shape, shape):
            raise ValueError(
                f"qam has shape {list(as_tensor(qam).shape)}. Give one size, one for each of the {shape[-1]} users, "
                f"or {[*self.sample_shape, shape[-1]]}."
            )
        if isinstance(qam, Tensor):
            refuse_export("a tensor of QAM sizes", "the largest of them sets shapes. Give a list of numbers.")
        found = sorted(set(as_numbers(qam)))
        unknown = [size for size in found if size not in QAM_ORDERS]
        if unknown:
            raise ValueError(f"qam must hold sizes of {QAM_ORDERS}, and not bits for each symbol; got {unknown[0]!r}.")
        return self.with_fields(qam=int(found[-1]), user_qam=sizes.long().expand(shape))

    @classmethod
    def from_matrices(
        cls,
        csi: CSI,
        beams: Matrix,
        *,
        tx_analog: Matrix | None = None,
        rx_analog: Matrix | None = None,
        rx_digital: Matrix | None = None,
        feedback: Matrix | None = None,
        order: Matrix | None = None,
        streams: int | Sequence[int] | None = None,
        qam: int | Sequence[int] = 16,
    ) -> Self:
        """A valid design from plain matrices, NumPy or torch, scaled to the budget of `csi`. Gradients pass through.

        Each matrix has the batch of `csi`, or none. Those given by keyword are shaped like the fields.

        Args:
            beams: [..., tx_antennas, D], a column for each stream, user by user unless there is an `order`.
                A column of zeros is a stream that is off.
                With `tx_analog` they are the product TW, or else W itself if there are fewer chains than antennas.
            tx_analog, rx_analog: T and F; identities if left out.
            rx_digital: P. If left out it is the MMSE receiver, U_m Sᴴ (SSᴴ + (σ² + σ_e² P_t) FFᴴ)⁻¹ with S = F H̄ TW.
            feedback: U, which makes it a THP design. Without, it is linear, and `rx_gain` is each stream's bias.
            order: the stream of each column, counted from 0.
            streams: each user's count; equal shares if left out.
            qam: one size, or one for each user.

        >>> import torch
        >>> import thp_torch as thp
        >>> csi = thp.CSI(torch.eye(2, dtype=torch.complex64)[:, None], power=2)
        >>> thp.Design.from_matrices(csi, [[3, 0], [0, 3]]).rx_gain
        tensor([0.5000, 0.5000])
        """
        parts = {
            "tx_analog": tx_analog,
            "rx_analog": rx_analog,
            "rx_digital": rx_digital,
            "feedback": feedback,
            "order": order,
        }
        design = cls.unchecked(**complete(csi, beams, parts, streams))
        return design.with_qam(qam) if np.ndim(qam) else design.with_fields(qam=check_qam(qam))

    def save(self, path: str | PathLike[str], **notes: Any) -> None:
        """Write a .npz or .mat file, atomically. `notes` become further variables, which `load` passes over.

        An earlier design at `path` is replaced. Any other file there is kept under another name, with a warning.
        """
        from thp_torch.files.designs import write_design  # scipy and h5py load only when a file is used

        write_design(path, {field.name: getattr(self, field.name) for field in fields(self)}, notes)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Design":
        """Read a file written by `save` or by `thp-torch design`."""
        from thp_torch.files.designs import read_design

        return Design(**read_design(path))

    def with_power(self, power: Tensor | ArrayLike) -> Self:
        """This design at the budget `power` (a number, or [...]): W is scaled to ‖TW‖² = power, and P the other way.

        The beams, the feedback and each stream's gain stay as they are, as in an SNR sweep of one fixed design.
        Under a limit on each antenna W is scaled until no antenna sends more than power / tx_antennas.
        """
        budget = self._checked_power("power", power)
        require(budget > 0, "power must be finite and above zero. It is linear, like csi.power.")
        if self.power_limit == "antenna":
            return self._with_antenna_power(budget)
        budget = least_in_subband(budget, self.subband) if self.subband > 1 else budget
        tx_digital, rx_factor = scaled_to_budget(
            self.tx_analog, self.tx_digital, budget, rx_subband=self.rx_subband, is_live=self.active.any(-1)
        )
        return self.with_fields(tx_digital=tx_digital, rx_digital=self.rx_digital * rx_factor, budget=None)

    def _checked_power(self, name: str, given: Tensor | ArrayLike) -> Tensor:
        power = as_tensor(given).to(self.rx_gain)
        require(power.isfinite() & (power >= 0), f"{name} must be finite and above zero. It is linear, like csi.power.")
        if not fits_into(power.shape, self.batch_shape):
            raise ValueError(f"{name} has shape {list(power.shape)}. Give one number, or {list(self.batch_shape)}.")
        return power.expand(self.batch_shape)

    def _with_antenna_power(self, budget: Tensor) -> Self:
        """With the highest antenna power at `budget` / tx_antennas. Subcarriers that send nothing stay silent."""
        sends = (self.tx_digital != 0).any((-2, -1)) & self.active.any(-1)
        total = self.with_fields(power_limit="total").with_power(budget)
        tx_digital = total.tx_digital * sends[..., None, None]
        antenna_powers = abs2(self.tx_analog @ tx_digital).sum(-1)
        excess = peak_to_mean(antenna_powers, self.wideband).sqrt()[..., None, None]
        rx_digital = total.rx_digital * excess[..., None]
        return self.with_fields(tx_digital=tx_digital / excess, rx_digital=rx_digital, budget=None)

    def expanded(self, batch_shape: Sequence[int]) -> Self:
        """The same design for a larger batch, into which its own broadcasts. Nothing is copied."""
        return self._map(lambda field: field.expand((*batch_shape, *field.shape[len(self.batch_shape) :])))

    def select_subcarriers(self, index: Any) -> Self:
        """This design on some subcarriers, as `CSI.select_subcarriers` takes them. They no longer form subbands."""
        return super().select_subcarriers(index).with_fields(subband=1, rx_subband=1)

    def with_fields(self, **changes: Any) -> Self:
        """`dataclasses.replace` without the checks, for the library's own changes."""
        return self.unchecked(**vars(self) | changes)

    @classmethod
    def unchecked(cls, **fields: Any) -> Self:
        """A design from fields that the library made itself, and that need no checks."""
        design = object.__new__(cls)
        design.__setstate__(fields)
        return design

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if isinstance(self.qam, tuple):  # as a System with one for each user has it
            vars(self).update(qam=max(self.qam), user_qam=self.order.new_tensor(self.qam).expand(*self.batch_shape, -1))
        if "active" not in fields:  # as in a pickle of release 0.1
            vars(self)["active"] = torch.ones_like(self.order, dtype=torch.bool)

    def where(self, condition: Tensor, other: "Design") -> Self:
        """This design in the samples where `condition` [*sample_shape] holds, and `other` in the rest."""
        if surely_everywhere(condition):
            return self

        def chosen(mine: Tensor, theirs: Tensor) -> Tensor:
            return mine.where(condition.reshape(*condition.shape, *[1] * (mine.ndim - condition.ndim)), theirs)

        mine, theirs = cast(list[Self], _with_like_fields([self, other]))
        return mine.with_fields(
            **{name: chosen(field, getattr(theirs, name)) for name, field in mine.tensors().items()}
        )

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are tensors, by name."""
        every = {name: getattr(self, name) for name in (*TENSOR_FIELDS, *OPTIONAL_FIELDS)}
        return {name: field for name, field in every.items() if field is not None}

    def __repr__(self) -> str:
        return f"Design(batch={list(self.batch_shape)}, streams={self.streams}, modulo={self.modulo})"

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self.with_fields(**{name: change(field) for name, field in self.tensors().items()})


def mean_over_rx_subband(design: Design, values: Tensor) -> Tensor:
    """`values` [*batch_shape, ...], as their mean over the subcarriers in use that share a receive filter."""
    if design.rx_subband == 1:
        return values
    counts = counted_subcarriers(design.active.any(-1), design.rx_subband)
    return mean_in_subband(values, design.rx_subband, len(design.batch_shape) - 1, counts)


def planned_power(design: Design) -> Tensor:
    """[...]: the budget that a design was made for, which is ‖TW‖² unless it has backed off.

    Under a limit on each antenna it is ‖TW‖² times the highest antenna power over the mean.
    """
    if design.budget is not None:
        return design.budget
    antenna_powers = abs2(design.tx_analog @ design.tx_digital).sum(-1)
    if design.power_limit == "total":
        return antenna_powers.sum(-1)
    antenna_powers = antenna_powers * design.active.any(-1, keepdim=True)
    return antenna_powers.sum(-1) * peak_to_mean(antenna_powers, design.wideband)


def _with_like_fields(designs: Sequence[Design]) -> list[Design]:
    """The same designs, each with every optional field that one of them has, so that they can be combined."""
    if any(design.plain is not None for design in designs):
        designs = [design.with_fields(plain=~design.folded, modulo=True) for design in designs]
    if any(design.user_qam is not None for design in designs):
        largest = max(design.qam for design in designs)
        firsts = first_streams(designs[0].streams)
        designs = [design.with_fields(user_qam=design.stream_qam[..., firsts], qam=largest) for design in designs]
    if any(design.budget is not None for design in designs):
        designs = [design.with_fields(budget=planned_power(design)) for design in designs]
    return list(designs)


def join_designs(parts: Iterable[Design], samples: int) -> Design:
    """Concatenate along the first batch axis, to `samples` in all, holding one part at a time."""
    fields: dict[str, Any] = {}
    filled = 0
    for part in parts:
        for name, field in part.tensors().items():
            shared = part.wideband and name in ANALOG_FIELDS
            stored = field.narrow(len(part.batch_shape) - 1, 0, 1) if shared else field
            if name not in fields:
                fields[name] = stored.new_empty(samples, *stored.shape[1:])
            fields[name][filled : filled + len(field)] = stored
        filled += part.batch_shape[0]
    shapes = {name: (samples, *getattr(part, name).shape[1:]) for name in fields}
    return part.with_fields(**{name: field.expand(shapes[name]) for name, field in fields.items()})


def _collate(samples: list[Design], **_: Any) -> Design:
    """Stack the Designs that a dataset yields along a new first axis."""
    if len({design.streams for design in samples}) == 1:
        samples = _with_like_fields(samples)
    for name in ("modulo", "streams", "qam", "wideband", "batch_shape", "subband", "rx_subband", "power_limit"):
        found = {getattr(design, name) for design in samples}
        if len(found) > 1:
            raise ValueError(f"Designs that differ in {name} cannot be batched: there are {sorted(found)}.")
    stacked = {name: torch.stack([getattr(design, name) for design in samples]) for name in samples[0].tensors()}
    return samples[0].with_fields(**stacked)


default_collate_fn_map[Design] = _collate
register_for_transforms(Design, (*TENSOR_FIELDS, *OPTIONAL_FIELDS))
