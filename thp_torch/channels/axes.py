"""Which axis of a stored array is which, and the way to [samples, (subcarriers,) users, rx, tx]."""

import math
from dataclasses import dataclass

import numpy as np

from thp_torch.support.checks import check_choice, check_count
from thp_torch.system import check_channel_size

AXIS_NAMES = ("sample", "time", "subcarrier", "user", "rx", "tx", "reim", "one")
REPEATABLE = ("sample", "time", "one")
LAYOUTS = {
    "sionna": "sample,user,rx,one,tx,time,subcarrier",  # h_freq, from one base station
    "deepmimo": "user,rx,tx,subcarrier",
    "quadriga": "rx,tx,subcarrier,time,user",  # the users' frequency responses, joined by cat(5, ...)
}
QUADRIGA_CELLS = "user,rx,tx,subcarrier,time"
ORDER_HINT = "Name the axes in the order that the file's author sees, as in --axes sample,user,tx or --axes tx,user."


@dataclass(frozen=True)
class Layout:
    """A name and a size for each stored axis, and what to take from them."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    subcarrier: int | None = None
    users: int | None = None  # cut the user axis into samples of this many users

    def __post_init__(self) -> None:
        for name, size in zip(self.names, self.shape, strict=True):
            needed = {"reim": 2, "one": 1}.get(name, size)
            if size != needed:
                raise ValueError(f"The axis {name!r} must have length {needed}, but has {size} in {self}. {ORDER_HINT}")
        if 0 in self.shape:
            raise ValueError(f"The array is empty: its shape is {self.shape}.")
        if self.subcarrier is not None and check_count("subcarrier", self.subcarrier, 0) >= self.size("subcarrier"):
            raise ValueError(f"There is no subcarrier {self.subcarrier} in {self}. They count from 0.")
        if self.users is not None and check_count("users", self.users) > self.size("user"):
            raise ValueError(f"Samples of {self.users} users cannot be made from {self}.")
        users = self.users or self.size("user")
        if self.size("tx") < users:
            raise ValueError(
                f"Read as {self}, there are fewer transmit antennas than users. The axis order may be wrong. "
                f"{ORDER_HINT} If the users are a long list, group them into samples with --users N."
            )
        check_channel_size(users, self.size("rx"), self.size("tx"))

    def size(self, *names: str) -> int:
        return math.prod(size for name, size in zip(self.names, self.shape, strict=True) if name in names)

    def arrange(self, array: np.ndarray, imaginary: np.ndarray | None) -> np.ndarray:
        """A new complex array in the library's order, in single precision unless the file's is double."""
        parts = [self._ordered(part) for part in (array, imaginary) if part is not None]
        if "reim" in self.names:
            parts = [parts[0][..., :1], parts[0][..., 1:]]
        out = np.empty(parts[0].shape, np.complex128 if _is_double(array.dtype) else np.complex64)
        if len(parts) == 2:
            out.real, out.imag = parts
        else:
            out[...] = parts[0]
        subcarriers, users, rx, tx, _ = parts[0].shape[-5:]
        if self.users is not None:
            groups = out.reshape(-1, subcarriers, users, rx, tx)[:, :, : users - users % self.users]
            users = self.users
            out = np.ascontiguousarray(groups.reshape(len(groups), subcarriers, -1, users, rx, tx).swapaxes(1, 2))
        return out.reshape(-1, *[subcarriers] * (subcarriers > 1), users, rx, tx)

    def _ordered(self, array: np.ndarray) -> np.ndarray:
        """A view [sample axes..., subcarrier, user, rx, tx, reim]."""
        last = ("subcarrier", "user", "rx", "tx", "reim")
        names = (*self.names, *(name for name in last if name not in self.names))
        array = array.reshape(*self.shape, *[1] * (len(names) - len(self.names)))
        array = np.moveaxis(array, [names.index(name) for name in last], range(-5, 0))
        return array if self.subcarrier is None else array[..., self.subcarrier : self.subcarrier + 1, :, :, :, :]

    def __str__(self) -> str:
        return "(" + ", ".join(f"{name} {size}" for name, size in zip(self.names, self.shape, strict=True)) + ")"


def _is_double(dtype: np.dtype) -> bool:
    return dtype.itemsize > (8 if dtype.kind == "c" else 4)


def name_axes(
    shape: tuple[int, ...], axes: str | None, *, real: bool, matlab: bool, cell_axes: int
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """A name for each axis, and the shape with the trailing ones that MATLAB drops or adds put right."""
    if axes is None:
        return _default_names(shape, real), shape
    text = axes.strip().lower()
    text = QUADRIGA_CELLS if text == "quadriga" and cell_axes else LAYOUTS.get(text, text)
    if axes.strip().lower() in LAYOUTS and "sample" not in text and len(shape) == text.count(",") + 2:
        text = f"sample,{text}"
    names = tuple(check_choice("axis", name.strip(), (*AXIS_NAMES, *LAYOUTS)) for name in text.split(","))
    for name in names:
        if name in LAYOUTS or (names.count(name) > 1 and name not in REPEATABLE):
            raise ValueError(f"In the axes {axes!r}, {name!r} must stand {'alone' if name in LAYOUTS else 'once'}.")
    if "reim" in names and not real:
        raise ValueError("The channels are complex already, so they have no 'reim' axis. Leave it out.")
    if matlab and all(size == 1 for size in shape[len(names) :]):
        shape = (*shape, *[1] * len(names))[: len(names)]
    if len(names) != len(shape):
        raise ValueError(f"{len(names)} axes are named ({', '.join(names)}), but the array's shape is {shape}.")
    return names, shape


def _default_names(shape: tuple[int, ...], real: bool) -> tuple[str, ...]:
    if real and 2 in shape:
        raise ValueError(
            f"The array is real, and its shape {shape} has an axis of length 2, which may be the real and imaginary "
            "parts. Name the axes, as in --axes sample,user,rx,tx,reim; leave reim out if the channel is real."
        )
    if not 2 <= len(shape) <= 4:
        raise ValueError(f"The array's shape is {shape}, not (sample, user, rx, tx). {ORDER_HINT}")
    if len(shape) == 3 and shape[0] > shape[2] >= shape[1]:  # too many to be the users of one channel
        return "sample", "user", "tx"
    return ("user", "tx") if len(shape) == 2 else ("sample", "user", "rx", "tx")[-len(shape) :]
