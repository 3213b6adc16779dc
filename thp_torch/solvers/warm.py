"""Warm starts: resuming from an earlier design."""

import math

import torch
from torch import Tensor

from thp_torch.blocks.coding import feedback_penalty
from thp_torch.blocks.steps import cost_and_weights
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.response import check_sizes, unchecked_mse
from thp_torch.solvers.options import Options
from thp_torch.solvers.request import Request
from thp_torch.support.export import require
from thp_torch.support.tensors import abs2, count_mask, identity_like
from thp_torch.system import System

MODULUS_TOLERANCE = 1e-4


def fitted_start(start: Design, csi: CSI, system: System, options: Options) -> Design:
    """`start` as a constant with the batch, device, precision and power of `csi`, and the QAM and limit of `system`.

    Its `subband` and `rx_subband` become the precoder's if its own groups hold those, and else 1.
    """
    if not isinstance(start, Design):
        raise TypeError(f"start must be a Design, such as an earlier call returned; got {type(start).__name__}.")
    start = start.detach().to(csi.channel.device, csi.channel.dtype)
    check_sizes(start, csi)
    if start.wideband != csi.wideband or math.prod(start.batch_shape) > math.prod(csi.batch_shape):
        raise ValueError(f"start is {start}, which does not fit {csi}. Give one design, or one for each sample.")
    wanted = options.as_dict(("subband", "rx_subband"))
    groups = {name: size if csi.wideband and getattr(start, name) % size == 0 else 1 for name, size in wanted.items()}
    start = start.with_fields(qam=system.qam, user_qam=None, power_limit=system.power_limit, **groups)
    return start.expanded(csi.batch_shape).with_power(csi.power.detach())


def check_start(request: Request, feedback: bool) -> None:
    """Refuse a start that the precoder itself could not return."""
    start = request.start
    system = request.system
    assert start is not None
    if start.modulo and not feedback:
        raise ValueError("start is a THP design, and this precoder is linear. Start from a linear design.")
    found = (start.streams, start.tx_analog.shape[-1], start.rx_analog.shape[-2])
    wanted = (system.user_streams, system.tx_chains, max(system.user_chains))
    if found != wanted:
        raise ValueError(f"start has (streams, tx_chains, rx_chains) = {found}, but this precoder has {wanted}.")
    kind = "of unit modulus where the system is wired, and zero elsewhere" if request.hybrid else "identities"
    require(has_feasible_analog(start, request), f"The analog parts of start must be {kind}, as this precoder's are.")


def has_feasible_analog(design: Design, request: Request) -> Tensor:
    """Whether T and F are of unit modulus where they are wired, and else zero; or, if digital, identities."""
    system = request.system
    present = wired_rx_entries(system, design.order.device)
    tx_analog = design.tx_analog.detach()
    rx_analog = design.rx_analog.detach()
    if request.hybrid:
        gaps = (
            abs2(tx_analog).sqrt() - torch.from_numpy(system.wiring).to(tx_analog.real),
            abs2(rx_analog).sqrt() - present.to(rx_analog.real.dtype),
        )
    else:
        gaps = (tx_analog - identity_like(tx_analog), rx_analog - identity_like(rx_analog) * present)
    tx_fits, rx_fits = ((gap.abs() < MODULUS_TOLERANCE).all() for gap in gaps)
    return tx_fits & rx_fits


def wired_rx_entries(system: System, device: torch.device) -> Tensor:
    """[users, rx_chains, rx_antennas]: true where F is not padding."""
    return count_mask(system.user_chains, device)[:, :, None] & count_mask(system.user_antennas, device)[:, None]


def cost_of(design: Design, request: Request) -> Tensor:
    """The cost of the request's objective, [*sample_shape]."""
    csi = request.csi
    errors = unchecked_mse(design, csi).reshape(-1, csi.subcarriers, request.system.total_streams)
    if request.layers_choose:
        order = torch.arange(errors.shape[-1], device=errors.device).expand_as(errors)
        is_plain = ~design.folded.reshape(errors.shape)
        problem = request.problem(design.modulo)
        if request.objective.inputs == "coded":
            errors = errors.where(is_plain, errors * feedback_penalty(problem, design.feedback))
        cost, _ = cost_and_weights(problem, errors.double(), order, is_plain)
        return cost.view(csi.sample_shape)
    if request.objective.exponent == 0:  # a stream that is worse than silence has no rate, and no less than none
        errors = errors.clamp(max=1)
    return request.objective.cost(errors.double()).reshape(csi.sample_shape)


def no_worse_than_start(design: Design, request: Request) -> Design:
    """Each sample's design, or its start where that is the better."""
    start = request.start
    assert start is not None
    if start.rx_subband != request.rx_subband:  # it has more filters than this design may have
        return design
    if design.modulo and not request.chooses_folding:
        start = start.with_fields(rx_gain=design.rx_gain, plain=None)
    return better_of(design, start, request)


def better_of(first: Design, second: Design, request: Request) -> Design:
    """In each sample, the design with the lower cost."""
    with torch.no_grad():
        is_first = cost_of(first, request) <= cost_of(second, request)
    return first.where(is_first, second)
