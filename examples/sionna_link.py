"""Delivered throughput on a real link: 5G LDPC over OFDM on the 3GPP UMi channel at 28 GHz, with users that walk.

The base station has eight noisy soundings, the last of them 2 ms old. From their forecast it designs a precoder for
each subband, and picks each user's MCS. Users learn their filters from pilots, which count as overhead. Each side's
streams, pilots, filter and margin for the MCS are tuned on other drops than those it is judged on.

python examples/sionna_link.py --out results
"""

import argparse
import math
import multiprocessing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import sionna.phy
import torch
from matplotlib.figure import Figure
from sionna.phy import channel
from sionna.phy.channel.tr38901 import PanelArray, RMa, UMa, UMi
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import rzf_precoding_matrix
from sionna.phy.ofdm import ResourceGrid
from torch import Tensor
from tqdm import tqdm

import thp_torch as thp

SYSTEM = thp.System()
CARRIER_HZ, SPACING_HZ, SYMBOLS, SLOT_MS = 28e9, 120e3, 14, 0.125
FFT_SIZE, SUBBAND = 56, 24  # 48 subcarriers in use: two groups of two resource blocks
GRID = ResourceGrid(SYMBOLS, FFT_SIZE, SPACING_HZ, num_guard_carriers=(3, 4), dc_null=True)
SOUNDINGS, INTERVAL_MS, SOUNDING_NOISE, SPEED_KMH = 8, 2.0, 0.1, 3.0
LOWEST_CODE_RATE = 308 / 1024  # of the MCS that Sionna's LDPC encoder takes
DROPS_AT_ONCE = 16
SIDES = ("THP", "THP, auto", "linear", "WMMSE, digital", "RZF, digital")
FIRST_SETTINGS = {"degree": 2, "chains": 2, "pilots": 48, "margin_db": 3.0}
CHOICES = {
    "degree": (1, 2, 3),
    "chains": (2, 3, 4, 8),
    "pilots": (16, 24, 32, 40, 48, 72),
    "margin_db": (0, 1.5, 3, 4.5, 6, 8),
}


def umi_channels(
    drops: int,
    subcarriers: int,
    scenario: str = "umi",
    *,
    times: int = 1,
    interval_ms: float = 1,
    speed_kmh: float = 0,
    spacing_hz: float = SPACING_HZ,
    hotspot_m: float | None = None,
) -> Tensor:
    """h_freq for outdoor users of one sector, each link at unit mean gain. `scenario` is umi, uma or rma.

    With `hotspot_m` the users stand in a square of that side, in sight of the base station.
    """
    user = PanelArray(2, 4, "single", "V", "omni", CARRIER_HZ)
    base = PanelArray(4, 8, "single", "V", "38.901", CARRIER_HZ)
    losses = {"enable_pathloss": False, "enable_shadow_fading": False}
    if scenario == "rma":
        model = RMa(CARRIER_HZ, user, base, "downlink", **losses)
    else:
        model = {"umi": UMi, "uma": UMa}[scenario](CARRIER_HZ, "low", user, base, "downlink", **losses)
    speeds = dict.fromkeys(("min_ut_velocity", "max_ut_velocity"), speed_kmh / 3.6) if speed_kmh else {}
    places, *others = channel.gen_single_sector_topology(
        drops, SYSTEM.users, scenario, indoor_probability=0.0, **speeds
    )
    if hotspot_m is None:
        model.set_topology(places, *others)
    else:
        offsets = torch.rand(places.shape, generator=sionna.phy.config.torch_rng()) - 0.5
        model.set_topology(places[:, :1] + offsets * torch.tensor([hotspot_m, hotspot_m, 0]), *others, los=True)
    frequencies = channel.subcarrier_frequencies(subcarriers, spacing_hz)
    return channel.cir_to_ofdm_channel(frequencies, *model(times, 1e3 / interval_ms), normalize=True)


class Drops(NamedTuple):
    """Some placements of the users."""

    forecast: thp.CSI  # all that the base station knows
    slot: Tensor  # h_freq over the OFDM symbols of the slot that is sent


def drawn(count: int, seed: int, hotspot_m: float | None = None, speed_kmh: float = SPEED_KMH) -> Drops:
    """The channel is drawn at the slot's two ends, and is a straight line between them."""
    ends = []
    for offset_ms in (-SLOT_MS / 2, SLOT_MS / 2):
        sionna.phy.config.seed = seed
        interval_ms = INTERVAL_MS + offset_ms / SOUNDINGS
        ends.append(
            umi_channels(
                count, FFT_SIZE, times=SOUNDINGS + 1, interval_ms=interval_ms, speed_kmh=speed_kmh, hotspot_m=hotspot_m
            )
        )
    history = thp.from_sionna((ends[0] + ends[1]) / 2)[:, :SOUNDINGS, GRID.effective_subcarrier_ind]
    exact = thp.CSI(history, error_std=SOUNDING_NOISE, wideband=True)
    soundings = exact.with_channel(exact.sample_channel(torch.Generator().manual_seed(seed)))
    first, last = (each[..., -1:, :] for each in ends)
    return Drops(thp.forecast(soundings), first + torch.linspace(0, 1, SYMBOLS)[:, None] * (last - first))


class RZF(thp.Precoder):
    """Sionna's regularised zero-forcing, on each user's strongest directions over a subband."""

    subband = SUBBAND

    def __init__(self, system: thp.System, loading: float) -> None:
        super().__init__(system)
        self.loading = loading  # over the usual one; more allows for the change within a subband

    def design(self, csi: thp.CSI) -> thp.Design:
        stacked = csi.channel.unflatten(1, (-1, SUBBAND)).transpose(2, 3).flatten(3, 4) / math.sqrt(SUBBAND)
        _, gains, directions = torch.linalg.svd(stacked, full_matrices=False)
        rows = (gains[..., None] * directions)[..., : self.system.user_streams[0], :].flatten(2, 3)
        noise = (csi.noise_std.square() / csi.power[..., None] + csi.error_std.square()).mean((1, 2))
        beams = rzf_precoding_matrix(rows, self.loading * rows.shape[-2] * noise[:, None].expand(rows.shape[:2]))
        return replace(thp.Design.from_matrices(csi, beams.repeat_interleave(SUBBAND, 1)), subband=SUBBAND)


def precoder_of(side: str, streams: int, loading: float = 1, subband: int = SUBBAND) -> thp.Precoder:
    system = replace(SYSTEM, streams=streams)
    if side.startswith("RZF"):
        return RZF(system, loading)
    if side.startswith("WMMSE"):
        return thp.precoder("wmmse", system, iterations=50, subband=subband)
    feedback: bool | str = "auto" if side.endswith("auto") else side == "THP"
    return thp.Accelerated(system, 60, objective="rate", feedback=feedback, subband=subband)


class Slots:
    """One precoder's designs for some drops, at one SNR: a subcarrier's power over the noise."""

    def __init__(self, precoder: thp.Precoder, drops: Drops, snr_db: float) -> None:
        self.precoder, self.drops, self.no = precoder, drops, 10 ** (-snr_db / 10)
        link = self.link(pilots=48)
        self.known, self.truth = (
            link.csi(each, self.no) for each in (drops.forecast, drops.slot.mean(-2, keepdim=True))
        )
        self.design = precoder(self.known)
        self.mcs = cache(lambda margin_db: thp.select_mcs(self.design, self.known, margin_db=margin_db))

    def link(self, pilots: int) -> thp.SionnaPrecoder:
        return thp.SionnaPrecoder(self.precoder, power=1.0, resource_grid=GRID, pilots=pilots)

    def delivered(self, margin_db: float, pilots: int, degree: int, chains: int, coded: bool) -> Tensor:
        """Each drop's bit/s/Hz. If not `coded`, the information in the LLRs stands in for the decoder.

        A digital user keeps only its best `chains` combinations of antennas, as each costs taps that pilots must pay
        for.
        """
        link, mcs = self.link(pilots), self.mcs(margin_db)
        design, block_symbols = self.design.with_qam(mcs.qam), SYMBOLS * SUBBAND - pilots
        carries = link.carries(design)[:, 0].unflatten(1, (SYSTEM.users, -1))
        bits = torch.randint(
            2, (*carries.shape[:-1], link.num_data_symbols * thp.QAM(design.qam).bits_per_symbol)
        ).float()
        users = [
            Codewords(drop, user, carries[drop, user], mcs, block_symbols)
            for drop, user in carries.any((-2, -1)).nonzero().tolist()
        ]
        for each in users if coded else ():
            each.encode_into(bits)
        grid, control = link.send(design, bits.flatten(1, 2)[:, None])
        if design.rx_analog.shape[-2] > chains:
            directions = torch.linalg.svd(design.rx_digital.transpose(1, 2).flatten(2, 3), full_matrices=False).Vh
            control = control._replace(rx_analog=directions[..., :chains, :])
        received = channel.ApplyOFDMChannel()(grid, self.drops.slot, self.no)
        llrs = link.make_receiver(degree)(received, control).view_as(bits)
        total = torch.zeros(len(bits))
        for each in users:
            total[each.drop] += each.decoded_bits(llrs) if coded else each.expected_bits(llrs, bits)
        return total / (SYMBOLS * GRID.num_effective_subcarriers)


@cache
def ldpc(k: int, n: int, bits_per_symbol: int) -> tuple[LDPC5GEncoder, LDPC5GDecoder]:
    encoder = LDPC5GEncoder(k, n, bits_per_symbol)
    return encoder, LDPC5GDecoder(encoder)


class Codewords:
    """One user's code blocks in one slot, each scattered over all of its streams and subbands."""

    def __init__(self, drop: int, user: int, carries: Tensor, mcs: Any, block_symbols: int) -> None:
        self.drop, self.user, self.width = drop, user, thp.QAM(int(mcs.qam[drop, user])).bits_per_symbol
        self.n = block_symbols * self.width
        self.k = int(max(float(mcs.code_rate[drop, user]), LOWEST_CODE_RATE) * self.n)
        places = carries.nonzero()
        streams, symbols = places[torch.randperm(len(places))].view(-1, block_symbols, 2).unbind(-1)
        self.streams = streams.repeat_interleave(self.width, -1)
        self.columns = (symbols[..., None] * self.width + torch.arange(self.width)).flatten(1)
        self.data = torch.randint(2, (len(streams), self.k)).float()

    def encode_into(self, bits: Tensor) -> None:
        bits[self.drop, self.user, self.streams, self.columns] = ldpc(self.k, self.n, self.width)[0](self.data)

    def decoded_bits(self, llrs: Tensor) -> Tensor:
        """Those of the blocks that came through whole."""
        decoded = ldpc(self.k, self.n, self.width)[1](llrs[self.drop, self.user, self.streams, self.columns])
        return self.k * (decoded == self.data).all(-1).sum()

    def expected_bits(self, llrs: Tensor, bits: Tensor) -> Tensor:
        """Half the blocks come through where the bits' information is about 0.04 above the code rate."""
        information = thp.achievable_rate(*(x[self.drop, self.user, self.streams, self.columns] for x in (llrs, bits)))
        return self.k * torch.sigmoid((information - self.k / self.n - 0.04) / 0.01).sum()


def tuned(side: str, drops: Drops, snr_db: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """The side's best precoder and link, by trying the settings one at a time."""
    found = []
    for form in [{"streams": s, "loading": x} for s in (2, 1) for x in ((1, 10) if side.startswith("RZF") else (1,))]:
        slots, best = Slots(precoder_of(side, **form), drops, snr_db), FIRST_SETTINGS
        score = cache(lambda slots=slots, **settings: float(slots.delivered(**settings, coded=False).mean()))
        for name in CHOICES:
            best = max(
                (best | {name: value} for value in CHOICES[name] if fits(side, best | {name: value})),
                key=lambda settings: score(**settings),
            )
        found.append((score(**best), form, best))
    return max(found, key=lambda each: each[0])[1:]


def fits(side: str, settings: dict[str, Any]) -> bool:
    """Whether there are pilots enough for the filter's taps. THP's first filter has only a quarter of them."""
    taps = (settings["degree"] + 1) * settings["chains"]
    if settings["chains"] != SYSTEM.rx_chains and not side.endswith("digital"):
        return False
    return bool(settings["pilots"] >= (taps + 2) * (4 if side.startswith("THP") else 1))


def steps_to_the_real_link(side: str, slots: Slots, settings: dict[str, Any]) -> dict[str, Tensor]:
    """Each drop's bit/s/Hz, as one ideal after another is given up."""
    truth, streams = slots.truth, slots.precoder.system.user_streams[0]
    free, shared = precoder_of(side, streams, subband=1)(truth), slots.precoder(truth)
    adapted, chosen = thp.adapt_receivers(slots.design, truth), slots.mcs(settings["margin_db"])

    def at_best_mcs(design: thp.Design) -> Tensor:
        return sent(design, thp.select_mcs(design, truth)).sum(-1)

    def sent(design: thp.Design, mcs: Any) -> Tensor:
        return design.active.unflatten(-1, (SYSTEM.users, -1)).sum(-1).float().mean(1) * mcs.qam.log2() * mcs.code_rate

    blind = (sent(adapted, chosen) * (chosen.number <= thp.select_mcs(adapted, truth).number)).sum(-1)
    return {
        "ideal: Gaussian inputs, exact CSI": thp.rate(free, truth).sum(-1).mean(-1),
        "NR's codes and QAMs": at_best_mcs(free),
        "subbands": at_best_mcs(shared),
        "a forecast from old, noisy soundings": at_best_mcs(adapted),
        "the MCS chosen from that forecast": blind,
        "the time that pilots take": blind * (1 - settings["pilots"] / (SYMBOLS * SUBBAND)),
    }


@torch.no_grad()
def measured(tuning: Drops, tests: list[Drops], table_db: float, point: tuple[str, float]) -> dict[str, Any]:
    """One side at one SNR."""
    side, snr_db = point
    sionna.phy.config.seed = 0
    form, settings = tuned(side, tuning, snr_db)
    rows = []
    for drops in tests:
        slots = Slots(precoder_of(side, **form), drops, snr_db)
        steps = steps_to_the_real_link(side, slots, settings) if snr_db == table_db and "digital" not in side else {}
        rows.append(steps | {"delivered": slots.delivered(**settings, coded=True)})
    return {"settings": form | settings} | {name: torch.cat([row[name] for row in rows]).tolist() for name in rows[0]}


def mean_and_interval(values: Tensor) -> tuple[float, float]:
    """The mean over the drops, and half the width of its 95 % interval."""
    return float(values.mean()), 1.96 * float(values.std()) / math.sqrt(len(values))


def report(results: dict[tuple[str, float], dict[str, Any]], snrs_db: list[float], out: Path) -> None:
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    panel = figure.subplots(
        subplot_kw={"xlabel": "SNR (dB)", "ylabel": "Delivered throughput of four users (bit/s/Hz)"}
    )
    print(f"{'side':16}{'SNR':>4}{'delivered':>14}{'over linear':>16}  its settings")
    for side, color, marker in zip(SIDES, ("C1", "C3", "C0", "C2", "C7"), "osD^v", strict=True):
        if (side, snrs_db[0]) not in results:
            continue
        curve = []
        for snr_db in snrs_db:
            own, linear = (torch.tensor(results[name, snr_db]["delivered"]) for name in (side, "linear"))
            curve.append(mean_and_interval(own))
            numbers = "{:8.1f} ± {:3.1f}{:+10.1f} ± {:3.1f}".format(*curve[-1], *mean_and_interval(own - linear))
            print(f"{side:16}{snr_db:4g}{numbers}  {results[side, snr_db]['settings']}")
        means, widths = zip(*curve, strict=True)
        style = "--" if side.endswith("digital") else "-"
        label = side if side.endswith("digital") else f"{side} (hybrid, 8 RF chains)"
        panel.errorbar(snrs_db, means, widths, color=color, marker=marker, linestyle=style, capsize=3, label=label)
    for (side, snr_db), found in results.items():
        if len(found) > 2:
            print(f"\n{side} at {snr_db:g} dB, step by step:")
            print(*(f"  {name:40}{sum(v) / len(v):6.1f}" for name, v in found.items() if name != "settings"), sep="\n")
    panel.set(title="A coded link on UMi: old CSI, subbands and pilots\nBars are 95 % intervals over the drops", ylim=0)
    panel.grid(alpha=0.25)
    panel.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "sionna-link.png", dpi=110)
    print(f"\nWrote {out / 'sionna-link.png'}.")


def main(arguments: list[str] | None = None) -> dict[tuple[str, float], dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drops", type=int, default=48)
    parser.add_argument("--tuning-drops", type=int, default=16)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[0, 10, 20, 30])
    parser.add_argument("--table-db", type=float, default=20, help="the SNR of the step-by-step table")
    parser.add_argument("--speed-kmh", type=float, default=SPEED_KMH, help="of the users")
    parser.add_argument("--hotspot-m", type=float, help="crowd the users into a square of this side, in line of sight")
    parser.add_argument("--hybrid-only", action="store_true", help="leave out the two digital baselines")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args(arguments)
    starts = range(0, options.drops, DROPS_AT_ONCE)
    tests = [
        drawn(min(DROPS_AT_ONCE, options.drops - start), 2 + start, options.hotspot_m, options.speed_kmh)
        for start in tqdm(starts, "Channels")
    ]
    work = partial(
        measured, drawn(options.tuning_drops, 1, options.hotspot_m, options.speed_kmh), tests, options.table_db
    )
    points = [(side, snr_db) for snr_db in options.snr_db for side in SIDES[: 3 if options.hybrid_only else None]]
    if options.processes == 1:
        found = [work(point) for point in tqdm(points, "Links")]
    else:
        with multiprocessing.get_context("spawn").Pool(options.processes, torch.set_num_threads, (1,)) as pool:
            found = list(tqdm(pool.imap(work, points), "Links", len(points)))
    results = dict(zip(points, found, strict=True))
    report(results, options.snr_db, options.out)
    return results


if __name__ == "__main__":
    main()
