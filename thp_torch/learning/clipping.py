"""Gradients clipped sample by sample.

A rare hard channel gives a gradient hundreds of times the usual one. Clipping the batch's sum bounds the
step, but still lets that one channel choose its direction.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.base import Precoder, has_plain_call
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.iterative import Iterative, Unfolded
from thp_torch.solvers.saving.architecture import BUILT_IN_LAYERS
from thp_torch.structure.fields import TENSOR_FIELDS
from thp_torch.support.modules import has_hooks, has_method, uncompiled

MOST_OVER_MEDIAN = 1.5


class Outcome(NamedTuple):
    """What a loss is made from."""

    design: Design
    objectives: Tensor | None  # J initially and after each layer, [..., layers + 1], if the network has layers


def clipped_loss(
    network: nn.Module, csi: CSI, loss: Callable[[Outcome], Tensor], clip: float = MOST_OVER_MEDIAN
) -> Tensor:
    """`loss` of the network's outcome, with each sample's share of its gradient held to `clip` times the median."""
    if isinstance(uncompiled(network), Precoder):  # it runs eagerly under torch.compile anyway
        network = uncompiled(network)
    if _takes_weights_for_each_sample(network):
        return loss(_with_weights_for_each_sample(network, csi, clip))
    return _scaled_by_sensitivity(network, csi, loss, clip)


def _takes_weights_for_each_sample(network: nn.Module) -> TypeGuard[Unfolded]:
    """Only the library's own code is known to accept weights with a further axis."""
    if not (isinstance(network, Unfolded) and _behaves_as(network, Unfolded)):
        return False
    shares_weights = len(list(network.parameters())) < len(list(network.named_parameters(remove_duplicate=False)))
    return not shares_weights and any(
        all(_behaves_as(layer, kind) for layer in network.layers) for kind in BUILT_IN_LAYERS.values()
    )


def _behaves_as(module: nn.Module, kind: type) -> bool:
    """Whether `module` is a `kind` with no hook, in which no method or weight has been replaced."""
    classes = type(module).__mro__
    if kind not in classes or has_hooks(module):
        return False
    added = [vars(module), *(vars(subclass) for subclass in classes[: classes.index(kind)])]
    replaced = (
        name for each in added for name, value in each.items() if callable(value) or isinstance(value, property)
    )
    return all(name == "__init__" for name in replaced)


def _has_built_in_start(network: nn.Module) -> TypeGuard[Unfolded]:
    """Whether a call is one differentiated run from one of the library's own initialisations."""
    if not (isinstance(network, Unfolded) and _behaves_as(network, Unfolded) and network.backprop_iterations is None):
        return False
    if network.constraints().apply_to(network.system):
        return False
    return any(has_method(network.layers[0], "begin", kind.begin) for kind in (Iteration, *BUILT_IN_LAYERS.values()))


def outcome_of(network: nn.Module, csi: CSI) -> Outcome:
    """The network's own call, hooks and all, as a training step."""
    csi = csi.with_hints(training=True)
    is_plain = has_plain_call(network) and has_method(network, "solve_request", Iterative.solve_request)
    if is_plain and isinstance(network, Iterative):
        design, history = network.trace(csi)
        return Outcome(design, history.objective)
    design = network(csi)
    if not isinstance(design, Design):
        raise TypeError(
            f"The network must return a Design, not {type(design).__name__}. Design.from_matrices makes one."
        )
    # A hook or a subclass's own `forward` returns only a design, so the layers run again for their objectives.
    return Outcome(design, network.trace(csi)[1].objective if isinstance(network, Iterative) else None)


def _factors(norms: Tensor, clip: float) -> Tensor:
    """What brings each of `norms` down to the limit."""
    limit = clip * norms.nanmedian()
    return torch.where((norms > limit) & (limit > 0), limit / norms, 1)


def _with_weights_for_each_sample(network: Unfolded, csi: CSI, clip: float) -> Outcome:
    """Built-in layers take a view of their weights for each sample, so each sample's gradient is known exactly."""
    caller = _Caller(network)
    named = {name: weights for name, weights in caller.named_parameters() if weights.requires_grad}
    rows = parameters_to_vector(named.values()).expand(csi.sample_shape.numel(), -1)
    rows.register_hook(lambda gradients: gradients * _factors(gradients.norm(dim=-1, keepdim=True), clip))
    parts = rows.split([weights.numel() for weights in named.values()], -1)
    views = {name: part.unflatten(-1, named[name].shape) for name, part in zip(named, parts, strict=True)}
    return torch.func.functional_call(caller, views, (csi,))


class _Caller(nn.Module):
    def __init__(self, network: Unfolded) -> None:
        super().__init__()
        self.network = network

    def forward(self, csi: CSI) -> Outcome:
        return outcome_of(self.network, csi)


def _scaled_by_sensitivity(network: nn.Module, csi: CSI, loss: Callable[[Outcome], Tensor], clip: float) -> Tensor:
    """Any other network: a sample's gradient in its initialisation, or its channel, stands in for that in the weights.

    Both pass back through the same layers, and are large together. One extra backward pass gives it for every sample.
    """
    if _has_built_in_start(network):
        system = network.system
        shape = (csi.sample_shape.numel(), 1, system.users, max(system.user_streams), max(system.user_chains))
        probe = csi.power.new_ones(shape, requires_grad=True)
        design, objectives = outcome_of(network, csi.with_hints(start_probe=probe))
    else:
        probe = csi.channel.detach().clone().requires_grad_()
        design, objectives = outcome_of(network, csi.with_channel(probe))
    # Views of their own, so that the hooks below scale only what comes from the loss.
    fields = {name: getattr(design, name).view_as(getattr(design, name)) for name in TENSOR_FIELDS}
    objectives = None if objectives is None else objectives.view_as(objectives)
    value = loss(Outcome(design.with_fields(**fields), objectives))
    if not value.requires_grad:
        return value
    (gradient,) = torch.autograd.grad(value, probe, retain_graph=True, materialize_grads=True)
    size = probe.detach().reshape(*csi.sample_shape, -1).norm(dim=-1)
    sensitivity = gradient.reshape(*csi.sample_shape, -1).norm(dim=-1)
    factors = _factors((size * sensitivity).nan_to_num(torch.nan, torch.nan), clip)

    def scaled(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        return gradient * factors.reshape(*factors.shape, *[1] * (gradient.ndim - factors.ndim))

    for output in (*fields.values(), objectives):
        if output is not None and output.requires_grad:
            output.register_hook(scaled)
    return value
