"""Training on the compiled path gives the loss and the gradients of autograd."""

from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, channels
from thp_torch.learning.clipping import clipped_loss
from thp_torch.solvers.engines.compiled import launch


def loss_and_gradients(network, csi):
    def loss(outcome):
        return thp.mse(outcome.design, csi).sum(-1).log().mean() + 0.1 * outcome.objectives.log().mean()

    value = clipped_loss(network, csi, loss)
    return value, torch.autograd.grad(value, list(network.parameters()))


def some_network(system, **options):
    network = thp.Unfolded(system, 3, controller=True, **options).double()
    with torch.no_grad():
        for weights in network.parameters():
            weights += 0.1 * torch.randn_like(weights)
    return network


@pytest.mark.parametrize("options", [{}, {"order": "paper", "balance": True}, {"robust": False}])
@pytest.mark.parametrize("batch", [(), (11,), (2, 3)])
@pytest.mark.parametrize("system", [PAPER, UNEQUAL, thp.System(3, 200, 7, 1, 1, 1), thp.System(2, 8, 8, 16, 6, 4)])
def test_the_loss_and_its_gradients_equal_autograds(system, batch, options, monkeypatch):
    network = some_network(system, **options)
    csi = thp.CSI.from_snr(channels(system, batch).to(torch.complex128), 25 * torch.rand(batch), 0.1)
    monkeypatch.setattr(launch, "layer", calls := Mock(wraps=launch.layer))
    found = loss_and_gradients(network, csi)
    with thp.use_fused(False):
        expected = loss_and_gradients(network, csi)
    assert calls.call_count == 4 * len(network.layers)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-10)


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
def test_blocked_and_identical_users_have_finite_gradients():
    channel = channels(PAPER, (3,))
    channel[0], channel[1, 2], channel[2, 1] = 0, 0, channel[2, 0]
    _, gradients = loss_and_gradients(some_network(PAPER), thp.CSI.from_snr(channel, 40))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize(
    ("system", "options", "wideband"),
    [
        (SMALL, {"objective": "rate"}, False),
        (SMALL, {"feedback": False}, False),
        (SMALL, {}, True),
        (replace(PAPER, connection="blocks"), {}, False),
    ],
)
def test_what_has_no_kernel_trains_in_torch(system, options, wideband, monkeypatch):
    monkeypatch.setattr(launch, "layer", calls := Mock())
    csi = thp.CSI.from_snr(channels(system, (2, 2)), 10, wideband=wideband)
    _, gradients = loss_and_gradients(some_network(system, **options), csi)
    assert not calls.called
    assert gradients[0].abs().max() > 0
