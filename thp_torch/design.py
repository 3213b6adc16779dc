"""A complete transceiver design."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from thp_torch.csi import CSI
from thp_torch.matrices import Matrix, complete, scaled_to_budget
from thp_torch.support.batched import Batched, register_for_transforms
from thp_torch.support.checks import check_count
from thp_torch.support.fields import (
    ANALOG_FIELDS,
    TENSOR_FIELDS,
    TRIANGLE_TOLERANCE,
    check_feedback,
    check_permutation,
    field_dtype,
    field_shapes,
)
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import as_tensor, check_finite, everywhere, fits_into
from thp_torch.system import check_qam


@dataclass(frozen=True, eq=False, repr=False)
class Design(Batched):
    """The matrices of both ends, in the units of the original problem: ‖TW‖² = P_t.

    User m estimates its streams as P_m F_m y_m, divides by `rx_gain`, and folds if `modulo` is set.

    Attributes:
        tx_analog: T, [..., tx_antennas, tx_chains].
        tx_digital: W, [..., tx_chains, D]; columns in encoding order.
        feedback: U, [..., D, D]; unit lower triangular, in encoding order.
        rx_analog: F, [..., users, rx_chains, rx_antennas].
        rx_digital: P, [..., users, streams, rx_chains].
        order: [..., D]; `order[k]` is the stream encoded k-th, streams being numbered user by user.
        rx_gain: [..., D], real, in the users' order: the bias of a linear receiver; ones with THP.
        modulo: whether both ends use the modulo.
        streams: each user's number of streams.
        qam: the size of the constellation, which sets the modulo's period.
        wideband: the last batch axis holds subcarriers, along which T and F repeat.
        active: [..., D], in the users' order: False for a stream that is off, and carries nothing. All, if left out.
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

    def __post_init__(self) -> None:
        """A design that is made by hand may hold NumPy arrays and real matrices, and is checked."""
        if self.active is None or (not is_transformed() and as_tensor(self.active).all()):
            vars(self)["active"] = torch.ones(as_tensor(self.order).shape, dtype=torch.bool)
        fields = {name: as_tensor(getattr(self, name)) for name in TENSOR_FIELDS}
        is_double = any(
            fields[name].dtype in (torch.float64, torch.complex128) for name in ("tx_digital", "rx_digital")
        )
        precision, device = torch.complex128 if is_double else torch.complex64, fields["tx_digital"].device
        if fields["rx_gain"].is_complex() or fields["order"].is_complex():
            raise ValueError("rx_gain and order must be real. Put a receiver's phase into rx_digital.")
        vars(self).update(
            {name: field.to(device, field_dtype(name, precision)) for name, field in fields.items()},
            streams=tuple(check_count("streams", count) for count in as_tensor(self.streams).flatten().tolist()),
            qam=check_qam(self.qam),
        )
        self._check_shapes()
        if not is_transformed():  # under vmap no value can be looked at
            check_permutation(fields["order"])
            self._check_values()

    def _check_values(self) -> None:
        for name in TENSOR_FIELDS:
            check_finite(name, getattr(self, name))
        check_feedback(self.feedback)
        if (self.rx_gain == 0).any():
            raise ValueError(
                "rx_gain holds a zero, which the receiver would divide by. Give 1 for a stream that carries nothing."
            )
        if not self.modulo and (self.feedback.detach().tril(-1).abs() > TRIANGLE_TOLERANCE).any():
            warnings.warn(
                "This design has feedback but modulo=False, so the transmitter ignores what `mse` counts on. "
                "Set modulo=True for THP, or give the identity as feedback.",
                stacklevel=4,
            )

    def _check_shapes(self) -> None:
        if self.tx_analog.ndim < 2 or self.rx_analog.ndim < 3:
            raise ValueError("tx_analog needs at least two axes, and rx_analog three.")
        if len(self.streams) != self.rx_analog.shape[-3]:
            raise ValueError(
                f"streams must hold a count for each of the {self.rx_analog.shape[-3]} users; got {self.streams}."
            )
        batch = self.batch_shape
        shapes = field_shapes((*self.tx_analog.shape[-2:], *self.rx_analog.shape[-2:]), self.streams)
        for name, shape in zip(TENSOR_FIELDS, shapes, strict=True):
            if getattr(self, name).shape != (*batch, *shape):
                found = list(getattr(self, name).shape)
                raise ValueError(f"{name} has shape {found}, but the other fields need {[*batch, *shape]}.")

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of every field, subcarriers included."""
        return self.order.shape[:-1]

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
        qam: int = 16,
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

        >>> csi = CSI(torch.eye(2, dtype=torch.complex64)[:, None], power=2)
        >>> Design.from_matrices(csi, [[3, 0], [0, 3]]).rx_gain
        tensor([0.5000, 0.5000])
        """
        parts = {
            "tx_analog": tx_analog,
            "rx_analog": rx_analog,
            "rx_digital": rx_digital,
            "feedback": feedback,
            "order": order,
        }
        return cls.unchecked(**complete(csi, beams, parts, streams), qam=check_qam(qam))

    def save(self, path: str | PathLike[str], **notes: Any) -> None:
        """Write a .npz or .mat file, atomically. `notes` become further variables, which `load` passes over.

        An earlier design at `path` is replaced. Any other file there is kept under another name, with a warning.
        """
        from thp_torch.files.designs import write_design  # scipy and h5py load only when a file is used

        write_design(path, vars(self), notes)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Design":
        """Read a file written by `save` or by `thp-torch design`."""
        from thp_torch.files.designs import read_design

        return Design(**read_design(path))

    def with_power(self, power: Tensor | ArrayLike) -> Self:
        """This design at the budget `power` (a number, or [...]): W is scaled to ‖TW‖² = power, and P the other way.

        The beams, the feedback and each stream's gain stay as they are, as in an SNR sweep of one fixed design.
        """
        budget = as_tensor(power).to(self.rx_gain)
        if not everywhere(budget.isfinite() & (budget > 0)):
            raise ValueError("power must be finite and above zero. It is linear, like csi.power.")
        if not fits_into(budget.shape, self.batch_shape):
            raise ValueError(f"power has shape {list(budget.shape)}. Give one number, or {list(self.batch_shape)}.")
        tx_digital, rx_factor = scaled_to_budget(self.tx_analog, self.tx_digital, budget)
        return self.with_fields(tx_digital=tx_digital, rx_digital=self.rx_digital * rx_factor)

    def expanded(self, batch_shape: Sequence[int]) -> Self:
        """The same design for a larger batch, into which its own broadcasts. Nothing is copied."""
        return self._map(lambda field: field.expand(*batch_shape, *field.shape[len(self.batch_shape) :]))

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
        if "active" not in fields:  # as in a pickle of release 0.1
            vars(self)["active"] = torch.ones_like(self.order, dtype=torch.bool)

    def where(self, condition: Tensor, other: "Design") -> Self:
        """This design in the samples where `condition` [*sample_shape] holds, and `other` in the rest."""
        if everywhere(condition):
            return self

        def chosen(mine: Tensor, theirs: Tensor) -> Tensor:
            return mine.where(condition.reshape(*condition.shape, *[1] * (mine.ndim - condition.ndim)), theirs)

        return self.with_fields(**{name: chosen(getattr(self, name), getattr(other, name)) for name in TENSOR_FIELDS})

    def __repr__(self) -> str:
        return f"Design(batch={list(self.batch_shape)}, streams={self.streams}, modulo={self.modulo})"

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self.with_fields(**{name: change(getattr(self, name)) for name in TENSOR_FIELDS})


def join_designs(parts: Iterable[Design], samples: int) -> Design:
    """Concatenate along the first batch axis, to `samples` in all, holding one part at a time."""
    fields: dict[str, Any] = {}
    filled = 0
    for part in parts:
        for name in TENSOR_FIELDS:
            field = getattr(part, name)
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
    for name in ("modulo", "streams", "qam", "wideband", "batch_shape"):
        if len(found := {getattr(design, name) for design in samples}) > 1:
            raise ValueError(f"Designs that differ in {name} cannot be batched: there are {sorted(found)}.")
    return samples[0].with_fields(**{name: torch.stack([getattr(d, name) for d in samples]) for name in TENSOR_FIELDS})


default_collate_fn_map[Design] = _collate
register_for_transforms(Design, TENSOR_FIELDS)
