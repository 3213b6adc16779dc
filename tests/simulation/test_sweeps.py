"""Sweeps over the numbers of the link."""

from dataclasses import fields

import pytest

import thp_torch as thp
from tests.simulation.small_link import FIXED_MISO, LINK, MISO, moving, simulated_miso

pytest.importorskip("sionna.phy")
BEAMS = {"sounding": "beams", "sweeps": 1}
SWEPT = {  # two values of each number, and what else its link needs
    "subcarriers": ([12, 24], {}),
    "spacing_hz": ([120e3, 15e3], {}),
    "symbols": ([14, 7], {}),
    "subband": ([12, 6], {}),
    "speed_kmh": ([3, 30], {}),
    "soundings": ([4, 2], {"sounding_noise": 0.5}),
    "interval_ms": ([2, 4], {}),
    "age_ms": ([2, 8], {}),
    "sounding_noise": ([0.1, 0.5], {}),
    "mcs_table": ([2, 3], {}),
    "uplink_db": ([0, -20], {"sounding": "sweep"}),
    "sweeps": ([1, 2], BEAMS),
    "sweep_interval_ms": ([20, 2], BEAMS),
    "calibration_db": ([0, 2], {}),
    "calibration_deg": ([0, 20], {}),
    "evm": ([0, 0.2], {}),
    "phase_noise_deg": ([0, 10], {}),
    "power_dbm": ([20, 0], {}),
    "noise_dbm": ([-100, -80], {"power_dbm": 20}),
}


@pytest.mark.parametrize("name", [each.name for each in fields(thp.Link) if each.name != "sounding"])
def test_each_number_can_be_swept_and_gives_what_a_link_with_it_gives(name):
    values, needed = SWEPT[name]
    is_physical = name.endswith("dbm")
    settings = {key: value for key, value in FIXED_MISO.items() if key != "subband"}
    arguments = {"channels": "umi" if is_physical else "ray", "snr_db": None if is_physical else 20, "drops": 2}
    arguments["settings"] = settings | ({"phase_pilots": 1} if name == "phase_noise_deg" else {})
    results = simulated_miso(["rzf"], link=LINK | needed, sweep={name: values}, **arguments)
    first, second = results["rzf"].values()
    own_link = LINK | needed | {name: values[1]} | ({"age_ms": 4} if name == "interval_ms" else {})
    (alone,) = simulated_miso(["rzf"], link=own_link, **arguments)["rzf"].values()
    assert second == alone
    assert second.each_user != first.each_user
    assert [row["link_subband" if name == "subband" else name] for row in results.rows()] == values


def test_listed_links_change_several_numbers_at_once():
    links = [{}, {"evm": 0.1, "age_ms": 6}, {"evm": 0.1}, {}]
    results = simulated_miso(["zf"], sweep={"link": links})
    assert list(results["zf"]) == [0, 1, 2, 3]
    for place, changes in enumerate(links):
        assert results["zf"][place] == simulated_miso(["zf"], link=LINK | changes)["zf"][10]
    assert "Link 1 has evm=0.1, age_ms=6." in str(results)


def test_whole_links_can_be_listed_and_the_results_say_what_each_one_has():
    links = [thp.Link(**LINK, evm=0.2), thp.Link(**LINK, sounding="sweep")]
    printed = str(simulated_miso(["zf"], link=links[0], sweep={"link": links}))
    assert "Link 0 has evm=0.2." in printed
    assert "ideal, sweep" in printed


def test_a_flag_overrules_a_configs_sweep_and_is_refused_beside_a_sweep_flag(cli, tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text("version: 1\nmethods: [zf]\nchannels: ray\nlink: {subcarriers: 12}\nsweep: {evm: [0, 0.1]}\n")
    flags = ["--config", config, "--evm", 0.2, "--out", tmp_path, "--drops", 2, "--users", 1, "--tx-antennas", 2]
    flags += ["--set", "streams=1", "pilots=16", "degree=0", "subband=12", "chains=1", "margin_db=3"]
    _, printed, _ = cli("simulate", *flags)
    assert "evm=0.2" in printed
    assert "EVM 0.1" not in printed
    status, _, error = cli("simulate", *flags, "--sweep", "evm", 0, 0.1)
    assert status
    assert "--evm sets what --sweep varies" in error


def test_a_sweep_that_a_method_cannot_follow_is_remarked_on():
    module = thp.precoder("rzf", MISO, rx_subband=12)
    results = simulated_miso({"mine": module}, sweep={"subband": [12, 6]})
    assert "does not apply to mine, whose subband is fixed" in str(results)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"link": [1, 2]}}, "list of the attributes"),
        ({"sweep": {"link": [{"emv": 0.1}]}}, "evm"),
        ({"sweep": {"link": [{"uplink_db": 0}]}}, "only with sounding"),
        ({"sweep": {"subcarriers": [12.5]}}, "subcarriers"),
        ({"sweep": {"subcarriers": [6]}, "channels": moving(MISO, 3, range(0, 10, 2))}, "their own subcarriers"),
        ({"sweep": {"spacing_hz": [120e3]}, "channels": thp.Scenario(model="ray", spacing_hz=6e4)}, "Scenario"),
    ],
)
def test_a_sweep_that_cannot_be_obeyed_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulated_miso(["zf"], **arguments)
