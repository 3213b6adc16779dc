"""The compiled path: equal to torch, taken when it should be, and safe in threads and processes."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import Mock

import numba
import pytest
import torch
from numba.core.caching import IndexDataCacheFile
from torch.utils.data import DataLoader

import thp_torch as thp
from tests.helpers import (
    PAPER,
    ROOT,
    SMALL,
    UNEQUAL,
    assert_same_design,
    channels,
    make_csi,
    on_engine,
    quick,
    sum_mse,
)
from tests.processes import run_python
from thp_torch.kernels import entry, version
from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.cache import entry_point
from thp_torch.solvers.engines.compiled import switch

METHODS = {
    "bcd": lambda system: thp.BCD(system, 8),
    "joint bcd, greedy": lambda system: thp.BCD(system, 4, joint=True, order="greedy"),
    "linear": lambda system: thp.BCD(system, 30, tolerance=0.02, feedback=False),
    "accelerated": lambda system: thp.Accelerated(system, 8),
    "linear accelerated": lambda system: thp.Accelerated(system, 8, feedback=False),
    **{
        f"{objective}, {side}": lambda system, objective=objective, side=side: thp.Accelerated(
            system,
            8,
            objective=objective,
            feedback=side == "THP",
            weights=[0.5, 0, 2, 1][: system.users] if objective != "fair" else None,
        )
        for objective in ("mse", "rate", "fair")
        for side in ("THP", "linear")
    },
    "selection": lambda system: quick("unfolded", replace(system, tx_chains=3), objective="rate"),
    "bcd layers, rate": lambda system: quick("unfolded-bcd", system, objective="rate"),
    "given order": lambda system: quick("unfolded", system, order=list(range(system.users))[::-1]),
    "exhaustive": lambda system: quick("unfolded", system, order="exhaustive"),
    "eased in": lambda system: thp.Accelerated(system, 20),
    "no controller": lambda system: thp.Unfolded(system, 5).requires_grad_(False),
    **{name: lambda system, name=name: quick(name, system) for name in thp.METHODS if name.startswith("unfolded")},
}
del METHODS["unfolded-link"]  # it wants subcarriers; see test_throughput.py


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 1e-5), (torch.complex128, 1e-7)])
@pytest.mark.parametrize("system", [PAPER, UNEQUAL])
@pytest.mark.parametrize("name", METHODS)
def test_every_field_and_the_history_equal_torchs(name, system, dtype, tolerance):
    method = METHODS[name](system)
    csi = make_csi(system, 5, torch.linspace(0, 25, 5), 0.2 * torch.rand(5, system.users), dtype=dtype)
    with on_engine("compiled"):
        design, history = method.trace(csi.with_hints(engine="compiled"))
    with on_engine("torch"):
        expected, expected_history = method.trace(csi)
    assert_same_design(design, expected, tolerance)
    torch.testing.assert_close(vars(history), vars(expected_history), rtol=1e-5, atol=0)


@pytest.mark.parametrize("system", [PAPER, UNEQUAL, replace(PAPER, connection="blocks", tx_chains=10)])
@pytest.mark.parametrize("batch", [(), (3,), (2, 3), (1, 19)])
@pytest.mark.parametrize("name", ["unfolded-ser", "unfolded-rate", "accelerated", "digital", "linear-separate"])
def test_one_channel_wideband_and_digital_kernels_equal_torch(name, batch, system):
    csi, method = thp.CSI.from_snr(channels(system, batch), 15, 0.1, wideband=len(batch) == 2), quick(name, system)
    with on_engine("compiled"):
        design = method(csi.with_hints(engine="compiled"))
    with on_engine("torch"):
        assert_same_design(design, method(csi), 1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["unfolded", "accelerated", "bcd", "unfolded-bcd"])
def test_a_slots_kernel_equals_torch(name, dtype):
    csi = make_csi(UNEQUAL, 5, dtype=dtype)
    scheme = thp.TwoTimescale(UNEQUAL, csi, quick(name, UNEQUAL)).requires_grad_(False)
    with on_engine("compiled"):
        design = scheme(csi.with_hints(engine="compiled"))
    with on_engine("torch"):
        assert_same_design(design, scheme(csi), 1e-5)


def test_it_runs_just_when_no_gradient_is_wanted(monkeypatch):
    calls, run = [], entry.execute
    monkeypatch.setattr(entry, "execute", lambda *arguments: calls.append(arguments[1]) or run(*arguments))
    csi, network = make_csi(SMALL), thp.Unfolded(SMALL, 2)

    def is_fused(method, csi):
        calls.clear()
        method(csi)
        return any(isinstance(job, Job) for job in calls)

    assert not is_fused(network, csi)
    with torch.no_grad():
        assert is_fused(network, csi)
    assert is_fused(network.requires_grad_(False), csi)
    assert not is_fused(network, csi.with_channel(csi.channel.clone().requires_grad_()))
    with thp.use_fused(False):
        assert not is_fused(network, csi)


def test_views_are_read_as_their_values():
    h, method = make_csi(SMALL, 6).channel, quick("unfolded", SMALL)
    view = h.mT.contiguous().mT.conj()[::2]
    assert_same_design(method(thp.CSI(view)), method(thp.CSI(view.resolve_conj().contiguous())))


def test_changed_weights_take_effect_and_broken_ones_are_reported():
    csi, network = make_csi(SMALL), quick("unfolded", SMALL)
    before = network(csi)
    network.layers[0].weights.data += 0.5
    assert not torch.equal(before.tx_analog, network(csi).tx_analog)
    network = quick("unfolded-ser", SMALL)
    network.balance.data.fill_(torch.nan)
    for enabled in (False, True):
        with thp.use_fused(enabled), pytest.raises(FloatingPointError, match="diverged"):
            network(csi)


@pytest.mark.parametrize("name", ["unfolded-ser", "unfolded-bcd"])
def test_the_arena_suffices_at_extreme_shapes(name):
    for users, rx, share, spare, tx in itertools.product((1, 9), (1, 2, 20), (0, 1), (0, 40), (0, 300)):
        streams = rx if share else 1
        system = thp.System(users, users * streams + spare + tx, users * streams + spare, rx, streams, streams)
        if system.total_streams < 100:
            csi = thp.CSI(torch.randn(system.channel_shape, dtype=torch.complex64))
            assert thp.mse(quick(name, system, order="greedy")(csi), csi).isfinite().all()
        if system.total_streams < 20 and name == "unfolded-ser":
            csi = thp.CSI(torch.randn(41, *system.channel_shape, dtype=torch.complex64), wideband=True)
            method = thp.QuantizedPhases(thp.Accelerated(system, 1, objective="fair"), 1, 1, sweeps=int(spare == 0))
            assert thp.mse(method(csi, start=method(csi)), csi).isfinite().all()


def test_an_arena_that_is_too_small_is_an_error_and_not_a_crash(monkeypatch):
    monkeypatch.setattr(entry, "memory_needs", lambda job: (4096, 4096))
    with pytest.raises(MemoryError, match="use_fused"):
        thp.BCD(PAPER, 1)(make_csi(PAPER))


def design_for(seed):
    return quick("unfolded", PAPER)(make_csi(PAPER, 37, seed=seed)).tx_digital


class Designs(torch.utils.data.Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, seed):
        return design_for(seed)


def compare_threads_and_dataloader_workers():
    expected = [design_for(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(design_for, range(4))), expected)
    torch.testing.assert_close(list(DataLoader(Designs(), batch_size=None, num_workers=2, timeout=120)), expected)


def test_threads_and_dataloader_workers_get_the_same_designs():
    """In a process of its own, since a fork of pytest's would also inherit whatever other tests have left running."""
    program = f"from {__name__} import compare_threads_and_dataloader_workers as compare; compare(); print('equal')"
    assert run_python("-c", program, cwd=ROOT).stdout.strip() == "equal"


IMPORTS = "import thp_torch as thp; from tests.helpers import *; csi = make_csi(SMALL)\n"


@pytest.mark.parametrize(
    ("breakage", "environment"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}),
        ("import numba.core.dispatcher as d; d.Dispatcher.compile = None", {}),
        ("import thp_torch.solvers.engines.compiled.switch as switch; switch.TESTED_NUMBA = ('0.1',)", {}),
    ],
)
def test_without_numba_torch_runs_after_one_warning(breakage, environment):
    program = f"{breakage}\nfor name in ('bcd', 'unfolded'): print(sum_mse(quick(name, SMALL), csi)[0].item())"
    done = run_python("-c", IMPORTS + program, env=os.environ | environment, cwd=ROOT)
    expected = [sum_mse(quick(name, SMALL), make_csi(SMALL))[0].item() for name in ("bcd", "unfolded")]
    assert [float(line) for line in done.stdout.split()] == pytest.approx(expected)
    assert done.stderr.count("compiled path is not available") == 1


def test_a_thread_may_outlive_the_main_one():
    program = """
import threading, torch
torch.set_num_threads(2)
method, csi = thp.BCD(PAPER, 20), make_csi(PAPER, 64)
def design():
    threading.main_thread().join()
    print(sum_mse(method, csi).sum().item())
print(sum_mse(method, csi).sum().item())
threading.Thread(target=design).start()
"""
    before, after = subprocess.check_output([sys.executable, "-c", IMPORTS + program], cwd=ROOT).split()
    assert before == after


def test_the_numba_that_is_pinned_is_the_one_that_is_accepted():
    assert f"numba>={switch.TESTED_NUMBA[0]},<" in (ROOT / "pyproject.toml").read_text()


def test_each_variant_has_its_own_cache_and_any_failure_is_a_miss(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def compiled(variant, sources):
        factor = len(variant) * len(sources)
        return entry_point(lambda x: x * factor, variant, sources)

    assert [compiled(variant, "x")(1) for variant in ("a", "bb")] == [1, 2]
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
    for pattern in ("*.nbc", "*.nbi"):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(b"")
        assert [compiled(variant, "x")(1) for variant in ("a", "bb")] == [1, 2]
    mended = compiled("a", "x")
    assert (mended(1), sum(mended.stats.cache_hits.values())) == (1, 1)
    with monkeypatch.context() as full_disk:
        full_disk.setattr(IndexDataCacheFile, "_save_data", Mock(side_effect=OSError(28, "No space left")))
        assert compiled("a", "yyy")(1) == 3
    assert compiled("a", "yyy")(1) == 3


def test_an_interrupt_ends_a_design_that_would_take_hours():
    method, csi = thp.BCD(PAPER, 10**9), make_csi(PAPER, 9)
    thp.BCD(PAPER, 1)(csi)
    threads, handler = threading.active_count(), signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        method(csi)
    timer.join()
    signal.signal(signal.SIGINT, handler)
    assert threading.active_count() == threads


def test_the_cache_follows_all_that_the_kernels_take_from_the_torch_code(monkeypatch):
    kernels = [vars(module) for name, module in sys.modules.items() if name.startswith("thp_torch.kernels.")]
    homes = {getattr(getattr(x, "py_func", x), "__module__", "") for names in kernels for x in names.values()}
    borrowed = {home for home in homes if str(home).startswith(("thp_torch.blocks", "thp_torch.support.precision"))}
    assert {home.removeprefix("thp_torch.").replace(".", "/") + ".py" for home in borrowed} == {*version.SHARED}
    before = version.with_constants("", "thp_torch.kernels")
    monkeypatch.setattr("thp_torch.kernels.loading.LEAST_NOISE", 1e-11)
    assert version.with_constants("", "thp_torch.kernels") != before
