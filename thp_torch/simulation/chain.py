"""The coded link as one chain of stages, from the soundings to the decoded bits."""

from typing import NamedTuple

from torch import Tensor

from thp_torch.channels.scenarios import seeded
from thp_torch.simulation.air import Generators
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.own_parts import calling
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import slot_for
from thp_torch.simulation.sounding import sound, sweep_for_beams
from thp_torch.simulation.station import BaseStation, Decision, for_the_array
from thp_torch.simulation.transport import CodeBlocks
from thp_torch.simulation.tuning import Settings


class Throughput(NamedTuple):
    """What each user got in each drop. All are [drops, users]."""

    delivered: Tensor  # bit/s/Hz
    lost_blocks: Tensor
    blocks: Tensor


def run_chain(setup: Setup, chunk: Chunk, snr_db: float, settings: Settings) -> Throughput:
    """Send one slot to the users of each drop, and count what they decode."""
    station = BaseStation(setup, settings, snr_db, chunk.seed, chunk.memo)
    slot = slot_for(setup, settings)

    beams = station.hold_beams(sweep_for_beams(chunk, setup.sounding, setup.array, snr_db))
    soundings = sound(chunk, setup.sounding, setup.array, snr_db, beams)
    csi = station.forecast(soundings)
    design = station.design(csi)
    mcs = station.adapt(design, csi, soundings, beams).at(settings["margin_db"])
    design = for_the_array(design, csi, beams).with_qam(mcs.qam)
    blocks = CodeBlocks(slot._carries(design), design.streams, mcs, seeded(chunk.seed))
    sent, control = slot._transmit(design, blocks.bits)
    with calling(setup.transmitter, chunk.seed):
        received = slot._propagate(sent, design, chunk.channel, csi.noise_std, Generators.from_seed(chunk.seed))
    with calling(setup.receiver, chunk.seed):
        llrs = slot._receive(received, control, blocks.bits.shape)
    decoded = blocks.decode(llrs)

    return Throughput(setup.spectral_efficiency(decoded.data_bits), decoded.lost_blocks, decoded.blocks)


def decide(setup: Setup, chunk: Chunk, snr_db: float, settings: Settings) -> Decision:
    """The chain up to the choice of the MCS, which the tuning then tries at every margin."""
    station = BaseStation(setup, settings, snr_db, chunk.seed, chunk.memo)
    beams = station.hold_beams(sweep_for_beams(chunk, setup.sounding, setup.array, snr_db))
    soundings = sound(chunk, setup.sounding, setup.array, snr_db, beams)
    csi = station.forecast(soundings)
    design = station.design(csi)
    return Decision(beams, soundings, csi, design, station.adapt(design, csi, soundings, beams))
