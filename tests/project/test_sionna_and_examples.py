"""Against the real Sionna, and the examples at a small size."""

import inspect
import runpy
from functools import partial

import pytest
import torch

import thp_torch as thp
from examples import csi_compression, own_beams, own_layer
from tests.helpers import ROOT, SMALL, make_csi, quick, readme_python


@pytest.fixture
def phy():
    return pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_points_and_linear_llrs_are_sionnas(phy, bits):
    data, z = torch.randint(2, (3, 50 * bits)).float(), torch.randn(3, 50, dtype=torch.complex64)
    variance = torch.tensor([0.01, 0.1, 1.0])
    torch.testing.assert_close(thp.QAM(2**bits).map_bits(data), phy.mapping.Mapper("qam", bits)(data))
    expected = phy.mapping.Demapper("app", "qam", bits)(z, variance[:, None])
    torch.testing.assert_close(thp.Demapper(2**bits, modulo=False)(z, variance), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["unfolded", "zf"])
def test_bits_cross_a_sionna_channel_at_the_stated_power(phy, name):
    h_freq = make_csi(SMALL, (2, 5), dtype=torch.complex64).channel.permute(0, 2, 3, 4, 1)[:, :, :, None, :, None]
    h_freq = h_freq.expand(-1, -1, -1, -1, -1, 200, -1)
    bits, link = torch.randint(2, (2, 1, 4, 200, 5 * 4)).float(), thp.SionnaPrecoder(quick(name, SMALL))
    grid, design, csi = link(phy.mapping.Mapper("qam", 4)(bits), h_freq, 1e-6)
    llrs = link.demap(phy.channel.ApplyOFDMChannel()(grid, h_freq, 1e-6), design, csi)
    assert thp.ber(llrs.flatten(-2), bits).max() == 0
    assert grid.abs().square().sum(2).mean().item() == pytest.approx(4, rel=0.03)


def test_the_coded_link_example(phy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(thp, "simulate", partial(thp.simulate, drops=2, snr_db=20, settings={"degree": 0}))
    results = runpy.run_path(str(ROOT / "examples/sionna_link.py"))["results"]
    assert 2 < results["mine"][20].delivered.value < results["ours"][20].delivered.value < 8 * 7.5
    assert (tmp_path / "results/link/simulation.csv").exists()
    shown = (ROOT / "examples/sionna_link.py").read_text("utf-8").partition("\n\n")[2]
    assert shown in (ROOT / "docs/link.md").read_text("utf-8")


def test_the_cell_example_serves_every_user_in_turn(phy, tmp_path):
    from examples import sionna_cell

    results = sionna_cell.main(["--drops", "1", "--slots", "20", "--out", str(tmp_path)])
    assert all((users > 0).sum() > 8 and users.sum() > 5 for users in results.values())


def test_the_compression_example_learns_through_the_precoder():
    results = csi_compression.main(["--steps", "80", "--common-steps", "400", "--test-channels", "3000"])
    assert results["SER proxy"][1] < results["channel MSE"][1]
    assert results["SER proxy"][0] > results["channel MSE"][0]


def test_the_readmes_ten_lines_detect_the_symbols():
    names = runpy.run_path(str(ROOT / "examples/quickstart.py"))
    assert (names["detected"] != names["labels"]).float().mean() < 0.02
    shown = readme_python("## Embed")
    assert shown in (ROOT / "examples/quickstart.py").read_text("utf-8")


def test_the_readmes_own_precoder_stands_beside_bcd():
    results = runpy.run_path(str(ROOT / "examples/own_precoder.py"))["results"]
    assert results["bcd"][10].mse.value < results["mine"][10].mse.value < 2 * results["bcd"][10].mse.value
    shown = readme_python("## Benchmark")
    assert shown in (ROOT / "examples/own_precoder.py").read_text("utf-8")


def test_the_own_layer_example_trains_reloads_and_is_the_one_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = own_layer.main(steps=20, samples=32)
    trained, untrained = (results[name][20].mse.value for name in results if name.startswith("runs"))
    assert trained < untrained
    assert inspect.getsource(own_layer.ChainSteps) in (ROOT / "docs/extending.md").read_text("utf-8")


@pytest.mark.usefixtures("few_iterations_on_the_link")
def test_the_own_beams_example_trains_and_meets_the_baselines_on_the_link(phy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"streams": 2, "degree": 0, "pilots": 24, "chains": 2, "subband": 12, "margin_db": 3}
    monkeypatch.setattr("thp_torch.learning.validation.STAND_IN_ITERATIONS", 1)  # the reference is not under test
    link = {"subcarriers": 12}
    results = own_beams.main(SMALL, 2, channels="ray", link=link, drops=2, tuning_drops=1, settings=settings)
    assert list(results) == ["mine", "bcd", "rzf", "unfolded-link"]
    assert results["mine"][20].delivered.value > 0.7 * results["unfolded-link"][20].delivered.value > 2
