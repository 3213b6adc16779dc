"""The power that a design really sends. The modulo raises it above the paper's E[xxᴴ] = I."""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.design import Design
from thp_torch.link.encoder import THPEncoder
from thp_torch.link.qam import QAM
from thp_torch.support.tensors import energy

PROBE_SYMBOLS = 512


def real_power(design: Design) -> Tensor:
    """E‖TWx‖², [...].

    Exact for a linear design. With THP it is the mean over 512 or more fixed symbol vectors, good to about 2 %.
    """
    beams = design.tx_analog @ design.tx_digital
    if not design.modulo:
        return energy(beams)
    encoded = probe(design)[1]
    return ((beams.mH @ beams) * (encoded @ encoded.mH).conj()).real.sum((-2, -1)) / encoded.shape[-1]


def probe(design: Design) -> tuple[Tensor, Tensor]:
    """Fixed symbols [D, n], in which each stream uses every point equally often, and their encoding."""
    shape = (sum(design.streams), max(PROBE_SYMBOLS, design.qam))
    labels = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu").argsort(-1) % design.qam
    symbols = QAM(design.qam)(labels.to(design.feedback.device), design.feedback.dtype)
    return symbols, THPEncoder()(design, symbols)


def back_off(design: Design) -> Design:
    """Scale W down and P up, so that the power really sent is the budget ‖TW‖²."""
    if not design.modulo:
        return design
    excess = (real_power(design) / energy(design.tx_analog @ design.tx_digital)).sqrt()[..., None, None]
    return replace(design, tx_digital=design.tx_digital / excess, rx_digital=design.rx_digital * excess[..., None])
