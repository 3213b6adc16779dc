"""Which axis of a stored array is which, and the way to [samples, (subcarriers,) users, rx, tx]."""

import math
from dataclasses import dataclass

import numpy as np

from thp_torch.support.checks import check_choice, check_count
from thp_torch.system import check_channel_size

AXIS_NAMES = ("sample", "time", "subcarrier", "user", "rx", "tx", "reim", "one")
REPEATABLE = ("sample", "time", "one")
PRESETS = ("sionna", "deepmimo", "quadriga")
MANY_ANTENNAS = 100
ORDER_HINT = "Name the axes in the order that the file's author sees, as in --axes sample,user,tx or --axes tx,user."


@dataclass(frozen=True)
class Layout:
    """A name and a size for each stored axis, and what to take from them."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    subcarrier: int | None = None
    users: int | None = None  # cut the user axis into samples of this many users
    keep_time: bool = False  # or else the times are further samples

    def __post_init__(self) -> None:
        for name, size in zip(self.names, self.shape, strict=True):
            needed = {"reim": 2, "one": 1}.get(name, size)
            if size != needed:
                raise ValueError(f"The axis {name!r} must have length {needed}, but has {size} in {self}. {ORDER_HINT}")
        if self.keep_time and "time" not in self.names:
            raise ValueError(f"Read as {self}, there is no time axis. Name it, as in --axes sample,time,user,rx,tx.")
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
        """A new complex array [samples, times, subcarriers, users, rx, tx], in double precision only if the file is."""
        parts = [self._ordered(part) for part in (array, imaginary) if part is not None]
        if "reim" in self.names:
            parts = [parts[0][..., :1], parts[0][..., 1:]]
        out = np.empty(parts[0].shape, np.complex128 if any(_is_double(part.dtype) for part in parts) else np.complex64)
        if len(parts) == 2:
            out.real, out.imag = parts
        else:
            out[...] = parts[0]
        return out.reshape(-1, self.size("time") if self.keep_time else 1, *out.shape[-5:-1])

    def _ordered(self, array: np.ndarray) -> np.ndarray:
        """A view [sample axes..., time axes..., subcarrier, user, rx, tx, reim]."""
        last = ("subcarrier", "user", "rx", "tx", "reim")
        names = (*self.names, *(name for name in last if name not in self.names))
        array = array.reshape(*self.shape, *[1] * (len(names) - len(self.names)))
        moved = [axis for axis, name in enumerate(names) if name == "time" and self.keep_time]
        moved += [names.index(name) for name in last]
        array = np.moveaxis(array, moved, range(-len(moved), 0))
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
    if text in PRESETS:
        text = _preset(text, shape, matlab, cell_axes)
    names = tuple(check_choice("axis", name.strip(), (*AXIS_NAMES, *PRESETS)) for name in text.split(","))
    for name in names:
        if name in PRESETS or (names.count(name) > 1 and name not in REPEATABLE):
            raise ValueError(f"In the axes {axes!r}, {name!r} must stand {'alone' if name in PRESETS else 'once'}.")
    if "reim" in names and not real:
        raise ValueError("The channels are complex already, so they have no 'reim' axis. Leave it out.")
    if matlab and all(size == 1 for size in shape[len(names) :]):
        shape = (*shape, *[1] * len(names))[: len(names)]
    if len(names) != len(shape):
        raise ValueError(f"{len(names)} axes are named ({', '.join(names)}), but the array's shape is {shape}.")
    return names, shape


def _preset(name: str, shape: tuple[int, ...], matlab: bool, cell_axes: int) -> str:
    """The axes of what a tool writes. Cells are counted apart, as MATLAB drops the trailing ones inside them."""
    inner, samples = len(shape) - cell_axes, "sample," * cell_axes
    if name == "sionna":  # the PHY's h_freq has a batch axis, and the ray tracer's response has none
        has_batch = inner == 7 or (matlab and (*shape[cell_axes:], 1, 1, 1, 1)[3] == 1)
        return f"{samples}{'sample,' if has_batch else ''}user,rx,one,tx,time,subcarrier"
    cell_of_users = f"{samples.removeprefix('sample,')}user,rx,tx,subcarrier"
    if name == "quadriga":  # each user's response; in cells, or joined by cat(5, ...)
        return f"{cell_of_users},time" if cell_axes else f"{'sample,' if inner == 6 else ''}rx,tx,subcarrier,time,user"
    if cell_axes > 1 or (cell_axes and inner <= 3):  # DeepMIMO in MATLAB: dataset{station}.user{k}.channel
        return f"{cell_of_users},time" if inner == 4 else cell_of_users
    return f"{samples}{'sample,' if inner == 6 else ''}user,rx,tx,subcarrier{',time' if inner >= 5 else ''}"


def doubt(layout: Layout) -> str | None:
    """Why a default reading of the axes is unlikely, and what else it could be."""
    rx, tx = layout.size("rx"), layout.size("tx")
    if rx > tx:
        reason = "each user has more antennas than the base station"
    elif len(layout.shape) > 2 and tx >= MANY_ANTENNAS and tx % 16 and tx > layout.size("sample"):
        reason = f"{tx} looks more like a count of samples than of antennas"
    else:
        return None
    usual = {
        3: ["rx,tx,user", "user,tx,rx", "tx,user,sample"],
        4: ["rx,tx,user,sample", "tx,rx,user,sample", "sample,user,tx,rx"],
    }
    others = " or ".join(f"--axes {axes}" for axes in usual[len(layout.shape)])
    return (
        f"Read as {layout}, {reason}. If that is wrong, try {others}; if it is right, --axes {','.join(layout.names)}."
    )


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
