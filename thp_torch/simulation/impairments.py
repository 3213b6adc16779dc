"""What each impairment of the link costs, computed from the SINR."""

from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.mcs import select_mcs, throughput_of
from thp_torch.link.rates import rate
from thp_torch.link.receivers import adapt_receivers
from thp_torch.simulation.adaptation.margins import SentMCS
from thp_torch.simulation.air import Generators
from thp_torch.simulation.chain import decide
from thp_torch.simulation.chunks import Chunk, in_the_middle
from thp_torch.simulation.distortion import Distortion
from thp_torch.simulation.hardware import with_calibration_error
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import slot_for
from thp_torch.simulation.station import BaseStation
from thp_torch.simulation.tuning import Settings
from thp_torch.studies.contenders import is_resizable

LAST_IMPAIRMENT = "filters from those pilots, and the decoder"  # the row of the counted bits


def with_each_impairment(setup: Setup, chunk: Chunk, snr_db: float, settings: Settings) -> dict[str, Tensor]:
    """The bit/s/Hz of each drop, as the impairments are added one by one. The keys name them."""
    table = setup.link.mcs_table
    decision = decide(setup, chunk, snr_db, settings)
    station = BaseStation(setup, settings, snr_db, chunk.seed, chunk.memo)
    channel = in_the_middle(chunk.channel)[:, None]
    truth = decision.csi.with_channel(channel[:, 0], error_std=0)
    beams = decision.beams
    rows = {}

    def at_the_best_mcs(design: Design) -> Tensor:
        return throughput_of(design, select_mcs(design, truth, table=table))

    if beams is None or is_resizable(setup.precoder):  # behind beams, a user's own code knows only the small system
        exact = station.new_design(truth, is_whitened=False)
        rows["Gaussian inputs, exact CSI"] = rate(exact, truth)
        rows["NR's codes and QAMs"] = at_the_best_mcs(exact)
    if beams is not None:
        whitened = truth.with_channel(beams.whitened(channel)[:, 0])
        exact = beams.behind(station.new_design(whitened, is_whitened=True), whitened)
        rows["analog beams that are held from old sweeps"] = at_the_best_mcs(exact)

    adapted = adapt_receivers(decision.design_for_array(), truth)
    best = select_mcs(adapted, truth, table=table)
    rows["a forecast from old, noisy soundings"] = throughput_of(adapted, best)

    if not setup.distortion.is_zero:
        adapted, distorted = _on_the_hardware(setup, decision.design_for_array(), truth, chunk.seed)
        best = select_mcs(adapted, distorted, table=table)
        rows["the hardware's distortion"] = throughput_of(adapted, best)

    sent = decision.mcs.at(settings["margin_db"])
    decodes = sent.bits_per_symbol() <= SentMCS(best.qam, best.code_rate).bits_per_symbol()
    as_chosen = throughput_of(adapted, best._replace(qam=sent.qam, code_rate=sent.code_rate * decodes))
    rows["the MCS chosen from that forecast"] = as_chosen

    data_share = slot_for(setup, settings).num_data_symbols / setup.link._elements()
    rows["the time that the pilots take"] = as_chosen * data_share
    if setup.airtime:
        rows["the time that the soundings take"] = as_chosen * data_share * (1 - setup.airtime)
    return {name: by_subcarrier.sum(-1).mean(-1).double() for name, by_subcarrier in rows.items()}


def _on_the_hardware(setup: Setup, design: Design, truth: CSI, seed: int) -> tuple[Design, CSI]:
    """With the calibration error as it is drawn, the other distortions as noise, and receivers that adapt to both."""
    hardware = setup.link._hardware()
    drops, *_, tx_antennas = truth.channel.shape
    ones = truth.channel.new_ones(drops, 1, tx_antennas, 1, 1)
    generator = Generators.from_seed(seed).calibration
    gains = with_calibration_error(ones, hardware.calibration_db, hardware.calibration_deg, generator)
    downlink = truth.with_channel(truth.channel * gains.view(drops, 1, 1, 1, tx_antennas))
    calibrated = hardware._replace(calibration_db=0.0, calibration_deg=0.0)
    others = Distortion(calibrated, setup.array, setup.usual_phase_pilots, setup.own_specification.distortion)
    design, distorted = others.as_noise(design, downlink)
    return adapt_receivers(design, distorted), distorted
