import os
import sys

import pytest
import torch

from thp_torch.cli.main import main
from thp_torch.studies import beams, report  # noqa: F401 (beams must take save_figure before it is replaced)

if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, and further threads would only wait for each other
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """A docstring's example must run as a user would paste it, without the names of its module."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.dtest.globs = {"__name__": "__main__"}


@pytest.fixture(autouse=True)
def seeded_torch():
    if "sionna.phy" in sys.modules:  # its noise comes from a generator of its own
        sys.modules["sionna.phy"].config.seed = 0
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def plots_are_rendered_only_if_marked(request, monkeypatch):
    """A benchmark's nine plots take seconds to render. Other tests build them, and stop there."""
    if "renders" not in request.keywords:
        monkeypatch.setattr(report, "save_figure", lambda figure, path: None)


@pytest.fixture
def cli(capsys):
    """Run a command in this process. Returns its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run
