"""The learned forecast."""

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.channels.test_ageing import history, miss, sounded
from tests.channels.test_combs import on_comb
from tests.channels.test_forecast import FAULTS, UP_TO_A_FACTOR, recorded, squared_miss
from tests.helpers import ROOT, SMALL, UNEQUAL, generator
from thp_torch.channels.forecasting.doppler import fit_spectra, time_gram
from thp_torch.channels.forecasting.learned.coefficients import Coefficients
from thp_torch.channels.forecasting.learned.wiener import posterior


@pytest.fixture(scope="module")
def learned():
    return thp.Forecaster.load().requires_grad_(False)


@pytest.mark.parametrize("ahead", [0, 1, 2.5])
def test_the_wiener_predictor_is_the_posterior_of_the_bins_amplitudes(ahead):
    spectrum = 10 * torch.rand(12, dtype=torch.float64)
    series = torch.randn(5, dtype=torch.complex128)
    shifts = 2 * np.pi * np.fft.fftfreq(12)
    steering = np.exp(1j * np.outer(np.arange(5), shifts))
    wanted = np.exp(1j * (4 + ahead) * shifts)
    covariance = np.linalg.inv(steering.conj().T @ steering + np.diag(12 / spectrum.numpy()))
    found = posterior(series, spectrum, ahead)
    assert found.mean.item() == pytest.approx(wanted @ covariance @ steering.conj().T @ series.numpy())
    assert found.variance.item() == pytest.approx((wanted @ covariance @ wanted.conj()).real)


def test_all_coefficients_together_give_the_channel_back():
    past = torch.randn(2, 6, 3, 2, 4, dtype=torch.complex128)
    coefficients = Coefficients.strongest_in(past)
    torch.testing.assert_close(coefficients.at_antennas(coefficients.of(past)[..., 4]), past[:, 4])


def test_it_halves_the_error_for_fast_users_and_states_its_own(learned):
    h = history(SMALL, 33, 120, 6, subcarriers=6)
    past = sounded(h[:, :-1])
    later = learned(past)
    found = miss(later, h[:, -1])
    assert found < 0.5 * miss(thp.forecast(past), h[:, -1])
    assert 1 / 1.5 < later.error_std.square().mean() / found < 1.5


def odd_case(seed):
    """Soundings with some fault, of sizes and at a noise that the seed picks; with `ahead` and the truth."""
    pick = np.random.default_rng(seed).choice
    fault = FAULTS[seed % len(FAULTS)]
    sizes = [(1, 16), (2, 8), (4, 16)] + ([] if fault in (*UP_TO_A_FACTOR, "noisy, unmarked") else [(1, 1), (1, 2)])
    rx, tx = sizes[pick(len(sizes))]
    subcarriers = pick([4, 12] if fault == "timing" else [1, 1, 4]).item()
    times = pick([2, 4, 8, 12] if fault == "none" else [4, 8, 12]).item()
    ahead = pick([0, 1, 1, 3, 7]).item()
    doppler_hz = pick([0.0, 15, 78, 300]).item()
    h = history(thp.System(2, tx, 1, rx, 1, 1), times + ahead, doppler_hz, 6, subcarriers=subcarriers)
    h = h if subcarriers > 1 else h[:, :, None]
    past = recorded(h[:, :times], pick([0.001, 0.1, 0.5, 2]).item(), fault, generator(seed))
    return past, ahead, h[:, -1], fault in UP_TO_A_FACTOR


@pytest.mark.parametrize("seed", range(14))
def test_it_is_never_clearly_worse_than_the_model_based_forecast(learned, seed):
    past, ahead, truth, up_to_a_factor = odd_case(seed)
    found, usual = (squared_miss(each(past, ahead).channel, truth, up_to_a_factor) for each in (learned, thp.forecast))
    assert found < 1.2 * usual


@pytest.mark.parametrize("tx", [1, 4])
def test_it_finds_no_paths_in_a_white_channel_on_few_antennas(learned, tx):
    h = torch.randn(64 // tx, 33, 1, 1, tx, dtype=torch.complex64)
    past = sounded(h[:, :-1])
    assert miss(learned(past), h[:, -1]) < 1.15 * miss(thp.forecast(past), h[:, -1])


def gauss_markov(*shape):
    """[33, *shape]: fading of unit power, with a correlation of 0.99 from one sounding to the next."""
    fading = torch.randn(33, *shape, dtype=torch.complex64)
    for time in range(1, 33):
        fading[time] = 0.99 * fading[time - 1] + (1 - 0.99**2) ** 0.5 * fading[time]
    return fading


def unfamiliar(kind):
    """[6, 33, subcarriers, 2, 2, 8]: a channel of a kind that the shipped weights were not trained on."""
    if kind == "Gauss-Markov":
        return gauss_markov(6, 1, 2, 2, 8).movedim(0, 1)
    paths = (6, 2, 12)  # drops, users, paths of each
    time = torch.arange(33)[:, None, None, None]
    gains = torch.exp(0.2j * torch.cos(torch.pi * torch.rand(paths)) * time)
    if kind == "fading paths":
        gains = gauss_markov(*paths)
    elif kind == "switching paths":
        gains = gains * ((time - 32 * torch.rand(paths)).abs() < 16)
    elif kind == "gain step":
        gains = gains * torch.where(time < 31, 1, 0.9)
    elif kind == "phase walk":
        gains = gains * torch.exp(0.02j * torch.randn(33, 6, 2, 1).cumsum(0))
    responses = [torch.exp(2j * torch.pi * torch.rand(*paths, 1) * torch.arange(size)) for size in (4, 2, 8)]
    return torch.einsum("tdup,dupk,dupr,dupn->dtkurn", gains / 12**0.5, *responses)


@pytest.mark.parametrize("kind", ["Gauss-Markov", "fading paths", "switching paths", "gain step", "phase walk"])
def test_on_unfamiliar_channels_it_is_neither_worse_nor_overconfident(learned, kind):
    h = unfamiliar(kind)
    past = sounded(h[:, :-1], 0.02)
    later = learned(past)
    found, usual = ((each.channel - h[:, -1]).abs().square().mean((1, 3, 4)) for each in (later, thp.forecast(past)))
    assert found.mean() < 1.1 * usual.mean()
    assert (found / usual).max() < 1.5
    assert later.error_std.square().mean() > found.mean() / 1.5


def test_the_backtest_is_left_out_in_training_mode(learned):
    h = unfamiliar("Gauss-Markov")[:2]
    past = sounded(h[:, :-1], 0.02)
    assert miss(thp.Forecaster.load().train()(past), h[:, -1]) > 1.1 * miss(learned(past), h[:, -1])


def test_spectra_without_the_last_sounding_invert_the_earlier_ones_covariance():
    entries = torch.tensor([4.0])
    gram = time_gram(torch.randn(1, 6, 1, 2, 2, dtype=torch.complex128), entries)
    spectra = fit_spectra(gram, torch.full((1, 1), 0.1, dtype=torch.float64), entries)
    torch.testing.assert_close(
        spectra.without_last_sounding().inverse, spectra.inverse.inverse()[..., :5, :5].inverse()
    )


def test_wild_weights_stay_within_the_model_based_forecasts_error():
    wild = thp.Forecaster().requires_grad_(False)
    for weights in wild.parameters():
        weights.normal_(0, 3)
    past = sounded(history(SMALL, 8, 40, 3))
    usual = thp.forecast(past)
    distance = (wild(past).channel - usual.channel).abs().square().mean((-2, -1)) / usual.error_std.square()
    assert 1 < distance.max() < 1.51


def test_combs_nulls_and_a_time_between_two_soundings(learned):
    h = history(thp.System(2, 8, 2, 2, 1, 1), 18, 20, 2, subcarriers=26, spacing_hz=120e3)
    h = h.index_fill(2, torch.tensor([0, 1, 2, 23, 24, 25]), 0)
    past = on_comb(sounded(h[:, :16:2]), 2, 1)
    later = learned(past, 1.5)
    assert torch.equal(later.channel == 0, h[:, 17] == 0)
    assert miss(later, h[:, 17]) < 1.1 * miss(thp.forecast(past, 1.5), h[:, 17])


def test_a_user_is_forecast_as_if_alone_in_any_unit_and_beside_a_blocked_one(learned):
    past = sounded(history(UNEQUAL, 8, 60, 2, subcarriers=5))
    scales = torch.tensor([0, 1e-9, 3e4])
    together = learned(past.with_channel(past.channel * scales[:, None, None], past.error_std * scales))
    alone = learned(thp.CSI(past.channel[1:, ..., 1:2, :, :], error_std=0.1, wideband=True))
    assert not together.channel[:, :, 0].any()
    assert not together.channel[:, :, 1, 3:].any()
    torch.testing.assert_close(1e9 * together.channel[1:, :, 1:2], alone.channel, rtol=0, atol=2e-3)
    torch.testing.assert_close(1e9 * together.error_std[1:, :, 1:2], alone.error_std, rtol=2e-3, atol=0)


@pytest.mark.parametrize("ahead", [1, 1.5])
def test_padding_changes_no_forecast(learned, ahead):
    past = sounded(history(UNEQUAL, 8, 60, 1, subcarriers=3).to(torch.complex128))
    unpadded = thp.CSI(past.channel[..., 2:, :2, :], error_std=0.1, wideband=True)
    for forecaster in (thp.forecast, learned):
        padded = forecaster(past, ahead)
        alone = forecaster(unpadded, ahead)
        torch.testing.assert_close(padded.channel[..., 2:, :2, :], alone.channel, rtol=0, atol=1e-6)
        torch.testing.assert_close(padded.error_std[..., 2:], alone.error_std, rtol=1e-5, atol=0)


def test_far_ahead_it_is_the_model_based_forecast(learned):
    past = sounded(history(SMALL, 8, 10, 1))
    assert torch.equal(learned(past, 9).channel, thp.forecast(past, 9).channel)


@pytest.mark.parametrize("times", [5, 8])  # without and with the backtest
def test_the_gradient_in_the_soundings_matches_finite_differences(times):
    exact = thp.Forecaster.load().double()
    past = sounded(history(SMALL, times, 30, 1, subcarriers=3).to(torch.complex128))

    def later(channel):
        found = exact(past.with_channel(channel))
        return found.channel, found.error_std

    assert torch.autograd.gradcheck(later, [past.channel.clone().requires_grad_()], fast_mode=True)


@pytest.mark.parametrize("noise", [0.0, 100.0])
@pytest.mark.parametrize("times", [4, 8])
def test_exact_and_hopeless_soundings_have_finite_gradients(noise, times):
    forecaster = thp.Forecaster.load()
    past = sounded(history(UNEQUAL, times, 0, 1, subcarriers=3), noise)
    channel = (past.channel * torch.tensor([0, 1, 1])[:, None, None]).requires_grad_()
    later = forecaster(past.with_channel(channel))
    (later.channel.abs().square().sum() + later.error_std.sum()).backward()
    assert all(each.grad.isfinite().all() for each in (channel, *forecaster.parameters()))


def test_another_kind_of_file_is_refused():
    with pytest.raises(ValueError, match="not a thp-torch forecaster"):
        thp.Forecaster.load(ROOT / "checkpoints/link-adapter.safetensors")
