"""The link's stages, each against something that it does not share."""

import itertools
import math

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, channels, generator, quick
from tests.simulation.small_link import FIXED, LINK, MISO, each_drop, simulated, simulated_miso
from thp_torch.simulation import transport
from thp_torch.simulation.adaptation.margins import MARGINS_DB, MCSChoice, SentMCS
from thp_torch.simulation.air import propagate_slot
from thp_torch.simulation.chain import run_chain
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.expected import expected_bits
from thp_torch.simulation.setups import setup_for
from thp_torch.simulation.tuning import CoordinateSearch
from thp_torch.studies.sizes import StudySizes

sionna = pytest.importorskip("sionna.phy")


@pytest.mark.parametrize(("speed_kmh", "spacing_hz"), [(3, 120e3), (120, 120e3), (30, 30e3), (500, 15e3)])
def test_each_symbol_meets_the_channel_of_its_own_time(speed_kmh, spacing_hz):
    scenario = thp.Scenario(MISO, model="ray", subcarriers=2, spacing_hz=spacing_hz)
    channel = thp.Link(2, spacing_hz, speed_kmh=speed_kmh).draw(scenario, 4).channel
    symbol_ms = 1e3 * 15 / 14 / spacing_hz
    times_ms = [(symbol - 6.5) * symbol_ms for symbol in range(14)]
    truth = scenario.history(4, thp.channels.scenarios.seeded(0), times_ms, speed_kmh / 3.6 * 28e9 / 299_792_458)
    sent = torch.randn(4, 1, 4, 14, 2, dtype=torch.complex64)
    expected = np.einsum("btkura,batk->burtk", truth.numpy(), sent[:, 0].numpy())
    received = propagate_slot(sent, channel, torch.zeros(4, 2, 2), None).numpy()
    assert np.mean(abs(received - expected) ** 2) < 3e-5 * np.mean(abs(expected) ** 2)


def code_blocks(code_rate, qam=(4, 64), symbols=400):
    carries = torch.ones(2, 3, symbols, dtype=torch.bool)
    carries[1, 1] = False
    mcs = SentMCS(torch.tensor([qam] * 2), torch.full((2, 2), code_rate))
    return transport.CodeBlocks(carries, (1, 2), mcs, generator())


@pytest.mark.parametrize("code_rate", [30 / 1024, 0.2, 0.25, 0.5, 948 / 1024])
def test_code_blocks_carry_their_rate_to_the_right_user(code_rate):
    blocks = code_blocks(code_rate)
    llrs = 20 * (2 * blocks.bits - 1)
    whole = blocks.decode(llrs)
    coded_bits = torch.tensor([[400 * 2, 800 * 6], [400 * 2, 400 * 6]]).double()
    assert whole.blocks.tolist() == [[1, 2], [1, 1]]
    assert not whole.lost_blocks.any()
    torch.testing.assert_close(whole.data_bits, code_rate * coded_bits, atol=2, rtol=0)

    llrs[0, 0, 1:] = torch.randn_like(llrs[0, 0, 1:])  # both streams of the first drop's second user
    llrs[1, 0, 1] *= -1  # a stream that is off
    damaged = blocks.decode(llrs)
    assert damaged.lost_blocks.tolist() == [[0, 2], [0, 0]]
    assert torch.equal(damaged.data_bits, whole.data_bits * (damaged.lost_blocks == 0))


def test_a_low_rate_is_coded_and_not_merely_repeated():
    """At this SNR a code of rate 1/5 loses a third of its blocks. One of rate 0.29 with repetition loses 60 %."""
    snr = 10 ** (-3.5 / 10)
    mcs = SentMCS(torch.full((120, 1), 4), torch.full((120, 1), 0.2))
    blocks = transport.CodeBlocks(torch.ones(120, 1, 320, dtype=torch.bool), (1,), mcs, generator())
    llrs = 2 * snr * (2 * blocks.bits - 1) + 2 * snr**0.5 * torch.randn_like(blocks.bits)
    assert 0.1 < blocks.decode(llrs).lost_blocks.mean() < 0.45


@pytest.mark.parametrize("method", ["unfolded-link", "zf"])
@torch.no_grad()
def test_the_tunings_estimate_agrees_with_decoded_bits(method):
    """Zero-forcing has very unequal SINRs, for which one mean SINR would underrate the narrow margin by a quarter."""
    link = thp.Link(subcarriers=24, subband=24, soundings=4, speed_kmh=5)
    source = DropSource.of("ray", StudySizes.of(SMALL, None), link, 64, 1, seed=0)
    setup = setup_for(method, thp.Scheme(method, forecaster=None, adapter=None, receiver=None), source, link, (), {})
    chunk = source.chunk(range(64), for_tuning=False)
    settings = FIXED | {"pilots": 24, "subband": 24, "margin_db": 3}
    expected = expected_bits(setup, chunk, 15, settings).sum(1).mean(0)
    for margin_db in (0, 3, 8):
        decoded = run_chain(setup, chunk, 15, settings | {"margin_db": margin_db}).delivered.sum(1).mean()
        assert float(expected[margin_db == MARGINS_DB]) == pytest.approx(
            float(decoded), abs=0.06 * float(expected.max())
        )


def test_the_search_follows_a_ridge_that_no_single_move_climbs():
    choices = {"degree": range(4), "pilots": range(12), "subband": range(4), "other": range(3)}
    tried = []

    def score(settings):
        tried.append(tuple(settings.values()))
        degree, pilots, subband, other = settings.values()
        return 100 + degree - 4 * abs(degree - subband) - abs(pilots - 3 * degree) - abs(other - 1)

    search = CoordinateSearch(
        score, choices, lambda each: each["pilots"] >= each["degree"], "pilots", ("degree", "subband")
    )
    assert search.best_from(dict.fromkeys(choices, 0)) == {"degree": 3, "pilots": 9, "subband": 3, "other": 1}
    assert len(set(tried)) == len(tried) < math.prod(map(len, choices.values())) / 4
    assert all(pilots >= degree for degree, pilots, _, _ in tried)


def test_a_scanned_setting_is_found_beyond_a_dip_and_with_its_own_pilots():
    def score(settings):
        chains, pilots = settings.values()
        return [100, 95, 90, 110][chains] - 10 * abs(pilots - 2 * chains)

    search = CoordinateSearch(score, {"chains": range(4), "pilots": range(8)}, bool, "pilots", scanned=("chains",))
    assert search.best_from({"chains": 0, "pilots": 0}) == {"chains": 3, "pilots": 6}


def test_a_scenarios_spacing_is_obeyed():
    from_scenario = simulated(["zf"], thp.Scenario(model="ray", spacing_hz=2e6))
    assert each_drop(from_scenario) == each_drop(simulated(["zf"], link=LINK | {"spacing_hz": 2e6}))
    assert each_drop(from_scenario) != each_drop(simulated(["zf"]))
    with pytest.raises(ValueError, match="in one of them only"):
        simulated_miso(["zf"], thp.Scenario(model="ray", spacing_hz=15e3), link=LINK | {"spacing_hz": 30e3})


@pytest.mark.parametrize("method", ["rzf", "sionna-rzf"])
def test_a_loading_of_zero_is_obeyed(method):
    schemes = {str(loading): thp.Scheme(method, settings={"loading": loading}) for loading in (0, 1e-7, 1)}
    results = simulated(schemes, snr_db=-5)
    assert each_drop(results, "0") == pytest.approx(each_drop(results, "1e-07"))
    assert each_drop(results, "0") != pytest.approx(each_drop(results, "1"))


def test_the_lowest_table_serves_a_weak_user():
    link = {"soundings": 2, "sounding_noise": 0, "mcs_table": 3}
    flat = torch.ones(3, 3, 48, 1, 1, 1, dtype=torch.complex64)
    results = simulated(["accelerated"], flat, system=None, link=link, snr_db=-9, settings={"pilots": 96})
    assert 0.03 < results["accelerated"][-9].delivered.value < math.log2(1 + 10**-0.9)


def test_an_age_between_two_intervals_is_forecast():
    ages = {age_ms: thp.Scheme("zf", link={"age_ms": age_ms, "interval_ms": 4}) for age_ms in (0, 2, 8)}
    results = simulated_miso(ages, snr_db=20, drops=8)
    fresh, between, old = (results[name][20].delivered.value for name in results)
    assert fresh >= between > old


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"link": {"subcarriers": 10**8}}, "subcarriers"),
        ({"link": {"symbols": 10**9}}, "symbols"),
        ({"drops": 10**12}, "Lower drops"),
        ({"tuning_drops": 10**9}, "Lower tuning_drops"),
    ],
)
def test_absurd_sizes_are_refused_at_once(arguments, words):
    with pytest.raises(MemoryError, match=words):
        simulated(["zf"], **arguments)


def test_sionnas_global_precision_changes_nothing(monkeypatch):
    def run():
        return simulated_miso(["zf", "sionna-rzf"], "umi", drops=2).rows()

    usual = run()
    transport._codec.cache_clear()
    monkeypatch.setattr(sionna.config, "precision", "double")
    assert run() == usual


def test_late_paths_are_remarked_on_where_they_matter():
    def is_remarked(snr_db, spacing_hz):
        results = simulated_miso(["zf"], "uma", drops=1, snr_db=snr_db, link=LINK | {"spacing_hz": spacing_hz})
        return any("cyclic prefix" in remark for remark in results.remarks)

    cases = itertools.product((0, 30), (15e3, 120e3))
    assert [is_remarked(*case) for case in cases] == [False, False, False, True]


@pytest.mark.parametrize("own_margins_db", [0.0, [1.3, -2.0]])
def test_the_mcs_at_all_margins_is_that_at_each(own_margins_db, monkeypatch):
    monkeypatch.setattr("thp_torch.link.mcs.SINRS_AT_ONCE", 1000)  # in several parts
    csi = thp.CSI.from_snr(channels(SMALL, (3, 4)), 20, 0.1, wideband=True)
    choice = MCSChoice(quick("accelerated", SMALL)(csi), csi, 2, own_margins_db)
    each = [choice.at(margin_db, with_the_mix=False) for margin_db in MARGINS_DB.tolist()]
    assert torch.equal(choice.by_margin.qam, torch.stack([mcs.qam for mcs in each], -1))
    assert torch.equal(choice.by_margin.code_rate, torch.stack([mcs.code_rate for mcs in each], -1))
    assert len(choice.by_margin.code_rate.unique()) > 10
