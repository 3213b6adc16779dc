"""A link on Sionna's resource grid, in which the users know only their pilots and what is signalled."""

from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, generator, quick
from thp_torch.link.information import bit_information
from thp_torch.link.tracking import doppler_rotation

phy = pytest.importorskip("sionna.phy")
FFT_SIZE, SPACING_HZ = 40, 120e3


def resource_grid(**options):
    """32 subcarriers in use."""
    return phy.ofdm.ResourceGrid(14, FFT_SIZE, SPACING_HZ, num_guard_carriers=(3, 4), dc_null=True, **options)


def h_freq(system, batch=4, subcarriers=FFT_SIZE, delay_spread=10e-9):
    rays = thp.ClusteredChannel(system, gains="ray", delay_spread=delay_spread).sample_rays(batch, generator())
    return rays.wideband_channel(subcarriers, SPACING_HZ).permute(0, 2, 3, 4, 1)[:, :, :, None, :, None]


def over_the_air(link, design, x, channel, no, degree=1):
    grid, control = link.send(design, x)
    return link.make_receiver(degree)(phy.channel.ApplyOFDMChannel()(grid, channel, no), control)


@pytest.mark.parametrize("feedback", [True, False, "auto"])
@pytest.mark.parametrize("system", [PAPER, replace(UNEQUAL, qam=(4, 64, 16), power_limit="antenna")])
def test_bits_cross_the_grid_at_the_stated_power(system, feedback):
    link = thp.SionnaPrecoder(
        quick("unfolded", system, subband=12, feedback=feedback), 2.0, resource_grid=resource_grid()
    )
    channel = h_freq(system)
    design = link.design(channel, 1e-4)
    bits = torch.randint(2, (4, 1, system.total_streams, link.num_data_symbols * thp.QAM(design.qam).bits_per_symbol))
    grid, _ = link.send(design, bits)
    is_used = resource_grid().build_type_grid()[0, 0, 0] == 0
    assert link.num_data_symbols == 14 * 32 - 3 * 48
    assert (grid[..., ~is_used] == 0).all()
    assert (0.95 if system is PAPER else 0.7) * 2 < grid[..., is_used].abs().square().sum(2).mean() < 1.02 * 2
    llrs = over_the_air(link, design, bits, channel, 1e-4, degree=2)
    for stream, qam in enumerate(design.stream_qam[0, 0].tolist()):
        count = link.num_data_symbols * thp.QAM(qam).bits_per_symbol
        assert thp.ber(llrs[:, 0, stream, :count], bits[:, 0, stream, :count]).mean() < 2e-3
        assert (llrs[:, 0, stream, count:] == 0).all()


@pytest.mark.parametrize("feedback", [True, False, "auto"])
def test_llrs_are_calibrated_on_an_old_noisy_estimate_and_near_those_of_an_ideal_receiver(feedback):
    precoder = quick("unfolded-rate", PAPER, subband=16, feedback=feedback)
    link, channel, no = (
        thp.SionnaPrecoder(precoder, 1.0, resource_grid=resource_grid(), pilots=64),
        h_freq(PAPER, 8),
        0.3,
    )
    design = link.design(channel + 0.2 * torch.randn_like(channel), no, error_std=0.2)
    bits = torch.randint(2, (8, 1, 8, 4 * link.num_data_symbols))
    carries = link.carries(design).repeat_interleave(4, -1)
    llrs = over_the_air(link, design, bits, channel, no)
    assert (llrs[~carries] == 0).all()
    llrs, bits = llrs[carries], bits[carries]
    assert torch.sigmoid(-llrs.abs()).mean().item() == pytest.approx(thp.ber(llrs, bits).item(), rel=0.15)
    truth = link.csi(channel, no)
    ideal = thp.effective_sinr(thp.adapt_receivers(design, truth), truth)[design.active]
    assert thp.achievable_rate(llrs, bits) > bit_information(16, ideal).mean() - 0.04


def bit_errors(link, channel, no=1e-4, degree=0):
    design = link.design(channel, no)
    bits = torch.randint(2, (len(channel), 1, sum(design.streams), 4 * link.num_data_symbols))
    is_sent = link.carries(design).repeat_interleave(4, -1)
    return thp.ber(over_the_air(link, design, bits, channel, no, degree)[is_sent], bits[is_sent])


@pytest.mark.parametrize("feedback", [True, False, "auto"])
@pytest.mark.parametrize("subband", [32, 31, 15, 29])
def test_each_subcarrier_is_sent_with_its_own_precoder_whatever_is_left_over(subband, feedback):
    link = thp.SionnaTransmitter(quick("accelerated", PAPER, rx_subband=subband, feedback=feedback), resource_grid())
    selective = h_freq(PAPER, delay_spread=60e-9)  # so that a precoder of another subcarrier would cause errors
    assert bit_errors(link, selective, 1e-2) == 0
    shared = thp.SionnaTransmitter(quick("accelerated", PAPER, subband=subband, feedback=feedback), resource_grid())
    assert bit_errors(shared, selective, 1e-2) > 3e-3


def test_a_plain_function_is_a_precoder():
    system = thp.System(4, 16, 4, 1, 1, 1)
    link = thp.SionnaTransmitter(lambda csi: torch.linalg.pinv(csi.channel[..., 0, :]), resource_grid(), system=system)
    assert bit_errors(link, h_freq(system), degree=2) == 0


@pytest.mark.parametrize("feedback", [True, False])
def test_the_receiver_takes_out_a_delay_of_half_the_cyclic_prefix(feedback):
    link = thp.SionnaTransmitter(quick("accelerated", PAPER, subband=32, feedback=feedback), resource_grid())
    flat = h_freq(PAPER)[..., :1].expand(-1, -1, -1, -1, -1, -1, FFT_SIZE)
    delayed = flat * torch.exp(-2j * torch.pi * 300e-9 * SPACING_HZ * torch.arange(FFT_SIZE))
    bits = torch.randint(2, (4, 1, 8, 4 * link.num_data_symbols))
    assert thp.ber(over_the_air(link, link.design(flat, 1e-2), bits, delayed, 1e-2, degree=0), bits).max() == 0


@pytest.mark.parametrize("feedback", [True, False])
def test_the_receiver_takes_out_the_doppler_shift_of_30_kmh(feedback):
    link = thp.SionnaTransmitter(quick("accelerated", PAPER, rx_subband=32, feedback=feedback), resource_grid())
    channel, shifts_hz = h_freq(PAPER), torch.tensor([780, -780, 200, 0]).view(4, 1, 1, 1, 1, 1)
    moving = channel * torch.exp(2j * torch.pi * shifts_hz * torch.arange(14)[:, None] / SPACING_HZ)
    design, bits = link.design(channel, 1e-3).with_qam(64), torch.randint(2, (4, 1, 8, 6 * link.num_data_symbols))
    assert thp.ber(over_the_air(link, design, bits, moving, 1e-3, degree=0), bits).mean() < 1e-3


def test_a_doppler_rotation_is_found_behind_long_shifts_and_none_in_noise():
    times, turns = torch.linspace(-1, 1, 600), torch.tensor([[0.03, -0.02], [0.01, 0.01], [0.2, 0.2]])
    shifts = (6 * 64 / 63) ** 0.5 * torch.view_as_complex(torch.randint(-3, 4, (3, 2, 600, 2)).float())
    estimates = (thp.QAM(64)(torch.randint(64, (3, 2, 600))) + shifts) * torch.exp(1j * turns[..., None] * times)
    estimates += torch.tensor([[0.1, 0.1], [0.1, 2], [2, 2]])[..., None] * torch.randn_like(estimates)
    found = doppler_rotation(estimates, times, torch.full((3, 2), 64), torch.ones(3, 2, 600, dtype=torch.bool))
    torch.testing.assert_close(found[:2], turns[:2], atol=2e-3, rtol=0)
    assert (found[2] == 0).all()


def test_a_thp_design_that_folds_nothing_is_received_as_well_as_a_linear_one():
    link = thp.SionnaTransmitter(quick("linear-accelerated", PAPER, rx_subband=32), resource_grid(), pilots=16)
    channel, bits = h_freq(PAPER, 8), torch.randint(2, (8, 1, 8, 4 * link.num_data_symbols))
    linear = link.design(channel, 3.0)
    as_linear, as_thp = (
        thp.achievable_rate(over_the_air(link, design, bits, channel, 3.0, degree=0), bits).mean()
        for design in (linear, linear.with_fields(modulo=True, plain=torch.ones_like(linear.active)))
    )
    assert as_thp > as_linear - 0.005


def test_it_runs_in_sim_ber_from_a_forecast():
    link = thp.SionnaPrecoder(quick("unfolded", SMALL, subband=16), resource_grid=resource_grid(), pilots=32)
    receiver, channel = link.make_receiver(), h_freq(SMALL)
    history = thp.CSI(thp.from_sionna(channel).expand(-1, 4, -1, -1, -1, -1), error_std=0.01, wideband=True)
    estimate = thp.forecast(history.with_channel(history.sample_channel()))

    def model(batch_size, ebno_db):
        no, bits = 10 ** (-ebno_db / 10), phy.mapping.BinarySource()([batch_size, 1, 4, 4 * link.num_data_symbols])
        grid, control = link.send(link.design(estimate, no), phy.mapping.Mapper("qam", 4)(bits))
        return bits, receiver(phy.channel.ApplyOFDMChannel()(grid, channel, no), control)

    ber, _ = phy.utils.sim_ber(model, torch.tensor([-5.0, 25.0]), 4, 1, soft_estimates=True, verbose=False)
    assert ber[0] > 0.1
    assert ber[1] < 0.01


def test_the_gradient_through_both_ends_is_that_of_finite_differences():
    link = thp.SionnaPrecoder(quick("accelerated", SMALL, subband=16), resource_grid=resource_grid())
    channel, bits = h_freq(SMALL, 2).cdouble(), torch.randint(2, (2, 1, 4, 4 * link.num_data_symbols))
    noise = 0.3 * torch.randn(2, 2, 3, 14, FFT_SIZE, dtype=torch.complex128)

    def loss(estimate):
        grid, control = link.send(link.design(estimate, 0.09), bits)
        return thp.achievable_rate(
            link.make_receiver()((channel * grid[:, None, None]).sum((3, 4)) + noise, control), bits
        ).sum()

    estimate, direction = channel.clone().requires_grad_(), 1e-8 * torch.randn_like(channel)
    (gradient,) = torch.autograd.grad(loss(estimate), estimate)
    difference = (loss(channel + direction) - loss(channel - direction)) / 2
    torch.testing.assert_close((gradient.conj() * direction).real.sum(), difference, rtol=1e-3, atol=0)


def test_what_does_not_fit_the_grid_is_refused():
    precoder, channel = quick("unfolded", SMALL, subband=16), h_freq(SMALL)
    link = thp.SionnaPrecoder(precoder, resource_grid=resource_grid())
    design, x = link.design(channel, 0.1), torch.zeros(4, 1, 4, 4 * link.num_data_symbols)
    with_pilots = resource_grid(pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    for call, words in [
        (lambda: thp.SionnaPrecoder(precoder, resource_grid=with_pilots), "pilot_pattern=None"),
        (lambda: thp.SionnaTransmitter(precoder, resource_grid(), subband=3), "no room for data"),
        (lambda: thp.SionnaPrecoder(precoder).design(channel, 0.1), "needs a grid"),
        (lambda: link.design(channel[..., :30], 0.1), "40 subcarriers"),
        (lambda: link.send(design, x[..., 1:]), "x must be"),
        (lambda: link.send(design.select_subcarriers(slice(5)), x), "must be wideband, for"),
        (lambda: over_the_air(link, design, x, channel, 0.1, degree=6), "lower degree"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_an_error_for_each_user_is_read_by_user_with_as_many_subcarriers():
    x = thp.QAM(16)(torch.randint(16, (3, 1, 4, 1, 2)))
    csi = thp.SionnaPrecoder(quick("zf", SMALL))(x, h_freq(SMALL, 3, 2), 0.1, torch.tensor([[0.25, 0.5]]))[2]
    assert csi.error_std[0].tolist() == [[0.25, 0.5], [0.25, 0.5]]


@pytest.mark.filterwarnings("ignore:h_freq changes")
def test_a_drifting_csi_keeps_its_drift_with_another_channel():
    link, channel = thp.SionnaPrecoder(quick("separate", SMALL)), h_freq(SMALL, 3, 2)
    channel = channel * torch.tensor([1, 1.2])[:, None]
    grid, design, csi = link(thp.QAM(16)(torch.randint(16, (3, 1, 4, 2, 2))), channel, 0.1)
    y = phy.channel.ApplyOFDMChannel()(grid, channel, 0.1)
    torch.testing.assert_close(
        link.demap(y, design, csi.with_channel(csi.channel).detach()), link.demap(y, design, csi), rtol=1e-4, atol=1e-3
    )


def test_the_mask_that_the_warning_recommends_is_taken_on_a_grid_with_guards():
    resource_grid_with_pilots = resource_grid(
        num_streams_per_tx=4, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2]
    )
    data = thp.QAM(16)(torch.randint(16, (4, 1, 4, resource_grid_with_pilots.num_data_symbols)))
    link, x = thp.SionnaPrecoder(quick("unfolded", SMALL)), phy.ofdm.ResourceGridMapper(resource_grid_with_pilots)(data)
    with pytest.warns(UserWarning, match="pilots=") as caught:
        link(x, h_freq(SMALL), 0.1)
    advice = str(caught[-1].message).split("pilots=")[1].split(" to send")[0]
    assert (
        link(x, h_freq(SMALL), 0.1, pilots=eval(advice, {"resource_grid": resource_grid_with_pilots}))[0]
        .isfinite()
        .all()
    )


class OnAnotherDevice(torch.Tensor):
    """Stands in for a tensor on a GPU: it meets no ordinary tensor until it is moved to that one's device."""

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), named=None):
        if function is torch.Tensor.to and isinstance(arguments[1], torch.Tensor | torch.device):
            return function(arguments[0].as_subclass(torch.Tensor), *arguments[1:])
        if any(type(each) is torch.Tensor and each.is_complex() for each in arguments):
            raise RuntimeError("Expected all tensors to be on the same device")
        return super().__torch_function__(function, types, arguments, named)


def test_sionna_may_hold_its_tensors_on_another_device():
    h_freq, grid = torch.randn(2, 2, 3, 1, 6, 1, 12, dtype=torch.complex64), phy.ofdm.ResourceGrid(14, 12, 120e3)
    link = thp.SionnaTransmitter(thp.Accelerated(SMALL, 3, subband=12), grid)
    x = thp.QAM(16)(torch.randint(16, (2, 1, 4, link.num_data_symbols)))
    sent, control = link(link.design(h_freq, 0.01), x.as_subclass(OnAnotherDevice))
    y = phy.channel.ApplyOFDMChannel()(sent, h_freq, 0.01)
    receiver = link.make_receiver()
    assert torch.equal(receiver(y.as_subclass(OnAnotherDevice), control), receiver(y, control))
    ideal = thp.SionnaPrecoder(link.precoder, resource_grid=grid)
    with pytest.warns(UserWarning, match="ignores the resource_grid"):
        _, design, csi = ideal(x[..., :12, None].mT.as_subclass(OnAnotherDevice), h_freq, 0.01)
    assert torch.equal(ideal.demap(y.as_subclass(OnAnotherDevice), design, csi), ideal.demap(y, design, csi))
