"""A user's channels for a study, from an array or from a file in the documented shape."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from thp_torch.channels.ageing import check_histories
from thp_torch.channels.reading.reader import load_channels
from thp_torch.csi import CSI, as_channel
from thp_torch.files.access import PathLike, check_readable
from thp_torch.files.formats import open_variables
from thp_torch.files.variables import find, only_candidate, stacked
from thp_torch.support.tensors import check_finite

# By whether there is a time axis, and by the number of axes. The reader itself knows those with fewer.
DOCUMENTED_AXES = {
    (False, 5): "sample,subcarrier,user,rx,tx",
    (True, 5): "sample,time,user,rx,tx",
    (True, 6): "sample,time,subcarrier,user,rx,tx",
}
FLAG = re.compile(r"(?<![\w/.-])--[a-z]")
READ_IT_YOURSELF = (
    "From Python, those flags are the arguments of thp.load_channels: call it{}, and give its result as `channels`."
)


def given_channels(channels: Any, has_time: bool) -> Tensor:
    """[samples, (times,) (subcarriers,) users, rx, tx], from a path, an array, or a list of one channel's users."""
    if isinstance(channels, CSI):
        raise TypeError(
            "The benchmark sets the power and the noise itself. Give csi.channel, with snr_db and error_std."
        )
    if isinstance(channels, str | os.PathLike):
        with _advising_the_reader(has_time):
            found = load_channels(channels, axes=documented_axes(channels, has_time), keep_time=has_time)
    else:
        found = as_channel(channels).detach()
        check_finite("channels", found)
    if has_time:
        check_histories(found)
    elif isinstance(channels, list | tuple) and found.ndim == 3:
        found = found[None]
    elif found.ndim not in (4, 5):
        raise ValueError(
            "channels must be [samples, users, rx, tx] or [samples, subcarriers, users, rx, tx], "
            f"but have shape {list(found.shape)}."
        )
    return found


def documented_axes(path: PathLike, has_time: bool, variable: str | None = None) -> str | None:
    """The axes that an array of the file's shape would be taken to have; None to leave them to the reader."""
    with open_variables(check_readable(path)) as (root, _):
        if variable is None:
            name, node = only_candidate(root)
        else:
            name = variable.split(",")[0]
            node = find(root, name)
        array = stacked(node, name)
        has_two_parts = "," in (variable or "")
        if not array.is_complex() and not has_two_parts:  # one of its axes may hold the real and imaginary parts
            return None
        return DOCUMENTED_AXES.get((has_time, len(array.shape)))


@contextmanager
def _advising_the_reader(has_time: bool) -> Iterator[None]:
    """The reader's advice names flags, which a caller that gave only a path does not have. Say where they are."""
    advice = READ_IT_YOURSELF.format(" with keep_time=True" if has_time else "")
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        if FLAG.search(str(error)):
            raise type(error)(f"{error} {advice}") from None
        raise
    for warning in caught:
        text = str(warning.message)
        warnings.warn(f"{text} {advice}" if FLAG.search(text) else text, warning.category, stacklevel=3)
