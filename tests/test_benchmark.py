"""The benchmark from Python: own methods, sweeps, saved designs and plots."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests import own
from tests.helpers import SMALL, channels, generator, make_csi, quick, sum_mse
from thp_torch.link.bit_errors import integrated_ber
from thp_torch.studies.styles import STOCK, styles

H = channels(SMALL, 6)


def run(methods, channels=H, **options):
    return thp.benchmark(methods, channels, **{"snr_db": 10, "symbols": 16, "verbose": False} | options)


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


def test_a_method_keeps_its_look_and_its_controls_are_dashed():
    first, second = styles(["bcd", "mine", "mine, untrained"]), styles(["mine", "zf", "bcd", "bcd, 3 iterations"])
    assert (first["bcd"], first["mine"]) == (second["bcd"], second["mine"])
    assert first["mine, untrained"]["color"] == first["mine"]["color"]
    assert ("linestyle" in first["mine"], second["bcd, 3 iterations"]["linestyle"]) == (False, "--")
    assert len({STOCK[name] for name in thp.METHODS}) == len(thp.METHODS)


@pytest.mark.parametrize(("qam", "snr_db"), [(4, -5), (16, 8), (256, 5)])
@pytest.mark.parametrize("name", ["unfolded", "zf"])
def test_the_integrated_ber_is_the_counted_one(name, qam, snr_db):
    csi = make_csi(SMALL, 2, snr_db, 0)
    design = quick(name, replace(SMALL, qam=qam))(csi)
    counted = thp.count_errors(design, csi, 20000, generator=generator()).ber
    torch.testing.assert_close(integrated_ber(design, csi, 4096, generator()), counted, rtol=0.04, atol=0.003)
