import ctypes
import gc
import os
import platform
import sys

import pytest
import torch

from thp_torch.cli.main import main
from thp_torch.simulation import method_options
from thp_torch.studies import beams, report  # noqa: F401 (beams must take save_figure before it is replaced)
from thp_torch.timescale import beam_fit

M_TRIM_THRESHOLD = -1  # options of glibc's `mallopt`
M_MMAP_MAX = -4
# These hold the longest tests. They go first, so that no worker is left alone with one at the end.
FIRST_FILES = (
    "test_install",
    "test_docs",
    "test_resuming",
    "test_training",
    "test_cluster",
    "test_cli",
    "test_adapter",
)

if platform.libc_ver()[0] == "glibc":  # keep freed memory, or the system clears new pages for each large tensor
    ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**30)

if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, and further threads would only wait for each other
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # it must run as a user would paste it, without its module's names
            item.dtest.globs = {"__name__": "__main__"}


def pytest_collection_finish():
    """Keep the garbage collector from going over the libraries' many objects again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded_torch():
    if "sionna.phy" in sys.modules:  # its noise comes from a generator of its own
        sys.modules["sionna.phy"].config.seed = 0
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def plots_are_rendered_only_if_marked(request, monkeypatch):
    """A benchmark's nine plots take seconds to lay out and render. Other tests build them, and stop there."""
    if "renders" not in request.keywords:
        monkeypatch.setattr(report, "save_figure", lambda figure, path: None)


@pytest.fixture
def roughly_fitted_beams(monkeypatch):
    """For a link with held beams, where their quality is not under test: every stage of the fit runs, but briefly."""
    monkeypatch.setitem(beam_fit.fit_beams.__wrapped__.__kwdefaults__, "steps", 1)
    monkeypatch.setattr(beam_fit, "INITIAL_ITERATIONS", 4)
    monkeypatch.setattr(beam_fit, "LINEAR_ITERATIONS", 2)
    monkeypatch.setattr(beam_fit, "SLOT_ITERATIONS", 2)


@pytest.fixture
def few_iterations_on_the_link(monkeypatch):
    """For a simulation of named methods, where it is not under test how far they converge."""
    monkeypatch.setattr(method_options, "ITERATIONS", 8)
    monkeypatch.setattr(method_options, "SUBBAND_ITERATIONS", 16)
    monkeypatch.setattr(method_options, "SLOWER_METHODS", dict.fromkeys(method_options.SLOWER_METHODS, 20))


@pytest.fixture
def cli(capsys):
    """Run a command in this process. Returns its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run
