"""The link's parts against closed forms, and its closed forms against a counted link."""

import math
from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, channels, generator, make_csi, quick

ORDERS = [4, 16, 64, 256, 1024]


def scalar_link(qam, noise_std, modulo):
    """One antenna at each end and a channel of 1, so that the estimate is the symbol plus noise."""
    one = torch.ones(1, 1, dtype=torch.complex128)
    design = thp.Design(one, one, one, one[None], one[None], torch.tensor([0]), one[0].real, modulo, (1,), qam)
    return design, thp.CSI(one[None], 1.0, noise_std)


@pytest.mark.parametrize("order", ORDERS)
def test_qam_has_unit_power_and_gray_labels(order):
    qam, labels = thp.QAM(order), torch.arange(order)
    points, bits = qam(labels, torch.complex128), qam.to_bits(labels[:, None])
    assert points.abs().square().mean() == pytest.approx(1)
    neighbours = ((points[:, None] - points).abs() - math.sqrt(6 / (order - 1))).abs() < 1e-9
    assert neighbours.sum() == 4 * (order - math.isqrt(order))
    assert ((bits[:, None] != bits).sum(-1)[neighbours] == 1).all()
    assert torch.equal(qam.map_bits(bits.flatten(), torch.complex128), points)
    noisy = 1.5 * torch.randn(500, dtype=torch.complex128)
    assert torch.equal(thp.Slicer(order)(noisy), (noisy[:, None] - points).abs().argmin(-1))


@pytest.mark.parametrize("order", ORDERS)
def test_the_modulo_folds_into_tau_by_whole_periods(order):
    tau, z = math.sqrt(3 * order / (2 * (order - 1))), 9 * torch.randn(2000, dtype=torch.complex128)
    folded = thp.Modulo(order)(z)
    assert 0.99 * tau < torch.view_as_real(folded).abs().max() <= tau
    periods = torch.view_as_real(z - folded) / (2 * tau)
    torch.testing.assert_close(periods, periods.round())


def test_the_encoder_inverts_the_feedback_up_to_the_modulo():
    design = thp.BCD(UNEQUAL, 30)(make_csi(UNEQUAL, (), snr_db=25))
    symbols = thp.QAM(16)(torch.randint(16, (5, 300)), torch.complex128)
    restored = design.feedback @ thp.THPEncoder()(design, symbols)
    assert (restored - symbols[design.order]).abs().max() > 1
    torch.testing.assert_close(thp.Modulo(16)(restored), symbols[design.order])


@pytest.mark.parametrize("name", ["zf", "bcd", "unfolded"])
@pytest.mark.parametrize("qam", [4, 1024])
def test_without_noise_every_symbol_returns(name, qam):
    system = replace(UNEQUAL, qam=qam)
    csi = thp.CSI(channels(system), noise_std=0)
    assert thp.count_errors(quick(name, system)(csi), csi, 256).symbol_errors.sum() == 0


@pytest.mark.parametrize("name", ["bcd", "linear"])
@pytest.mark.filterwarnings("ignore:This design has feedback but modulo=False")
def test_mse_is_that_of_a_simulated_link(name):
    one = thp.CSI(channels(UNEQUAL, ()), 10.0, [0.5, 1.0, 2.0], [0.3, 0.1, 0.2])
    design, draws = quick(name, UNEQUAL)(one), 40000
    x = torch.randn(draws, 5, 1, dtype=torch.complex128)  # the paper's model: E[xxᴴ] = I
    received = thp.propagate(
        thp.CSI(one.channel.expand(draws, -1, -1, -1), 10.0, one.noise_std, one.error_std),
        design.tx_analog @ design.tx_digital @ x,
    )
    estimates = thp.Receiver()(replace(design, modulo=False, rx_gain=torch.ones(5)), received)
    squares = (estimates - (design.feedback @ x)[:, design.order.argsort()])[..., 0].abs().square()
    assert ((squares.mean(0) - thp.mse(design, one)).abs() < 4 * squares.std(0) / draws**0.5).all()


@pytest.mark.parametrize("equal_power", [False, True])
@pytest.mark.parametrize(
    ("name", "qam", "snr_db"),
    [("bcd", 16, 12), ("bcd", 4, -12), ("unfolded", 64, 20), ("linear", 16, 12), ("zf", 4, -5)],
)
def test_integrated_ser_agrees_with_counted_errors(name, qam, snr_db, equal_power):
    system = replace(UNEQUAL, qam=qam)
    csi = thp.CSI.from_snr(channels(system, ()).expand(200, -1, -1, -1), snr_db, 0.1)
    design = quick(name, system)(csi)
    counted = thp.count_errors(design, csi, 256, equal_power=equal_power).ser.mean(-1)
    integrated = thp.ser(design, csi, 64, equal_power=equal_power).mean(-1)
    standard_error = ((counted.var() + integrated.var()) / 200).sqrt()
    assert (counted.mean() - integrated.mean()).abs() < 3.5 * standard_error < 0.2 * counted.mean()


@pytest.mark.parametrize("noise_std", [0.012, 0.05, 0.4, 0.7, 0.75, 2.0, 50.0])
def test_ser_behind_the_modulo_is_the_wrapped_gaussians(noise_std):
    half, period = 10**-0.5, 8 * 10**-0.5
    gaps = [(half + k * period, period - half + k * period) for k in range(300)]
    axis = sum(math.erfc(start / noise_std) - math.erfc(end / noise_std) for start, end in gaps)
    found = thp.ser(*scalar_link(16, noise_std, True), equal_power=False)
    assert found.item() == pytest.approx(2 * axis - axis**2, rel=1e-3 if noise_std < 0.1 else 1e-6, abs=0)


def test_ser_of_plain_qam_is_the_textbooks():
    axis = (1 - 1 / 4) * math.erfc(10**-0.5 / 0.3)
    assert thp.ser(*scalar_link(16, 0.3, False), 100000).item() == pytest.approx(2 * axis - axis**2, rel=0.005)


def test_the_proxy_loss_is_the_log_of_the_ser_and_never_underflows():
    csi = make_csi(SMALL)
    design = quick("bcd", SMALL)(csi)
    loss = thp.SERProxyLoss(SMALL, reduction="none")(design, csi, generator())
    torch.testing.assert_close(loss, thp.ser(design, csi, 64, generator=generator()).mean(-1).log())
    far = thp.SERProxyLoss(thp.System(1, 1, 1, 1, 1, 1))(*scalar_link(16, 1e-3, False))
    assert far.item() == pytest.approx(-0.1 / 1e-6, rel=1e-3)


def test_thp_sends_more_than_its_budget_until_it_backs_off():
    csi = make_csi(PAPER, 32, snr_db=20)
    design = thp.BCD(PAPER)(csi)
    symbols = thp.QAM(16)(torch.randint(16, (32, 8, 4000)))

    def sent(design):
        return thp.Transmitter()(design, symbols).abs().square().sum(-2).mean(-1)

    torch.testing.assert_close(thp.real_power(design), sent(design), rtol=0.04, atol=0)
    assert sent(design).mean() > 104
    assert sent(thp.back_off(design)).mean() == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("snr_db", [-3, 8])
def test_modulo_llrs_are_calibrated(snr_db):
    csi = make_csi(PAPER, 32, snr_db=snr_db - 3)
    design, bits = thp.back_off(quick("unfolded", PAPER)(csi)), torch.randint(2, (32, 8, 2000))
    received = thp.propagate(csi, thp.Transmitter()(design, thp.QAM(16).map_bits(bits)))
    llrs = thp.Demapper(16)(thp.Receiver()(design, received), *thp.equivalent_channel(design, csi))
    believed = llrs.sigmoid()
    for low in (0.0, 0.1, 0.3, 0.5, 0.7, 0.9):
        chosen = (believed >= low) & (believed < low + 0.1)
        assert bits[chosen].double().mean() == pytest.approx(believed[chosen].mean().item(), abs=0.03)
    rates = [thp.achievable_rate(llrs * scale, bits).mean() for scale in (0.7, 1, 1.4)]
    assert rates[1] > max(rates[0], rates[2])


@pytest.mark.parametrize("variance", [0.05, 1.0, 30.0])
def test_modulo_llrs_are_the_sum_over_every_copy(variance):
    qam, z = thp.QAM(16), thp.Modulo(16)(3 * torch.randn(1, 20, dtype=torch.complex128))
    shifts = 8 * 10**-0.5 * torch.arange(-12, 13.0).double()
    copies = qam.points(z.dtype)[:, None] + (shifts[:, None] + 1j * shifts).flatten()
    density = torch.exp(-(z[0, :, None, None] - copies).abs().square() / variance).sum(-1)
    bits = qam.to_bits(torch.arange(16)[:, None]).double()
    expected = ((density @ bits) / (density @ (1 - bits))).log().flatten()
    torch.testing.assert_close(thp.Demapper(16)(z, variance)[0], expected, atol=5e-3, rtol=1e-6)


@pytest.mark.parametrize("order", [4, 64, 1024])
@pytest.mark.parametrize("modulo", [False, True])
def test_llrs_and_their_gradients_are_those_of_the_literal_sums(order, modulo):
    qam = thp.QAM(order)
    folding = thp.Modulo(order)
    z = folding(2 * torch.randn(4, 3, dtype=torch.complex128)).requires_grad_()
    variance = torch.tensor([1e-6, 0.01, 0.5, 4.0], dtype=torch.float64, requires_grad=True)
    gain = torch.tensor([1.0, 0.9, 0.3, 1.2], dtype=torch.float64, requires_grad=True)
    llrs = thp.Demapper(order, modulo=modulo)(z, variance, gain)

    errors = (z[..., None] - gain[:, None, None] * qam.points(z.dtype))[..., None]
    if modulo:
        shifts = 2 * folding.tau * torch.arange(-2, 3.0).double()
        errors = folding(errors) + (shifts[:, None] + 1j * shifts).flatten()
    log_density = (-errors.abs().square() / variance[:, None, None, None]).logsumexp(-1)
    is_one = qam.to_bits(torch.arange(order)[:, None]).T.bool()
    by_bit = [log_density[..., ones].logsumexp(-1) - log_density[..., ~ones].logsumexp(-1) for ones in is_one]
    expected = torch.stack(by_bit, -1).flatten(-2)
    torch.testing.assert_close(llrs, expected)
    gradients = [torch.autograd.grad(each.sum(), (z, variance, gain)) for each in (llrs, expected)]
    torch.testing.assert_close(*gradients)


def test_ber_and_rate():
    bits = torch.tensor([1, 0, 1, 0])
    assert thp.ber(torch.tensor([2.0, -1.0, -3.0, -1.0]), bits) == 0.25
    assert thp.achievable_rate(torch.zeros(4), bits).item() == pytest.approx(0, abs=1e-6)
    assert thp.achievable_rate(50.0 * (2 * bits - 1), bits).item() == pytest.approx(1)
