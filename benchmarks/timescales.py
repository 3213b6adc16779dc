"""Held beams. Prints results of docs/timescales.md.

python -m benchmarks.timescales
"""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

import thp_torch as thp
from benchmarks.common import PAPER, TEST_STREAM, run_parts
from thp_torch.channels.scenarios import LIGHT_SPEED, USUAL_CARRIER_HZ, seeded
from thp_torch.studies.report import table
from thp_torch.timescale.beam_fit import fit_beams

Beams = tuple[Tensor, Tensor]
UMI = thp.Scenario(model="umi", subcarriers=48, spacing_hz=120e3)
WALKING_HZ = 3 / 3.6 * USUAL_CARRIER_HZ / LIGHT_SPEED
CHUNKS = 4
DROPS_IN_CHUNK = 12
MOST_SWEEPS = 32
SWEEP_INTERVAL_MS = 20.0
SLOTS_MS = (20.0, 28.0, 36.0)  # after the last sweep
SOUNDING_NOISE_AT_0_DB = 3.2
SLOT_ERROR_STD = {0: 0.55, 20: 0.1}  # about that of the forecast behind the beams, at each SNR in dB
FRAMES = 40
TEST_SLOTS = 24
SUPER_FRAMES = 16


def beams() -> str:
    """The sum rate on later channels, behind beams that were found in different ways."""
    times_ms = [-SWEEP_INTERVAL_MS * back for back in reversed(range(MOST_SWEEPS))] + list(SLOTS_MS)
    columns = [(snr_db, feedback) for snr_db in SLOT_ERROR_STD for feedback in (True, False)]
    rates: dict[str, dict[tuple[int, bool], list[Tensor]]] = {}
    seconds: dict[str, float] = {}
    for chunk in range(CHUNKS):
        generator = seeded(TEST_STREAM, chunk)
        history = UMI.history(DROPS_IN_CHUNK, generator, times_ms, WALKING_HZ)
        for snr_db, feedback in columns:
            noise = SOUNDING_NOISE_AT_0_DB * 10 ** (-snr_db / 20)
            exact = thp.CSI.from_snr(history[:, :MOST_SWEEPS], snr_db, noise, wideband=True)
            sweeps = exact.with_channel(exact.sample_channel(generator))
            later = history[:, MOST_SWEEPS:, 3::6].flatten(1, 2)
            slots = thp.CSI.from_snr(later, snr_db, SLOT_ERROR_STD[snr_db], wideband=True)
            solver = thp.Accelerated(PAPER, 20, objective="rate", feedback=feedback)
            for name, find in _ways(sweeps, slots, solver).items():
                began = time.process_time()
                analog = find()
                seconds[name] = seconds.get(name, 0.0) + time.process_time() - began
                design = thp.TwoTimescale(PAPER, slots, solver, analog=analog)(slots)
                found = rates.setdefault(name, {}).setdefault((snr_db, feedback), [])
                found.append(thp.rate(design, slots).sum(-1).mean(-1))
    calls = CHUNKS * DROPS_IN_CHUNK * len(columns)
    rows = {
        name: [*(f"{torch.cat(row[column]).mean():.1f}" for column in columns), f"{1e3 * seconds[name] / calls:.0f}"]
        for name, row in rates.items()
    }
    headings = [f"{'THP' if feedback else 'linear'}, {snr_db} dB" for snr_db, feedback in columns]
    return table("Sum rate behind held beams", [*headings, "ms of CPU for a drop"], rows)


def _ways(sweeps: thp.CSI, slots: thp.CSI, solver: thp.Accelerated) -> dict[str, Callable[[], Beams]]:
    def fitted(count: int, **options: Any) -> Beams:
        return fit_beams(PAPER, sweeps[:, -count:], feedback=solver.feedback, **options)

    def matched() -> Beams:
        return thp.TwoTimescale(PAPER, thp.CSI(sweeps.channel[:, -8:].flatten(1, 2), wideband=True)).analog()

    def designed_for_the_slots() -> Beams:
        design = solver(slots)
        return design.tx_analog[:, 0], design.rx_analog[:, 0]

    return {
        "matched to 8 noisy sweeps": matched,
        "fitted to 1 sweep": lambda: fitted(1),
        "fitted to 8 sweeps, without TOSCA's steps": lambda: fitted(8, steps=0),
        "fitted to 8 sweeps": lambda: fitted(8),
        "fitted to 32 sweeps": lambda: fitted(MOST_SWEEPS),
        "designed for the later channels themselves": designed_for_the_slots,
    }


def steps() -> str:
    """By how much the updates improve each objective on new slots, with the paper's fixed τ and with "auto"."""
    columns = [(snr_db, tau) for snr_db in (-10, 30) for tau in (0.01, "auto")]
    cases: dict[str, dict[str, Any]] = {name: {"objective": name} for name in ("mse", "rate", "fair", "throughput")}
    cases["rate, linear"] = {"objective": "rate", "feedback": False}
    rows = {name: [_gain(snr_db, tau, options) for snr_db, tau in columns] for name, options in cases.items()}
    return table(f"Gain after {FRAMES} frames", [f"{snr_db} dB, τ = {tau}" for snr_db, tau in columns], rows)


def _gain(snr_db: float, tau: float | str, options: dict[str, Any]) -> str:
    generator = seeded(TEST_STREAM)
    rays = thp.ClusteredChannel(PAPER).sample_rays(SUPER_FRAMES, generator)

    def slot() -> thp.CSI:
        return thp.CSI.from_snr(rays.redraw_gains(generator).channel(), snr_db, error_std=0.03)

    scheme = thp.TwoTimescale(PAPER, slot(), thp.Accelerated(PAPER, 10, **options), tau=tau)
    test_slots = default_collate([slot() for _ in range(TEST_SLOTS)])
    before = scheme.objective(test_slots).mean()
    for _ in range(FRAMES):
        scheme.update(slot())
    after = scheme.objective(test_slots).mean()
    return f"{100 * (before - after) / before.abs():+.0f} %"


if __name__ == "__main__":
    run_parts(__doc__, beams, steps)
