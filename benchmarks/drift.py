"""What `start=` saves on a drifting channel. Prints results of docs/pipelines.md.

python benchmarks/drift.py
"""

import time

import torch

import thp_torch as thp
from thp_torch.studies.report import table

SYSTEM = thp.System()
SLOTS = 20
SLOT_SECONDS = 1e-3
CHANNELS = 128
SPEEDS_HZ = (10, 100, 300)


def follow(method: thp.Precoder, slots: list[thp.CSI], warm: bool) -> tuple[float, float]:
    """The mean sum MSE and the seconds for each channel, over the later half of the slots."""
    design = None
    errors = []
    seconds = []
    for csi in slots:
        began = time.perf_counter()
        design = method(csi, start=design if warm else None)
        seconds.append((time.perf_counter() - began) / CHANNELS)
        errors.append(thp.mse(design, csi).sum(-1).mean())
    return torch.stack(errors[SLOTS // 2 :]).mean().item(), torch.tensor(seconds[SLOTS // 2 :]).median().item()


@torch.no_grad()
def main() -> None:
    model = thp.ClusteredChannel(SYSTEM, gains="ray", sector_deg=60)
    rays = model.sample_rays(CHANNELS, torch.Generator().manual_seed(0))
    network = thp.precoder("unfolded", SYSTEM)
    methods = {
        "bcd, 10 iterations": thp.BCD(SYSTEM, 10),
        "accelerated, 3 iterations": thp.Accelerated(SYSTEM, 3),
        "unfolded": network,
    }
    rows: dict[str, list[str]] = {}
    for doppler_hz in SPEEDS_HZ:
        slots = [thp.CSI.from_snr(rays.after(k * SLOT_SECONDS, doppler_hz).channel(), 20, 0.1) for k in range(SLOTS)]
        reference, reference_seconds = follow(network, slots, warm=False)
        for name, method in methods.items():
            for warm in (False, True):
                error, seconds = follow(method, slots, warm)
                row = rows.setdefault(f"{name}{', start=' if warm else ''}", [f"{seconds / reference_seconds:.2f}"])
                row.append(f"{error / reference:.3f}")
    print(table("Over unfolded without a start", ["time", *(f"MSE, {hz} Hz" for hz in SPEEDS_HZ)], rows))


if __name__ == "__main__":
    main()
