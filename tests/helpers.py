"""Systems, channels and checks that several test files share."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch

import thp_torch as thp
from thp_torch.design import TENSOR_FIELDS

ROOT = Path(__file__).parent.parent
PAPER = thp.System()
SMALL = thp.System(users=2, tx_antennas=6, tx_chains=4, rx_antennas=3, rx_chains=2, streams=2)
UNEQUAL = thp.System(
    users=3, tx_antennas=12, tx_chains=7, rx_antennas=(4, 3, 2), rx_chains=(3, 1, 2), streams=(2, 1, 2)
)
DIGITAL = ("digital", "linear-digital", "wmmse", "bd", "rzf")  # the methods with an RF chain on every antenna


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def channels(system, batch=4, seed=0, dtype=torch.complex128):
    return thp.ClusteredChannel(system, gains="ray").sample(batch, generator(seed), dtype)


def make_csi(system, batch=4, snr_db=10, error_std=0.1, **options):
    return thp.CSI.from_snr(channels(system, batch, **options), snr_db, error_std)


def quick(name, system, **options):
    """A method with few iterations and frozen weights."""
    iterations = {} if name.startswith(("unfolded", "zf", "bd", "rzf")) else {"iterations": 6}
    return thp.precoder(name, system, **iterations | options).requires_grad_(False)


@contextmanager
def on_engine(engine):
    """Run the block in "torch" or "compiled", and fail unless a kernel ran just when it should."""
    from thp_torch.kernels import entry  # here, as some tests import this file where numba is broken

    with mock.patch.object(entry, "execute", wraps=entry.execute) as kernel, thp.use_fused(engine == "compiled"):
        yield
    assert kernel.called == (engine == "compiled")


def on_both_engines(call):
    """What `call()` gives when compiled, and in torch."""
    with on_engine("compiled"):
        compiled = call()
    with on_engine("torch"):
        return compiled, call()


def sum_mse(method, csi):
    with torch.no_grad():
        return thp.mse(method(csi), csi).sum(-1)


def assert_same_design(first, second, tolerance=0.0):
    for name in TENSOR_FIELDS:
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=tolerance, atol=tolerance)
    assert torch.equal(first.folded, second.folded)
    assert torch.equal(first.stream_qam, second.stream_qam)
    for name in ("modulo", "streams", "qam", "wideband", "subband", "rx_subband", "power_limit"):
        assert getattr(first, name) == getattr(second, name)


def assert_feasible(design, system, csi, hybrid=True):
    assert all(getattr(design, name).isfinite().all() for name in TENSOR_FIELDS)
    power = (design.tx_analog @ design.tx_digital).abs().square().sum((-2, -1))
    torch.testing.assert_close(power, csi.power, rtol=2e-3 if power.dtype == torch.float32 else 1e-6, atol=0)
    assert (design.order.sort(-1).values == torch.arange(system.total_streams)).all()
    assert (design.feedback.triu() == torch.eye(system.total_streams)).all()
    assert design.modulo or (design.feedback.tril(-1) == 0).all()
    if hybrid:
        assert (design.tx_analog.abs() - torch.from_numpy(system.wiring).float()).abs().max() < 1e-5
        expected = torch.zeros(design.rx_analog.shape[-3:])
        for m, (chains, antennas) in enumerate(zip(system.user_chains, system.user_antennas, strict=True)):
            expected[m, :chains, :antennas] = 1
            assert (design.rx_digital[..., m, system.user_streams[m] :, :] == 0).all()
            assert (design.rx_digital[..., m, :, chains:] == 0).all()
        assert (design.rx_analog.abs() - expected).abs().max() < 1e-5
    else:
        present = torch.arange(max(system.user_antennas)) < torch.tensor(system.user_antennas)[:, None]
        assert (design.tx_analog == torch.eye(system.tx_antennas)).all()
        assert (design.rx_analog * present[..., None] == torch.diag_embed(present)).all()


def loopback():
    """The environment of a process group that talks over the loopback interface only."""
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": interface, "OMP_NUM_THREADS": "1"}


def fit(module, steps, data=None, **options):
    import lightning  # here, as it takes seconds, and some tests import this file in a new process

    trainer = lightning.Trainer(
        max_steps=steps,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        **options,
    )
    trainer.fit(module, data or thp.ChannelData(SMALL, batch_size=16, steps_per_epoch=5))


def readme_python(heading):
    """The first block of Python under this heading of the README."""
    section = (ROOT / "README.md").read_text("utf-8").partition(heading)[2]
    return section.partition("```python\n")[2].partition("```")[0]
