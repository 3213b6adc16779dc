"""Rates and the capacity, against closed forms and simulated links."""

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, channels, make_csi, quick


def test_a_linear_streams_rate_is_that_of_its_sinr():
    csi = make_csi(SMALL, ())
    design = quick("zf", SMALL)(make_csi(SMALL, (), 30, seed=1)).with_power(
        10
    )  # made for another channel, so nothing is matched
    rows = (design.rx_digital @ design.rx_analog).numpy()
    gains = np.abs((rows @ csi.channel.numpy()).reshape(4, 6) @ (design.tx_analog @ design.tx_digital).numpy()) ** 2
    noise = (np.abs(rows) ** 2).sum(-1).ravel() * (1 + 0.01 * 10)
    expected = np.log2(1 + gains.diagonal() / (gains.sum(1) - gains.diagonal() + noise))
    np.testing.assert_allclose(thp.rate(design, csi), expected, atol=1e-12)


def entropy(samples, width):
    shares = np.bincount(((samples - samples.min()) / width).astype(int).ravel()) / samples.size
    return -(shares[shares > 0] * np.log2(shares[shares > 0] / width)).sum()


@pytest.mark.parametrize("snr_db", [-8, 3, 20])
@pytest.mark.parametrize("name", ["accelerated", "linear-accelerated"])
def test_the_uniform_rate_is_that_of_a_simulated_link(name, snr_db):
    system = thp.System(2, 6, 4, 3, qam=1024)  # whose modulo has the period of a uniform input, to 0.05 %
    csi = make_csi(system, (), snr_db, 0)
    design = thp.precoder(name, system)(csi)
    symbols = torch.view_as_complex(6**0.5 * (torch.rand(4, 200_000, 2, dtype=torch.float64) - 0.5))
    estimates = thp.Receiver()(design, thp.propagate(csi, thp.Transmitter()(design, symbols)))
    errors = thp.Modulo(1024)(estimates - symbols) if design.modulo else estimates - symbols
    if design.modulo:  # a dither, which both ends know, leaves the error independent of the data
        estimates = thp.Modulo(1024)(estimates - symbols.roll(1, -1))
    for k, expected in enumerate(thp.rate(design, csi, "uniform")):
        output, error = (torch.view_as_real(z[k]).numpy() for z in (estimates, errors))
        found = 2 * (entropy(output, output.std() / 300) - entropy(error, error.std() / 300))
        assert found == pytest.approx(expected.item(), abs=0.05)


def test_uniform_inputs_lose_the_shaping_gain_at_high_snr():
    csi = make_csi(SMALL, snr_db=95, error_std=0)
    for name in ("bcd", "zf"):
        design = quick(name, SMALL)(csi)
        loss = thp.rate(design, csi) - thp.rate(design, csi, "uniform")
        assert (loss - np.log2(np.pi * np.e / 6)).abs().max() < 0.003


@pytest.mark.parametrize("snr_db", [-20, 10, 60])
def test_one_users_capacity_is_water_filling(snr_db):
    h, power = channels(thp.System(1, 6, 2, 3), ()), 10 ** (snr_db / 10)
    floors = 1 / np.linalg.svd(h[0].numpy(), compute_uv=False) ** 2
    level = min((power + floors[:count].sum()) / count for count in (1, 2, 3))
    expected = np.log2(np.maximum(level / floors, 1)).sum()
    assert expected <= thp.sum_capacity(thp.CSI(h, power)).item() + 1e-9 <= expected * 1.0002


def test_two_users_capacity_is_the_best_split_of_the_uplink_power():
    h = torch.randn(2, 1, 3, dtype=torch.complex128)
    split = torch.linspace(0, 5, 2001, dtype=torch.float64)[:, None, None]
    best = (torch.eye(3) + split * (h[0].mH @ h[0]) + (5 - split) * (h[1].mH @ h[1])).det().real.log2().max()
    assert thp.sum_capacity(thp.CSI(h, 5), 1e-7).item() == pytest.approx(best.item(), rel=1e-6)


@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_no_method_exceeds_the_capacity(name):
    csi = make_csi(PAPER, 6, torch.linspace(-10, 40, 6), 0.05)
    design = quick(name, PAPER)(csi)
    assert (thp.rate(design, csi, "uniform") <= thp.rate(design, csi) + 0.1).all()
    assert (thp.rate(design, csi).sum(-1) < thp.sum_capacity(csi)).all()


@pytest.mark.parametrize("measure", ["gaussian", "uniform", "capacity"])
@pytest.mark.parametrize("name", ["bcd", "zf"])
def test_gradients_agree_with_finite_differences(name, measure):
    csi = make_csi(SMALL, ())
    design = quick(name, SMALL)(csi)

    def value(h):
        return (
            thp.sum_capacity(csi.with_channel(h), 1e-10)
            if measure == "capacity"
            else thp.rate(design, csi.with_channel(h), measure)
        )

    assert torch.autograd.gradcheck(value, csi.channel.clone().requires_grad_(), atol=2e-3, fast_mode=True)


@pytest.mark.parametrize("name", ["wmmse", "bd", "pe-altmin"])
def test_for_one_user_the_baselines_reach_the_capacity(name):
    system = thp.System(1, 3, 3, 3, 3, 3)
    csi = make_csi(system, 8, 5, 0)
    torch.testing.assert_close(
        thp.rate(thp.precoder(name, system)(csi), csi).sum(-1),
        thp.sum_capacity(csi),
        rtol=0.02 if name == "pe-altmin" else 2e-3,
        atol=0,
    )


def test_wmmse_ends_where_the_weighted_rate_is_stationary():
    csi, weights = make_csi(SMALL, 4, 5), torch.tensor([2.0, 2, 1, 1])
    beams = thp.precoder("wmmse", SMALL, iterations=1000)(csi, weights=[2, 1]).tx_digital.clone().requires_grad_()
    (weights * thp.rate(thp.Design.from_matrices(csi, beams), csi)).sum().backward()
    assert beams.grad.abs().max() < 1e-3


def test_bd_leaves_no_interference_along_the_users_directions():
    csi = make_csi(SMALL, ())
    beams = thp.precoder("bd", SMALL)(csi).tx_digital
    listening = torch.linalg.svd(csi.channel[0]).U[:, :2]
    assert (listening.mH @ csi.channel[0] @ beams[:, 2:]).abs().max() < 1e-6


def test_omp_finds_the_paths_of_a_sparse_channel():
    system, antennas = thp.System(2, 16, 2, 1, 1, 1), torch.arange(16)
    paths = torch.exp(2j * torch.pi * torch.tensor([[3 / 16], [9 / 16]], dtype=torch.float64) * antennas)
    design = thp.precoder("omp", system)(thp.CSI(paths[:, None], 10))
    assert (paths @ design.tx_analog).abs().amax(-1).tolist() == pytest.approx([16, 16])


def test_the_baselines_rank_as_the_field_finds():
    csi = make_csi(PAPER, 8, 10, 0)
    found = {
        name: thp.rate(thp.precoder(name, PAPER)(csi), csi).sum(-1).mean()
        for name in ("wmmse", "bd", "omp", "pe-altmin")
    }
    ours = thp.rate(thp.Accelerated(PAPER, objective="rate")(csi), csi).sum(-1).mean()
    assert found["omp"] < 0.95 * found["wmmse"] < found["pe-altmin"] < ours
    assert found["bd"] < found["wmmse"]
