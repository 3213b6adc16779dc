"""Gradients clipped sample by sample.

A rare hard channel gives a gradient hundreds of times the usual one. Clipping the batch's sum bounds the
step, but still lets that one channel choose its direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from thp_torch.blocks.control import constant_inputs
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.base import Precoder, has_plain_call
from thp_torch.solvers.fused import are_stock
from thp_torch.solvers.iterative import Iterative, Unfolded
from thp_torch.solvers.layerwise import first_derivatives_only
from thp_torch.support.fields import TENSOR_FIELDS
from thp_torch.support.modules import uncompiled

MOST_OVER_MEDIAN = 1.5


class Outcome(NamedTuple):
    """What a loss is made from."""

    design: Design
    objectives: Tensor | None  # J of the start and of each layer, [..., layers + 1], if the network has layers


def clipped_loss(
    network: nn.Module, csi: CSI, loss: Callable[[Outcome], Tensor], clip: float = MOST_OVER_MEDIAN
) -> Tensor:
    """`loss` of the network's outcome, with each sample's share of its gradient held to `clip` times the median."""
    if isinstance(uncompiled(network), Precoder):  # it runs eagerly under torch.compile anyway
        network = uncompiled(network)
    shares_weights = len(list(network.parameters())) < len(list(network.named_parameters(remove_duplicate=False)))
    if (
        type(network) is Unfolded
        and has_plain_call(network)
        and are_stock(network.plan().layers)
        and not shares_weights
    ):
        return loss(_with_weights_for_each_sample(network, csi, clip))
    return _scaled_by_sensitivity(network, csi, loss, clip)


def _outcome(network: nn.Module, csi: CSI) -> Outcome:
    if isinstance(network, Iterative) and has_plain_call(network):
        design, history = network.trace(csi)
        return Outcome(design, history.objective)
    design = network(csi)
    if not isinstance(design, Design):
        raise TypeError(
            f"The network must return a Design, not {type(design).__name__}. Design.from_matrices makes one."
        )
    return Outcome(design, None)


def _factors(norms: Tensor, clip: float) -> Tensor:
    """What brings each of `norms` down to the limit."""
    limit = clip * norms.nanmedian()
    return torch.where((norms > limit) & (limit > 0), limit / norms, 1)


def _with_weights_for_each_sample(network: Unfolded, csi: CSI, clip: float) -> Outcome:
    """Stock layers take a view of their weights for each sample, so each sample's gradient is known exactly."""
    caller = _Caller(network)
    named = {name: weights for name, weights in caller.named_parameters() if weights.requires_grad}
    rows = parameters_to_vector(named.values()).expand(csi.sample_shape.numel(), -1)
    rows.register_hook(lambda gradients: gradients * _factors(gradients.norm(dim=-1, keepdim=True), clip))
    parts = rows.split([weights.numel() for weights in named.values()], -1)
    views = {name: part.unflatten(-1, named[name].shape) for name, part in zip(named, parts, strict=True)}
    with constant_inputs(), first_derivatives_only():
        return torch.func.functional_call(caller, views, (csi,))


class _Caller(nn.Module):
    def __init__(self, network: Unfolded) -> None:
        super().__init__()
        self.network = network

    def forward(self, csi: CSI) -> Outcome:
        return _outcome(self.network, csi)


def _scaled_by_sensitivity(network: nn.Module, csi: CSI, loss: Callable[[Outcome], Tensor], clip: float) -> Tensor:
    """Any other network: a sample's gradient in its own channel stands in for its gradient in the weights.

    Both pass back through the same layers, and are large together. One extra backward pass gives it for every sample.
    """
    channel = csi.channel.detach().clone().requires_grad_()
    design, objectives = _outcome(network, csi.with_channel(channel))
    # Views of their own, so that the hooks below scale only what comes from the loss.
    fields = {name: getattr(design, name).view_as(getattr(design, name)) for name in TENSOR_FIELDS}
    objectives = None if objectives is None else objectives.view_as(objectives)
    value = loss(Outcome(design.with_fields(**fields), objectives))
    if not value.requires_grad:
        return value
    (gradient,) = torch.autograd.grad(value, channel, retain_graph=True, materialize_grads=True)
    size, sensitivity = (x.reshape(*csi.sample_shape, -1).norm(dim=-1) for x in (channel.detach(), gradient))
    factors = _factors((size * sensitivity).nan_to_num(torch.nan, torch.nan), clip)

    def scaled(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        return gradient * factors.reshape(*factors.shape, *[1] * (gradient.ndim - factors.ndim))

    for output in (*fields.values(), objectives):
        if output is not None and output.requires_grad:
            output.register_hook(scaled)
    return value
