"""Arrays as they are built: wiring, planar panels, a line of sight, power and beams."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import (
    DIGITAL,
    PAPER,
    SMALL,
    UNEQUAL,
    assert_feasible,
    assert_same_design,
    channels,
    generator,
    make_csi,
    on_engine,
    quick,
    sum_mse,
)
from tests.paper_numpy import PaperBCD
from thp_torch.channels.arrays import response
from thp_torch.files.masks import read_mask
from thp_torch.studies.beams import beam_gains

OVERLAPPING = (np.arange(12)[:, None] - 2 * np.arange(7)) % 12 < 4
BLOCKS = replace(PAPER, connection="blocks")


def test_the_patterns():
    assert thp.System(1, 5, 2, connection="blocks").wiring.T.tolist() == [[1, 1, 1, 0, 0], [0, 0, 0, 1, 1]]
    assert thp.System(1, 5, 2, connection="interleaved").wiring.T.tolist() == [[1, 0, 1, 0, 1], [0, 1, 0, 1, 0]]
    assert thp.System(1, 5, 2, connection=torch.ones(5, 2)) == thp.System(1, 5, 2)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        ([[1, 0, 0], [1, 0, 1], [0, 0, 1]], "RF chain 1 reaches no antenna"),
        ([[1, 1, 0], [0, 1, 1], [0, 0, 0]], "antenna 2 has no RF chain"),
        ([[1, 1, 0], [0, 0, 1], [0, 0, 1]], "RF chain [01] and others share fewer"),
        ([[1, 1, 1]], "3 tx_antennas, 3 tx_chains"),
        ("block", "Did you mean 'blocks'"),
    ],
)
def test_an_impossible_mask_is_named(mask, words):
    with pytest.raises(ValueError, match=words):
        thp.System(1, 3, 3, connection=mask)


@pytest.mark.parametrize("connection", ["blocks", "interleaved", OVERLAPPING])
@pytest.mark.parametrize("name", [*thp.METHODS, "quantised", "two timescales", "wideband"])
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_every_method_respects_the_wiring_on_both_paths(name, connection):
    system = replace(UNEQUAL, connection=connection)
    csi = thp.CSI.from_snr(channels(system, (1, 2)), 10, 0.1, wideband=name == "wideband")
    method = quick(name if name in thp.METHODS else "unfolded", system)
    if name == "quantised":
        method = thp.QuantizedPhases(method, 2, sweeps=1)
    elif name == "two timescales":
        method = thp.TwoTimescale(system, csi, method)
        method.update(csi)
    with torch.no_grad():
        with on_engine("torch"):
            design = method(csi)
        assert_feasible(design, system, csi, hybrid=name not in DIGITAL)
        if name not in ("zf", "wmmse", "bd", "omp", "pe-altmin", "rzf", "unfolded-link"):  # those have no kernel
            with on_engine("compiled"):
                compiled = method(csi.with_hints(engine="compiled"))
            assert_feasible(compiled, system, csi, hybrid=name not in DIGITAL)
            torch.testing.assert_close(thp.mse(compiled, csi).sum(-1), thp.mse(design, csi).sum(-1))


@pytest.mark.parametrize("engine", ["torch", "compiled"])
def test_sub_connected_bcd_is_the_papers_with_the_missing_entries_skipped(engine):
    csi = make_csi(BLOCKS, ())
    paper = PaperBCD(list(csi.channel.numpy()), 10.0, 1.0, 0.1, [2] * 4)
    paper.T = thp.BCD(BLOCKS, 0)(csi).tx_analog.numpy()
    paper.update_W()
    for _ in range(10):
        paper.iterate()
    with on_engine(engine):
        design, history = thp.BCD(BLOCKS, 10).trace(csi)
    np.testing.assert_allclose(design.tx_analog, paper.T, atol=1e-8)
    assert history.objective[-1] == pytest.approx(paper.objective())
    assert (history.objective.diff() < 0).all()


def test_blocks_cost_under_three_decibels_and_restarts_help():
    csi = make_csi(PAPER, 32)
    design, history = thp.Accelerated(BLOCKS).trace(csi)
    errors, full = thp.mse(design, csi).sum(-1), sum_mse(thp.Accelerated(PAPER), csi)
    assert 2 < 10 * (errors.mean() / full.mean()).log10() < 2.9
    assert (errors <= history.objective.amin(-1) * (1 + 1e-9)).all()
    assert errors.mean() < sum_mse(quick("unfolded", BLOCKS), csi).mean()


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_the_command_takes_a_mask_and_plots_the_beams(tmp_path, monkeypatch, cli, suffix):
    monkeypatch.chdir(tmp_path)
    system = thp.System(2, 12, 7, 3, connection=OVERLAPPING)
    np.save("h.npy", channels(system))
    np.save("mask.npy", OVERLAPPING)
    np.savetxt("mask.csv", OVERLAPPING, "%d", ";", encoding="utf-16")
    assert cli("design", "h.npy", "--tx-chains", 7, "--connection", f"mask{suffix}", "--beams", "beams.png")[0] == 0
    assert_same_design(thp.Design.load("design.npz"), quick("unfolded", system)(make_csi(system, 4, 20, 0)), 1e-9)
    assert (tmp_path / "beams.pdf").exists()


def test_the_planar_response_is_sionnas():
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    positions = tr38901.PanelArray(4, 8, "single", "V", "omni", 28e9).ant_pos.double() * 28e9 / 299792458
    azimuth, elevation = torch.randn(2, 5, dtype=torch.float64)
    towards = torch.stack([elevation.cos() * azimuth.cos(), elevation.cos() * azimuth.sin(), elevation.sin()])
    expected = torch.exp(2j * math.pi * ((positions - positions[0]) @ towards))
    torch.testing.assert_close(response(azimuth, elevation, 32, 4), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("gains", ["cluster", "ray"])
def test_a_line_of_sight_has_its_k_factor_and_panels_keep_unit_power(gains):
    model = thp.ClusteredChannel(PAPER, gains=gains, tx_rows=4, rx_rows=2, k_factor_db=6)
    rays = model.sample_rays(1, generator())
    slots = torch.cat([rays.redraw_gains().channel() for _ in range(300)])
    assert slots.mean(0).abs().square().mean().item() == pytest.approx(0.799, abs=0.03)
    for each in (model, replace(model, k_factor_db=None)):
        assert each.sample(1000).abs().square().mean().item() == pytest.approx(1, abs=0.05)
    assert torch.equal(
        rays.departure[..., :3, :], thp.ClusteredChannel(PAPER, gains=gains).sample_rays(1, generator()).departure
    )


def test_beam_squint_scales_the_phase_slope_with_the_frequency():
    model = thp.ClusteredChannel(SMALL, clusters=1, rays=1, carrier_hz=28e9)
    h = model.sample_rays((), generator(), torch.complex128).wideband_channel(3, 1.4e9)
    slopes = (h[:, 0, 0, 1] / h[:, 0, 0, 0]).angle()
    assert (slopes / slopes[1]).tolist() == pytest.approx([0.95, 1, 1.05])


def test_scenarios_reach_training_and_the_benchmark(tmp_path, cli):
    scenario = thp.Scenario(SMALL, "ray", subcarriers=4, twins=1, exact_csi=1, tx_rows=2, k_factor_db=(0, 9))
    csi = thp.ChannelData([scenario], batch_size=64).batch(0, 0).csi
    assert (csi.wideband, csi.batch_shape, csi.error_std.max()) == (True, (16, 4), 0)
    assert (csi.channel[:, :, 0] - csi.channel[:, :, 1]).norm(dim=(-2, -1)).median() < 0.3
    options = ["--tx-rows", 4, "--k-factor-db", 10, "--subcarriers", 2, "--carrier-hz", 28e9, "--connection", "blocks"]
    status, out, _ = cli("benchmark", *options, "--samples", 2, "--snr-db", 0, "--out", tmp_path)
    assert (status, "connection='blocks'" in out) == (0, True)


def test_the_power_model_counts_the_hardware():
    csi, model = make_csi(PAPER, ()), thp.PowerModel(2, 0.5, 1, 0.1, 0.01, 0.001, 0.0001)
    designs = [
        quick(name, system)(csi) for name, system in (("digital", PAPER), ("unfolded", PAPER), ("unfolded", BLOCKS))
    ]
    expected = [5.32 + 3.2, 5.32 + 0.8 + 256 * 0.0013, 5.32 + 0.8 + 32 * 0.0013]
    assert [model.watts(design, 3).item() for design in designs] == pytest.approx(expected)
    efficiency = thp.energy_efficiency(designs[2], csi, model, phase_bits=3)
    assert efficiency.item() == pytest.approx(thp.rate(designs[2], csi).sum().item() / expected[2])


def test_a_beam_points_at_its_user():
    system = thp.System(1, 16, 1, 1, 1, 1)
    rays = thp.ClusteredChannel(system, clusters=1, rays=1, sector_deg=60).sample_rays((), generator())
    design = quick("unfolded", system)(thp.CSI(rays.channel()))
    azimuth, gain = thp.plot_beams(design).axes[1].lines[0].get_data()
    assert float(azimuth[gain.argmax()]) == pytest.approx(rays.departure.rad2deg().item(), abs=0.25)
    assert beam_gains(design.tx_analog, rays.departure.flatten().rad2deg()).item() == pytest.approx(16)


@pytest.mark.parametrize(
    "text", ["1,0\n0,1", "# wiring\n1.0E+00 0.0e+00\n\n 0  1 # last", '"1";"0";\r\n"0";"1";\r\n;;', "1\t0\n0, 1"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mask_is_read_as_people_write_it(text, encoding, tmp_path):
    (tmp_path / "mask.csv").write_text(text, encoding)
    assert read_mask(tmp_path / "mask.csv") == [[1, 0], [0, 1]]


@pytest.mark.parametrize("text", ["#N/A,0\n0,1", ",1\n,1", "1,,0\n0,,1", "1,0\n1", "1,2\n0,1"])
def test_a_mask_with_a_gap_or_an_error_is_refused(text, tmp_path):
    (tmp_path / "mask.csv").write_text(text)
    with pytest.raises(ValueError, match=r"row \d"):
        read_mask(tmp_path / "mask.csv")
