"""Where learning gains: the linear network, the link's network, and the SER proxy in a pipeline."""

import pytest
import torch
from torch import nn

import thp_torch as thp
from tests.helpers import PAPER, SMALL, generator, quick, sum_mse
from thp_torch.cli.main import main
from thp_torch.learning.losses import LOSSES
from thp_torch.link.mcs import throughput_of


def test_the_linear_network_is_nearer_the_best_linear_design_than_the_thp_network_is():
    scenario = thp.Scenario(model="ray", sector_deg=40, k_factor_db=(5, 20), tx_rows=4, rx_rows=2)
    csi = thp.CSI.from_snr(scenario.sample(64, generator(5)), 30)
    best = sum_mse(thp.precoder("linear-accelerated", PAPER), csi)
    own, other = (
        (sum_mse(method, csi) / best).log().mean().exp()
        for method in (quick("unfolded-linear", PAPER), quick("unfolded", PAPER, feedback=False))
    )
    assert not quick("unfolded-linear", PAPER)(csi).modulo
    assert own - 1 < 0.6 * (other - 1)


@pytest.mark.parametrize("feedback", ["auto", False])
@pytest.mark.parametrize("system", [PAPER, thp.System(6, 24, 6, 2, 2, 1)])
def test_the_links_network_carries_nearly_what_the_solver_does_at_any_size(system, feedback):
    soundings, channel = thp.Link(12).draw(thp.Scenario(system, model="ray"), 12)
    later = thp.forecast(soundings)
    known = thp.CSI.from_snr(later.channel, 10, later.error_std, wideband=True)
    truth = known.with_channel(channel[:, 0], error_std=0)
    options = {"feedback": feedback, "rx_subband": 12, "objective": "throughput"}
    designs = (
        thp.adapt_receivers(method(known), truth)
        for method in (quick("unfolded-link", system, **options), thp.Accelerated(system, 24, **options))
    )
    network, solver = (throughput_of(design, thp.select_mcs(design, truth)).sum() for design in designs)
    assert network > 0.97 * solver


@pytest.mark.parametrize("snr_db", [-5, 5, 15])
@pytest.mark.parametrize("feedback", [True, False])
def test_the_throughput_loss_is_near_the_throughput(feedback, snr_db):
    csi = thp.CSI.from_snr(thp.ClusteredChannel(PAPER).sample(16, generator()), snr_db)
    design = quick("accelerated", PAPER, feedback=feedback)(csi)
    bits = -8 * LOSSES["throughput"](design, csi, generator()).mean().item() / 0.693
    assert bits == pytest.approx(throughput_of(design, thp.select_mcs(design, csi)).sum(-1).mean().item(), rel=0.2)


def test_the_mean_of_the_logarithms_favours_good_channels_and_log_mean_does_not():
    """A pipeline shares a budget of CSI accuracy between its strong and its weak channels."""
    channel = thp.ClusteredChannel(SMALL, gains="ray").sample(128, generator()).view(2, 64, *SMALL.channel_shape)
    truth, error = thp.CSI.from_snr(channel, torch.tensor([[26.0], [17.0]])), torch.randn_like(channel)
    precoder = quick("unfolded", SMALL, backprop_iterations=1)

    def trained_ser(reduction):
        logits, loss = nn.Parameter(torch.zeros(2)), thp.SERProxyLoss(SMALL, 16, reduction=reduction)
        optimizer = torch.optim.Adam([logits], 0.1)
        for _ in range(25):
            error_std = 0.03 / logits.softmax(0).sqrt()[:, None]
            design = precoder(truth.with_channel(channel + error_std[..., None, None, None] * error))
            optimizer.zero_grad()
            loss(design, truth, generator()).backward()
            optimizer.step()
        return thp.ser(design, truth).mean().item()

    assert trained_ser("log-mean") < 0.9 * trained_ser("mean")


def test_log_mean_is_the_logarithm_of_the_mean_ser():
    csi = thp.CSI.from_snr(thp.ClusteredChannel(SMALL).sample(8, generator()), 10)
    design = quick("unfolded", SMALL)(csi)
    each, joined = (thp.SERProxyLoss(SMALL, reduction=kind)(design, csi, generator()) for kind in ("none", "log-mean"))
    torch.testing.assert_close(joined, each.exp().mean().log())


def test_a_run_that_gains_nothing_says_where_training_pays(tmp_path, capsys):
    (config := tmp_path / "still.yaml").write_text("{init: unfolded-fast, steps: 1, learning_rate: 1.0e-9}")
    assert main(["train", "--config", str(config), "--out", str(tmp_path / "run")]) == 0
    assert "Where training pays" in capsys.readouterr().out.splitlines()[-1]
