"""The benchmark from Python: own methods, sweeps, saved designs and plots."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.colors import to_rgb

import thp_torch as thp
from tests import own
from tests.helpers import SMALL, channels, generator, make_csi, quick, sum_mse
from thp_torch.link.bit_errors import integrated_ber
from thp_torch.studies import report
from thp_torch.studies.judging import Judge
from thp_torch.studies.styles import BUILT_IN, styles

H = channels(SMALL, 6)


def run(methods, channels=H, **options):
    return thp.benchmark(methods, channels, **{"snr_db": 10, "symbols": 16, "verbose": False} | options)


@pytest.mark.renders
def test_names_modules_and_functions_meet_the_same_channels(tmp_path):
    module, csi = own.LoadedRZF(SMALL), thp.CSI.from_snr(H, 10)
    results = run(
        {"zf": "zf", "module": module, "function": lambda csi: module(csi), "beams": own.matched}, out=tmp_path
    )
    assert results["zf"][10].mse.value == pytest.approx(sum_mse(quick("zf", SMALL), csi).mean())
    assert results["module"][10].mse.value == pytest.approx(sum_mse(module, csi).mean())
    assert results["function"][10].ser == results["module"][10].ser
    assert [row["method"] for row in results.rows()] == ["zf", "module", "function", "beams"]
    assert (tmp_path / "ber.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("axis", "value", "system", "channel", "error_std"),
    [
        ("users", 1, replace(SMALL, users=1, tx_chains=2), H[:, :1], 0),
        ("tx_antennas", 5, replace(SMALL, tx_antennas=5), H[..., :5], 0),
        ("tx_chains", 6, replace(SMALL, tx_chains=6), H, 0),
        ("error_std", 0.3, SMALL, H, 0.3),
    ],
)
def test_a_sweep_measures_each_point_as_a_call_would(axis, value, system, channel, error_std):
    results = run({"name": "unfolded", "module": quick("unfolded", SMALL)}, sweep={axis: [value]})
    expected = sum_mse(quick("unfolded", system), thp.CSI.from_snr(channel, 10, error_std)).mean()
    assert [results[name][value].mse.value for name in results] == pytest.approx([expected.item()] * 2)
    assert results.rows()[0][axis] == value


def test_the_command_sweeps_drawn_channels(tmp_path, cli):
    sizes = ["--tx-antennas", 8, "--rx-antennas", 2, "--samples", 8, "--cutoff", 2]
    assert cli("benchmark", "--sweep", "users", 1, 3, *sizes, "--out", tmp_path)[0] == 0
    table = np.genfromtxt(tmp_path / "benchmark.csv", delimiter=",", names=True, max_rows=2)
    assert (table["users"].tolist(), table["tx_chains"].tolist()) == ([1, 3], [2, 6])
    assert table["mse"][0] < table["mse"][1]


def test_a_saved_design_is_judged_on_its_own_channels(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", 3 * H)
    cli("design", "h.npy", "--normalize", "--snr-db", 10, "--out", "mine.mat")
    command = ["benchmark", "--channels", "h.npy", "--snr-db", 10, "--methods", "mine.mat"]
    assert "--normalize" in cli(*command)[2]
    lines = [line.split() for line in cli(*command, "--normalize", "--samples", 4)[1].splitlines()]
    first = {line[0]: line[1:] for line in reversed(lines) if line}
    assert first["mine"] == first["unfolded"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channels": 0 * H}, "are zeros"),
        ({"channels": 1e-6 * H}, "noise_std"),
        ({"sweep": {"user": [1]}}, "Did you mean 'users'"),
        ({"sweep": {"users": [3]}}, "the channels have 2"),
        ({"sweep": {"users": [1]}, "snr_db": [0, 10]}, "one SNR"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        run(["zf"], **options)


def test_the_methods_of_the_links_plots_have_distinct_colours():
    names = ["accelerated", "unfolded", "unfolded-link", "linear-accelerated", "linear-digital", "rzf", "wmmse", "bcd"]
    colors = [to_rgb(style["color"]) for style in styles(names).values()]
    assert min(math.dist(one, other) for one, other in itertools.combinations(colors, 2)) >= 0.3


def test_the_legend_counts_streams_in_one_line_and_only_where_they_matter(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(report, "save_figure", lambda figure, path: figures.update({path.stem: figure}))
    results = run(["bd", "bcd"], thp.Scenario(near_far_db=40), snr_db=[-10, 0], out=tmp_path)
    legends = {name: [text.get_text() for text in figure.legends[0].get_texts()] for name, figure in figures.items()}
    fewest = results["bd"][-10].streams_served
    assert legends["rate"] == ["bd", "bcd", "capacity"]
    assert legends["mse"] == [f"bd (down to {fewest:.1f} of 8 streams)", "bcd"]


def test_a_method_keeps_its_look_and_its_controls_are_dashed():
    first, second = styles(["bcd", "mine", "mine, untrained"]), styles(["mine", "zf", "bcd", "bcd, 3 iterations"])
    assert (first["bcd"], first["mine"]) == (second["bcd"], second["mine"])
    assert first["mine, untrained"]["color"] == first["mine"]["color"]
    assert ("linestyle" in first["mine"], second["bcd, 3 iterations"]["linestyle"]) == (False, "--")
    assert len({BUILT_IN[name] for name in thp.METHODS}) == len(thp.METHODS)


@pytest.mark.parametrize(("qam", "snr_db"), [(4, -5), (16, 8), (256, 5)])
@pytest.mark.parametrize("name", ["unfolded", "zf"])
def test_the_integrated_ber_is_the_counted_one(name, qam, snr_db):
    csi = make_csi(SMALL, 2, snr_db, 0)
    design = quick(name, replace(SMALL, qam=qam))(csi)
    counted = thp.count_errors(design, csi, 20000, generator=generator()).ber
    torch.testing.assert_close(integrated_ber(design, csi, 4096, generator()), counted, rtol=0.04, atol=0.003)


@pytest.mark.renders
def test_error_rates_at_unequal_loads_are_kept_apart(tmp_path):
    results = run({"all": "unfolded", "half": quick("unfolded", SMALL, weights=[1, 0])}, out=tmp_path)
    tables = {block.split(";")[0]: block.splitlines()[1:] for block in str(results).split("\n\n")}
    assert [line.split()[0] for line in tables["SER at equal real power, all streams on"]] == ["all"]
    assert [line.split()[0] for line in tables["BER of fewer streams, not comparable"]] == ["half"]
    del tables[next(title for title in tables if title.startswith("Learnable weights"))]
    halves = [line for lines in tables.values() for line in lines if line.startswith("half")]
    assert [line.endswith("(2.0 of 4)") for line in halves] == [True] * 9
    assert [row["streams_served"] for row in results.rows()] == [4, 2]


def test_a_stopped_benchmark_resumes_and_never_reuses_another_methods_points(tmp_path, monkeypatch, capsys):
    module, calls = own.LoadedRZF(SMALL), []
    options = {"snr_db": [0, 10], "out": tmp_path}

    scores = Judge.scores

    def counted(*arguments):
        calls.append(len(calls))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return scores(*arguments)

    monkeypatch.setattr("thp_torch.studies.benchmark_results.plot", lambda *_, **__: None)
    monkeypatch.setattr(Judge, "scores", counted)
    with pytest.raises(KeyboardInterrupt):
        run(["zf", module], **options)
    resumed = run(["zf", module], **options)
    assert len(calls) == 5
    assert [row["ser"] for row in resumed.rows()] == [row["ser"] for row in run(["zf", module], snr_db=[0, 10]).rows()]
    module.log_loading.data += 1
    for changed, computed in (({}, 2), ({}, 0), ({"channels": 2 * H}, 4), ({"receivers": "adapted"}, 4)):
        before = len(calls)
        run(["zf", module], **options | changed)
        assert len(calls) - before == computed
    run(["zf", module, "bd"], **options, verbose=True)
    assert re.search("2 of the 6 points are finished.*\nThis will take about .* Fewer samples", capsys.readouterr().out)


def test_many_drawn_channels_are_never_held_at_once(monkeypatch):
    counts, sample = [], thp.Scenario.sample
    monkeypatch.setattr(thp.Scenario, "sample", lambda self, n, draws: counts.append(n) or sample(self, n, draws))
    monkeypatch.setattr("thp_torch.studies.sources.MOST_HELD", 1000)
    results = run({"first": "zf", "second": "zf"}, thp.Scenario(SMALL), samples=600)
    assert (max(counts), min(counts)) == (256, 88)
    assert results["first"][10].mse == results["second"][10].mse


def test_bd_picks_its_users_greedily():
    crowded = thp.System(6, 8, 6, 1, 1, 1)
    h = thp.Scenario(crowded, sector_deg=5, spread_deg=2).sample(8, generator()).to(torch.complex128)
    csi = thp.CSI.from_snr(h, 10)

    def sum_rate(rows):
        """Zero-forcing with water-filling, literally."""
        gains = 10 / np.diag(np.linalg.inv(rows @ rows.conj().T)).real
        levels = [(1 + np.sort(1 / gains)[:n].sum()) / n for n in range(1, len(gains) + 1)]
        return np.log2(np.maximum(min(levels) * gains, 1)).sum()

    expected = []
    for rows in h[:, :, 0].numpy():
        served, best = [], 0
        while (step := max((sum_rate(rows[[*served, u]]), u) for u in {*range(6)} - {*served}))[0] > best:
            best, served = step[0], [*served, step[1]]
        expected.append(best)
    picking, plain = (thp.rate(quick("bd", crowded, select_users=each)(csi), csi).sum(-1) for each in (True, False))
    np.testing.assert_allclose(picking, expected, rtol=1e-4)
    assert picking.mean() > 3 * plain.mean()
    assert run(["bd"], h)["bd"][10].rate.value == pytest.approx(np.mean(expected), rel=1e-4)


@pytest.mark.parametrize("name", ["demo-net", "mine", "run", "best", "own-layer", "rzf", "a", "b"])
def test_a_users_method_looks_like_none_beside_it(name):
    colors = {
        label: to_rgb(style["color"]) for label, style in styles([name, "bcd", "unfolded", "accelerated"]).items()
    }
    own_color = colors.pop(name)
    assert min(math.dist(own_color, other) for other in colors.values()) >= 0.3
