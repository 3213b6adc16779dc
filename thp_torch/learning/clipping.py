"""Gradients clipped sample by sample.

A rare hard channel gives a gradient hundreds of times the usual one. Clipping the batch's sum bounds the
step, but still lets that one channel choose its direction.
"""

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.loop import History

MOST_OVER_MEDIAN = 1.5


def trace_with_clipping(network: Unfolded, csi: CSI) -> tuple[Design, History]:
    """`network.trace(csi)`, with a view of the weights for each sample, so that each has a gradient to clip."""
    tracing, samples = _Tracing(network), csi.sample_shape.numel()
    named = dict(tracing.named_parameters())
    rows = parameters_to_vector(named.values()).expand(samples, -1)
    rows.register_hook(_clipped)
    parts = rows.split([weights.numel() for weights in named.values()], -1)
    views = {name: part.unflatten(-1, named[name].shape) for name, part in zip(named, parts, strict=True)}
    return torch.func.functional_call(tracing, views, (csi,))


def _clipped(gradients: Tensor) -> Tensor:
    norms = gradients.norm(dim=-1, keepdim=True)
    limit = MOST_OVER_MEDIAN * norms.median()
    return torch.where(norms > limit, gradients * (limit / norms), gradients)


class _Tracing(nn.Module):
    def __init__(self, network: Unfolded) -> None:
        super().__init__()
        self.network = network

    def forward(self, csi: CSI) -> tuple[Design, History]:
        return self.network.trace(csi)
