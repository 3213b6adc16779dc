"""Designs behind held beams, from the whitened channel alone."""

from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, assert_feasible, assert_same_design, generator, make_csi, quick
from thp_torch.timescale.behind_beams import (
    design_behind_beams,
    design_on_whitened,
    lifted,
    lifted_csi,
    orthonormal_bases,
)
from thp_torch.timescale.shifters import shifters

DROPS = 2
SUBCARRIERS = 4


def random_beams(system, dtype=torch.float64):
    draws = generator(3)
    moduli = shifters(system, dtype, torch.device("cpu"))
    return tuple(torch.polar(each, 7 * torch.rand(DROPS, *each.shape, generator=draws, dtype=dtype)) for each in moduli)


def sounded(system, beams, **options):
    """The whole channel's CSI, and that of the whitened channel."""
    channel = make_csi(system, (DROPS, SUBCARRIERS), **options).channel
    whole = thp.CSI.from_snr(channel, 15, 0.1, wideband=True)
    bases = orthonormal_bases(system, *beams)
    return whole, whole.with_channel(bases.rx[:, None] @ channel @ bases.tx[:, None, None])


def matched_filter(csi):
    return torch.cat([csi.channel[..., user, :count, :] for user, count in enumerate(UNEQUAL.user_streams)], -2).mH


class Own(thp.Precoder):
    """Reads its sizes from its system, and splits its beams into an analog and a digital part."""

    def design(self, csi):
        mixing = torch.fft.fft(torch.eye(self.system.tx_antennas, dtype=csi.channel.dtype))
        return thp.Design.from_matrices(csi, matched_filter(csi), tx_analog=mixing, streams=self.system.user_streams)


def test_the_bases_are_orthonormal_and_span_the_beams():
    tx_analog, rx_analog = random_beams(UNEQUAL)
    bases = orthonormal_bases(UNEQUAL, tx_analog, rx_analog)
    torch.testing.assert_close(bases.tx @ bases.tx.mH, tx_analog @ torch.linalg.pinv(tx_analog))
    torch.testing.assert_close(bases.rx.mH @ bases.rx, torch.linalg.pinv(rx_analog) @ rx_analog)
    assert (bases.rx[:, 1, 1:] == 0).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("accelerated", {}),
        ("accelerated", {"rx_subband": 2, "feedback": "auto", "objective": "throughput"}),
        ("accelerated", {"subband": 2, "objective": "rate", "weights": [1, 0, 2]}),
        ("unfolded-link", {"rx_subband": 4}),
        ("separate", {"rx_subband": 2}),
        ("bcd", {}),
        ("zf", {}),
        ("bcd", {"rx_subband": 2}),
        ("wmmse", {}),
        ("wmmse", {"rx_subband": 4, "weights": [1, 0, 2]}),
        ("rzf", {"rx_subband": 2, "objective": "throughput"}),
        ("bd", {}),
        (matched_filter, {}),
        (Own, {}),
    ],
)
def test_the_lifted_design_does_on_the_whole_channel_what_the_small_one_does(method, options):
    precoder = quick(method, UNEQUAL, **options) if isinstance(method, str) else thp.precoder(method, UNEQUAL)
    beams = random_beams(UNEQUAL)
    whole, whitened = sounded(UNEQUAL, beams)
    small = design_on_whitened(precoder, whitened)
    design = design_behind_beams(precoder, whitened, *beams)
    assert precoder.system == UNEQUAL
    assert torch.equal(design.tx_analog[:, -1], beams[0])
    assert torch.equal(design.rx_analog[:, -1], beams[1])
    torch.testing.assert_close(thp.mse(design, whole), thp.mse(small, whitened))
    torch.testing.assert_close(thp.real_power(design), thp.real_power(small))
    seen = lifted_csi(whitened, orthonormal_bases(UNEQUAL, *beams))
    torch.testing.assert_close(thp.mse(design, seen), thp.mse(small, whitened))
    assert (design.subband, design.rx_subband) == (options.get("subband", 1), options.get("rx_subband", 1))
    if "weights" in options:
        assert not design.active[..., 2].any()
    if "rx_subband" not in options:
        assert_feasible(design, UNEQUAL, whole)


def test_one_user_gets_the_capacity_of_the_channel_between_its_beams():
    system = thp.System(1, 6, 3, 4, 2, 2)
    beams = random_beams(system)
    whole, whitened = sounded(system, beams)
    design = design_behind_beams(thp.Accelerated(system, 200, objective="rate"), whitened, *beams)
    tx_analog, rx_analog = beams
    tx_span = tx_analog @ torch.linalg.pinv(tx_analog)
    rx_span = torch.linalg.pinv(rx_analog) @ rx_analog
    capacity = thp.sum_capacity(whole.with_channel(rx_span[:, None] @ whole.channel @ tx_span[:, None, None]))
    torch.testing.assert_close(thp.rate(design, whole).sum(-1), capacity, rtol=2e-3, atol=0)


@pytest.mark.parametrize("options", [{}, {"rx_subband": 2, "feedback": "auto"}])
def test_no_antenna_exceeds_its_limit(options):
    system = replace(SMALL, power_limit="antenna", connection="blocks")
    beams = random_beams(system)
    whole, whitened = sounded(system, beams)
    design = design_behind_beams(quick("accelerated", system, **options), whitened, *beams)
    antenna_powers = (design.tx_analog @ design.tx_digital).abs().square().sum((1, 3))
    torch.testing.assert_close(antenna_powers.amax(-1), whole.power.sum(-1) / system.tx_antennas)
    assert design.power_limit == "antenna"


def test_beams_that_repeat_a_chain_still_meet_the_budget_in_single_precision():
    tx_analog, rx_analog = random_beams(SMALL, torch.float32)
    tx_analog[..., 1] = tx_analog[..., 0]
    whole, whitened = sounded(SMALL, (tx_analog, rx_analog), dtype=torch.complex64)
    design = design_behind_beams(quick("accelerated", SMALL), whitened, tx_analog, rx_analog)
    assert_feasible(design, SMALL, whole)
    assert thp.mse(design, whole).mean() < 0.7


def test_gradients_in_the_csi_and_the_weights_agree_with_differences():
    network = thp.Unfolded(SMALL, 2, rx_subband=2, order=[0, 1]).double()
    beams = random_beams(SMALL)
    whole, whitened = sounded(SMALL, beams)
    weights = network.layers[0].weights
    towards_channel = torch.randn(whitened.channel.shape, dtype=torch.complex128, generator=generator())
    towards_weights = torch.randn(weights.shape, dtype=torch.float64, generator=generator())

    def loss(step):
        csi = whitened.with_channel(whitened.channel + step * towards_channel)
        return thp.mse(design_behind_beams(network, csi, *beams), whole).sum()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    in_csi, in_weights = torch.autograd.grad(loss(zero), [zero, weights])
    with torch.no_grad():
        assert in_csi.item() == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-4)
        weights += 1e-6 * towards_weights
        above = loss(0)
        weights -= 2e-6 * towards_weights
        assert (in_weights * towards_weights).sum().item() == pytest.approx((above - loss(0)).item() / 2e-6, rel=1e-4)


def test_a_networks_hooks_see_the_whitened_channel_and_separate_is_its_solver():
    beams = random_beams(SMALL)
    _, whitened = sounded(SMALL, beams)
    network = quick("unfolded", SMALL)
    seen = []
    network.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0].channel.shape[-3:]))
    design_behind_beams(network, whitened, *beams)
    assert seen == [(2, 2, 4)]
    designs = [design_on_whitened(quick(name, SMALL, tolerance=0), whitened) for name in ("separate", "accelerated")]
    assert_same_design(*designs)


def test_a_method_that_cannot_hold_beams_is_refused():
    beams = random_beams(SMALL)
    by_name = [quick(name, SMALL) for name in ("digital", "linear-digital", "omp", "pe-altmin")]
    with_own_beams = [thp.QuantizedPhases(quick("zf", SMALL), 2), quick("separate", SMALL, analog="zf")]
    for precoder in by_name + with_own_beams:
        with pytest.raises(ValueError, match='sounding="sweep"'):
            design_behind_beams(precoder, sounded(SMALL, beams)[1], *beams)


def test_wrong_beams_channels_and_designs_are_refused():
    tx_analog, rx_analog = beams = random_beams(SMALL)
    whole, whitened = sounded(SMALL, beams)
    with pytest.raises(ValueError, match="unit modulus"):
        orthonormal_bases(replace(SMALL, connection="blocks"), tx_analog, rx_analog)
    with pytest.raises(ValueError, match="same leading axes"):
        orthonormal_bases(SMALL, tx_analog, rx_analog[0])
    with pytest.raises(ValueError, match="Give the whitened channel"):
        design_behind_beams(quick("zf", SMALL), whole, *beams)
    with pytest.raises(ValueError, match="Take the sizes from the CSI"):
        lifted(quick("zf", SMALL)(whole), SMALL, *beams, whitened)
    with pytest.raises(ValueError, match="takes no weights"):
        design_on_whitened(quick("bcd", SMALL), whitened, weights=[1, 2])
