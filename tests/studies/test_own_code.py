"""A benchmark gives no wrong number for a user's own code, channels or sizes."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests import own
from tests.helpers import ROOT, SMALL, channels, generator, quick
from tests.version_4 import write_benchmarks
from thp_torch.studies import measure
from thp_torch.studies.judging import Judge
from thp_torch.studies.sources import Source

H = channels(SMALL, 12)
FOURTH = ROOT / "tests/version_4"


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("thp_torch.studies.benchmark_results.plot", lambda *_, **__: None)


def run(methods, channels=H, **options):
    return thp.benchmark(methods, channels, **{"snr_db": 10, "symbols": 8, "verbose": False} | options)


def rates(results):
    return {name: results[name][10].rate.value for name in results}


def test_seeded_results_are_those_of_the_fourth_release():
    released = json.loads((FOURTH / "benchmarks.json").read_text())
    for name, arguments in write_benchmarks.cases().items():
        for row, then in zip(write_benchmarks.run(arguments).rows(), released[name], strict=True):
            assert list(row)[: len(then)] == list(then)
            del then["seconds_per_channel"], then["engine"]
            for key, value in then.items():
                assert row[key] == (pytest.approx(value, rel=1e-4) if isinstance(value, float) else value), (name, key)


def test_results_of_the_fourth_release_open_and_print_as_then():
    results = pickle.loads((FOURTH / "benchmark.pickle").read_bytes())
    assert f"{results}\n" == (FOURTH / "benchmark.txt").read_text(encoding="utf-8")
    assert {row["weights"] for row in results.rows()} == {None}
    assert results.latex().count(r"\toprule") == 9


def with_bug_from(first_wrong):
    """Matched beams, which are wrong from this sample of H on."""

    def beams(csi):
        rows = csi.channel[..., 0, :]
        is_late = (rows[:, None] == H[first_wrong:, :, 0]).all(-1).all(-1).any(-1)
        return torch.where(is_late[:, None, None], rows.flip(-2), rows).mH

    return beams


def test_saved_results_of_a_users_code_hold_only_for_the_same_designs(tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "CHUNK_SAMPLES", 10)
    methods = {"right": with_bug_from(12), "second chunk": with_bug_from(10), "first chunk": with_bug_from(9)}
    truth = rates(run(methods))
    assert len(set(truth.values())) == 3
    assert rates(run(methods, out=tmp_path)) == truth

    judged = []
    scores = Judge.scores
    monkeypatch.setattr(Judge, "scores", lambda *arguments: judged.append(arguments[-1]) or scores(*arguments))
    assert rates(run({"second chunk": methods["right"]}, out=tmp_path)) == {"second chunk": truth["right"]}
    assert judged == [1]


def test_saved_results_of_a_built_in_method_follow_each_of_its_attributes(tmp_path):
    for bits in (1, 4):
        module = thp.QuantizedPhases(quick("zf", SMALL), bits, sweeps=0)
        assert rates(run({"m": module}, out=tmp_path)) == rates(run({"m": module}))
    run({"another name": module}, out=tmp_path)
    assert len(list((tmp_path / "points").iterdir())) == 4  # and one for the capacity


def test_a_function_that_edits_its_csi_harms_nobody():
    def in_place(csi):
        csi.channel.mul_(0.1)
        csi.power.mul_(3)
        return own.matched(csi)

    mine = H.clone()
    found = run({"mine": in_place, "zf": "zf"}, mine, snr_db=[0, 10])
    assert torch.equal(mine, H)
    assert rates(found) == pytest.approx(rates(run({"mine": own.matched, "zf": "zf"})))


def test_a_random_function_does_not_depend_on_the_others():
    def noisy(csi):
        return csi.channel[..., 0, :].mH + torch.randn(6, 2)

    assert rates(run({"a": noisy, "b": noisy}))["b"] == rates(run({"b": noisy}))["b"]


def test_a_users_network_runs_in_eval_mode_and_is_left_unchanged():
    class Holder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.dropout = torch.nn.Dropout(0.5)
            self.gain = torch.nn.Parameter(torch.ones(3, dtype=torch.complex64))

        def beams(self, csi):
            return csi.channel[..., 0, :].mH * self.dropout(torch.ones(6, 1))

    network = thp.Unfolded(SMALL, [own.Stateful()])
    before = copy.deepcopy(network.state_dict())
    holder = Holder()
    found = run({"network": network, "bound": holder.beams, "plain": own.matched}, controls=True)
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    assert (network.training, holder.training) == (True, True)
    assert rates(found)["bound"] == rates(found)["plain"]
    assert [row["weights"] for row in found.rows()][:3] == [2 + 2 + 2 + 3, 6, None]
    assert "\\midrule\nnetwork & 9 \\\\\nbound & 6 \\\\" in found.latex()


@pytest.mark.parametrize("asked", [{"power_limit": "antenna"}, {"tx_chains": 6}, {"qam": 64}, {"streams": 1}])
@pytest.mark.parametrize("is_whole", [False, True])
def test_a_module_gives_what_its_name_gives_on_the_asked_system(asked, is_whole):
    system = replace(SMALL, **asked) if is_whole else asked
    found = run({"name": "zf", "module": quick("zf", SMALL)}, system=system)
    assert found["module"][10].ser == found["name"][10].ser != run(["zf"])["zf"][10].ser
    assert found.remarks == ()


def test_a_module_with_a_fixed_order_follows_a_sweep_over_the_users():
    found = run({"name": "zf", "module": quick("zf", SMALL)}, "ray", sweep={"users": [1, 3]}, samples=2)
    assert [each.mse for each in found["module"].values()] == [each.mse for each in found["name"].values()]


def test_code_that_ignores_the_system_gets_its_qam_and_a_remark():
    zf = quick("zf", replace(SMALL, tx_chains=5))
    found = run({"function": lambda csi: zf(csi)}, system={"qam": 4, "tx_chains": 4})
    assert found["function"][10].ser == run(["zf"], system={"qam": 4, "tx_chains": 5})["zf"][10].ser
    assert found.remarks == ("function has its own tx_chains=5.",)


def test_modules_keep_their_own_systems_where_nothing_was_asked():
    limited = quick("zf", replace(SMALL, power_limit="antenna"))
    found = run({"total": quick("zf", SMALL), "antenna": limited})
    assert rates(found)["antenna"] == rates(run({"antenna": limited}))["antenna"] < rates(found)["total"]
    assert found.remarks == ("antenna has its own power_limit=antenna.",)


def test_a_design_over_its_budget_gets_a_remark():
    zf = quick("zf", SMALL)
    with pytest.warns(UserWarning, match="sends a power"):
        found = run({"zf": zf, "loud": lambda csi: zf(csi).with_power(4 * csi.power)})
    assert len(found.remarks) == 1
    assert "loud sends up to 4 times the power budget" in str(found)


@pytest.mark.parametrize(
    ("changes", "follow"),
    [
        ({"tx_chains": 6}, {}),
        ({"users": 3}, {"tx_chains": 6}),
        ({"streams": 1}, {"rx_chains": 1, "tx_chains": 2}),
        ({"rx_antennas": 1}, {"streams": 1, "rx_chains": 1, "tx_chains": 2}),
        ({"rx_chains": 3}, {}),
    ],
)
def test_sizes_beside_a_scenario_change_only_what_they_name(changes, follow):
    base = replace(SMALL, qam=64, power_limit="antenna")
    source = Source.of(thp.Scenario(base), changes, 2, 0, None)
    assert source.at(None, {}).system == replace(base, **changes, **follow)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channels": thp.Scenario(subcarriers=10**9)}, "Fewer samples would not help"),
        ({"channels": "ray", "samples": 10**13}, "Take fewer samples"),
    ],
)
def test_absurd_sizes_fail_at_once(options, words):
    with pytest.raises(MemoryError, match=words):
        run(["zf"], **options)


@pytest.mark.parametrize(("batch", "ageing"), [((3, 4), {}), ((3, 4, 2), {}), ((3, 4), None)])
def test_a_file_in_a_documented_shape_is_read_like_the_array(tmp_path, batch, ageing):
    array = channels(SMALL, batch)
    np.save(tmp_path / "h.npy", array)
    assert rates(run(["zf"], tmp_path / "h.npy", ageing=ageing)) == rates(run(["zf"], array, ageing=ageing))


def test_advice_on_a_path_names_what_python_has(tmp_path):
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(ValueError, match=r"thp.load_channels.*keep_time=True"):
        run(["zf"], tmp_path / "h.npy", ageing={})
    with pytest.raises(ValueError, match="Did you mean 'umi'"):
        run(["zf"], "umii")


def test_every_long_history_counts_and_intervals_are_over_histories():
    tracks = H[:4, None].expand(-1, 27, -1, -1, -1)  # each gives three equal windows
    once = run(["zf"], H[:4])["zf"][10].rate
    spread = (once.high / once.value) ** (3.182446 / 1.96)  # Student's quantile for four histories
    expected = measure.Estimate(once.value, once.value / spread, once.value * spread)
    for samples in (None, 8, 4):
        found = run(["zf"], tracks, ageing={}, samples=samples)
        assert vars(found["zf"][10].rate) == pytest.approx(vars(expected))
        assert "over the 4 histories" in found.remarks[0]
    assert run(["zf"], tracks[:1], ageing={})["zf"][10].rate.low is None


def test_the_interval_over_unequal_groups_covers_the_mean():
    groups = torch.arange(60).repeat_interleave(torch.tensor([3, 4] * 30))
    values = 10 + torch.randn(500, 60, generator=generator())[:, groups].double()
    found = [measure.Estimate.over_channels(each, groups=groups) for each in values]
    assert sum(each.low < 10 < each.high for each in found) == pytest.approx(475, abs=15)
