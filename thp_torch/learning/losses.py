"""The training losses. The named ones grow as the log of the noise, so every SNR counts alike."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from thp_torch.blocks.coding import looked_up, qam_shares
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.error_rates import PROXY_SYMBOLS, log_mean_ser
from thp_torch.link.mcs import select_mcs, throughput_of
from thp_torch.link.rates import rate
from thp_torch.link.response import mse
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.modules import uncompiled

EVERY_LAYER = 0.02  # weight of the mean log J over the layers; it alone reaches a layer whose iterate is dropped
OwnLoss = Callable[[Design, CSI], Tensor]


def _log_mse(design: Design, csi: CSI, generator: torch.Generator) -> Tensor:
    """log MSE."""
    return mse(design, csi).mean(-1).log()


def _log_log_ser(design: Design, csi: CSI, generator: torch.Generator) -> Tensor:
    """−log(1 − log SER), with the log SER of `SERProxyLoss`."""
    return -torch.log1p(-log_mean_ser(design, csi, PROXY_SYMBOLS, True, generator))


def _minus_rate(design: Design, csi: CSI, generator: torch.Generator) -> Tensor:
    """Minus the mean rate of a stream, in nats."""
    return -math.log(2) * rate(design, csi).mean(-1)


def _minus_throughput(design: Design, csi: CSI, generator: torch.Generator) -> Tensor:
    """Minus the mean nats that NR's codes carry on a stream, with each user's best QAM and any code rate."""
    return -coded_nats(design, math.log(2) * rate(design, csi), csi.subcarriers).mean(-1)


def coded_nats(design: Design, gaussian_nats: Tensor, subcarriers: int, mcs_table: int = 2) -> Tensor:
    """[..., D]: what NR's codes carry on streams of these Gaussian rates, with one QAM for each user."""
    shape = (-1, subcarriers, gaussian_nats.shape[-1])
    is_plain = ~design.folded.expand_as(gaussian_nats)
    nats, _ = looked_up("coded", gaussian_nats.reshape(shape), is_plain.reshape(shape), mcs_table)
    return (nats * qam_shares(nats, design.streams)).sum(-1).reshape(gaussian_nats.shape)


LOSSES = {"mse": _log_mse, "ser": _log_log_ser, "rate": _minus_rate, "throughput": _minus_throughput}
GAINS = ("rate", "throughput")  # the losses whose measure is to rise; each has an objective of its name


class Measure(NamedTuple):
    """What a named loss stands for, as a user would quote it."""

    name: str
    of: Callable[[Design, CSI, torch.Generator], Tensor]  # one value for each sample


MEASURES = {
    "mse": Measure("sum MSE", lambda design, csi, _: mse(design, csi).sum(-1)),
    "ser": Measure("SER", lambda design, csi, draws: log_mean_ser(design, csi, PROXY_SYMBOLS, True, draws).exp()),
    "rate": Measure("sum rate (bit/s/Hz)", lambda design, csi, _: rate(design, csi).sum(-1)),
    "throughput": Measure(
        "throughput (bit/s/Hz)", lambda design, csi, _: throughput_of(design, select_mcs(design, csi)).sum(-1)
    ),
}


class _NotNamed(str):
    """The "mse" of a signature, which gives way to the loss that a network was trained for."""


NOT_NAMED = _NotNamed("mse")


def loss_for(network: nn.Module) -> str:
    """The loss to use when none is named: the one that `network` was trained for, and else the MSE."""
    trained_for = getattr(uncompiled(network), "trained_for", None) or "mse"
    if trained_for not in LOSSES:  # a file never causes an import
        warnings.warn(
            f"This network was trained for {trained_for}, but no loss is named, so it now lowers the MSE. Name that "
            'loss to continue with it, or "mse" to say that this is meant.',
            stacklevel=3,
        )
    return trained_for if trained_for in LOSSES else "mse"


def checked_loss(loss: str | OwnLoss) -> str | OwnLoss:
    """A name in `LOSSES`, or a function, which may be named as `module:name`."""
    found = imported(str(loss)) if is_reference(loss) else loss
    return found if callable(found) else check_choice("loss", found, LOSSES)


def mean_loss(loss: str | OwnLoss, design: Design, csi: CSI, generator: torch.Generator) -> Tensor:
    """The mean over the batch. A user's function may return that mean, or one value for each sample."""
    values = LOSSES[loss](design, csi, generator) if isinstance(loss, str) else loss(design, csi)
    if not isinstance(values, Tensor) or not values.is_floating_point():
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(f"The loss {reference_to(loss)} must return a real tensor, but returned {found}.")
    if design.tx_digital.requires_grad and not values.requires_grad:
        raise ValueError(f"The loss {reference_to(loss)} has no gradient in the design. Compute it with torch alone.")
    return values.mean()
