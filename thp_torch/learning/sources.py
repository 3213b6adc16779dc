"""The training data that a config names."""

from pathlib import Path
from typing import Any

from torch import Tensor

from thp_torch.channels.nulls import live_subcarriers
from thp_torch.channels.reading import READER_OPTIONS, SIZE_OPTIONS
from thp_torch.channels.reading.fitting import check_unit_gain, normalize_in_place, system_of
from thp_torch.channels.reading.reader import load_channels
from thp_torch.csi import CSI
from thp_torch.learning.config import ChannelFile, TrainConfig
from thp_torch.learning.data import ChannelData
from thp_torch.learning.resuming import SavedRun, steps_per_epoch
from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
from thp_torch.solvers.saving.digests import digest


def data_of(config: TrainConfig, saved: SavedRun | None) -> tuple[ChannelData, dict[str, str]]:
    """The data, and the digest of the channels in each of its files."""
    names = ("snr_db", "error_std", "batch_size", "seed", "subcarriers_per_step", "ageing", "uses_per_drop")
    options: dict[str, Any] = {name: getattr(config, name) for name in names}
    options["steps_per_epoch"] = steps_per_epoch(config, saved)
    options["subband"] = max(config.subband or 1, config.rx_subband or 1)
    file = config.channels
    digests = dict[str, str]()
    if file is None:
        return ChannelData(config.scenarios, **options), digests

    def load(path: str, role: str) -> Tensor:
        channels, digests[f"the {role} in {Path(path).name}"] = _read(file, path, config.ageing is not None)
        return channels

    channels = load(file.path, "channels")
    validation = load(file.validation_path, "validation channels") if file.validation_path else file.validation_share
    system = system_of(channels, **{name: getattr(file, name) for name in SIZE_OPTIONS})
    print(system)
    wideband = channels.ndim == (5 if config.ageing is None else 6)
    warn_of_blocked_users(count_blocked_users(system, CSI(channels, wideband=wideband)))
    data = ChannelData(system, channels, validation, wideband=wideband, **options)
    data.blocked_users_reported = True
    live = int(live_subcarriers(channels).sum()) if wideband else 1
    drawn = data.drawn_subcarriers(live)
    if drawn < live:
        print(f"Each step draws {drawn} of a sample's {live} subcarriers (--subcarriers-per-step).")
    return data, digests


def _read(file: ChannelFile, path: str, keep_time: bool) -> tuple[Tensor, str]:
    """The channels, and their digest. That is taken before any scaling, which another machine may round otherwise."""
    channels = load_channels(path, keep_time=keep_time, **{name: getattr(file, name) for name in READER_OPTIONS})
    content = digest(channels)
    if file.normalize:
        normalize_in_place(channels)
    check_unit_gain(channels, "Scale it with --normalize, or `normalize: true` in the config.")
    return channels, content
