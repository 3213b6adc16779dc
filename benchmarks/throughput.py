"""`thp.throughput` and the link adapter on a coded link. Prints results of docs/throughput.md; it needs Sionna.

python -m benchmarks.throughput [code_gaps] [against_ldpc] [adapter] [baselines]
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq, minimize
from scipy.special import log_ndtr
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import thp_torch as thp
from benchmarks.common import PAPER, fresh, run_parts
from thp_torch.link.information import bit_information
from thp_torch.link.mcs import needed_information
from thp_torch.studies.measure import Z_95
from thp_torch.studies.report import table

CODED_BITS = 2400
BLOCKS = 160
SCHEMES = [(4, 308), (4, 602), (16, 378), (16, 658), (64, 466), (64, 719), (64, 873), (256, 754), (256, 948)]
LOW_MIDDLE_HIGH = {2: (4, 308), 13: (64, 567), 25: (256, 885)}  # by their index in table 2
ADAPTER_CASES: dict[str, dict[str, Any]] = {
    "UMi": {"snr_db": [0, 10, 20, 30]},
    "UMa": {"channels": "uma", "snr_db": 20},
    "8 single-antenna users": {"system": {"users": 8, "rx_antennas": 1}, "snr_db": 20},
}


def crossing_db(is_lost: Callable[[Tensor], Tensor], middle_db: float) -> float:
    """The SNR of a block error rate of 0.1. Each block is sent at its own SNR, and a probit curve is fitted to all."""
    snr_db = middle_db + torch.linspace(-1.5, 0.7, BLOCKS)
    signs = 1 - 2 * is_lost(snr_db).double().numpy()
    offsets = snr_db.numpy() - middle_db
    fit = minimize(
        lambda x: -log_ndtr(signs * (offsets - x[0]) / np.exp(x[1])).sum(), [0, -1.5], bounds=[(-2, 2), (-4, 0)]
    )
    return float(middle_db + fit.x[0] + 1.2816 * np.exp(fit.x[1]))


def lost_blocks(qam: int, code_rate: float, llrs_of: Callable[[Tensor], Tensor]) -> Tensor:
    encoder = LDPC5GEncoder(int(code_rate * CODED_BITS), CODED_BITS, round(math.log2(qam)))
    bits = torch.randint(2, (BLOCKS, encoder.k)).float()
    return (LDPC5GDecoder(encoder)(llrs_of(encoder(bits))) != bits).any(-1)


def gaussian_link(qam: int, rate: float) -> list[str]:
    def information(snr_db: float) -> float:
        return bit_information(qam, torch.tensor(10 ** (snr_db / 10))).item()

    def is_lost(snr_db: Tensor) -> Tensor:
        def llrs_of(bits: Tensor) -> Tensor:
            symbols = thp.QAM(qam).map_bits(bits)
            variance = 10 ** (-snr_db / 10)
            return thp.Demapper(qam, modulo=False)(
                symbols + variance.sqrt()[:, None] * torch.randn_like(symbols), variance
            )

        return lost_blocks(qam, rate, llrs_of)

    needed = needed_information(torch.tensor(qam), torch.tensor(rate)).item()
    model_db = brentq(lambda snr_db: information(snr_db) - needed, -15, 40)
    counted_db = crossing_db(is_lost, model_db)
    return [f"{counted_db:.2f}", f"{model_db:.2f}", f"{information(counted_db) - rate:.3f}"]


def code_gaps() -> str:
    rows = {f"{qam}-QAM, {rate}/1024": gaussian_link(qam, rate / 1024) for qam, rate in SCHEMES}
    return table("A plain link", ["counted dB", "model dB", "information over the rate"], rows)


def coded_link(channel: Tensor, feedback: bool | str, number: int) -> float:
    """The SNR at which the first user's blocks really get through, less that from which it is given this MCS."""
    qam, rate = LOW_MIDDLE_HIGH[number]
    precoder = thp.Accelerated(PAPER, 60, feedback=feedback)

    def surplus(snr_db: float) -> float:
        csi = thp.CSI.from_snr(channel, snr_db)
        return thp.select_mcs(precoder(csi), csi).number[0].item() - number + 0.5

    model_db = brentq(surplus, -25, 45, xtol=0.01) + 0.01
    csi = thp.CSI.from_snr(channel, model_db)
    design = precoder(csi)
    others = thp.select_mcs(design, csi).qam[1:].tolist()
    design = thp.back_off(design.with_qam([qam, *others]))

    def is_lost(snr_db: Tensor) -> Tensor:
        noisy = thp.CSI(channel.expand(BLOCKS, -1, -1, -1), csi.power, 10 ** ((model_db - snr_db) / 20))

        def llrs_of(own: Tensor) -> Tensor:
            width = round(math.log2(qam))
            bits = torch.randint(2, (BLOCKS, 8, CODED_BITS // 2 // width * round(math.log2(design.qam))))
            bits[:, :2, : CODED_BITS // 2] = own.unflatten(-1, (-1, 2, width)).transpose(1, 2).flatten(2)
            received = thp.propagate(noisy, thp.Transmitter()(design, thp.map_bits(design, bits)))
            llrs = thp.Demapper.for_design(design)(
                thp.Receiver()(design, received), *thp.equivalent_channel(design, noisy)
            )
            return llrs[:, :2, : CODED_BITS // 2].unflatten(-1, (-1, width)).transpose(1, 2).flatten(1)

        return lost_blocks(qam, rate / 1024, llrs_of)

    return crossing_db(is_lost, model_db) - model_db


def against_ldpc() -> str:
    channels = fresh(thp.Scenario(), 4)
    rows = {
        f"{side}, MCS {number}": [f"{coded_link(channel, feedback, number):+.2f}" for channel in channels]
        for side, feedback in (("THP", True), ("linear", False))
        for number in LOW_MIDDLE_HIGH
    }
    return table("Counted SNR less the foretold, in dB", [f"channel {k}" for k in range(len(channels))], rows)


def adapter() -> str:
    """The shipped LinkAdapter against the best single margin, for `unfolded-link` and users at 0 to 10 km/h."""
    rows = {}
    for case, arguments in ADAPTER_CASES.items():
        schemes = {"single": "unfolded-link", "adapted": thp.Scheme("unfolded-link", adapter="link-adapter")}
        results = thp.simulate(
            schemes, drops=96, link={"speed_kmh": (0, 10)}, settings={"degree": 0}, verbose=False, **arguments
        )
        single, adapted = results.values()
        for snr_db in single:
            before, after = (np.array(each[snr_db].each_drop) for each in (single, adapted))
            gains = 100 * (after - before) / before.mean()
            gain = f"{gains.mean():+.1f} ± {Z_95 * gains.std(ddof=1) / len(gains) ** 0.5:.1f} %"
            rows[f"{case}, {snr_db:g} dB"] = [f"{before.mean():.1f}", f"{after.mean():.1f}", gain]
    return table("Delivered bit/s/Hz", ["one margin", "the adapter", "gain"], rows)


def baselines() -> str:
    """Those that the config `snr` leaves out, on its drops at 20 dB; and one network in two forms."""
    network = thp.precoder("unfolded-rate", PAPER)
    for_the_link: dict[str, Any] = {"objective": "throughput", "rx_subband": 48, "feedback": "auto", "iterations": 24}
    methods = {
        "wmmse": "wmmse",
        "bcd": thp.Scheme("bcd", settings={"streams": 2}),
        "sionna-rzf": "sionna-rzf",
        "unfolded-rate as a module": network,
        "its beams with our digital stage": thp.precoder("separate", PAPER, analog=network, **for_the_link),
    }
    return str(thp.simulate(methods, snr_db=20, drops=96, tuning_drops=32, verbose=False))


if __name__ == "__main__":
    run_parts(__doc__, code_gaps, against_ldpc, adapter, baselines)
