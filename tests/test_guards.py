"""No wrong number in silence: powers, hand-made designs, rounding, derivatives and Sionna's grids."""

import random
from dataclasses import replace

import pytest
import torch
from torch.autograd import forward_ad

import thp_torch as thp
from tests.helpers import DIGITAL, SMALL, assert_feasible, assert_same_design, channels, generator, make_csi, quick
from tests.solvers.test_hard_channels import random_system

CSI = make_csi(SMALL, 3)
MEASURES = [thp.mse, thp.ser, thp.count_errors, thp.equivalent_channel, thp.SERProxyLoss(SMALL)]


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("snr_db", [0, 16])
def test_a_design_at_another_power_gets_a_warning(measure, snr_db):
    design = quick("bcd", SMALL)(make_csi(SMALL, 3, snr_db))
    with pytest.warns(UserWarning, match=f"of {10 ** (snr_db / 10):.4g}, but csi.power is 10.*with_power"):
        measure(design, CSI)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("qam", [4, 16])
def test_backing_off_and_rescaling_get_none(qam):
    design = quick("bcd", replace(SMALL, qam=qam))(CSI)
    once, twice = (thp.ser(each, CSI, generator=generator()) for each in (design, thp.back_off(design)))
    torch.testing.assert_close(once, twice)
    quieter = thp.CSI(CSI.channel, 10, 10**-0.5, 0.1)
    torch.testing.assert_close(thp.mse(design.with_power(100), make_csi(SMALL, 3, 20)), thp.mse(design, quieter))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: {"feedback": d.feedback - torch.eye(4)}, "add the identity"),
        (lambda d: {"feedback": d.feedback.mT}, "above its diagonal"),
        (lambda d: {"feedback": 2 * d.feedback}, "ones on its diagonal"),
        (lambda d: {"order": d.order + 1}, "from 1"),
        (lambda d: {"order": 0 * d.order}, "not a permutation"),
        (lambda d: {"order": d.order + 0.5}, "not a permutation"),
        (lambda d: {"rx_gain": 0 * d.rx_gain}, "divide by"),
        (lambda d: {"tx_digital": d.tx_digital / 0}, "NaN"),
        (lambda d: {"streams": 4}, "each of the 2 users"),
    ],
)
def test_a_hand_made_design_is_checked(change, words):
    design = quick("bcd", SMALL)(CSI)
    with pytest.raises(ValueError, match=words):
        replace(design, **change(design))


def test_a_design_takes_numpy_fields():
    design = quick("zf", SMALL)(CSI)
    arrays = {name: value.numpy() for name, value in vars(design).items() if isinstance(value, torch.Tensor)}
    arrays |= {"feedback": arrays["feedback"].real, "order": arrays["order"].astype(float)}
    assert_same_design(thp.Design(**arrays, modulo=False, streams=[2, 2]), design)


def test_the_demapper_follows_a_linear_design():
    design, bits = quick("zf", SMALL)(CSI), torch.randint(2, (3, 4, 4000))
    estimates = thp.Receiver()(design, thp.propagate(CSI, thp.Transmitter()(design, thp.QAM(16).map_bits(bits))))
    right = thp.Demapper.for_design(design)(estimates, *thp.equivalent_channel(design, CSI))
    with pytest.warns(UserWarning, match="for_design"):
        wrong = thp.Demapper(16)(estimates, *thp.equivalent_channel(design, CSI))
    assert thp.achievable_rate(right, bits).mean() > thp.achievable_rate(wrong, bits).mean() + 0.02


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", [*thp.METHODS, "quantized", "two-timescale"])
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_at_any_size_scale_and_precision_a_design_is_feasible_and_beats_silence(name, seed):
    draw, system = random.Random(seed), random_system(seed)
    dtype, unit = [torch.complex64, torch.complex64, torch.complex128][seed % 3], 10 ** draw.uniform(-7, 4)
    h = channels(system, 4, seed)
    closeness = torch.tensor([1, 1e-2, 1e-4, 1e-6])[:, None, None, None]
    h = (h[:, :1] + closeness * h).to(dtype).expand(6, -1, -1, -1, -1)  # ever more nearly equal users
    csi = thp.CSI(unit * h, 10 ** torch.tensor([-2.0, 0, 4, 7, 8, 9])[:, None], unit)
    if name == "two-timescale":
        method = thp.TwoTimescale(system, csi).requires_grad_(False)
    else:
        method = thp.QuantizedPhases(quick("unfolded", system), 3) if name == "quantized" else quick(name, system)
    design = method(csi)
    assert_feasible(design, system, csi, hybrid=name not in DIGITAL)
    for precision in (dtype, torch.complex128):
        assert thp.mse(design.to(precision), csi.to(precision)).mean(-1).max() <= 1 + 1e-4


@pytest.mark.parametrize("name", ["bcd", "accelerated", "zf", "pe-altmin"])
def test_forward_and_second_derivatives_in_the_channel_agree_with_differences(name):
    method, direction = quick(name, SMALL), torch.randn_like(CSI.channel)

    def loss(step):
        return thp.mse(method(CSI.with_channel(CSI.channel + step * direction)), CSI).sum()

    def slope(at):
        step = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        return step, torch.autograd.grad(loss(step), step, create_graph=True)[0]

    step, first = slope(0.0)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(step.detach(), torch.ones_like(step)))).tangent
    assert tangent.item() == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-5)
    second = torch.autograd.grad(first, step)[0].item()
    assert second == pytest.approx((slope(1e-8)[1] - slope(-1e-8)[1]).item() / 2e-8, rel=1e-4)


def test_the_ser_loss_runs_under_deterministic_algorithms():
    h = channels(SMALL).requires_grad_()

    def gradient():
        csi = thp.CSI.from_snr(h, -5)
        return torch.autograd.grad(thp.SERProxyLoss(SMALL)(quick("bcd", SMALL)(csi), csi, generator()), h)

    expected = gradient()
    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(gradient(), expected)
    finally:
        torch.use_deterministic_algorithms(False)


def test_two_timescales_update_in_inference_mode_and_gains_stay_on_their_device():
    expected = thp.TwoTimescale(SMALL, CSI)
    expected.update(CSI)
    with torch.inference_mode():
        scheme = thp.TwoTimescale(SMALL, make_csi(SMALL, 3))
        scheme.update(make_csi(SMALL, 3))
    torch.testing.assert_close(scheme.tx_phases, expected.tx_phases)
    rays = thp.ClusteredChannel(SMALL).sample_rays(2)
    assert replace(rays, gain=rays.gain.to("meta")).redraw_gains().gain.is_meta


def grid(drift=0.0, symbols=60):
    """h_freq of 2 samples and 3 subcarriers, with bits and their symbols."""
    h = channels(SMALL, (2, 3), dtype=torch.complex64).permute(0, 2, 3, 4, 1)[:, :, :, None, :, None]
    bits = torch.randint(2, (2, 1, 4, symbols, 3 * 4))
    return h + drift * torch.linspace(0, 1, symbols)[:, None] * torch.randn_like(h), bits, thp.QAM(16).map_bits(bits)


def received(h_freq, sent, no=0.0):
    y = (h_freq * sent[:, None, None]).sum((3, 4))
    return y + no**0.5 * torch.randn_like(y)


def test_sionnas_noise_for_each_user_or_sample():
    (h_freq, _, x), link, no = grid(), thp.SionnaPrecoder(quick("zf", SMALL)), torch.tensor([1.0, 4.0])
    assert link(x, h_freq, no[None])[2].noise_std[:, 0].tolist() == [[1, 2], [1, 2]]
    assert link(x[:1], h_freq[:1], no)[2].noise_std[:, 0].tolist() == [[1, 2]]
    with pytest.warns(UserWarning, match="one for each sample"):
        assert link(x, h_freq, no)[2].noise_std[:, 0].tolist() == [[1, 1], [2, 2]]


def test_a_drifting_channel_gives_honest_llrs_or_a_design_for_each_symbol():
    h_freq, bits, x = grid(drift=1.0)

    def rate(link):
        sent, design, csi = link(x, h_freq, 1e-3)
        return thp.achievable_rate(link.demap(received(h_freq, sent, 1e-3), design, csi).flatten(-2), bits).mean()

    with pytest.warns(UserWarning, match="each_symbol"):
        assert 0.1 < rate(thp.SionnaPrecoder(quick("unfolded", SMALL))) < 0.8
    assert rate(thp.SionnaPrecoder(quick("unfolded", SMALL), each_symbol=True)) > 0.99


def test_pilots_arrive_as_they_were_sent():
    (h_freq, _, x), link = grid(), thp.SionnaPrecoder(quick("unfolded", SMALL))
    x[:, 0, :, :4] = 2 * torch.eye(4)[..., None]  # beyond the modulo's range
    with pytest.warns(UserWarning, match="pilots="):
        link(x, h_freq, 1e-6)
    sent, design, _ = link(x, h_freq, 1e-6, pilots=(torch.arange(60) < 4)[:, None].expand(60, 3))
    seen = (design.rx_digital @ design.rx_analog @ received(h_freq, sent).permute(0, 4, 1, 2, 3)).flatten(2, 3)
    assert (seen[..., :4].diagonal(dim1=-2, dim2=-1) - 2).abs().max() < 0.01
