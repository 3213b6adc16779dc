"""What `Link.draw` returns: a pair for every kind of sounding, which keeps any held beams with it."""

from typing import Any, NamedTuple, Self

from torch import Tensor
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

from thp_torch.csi import CSI
from thp_torch.simulation.held_beams import HeldBeams


class _Pair(NamedTuple):
    soundings: CSI  # all that the base station knows: [drops, times, subcarriers], with their noise
    channel: Tensor  # the truth from the slot's first symbol to its last, [drops, times, subcarriers, users, rx, tx]


class Drops(_Pair):
    """Some placements of the users. It unpacks into the soundings and the channel, and a DataLoader batches it."""

    beams: HeldBeams | None = None  # that the soundings were taken through

    def __new__(cls, soundings: CSI, channel: Tensor, beams: HeldBeams | None = None) -> Self:
        drops = super().__new__(cls, soundings, channel)
        drops.beams = beams
        return drops


def _collate(samples: list[Drops], **_: Any) -> Drops:
    soundings, channel = default_collate([tuple(drop) for drop in samples])
    if samples[0].beams is None:
        return Drops(soundings, channel)
    return Drops(soundings, channel, default_collate([drop.beams for drop in samples]))


default_collate_fn_map[Drops] = _collate
