"""Files and objects that people really have, each with its right result."""

import argparse
import csv
import warnings

import h5py
import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, assert_same_design, make_csi, quick
from tests.writers import cell, npy, npz, save_hdf5, save_octave, save_pt, save_v5, save_v73
from thp_torch.files.masks import read_mask
from thp_torch.learning.config import read_config

WIDE = np.random.default_rng(0).normal(size=(3, 8, 3, 2, 8, 2)) @ [0.7, 0.7j]  # [sample, subcarrier, user, rx, tx]
H, LIVE = WIDE[:, 0], [1, 2, 4, 5, 6]
WITH_NULLS = WIDE * np.isin(np.arange(8), LIVE)[:, None, None, None]
AXES = ["--axes", "sample,subcarrier,user,rx,tx"]
pytestmark = pytest.mark.filterwarnings("error:.*(Read as|antennas, and the base station)")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.mat"


def assert_reads(expected, *arguments, **options):
    np.testing.assert_array_equal(thp.load_channels(*arguments, **options), expected, strict=True)


def figures(folder):
    with open(f"{folder}/benchmark.csv", encoding="utf-8") as file:
        return [[float(row[name]) for name in ("mse", "ser", "rate", "capacity")] for row in csv.DictReader(file)]


def test_null_subcarriers_count_in_no_figure_and_a_design_keeps_its_numbering(cli):
    np.save("nulls.npy", WITH_NULLS + 1e-9)
    np.save("live.npy", WIDE[:, LIVE] + 1e-9)
    for name in ("nulls", "live"):
        options = [f"{name}.npy", *AXES, "--normalize", "--snr-db", 10]
        said = cli("design", *options, "--out", f"{name}.npz")[1]
        said += cli("benchmark", "--channels", *options, "--methods", f"{name}.npz", "--out", name)[1]
        assert said.count("Left out 3 null subcarriers of 8") == (2 if name == "nulls" else 0)
    np.testing.assert_allclose(figures("nulls"), figures("live"), rtol=1e-9)
    whole, live = (thp.Design.load(f"{name}.npz") for name in ("nulls", "live"))
    torch.testing.assert_close(whole.tx_digital[:, LIVE], live.tx_digital)
    assert whole.active.any(-1).tolist() == [[k in LIVE for k in range(8)]] * 3
    assert (np.load("nulls.npz")["rate"].any(-1) == whole.active.any(-1).numpy()).all()


def test_nulls_that_differ_between_samples_and_in_training():
    ragged = WIDE[:2, :2].copy()
    ragged[0, 0] = ragged[1, 1] = 0
    found, expected = (
        thp.benchmark(["digital"], h, snr_db=10, verbose=False)["digital"][10].rate.value
        for h in (ragged, np.stack([ragged[0, 1], ragged[1, 0]]))
    )
    assert found == pytest.approx(expected, rel=0.01)
    batch = thp.ChannelData(thp.System(3, 8, 6, 2), WITH_NULLS, wideband=True).batch(0, 0).csi
    assert (batch.subcarriers, bool(batch.channel.all())) == (5, True)


def test_a_design_that_was_scaled_with_its_nulls_is_still_judged(cli):
    np.save("nulls.npy", WITH_NULLS)
    factor = np.mean(np.abs(WITH_NULLS) ** 2) ** -0.5  # as release 0.2 took it
    csi = thp.CSI.from_snr(factor * WITH_NULLS, 60, wideband=True)
    quick("zf", thp.System(3, 8, 6, 2))(csi).save("old.npz", channel_scale=factor)
    cli("benchmark", "--channels", "nulls.npy", *AXES, "--normalize", "--snr-db", 60, "--methods", "old.npz")
    assert figures("results")[1][0] < 1e-3


@pytest.mark.parametrize(
    ("picked", "kept"), [("2:6", slice(2, 6)), ("::3", slice(0, 8, 3)), (range(1, 8, 2), slice(1, 8, 2))]
)
def test_a_range_or_a_stride_of_subcarriers(path, picked, kept, cli):
    assert_reads(WIDE[:, kept], npy(path, WIDE), axes=AXES[1], subcarrier=picked)
    cli("design", path, *AXES, "--subcarrier", f"{kept.start}:{kept.stop}:{kept.step or 1}")
    assert np.load("design.npz")["subcarrier_index"].tolist() == list(range(8))[kept]
    for wrong in ("4:2", "0:9", "1-3", "::0"):
        assert "subcarrier" in cli("design", path, *AXES, "--subcarrier", wrong)[2]


@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (H.swapaxes(-1, -2), None, H),
        (H[0, :, 0].T, None, H[:1, :, :1]),
        (H.transpose(3, 2, 1, 0), "rx,tx,user,sample", H),
        (WIDE.transpose(0, 4, 2, 3, 1)[:, None, :, :, :, None], "sionna", WIDE),
    ],
)
def test_the_downlink_is_the_plain_transpose_of_the_uplink(path, stored, axes, expected):
    assert_reads(expected, npy(path, stored), axes=axes, uplink=True)
    if stored.ndim > 2:
        with warnings.catch_warnings(action="error"), pytest.raises((UserWarning, ValueError), match="--uplink"):
            thp.load_channels(path, axes=axes)


def test_several_stations(path):
    npy(path, np.stack([WIDE, 2 * WIDE]).transpose(1, 3, 4, 0, 5, 2)[..., None, :])
    assert_reads(2 * WIDE, path, axes="sionna", station=1)
    for station, words in ((None, "2 base stations. Pick one with --station"), (2, "no station 2")):
        with pytest.raises(ValueError, match=words):
            thp.load_channels(path, axes="sionna", station=station)
    save_v5(path, {"H": cell([cell(list(k * H[0])) for k in (1, 2)])})
    assert_reads(2 * H[:1], path, axes="deepmimo", station=1)


@pytest.mark.parametrize(
    ("shape", "offer"),
    [
        ((50, 4, 64), "sample,user,tx"),
        ((20, 3, 32), "sample,user,tx"),
        ((24, 14, 2, 16), "subcarrier,time,rx,tx"),
        ((624, 14, 1, 64), "subcarrier,time,rx,tx"),
        ((4, 8, 1, 400), "subcarrier,tx,rx,user --users N"),
        ((16, 32, 2, 1024), "subcarrier,tx,rx,user --users N"),
        ((2, 16, 4, 1000), "rx,tx,user,sample"),
    ],
)
def test_an_unusual_default_reading_offers_the_likely_one(path, shape, offer):
    with pytest.warns(UserWarning, match=f"try.* --axes {offer}.*if it is right"):
        thp.load_channels(npy(path, np.ones(shape, np.complex64)))


@pytest.mark.parametrize(
    "shape",
    [
        (100, 4, 8, 32),
        (1, 4, 8, 32),
        (4, 8, 32),
        (5000, 3, 16),
        (48, 16, 1, 32),
        (8, 8, 4, 256),
        (99, 32, 1, 128),
        (20, 64),
    ],
)
def test_ordinary_sizes_get_no_doubt(path, shape):
    assert thp.load_channels(npy(path, np.ones(shape, np.complex64))).numel() == np.prod(shape)


def test_the_5g_toolboxs_grids(path):
    grids = WIDE.transpose(2, 1, 0, 3, 4)  # [user, subcarrier, symbol, rx, tx]
    for stored, expected in ((grids[0], WIDE[:, :, :1]), (cell(list(grids)), WIDE), (np.moveaxis(grids, 0, -1), WIDE)):
        save_v5(path, {"H": stored})
        assert_reads(expected, path, axes="5g-toolbox")


UNEQUAL = [WIDE[0, :4, 0, 0], H[0, 1], H[0, 2, :1]]
PADDED = np.stack([np.pad(user, ((0, 4 - len(user)), (0, 0))) for user in UNEQUAL])[None]


@pytest.mark.parametrize("save", [save_v5, save_v73, save_octave, save_pt])
def test_users_with_unequal_antennas_are_padded_and_sized(path, save, cli):
    if save is save_pt:
        torch.save([torch.from_numpy(user.copy()) for user in UNEQUAL], path)
    else:
        save(path, {"H": cell([user.T for user in UNEQUAL])})
        assert_reads(PADDED, path, axes="user,tx,rx")
        with pytest.raises(ValueError, match=r"unequal size.*--axes user,tx,rx"):
            thp.load_channels(path)
        save(path, {"H": cell(UNEQUAL)})
    assert_reads(PADDED, path)
    assert "rx_antennas=(4, 2, 1), rx_chains=(2, 2, 1), streams=(2, 2, 1)" in cli("design", path)[1]
    assert "rx_antennas=(4, 2, 2)" in cli("design", path, "--streams", 2)[1]


def test_a_python_list_of_unequal_users():
    np.testing.assert_array_equal(thp.CSI(UNEQUAL).channel, PADDED[0])
    batched = [torch.from_numpy(np.stack([user, 2 * user])).requires_grad_() for user in UNEQUAL]
    np.testing.assert_array_equal(thp.CSI.from_snr(batched, 10).channel.detach()[1], 2 * PADDED[0])
    assert thp.benchmark(["zf"], UNEQUAL, snr_db=30, verbose=False)["zf"][30].streams == 5
    with pytest.raises(ValueError, match="only the number of its antennas may differ"):
        thp.CSI([H[0, 0], H[0, 1, :, :5]])


def test_more_users_than_antennas(cli):
    np.save("h.npy", h := WIDE[:, :6, 0, :1, :4])
    options = ["h.npy", "--axes", "sample,user,rx,tx", "--snr-db", 10]
    assert "--objective rate" in cli("design", *options)[2]
    cli("design", *options, "--method", "unfolded-rate")
    expected = quick("unfolded-rate", thp.System(6, 4, 4, 1, 1, 1))(thp.CSI.from_snr(h, 10))
    assert_same_design(thp.Design.load("design.npz"), expected, 1e-9)
    assert cli("benchmark", "--channels", *options, "--methods", "bd")[0] == 0


def test_numpy_values_in_a_pt_file(path):
    beside = {"snr": np.float32(3), "angles": np.arange(4.0), "names": np.array(["a"]), "things": np.array([{}, 1])}
    torch.save({"H": torch.from_numpy(H.copy()), **beside}, path)
    assert_reads(H, path)
    torch.save({"H": np.asfortranarray(H).astype(">c16"), **beside}, path)
    assert_reads(H, path)
    torch.save({"H": torch.from_numpy(H.copy()), "options": argparse.Namespace(), **beside}, path)
    with pytest.raises(ValueError, match=r"run code: argparse\.Namespace\. Save"):
        thp.load_channels(path)


MATRIX = np.array([[1.5 + 2j, -0.25 - 1j, 3], [1e-3j, 4 - 0.5j, -1 + 1j]])


@pytest.mark.parametrize(
    "text",
    [
        "1.5+2i,-0.25-1i,3+0i\n0+0.001i,4-0.5i,-1+1i\n",
        "# numpy\n (1.5e+00+2.0e+00j) (-2.5e-01+-1.0e+00j) (3+0j)\n (0+1e-03j) (4-5e-1j) (-1+1j)",
        ",0,1,2\n0,(1.5+2j),(-0.25-1j),(3+0j)\n1,0.001j,(4-0.5j),(-1+1j)",
        "0,1,2\n(1.5+2j),(-0.25-1j),(3+0j)\n0.001j,(4-0.5j),(-1+1j)",
        "0,(1.5+2j),(-0.25-1j),(3+0j)\n1,0.001j,(4-0.5j),(-1+1j)",
        "Run 7\n\nuser;tx1;tx2;tx3\nA;1,5+2i;-0,25-i;3\nB;0,001i;4-0,5i;-1+i\n;;;\nExported today",
        'sep=,\r\n"1,5+2i","−0,25-1i",3,\r\n"0,001i","4-0,5i",-1+1i,',
        "   1.5 + 2i  -0.25 - 1i   3 + 0i\n   0 + 0.001i   4 - 0.5i  -1 + 1i",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_complex_numbers_in_text(path, text, encoding):
    path.write_text(text, encoding)
    assert_reads(MATRIX[None, :, None], path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1+2i,3+4i\n1+2i,#N/A", "row 2 .* '#N/A'"),
        ("1+2i,,3i\n1+2i,1,1", "row 1 .* an empty cell"),
        (",0,1,2\n0,1+2i,3i,\n1,1+2i,3i,", "an empty cell under"),
        ("1+2i,3i\n1+2i", "row 2 has 1 entries"),
        ("1,234+2i;3i\n1.5+2i;1", "one decimal mark"),
        ("a,1+2i,3i\nTotal,1+2i,3i", "no data"),
        ("NaN+NaNi,NaN\n1+2i,3i", "NaN or infinite"),
    ],
)
def test_a_doubtful_table_is_refused(path, text, words):
    path.write_text(text)
    with pytest.raises(ValueError, match=words):
        thp.load_channels(path)


@pytest.mark.parametrize("names", ["real,imaginary", "Re,Im", "I,Q", "imag,real", "Q,I"])
def test_compounds(path, names):
    parts = [H.imag, H.real] if names in ("imag,real", "Q,I") else [H.real, H.imag]
    with h5py.File(path, "w") as file:
        file["H"] = np.rec.fromarrays(parts, names=names)
    assert_reads(H, path)
    assert_reads(H, npy(path, np.rec.fromarrays(parts, names=names)))


MASK = np.array([[1, 0], [1, 1], [0, 1]])


@pytest.mark.parametrize("save", [npz, save_pt, save_hdf5, save_v5])
def test_boolean_masks(path, save):
    save(path, {"mask": MASK == 1, "gains": np.array([[0.5, 2.0]])})
    assert read_mask(path) == MASK.tolist()
    save(path, {"mask": 2 * MASK})
    with pytest.raises(ValueError, match="one connection mask"):
        read_mask(path)


@pytest.mark.parametrize(
    "text",
    [
        "True,False\nTrue,True\nFalse,True",
        "sep=;\n1;0\n1;1\n0;1",
        ",0,1\n0,1,0\n1,1,1\n2,0,1",
        "0,1\nTRUE,FALSE\nTRUE,TRUE\nFALSE,TRUE",
    ],
)
def test_masks_in_text(path, text):
    path.write_text(text)
    assert read_mask(path) == MASK.tolist()


def test_configs_as_people_type_them(path):
    path.write_text('version: "1"\nloss: MSE\nsteps: "30"\nnetwork: {iteration: BCD, balance: "True"}\ninit: Unfolded')
    plain = {"loss": "mse", "steps": 30, "network": {"iteration": "bcd", "balance": True}, "init": "unfolded"}
    assert read_config(path, {}) == read_config(plain, {})


def test_from_sionna_takes_numpy_and_the_ray_tracers_axes():
    response = WIDE.transpose(2, 3, 4, 0, 1)[:, :, None]
    np.testing.assert_array_equal(thp.from_sionna(response), WIDE[None])


def test_a_dataloader_batches_designs():
    csi = make_csi(SMALL)
    design = quick("bcd", SMALL)(csi)
    assert_same_design(next(iter(torch.utils.data.DataLoader([design[k] for k in range(4)], batch_size=2))), design[:2])
    with pytest.raises(ValueError, match="differ in modulo"):
        next(iter(torch.utils.data.DataLoader([design, quick("zf", SMALL)(csi)], batch_size=2)))
