"""Which axis of a stored array is which, and the way to [samples, (subcarriers,) users, rx, tx]."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from thp_torch.files.variables import Array
from thp_torch.support.checks import check_choice, check_count
from thp_torch.system import MAX_USERS, check_channel_size

AXIS_NAMES = ("sample", "time", "subcarrier", "user", "rx", "tx", "station", "reim", "one")
REPEATABLE = ("sample", "time", "one", "rx", "tx")  # several axes of antennas, as of a panel, are joined in C order
PRESETS = ("sionna", "deepmimo", "quadriga", "5g-toolbox")
Subcarriers = int | slice | range | str
ORDER_HINT = "Name the axes in the order that the file's author sees, as in --axes sample,user,tx or --axes tx,user."


@dataclass(frozen=True)
class AxisLayout:
    """A name and a size for each stored axis, and what to take from them."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    subcarrier: slice | None = None
    users: int | None = None  # cut the user axis into samples of this many users
    keep_time: bool = False  # or else the times are further samples
    station: int | None = None

    def __post_init__(self) -> None:
        for name, size in zip(self.names, self.shape, strict=True):
            needed = {"reim": 2, "one": 1}.get(name, size)
            if size != needed:
                raise ValueError(f"The axis {name!r} must have length {needed}, but has {size} in {self}. {ORDER_HINT}")
        if self.keep_time and "time" not in self.names:
            raise ValueError(f"Read as {self}, there is no time axis. Name it, as in --axes sample,time,user,rx,tx.")
        if 0 in self.shape:
            raise ValueError(f"The array is empty: its shape is {self.shape}.")
        self._check_subcarriers()
        if self.users is not None and check_count("users", self.users) > self.size("user"):
            raise ValueError(f"Samples of {self.users} users cannot be made from {self}. {self._advice_on_users()}")
        self._check_station()
        users = self.users or self.size("user")
        if users > MAX_USERS:
            raise ValueError(
                f"Read as {self}, the users are above the limit of {MAX_USERS:,}. If they are a long list, group them "
                f"into samples with --users N. Otherwise the axis order is wrong. {ORDER_HINT}"
            )
        check_channel_size(users, self.size("rx"), self.size("tx"))

    def _check_subcarriers(self) -> None:
        picked = self.subcarrier or slice(None)
        start = picked.start or 0
        stop = picked.stop or 0
        count = self.size("subcarrier")
        if not self.kept_subcarriers() or stop > count:
            missing = start if start >= count else max(stop - 1, count)
            raise ValueError(f"There is no subcarrier {missing} in {self}, or the range is empty. They count from 0.")

    def _advice_on_users(self) -> str:
        """How to name the axes, if the file has too few users."""
        if "user" in self.names or self.users is None:
            return "Ask for fewer users, or check which axis is named user."
        advice = "No axis is named user. If one is a long list of users, name it so."
        for axis, name in enumerate(self.names):
            if name in ("rx", "tx") and self.shape[axis] % self.users == 0:
                by_user = ",".join((*self.names[:axis], f"user+{name}", *self.names[axis + 1 :]))
                by_antenna = by_user.replace(f"user+{name}", f"{name}+user")
                advice += (
                    f' If the users share the {name} axis, keep users={self.users} and give the axes "{by_user}" where '
                    f'each user\'s antennas stand together, or "{by_antenna}" where the users alternate.'
                )
        return advice

    def _check_station(self) -> None:
        stations = self.size("station")
        if self.station is None and stations > 1:
            uplink = " If these are users, and the file holds the uplink, give --uplink."
            raise ValueError(
                f"Read as {self}, there are {stations} base stations. Pick one with --station 0 to {stations - 1}."
                f"{uplink if self.size('rx') > self.size('tx') else ''}"
            )
        if self.station is not None and check_count("station", self.station, least=0) >= stations:
            raise ValueError(f"There is no station {self.station} in {self}. They count from 0.")

    def kept_subcarriers(self) -> range:
        """Their numbers in the file."""
        return range(self.size("subcarrier"))[self.subcarrier or slice(None)]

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
        sizes = (len(self.kept_subcarriers()), self.size("user"), self.size("rx"), self.size("tx"))
        return out.reshape(-1, self.size("time") if self.keep_time else 1, *sizes)

    def _ordered(self, array: np.ndarray) -> np.ndarray:
        """A view [sample axes..., time axes..., subcarrier, user, rx axes..., tx axes..., reim]."""
        last = ("station", "subcarrier", "user", "rx", "tx", "reim")
        names = (*self.names, *(name for name in last if name not in self.names))
        array = array.reshape(*self.shape, *[1] * (len(names) - len(self.names)))
        moved = [axis for axis, name in enumerate(names) if name == "time" and self.keep_time]
        moved += [axis for wanted in last for axis, name in enumerate(names) if name == wanted]
        array = np.moveaxis(array, moved, range(-len(moved), 0))
        whole = [slice(None)] * (2 + names.count("rx") + names.count("tx"))
        index: Any = (..., self.station or 0, self.subcarrier or slice(None), *whole)
        return array[index]

    def __str__(self) -> str:
        return "(" + ", ".join(f"{name} {size}" for name, size in zip(self.names, self.shape, strict=True)) + ")"


def _is_double(dtype: np.dtype) -> bool:
    return dtype.itemsize > (8 if dtype.kind == "c" else 4)


def check_subcarriers(picked: Subcarriers | None) -> slice | None:
    """One subcarrier, a range, a slice, or "start:stop:step", as a slice."""
    if picked is None:
        return None
    if isinstance(picked, str):
        picked = _parsed_subcarriers(picked.replace(" ", ""))
    if isinstance(picked, slice | range):
        step = None if picked.step is None else check_count("The step between subcarriers", picked.step)
        return slice(picked.start, picked.stop, step)
    return slice(check_count("subcarrier", picked, least=0), picked + 1)


def _parsed_subcarriers(text: str) -> int | slice:
    if not re.fullmatch(r"\d+|(-?\d*)(:-?\d*){1,2}", text):
        raise ValueError(f"subcarrier must be a number, or start:stop:step as in 0:64:4 or ::8; got {text!r}.")
    if ":" not in text:
        return int(text)
    return slice(*[int(part) if part else None for part in text.split(":")])


def transposed(names: tuple[str, ...]) -> tuple[str, ...]:
    """The axes of an uplink as those of its downlink. If only tx is named, it is the base station's already."""
    return tuple({"rx": "tx", "tx": "rx"}.get(name, name) for name in names) if "rx" in names else names


def name_axes(
    array: Array, axes: str | None, real: bool, matlab: bool, uplink: bool, by_station: bool, users: int | None
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The downlink's name for each axis, and the shape with the trailing ones that MATLAB drops or adds put right."""
    shape = array.shape
    if axes is not None:
        names, shape = _given_names(array, axes, real, matlab, by_station)
        if any("+" in name for name in names):
            names, shape = _split_shared_axis(array, names, shape, users)
        if uplink and axes.strip().lower() == "sionna":  # Sionna's receivers are then the stations
            names = tuple({"user": "station", "station": "user"}.get(name, name) for name in names)
        names = transposed(names) if uplink else names
    elif uplink and len(shape) > 1:
        downlink_shape = (*shape[:-2], shape[-1], shape[-2])
        *others, second_last, last = _default_names(downlink_shape, real, array.unequal is not None)
        names = (*others, last, second_last)
    else:
        names = _default_names(shape, real, array.unequal is not None)
    if array.unequal:
        _check_unequal(array, names, is_default=axes is None)
    return names, shape


def _split_shared_axis(
    array: Array, names: tuple[str, ...], shape: tuple[int, ...], users: int | None
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Make two axes of one that is named like "user+tx". The first of the two changes more slowly along it."""
    split_names: list[str] = []
    split_shape: list[int] = []
    for name, size in zip(names, shape, strict=True):
        parts = name.split("+")
        split_names += parts
        if len(parts) == 1:
            split_shape.append(size)
            continue
        if len(parts) > 2 or "user" not in parts or array.unequal:
            raise ValueError(f"An axis can be shared only by equal users and one other, as in user+tx; got {name!r}.")
        if users is None or size % check_count("users", users):
            raise ValueError(
                f"The axis {name!r} has length {size}. Give --users N (users=N), with an N that divides it."
            )
        split_shape += [users if part == "user" else size // users for part in parts]
    return tuple(split_names), tuple(split_shape)


def _check_unequal(array: Array, names: tuple[str, ...], is_default: bool) -> None:
    """Cells may differ only in one way: as users with unequal numbers of antennas."""
    assert array.unequal is not None
    sizes = dict(zip(names, array.shape, strict=False))
    differing = {names[axis] for axis in array.unequal.axes}
    if differing != {"rx"} or "user" not in names[: array.cell_axes] or (is_default and sizes["rx"] > sizes["tx"]):
        raise ValueError(
            f"{array.unequal.refusal} If the cells are users with unequal antennas, name the axes so that the cells "
            "are `user` and the axis that differs is `rx`, as in --axes user,tx,rx or --axes user,sample,rx,tx."
        )


def _given_names(
    array: Array, axes: str, real: bool, matlab: bool, by_station: bool
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    text = axes.strip().lower()
    shape = array.shape
    if text in PRESETS:
        has_station_cells = text == "deepmimo" and by_station and array.cell_axes > 1
        text = _preset(text, shape, matlab, array.cell_axes).replace("sample", "station", has_station_cells)
    names = tuple(re.sub(r"\s*\+\s*", "+", name.strip()) for name in text.split(","))
    parts = [check_choice("axis", part, (*AXIS_NAMES, *PRESETS)) for name in names for part in name.split("+")]
    for part in parts:
        if part in PRESETS:
            raise ValueError(f"In the axes {axes!r}, {part!r} must stand alone.")
        if parts.count(part) > 1 and part not in REPEATABLE:
            raise ValueError(f"In the axes {axes!r}, {part!r} must stand once.")
    if "reim" in parts and not real:
        raise ValueError("The channels are complex already, so they have no 'reim' axis. Leave it out.")
    if matlab and all(size == 1 for size in shape[len(names) :]):
        shape = (*shape, *[1] * len(names))[: len(names)]
    if len(names) != len(shape):
        raise ValueError(f"{len(names)} axes are named ({', '.join(names)}), but the array's shape is {shape}.")
    return names, shape


def _preset(name: str, shape: tuple[int, ...], matlab: bool, cell_axes: int) -> str:
    """The axes of what a tool writes. Cells are counted apart, as MATLAB drops the trailing ones inside them."""
    inner_shape = shape[cell_axes:]
    inner = len(inner_shape)
    cells_of_samples = "sample," * cell_axes
    cells_of_users = "sample," * (cell_axes - 1) + "user,"
    sample_if_six = "sample," if inner == 6 else ""
    if name == "sionna":  # the PHY's h_freq has a batch axis, and the ray tracer's response has none
        has_one_station = inner < 4 or inner_shape[3] == 1  # if there is a batch axis
        batch = "sample," if inner == 7 or (matlab and has_one_station) else ""
        return f"{cells_of_samples}{batch}user,rx,station,tx,time,subcarrier"
    if name == "quadriga":  # each user's response; in cells, or joined by cat(5, ...)
        response = "rx,tx,subcarrier,time"
        return cells_of_users + response if cell_axes else f"{sample_if_six}{response},user"
    if name == "5g-toolbox":  # what nrPerfectChannelEstimate gives for one user; likewise in cells, or joined
        grid = "subcarrier,time,rx,tx"
        return cells_of_users + grid if cell_axes else grid + ",user" * (inner > 4) + ",sample" * (inner > 5)
    if cell_axes > 1 or (cell_axes and inner <= 3):  # DeepMIMO in MATLAB: dataset{station}.user{k}.channel
        return f"{cells_of_users}rx,tx,subcarrier" + ",time" * (inner == 4)
    return f"{cells_of_samples}{sample_if_six}user,rx,tx,subcarrier" + ",time" * (inner >= 5)


def _default_names(shape: tuple[int, ...], real: bool, has_unequal_users: bool) -> tuple[str, ...]:
    if real and 2 in shape:
        raise ValueError(
            f"The array is real, and its shape {shape} has an axis of length 2, which may be the real and imaginary "
            "parts. Name the axes, as in --axes sample,user,rx,tx,reim; leave reim out if the channel is real."
        )
    if not 2 <= len(shape) <= 4:
        raise ValueError(f"The array's shape is {shape}, not (sample, user, rx, tx). {ORDER_HINT}")
    has_too_many_for_users = len(shape) == 3 and shape[0] > shape[2] >= shape[1]
    if has_too_many_for_users and not has_unequal_users:
        return "sample", "user", "tx"
    return ("user", "tx") if len(shape) == 2 else ("sample", "user", "rx", "tx")[-len(shape) :]
