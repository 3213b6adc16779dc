"""The wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile

import numpy as np

from tests.helpers import ROOT, SMALL, channels
from tests.processes import run_python

# Stands for a read-only install with no home folder: numba finds nowhere to keep its cache.
PROGRAM = """
import sys, thp_torch
from numba.core.caching import CacheImpl
from thp_torch.cli.main import main

CacheImpl._locator_classes = []
assert "site" in thp_torch.__file__
with thp_torch.use_fused(False):  # any kernel shows that no cache is needed, and the networks' takes longest to compile
    assert main(["design", "h.npy"]) == 0
sys.exit(main(["design", "h.npy", "--method", "bcd", "--out", "bcd.npz"]) or main(["reproduce", "overhead"]))
"""


def test_the_wheel_carries_checkpoints_and_configs_and_needs_no_cache(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if ".dist-info" not in name} == {"thp_torch"}
        wheel.extractall(tmp_path / "site")
    np.save(tmp_path / "h.npy", channels(SMALL))
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = run_python("-c", PROGRAM, cwd=tmp_path, env=environment)
    assert done.stderr.count("compiling") == 1
    assert (tmp_path / "design.npz").exists()
    assert (tmp_path / "bcd.npz").exists()
    assert not list(tmp_path.rglob("*.nbi"))
