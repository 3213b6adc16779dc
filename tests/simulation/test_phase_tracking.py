"""The pilots by which the users track the phase of each OFDM symbol."""

import cmath
import math

import pytest
import torch
from torch.nn.functional import softplus

import thp_torch as thp
from tests.helpers import SMALL, generator
from tests.simulation.small_link import FIXED, FIXED_MISO, LINK, simulated, simulated_miso, standing_still
from thp_torch.link.encoder import NEVER_FOLDS
from thp_torch.link.phase_tracking import PhasePilots, phase_covariance, tracked_phases

pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("largest_shift", [0, 2])
def test_the_tracked_phase_has_the_error_that_it_states_and_that_of_the_closed_form(largest_shift):
    """With one pilot v in noise σ², the posterior variance is 1 / (1 / prior + 2 |v|² / σ²)."""
    draws = generator()
    count, phase_std, noise, tau = 20000, 0.04, 0.004, 1.25
    shifts = torch.randint(-largest_shift, largest_shift + 1, (count, 1, 1), generator=draws)
    targets = (1j + 2 * tau * shifts).to(torch.complex128)
    phase = math.sqrt(2) * phase_std * torch.randn(count, 1, 1, generator=draws)
    estimates = targets * torch.exp(1j * phase) + noise**0.5 * torch.randn(
        count, 1, 1, generator=draws, dtype=targets.dtype
    )
    ones = torch.ones(count, 1, 1, dtype=torch.float64)
    half_period = tau if largest_shift else NEVER_FOLDS
    pilots = PhasePilots(estimates, 1j * ones, noise * ones, half_period * ones, torch.tensor([1]))
    found = tracked_phases(pilots, phase_covariance(phase_std, torch.tensor([1.0, 0]).double(), drifts=False))

    expected = 1 / (1 / (2 * phase_std**2) + 2 * targets.abs().square().flatten() / noise)
    torch.testing.assert_close(found.variance[:, 1], expected)
    squared_error = (found.mean[:, 1] - phase.flatten()).square().mean()
    assert float(squared_error) == pytest.approx(float(expected.mean()), rel=0.04)
    assert not found.mean[:, 0].any()  # the symbol of the filter's pilots is the reference


def test_a_rotation_that_moves_a_pilot_past_the_nearest_shift_is_still_found():
    tau, phase = 1.25, 0.15
    targets = torch.tensor([[[1j, 1j + 8 * tau + 4j * tau]]], dtype=torch.complex128)  # the second moves by 1.8
    ones = torch.ones(1, 1, 2, dtype=torch.float64)
    pilots = PhasePilots(targets * cmath.exp(1j * phase), 1j * ones, 0.01 * ones, tau * ones, torch.tensor([1]))
    found = tracked_phases(pilots, phase_covariance(0.07, torch.tensor([1.0, 0]).double(), drifts=False))
    assert float(found.mean[0, 1]) == pytest.approx(phase, abs=0.002)


def sent_slot(phase_noise_deg, phase_pilots, told_deg):
    """The bit error rate, and the entropy that the LLRs leave of a bit, with exact CSI at a high SNR."""
    truth = standing_still(SMALL, 24)
    precoder = thp.Accelerated(SMALL, 5, rx_subband=12)
    link = thp.Link(subcarriers=12, phase_noise_deg=phase_noise_deg)
    slot = thp.Slot(precoder, link, pilots=24, phase_pilots=phase_pilots)
    slot.built_in = slot.transmitter.make_receiver(0, phase_noise_deg=told_deg)
    known = thp.CSI.from_snr(truth[:, 0], 30, wideband=True)
    bits = torch.randint(2, (24, 1, 4, 4 * slot.num_data_symbols), generator=generator())
    llrs = slot.send(precoder(known), truth[:, :2], bits, known.noise_std, generator())
    return float(thp.ber(llrs, bits).mean()), float(softplus(llrs * (1 - 2 * bits)).mean())


def test_the_pilots_remove_most_bit_errors_and_without_them_the_llrs_allow_for_the_phase_noise():
    untold_ber, untold_entropy = sent_slot(5, phase_pilots=0, told_deg=0)
    told_ber, told_entropy = sent_slot(5, phase_pilots=0, told_deg=5)
    tracked_ber, _ = sent_slot(5, phase_pilots=2, told_deg=5)
    assert told_ber == pytest.approx(untold_ber, rel=0.05)
    assert told_entropy < 0.8 * untold_entropy
    assert tracked_ber < untold_ber / 2


def test_the_pilots_count_as_overhead():
    def data_symbols(**arguments):
        return thp.Slot(thp.precoder("zf", SMALL), thp.Link(subcarriers=48), pilots=16, **arguments).num_data_symbols

    assert data_symbols() == 14 * 48 - 16
    assert data_symbols(phase_pilots=3) == 14 * 48 - 16 - 13 * 3


def test_their_number_is_tuned_only_under_phase_noise_and_rises_with_it():
    link = {"subcarriers": 48, "subband": 48, "soundings": 4, "sounding_noise": 0.01, "speed_kmh": 0}
    settings = {"streams": 1, "pilots": 16, "degree": 0, "subband": 48}
    results = simulated_miso(["zf"], link=link, snr_db=20, settings=settings, sweep={"phase_noise_deg": [0, 0.1, 10]})
    none, slight, strong = (point.settings.get("phase_pilots") for point in results["zf"].values())
    assert (none, slight) == (None, 0)
    assert strong >= 2


def test_a_fixed_number_is_sent_even_without_phase_noise():
    plain, with_pilots = (
        simulated_miso(["zf"], settings=FIXED_MISO | own)["zf"][10] for own in ({}, {"phase_pilots": 6})
    )
    assert with_pilots.delivered.value < 0.65 * plain.delivered.value


def test_too_many_are_refused():
    with pytest.raises(ValueError, match="at most 12"):
        thp.Slot(thp.precoder("zf", SMALL), LINK, phase_pilots=13)
    with pytest.raises(ValueError, match="phase_pilots"):
        simulated(["zf"], settings=FIXED | {"phase_pilots": 12})
