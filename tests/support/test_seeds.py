"""`own_draws` leaves every global generator as it was."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL
from thp_torch.support.seeds import own_draws, seed_global_generators


def one_draw_of_each(config):
    return (
        torch.rand(()).item(),
        np.random.random(),
        random.random(),
        torch.rand((), generator=config.torch_rng("cpu")).item(),
        config.np_rng.random(),
        config.py_rng.random(),
    )


@pytest.mark.parametrize("seed", [None, 5])
@pytest.mark.parametrize("draws_before", [0, 1])
def test_draws_inside_do_not_move_the_generators_outside(seed, draws_before):
    config = pytest.importorskip("sionna.phy").config
    seed_global_generators(1)
    expected = [one_draw_of_each(config) for _ in range(2)][draws_before]
    seed_global_generators(1)
    for _ in range(draws_before):
        one_draw_of_each(config)
    with own_draws(seed):
        inside = one_draw_of_each(config)
    assert (inside == expected) == (seed is None)
    assert one_draw_of_each(config) == expected


@pytest.fixture
def apple_states(monkeypatch):
    """An Apple accelerator, under a torch whose `fork_rng` presumes CUDA. Gives the states that were restored."""
    restored = []
    fork_rng = torch.random.fork_rng

    def before_2_13(devices=None, device_type="cuda"):
        return fork_rng(devices, device_type=device_type)

    monkeypatch.setattr(torch.random, "fork_rng", before_2_13)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda check_available=False: torch.device("mps"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda device: "state")
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, device: restored.append(state))
    return restored


def test_an_apple_accelerator_has_its_generator_restored(apple_states):
    with own_draws(0):
        assert apple_states == []
    assert apple_states == ["state"]


def test_a_benchmark_runs_beside_an_apple_accelerator(apple_states):
    def mine(csi):
        return thp.precoder("zf", SMALL)(csi)

    results = thp.benchmark({"mine": mine, "zf": "zf"}, system=SMALL, snr_db=[10], samples=4, verbose=False)
    assert results["mine"][10].mse.value == pytest.approx(results["zf"][10].mse.value)


def test_only_own_draws_forks_torchs_generators():
    sources = Path(thp.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if re.search(r"fork_rng\(", path.read_text("utf-8"))] == ["seeds.py"]
