"""Files as tools and people really leave them."""

import gzip
import random
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io

import thp_torch as thp
from tests.writers import cell, npy, npz, save_hdf5, save_octave, save_pt, save_v5, save_v73

WIDE = np.random.default_rng(0).normal(size=(3, 5, 4, 2, 8, 2)) @ [1, 1j]  # [sample, subcarrier, user, rx, tx]
H = WIDE[:, 0]
MATLAB = [save_v5, save_v73, save_octave]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.mat"


def read(*arguments, **options):
    return thp.load_channels(*arguments, **options).numpy()


def as_matlab(array):
    """Without the trailing axes of length 1."""
    return as_matlab(array[..., 0]) if array.ndim > 2 and array.shape[-1] == 1 else np.atleast_2d(array)


def nested(array, levels):
    return cell([nested(part, levels - 1) for part in array]) if levels else as_matlab(array)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("save", [npz, save_pt, save_hdf5, *MATLAB])
def test_random_axis_orders_and_nestings_come_back(path, save, seed):
    draw, names = random.Random(seed), ["sample", "subcarrier", "user", "rx", "tx"]
    expected = WIDE[tuple(slice(draw.choice([1, None])) for _ in range(4))]
    axes = draw.sample(range(5), 5)
    stored = np.ascontiguousarray(expected.transpose(axes))
    save(path, {"H": nested(stored, draw.randint(0, 3)) if save in MATLAB else stored})
    found = read(path, axes=",".join(names[axis] for axis in axes))
    np.testing.assert_array_equal(found, expected if expected.shape[1] > 1 else expected[:, 0], strict=True)


@pytest.mark.parametrize(
    ("preset", "stored"),
    [
        ("deepmimo", WIDE.transpose(2, 3, 4, 1, 0)),  # time comes last
        ("sionna", WIDE.transpose(2, 3, 4, 0, 1)[:, :, None]),  # the ray tracer's response has no batch
    ],
)
def test_presets_follow_the_tools(path, preset, stored):
    np.testing.assert_array_equal(read(npy(path, stored), axes=preset), WIDE)


@pytest.mark.parametrize("subcarriers", [1, 5])
@pytest.mark.parametrize("save", MATLAB)
@pytest.mark.parametrize("preset", ["deepmimo", "quadriga"])
def test_presets_count_the_cells_and_not_the_axes_that_matlab_left(path, save, preset, subcarriers):
    expected = WIDE[:, :subcarriers]
    save(path, {"H": nested(expected.transpose(0, 2, 3, 4, 1), 2)})
    np.testing.assert_array_equal(read(path, axes=preset).reshape(expected.shape), expected)


@pytest.mark.parametrize("save", MATLAB)
def test_a_real_first_cell_hides_no_candidate(path, save):
    save(path, {"H": cell([np.zeros((2, 8)), *H[0, 1:]]), "W": H[0, 0]})
    with pytest.raises(ValueError, match=r"(?s)Several.*H: 4 cells.*W:"):
        read(path)
    np.testing.assert_array_equal(read(path, "H")[0, 1:], H[0, 1:])
    with pytest.raises(ValueError, match="complex already"):
        read(path, "H,W")


def test_a_matlab_object_beside_the_channel(path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    numbers = element(14, flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4)))
    words = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    save_v5(path, {"H": H})
    path.write_bytes(path.read_bytes() + element(14, flags(17) + words + numbers))
    np.testing.assert_array_equal(read(path), H)
    with pytest.raises(ValueError, match="label is a MATLAB object"):
        read(path, "label")


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: path.write_text("# Created by Octave\n# name: H\n"), "Octave's text"),
        (lambda path: path.write_bytes(b"Octave-1-L\0\1\0"), "-binary"),
        (lambda path: path.write_bytes(gzip.compress(b"# Created by Octave")), "-zip"),
        (lambda path: scipy.io.savemat(path, {"H": H[0, 0]}, format="4"), "-v4"),
        (lambda path: np.savetxt(path, H[0, 0].real), "-ascii"),
        (lambda path: np.savetxt(path, H[0, 0].real, delimiter=","), "CSV"),
    ],
)
def test_other_formats_are_named(path, write, words):
    write(path)
    with pytest.raises(ValueError, match=f"{words}.*save -v7"):
        read(path)


def test_missing_sources_and_links_are_named(path):
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    for index, sample in enumerate(H):
        save_hdf5(path.with_name(f"part{index}.h5"), {"H": sample})
        layout[index] = h5py.VirtualSource(f"part{index}.h5", "H", sample.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("H", layout)
        file["link"] = h5py.ExternalLink("part1.h5", "H")
    np.testing.assert_array_equal(read(path, "H"), H)
    save_hdf5(path.with_name("part1.h5"), {"other": H[1]})
    with pytest.raises(ValueError, match=r"H in part1\.h5, which is not there"):
        read(path, "H")
    path.with_name("part1.h5").unlink()
    for variable in ("H", "link", None):
        with pytest.raises(ValueError, match=r"part1\.h5, which is missing"):
            read(path, variable)


def test_healthy_files_are_not_called_corrupt(path, monkeypatch):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", H.shape, H.dtype, chunks=True, compression=400, allow_unknown_filter=True)
    with pytest.raises(ValueError, match="compression filter 400"):
        read(path)
    program = f"import h5py; file = h5py.File({str(path)!r}, 'a', locking=True); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="locked"):
            read(path)
        writer.communicate(b"\n")
    monkeypatch.setattr(np, "load", lambda *_: np.empty(2**58, np.uint8))
    with pytest.raises(ValueError, match="does not fit in memory"):
        read(npy(path, H))


@pytest.mark.filterwarnings("ignore:.*antennas, and the base station only")
def test_an_unlikely_reading_is_kept_with_a_warning(path):
    with pytest.warns(UserWarning, match="--axes rx,tx,user"):
        assert read(npy(path, H[0, :, :1].transpose(1, 2, 0))).shape == (1, 1, 8, 4)


def test_a_long_list_is_shuffled_without_its_blocked_users_and_recorded(path, cli):
    listed = np.exp(1j * np.linspace(0, 6, 40)[:, None, None] * np.arange(8))
    listed[10:23] = 0
    npy(path, listed)
    with pytest.warns(UserWarning, match="--shuffle|--drop-blocked") as caught:
        read(path, axes="user,rx,tx", users=4)
    assert len(caught) == 2
    found, index = thp.load_channels(path, None, "user,rx,tx", users=4, shuffle=1, drop_blocked=True, return_users=True)
    np.testing.assert_array_equal(found, listed[index])
    assert (found.shape, len(index.unique()), bool(found.all())) == ((6, 4, 1, 8), 24, True)
    assert index.diff().abs().float().mean() > 5
    options = ["--axes", "user,rx,tx", "--users", 4, "--shuffle", 1, "--drop-blocked"]
    cli("design", path, *options, "--out", path.with_name("d.npz"))
    np.testing.assert_array_equal(np.load(path.with_name("d.npz"))["user_index"], index)
