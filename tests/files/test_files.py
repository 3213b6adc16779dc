"""Designs, checkpoints and configs: whole on the way back, and safe on the way out."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch

import thp_torch as thp
from tests.helpers import ROOT, SMALL, UNEQUAL, assert_same_design, channels, make_csi, quick
from tests.writers import cell
from thp_torch.files.access import atomic
from thp_torch.files.configs import dump_config, load_config
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.learning.config import TrainConfig
from thp_torch.studies.figure_config import FIGURES, FigureConfig


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("name", "system", "batch", "wideband", "dtype"),
    [
        ("bcd", replace(UNEQUAL, qam=64), (2, 3), False, torch.complex128),
        ("zf", thp.System(1, 2, 1, 1, 1, 1), (), False, torch.complex64),
        ("digital", SMALL, (1,), False, torch.complex64),
        ("unfolded", SMALL, (2, 3), True, torch.complex64),
    ],
)
def test_designs_come_back_whole(tmp_path, suffix, name, system, batch, wideband, dtype):
    design = quick(name, system)(thp.CSI(channels(system, batch, dtype=dtype), wideband=wideband))
    design.save(tmp_path / f"design{suffix}")
    assert_same_design(thp.Design.load(tmp_path / f"design{suffix}"), design)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 5}, "newer"),
        ({"order": np.zeros((4, 4), int)}, "not a permutation"),
        ({"feedback": np.ones((4, 3, 3))}, "feedback has shape"),
        ({"rx_gain": np.full((4, 4), np.nan)}, "NaN"),
    ],
)
def test_damaged_designs_are_refused(tmp_path, change, words):
    path = tmp_path / "design.npz"
    quick("bcd", SMALL)(make_csi(SMALL)).save(path)
    np.savez(path, **dict(np.load(path)) | change)
    with pytest.raises(ValueError, match=words):
        thp.Design.load(path)


@pytest.mark.parametrize("language", ["python", "matlab"])
@pytest.mark.parametrize(("name", "at"), [("bcd", (1,)), ("zf", (1, 2)), ("unfolded", (0, 1)), ("accelerated", (1, 2))])
def test_the_lines_in_the_docs_recover_the_symbols(tmp_path, monkeypatch, cli, name, at, language):
    if language == "matlab" and not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    monkeypatch.chdir(tmp_path)
    h, s = 1e-4 * channels(UNEQUAL, (2, 3)[: len(at)]).numpy(), thp.QAM(16)(torch.randint(16, (5, 200))).numpy()
    np.save("h.npy", h)
    axes = "sample,subcarrier,user,rx,tx" if len(at) == 2 else "sample,user,rx,tx"
    options = ["--normalize", "--axes", axes, "--streams", "2,1,2", "--snr-db", 70, "--method", name]
    if name == "accelerated":  # version 3
        options += ["--feedback", "auto", "--qam", "4,64,16", "--power-limit", "antenna"]
        s = np.stack([thp.QAM(q)(torch.randint(q, (200,))).numpy() for q in (4, 4, 64, 16, 16)])
    cli("design", "h.npy", *options, "--out", "design.npz" if language == "python" else "design.mat")
    lines = re.search(
        rf"```{language}\n(.*?)```", (ROOT / "docs/files.md").read_text("utf-8").split("## Designs")[1], re.S
    )[1]
    names = {"H": h[at], "s": s, "at": at}
    if language == "python":
        exec(lines, names)
    else:
        scipy.io.savemat("in.mat", {"H": cell(list(h[at])), "s": s, "at": cell([index + 1.0 for index in at])})
        subprocess.run(["octave-cli", "--eval", f"load in.mat;{lines}save -v7 out.mat estimates sent"], check=True)
        names = scipy.io.loadmat("out.mat")
    np.testing.assert_allclose(names["estimates"], s, atol=0.01)
    saved = np.load("design.npz") if language == "python" else scipy.io.loadmat("design.mat")
    assert np.mean(abs(names["estimates"] - s) ** 2, 1).sum() == pytest.approx(saved["mse"][at].sum(), rel=0.35)
    if name != "accelerated":  # under its limit on each antenna the total is lower
        assert np.mean(abs(names["sent"]) ** 2, 1).sum() == pytest.approx(1e7, rel=1e-4)


def test_a_replaced_file_keeps_its_mode_and_a_read_only_one_stays(tmp_path):
    path, design = tmp_path / "design.npz", quick("zf", SMALL)(make_csi(SMALL))
    path.touch(0o600)
    design.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o444)
    with pytest.raises(ValueError, match="read-only"):
        design[0].save(path)
    assert_same_design(thp.Design.load(path), design)


def test_the_command_replaces_a_design_and_nothing_else(tmp_path, cli):
    np.save(tmp_path / "h.npy", channels(SMALL))
    scipy.io.savemat(tmp_path / "thesis.mat", {"result": 42})
    assert "not a design" in cli("design", tmp_path / "h.npy", "--out", tmp_path / "thesis.mat")[2]
    assert scipy.io.loadmat(tmp_path / "thesis.mat")["result"] == 42
    assert [cli("design", tmp_path / "h.npy", "--out", tmp_path / "d.mat")[0] for _ in range(2)] == [0, 0]
    with pytest.raises(ValueError, match="it is a MATLAB file, perhaps a design"):
        thp.precoder(tmp_path / "d.mat", SMALL)


def test_single_values_and_a_windows_code_page(tmp_path, recwarn):
    (tmp_path / "c.yaml").write_bytes("# réglages à 5 µs\nsnr_db: 10\n".encode("cp1252"))
    assert (load_config(TrainConfig, tmp_path / "c.yaml").snr_db, len(recwarn)) == ((10, 10), 0)
    (tmp_path / "c.yaml").write_bytes("init: café.safetensors".encode("cp1252"))
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert load_config(TrainConfig, tmp_path / "c.yaml").init == "café.safetensors"


def test_a_figure_says_which_keys_it_ignores(tmp_path):
    (tmp_path / "c.yaml").write_text("figure: ser\nsnr_db: 10\nantennas: [64]\ndelay_ms: 2\nfull: {frames: 3}")
    with pytest.warns(UserWarning, match="ser ignores antennas, delay_ms, frames"):
        assert load_config(FigureConfig, tmp_path / "c.yaml").snr_db == (10,)


@pytest.mark.filterwarnings("ignore:.* held another")
def test_checkpoints_come_back_whole_or_are_refused(tmp_path):
    path, network = tmp_path / "net.safetensors", thp.Unfolded(SMALL, 3, balance=True).double()
    for weights in network.parameters():
        weights.data.normal_()
    thp.save_checkpoint(network, path)
    torch.testing.assert_close(thp.precoder(path, UNEQUAL).state_dict(), network.state_dict(), rtol=0, atol=0)
    whole, (weights, header) = path.read_bytes(), load_tensors(path, "checkpoint", 1)
    for damage, words in [
        (lambda: path.write_bytes(whole[:-9]), "cut off"),
        (lambda: save_tensors(path, "checkpoint", 99, weights, {}), "Upgrade thp-torch"),
        (
            lambda: save_tensors(path, "checkpoint", 1, {"balance": weights["balance"]}, header),
            "lacks layers.0.weights",
        ),
        (lambda: safetensors.torch.save_file(weights, path), "not a thp-torch checkpoint"),
    ]:
        damage()
        with pytest.raises(ValueError, match=words):
            thp.precoder(path, SMALL)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")

    def fail():
        with atomic(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_configs_as_people_save_them(tmp_path, encoding, newline):
    text = "learning_rate: 1e-3\nsteps: 1e2\nseed: 010\nsnr_db: [-.5, 2]\nchannels:\n  path: mes données/canal é.mat\n"
    (tmp_path / "c.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    config = load_config(TrainConfig, tmp_path / "c.yaml").beside(tmp_path)
    assert (config.learning_rate, config.steps, config.seed, config.snr_db) == (0.001, 100, 10, (-0.5, 2))
    assert Path(config.channels.path) == tmp_path.resolve() / "mes données" / "canal é.mat"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (b"lerning_rate: 1", "'lerning_rate'. Did you mean 'learning_rate'"),
        (b"scenarios: [{system: {user: 2}}]", r"scenarios\[0\].system: 'user'"),
        (b"steps: many", "steps must be a whole number"),
        (b"steps: 1\nsteps: 2", "repeated on line 2"),
        (b"channels: {axes: tx}", "channels.path is missing"),
        (b"version: 2", "newer"),
        (b"steps: [1", "not valid YAML"),
        (b"init: !!python/name:os.getcwd", "not valid YAML"),
        (b"\x93NUMPY\x01\x00", "not text"),
    ],
)
def test_mistakes_in_a_config_are_named(tmp_path, text, words):
    (tmp_path / "c.yaml").write_bytes(text)
    with pytest.raises(ValueError, match=words):
        load_config(TrainConfig, tmp_path / "c.yaml")


@pytest.mark.parametrize("name", [name for name in thp.METHODS if name.startswith("unfolded")])
def test_each_shipped_checkpoint_was_trained_from_its_config(tmp_path, name):
    config = load_config(TrainConfig, ROOT / f"configs/{name}.yaml")
    (tmp_path / "c.yaml").write_text(
        load_tensors(ROOT / f"checkpoints/{name}.safetensors", "checkpoint", 4)[1]["config"]
    )
    assert load_config(TrainConfig, tmp_path / "c.yaml") == config
    assert "version: 1" in dump_config(config)


@pytest.mark.filterwarnings("error")
def test_each_figure_has_its_config():
    assert [load_config(FigureConfig, ROOT / f"configs/figures/{name}.yaml").figure for name in FIGURES] == list(
        FIGURES
    )
