"""Training where launchers, network file systems and other libraries have their say."""

import errno
import fcntl
from unittest import mock

import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, ROOT, loopback
from tests.learning.test_resuming import ONE_LAYER, SMALL_YAML, assert_same_run, killed_in_step
from tests.processes import run_python
from thp_torch.kernels.simd.cache import _in_turn, entry_point
from thp_torch.learning.resuming import claimed
from thp_torch.learning.sizing import check_step_fits
from thp_torch.support import memory


@pytest.mark.parametrize("variable", ["PMI_RANK", "OMPI_COMM_WORLD_RANK"])
def test_a_job_of_a_sweep_under_mpirun_is_its_own_first_process(variable, tmp_path, monkeypatch):
    monkeypatch.setenv(variable, "1")
    first = thp.train(ONE_LAYER, tmp_path).read_bytes()
    with claimed(tmp_path), pytest.raises(ValueError, match=r"Another process .*\.lock"):
        thp.train(ONE_LAYER, tmp_path, restart=True)
    thp.train(ONE_LAYER, tmp_path, restart=True, seed=1)
    assert (tmp_path / "earlier/best.safetensors").read_bytes() == first


TRAIN_AND_LOAD = """
import os, time
import thp_torch as thp

save = thp.PrecoderTraining.save
thp.PrecoderTraining.save = lambda *arguments: time.sleep(1) or save(*arguments)  # a slow file system
path = thp.train("c.yaml", "run", steps=2, batch_size=2, devices=2)
thp.precoder(path, thp.System())
open(f"loaded by {os.environ.get('LOCAL_RANK', 0)}", "w").close()
deadline = time.monotonic() + 100
while not os.path.exists("loaded by 1") and time.monotonic() < deadline:  # the first process takes the others with it
    time.sleep(0.01)
"""


def test_every_rank_can_load_the_result(tmp_path):
    (tmp_path / "c.yaml").write_text(SMALL_YAML)
    (tmp_path / "script.py").write_text(TRAIN_AND_LOAD)
    done = run_python("script.py", check=False, cwd=tmp_path, env=loopback())
    assert sorted(path.name for path in tmp_path.glob("loaded by*")) == ["loaded by 0", "loaded by 1"], done.stderr


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_stops_no_run_and_no_kernel(number, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(number, "no locks")))
    (tmp_path / ".lock").write_text("left by a job that was killed")
    with pytest.warns(UserWarning, match="without locks"):
        assert thp.train(ONE_LAYER, tmp_path).is_file()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("filelock.BaseFileLock.acquire", mock.Mock(side_effect=AssertionError("it would wait")))
    with _in_turn(entry_point(lambda x: x, "variant", "sources")):
        pass


@pytest.mark.parametrize(
    ("line", "folder", "limit", "use"),
    [
        ("0::/slurm/job/step", "", "memory.max", "anon"),
        ("7:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_slurm_job_counts(line, folder, limit, use, tmp_path, monkeypatch):
    (job := tmp_path / folder / "slurm/job").joinpath("step").mkdir(parents=True)
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"cache 7\n{use} 1000\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes() == 4000


def test_a_step_on_a_gpu_is_held_to_that_gpus_memory(monkeypatch):
    step = (thp.Unfolded(PAPER, 2), thp.ChannelData(PAPER, batch_size=512), torch.device("cuda", 0))
    monkeypatch.setattr(memory, "available_bytes", lambda: 0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10**10, 10**10))
    check_step_fits(*step)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10**5, 10**10))
    with pytest.raises(MemoryError, match="batch-size"):
        check_step_fits(*step)


def with_sionnas_noise(design, csi):
    from sionna.phy.channel import AWGN

    return thp.mse(design, csi).sum(-1).log() * AWGN()(torch.ones(len(design.order), dtype=torch.complex64), 0.1).abs()


@pytest.mark.filterwarnings("error:Cannot tell")
def test_a_run_with_sionnas_noise_resumes_as_an_unbroken_one(tmp_path):
    config = pytest.importorskip("sionna.phy").config
    before = config.torch_rng().get_state()
    thp.train(ONE_LAYER, tmp_path / "whole", loss=with_sionnas_noise)
    killed_in_step(3, ONE_LAYER, tmp_path / "broken", loss=with_sionnas_noise)
    thp.train(ONE_LAYER, tmp_path / "broken", loss=with_sionnas_noise)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")
    assert torch.equal(config.torch_rng().get_state(), before)


IMPORTS_SIONNA = """
import sys, thp_torch as thp
from tests.helpers import SMALL
from tests.own import Stateful

def network(system):
    import sionna.phy
    return thp.Unfolded(system, [Stateful()])

config = {"steps": 1, "batch_size": 4, "scenarios": [{"system": SMALL}]}
first, second = (thp.train(config, f"{sys.argv[1]}/{run}", network=network).read_bytes() for run in "ab")
assert first == second
"""


def test_the_seed_holds_when_a_users_code_imports_sionna(tmp_path):
    pytest.importorskip("sionna.phy")
    run_python("-c", IMPORTS_SIONNA, tmp_path, cwd=ROOT)
