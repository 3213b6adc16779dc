"""The commands, as a user runs them."""

import csv

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, assert_same_design, channels, loopback, quick
from tests.processes import run_python, torchrun
from thp_torch.cli.options import METHOD_HELP
from thp_torch.studies import experiment, measure
from thp_torch.studies.figure_config import FIGURES
from thp_torch.studies.measure import Estimate

H = channels(SMALL, 7)


@pytest.fixture(autouse=True)
def in_a_folder_with_channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("method", ["unfolded", "zf"])
def test_design_in_chunks_is_the_python_call(cli, monkeypatch, method):
    monkeypatch.setattr(measure, "CHUNK_SAMPLES", 3)
    status, out, _ = cli("design", "h.npy", "--method", method, "--snr-db", 10, "--error-std", 0.1, "--out", "d.mat")
    csi = thp.CSI.from_snr(H, 10, 0.1)
    expected = quick(method, SMALL)(csi)
    assert_same_design(thp.Design.load("d.mat"), expected, 1e-9)
    assert status == 0
    assert str(SMALL) in out
    assert f"mean {thp.mse(expected, csi).sum(-1).mean():.5g}" in out


def test_physical_units_and_the_snr_agree(cli):
    np.save("far.npy", 1e-5 * H)
    cli("design", "far.npy", "--power-dbm", 30, "--noise-dbm", -80, "--out", "far.npz")
    cli("design", "h.npy", "--snr-db", 10, "--out", "near.npz")
    np.testing.assert_allclose(np.load("far.npz")["mse"], np.load("near.npz")["mse"], rtol=1e-6)
    status, _, error = cli("design", "far.npy", "--snr-db", 10)
    assert status == 1
    assert "--power-dbm" in error
    assert "--normalize" in error


def test_blocked_users_of_all_chunks_get_one_warning(cli, monkeypatch):
    monkeypatch.setattr(measure, "CHUNK_SAMPLES", 2)
    np.save("h.npy", H * torch.tensor([1, 0])[:, None, None])
    assert [line for line in cli("design", "h.npy")[2].splitlines() if "warning" in line] == [
        "thp-torch: warning: Blocked users (all-zero channel): 7. Their streams carry nothing, and have an MSE of 1."
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("design nowhere.npy", "does not exist"),
        ("design h.npy --method magic", "Unknown method 'magic'"),
        ("design h.npy --streams 4", "streams=4"),
        ("design h.npy --tx-chains 0", "tx_chains must be"),
        ("design h.npy --error-std nan", "error_std has NaN"),
        ("design h.npy --iterations 5", "no option 'iterations'"),
        ("design h.npy --power-dbm 30", "--noise-dbm"),
        ("design h.npy --method h.npy", "cannot be read as a checkpoint"),
        ("design h.npy --out d.txt", ".npz or .mat"),
        ("design h.npy --out h.npy/d.npz", "not a writable folder"),
        ("benchmark --methods magic", "Unknown method"),
        ("benchmark --axes tx,user", "without --channels"),
        ("train --config nothing", "Unknown config"),
        ("train --config demo --loss ber", "Unknown loss"),
        ("reproduce ser figure-10", "Unknown config"),
    ],
)
def test_a_mistake_gives_words_a_status_and_no_file(cli, tmp_path, arguments, words):
    status, _, error = cli(*arguments.split())
    assert status == 1
    assert words in error
    assert [path.name for path in tmp_path.iterdir()] == ["h.npy"]


def test_the_help_names_every_method():
    assert {*thp.METHODS} <= {words.split(" (")[0] for words in METHOD_HELP.split(", ")}


@pytest.mark.renders
def test_benchmark_has_its_controls_and_keeps_text_as_text(cli, tmp_path):
    name = "=$_{x$.safetensors"
    thp.save_checkpoint(quick("unfolded", SMALL), name)
    status, out, _ = cli("benchmark", "--channels", "h.npy", "--methods", name, "zf", "--snr-db", 10, 90, "--out", "b")
    found = {(row["method"], row["snr_db"]): row for row in rows("b/benchmark.csv")}
    assert status == 0
    assert f"iterations, the time of {name}" in out
    assert {"bcd", f"'{name}", "zf", f"'{name}, untrained"} < {method for method, _ in found}
    csi = thp.CSI.from_snr(H, 10)
    assert float(found["bcd", "10.0"]["mse"]) == pytest.approx(thp.mse(thp.BCD(SMALL)(csi), csi).sum(-1).mean().item())
    assert (found["zf", "90.0"]["ser"], found["zf", "90.0"]["ser_is_upper_bound"]) == ("1e-12", "1")
    assert all((tmp_path / f"b/{plot}.png").stat().st_size > 5000 for plot in ("mse", "ser", "time"))


def test_both_commands_take_subcarriers(cli):
    np.save("wide.npy", channels(SMALL, (2, 3)))
    axes = ["--axes", "sample,subcarrier,user,rx,tx"]
    cli("design", "wide.npy", *axes, "--phase-bits", 3)
    design = thp.Design.load("design.npz")
    assert (design.wideband, design.batch_shape) == (True, (2, 3))
    cli("design", "wide.npy", *axes, "--method", "bcd", "--iterations", 3, "--rx-subband", 3, "--out", "bcd.npz")
    assert thp.Design.load("bcd.npz").rx_subband == 3
    benchmark = ["benchmark", "--channels", "wide.npy", *axes, "--snr-db", 0]
    cli(*benchmark, "--methods", "bcd", "--iterations", 3, "--rx-subband", 3)
    found = rows("results/benchmark.csv")
    assert [row["method"] for row in found] == ["accelerated", "bcd", "unfolded", "unfolded, untrained"]
    csi = thp.CSI.from_snr(channels(SMALL, (2, 3)), 0, wideband=True)
    exact = thp.precoder("bcd", SMALL, iterations=3, rx_subband=3)(csi)
    assert float(found[1]["mse"]) == pytest.approx(thp.mse(exact, csi).sum(-1).mean().item())
    cli(*benchmark)
    assert [row["method"] for row in rows("results/benchmark.csv")] == [
        "accelerated",
        "unfolded",
        "unfolded, untrained",
    ]


def test_the_sharded_benchmark_gives_the_figures_of_one_process(cli):
    np.save("many.npy", channels(SMALL, 600))
    command = ["benchmark", "--channels", "many.npy", "--snr-db", "10", "--cutoff", "5", "--symbols", "16", "--out"]
    cli(*command, "one")
    run_python(*torchrun(), *command, "two", env=loopback())
    for one, two in zip(rows("one/benchmark.csv"), rows("two/benchmark.csv"), strict=True):
        for column in ("mse", "ser", "ser_high"):
            assert float(two[column]) == pytest.approx(float(one[column]), rel=1e-9)


def figure_config(tmp_path, figure, **changes):
    settings = {
        "figure": figure,
        "system": "{users: 2, tx_antennas: 8, tx_chains: 2, rx_antennas: 2, rx_chains: 1, streams: 1}",
        "snr_db": [10],
        "methods": ["two-timescale", "bcd"] if "delay" in figure else ["bcd", "unfolded"],
        "slots": 2,
        "quick": "{channels: 4, frames: 3}",
    }
    (tmp_path / f"{figure}.yaml").write_text(
        "\n".join(f"{key}: {value}" for key, value in (settings | changes).items())
    )
    return f"{figure}.yaml"


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.renders
def test_each_figure_is_a_plot_and_a_csv(cli, tmp_path, figure):
    assert cli("reproduce", figure_config(tmp_path, figure), "--quick", "--out", "f")[0] == 0
    assert (tmp_path / f"f/{figure}.png").stat().st_size > 5000
    points = rows(f"f/{figure}.csv")
    assert len(points) >= 2
    assert all(float(point["y"]) > 0 for point in points)
    assert all(float(p["y_low"]) <= float(p["y"]) <= float(p["y_high"]) for p in points if p["y_axis"] == "SER")


def test_reproduce_computes_only_what_is_missing(cli, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(experiment, "measure", lambda *a, **k: calls.append(1) or measure.measure(*a, **k))
    command = ["reproduce", figure_config(tmp_path, "ser"), "--quick", "--out", "f"]
    cli(*command)
    whole = rows("f/ser.csv")
    next((tmp_path / "f/points").iterdir()).unlink()
    cli(*command)
    assert (len(calls), rows("f/ser.csv")) == (3, whole)


def test_no_counted_errors_is_a_bound(cli, tmp_path):
    cli(
        "reproduce",
        figure_config(tmp_path, "ser", count_errors=True, snr_db=[50], error_std=[0]),
        "--quick",
        "--out",
        "f",
    )
    assert [(float(row["y"]), row["y_is_upper_bound"]) for row in rows("f/ser.csv")] == [(3 / (256 * 2 * 4), "1")] * 2


def test_the_confidence_interval_covers_the_mean():
    found = [Estimate.over_channels(values) for values in torch.empty(1000, 200).exponential_()]
    assert sum(estimate.low < 1 < estimate.high for estimate in found) == pytest.approx(950, abs=25)


def test_a_list_of_levels_may_begin_below_zero(cli):
    assert cli("benchmark", "--channels", "h.npy", "--snr-db", "-10,-5,0", "--cutoff", 1)[0] == 0
    assert [row["snr_db"] for row in rows("results/benchmark.csv")][:3] == ["-10.0", "-5.0", "0.0"]


def test_a_wideband_benchmark_gives_its_rx_subband_to_bcd(cli):
    np.save("wide.npy", channels(SMALL, (2, 3)))
    flags = ["--channels", "wide.npy", "--axes", "sample,subcarrier,user,rx,tx", "--snr-db", 0, "--iterations", 3]
    status, printed, _ = cli("benchmark", *flags, "--methods", "bcd", "rzf", "--rx-subband", 3)
    assert status == 0
    assert {"bcd", "rzf"} <= {row["method"] for row in rows("results/benchmark.csv")}
    assert "does not apply" not in printed
