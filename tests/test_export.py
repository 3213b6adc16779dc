"""`torch.export`: no value is read, the general paths give the eager results, and a saved program needs only torch.

Tracing takes some milliseconds for each operation. So most tests only rehearse: they run the code as export would, but
on real tensors. `python -m benchmarks.export` really exports every shipped network.
"""

import importlib
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import thp_torch as thp
from tests.helpers import ROOT, SMALL, UNEQUAL, channels, generator, quick
from tests.solvers.test_hard_channels import random_system
from thp_torch import blocks
from thp_torch.solvers import rounding
from thp_torch.support.modules import constant_table

pytestmark = pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
TINY = thp.System(users=2, tx_antennas=4, tx_chains=2, rx_antennas=2, rx_chains=1, streams=1)
NETWORKS = [name for name in thp.METHODS if name.startswith("unfolded")]
SAMPLES = 7  # no other axis has this length
BATCH = torch.export.Dim("batch")
READS = {"__bool__", "__int__", "__float__", "__index__", "__array__", "item", "tolist", "numpy", "equal", "allclose"}
SHAPED_BY_VALUES = {"nonzero", "argwhere", "unique", "masked_select"}


class NoValues(TorchFunctionMode):
    """Fails on what export cannot do: reading a value, a shape that depends on values, and `len` of the batch."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = function.__name__
        assert name not in READS | SHAPED_BY_VALUES, f"{name} reads values; see support/export.py"
        assert name != "take_along_dim", "take_along_dim fixes the batch size; use gather"
        if name == "__len__":
            assert arguments[0].shape[0] != SAMPLES, "len(tensor) fixes the batch size; use shape[0]"
        if name in ("__getitem__", "__setitem__"):
            index = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
            assert all(getattr(part, "dtype", None) != torch.bool for part in index), "a mask as an index reads values"
        return function(*arguments, **(keywords or {}))


class Traced(TorchDispatchMode):
    """Stands in for the tracer, which is such a mode too."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return function(*arguments, **(keywords or {}))


@contextmanager
def rehearsal():
    fixes_sizes = AssertionError("NumPy fixes the batch size; use broadcast_shapes of support/export.py")
    with (
        mock.patch.multiple(torch.compiler, _is_exporting_flag=True, _is_compiling_flag=True),
        mock.patch.object(np, "broadcast_shapes", side_effect=fixes_sizes),
        Traced(),
        NoValues(),
    ):
        yield


def assert_rehearses(call):
    """`call()` reads no value under export, and gives what it gives eagerly."""
    with thp.use_fused(False), torch.no_grad():
        torch.manual_seed(0)
        eager = call()
        torch.manual_seed(0)
        with rehearsal():
            rehearsed = call()
    torch.testing.assert_close(rehearsed, eager, rtol=1e-5, atol=1e-7)


class Call(torch.nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function = function
        self.parts = torch.nn.ModuleList(parts)

    def forward(self, h, snr_db):
        return self.function(h, snr_db)


class OwnLayer(thp.Iteration):
    def __init__(self):
        super().__init__()
        self.step = torch.nn.Linear(1, 1, dtype=torch.float64)

    def forward(self, problem, iterate):
        angle, size = blocks.tx_analog_direction(problem, iterate)
        step = self.step(size[..., None])[..., 0].sigmoid()
        return blocks.solve(problem, iterate.updated(tx_analog=blocks.turn(iterate.state.tx_analog, step * angle)))


class Matched(thp.Precoder):
    def design(self, csi):
        return thp.Design.from_matrices(csi, csi.channel[..., 0, :].mH)


def hard_inputs(system, subcarriers=None):
    """Channels and their SNRs in dB. The first is ordinary."""
    rays = thp.ClusteredChannel(system).sample_rays(SAMPLES, generator())
    h = (rays.channel() if subcarriers is None else rays.wideband_channel(subcarriers, 1e6)).to(torch.complex64)
    h[1, ..., 0, :, :] = 0  # a blocked user
    h[2] = 0
    h[3, ..., 1, :, :] = h[3, ..., 0, :, :]  # twins
    h[4, ..., 1, :, :] = h[4, ..., 0, :, :] + 0.01 * h[4, ..., 1, :, :]
    if subcarriers:
        h[0, 1] = 0  # a null subcarrier
    return h, torch.tensor([10.0, 20, 10, 30, 30, -40, 90])


def hard_csi(system, subcarriers=None):
    h, snr_db = hard_inputs(system, subcarriers)
    error_std = torch.tensor([0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0])
    return thp.CSI.from_snr(h, snr_db, error_std, wideband=subcarriers is not None)


def matrices(design):
    """An exported design may spell out optional fields that the eager one leaves at None."""
    names = ("tx_analog", "tx_digital", "feedback", "rx_analog", "rx_digital", "order", "rx_gain", "active", "folded")
    return {name: getattr(design, name) for name in names}


def shortened(name, system, **options):
    network = quick(name, system, **options)
    network.layers = network.layers[:2]
    return network


@pytest.mark.parametrize("name", NETWORKS)
def test_shipped_networks(name):
    network = shortened(name, SMALL)
    subcarriers = 12 if name == "unfolded-link" else None
    csi = hard_csi(SMALL, subcarriers)
    assert_rehearses(lambda: matrices(thp.back_off(network(csi))))


@pytest.mark.parametrize(
    ("name", "system", "options"),
    [
        ("unfolded-link", replace(SMALL, power_limit="antenna"), {}),
        ("unfolded-link", replace(UNEQUAL, qam=(4, 16, 64)), {"rx_subband": 5, "weights": [1, 0, 2]}),
        ("unfolded-link", replace(SMALL, connection="blocks"), {"feedback": False, "order": "random"}),
        ("unfolded-rate", replace(SMALL, tx_chains=3), {"order": "exhaustive"}),
        ("unfolded-fast", SMALL, {"subband": 4, "feedback": "auto", "order": [1, 0]}),
        ("bcd", SMALL, {"iterations": 2, "rx_subband": 4}),
        ("separate", SMALL, {"iterations": 2, "tolerance": 0}),
        ("omp", SMALL, {"iterations": 1}),
    ],
)
def test_options(name, system, options):
    method = (shortened if name in NETWORKS else quick)(name, system, **options)
    csi = hard_csi(system, subcarriers=12)
    assert_rehearses(lambda: matrices(thp.back_off(method(csi))))


def test_a_start_and_weights_in_the_call():
    network = shortened("unfolded", SMALL)
    csi = hard_csi(SMALL)
    weights = torch.rand(SAMPLES, SMALL.users)
    assert_rehearses(lambda: matrices(network(csi, start=thp.Design(**vars(network(csi))), weights=weights)))


@pytest.mark.parametrize(("feedback", "subcarriers"), [(True, None), (False, None), ("auto", 12)])
def test_the_encoder_and_the_receivers(feedback, subcarriers):
    csi = hard_csi(SMALL, subcarriers)
    with thp.use_fused(False):
        made = shortened("unfolded-link" if subcarriers else "unfolded", SMALL, feedback=feedback)(csi)
    bits = torch.randint(2, (*csi.batch_shape, SMALL.total_streams, 12))
    pilots = thp.Pilots(SMALL, 24)

    def link():
        design = thp.back_off(made.with_qam([4, 16]))
        received = thp.propagate(csi, thp.Transmitter()(design, thp.map_bits(design, bits)))
        results = []
        for each in (design, thp.adapt_receivers(design, csi), thp.adapt_receivers(design, csi, pilots)):
            estimates = thp.Receiver()(each, received)
            llrs = thp.Demapper.for_design(each)(estimates, *thp.equivalent_channel(each, csi))
            results += [estimates, llrs, thp.Slicer(16)(estimates), thp.ber(llrs, bits)]
        return results, thp.mse(design, csi), thp.rate(design, csi, "uniform")

    assert_rehearses(link)


@pytest.mark.parametrize("read", [bool, lambda x: x[x > 0], lambda x: len(x.expand(SAMPLES))])
def test_a_rehearsal_notices_a_read(read):
    with rehearsal(), pytest.raises(AssertionError, match=r"reads values|fixes the batch"):
        read(torch.ones(1))


def test_a_design_that_rounding_spoils_is_an_error():
    """An eager call designs such a sample again."""
    system = random_system(4)
    h = channels(system, 16)
    closeness = torch.logspace(-2, -6, 16)[:, None, None, None]
    csi = thp.CSI.from_snr((h[:, :1] + closeness * h).to(torch.complex64), 120)
    method = quick("zf", system)
    with mock.patch.object(rounding, "_silenced", wraps=rounding._silenced) as last_resort:
        method(csi)
    assert last_resort.called
    with rehearsal():
        method(csi.to(torch.complex128))
        with pytest.raises(RuntimeError, match="Export for complex128"):
            method(csi)


def test_a_saved_network_runs_with_torch_alone(tmp_path):
    network = thp.Unfolded(TINY, [OwnLayer()])

    def transmit(h, snr_db):
        design = thp.back_off(network(thp.CSI.from_snr(h, snr_db)))
        return design.tx_digital, design.rx_digital, design.order

    model = Call(transmit, network)
    example = (channels(TINY, 3), torch.full((3,), 10.0))
    program = torch.export.export(model, example, dynamic_shapes=({0: BATCH}, {0: BATCH}))
    torch.export.save(program, tmp_path / "program.pt2")
    h, snr_db = hard_inputs(TINY)
    inputs = [(h[samples].to(torch.complex128), snr_db[samples]) for samples in (slice(None), slice(1, 2))]
    torch.save(inputs, tmp_path / "inputs.pt")
    script = """if True:
        import sys
        sys.modules.update(thp_torch=None, numba=None)  # importing them now fails
        import torch
        program = torch.export.load("program.pt2").module()
        torch.save([program(*each) for each in torch.load("inputs.pt")], "outputs.pt")
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    with thp.use_fused(False):
        torch.testing.assert_close(torch.load(tmp_path / "outputs.pt"), [model(*each) for each in inputs])


def test_an_exported_precoder_of_your_own_keeps_its_checks():
    precoder = Matched(TINY)

    def transmit(h, snr_db):
        design = precoder(thp.CSI(h, noise_std=10 ** (-snr_db / 20), error_std=[0.1, 0.2]))
        return matrices(design)

    model = Call(transmit, precoder)
    example = (channels(TINY, 3, dtype=torch.complex64), torch.full((3,), 10.0))
    program = torch.export.export(model, example, dynamic_shapes=({0: BATCH}, {0: BATCH})).module()
    h, snr_db = hard_inputs(TINY)
    torch.testing.assert_close(program(h, snr_db), model(h, snr_db))
    as_many_as_users = program(h[:2], snr_db[:2])  # the levels stay those of the samples
    torch.testing.assert_close(as_many_as_users["rx_gain"], model(h, snr_db)["rx_gain"][:2])
    h[5, 0, 0, 0] = torch.nan
    with pytest.raises(RuntimeError, match="channel has NaN"):
        program(h, snr_db)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (thp.BCD(TINY, 2, tolerance=1e-3), "tolerance=0"),
        (thp.Accelerated(TINY), "tolerance=0"),
        (thp.Unfolded(TINY, 1, precision="single"), 'precision="double"'),
        (thp.QuantizedPhases(thp.BCD(TINY, 1), 3), "QuantizedPhases"),
        (thp.precoder("rzf", TINY), "ranks"),
        (lambda csi: csi.sample_channel(generator()), "Leave out `generator`"),
        (lambda csi: Matched(TINY)(csi).with_qam(torch.tensor([4, 16])), "list of numbers"),
        (thp.forecast, "outside the module"),
        (thp.sum_capacity, "outside the module"),
        *[
            (lambda csi, measure=measure: measure(Matched(TINY)(csi), csi), "outside the module")
            for measure in (thp.ser, thp.count_errors, thp.throughput)
        ],
    ],
)
def test_what_cannot_be_captured_is_refused_in_words(call, words):
    csi = hard_csi(TINY)
    with rehearsal(), pytest.raises(RuntimeError, match=f"torch.export cannot capture.*{words}"):
        call(csi)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("capture", [lambda *call: torch.export.export(*call, strict=True), torch.jit.trace])
def test_other_tracers_are_refused_in_words(capture):
    model = Call(lambda h, snr_db: thp.CSI(h).channel)
    with pytest.raises(RuntimeError, match="strict=False"):
        capture(model, hard_inputs(TINY))


def test_only_the_batch_can_be_dynamic():
    model = Call(lambda h, snr_db: thp.CSI(h).channel)
    with pytest.raises(RuntimeError, match="only the batch"):
        torch.export.export(model, hard_inputs(TINY), dynamic_shapes=({1: torch.export.Dim.AUTO}, None))


def test_a_table_that_is_first_needed_under_export_has_values():
    table = constant_table(lambda: thp.QAM(4)(torch.arange(4)))  # with a check of values, as the real ones have
    torch.export.export(Call(lambda h, snr_db: h * table()), hard_inputs(TINY))
    assert table().abs().tolist() == pytest.approx([1] * 4)


def test_no_module_holds_a_tensor():
    """A name's module is imported at its first use. If that is under export, a tensor made there has no values."""
    package = ROOT / "thp_torch"
    for path in (
        path for folder in ("link", "blocks", "structure", "support") for path in (package / folder).glob("*.py")
    ):
        module = importlib.import_module(f"thp_torch.{path.parent.name}.{path.stem}".removesuffix(".__init__"))
        assert [name for name, value in vars(module).items() if isinstance(value, torch.Tensor)] == []
