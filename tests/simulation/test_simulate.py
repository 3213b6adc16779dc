"""The coded link, against what it does not share: Sionna's BLER tables, the capacity, and a wrong channel."""

import csv
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import ROOT, SMALL, generator, loopback, quick
from tests.processes import run_python, torchrun
from tests.simulation.small_link import FIXED, LINK, SINGLE, simulated, standing_still
from thp_torch.cli.main import main
from thp_torch.simulation.config import SimulationConfig

pytest.importorskip("sionna.phy")


@pytest.mark.filterwarnings("ignore:The adapter's MCS has a `number`")
@pytest.mark.parametrize("number", [4, 13])
def test_one_user_on_a_flat_channel_loses_blocks_where_sionnas_tables_say(number):
    from sionna.phy.nr.utils import decode_mcs_index
    from sionna.sys import PHYAbstraction

    width, code_rate = (each.item() for each in decode_mcs_index(torch.tensor(number), 2, is_pusch=False))
    snrs_db = torch.arange(-5, 25, 0.05)
    table = PHYAbstraction().get_bler(number, 2, 1, round(312 * width * code_rate), 10 ** (snrs_db / 10))
    half_lost_db = snrs_db[(table - 0.5).abs().argmin()].item()

    def always_that_mcs(design, csi, soundings):
        found = thp.select_mcs(design, csi)
        return found._replace(number=torch.full_like(found.number, number))

    results = thp.simulate(
        {"one": lambda csi: torch.ones_like(csi.channel[..., 0, :])},
        torch.ones(9, 3, 48, 1, 1, 1, dtype=torch.complex64),
        system=SINGLE,
        snr_db=[half_lost_db - 0.7, half_lost_db + 1.1],
        drops=8,
        link={"soundings": 2, "sounding_noise": 0},
        settings={"pilots": 48, "degree": 0, "subband": 48, "margin_db": 0},
        adapter=always_that_mcs,
        verbose=False,
    )
    below, above = results["one"].values()
    assert below.lost_blocks > 0.8
    assert above.lost_blocks < 0.15
    sent = width * code_rate * (1 - 48 / (14 * 48))
    assert above.delivered.value == pytest.approx(sent * (1 - above.lost_blocks), rel=0.01)


def test_no_method_is_above_the_capacity_and_another_drops_channel_delivers_nothing():
    histories, ours = standing_still(thp.System(), 7), quick("unfolded-link", thp.System(), rx_subband=12)

    def misled(csi):
        return ours(csi.with_channel(csi.channel.roll(1, 0)))

    methods = {"ours": ours, "misled": misled} | {name: name for name in ("linear-digital", "sionna-rzf", "wmmse")}
    results = simulated(methods, histories, system=None, snr_db=5, settings=FIXED | {"pilots": 32})
    capacity = thp.sum_capacity(thp.CSI.from_snr(histories[:4, -1], 5, wideband=True)).mean(-1)
    for name in methods.keys() - {"misled"}:
        delivered = torch.tensor(results[name][5].each_drop)
        assert (0.15 * capacity < delivered).all()
        assert (delivered < capacity).all()
    assert results["misled"][5].delivered.value < 0.03 * results["ours"][5].delivered.value  # a lucky beam or two


def test_tuning_counts_the_pilots_for_the_streams_that_it_has_kept():
    settings = {"streams": 1, "degree": 2}
    found = simulated(["accelerated"], system=thp.System(), snr_db=20, drops=1, settings=settings)["accelerated"][20]
    assert found.settings["pilots"] >= 32


def test_tuning_gains_and_what_is_fixed_stays():
    tuned, untuned = (
        simulated(["unfolded-link"], snr_db=25, link=LINK | {"speed_kmh": 10}, drops=24, settings=settings)
        for settings in ({"pilots": 24}, FIXED | {"pilots": 24, "margin_db": -2})
    )
    point = tuned["unfolded-link"][25]
    assert point.settings["pilots"] == 24
    assert point.delivered.value > 1.2 * untuned["unfolded-link"][25].delivered.value
    assert point.lost_blocks < untuned["unfolded-link"][25].lost_blocks


def test_the_results_hold_differences_impairments_and_text(tmp_path):
    results = simulated({"=cmd": "zf", "ours": "unfolded-link"}, impairments=True, out=tmp_path)
    ours, other = results["ours"][10], results["=cmd"][10]
    gains = np.subtract(ours.each_drop, other.each_drop)
    difference = results.difference("ours", "=cmd", 10)
    assert (difference.value, difference.high) == pytest.approx(
        (gains.mean(), gains.mean() + 0.98 * gains.std(ddof=1)), 1e-3
    )
    steps = list(ours.impairments.values())
    assert steps[0] > steps[1] > steps[-1] > 0.7 * ours.delivered.value
    with (tmp_path / "simulation.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == ["'=cmd", "ours"]
    assert float(rows[1]["delivered"]) == pytest.approx(ours.delivered.value, rel=1e-4)
    assert all(words in str(results) for words in ("=cmd (linear)", "Lost blocks", "margin_db", "each row adds"))


def test_two_processes_give_the_results_of_one(tmp_path):
    (link := tmp_path / "link.yaml").write_text("{subcarriers: 12, subband: 12, soundings: 2}")
    flags = ["simulate", "--methods", "zf", "--channels", "ray", "--link", str(link), "--users", "2", "--drops", "18"]
    flags += ["--tx-antennas", "6", "--rx-antennas", "2", "--snr-db", "10", "--set", "streams=1", "degree=0"]
    assert main([*flags, "--out", str(tmp_path / "one")]) == 0
    run_python(*torchrun(), *flags, "--out", tmp_path / "two", env=loopback(), cwd=ROOT)
    assert (tmp_path / "one/simulation.csv").read_text() == (tmp_path / "two/simulation.csv").read_text()


def test_a_users_own_parts_are_used_and_see_only_what_they_may():
    seen = {}

    def last_sounding(soundings, ahead):
        seen["soundings"] = soundings
        return soundings[:, -1]

    def inverted(y, control, built_in):
        seen["control"] = control
        return -built_in(y, control)

    moving = {"link": LINK | {"speed_kmh": 5}, "snr_db": 20}
    usual, stale = (
        simulated(["unfolded-link"], **moving | parts)["unfolded-link"][20].delivered.value
        for parts in ({}, {"forecaster": last_sounding})
    )
    assert stale < 0.9 * usual
    assert simulated(["zf"], receiver=inverted)["zf"][10].lost_blocks == 1
    assert seen["soundings"].batch_shape == (4, 4, 12)
    assert seen["control"]._fields == ("rx_analog", "qam", "active", "folded")


@pytest.mark.usefixtures("few_iterations_on_the_link")
def test_every_method_can_be_tuned_to_fewer_streams():
    names = list(thp.METHODS)
    results = simulated(names, drops=2, snr_db=20, settings={"streams": 1, "pilots": 24, "degree": 0, "margin_db": 6})
    assert [name for name in names if not 1 < results[name][20].delivered.value < 2 * 7.5] == []


def test_a_sweep_over_the_speed_falls():
    slow, fast = simulated(["unfolded-link"], snr_db=20, sweep={"speed_kmh": [0, 40]})["unfolded-link"].values()
    assert slow.delivered.value > 1.5 * fast.delivered.value


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:TR 38.901")
def test_random_links_and_options_deliver_bits(seed):
    pick = np.random.default_rng(seed).choice
    system = [SMALL, thp.System(3, 12, 7, (4, 3, 2), (3, 1, 2), (2, 1, 2)), replace(SMALL, power_limit="antenna")][
        seed % 3
    ]
    link = {"subcarriers": pick([13, 26]).item(), "subband": 12, "symbols": pick([7, 14]).item(), "soundings": 3}
    link |= {"mcs_table": pick([1, 2, 3, 4]).item(), "speed_kmh": (0, 2), "age_ms": pick([0, 4]).item()}
    options = [{}, {"feedback": True}, {"subband": 12}, {"objective": "rate", "weights": [2, 1, 1][: system.users]}]
    (found,) = simulated(
        [("accelerated", "unfolded-link")[seed % 2]],
        ("ray", "uma", "rma")[seed // 2],
        system=system,
        link=link,
        drops=2,
        snr_db=15,
        settings={"degree": 0, "pilots": 24, "streams": 2},
        adapter="link-adapter" if seed % 2 else None,
        **options[seed % 4],
    ).values()
    assert found[15].delivered.value > 1


def test_a_slot_passes_gradients_to_the_precoder_and_the_csi():
    network = thp.Unfolded(SMALL, 3, rx_subband=12)
    slot, (soundings, channel) = thp.Slot(network, LINK), thp.Link(**LINK).draw(thp.Scenario(SMALL, model="ray"), 2)
    estimate, bits = soundings.channel[:, -1].cdouble(), torch.randint(2, (2, 1, 4, 4 * slot.num_data_symbols))

    def information(estimate):
        known = thp.CSI.from_snr(estimate, 10, 0.1, wideband=True)
        return thp.achievable_rate(slot(known, channel.cdouble(), bits, generator=generator()), bits).sum()

    direction = 1e-8 * torch.randn_like(estimate)
    difference = (information(estimate + direction) - information(estimate - direction)) / 2
    information(estimate.requires_grad_()).backward()
    torch.testing.assert_close((estimate.grad.conj() * direction).real.sum(), difference, rtol=1e-2, atol=0)
    assert network.layers[0].weights.grad.abs().sum() > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"settings": {"pilot": 3}}, "Did you mean"),
        ({"settings": {"pilots": 400}}, "room for data"),
        ({"link": {"speed": 3}}, "speed_kmh"),
        ({"channels": standing_still(SMALL, 4), "link": LINK | {"age_ms": 3}}, "interval_ms"),
        ({"link": {"mcs_table": 5}}, "table must be"),
        ({"channels": "rayleigh"}, "no time axis"),
        ({"forecaster": lambda soundings, ahead: soundings}, "forecaster must return"),
        ({"receiver": lambda y, control, built_in: y.real}, "receiver must return"),
        ({"channels": standing_still(SMALL, 4), "sweep": {"speed_kmh": [1]}}, "own speed_kmh"),
        ({"rx_suband": 4}, "rx_subband"),
    ],
)
def test_bad_input_is_explained(arguments, words):
    with pytest.raises(ValueError, match=words):
        simulated(["zf"], **arguments)


def test_without_sionna_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    for call in (lambda: simulated(["zf"]), lambda: thp.Scenario(model="umi").sample(1, generator())):
        with pytest.raises(ModuleNotFoundError, match=r"pip install '\.\[sionna\]'"):
            call()


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("soundings", ["--snr-db", "20"]),
        ("snr", ["--snr-db", "20"]),
        ("speed", ["--speed-kmh", "3"]),
        ("hotspot", ["--snr-db", "20"]),
        ("interval", ["--sweep", "interval-ms", "0.25"]),
    ],
)
@pytest.mark.usefixtures("few_iterations_on_the_link", "roughly_fitted_beams")
def test_the_shipped_configs_run(name, points, tmp_path):
    config = SimulationConfig.read(name)
    assert config.drops >= (48 if name == "interval" else 96)
    fixed = [f"{key}={value}" for key, value in (FIXED | {"pilots": 32, "subband": 48, "loading": 1}).items()]
    main(["simulate", "--config", name, "--drops=1", "--tuning-drops=1", *points, "--set", *fixed, f"--out={tmp_path}"])
    with (tmp_path / "simulation.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == list(config.methods)
    assert max(float(row["delivered"]) for row in rows) > 10
