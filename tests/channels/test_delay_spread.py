"""The interference from late paths, against OFDM in the time domain."""

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL
from thp_torch.channels.delay_spread import DelayProfile, delay_profile, interference_share, prefix_interference
from thp_torch.channels.scenarios import seeded

FFT_SIZE = 64
PREFIX = 8


def measured_share(lags, powers, fadings=400, symbols=60):
    """Send QPSK through taps at these lags, and measure what one gain on each subcarrier leaves unexplained."""
    draws = np.random.default_rng(0)
    sent = 1j ** draws.integers(4, size=(fadings, symbols, FFT_SIZE))
    blocks = np.fft.ifft(sent)
    signal = np.concatenate([blocks[..., -PREFIX:], blocks], -1).reshape(fadings, -1)
    received = 0
    for lag, power in zip(lags, powers, strict=True):
        gain = np.sqrt(power) * np.exp(2j * np.pi * draws.random((fadings, 1)))
        received = received + gain * np.roll(signal, lag - min(lags), -1)
    heard = np.fft.fft(received.reshape(fadings, symbols, -1)[..., PREFIX:])
    gains = (heard * sent.conj()).mean(1, keepdims=True)
    interference = np.mean(abs(heard - gains * sent) ** 2) * symbols / (symbols - 1)
    return interference / np.mean(abs(heard) ** 2)


@pytest.mark.parametrize(
    ("lags", "powers"),
    [([0, 8], [1, 1]), ([0, 12], [1, 1]), ([20, 25, 31, 60], [2, 1, 0.5, 0.2]), ([3, 100], [1, 0.1])],
)
def test_the_analysis_agrees_with_ofdm_in_the_time_domain(lags, powers):
    spacing_hz = 120e3
    profile = DelayProfile(torch.tensor(lags).double() / (FFT_SIZE * spacing_hz), torch.tensor(powers).double())
    found = interference_share(profile, spacing_hz, PREFIX / FFT_SIZE).item()
    assert found == pytest.approx(measured_share(lags, powers), rel=0.03, abs=1e-12)


def test_a_path_without_power_is_not_the_first():
    profile = DelayProfile(torch.tensor([0, 5e-6]), torch.tensor([0.0, 1]))
    assert interference_share(profile, 120e3, 1 / 14) == 0


def test_the_clusters_powers_add_up_to_the_gain_of_a_wide_channel():
    scenario = thp.Scenario(SMALL, k_factor_db=(0, 5), los_share=0.5)
    wide = scenario._clustered().sample_rays(4, seeded(3)).wideband_channel(2000, 37e6)
    gains = wide.abs().square().sum((-2, -1)).mean(1)
    torch.testing.assert_close(delay_profile(scenario, 4, 3).powers.sum(-1), gains, rtol=0.02, atol=0)


@pytest.mark.parametrize("model", ["ray", "umi"])
def test_it_is_seeded_and_grows_as_the_prefix_shrinks(model):
    if model == "umi":
        pytest.importorskip("sionna.phy")
    scenario = thp.Scenario(SMALL, model=model)
    short = prefix_interference(scenario, 1920e3, 1 / 14, 8, seed=1)
    assert short.shape == (8, SMALL.users)
    assert torch.equal(short, prefix_interference(scenario, 1920e3, 1 / 14, 8, seed=1))
    assert 1e-3 < short.mean() < 0.5
    assert (prefix_interference(scenario, 1e3, 1 / 14, 8, seed=1) == 0).all()


def test_a_model_without_paths_is_refused():
    with pytest.raises(ValueError, match="no paths"):
        prefix_interference(thp.Scenario(model="rayleigh"), 120e3, 1 / 14, 8, seed=1)
