"""The network that sets each user's margin."""

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, quick
from thp_torch.cli.main import main

pytest.importorskip("sionna.phy")
LINK = thp.Link(subcarriers=12, subband=12, speed_kmh=(0, 10), soundings=4)


def margins(adapter, system, link=LINK, method="unfolded-link", scale=1.0):
    soundings = link.draw(thp.Scenario(system, model="umi"), 6).soundings
    soundings = soundings.with_channel(scale * soundings.channel, scale * soundings.error_std)
    later = thp.forecast(soundings)
    csi = thp.CSI(later.channel, 100.0, scale, later.error_std, wideband=True)
    return adapter(quick(method, system)(csi), csi, soundings)


def test_the_shipped_adapter_gives_moving_users_wider_margins():
    still, moving = (margins(thp.LinkAdapter.load(), thp.System(), thp.Link(speed_kmh=speed)) for speed in (0, 6))
    assert moving.mean() > still.mean() + 1


@pytest.mark.parametrize("method", ["unfolded-link", "zf"])
def test_the_margins_are_the_same_in_physical_units(method):
    usual, physical = (margins(thp.LinkAdapter.load(), UNEQUAL, LINK, method, scale) for scale in (1, 2.0**-16))
    assert usual.shape == (6, 3)
    assert usual.std() > 0.3
    torch.testing.assert_close(physical, usual, atol=0.1, rtol=0)


def test_the_adapter_for_held_beams_is_shipped_under_its_name_and_sets_other_margins():
    usual, for_beams = (
        margins(thp.LinkAdapter.load(name), UNEQUAL, LINK) for name in ("link-adapter", "link-adapter-beams")
    )
    assert for_beams.isfinite().all()
    assert not torch.allclose(for_beams, usual, atol=0.1)


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
def test_a_blocked_user_gets_a_finite_margin():
    soundings = LINK.draw("ray", 2).soundings
    soundings = soundings.with_channel(soundings.channel * torch.tensor([0, 1, 1, 1])[:, None, None])
    later = thp.forecast(soundings)
    csi = thp.CSI.from_snr(later.channel, 20, later.error_std, wideband=True)
    assert thp.LinkAdapter.load()(quick("unfolded-link", thp.System())(csi), csi, soundings).isfinite().all()


def test_the_shipped_adapter_beats_the_best_single_margin():
    arguments = {"snr_db": 20, "drops": 32, "link": {"speed_kmh": (0, 10)}, "verbose": False, "tuning_drops": 16}
    settings = {"streams": 2, "pilots": 24, "degree": 0}
    schemes = {"single": "unfolded-link", "adapted": thp.Scheme("unfolded-link", adapter="link-adapter")}
    single, adapted = (points[20] for points in thp.simulate(schemes, "umi", settings=settings, **arguments).values())
    assert adapted.delivered.value > 1.02 * single.delivered.value


def test_fitting_gains_on_new_drops_and_the_file_gives_the_same_margins(tmp_path):
    arguments = {"channels": "ray", "system": SMALL, "snr_db": 20, "link": LINK, "verbose": False}
    settings = {"streams": 2, "pilots": 32, "degree": 0, "margin_db": 0}
    fitted = thp.LinkAdapter().fit(["zf"], drops=64, **arguments)
    before, after = (
        thp.simulate(["zf"], adapter=adapter, drops=16, settings=settings, **arguments)["zf"][20].delivered.value
        for adapter in (thp.LinkAdapter(), fitted)
    )
    assert after > 1.03 * before
    fitted.save(tmp_path / "mine.safetensors")
    assert torch.equal(margins(thp.LinkAdapter.load(tmp_path / "mine.safetensors"), SMALL), margins(fitted, SMALL))


def test_the_shipped_config_fits_one_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("thp_torch.simulation.adaptation.adapter.STEPS", 5)
    flags = ["simulate", "--config", "adapter", "--drops", "1", "--snr-db", "20", "--fit-adapter"]
    assert main([*flags, str(tmp_path / "mine.safetensors")]) == 0
    assert margins(thp.LinkAdapter.load(tmp_path / "mine.safetensors"), SMALL).isfinite().all()
    assert main([*flags, str(tmp_path / "other.safetensors"), "--impairments"]) == 1
    assert main(["simulate", "--config", "adapter", "--out", str(tmp_path)]) == 1
    assert "A simulation takes one Scenario" in capsys.readouterr().err


def test_what_is_no_adapter_and_no_history_is_refused(tmp_path):
    thp.save_checkpoint(thp.Unfolded(SMALL, 1), tmp_path / "network.safetensors")
    with pytest.raises(ValueError, match="link adapter"):
        thp.LinkAdapter.load(tmp_path / "network.safetensors")
    with pytest.raises(ValueError, match="link adapter"):
        thp.precoder(thp.LinkAdapter().save(path := tmp_path / "adapter.safetensors") or path, SMALL)
    csi = thp.CSI(torch.ones(2, 3, *SMALL.channel_shape, dtype=torch.complex64), wideband=True)
    with pytest.raises(ValueError, match="at least two soundings"):
        thp.LinkAdapter()(quick("zf", SMALL)(csi), csi, csi[:1])
    with pytest.raises(ValueError, match="a forecast from these soundings"):
        thp.LinkAdapter()(quick("zf", SMALL)(csi), csi, csi)
