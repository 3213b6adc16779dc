"""The one reader of channel files, for Python and for every command."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thp_torch.channels.reading.axes import AxisLayout, Subcarriers, check_subcarriers, name_axes
from thp_torch.channels.reading.doubts import doubts
from thp_torch.channels.reading.fitting import mean_gain_db, normalize_in_place
from thp_torch.channels.reading.grouping import advice, group_users
from thp_torch.files.access import PathLike, check_readable
from thp_torch.files.formats import open_variables
from thp_torch.files.variables import Array, Node, check_entries, find, only_candidate, stacked
from thp_torch.support.checks import DataError


def load_channels(
    path: PathLike,
    variable: str | None = None,
    axes: str | None = None,
    *,
    subcarrier: Subcarriers | None = None,
    users: int | None = None,
    conjugate: bool = False,
    normalize: bool = False,
    verbose: bool = True,
    shuffle: int | None = None,
    drop_blocked: bool = False,
    return_users: bool = False,
    keep_time: bool = False,
    uplink: bool = False,
    station: int | None = None,
) -> Any:
    """Read a .npy, .npz, .pt, HDF5, MATLAB or CSV file as [samples, users, rx, tx], in the file's precision.

    A file with several subcarriers gives [samples, subcarriers, users, rx, tx], null ones included. Users with fewer
    antennas than others are padded with rows of zeros.

    Args:
        variable: a name, `Data.Features.H`, `group/H`, one cell as `H{2}` (counted from 1), or `Hr,Hi`.
        axes: the stored axes as their author sees them, from sample, time, subcarrier, user, rx, tx, station, reim
            and one, where rx and tx may each name several axes of a panel; or "sionna", "deepmimo", "quadriga"
            or "5g-toolbox". An axis that holds one user's antennas after another's is "user+tx" or "user+rx", and
            "tx+user" if the users alternate; give `users` with it.
        subcarrier: keep one subcarrier, counted from 0; or a slice of them, which may be written as "0:64:4".
        users: cut a long list of users into samples of this many.
        conjugate: for files that hold the conjugate of the channel, as where the model is y = hᴴx.
        normalize: scale the whole file, by one factor, to a mean gain of 1.
        verbose: print the sizes and the mean gain as understood.
        shuffle: with `users`, a seed by which the list is shuffled first.
        drop_blocked: with `users`, leave out the users whose channel is all zeros.
        return_users: also return each sample's users, [samples, users], as places in the file's list from 0.
        keep_time: keep the file's time axis, after the samples, as `forecast` needs. Otherwise each time is a sample.
        uplink: the file holds the uplink, so its rx axis is the base station's. By reciprocity the downlink is the
            plain transpose, with no conjugate.
        station: which base station to read, counted from 0, if the file holds several.

    >>> import tempfile
    >>> import numpy as np
    >>> import thp_torch as thp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/h.npy", np.ones((16, 3, 10), complex))
    ...     thp.load_channels(f"{folder}/h.npy", axes="tx,user,sample", verbose=False).shape
    torch.Size([10, 3, 1, 16])
    """
    picks = {"subcarrier": subcarrier, "users": users, "keep_time": keep_time, "station": station}
    grouping = {"shuffle": shuffle, "drop_blocked": drop_blocked}
    content = read_file(path, variable, axes, uplink=uplink, conjugate=conjugate, verbose=verbose, **picks, **grouping)
    if normalize:
        normalize_in_place(content.channels)
    return (content.channels, content.user_index) if return_users else content.channels


class FileContent(NamedTuple):
    """A file's channels, and where in it they came from."""

    channels: Tensor
    user_index: Tensor  # [samples, users]
    subcarrier_index: Tensor  # [subcarriers]


def read_file(
    path: PathLike,
    variable: str | None = None,
    axes: str | None = None,
    *,
    uplink: Any = False,
    conjugate: Any = False,
    verbose: Any = True,
    shuffle: Any = None,
    drop_blocked: Any = False,
    **picks: Any,
) -> FileContent:
    """`load_channels`, without the scaling. `picks` are those of an AxisLayout."""
    path = check_readable(path)
    if isinstance(shuffle, bool):
        shuffle = 0 if shuffle else None
    if picks.get("users") is None and (shuffle is not None or drop_blocked):
        raise ValueError("Shuffling and dropping blocked users are for a long list of them. Give --users N too.")
    picks["subcarrier"] = check_subcarriers(picks.get("subcarrier"))
    arranged, layout, source, worries = _arranged(path, variable, axes, uplink, picks)
    lists = arranged.reshape(len(arranged), -1, *arranged.shape[3:])  # a user's times and subcarriers stay together
    if not lists.any():
        raise ValueError(f"The channels in {path} are all zeros. Check the variable, and how the file was saved.")
    samples = lists
    index = np.tile(np.arange(lists.shape[2]), (len(lists), 1))
    if layout.users is not None:
        samples, index = group_users(lists, layout.users, shuffle, drop_blocked)
        worries += advice(lists, layout.users, shuffle, drop_blocked)
    channels = torch.from_numpy(np.ascontiguousarray(samples)).unflatten(1, arranged.shape[1:3]).squeeze(2)
    channels = channels if layout.keep_time else channels[:, 0]
    gain_db = mean_gain_db(channels)
    if gain_db == -math.inf:
        raise ValueError(f"The samples made from {path} are all zeros. Give --drop-blocked.")
    if verbose:
        users_left_out = len(lists) * lists.shape[2] - index.size
        print(f"Read {source}.")
        print(_summary(channels, layout, users_left_out, gain_db))
    for words in worries:
        warnings.warn(f"{path.name}: {words}", stacklevel=3)
    if conjugate:
        channels.conj_physical_()
    return FileContent(channels, torch.from_numpy(index), torch.tensor(layout.kept_subcarriers()))


def _summary(channels: Tensor, layout: AxisLayout, users_left_out: int, gain_db: float) -> str:
    labels = ["samples"]
    if layout.keep_time:
        labels.append("times")
    if len(layout.kept_subcarriers()) > 1:
        labels.append("subcarriers")
    labels += ["users", "rx antennas", "tx antennas"]
    sizes = ", ".join(f"{label} {size}" for label, size in zip(labels, channels.shape, strict=True))
    left_out = f"; {users_left_out} users left out" if users_left_out else ""
    return f"Channels: {sizes}{left_out}; mean gain {gain_db:z.1f} dB."


def _arranged(
    path: Path, variable: str | None, axes: str | None, uplink: bool, picks: dict[str, Any]
) -> tuple[np.ndarray, AxisLayout, str, list[str]]:
    """The array [samples, times, subcarriers, users, rx, tx]; how it was read, also in words; and any doubts."""
    with open_variables(path) as (root, matlab):
        name, parts = _select(root, variable)
        real = len(parts) == 1 and not parts[0].is_complex()
        try:
            by_station = picks.get("station") is not None
            names, shape = name_axes(parts[0], axes, real, matlab, uplink, by_station, picks.get("users"))
            layout = AxisLayout(names, shape, **picks)
            worries = doubts(layout, axes is None, uplink, real)
        except ValueError as error:
            raise DataError(f"{path}: {error}") from None
        arrays = [_checked(part.read(), f"{name} in {path}" if name else str(path)) for part in parts]
        arranged = layout.arrange(arrays[0], arrays[1] if len(arrays) > 1 else None)
    source = f"{name} from {path.name}" if name else path.name
    notes = {"real": real, "the uplink transposed": uplink, "padded with zeros": parts[0].unequal}
    words = ", ".join([f"{source} as {layout}", *(note for note, applies in notes.items() if applies)])
    return arranged, layout, words, worries


def _select(root: Node, variable: str | None) -> tuple[str, list[Array]]:
    """The variable's name, and its array, or its real and its imaginary array."""
    if variable is None:
        name, node = only_candidate(root)
        parts = [stacked(node, name)]
    else:
        name = variable
        parts = [stacked(find(root, part), part.strip()) for part in variable.split(",")]
    check_entries(parts[0].shape)
    if len(parts) > 1 and (len(parts) > 2 or parts[0].shape != parts[1].shape or any(p.is_complex() for p in parts)):
        if any(part.is_complex() for part in parts):
            raise DataError(
                f"{name} names arrays that are complex already, and so not a real and an imaginary part. Name one."
            )
        raise DataError(
            f"{name} must be two real arrays of one shape: the real part, then the imaginary part. "
            f"Their shapes are {[part.shape for part in parts]}."
        )
    return name, parts


def _checked(array: np.ndarray, name: str) -> np.ndarray:
    finite = np.isfinite(array)
    if not finite.all():
        first = tuple(int(i) for i in np.unravel_index(finite.argmin(), array.shape))
        raise DataError(
            f"{name} has NaN or infinite entries ({finite.size - finite.sum()}), the first at index {first}, "
            "counting from 0. Remove or replace them."
        )
    return array
