"""One cell over many slots: proportional fairness, user selection and outer-loop link adaptation, on Sionna's UMi.

Ten users with two streams each share eight RF chains. In each slot the base station designs from a noisy sounding that
is 2 ms old, with each user weighted by the inverse of its mean throughput. The rate objective then picks whom to serve.
Every resource block has its own precoder, and each user learns one filter for all of them from pilots. Sionna's outer
loop picks the MCS, and its PHY abstraction says which blocks arrive.

python examples/sionna_cell.py --out results
"""

import argparse
from pathlib import Path

import sionna.phy
import torch
from matplotlib.figure import Figure
from sionna.phy import channel
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.nr.utils import decode_mcs_index
from sionna.sys import EESM, OuterLoopLinkAdaptation, PHYAbstraction
from torch import Tensor
from tqdm import tqdm

import thp_torch as thp

SYSTEM = thp.System(users=10, tx_chains=8)
CARRIER_HZ = 28e9
SPACING_HZ = 120e3
INTERVAL_MS = 2.0
SPEED_KMH = 3.0
BLOCKS = 4  # resource blocks of 12 subcarriers, each with one sample of the channel
# the pilots fill one OFDM symbol
SYMBOLS = 14
DATA_SYMBOLS = 13
PILOTS = 48
# the blocks are a part of a carrier of 100 MHz
POWER_DBM = 35.0
CARRIER_SUBCARRIERS = 792
NOISE_FIGURE_DB = 9.0
SOUNDING_NOISE = 0.1  # of each user's own root mean square gain
MEMORY = 0.9  # of the mean throughput, from slot to slot
NR = {"mcs_table_index": 2, "mcs_category": 1}  # the downlink, up to 256-QAM
SIDES: dict[str, bool | str] = {"THP, auto": "auto", "linear": False}


def watts(dbm: float) -> float:
    return float(10 ** ((dbm - 30) / 10))


POWER = watts(POWER_DBM) / CARRIER_SUBCARRIERS
NOISE_STD = (watts(-174 + NOISE_FIGURE_DB) * SPACING_HZ) ** 0.5


def drop(slots: int) -> Tensor:
    """One placement of outdoor users, with path loss and shadowing: [slots + 1, blocks, users, rx, tx]."""
    user = PanelArray(2, 4, "single", "V", "omni", CARRIER_HZ)
    base = PanelArray(4, 8, "single", "V", "38.901", CARRIER_HZ)
    model = UMi(CARRIER_HZ, "low", user, base, "downlink")
    speeds = dict.fromkeys(("min_ut_velocity", "max_ut_velocity"), SPEED_KMH / 3.6)
    model.set_topology(*channel.gen_single_sector_topology(1, SYSTEM.users, "umi", indoor_probability=0.0, **speeds))
    frequencies = channel.subcarrier_frequencies(BLOCKS, 12 * SPACING_HZ)
    return thp.from_sionna(channel.cir_to_ofdm_channel(frequencies, *model(slots + 1, 1e3 / INTERVAL_MS)))[0]


def on_every_element(design: thp.Design, csi: thp.CSI) -> Tensor:
    """Each stream's SINR as Sionna takes it: [drops, data symbols, subcarriers, users, streams]."""
    sinr = thp.effective_sinr(design, csi, layout="sionna")
    return sinr.repeat_interleave(12, -3).expand(-1, DATA_SYMBOLS, -1, -1, -1)


def run_cell(channels: Tensor, name: str, abstraction: PHYAbstraction) -> tuple[Tensor, float]:
    """Each user's bit/s/Hz [drops, users], and the share of the blocks that were lost."""
    drops = channels.shape[0]
    slots = channels.shape[1] - 1
    precoder = thp.Accelerated(SYSTEM, 25, objective="rate", feedback=SIDES[name], rx_subband=BLOCKS)
    outer_loop = OuterLoopLinkAdaptation(abstraction, SYSTEM.users, batch_size=drops)
    combined = EESM()
    error_std = SOUNDING_NOISE * channels.abs().square().mean((1, 2, 4, 5)).sqrt()[:, None]
    noise = torch.Generator().manual_seed(0)  # both sides get the same soundings
    mean = torch.ones(drops, SYSTEM.users)
    total = torch.zeros(drops, SYSTEM.users)
    mcs = torch.full(mean.shape, 10, dtype=torch.int32)
    harq = torch.full(mean.shape, -1, dtype=torch.int32)
    outcomes = []
    for slot in tqdm(range(slots), name, unit="slot"):
        old = thp.CSI(channels[:, slot], POWER, NOISE_STD, error_std, wideband=True)
        known = old.with_channel(old.sample_channel(noise))
        truth = old.with_channel(channels[:, slot + 1], error_std=0)
        design = precoder(known, weights=1 / (mean + 1e-3))

        expected = on_every_element(design.with_qam(qam_of(mcs)), known)
        elements = (expected > 0).sum((1, 2, 4))
        mcs = outer_loop(elements, harq, combined(expected, mcs_index=mcs, **NR), **NR)

        sent = thp.adapt_receivers(thp.back_off(design.with_qam(qam_of(mcs))), truth, PILOTS, generator=noise)
        bits, harq, *_ = abstraction(mcs, sinr=on_every_element(sent, truth), **NR)
        delivered = bits / (SYMBOLS * 12 * BLOCKS)
        mean = MEMORY * mean + (1 - MEMORY) * delivered
        total = total + delivered
        outcomes.append(harq[harq >= 0])
    return total / slots, 1 - float(torch.cat(outcomes).float().mean())


def qam_of(mcs: Tensor) -> Tensor:
    bits_per_symbol, _ = decode_mcs_index(mcs, NR["mcs_table_index"], is_pusch=False)
    return 2**bits_per_symbol


@torch.no_grad()
def main(arguments: list[str] | None = None) -> dict[str, Tensor]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drops", type=int, default=10)
    parser.add_argument("--slots", type=int, default=100, help="that are simulated, one in every 2 ms")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args(arguments)
    sionna.phy.config.seed = 1
    channels = torch.stack([drop(options.slots) for _ in tqdm(range(options.drops), "Channels", unit="drop")])
    abstraction = PHYAbstraction()
    results = {}
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    panel = figure.subplots()
    for name, color in zip(SIDES, ("#d55e00", "#0072b2"), strict=True):
        results[name], lost = run_cell(channels, name, abstraction)
        users = results[name].flatten()
        print(
            f"{name}: the cell carries {results[name].sum(-1).mean():.1f} bit/s/Hz; the median user "
            f"{users.median():.2f}, and the 5th percentile {users.quantile(0.05):.2f}. {lost:.0%} of the blocks are "
            "lost."
        )
        panel.ecdf(users, label=name, color=color)
    panel.set(xlabel="A user's throughput (bit/s/Hz)", ylabel="Share of the users below it", xlim=0)
    panel.set_title(f"{SYSTEM.users} users on {SYSTEM.tx_chains} RF chains, in {options.drops} drops")
    panel.grid(alpha=0.25)
    panel.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "sionna-cell.png", dpi=110)
    print(f"Wrote {options.out / 'sionna-cell.png'}.")
    return results


if __name__ == "__main__":
    main()
