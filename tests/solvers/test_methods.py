"""What each method achieves, against the others and against independent optima."""

import itertools

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import (
    PAPER,
    SMALL,
    UNEQUAL,
    assert_feasible,
    assert_same_design,
    channels,
    generator,
    make_csi,
    quick,
    sum_mse,
)
from thp_torch.channels.scenarios import Scenario


@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_the_methods_rank_as_the_paper_says():
    csi = make_csi(PAPER, 16)
    mean = {name: sum_mse(thp.precoder(name, PAPER), csi).mean() for name in thp.METHODS}
    assert mean["digital"] < mean["accelerated"] < mean["unfolded"] < mean["bcd"] < mean["separate"]
    assert mean["bcd"] < mean["linear"] < mean["linear-separate"] < mean["zf"]
    assert mean["unfolded-bcd"] < sum_mse(thp.Unfolded(PAPER, 8, iteration="bcd"), csi).mean()


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
def test_the_shipped_network_is_within_two_percent_of_the_yardstick(snr_db):
    csi = make_csi(PAPER, 128, snr_db)
    network, untrained, best = (
        sum_mse(m, csi).mean() for m in (quick("unfolded", PAPER), thp.Unfolded(PAPER, 13), thp.Accelerated(PAPER))
    )
    assert network < min(1.02 * best, untrained)


def test_the_ser_network_has_the_lowest_ser():
    csi = make_csi(PAPER, 400, 15)
    bcd, for_mse, for_ser = (
        thp.ser(method(csi), csi, 64, generator=generator()).mean()
        for method in (thp.BCD(PAPER), quick("unfolded", PAPER), quick("unfolded-ser", PAPER))
    )
    assert for_ser < min(for_mse, bcd / 30)


@pytest.mark.parametrize("scenario", [Scenario(thp.System(8, 128, 16)), Scenario(UNEQUAL), Scenario(model="rayleigh")])
def test_one_checkpoint_beats_bcd_at_other_sizes(scenario):
    csi = thp.CSI.from_snr(scenario.sample(16, generator()), 20, 0.1)
    assert sum_mse(quick("unfolded", scenario.system), csi).mean() < sum_mse(thp.BCD(scenario.system), csi).mean()


def test_accelerated_returns_its_best_iterate_at_a_stationary_point():
    csi = make_csi(SMALL, 8)
    design, history = thp.Accelerated(SMALL, 5000, tolerance=1e-10).trace(csi)
    assert (thp.mse(design, csi).sum(-1) <= history.objective.amin(-1) * (1 + 1e-9)).all()
    phases = design.rx_analog.angle().requires_grad_()
    turned = thp.Design(**vars(design) | {"rx_analog": torch.exp(1j * phases)})
    (gradient,) = torch.autograd.grad(thp.mse(turned, csi).sum(-1).log().sum(), phases)
    assert gradient.abs().amax((1, 2, 3)).median() < 1e-3


@pytest.mark.parametrize("name", ["digital", "linear-separate", "zf"])
def test_one_user_with_a_chain_on_every_antenna_gets_the_known_optimum(name):
    system = thp.System(1, 2, 2, 2, 2, 2)
    h = torch.randn(1, 2, 2, dtype=torch.complex128)
    gains = np.linalg.svd(h[0].numpy(), compute_uv=False) ** 2
    total = 100 + (1 / gains).sum()
    # THP evens out the streams, so the geometric mean after water-filling counts.
    expected = 2 / (total / 2 * gains.prod() ** 0.5) if name == "digital" else (gains**-0.5).sum() ** 2 / total
    assert sum_mse(thp.precoder(name, system), thp.CSI(h, 100)).item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("name", ["zf", "linear", "linear-separate"])
def test_linear_receivers_are_unbiased(name):
    csi = make_csi(PAPER, snr_db=15)
    design = quick(name, PAPER)(csi)
    response = (design.rx_digital @ design.rx_analog @ csi.channel).flatten(1, 2) @ design.tx_analog @ design.tx_digital
    response = response.take_along_dim(design.order.argsort(-1)[:, None], -1) / design.rx_gain[..., None]
    assert not design.modulo
    assert (response.diagonal(dim1=1, dim2=2).real - 1).abs().max() < 1e-6
    assert name != "zf" or (response - torch.eye(8)).abs().max() < 1e-5


def test_digital_designs_have_identities_and_separate_ones_bcds_start():
    csi = make_csi(PAPER)
    digital, separate, start = (
        quick("digital", PAPER)(csi),
        quick("separate", PAPER)(csi),
        thp.BCD(PAPER, 0, order=range(4))(csi),
    )
    assert (digital.tx_analog == torch.eye(32)).all()
    assert (digital.rx_analog == torch.eye(8)).all()
    torch.testing.assert_close((separate.tx_analog, separate.rx_analog), (start.tx_analog, start.rx_analog))


@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_non_robust_takes_the_error_as_zero(name):
    csi = make_csi(SMALL, snr_db=20, error_std=0.3)
    naive = quick(name, SMALL, robust=False)
    assert_same_design(naive(csi), quick(name, SMALL)(csi.with_channel(csi.channel, 0)))
    if name != "unfolded-link":  # which switches streams off if the CSI is poor, and so raises the MSE
        assert sum_mse(quick(name, SMALL), csi).mean() < sum_mse(naive, csi).mean()


def test_given_paper_and_random_orders():
    csi, bcd = make_csi(UNEQUAL, 60), thp.BCD(UNEQUAL, 1)
    assert (bcd(csi, order=[2, 0, 1]).order == torch.tensor([3, 4, 0, 1, 2])).all()
    each = torch.rand(60, 5).argsort(-1)
    assert torch.equal(bcd(csi, order=each).order, each)
    owners = torch.tensor([0, 0, 1, 2, 2])[bcd(csi).order]
    assert (csi.channel.norm(dim=(-2, -1)).gather(1, owners).diff() >= 0).all()
    drawn = bcd(csi, "random", generator()).order
    assert len(drawn.unique(dim=0)) == 6
    assert torch.equal(drawn, bcd(csi, "random", generator()).order)


def test_exhaustive_is_the_best_of_all_orders_and_greedy_is_close():
    csi = make_csi(SMALL, 32)
    start = thp.BCD(SMALL, 0, order=[0, 1])(csi)
    analog, combiner = start.tx_analog, start.rx_analog
    effective = (combiner @ csi.channel).flatten(1, 2) @ analog
    gram = torch.eye(4) + effective @ torch.linalg.solve(analog.mH @ analog, effective.mH) / (0.11 * 12)

    def objective(order):
        permuted = gram.take_along_dim(order[..., None], 1).take_along_dim(order[:, None], 2)
        return torch.linalg.cholesky(permuted).diagonal(dim1=1, dim2=2).real.pow(-2).sum(-1)

    best = torch.stack([objective(torch.tensor([order])) for order in itertools.permutations(range(4))]).amin(0)
    found = {rule: objective(thp.BCD(SMALL, 0, order=rule)(csi).order) for rule in ("exhaustive", "greedy", "paper")}
    torch.testing.assert_close(found["exhaustive"], best)
    assert found["greedy"].mean() < min(1.01 * best.mean(), found["paper"].mean())


@pytest.mark.parametrize("name", ["unfolded", "linear", "separate"])
def test_quantised_phases_lie_on_the_grid_and_lose_less_with_more_bits(name):
    csi, means = make_csi(UNEQUAL, 16), []
    for bits in (1, 2, 3, 6):
        design = thp.QuantizedPhases(quick(name, UNEQUAL), bits)(csi)
        assert_feasible(design, UNEQUAL, csi)
        phases = torch.cat([design.tx_analog.flatten(), design.rx_analog[design.rx_analog != 0]])
        assert (phases**2**bits - 1).abs().max() < 1e-9
        assert design.modulo == (name != "linear")
        means.append(thp.mse(design, csi).sum(-1).mean())
    assert means == sorted(means, reverse=True)
    assert means[-1] < 1.01 * sum_mse(quick(name, UNEQUAL), csi).mean()


def test_a_network_learns_through_the_rounding():
    csi, network = make_csi(SMALL, 64), thp.Unfolded(SMALL, 2)
    for layer in network.layers:
        layer.weights.data[:3, 0] = -3  # steps far too short
    quantised, optimizer = (
        thp.QuantizedPhases(network, 4, iterations=3, sweeps=0),
        torch.optim.Adam(network.parameters(), 0.3),
    )
    before = sum_mse(quantised, csi).mean()
    for _ in range(12):
        optimizer.zero_grad()
        thp.mse(quantised(csi), csi).mean().backward()
        optimizer.step()
    assert sum_mse(quantised, csi).mean() < 0.99 * before


WIDEBAND = ["accelerated", "unfolded", "unfolded-ser", "separate", "linear-separate", "zf", "digital"]
WIDEBAND += ["bcd", "linear", "unfolded-bcd"]


def wideband_csi(system, batch, subcarriers):
    rays = thp.ClusteredChannel(system).sample_rays(batch, generator(), torch.complex128)
    return thp.CSI.from_snr(rays.wideband_channel(subcarriers, 5e6), 15, 0.1, wideband=True)


@pytest.mark.parametrize("name", WIDEBAND)
def test_subcarriers_share_one_analog_network(name):
    csi = wideband_csi(UNEQUAL, 2, 5)
    design = quick(name, UNEQUAL)(csi)
    assert_feasible(design, UNEQUAL, csi, hybrid=name != "digital")
    assert (design.tx_analog == design.tx_analog[:, :1]).all()
    assert (design.rx_analog == design.rx_analog[:, :1]).all()
    assert not torch.equal(design.tx_digital[:, 0], design.tx_digital[:, 1])


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("name", WIDEBAND)
def test_a_flat_channel_gives_the_narrowband_design(name, copies):
    h, method = channels(UNEQUAL, 2), quick(name, UNEQUAL)
    wide = sum_mse(method, thp.CSI.from_snr(h[:, None].expand(-1, copies, -1, -1, -1), 15, 0.1, wideband=True))
    torch.testing.assert_close(wide, sum_mse(method, thp.CSI.from_snr(h, 15, 0.1))[:, None].expand_as(wide))


def test_the_joint_wideband_design_beats_the_separate_one():
    csi = wideband_csi(PAPER, 4, 8)
    assert sum_mse(quick("unfolded", PAPER), csi).mean() < 0.9 * sum_mse(thp.precoder("separate", PAPER), csi).mean()


def test_a_layer_without_a_wideband_form_says_so():
    class Narrow(thp.BCDIteration):
        has_wideband_form = False

    with pytest.raises(ValueError, match="no wideband form"):
        thp.Unfolded(SMALL, [Narrow()])(wideband_csi(SMALL, 1, 2))


def test_a_few_accelerated_iterations_are_as_good_as_untrained_layers():
    csi = make_csi(PAPER, 64, 20)
    assert sum_mse(thp.Accelerated(PAPER, 13), csi).mean() < 1.002 * sum_mse(thp.Unfolded(PAPER, 13), csi).mean()


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_the_network_is_near_the_yardstick_with_identical_users_and_a_line_of_sight(snr_db):
    twins = channels(PAPER, 32)[:, [0, 0, 1, 2]]
    direct = Scenario(model="ray", tx_rows=4, rx_rows=2, sector_deg=60, k_factor_db=(5, 20)).sample(32, generator(7))
    for h in (twins, direct):
        csi = thp.CSI.from_snr(h, snr_db)
        network, exact, best = (
            sum_mse(thp.precoder(name, PAPER), csi).mean() for name in ("unfolded", "bcd", "accelerated")
        )
        assert network < min(1.01 * exact, 1.07 * best)
