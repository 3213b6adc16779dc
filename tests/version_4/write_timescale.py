"""Wrote rate-phases.safetensors, and rate-phases-later.safetensors two frames later, with release 0.4 (432b114)."""

from pathlib import Path

import torch

import thp_torch as thp

HERE = Path(__file__).parent
SYSTEM = thp.System(2, 6, 4, 3)


def frames():
    """[4 frames, 2 super-frames]."""
    draws = torch.Generator().manual_seed(4)
    return thp.CSI.from_snr(torch.randn(4, 2, *SYSTEM.channel_shape, dtype=torch.complex128, generator=draws), 10)


def new_scheme():
    return thp.TwoTimescale(SYSTEM, frames()[0], thp.Accelerated(SYSTEM, 5, objective="rate"))


if __name__ == "__main__":
    scheme = new_scheme()
    for first, name in ((0, "rate-phases"), (2, "rate-phases-later")):
        scheme.update(frames()[first])
        scheme.update(frames()[first + 1])
        scheme.save(HERE / f"{name}.safetensors")
