"""Channel files in every form, each written by the test that reads it."""

import pickle
import re
import zipfile

import numpy as np
import pytest
import scipy.io
import torch

import thp_torch as thp
from tests.writers import cell, npy, npz, save_hdf5, save_octave, save_pt, save_v5, save_v73

H = np.random.default_rng(0).normal(size=(5, 3, 4, 7, 2)) @ [1, 1j]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mes données 1.dat"


def assert_reads(expected, *arguments, **options):
    np.testing.assert_array_equal(thp.load_channels(*arguments, **options), expected, strict=True)


SAVERS = [npz, save_pt, save_hdf5, save_v5, save_v73, save_octave]
MATLAB = pytest.mark.parametrize("save", [save_v5, save_v73, save_octave])


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("save", SAVERS)
def test_the_one_complex_variable_is_found_and_reported(path, save, dtype, capsys):
    save(path, {"snr": np.ones((2, 3)), "H": H.astype(dtype)})
    assert_reads(H.astype(dtype), path)
    assert "samples 5, users 3, rx antennas 4, tx antennas 7; mean gain 2.9 dB" in capsys.readouterr().out


@pytest.mark.parametrize("save", SAVERS)
def test_two_real_variables_and_the_question_between_candidates(path, save):
    save(path, {"Hr": H.real.copy(), "Hi": H.imag.copy()})
    assert_reads(H, path, "Hr,Hi")
    with pytest.raises(ValueError, match=r"(?s)--variable.*Hi: \(5, 3, 4, 7\)"):
        thp.load_channels(path)
    with pytest.raises(ValueError, match=r"(?s)no variable 'H'.*Hr"):
        thp.load_channels(path, "H")


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("kept", [0.02, 0.6])
def test_a_cut_off_file_is_refused(path, save, kept):
    save(path, {"H": H})
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut off"):
        thp.load_channels(path)


def test_hdf5_paths(path):
    save_hdf5(path, {"run 1/H": H, "other/H": 2 * H})
    assert_reads(H, path, "/run 1/H")


@MATLAB
def test_structs_cells_and_dropped_trailing_ones(path, save):
    nested = cell([cell(list(sample), (-1, 1)) for sample in H])
    grid = cell(list(H.reshape(15, 4, 7)), (5, 3))
    people = cell([{"channel": user} for user in H[0]]) if save is save_v5 else cell(list(H[0]))
    save(path, {"Data": {"Features": {"H": H}}, "nested": nested, "grid": grid, "flat": H[0, :, 0].T, "people": people})
    for variable in ("Data.Features.H", "nested", "grid"):
        assert_reads(H, path, variable)
    assert_reads(H[1:2], path, "nested{2}")
    assert_reads(H[:1], path, "people.channel" if save is save_v5 else "people")
    assert_reads(H[:1, :, :1], path, "flat", "tx,user,rx,sample")


@MATLAB
def test_cells_of_unequal_size_need_a_pick(path, save):
    save(path, {"H": cell([H[0, :, 0, :5].T, H[0, :, 0].T])})
    with pytest.raises(ValueError, match=r"unequal size: H\{1\} is \(5, 3\) and H\{2\} is \(7, 3\)"):
        thp.load_channels(path)
    assert_reads(H[:1, :, :1].conj(), path, "H{2}", "tx,user", conjugate=True)
    with pytest.raises(ValueError, match="cells 1 to 2"):
        thp.load_channels(path, "H{0}")


WIDE = np.stack([H, 2 * H], 1)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (H.astype(">c16"), {}, H),
        (H[0], {}, H[:1]),
        (np.tile(H[:, :, 0], (2, 1, 1)), {}, np.tile(H[:, :, :1], (2, 1, 1, 1))),
        (H.transpose(3, 0, 2, 1), {"axes": "tx, Sample, rx, user"}, H),
        (np.stack([H.real, H.imag], 1), {"axes": "sample,reim,user,rx,tx"}, H),
        (H.real.astype(np.int16), {}, H.real.astype(np.int16).astype(np.complex64)),
        (H[..., :6].reshape(5, 3, 2, 2, 3, 2), {"axes": "sample,user,rx,rx,tx,tx"}, H[..., :6]),
        (H[..., :6].reshape(5, 3, 4, 3, 2).transpose(3, 0, 1, 4, 2), {"axes": "tx,sample,user,tx,rx"}, H[..., :6]),
        (WIDE, {"axes": "sample,time,user,rx,tx"}, WIDE.reshape(10, 3, 4, 7)),
        (WIDE, {"axes": "sample,subcarrier,user,rx,tx", "subcarrier": 1}, 2 * H),
        (WIDE.transpose(0, 2, 3, 4, 1)[:, :, :, None, :, None], {"axes": "sionna"}, WIDE),
        (WIDE.transpose(0, 2, 3, 4, 1).reshape(15, 4, 7, 2), {"axes": "deepmimo", "users": 3}, WIDE),
        (WIDE.transpose(3, 4, 1, 0, 2), {"axes": "quadriga"}, WIDE),
    ],
)
@pytest.mark.filterwarnings("ignore:.*The channels have no imaginary part")
def test_axes(path, stored, options, expected):
    assert_reads(expected, npy(path, stored), **options)


def test_normalize_uses_one_factor(path):
    found = thp.load_channels(npy(path, (1e-25 * H).astype(np.complex64)), normalize=True)
    np.testing.assert_allclose(found, H / np.sqrt(np.mean(np.abs(H) ** 2)), rtol=1e-5)


BAD = H.copy()
BAD[3, 1, 2, 0] = BAD[4, 0, 0, 0] = np.inf


@pytest.mark.parametrize(
    ("stored", "options", "words"),
    [
        (BAD, {}, r"\(2\), the first at index \(3, 1, 2, 0\)"),
        (0 * H, {}, "all zeros"),
        (H[:0], {}, "empty"),
        (H.real[:2], {}, "axis of length 2"),
        (H.transpose(0, 3, 2, 1), {}, "fewer transmit antennas than users.*--axes"),
        (WIDE, {}, "--axes"),
        (H, {"axes": "sample,user,tx"}, "3 axes are named"),
        (H, {"axes": "sample,usr,rx,tx"}, "Did you mean 'user'"),
        (H, {"axes": "sample,user,user,tx"}, "must stand once"),
        (H.real, {"axes": "sample,user,reim,tx"}, "must have length 2"),
        (H, {"subcarrier": 1}, "no subcarrier 1"),
        (np.array([{"H": H}]), {}, "pickled"),
        (np.array(["text"]), {}, "array of numbers"),
    ],
)
def test_bad_arrays_are_refused_in_words(path, stored, options, words):
    with pytest.raises(ValueError, match=words):
        thp.load_channels(npy(path, stored), **options)


class Payload:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return open, (str(self.marker), "w")


@pytest.mark.parametrize("save", [torch.save, lambda value, path: path.write_bytes(pickle.dumps(value))])
def test_pickles_are_never_run(path, save):
    save({"H": Payload(path.with_name("ran"))}, path)
    with pytest.raises(ValueError, match="pickled"):
        thp.load_channels(path)
    assert not path.with_name("ran").exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"", "is empty"), (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"), (b"1,2,3\n", "is not a .npy")],
)
def test_files_that_hold_no_data(path, content, words):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=words):
        thp.load_channels(path)


@pytest.mark.parametrize("shape", [(10**9, 4, 8, 32), (1, 4, 2, 10**6)])
def test_sizes_beyond_the_limits_are_refused_from_the_header(path, shape):
    with zipfile.ZipFile(path, "w") as archive, archive.open("H.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
    with pytest.raises(ValueError, match="above the limit"):
        thp.load_channels(path)


@pytest.mark.parametrize("axes", [None, "sample,tx"])
def test_rows_of_real_and_imaginary_parts_are_doubted(path, axes):
    with pytest.warns(UserWarning, match="no imaginary part|unusual number") as caught:
        thp.load_channels(npy(path, np.random.default_rng(0).random((12, 512))), axes=axes)
    words = " ".join(str(warning.message) for warning in caught)
    assert "no imaginary part" in words
    assert ("512 is an unusual number of antennas" in words) == (axes is None)


@pytest.mark.parametrize(
    ("axes", "order", "shape"),
    [
        ("user+tx,sample", (1, 2, 3, 0), (6, 5)),
        ("tx + user,sample", (3, 2, 1, 0), (6, 5)),
        ("sample,user+rx,tx", (0, 1, 2, 3), (5, 8, 3)),
        ("tx,rx+user,sample", (3, 2, 1, 0), (3, 8, 5)),
    ],
)
def test_users_may_share_an_axis_with_antennas(axes, order, shape, tmp_path):
    h = torch.randn(5, 2, 4 if "rx" in axes else 1, 3, dtype=torch.complex64)
    scipy.io.savemat(tmp_path / "h.mat", {"H": h.permute(order).reshape(shape).numpy()})
    assert torch.equal(thp.load_channels(tmp_path / "h.mat", axes=axes, users=2), h)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axes": "tx,sample", "users": 2}, '"user+tx,sample" where each user'),
        ({"axes": "user+tx,sample"}, "Give --users N"),
        ({"axes": "user+tx,sample", "users": 3}, "that divides it"),
        ({"axes": "rx+tx,sample", "users": 2}, "only by equal users and one other"),
        ({"axes": "user+tx,user", "users": 2}, "must stand once"),
    ],
)
def test_a_shared_axis_is_never_guessed(options, words, tmp_path):
    np.save(tmp_path / "h.npy", np.ones((4, 30), complex))
    with pytest.raises(ValueError, match=re.escape(words)):
        thp.load_channels(tmp_path / "h.npy", **options)
