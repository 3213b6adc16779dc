"""The link on a user's own histories."""

import numpy as np
import pytest
import torch
from scipy import stats

import thp_torch as thp
from tests.simulation.small_link import LINK, MISO, each_drop, moving, simulated_miso
from thp_torch.simulation.adaptation import examples
from thp_torch.simulation.histories import Histories

pytest.importorskip("sionna.phy")
LONG_TRACKS = moving(MISO, 6, range(0, 60, 2))  # each holds six slots with their four soundings


def test_every_track_counts_and_the_interval_is_taken_over_tracks():
    point = simulated_miso(["zf"], LONG_TRACKS, drops=12)["zf"][10]
    assert point.tracks == [0, 1, 2, 3] * 3
    by_track = np.reshape(point.each_drop, (3, 4)).mean(0)
    low, high = stats.t.interval(0.95, 3, by_track.mean(), stats.sem(by_track))
    assert (point.delivered.low, point.delivered.high) == pytest.approx((low, high))

    ruined = LONG_TRACKS.clone()
    ruined[2, :, :, 1] = ruined[2, :, :, 0]  # its two users become one
    changed = np.array(each_drop(simulated_miso(["zf"], ruined, drops=12)))
    assert changed[2::4].sum() < 0.7 * sum(point.each_drop[2::4])


def test_tuning_uses_other_tracks_and_the_slots_of_a_track_lie_apart():
    histories = Histories.of(LONG_TRACKS, 2.0, [thp.Link(**LINK)._sounding()], drops=12, tuning_drops=5)
    assert {place.track for place in histories.tuning} == {4, 5}
    assert [place.time for place in histories.counted if place.track == 0] == [29, 19, 9]


def test_an_adapter_is_fitted_on_no_drop_that_is_counted(monkeypatch):
    tracks = moving(MISO, 9, range(0, 10, 2))
    monkeypatch.setattr("thp_torch.simulation.adaptation.adapter.STEPS", 1)
    trained_on = []
    of_chunk = examples._of_chunk
    monkeypatch.setattr(examples, "_of_chunk", lambda *given: trained_on.append(given[1].channel) or of_chunk(*given))
    adapter = thp.LinkAdapter().fit(["zf"], tracks, snr_db=10, link=LINK, verbose=False)
    torch.testing.assert_close(torch.cat(trained_on).mean(1), tracks[[8, 7, 6], -1], atol=0.01, rtol=0)
    results = simulated_miso(["zf"], tracks, drops=24, adapter=adapter)
    assert len(each_drop(results)) == 6
    assert results.remarks == simulated_miso(["zf"], tracks, drops=24).remarks
    with pytest.warns(UserWarning, match="last third"):
        greedy = simulated_miso(["zf"], tracks, drops=8, tuning_drops=1, adapter=adapter)
    assert any("LinkAdapter.fit and train_forecaster train" in remark for remark in greedy.remarks)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_channel_moves_during_the_slot(noise):
    link = thp.Link(12, 15e3, soundings=8, interval_ms=1, age_ms=1)
    tracks = moving(MISO, 3, range(-8, 1), doppler_hz=97, spacing_hz=15e3)
    tracks = tracks + noise * torch.randn_like(tracks)
    histories = Histories.of(tracks, 1.0, [link._sounding()], drops=2, tuning_drops=1)
    found = histories.chunk(range(2), False, 0, link._timing()).channel
    times_ms = np.linspace(*link._timing().ends_ms, found.shape[1])
    truth = moving(MISO, 3, times_ms, doppler_hz=97, spacing_hz=15e3)[:2]
    frozen_error = (tracks[:2, -1:] - truth).abs().square().mean()
    assert (found - truth).abs().square().mean() < 0.02 * frozen_error
    assert histories.share_too_coarse(link._timing()) == 0


def test_histories_that_are_too_coarse_for_that_get_a_warning():
    with pytest.warns(UserWarning, match="too far apart"):
        results = simulated_miso(["zf"], moving(MISO, 3, range(0, 18, 2), doppler_hz=900))
    assert any("too far apart" in remark for remark in results.remarks)


def test_a_low_gain_is_made_up_for_by_the_snr(recwarn):
    weak = simulated_miso(["zf"], LONG_TRACKS / 32, snr_db=20 + 20 * np.log10(32))
    assert each_drop(weak) == pytest.approx(each_drop(simulated_miso(["zf"], LONG_TRACKS, snr_db=20)))
    assert not recwarn


def test_a_file_in_the_documented_shape_is_read(tmp_path):
    np.save(tmp_path / "histories.npy", LONG_TRACKS.numpy())
    from_file = simulated_miso(["zf"], tmp_path / "histories.npy")
    assert each_drop(from_file) == each_drop(simulated_miso(["zf"], LONG_TRACKS))


def test_settings_that_histories_overrule_are_remarked_on():
    link = {"subcarriers": 24, "subband": 12, "speed_kmh": 30}
    remarks = " ".join(simulated_miso(["zf"], LONG_TRACKS[:1, :6].expand(2, *[-1] * 5), link=link).remarks)
    assert all(words in remarks for words in ("speed_kmh does not apply", "and not 24", "only 5 soundings"))


def test_a_weak_user_is_not_taken_for_a_blocked_one_and_a_nan_is_refused(recwarn):
    gains = torch.tensor([1, 0.003])[:, None, None]
    assert not any("zeros" in remark for remark in simulated_miso(["zf"], LONG_TRACKS * gains).remarks)
    assert any("zeros" in remark for remark in simulated_miso(["zf"], LONG_TRACKS * (gains == 1)).remarks)
    assert not recwarn
    with pytest.raises(ValueError, match="NaN"):
        simulated_miso(["zf"], LONG_TRACKS / (gains == 1))


@pytest.mark.parametrize(("tracks", "times", "safe_drops"), [(9, 5, 6), (1, 45, 6)])
def test_counting_drops_that_a_part_may_have_trained_on_is_warned_of(tracks, times, safe_drops):
    histories = moving(MISO, tracks, range(0, 2 * times, 2), doppler_hz=10)
    arguments = {"adapter": "link-adapter", "tuning_drops": 1}
    assert "last third" not in str(simulated_miso(["zf"], histories, drops=safe_drops, **arguments))
    with pytest.warns(UserWarning, match="last third"):
        simulated_miso(["zf"], histories, drops=safe_drops + 1, **arguments)
