"""The beams that a system's phase shifters can form."""

from functools import lru_cache

import torch
from torch import Tensor

from thp_torch.solvers.warm import MODULUS_TOLERANCE, wired_rx_entries
from thp_torch.support.tensors import check_finite, everywhere
from thp_torch.system import System


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def shifters(system: System, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The moduli of T and F: 1 where they have a phase shifter, and else 0."""
    return torch.from_numpy(system.wiring).to(device, dtype), wired_rx_entries(system, device).to(dtype)


def check_beams(system: System, tx_analog: Tensor, rx_analog: Tensor) -> None:
    """Refuse a T [..., tx_antennas, tx_chains] or F [..., users, rx_chains, rx_antennas] that `system` cannot form."""
    for name, beams in (("T", tx_analog), ("F", rx_analog)):
        if not (isinstance(beams, Tensor) and beams.is_complex()):
            raise TypeError(f"{name} must be a complex tensor; got {getattr(beams, 'dtype', type(beams).__name__)}.")
        check_finite(name, beams)
    tx_moduli, rx_moduli = shifters(system, tx_analog.dtype.to_real(), tx_analog.device)
    samples = tx_analog.shape[:-2]
    if tx_analog.shape[-2:] != tx_moduli.shape or rx_analog.shape != (*samples, *rx_moduli.shape):
        raise ValueError(
            f"T must be [..., tx_antennas, tx_chains] = {list(tx_moduli.shape)}, and F [..., users, rx_chains, "
            f"rx_antennas] = {list(rx_moduli.shape)}, with the same leading axes. They have the shapes "
            f"{list(tx_analog.shape)} and {list(rx_analog.shape)}."
        )
    for name, beams, moduli in (("T", tx_analog, tx_moduli), ("F", rx_analog, rx_moduli)):
        if not everywhere((beams.detach().abs() - moduli).abs() < MODULUS_TOLERANCE):
            raise ValueError(
                f"{name} must have unit modulus where the system has a phase shifter, and be zero elsewhere. Keep "
                "only the phases, with .sgn(), and zero the entries that are not wired or are padding."
            )
