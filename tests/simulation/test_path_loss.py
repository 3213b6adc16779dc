"""A link in physical units, and the results for each user."""

import csv

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.simulation.small_link import LINK, MISO, SINGLE, each_drop, moving, simulated_miso
from thp_torch.cli.main import main
from thp_torch.simulation.percentiles import percentile_of_users

pytest.importorskip("sionna.phy")
TIMES_MS = range(0, 10, 2)


def snrs_db(drops):
    """[drops, users], between one pair of antennas."""
    gain = drops.channel.abs().square().mean((1, 2, 4, 5))
    return 10 * (gain * drops.soundings.power[:, 0, :1] / drops.soundings.noise_std[:, 0, 0].square()).log10()


def test_the_users_snrs_are_those_of_sionnas_own_path_loss_and_thermal_noise():
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    drops = thp.Link(subcarriers=2, soundings=2, power_dbm=20).draw(thp.Scenario(SINGLE, model="umi"), 1500)
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", 28e9)
    station = tr38901.PanelArray(1, 1, "single", "V", "38.901", 28e9)
    torch.manual_seed(1)
    model = tr38901.UMi(28e9, "low", user, station, "downlink")
    model.set_topology(*gen_single_sector_topology(1500, 1, "umi", indoor_probability=0.0))
    gains, _ = model(1, 1.0)
    thermal_dbm = 10 * np.log10(1.38e-23 * 290 * 240e3 / 1e-3)
    expected = 20 + 10 * gains.sum(-2).abs().square().log10().flatten() - (thermal_dbm + 10)
    quantiles = torch.tensor([0.1, 0.5, 0.9])
    torch.testing.assert_close(snrs_db(drops).quantile(quantiles), expected.quantile(quantiles), atol=2.5, rtol=0)


def test_an_ideal_soundings_noise_follows_each_users_gain_and_a_paid_one_does_not():
    arguments = {"subcarriers": 12, "speed_kmh": 0, "power_dbm": 20}
    scenario = thp.Scenario(MISO, model="umi")
    ideal = thp.Link(**arguments).draw(scenario, 4)
    assert snrs_db(ideal).std() > 3
    noise = (ideal.soundings.channel - ideal.channel[:, :1]).abs().square().mean((1, 2, 4, 5))
    ratio = (noise / ideal.channel.abs().square().mean((1, 2, 4, 5))).sqrt()
    torch.testing.assert_close(ratio, torch.full_like(ratio, 0.1), atol=0.01, rtol=0)
    paid = thp.Link(**arguments, sounding="sweep").draw(scenario, 4).soundings
    assert paid.error_std.unique().numel() == 1


@pytest.mark.parametrize("path_loss_db", [0, 130])
def test_histories_in_physical_units_give_what_the_same_snr_gives(path_loss_db):
    histories = moving(MISO, 6, TIMES_MS)
    link = LINK | {"sounding": "sweep"}
    expected = simulated_miso(["zf"], histories, link=link, snr_db=20)
    physical = link | {"power_dbm": path_loss_db - 70, "noise_dbm": -90}
    found = simulated_miso(["zf"], histories * 10 ** (-path_loss_db / 20), link=physical, snr_db=None)
    assert list(found["zf"]) == [path_loss_db - 70]
    assert each_drop(found) == pytest.approx(each_drop(expected))


@pytest.mark.renders
def test_a_starved_user_shows_in_the_tables_the_csv_and_the_plot(tmp_path, capsys):
    histories = moving(MISO, 9, TIMES_MS) * torch.tensor([1e-5, 1e-8])[:, None, None]
    np.save(tmp_path / "h.npy", histories.numpy())
    flags = "--methods rzf --power-dbm 30 --noise-dbm -90 --drops 6 --streams 1 --set pilots=16 degree=0 margin_db=2"
    main(["simulate", "--channels", str(tmp_path / "h.npy"), "--out", str(tmp_path), *flags.split()])
    (row,) = csv.DictReader((tmp_path / "simulation.csv").read_text().splitlines())
    assert (row["snr_db"], float(row["power_dbm"]), float(row["fifth_percentile"])) == ("", 30, 0)
    assert 0 < float(row["median_user"]) < float(row["delivered"])
    assert "5th percentile" in capsys.readouterr().out
    assert (tmp_path / "users.png").stat().st_size > 10_000


def test_a_percentile_is_over_all_users_and_its_interval_covers_the_truth():
    point = simulated_miso(["zf"])["zf"][10]
    assert point.percentile(5).value == np.percentile(point.each_user, 5)
    rng = np.random.default_rng(0)
    # The users of a drop are equal, so an interval that took them for independent would be half as wide.
    medians = [percentile_of_users(rng.normal(size=(40, 1)).repeat(4, 1), 50, None) for _ in range(30)]
    assert sum(each.low < 0 < each.high for each in medians) >= 26
    assert np.mean([each.high - each.low for each in medians]) == pytest.approx(2 * 1.96 * 1.25 / 40**0.5, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"link": LINK | {"power_dbm": 20}}, "Leave out snr_db"),
        ({"link": LINK | {"power_dbm": 20}, "snr_db": None}, "ray model has no path loss"),
        ({"link": LINK | {"noise_dbm": -90}}, "only with power_dbm"),
        ({"sweep": {"link": [{}, {"power_dbm": 3}]}, "snr_db": None}, "some have none"),
    ],
)
def test_mixed_units_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulated_miso(["zf"], **arguments)
