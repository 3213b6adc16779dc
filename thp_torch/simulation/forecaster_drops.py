"""The drops that a forecaster is trained on: those of `simulate`'s link, before the noise of the soundings."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.learning.forecast_data import ExactDrops, LinkLoss
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.drops import BYTES_IN_ENTRY, DropSource
from thp_torch.simulation.forecaster_config import FEWEST_DROPS, MixturePart
from thp_torch.simulation.held_beams import HeldBeams
from thp_torch.simulation.histories import Histories
from thp_torch.simulation.link_settings import as_link
from thp_torch.simulation.method_options import module_for
from thp_torch.simulation.setups import sizes_for
from thp_torch.simulation.sounding import measured, sweep_for_beams
from thp_torch.simulation.throughput_loss import ThroughputLoss
from thp_torch.support.memory import check_memory

VALIDATION_SHARE = 0.1
SLOT_MIDDLE_MS = 0.0


def source_of(part: MixturePart, channels: Any, seed: int) -> DropSource:
    """Its tuning drops are trained on, so `simulate` never counts those. `channels` stands for the part's."""
    assert part.drops is not None
    sizes = sizes_for(part.system, channels, [])
    link = as_link(part.link)
    if link.power_dbm is not None or link.noise_dbm is not None or not link._hardware().is_ideal:
        raise ValueError(
            "A forecaster is trained over a range of snr_db, and its soundings do not depend on the hardware. Leave "
            "the power, the noise and the hardware out of the link. The trained weights then serve any of those."
        )
    source = DropSource.of(channels, sizes, link, drops=0, tuning_drops=part.drops, seed=seed)
    if source.tuning_drops < FEWEST_DROPS:
        raise ValueError(
            "Training takes the last third of your histories, and needs two drops there: one to train on, and one to "
            "validate on. Give more histories, or longer ones."
        )
    system = source.system
    entries = source.entries_in_drop
    if source.link.sounding == "beams":
        entries = source.link.subcarriers * system.users * max(system.user_chains) * system.tx_chains
    needed = source.tuning_drops * (source.link.soundings + 1) * entries * BYTES_IN_ENTRY
    check_memory(f"Keeping {source.tuning_drops:,} drops", 2 * needed, "Lower drops.")
    return source


@torch.no_grad()
def exact_drops(source: DropSource, part: MixturePart, method: str | None, advance: Callable[[int], Any]) -> ExactDrops:
    """`method` is the precoder that the loss needs, if any. `advance` is told how many more drops are ready."""
    assert part.snr_db is not None
    assert part.batch_size is not None
    throughput_loss = None if method is None else _frozen_loss(method, source)
    chunks = []
    for drops in source.parts(for_tuning=True):
        chunks.append(_as_sounded(source.chunk(drops, for_tuning=True), source, snr_db=sum(part.snr_db) / 2))
        advance(len(drops))
    channels = torch.cat(chunks)
    is_held_out = _held_out(source)
    sounding = source.sounding_of(source.link)
    amplitude = source.channels.amplitude if isinstance(source.channels, Histories) else 1.0
    measure = partial(measured, sounding, source.system, amplitude)
    return ExactDrops(
        training=channels[~is_held_out],
        validation=channels[is_held_out],
        ahead=sounding.ahead,
        snr_db=part.snr_db,
        measure=measure,
        throughput_loss=throughput_loss,
        weight=part.weight,
        batch_size=part.batch_size,
    )


def _as_sounded(chunk: Chunk, source: DropSource, snr_db: float) -> Tensor:
    """The channel at the soundings and in the slot. Held beams are fitted once, to sweeps at this SNR."""
    sounding = source.sounding_of(source.link)
    channel = chunk.before([*sounding.times_ms(), SLOT_MIDDLE_MS])
    sweeps = sweep_for_beams(chunk, sounding, source.system, snr_db)
    if sweeps is not None:
        channel = HeldBeams.from_sweeps(sweeps, source.system, for_thp=True).whitened(channel)
    return channel.to(torch.complex64)


def _held_out(source: DropSource) -> Tensor:
    """[drops]: those to validate on. The drops of one track are alike, so they stay on one side if they can."""
    groups = torch.arange(source.tuning_drops)
    if isinstance(source.channels, Histories):
        tracks = torch.tensor([place.track for place in source.channels.tuning])
        groups = tracks if len(tracks.unique()) > 1 else groups
    distinct = groups.unique()
    return groups >= distinct[-max(1, round(VALIDATION_SHARE * len(distinct)))]


def _frozen_loss(method: str, source: DropSource) -> LinkLoss:
    """The throughput loss of the precoder that `simulate` makes for a method of this name."""
    precoder = module_for(method, source.system, source.link, {})
    loss = ThroughputLoss(precoder, source.link).requires_grad_(False).eval()

    def on_its_device(known: CSI, truth: CSI) -> Tensor:
        return loss.to(known.channel.device)._against(known, truth)

    return on_its_device
