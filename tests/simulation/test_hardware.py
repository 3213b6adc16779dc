"""The link's hardware: each impairment against its closed form, what the methods are told, and a user's transmitter."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import thp_torch as thp
from tests.helpers import SMALL, generator
from tests.simulation.small_link import FIXED_MISO, LINK, SINGLE, each_drop, simulated, simulated_miso, zero_forcing
from thp_torch.simulation.distortion import Distortion
from thp_torch.simulation.hardware import Hardware, with_calibration_error, with_evm, with_phase_noise

pytest.importorskip("sionna.phy")


def gaussian(*shape):
    """From a seed that no impairment in these tests draws from."""
    return torch.randn(shape, dtype=torch.complex128, generator=generator(100))


def test_the_calibration_error_has_its_levels_and_keeps_the_mean_power():
    sent = gaussian(2000, 1, 16, 2, 3)
    gains = with_calibration_error(sent, 1.5, 10, generator()) / sent
    torch.testing.assert_close(gains, gains[..., :1, :1].expand_as(gains))  # the same throughout a slot
    gains = gains[..., 0, 0].numpy()
    assert np.std(20 * np.log10(abs(gains))) == pytest.approx(1.5, rel=0.02)
    assert np.degrees(np.angle(gains)).std() == pytest.approx(10, rel=0.02)
    assert np.mean(abs(gains) ** 2) == pytest.approx(1, rel=0.01)
    assert gains.var(-1, ddof=1).mean() == pytest.approx(Hardware(1.5, 10).calibration_variance, rel=0.02)


@pytest.mark.parametrize("beams", [[0, 1, 2], [0, 1, 1]])
def test_the_evm_is_spread_evenly_over_the_span_of_the_analog_precoder(beams):
    analog = torch.exp(1j * gaussian(6, 3).real)[:, beams]
    sent = (analog @ gaussian(2, 3, 4000 * 2) * torch.tensor([1, 10])[:, None, None]).view(2, 1, 6, 4000, 2)
    error = (with_evm(sent, analog.expand(2, 2, 6, 3), 0.05, generator()) - sent).flatten(-2)[:, 0].numpy()
    projector = analog.numpy() @ np.linalg.pinv(analog.numpy())
    for own_error, own_sent in zip(error, sent.flatten(-2)[:, 0].numpy(), strict=True):
        covariance = own_error @ own_error.conj().T / np.sum(abs(own_sent) ** 2) / 0.05**2
        np.testing.assert_allclose(covariance, projector / len(set(beams)), atol=0.012)


def test_the_phase_noise_is_common_to_a_symbol_and_independent_among_users_and_symbols():
    received = gaussian(3000, 2, 2, 3, 2)
    rotations = with_phase_noise(received, 4, generator()) / received
    torch.testing.assert_close(rotations, rotations[:, :, :1, :, :1].expand_as(rotations))
    torch.testing.assert_close(rotations.abs(), torch.ones(rotations.shape, dtype=torch.float64))
    degrees = rotations[:, :, 0, :, 0].angle().rad2deg().flatten(1).numpy()
    np.testing.assert_allclose(np.cov(degrees.T), 16 * np.eye(6), atol=1.2)


def test_the_gradient_through_all_impairments_is_that_of_finite_differences():
    def impaired(sent, phases):
        sent = with_evm(sent, torch.exp(1j * phases), 0.2, generator(1))
        return with_phase_noise(with_calibration_error(sent, 1, 5, generator(2)), 5, generator(3))

    inputs = (gaussian(1, 1, 3, 2, 2).requires_grad_(), gaussian(1, 2, 3, 2).real.requires_grad_())
    assert torch.autograd.gradcheck(impaired, inputs, fast_mode=True)


def test_the_mcs_is_chosen_for_the_distortion_that_a_literal_covariance_gives():
    csi = thp.CSI(gaussian(3, 2, 2, 3, 6), 2.0, 0.1, wideband=True)
    design = thp.precoder("zf", SMALL)(csi)
    hardware = Hardware(calibration_deg=8, evm=0.1)
    beams = (design.tx_analog @ design.tx_digital).gather(-1, design.order.argsort(-1)[..., None, :].expand(3, 2, 6, 4))
    of_other_user = beams.abs().square().sum(-2).unflatten(-1, (2, 2)).sum(-1).flip(-1).repeat_interleave(2, -1)
    distortion = (1 - math.exp(-(math.radians(8) ** 2))) * of_other_user / 6 + 0.1**2 * 2.0 / 4
    through_channel = (design.rx_digital @ design.rx_analog @ csi.channel).abs().square().sum(-1).flatten(-2)
    expected = thp.mse(design, csi) + distortion * through_channel
    torch.testing.assert_close(thp.mse(*Distortion(hardware, SMALL, 0).as_noise(design, csi)), expected)


def test_the_told_distortion_is_the_one_that_a_single_antenna_receives():
    """Each of two users has half of the power, and the calibration error makes the other's half leak."""
    system = thp.System(2, 4, 4, 1, 1, 1)
    channel = torch.exp(1j * gaussian(1, 1, 2, 1, 4).real) * 3
    own, other = gaussian(2, 4000, 1, 4, 8, 1) / 8**0.5
    analog = torch.eye(4, dtype=torch.complex128).expand(4000, 1, 4, 4)
    of_evm = with_evm(own + other, analog, 0.05, generator()) - own - other
    leakage = with_calibration_error(other, 0.3, 3, generator(1)) - other
    measured = (channel[0, 0, 0] @ (of_evm + leakage)[:, 0, :, :, 0]).abs().square().mean()
    told = Distortion(Hardware(0.3, 3, 0.05), system, 0).as_error(thp.CSI(channel, 1, 0.1, 0.2, wideband=True))
    assert told.error_std[0, 0, 0].square().item() - 0.2**2 == pytest.approx(measured.item(), rel=0.03)


def test_a_constant_phase_error_costs_a_single_antenna_nothing():
    flat = torch.ones(6, 5, 12, 1, 1, 1, dtype=torch.complex64)
    results = simulated_miso({"mine": zero_forcing}, flat, system=SINGLE, snr_db=20, sweep={"calibration_deg": [0, 20]})
    assert results["mine"][20].each_drop == results["mine"][0].each_drop


def test_behind_beams_a_method_designs_for_the_whitened_distortion_and_its_filters_are_restored():
    small = thp.System(2, 4, 4, 2, 2, 2)
    csi = thp.CSI(gaussian(3, 1, 2, 2, 4), 1.0, 0.02, wideband=True)
    distortion = Distortion(Hardware(evm=0.1), SMALL, 0)
    method = thp.precoder("digital", small, iterations=8)
    seen = []
    told = distortion.design(lambda known: seen.append((method(known), known)) or seen[0][0], csi, True)
    real_mse = thp.mse(*distortion.as_noise(told, csi))
    torch.testing.assert_close(real_mse, thp.mse(*seen[0]))
    assert (real_mse.sum(-1) < thp.mse(*distortion.as_noise(method(csi), csi)).sum(-1)).all()


def test_a_users_function_and_adapter_are_told_the_levels():
    errors = {"method": [], "adapter": []}

    def method(csi):
        errors["method"].append(float(csi.error_std.mean()))
        return zero_forcing(csi)

    def adapter(design, csi, soundings):
        errors["adapter"].append(float(csi.error_std.mean()))
        return 0.0

    simulated_miso({"mine": method}, adapter=adapter, sweep={"evm": [0, 0.3]})
    for ideal, impaired in (seen[-2:] for seen in errors.values()):
        assert impaired > 2 * ideal


@pytest.mark.parametrize(
    ("name", "level"), [("calibration_db", 2), ("calibration_deg", 15), ("evm", 0.2), ("phase_noise_deg", 10)]
)
def test_each_impairment_costs_bits_but_no_blocks_and_at_zero_changes_nothing(name, level):
    arguments = {"snr_db": 25, "drops": 6, "settings": FIXED_MISO | {"margin_db": 4}}
    ideal, impaired = simulated_miso(["zf"], sweep={name: [0, level]}, **arguments)["zf"].values()
    assert ideal.each_drop == each_drop(simulated_miso(["zf"], **arguments))
    assert impaired.delivered.value < 0.97 * ideal.delivered.value
    assert impaired.lost_blocks < 0.3


@pytest.mark.parametrize("levels", [{"evm": 0.2}, {"calibration_deg": 15}])
def test_the_impairment_table_has_a_row_for_the_hardware(levels):
    results = simulated_miso(["zf"], link=LINK | levels, snr_db=30, drops=12, impairments=True)
    rows = results["zf"][30].impairments
    assert rows["the time that the pilots take"] == pytest.approx(results["zf"][30].delivered.value, rel=0.15)
    assert rows["the hardware's distortion"] < 0.9 * rows["a forecast from old, noisy soundings"]


class Clipper(nn.Module):
    def __init__(self, level):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(level))

    def forward(self, x, design):
        design.tx_digital.zero_()  # its own copy
        return x / (1 + (x.abs() / self.level) ** 4) ** 0.25


def test_a_users_transmitter_is_on_the_link_of_its_scheme_alone_and_is_never_read_from_saved_results(tmp_path):
    amplifier = Clipper(100.0)
    schemes = {"ideal": thp.Scheme("zf", transmitter=None), "amplified": "zf"}
    linear = simulated_miso(schemes, snr_db=20, transmitter=amplifier, out=tmp_path)
    assert each_drop(linear, "amplified") == each_drop(linear, "ideal")
    amplifier.level.data.fill_(0.05)
    clipped = simulated_miso(schemes, snr_db=20, transmitter=amplifier, out=tmp_path)
    assert each_drop(clipped, "ideal") == each_drop(linear, "ideal")
    assert clipped["amplified"][20].delivered.value < 0.5 * clipped["ideal"][20].delivered.value


def test_a_slot_trains_a_transmitter_and_the_csi_through_all_impairments():
    levels = {"calibration_db": 0.5, "calibration_deg": 5, "evm": 0.035, "phase_noise_deg": 2}
    link = thp.Link(**LINK, **levels, sounding="beams", sweeps=1)
    drops = link.draw(thp.Scenario(SMALL, model="ray"), 2, snr_db=15)
    amplifier = Clipper(0.5)
    slot = thp.Slot(thp.Accelerated(SMALL, 3, rx_subband=12), link, transmitter=amplifier)
    known = thp.forecast(drops.soundings)
    channel = known.channel.clone().requires_grad_()
    bits = torch.randint(2, (2, 1, 4, 4 * slot.num_data_symbols), generator=generator())
    llrs = slot(known.with_channel(channel), drops.channel, bits, generator=generator(), beams=drops.beams)
    nn.functional.binary_cross_entropy_with_logits(llrs, bits.float()).backward()
    assert any(parameter is amplifier.level for parameter in slot.parameters())
    for gradient in (amplifier.level.grad, channel.grad):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.parametrize(
    ("transmitter", "message"),
    [
        (lambda x, design: x[:, 0], "got torch.complex64 of shape"),
        (lambda x, design: x.abs(), "got torch.float32"),
        (lambda x, design: x / 0, "NaN or infinite"),
        (lambda x, design: None, "got NoneType"),
    ],
)
def test_a_faulty_transmitter_is_refused(transmitter, message):
    with pytest.raises(ValueError, match=message):
        simulated_miso(["zf"], transmitter=transmitter)


def test_a_transmitter_with_gain_is_remarked_on():
    results = simulated_miso(["zf"], transmitter=lambda x, design: 2 * x)
    assert results["zf"][10].highest_power == pytest.approx(4, rel=0.01)
    assert "budget" in str(results)


def test_a_users_transmitter_is_measured_and_delivers_what_the_same_evm_does():
    def distorting(x, design):
        return with_evm(x, design.tx_analog, 0.1, None)

    arguments = {"snr_db": 40, "drops": 8, "settings": FIXED_MISO | {"margin_db": 3}}
    link = LINK | {"sounding_noise": 0.001, "speed_kmh": 0}
    own = simulated_miso(["zf"], link=link, transmitter=distorting, **arguments)["zf"][40]
    built_in = simulated_miso(["zf"], link=link | {"evm": 0.1}, **arguments)["zf"][40]
    assert own.delivered.value == pytest.approx(built_in.delivered.value, rel=0.05)
    assert own.lost_blocks < 0.2


@pytest.mark.parametrize(
    ("levels", "message"),
    [({"evm": 3.5}, "0.035"), ({"phase_noise_deg": -1}, "at least 0"), ({"calibration_db": 50}, "at most 10")],
)
def test_impossible_levels_are_refused(levels, message):
    with pytest.raises(ValueError, match=message):
        thp.Link(**levels)


def test_a_scheme_cannot_have_its_own_levels():
    with pytest.raises(ValueError, match="cannot change evm"):
        simulated([thp.Scheme("zf", link={"evm": 0.1})])
