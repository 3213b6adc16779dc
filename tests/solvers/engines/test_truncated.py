"""Gradients through only the end of a compiled run."""

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, assert_same_design, channels, on_engine, quick
from thp_torch.kernels import entry

ITERATIVE = [
    "bcd",
    "linear",
    "accelerated",
    "separate",
    "digital",
    "unfolded",
    "unfolded-ser",
    "unfolded-rate",
    "unfolded-bcd",
]


def design_and_gradient(method, truth, wideband=False):
    estimate = (truth + 0.1 * channels(method.system, truth.shape[:-3], seed=1)).requires_grad_()
    csi = thp.CSI.from_snr(estimate, 10, 0.1, wideband=wideband)
    design = method(csi)
    return design.detach(), torch.autograd.grad(thp.mse(design, csi.with_channel(truth, 0)).sum(), estimate)[0]


@pytest.mark.parametrize("tail", [0, 2])
@pytest.mark.parametrize("name", ITERATIVE)
def test_the_design_is_the_same_and_both_paths_give_one_gradient(name, tail, monkeypatch):
    options = {"tolerance": 0} if name == "linear" else {}
    truth, method = channels(UNEQUAL, (2, 3)), quick(name, UNEQUAL, backprop_iterations=tail, **options)
    wideband = name not in ("bcd", "linear", "unfolded-bcd")  # whose kernel is for one subcarrier
    calls, execute = [], entry.execute
    monkeypatch.setattr(entry, "execute", lambda *arguments: calls.append(1) or execute(*arguments))
    design, gradient = design_and_gradient(method, truth, wideband)
    assert calls
    assert_same_design(design, design_and_gradient(quick(name, UNEQUAL, **options), truth, wideband)[0], 1e-6)
    with on_engine("torch"):
        torch.testing.assert_close(gradient, design_and_gradient(method, truth, wideband)[1], rtol=1e-5, atol=1e-7)


def test_a_step_against_the_closing_solves_gradient_helps():
    truth, method = channels(SMALL, 32), quick("unfolded", SMALL, backprop_iterations=0)
    design, gradient = design_and_gradient(method, truth)
    step = 0.1 * gradient / torch.linalg.vector_norm(gradient, dim=(1, 2, 3), keepdim=True)
    csi = thp.CSI.from_snr(truth + 0.1 * channels(SMALL, 32, seed=1) - step, 10, 0.1)
    before, after = (thp.mse(each, csi.with_channel(truth, 0)).sum(-1) for each in (design, method(csi)))
    assert (after < before).float().mean() > 0.9


def test_only_the_last_layers_get_gradients():
    network, csi = thp.Unfolded(SMALL, 4, backprop_iterations=2), thp.CSI.from_snr(channels(SMALL), 10)
    thp.mse(network(csi), csi).sum().backward()
    assert [layer.weights.grad is not None for layer in network.layers] == [False, False, True, True]
