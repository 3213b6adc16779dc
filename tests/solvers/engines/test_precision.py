"""Single precision gives designs as good as double's, or hands the sample over to double."""

import csv
import pickle
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import thp_torch as thp
from examples.own_layer import ChainSteps
from tests.helpers import PAPER, SMALL, UNEQUAL, assert_feasible, assert_same_design, channels, make_csi, quick
from thp_torch.solvers.engines import select

ENGINES = pytest.mark.parametrize("engine", ["compiled", "torch"])


@pytest.fixture
def runs(monkeypatch):
    """The precision and the number of samples of each run."""
    found, run = [], select.run

    def recorded(task, engines):
        found.append((task.plan.precision, task.request.csi.sample_shape.numel()))
        return run(task, engines)

    monkeypatch.setattr(select, "run", recorded)
    return found


def errors(design, csi):
    """Each sample's sum MSE, judged in double precision."""
    each = thp.mse(design.to(torch.complex128), csi.to(torch.complex128))
    return each.reshape(*csi.sample_shape, -1).sum(-1)


def hard_channels():
    """The first and the last are ordinary; between them are near twins, gains far apart and a blocked user."""
    channel = channels(PAPER, 5, dtype=torch.complex64)
    channel[1] = channel[1, :1, :1] + 1e-3 * channel[1]
    channel[2, 0] *= 1e-4
    channel[3, 2] = 0
    return channel


@ENGINES
@pytest.mark.parametrize(
    ("name", "system", "options", "batch"),
    [
        ("unfolded-fast", PAPER, {}, 19),
        ("unfolded-fast", PAPER, {}, ()),
        ("unfolded-ser", UNEQUAL, {"order": "paper"}, (2, 3)),
        ("unfolded-rate", PAPER, {"weights": [1, 2, 3, 1]}, 5),
        ("unfolded", replace(PAPER, connection="blocks"), {}, 5),
        ("linear-accelerated", SMALL, {"objective": "fair"}, 5),
        ("accelerated", SMALL, {"iterations": 60}, (2, 11, "wideband")),
    ],
)
def test_single_precision_is_as_good_as_double_on_ordinary_channels(name, system, options, batch, engine, runs):
    is_wideband = isinstance(batch, tuple) and "wideband" in batch
    channel = channels(system, batch[:2] if is_wideband else batch, dtype=torch.complex64)
    csi = thp.CSI.from_snr(channel, 10, 0.1, wideband=is_wideband).with_hints(engine=engine)
    single, double = (quick(name, system, precision=each, **options)(csi) for each in ("single", "double"))
    assert [precision for precision, _ in runs] == ["single", "double"]
    assert_feasible(single, system, csi)
    assert not torch.equal(single.tx_digital, double.tx_digital)
    assert errors(single, csi).mean().item() == pytest.approx(errors(double, csi).mean().item(), rel=0.005)


@pytest.mark.parametrize("name", ["unfolded-fast", "unfolded-rate"])
def test_the_kernels_equal_torch_in_single_precision(name):
    network, csi = quick(name, PAPER, precision="single"), make_csi(PAPER, 9, snr_db=0)
    compiled, in_torch = (network(csi.with_hints(engine=engine)) for engine in ("compiled", "torch"))
    assert compiled.tx_digital.dtype == torch.complex128
    assert_same_design(compiled, in_torch, tolerance=5e-3)


@ENGINES
@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
def test_only_the_samples_that_need_it_are_designed_again(engine, runs):
    csi = thp.CSI.from_snr(hard_channels(), 45).with_hints(engine=engine)
    options = {"weights": 1 + torch.rand(5, 4), "order": torch.rand(5, 8).argsort(-1)}
    (single, history), (double, expected) = (
        quick("unfolded", PAPER, precision=each).trace(csi, **options) for each in ("single", "double")
    )
    assert runs[:2] == [("single", 5), ("double", 3)]
    torch.testing.assert_close(errors(single, csi)[1:4], errors(double, csi)[1:4], rtol=1e-3, atol=0)
    torch.testing.assert_close(history.objective[:, -1], expected.objective[:, -1], rtol=0.03, atol=0)


@ENGINES
@pytest.mark.parametrize(("scale", "snr_db"), [(1, 110), (1, -150), (1e-25, 20), (1e25, 20)])
@pytest.mark.parametrize("batch", [(), (2, 2)])
def test_extreme_levels_give_the_design_of_double_precision(scale, snr_db, batch, engine):
    csi = thp.CSI(scale * channels(SMALL, batch), 10 ** (snr_db / 10), scale).with_hints(engine=engine)
    single, double = (quick("unfolded-fast", SMALL, precision=each)(csi) for each in ("single", "double"))
    torch.testing.assert_close(errors(single, csi), errors(double, csi), rtol=1e-6, atol=0)


@pytest.mark.parametrize("seed", range(3))
def test_no_sample_comes_back_spoilt(seed):
    """Over users that are ever more alike and unequal, at SNRs up to 90 dB. Rounding may lead to another minimum."""
    torch.manual_seed(seed)
    channel = channels(PAPER, 128, seed)
    channel = channel[:, :1, :1] + 10 ** (-4 * torch.rand(128, 1, 1, 1) ** 2) * channel
    csi = thp.CSI.from_snr(channel * 10 ** (-3 * torch.rand(128, 4, 1, 1) ** 8), 90 * torch.rand(128))
    single, double = (errors(quick("unfolded-fast", PAPER, precision=each)(csi), csi) for each in ("single", "double"))
    assert 0.1 < ((single / double - 1).abs() > 1e-7).double().mean() < 0.9  # both ways are taken
    assert (single / double).max() < 1.1


def test_gradients_in_single_precision_agree_where_the_problem_is_mild():
    csi, found = make_csi(SMALL, 8, snr_db=0, dtype=torch.complex64), []
    for precision, engine in [("double", "torch"), ("single", "torch"), ("single", "blockwise")]:
        torch.manual_seed(0)
        layers = [thp.AcceleratedIteration(controller=True, learned_start=True), ChainSteps()]
        network = thp.Unfolded(SMALL, layers, precision=precision)
        loss = thp.mse(network(csi.with_hints(engine=engine)), csi).log().mean()
        found.append(torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(network.parameters()))]))
    assert all(0 < (each - found[0]).norm() < 0.01 * found[0].norm() for each in found[1:])


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
def test_with_gradients_one_hard_sample_takes_its_batch_to_double_precision(runs):
    network, csi = thp.precoder("unfolded-fast", PAPER, precision="single"), thp.CSI.from_snr(hard_channels(), 45)
    thp.mse(network(csi.with_hints(engine="torch")), csi).log().mean().backward()
    assert runs == [("single", 5), ("double", 5)]
    assert all(weights.grad.isfinite().all() for weights in network.parameters())


def test_it_works_with_starts_and_constraints():
    system = replace(SMALL, power_limit="antenna")
    csi = thp.CSI.from_snr(channels(system, (2, 4), dtype=torch.complex64), 10, wideband=True)
    single, double = (quick("unfolded", system, precision=p, subband=2, feedback="auto") for p in ("single", "double"))
    torch.testing.assert_close(errors(single(csi, start=single(csi)), csi), errors(double(csi), csi), rtol=0.05, atol=0)


def test_the_precision_is_saved_and_checked(tmp_path):
    network = quick("unfolded-fast", SMALL, precision="single")
    thp.save_checkpoint(network, tmp_path / "single.safetensors")
    assert thp.precoder(tmp_path / "single.safetensors", SMALL).precision == "single"
    assert thp.precoder(tmp_path / "single.safetensors", SMALL, precision="double").precision == "double"
    assert pickle.loads(pickle.dumps(network)).precision == "single"
    with pytest.raises(ValueError, match=r"precision.*double"):
        thp.Accelerated(SMALL, precision="half")
    with pytest.raises(ValueError, match="no option 'precision'"):
        thp.precoder("bcd", SMALL, precision="single")


class ReadBacks(TorchDispatchMode):
    """Counts the operations for which a GPU would have to stop and report."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        self.count += any(name in operation.__name__ for name in ("local_scalar", "nonzero", "equal", "unique"))
        return operation(*arguments, **named or {})


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", ["unfolded", "unfolded-rate"])
def test_a_design_in_torch_reads_only_a_few_values_back_to_the_host(name, precision):
    network, csi = quick(name, PAPER, precision=precision), make_csi(PAPER, dtype=torch.complex64)
    with ReadBacks() as reads:
        network(csi)
    assert 1 <= reads.count <= 3


def test_the_commands_take_it_and_a_benchmark_keeps_the_two_apart(cli, tmp_path, runs, monkeypatch):
    monkeypatch.setattr("thp_torch.studies.benchmark_results.plot", lambda *_, **__: None)
    torch.save(channels(SMALL, 8), tmp_path / "h.pt")
    assert cli("design", tmp_path / "h.pt", "--precision", "single", "--out", tmp_path / "d.npz")[0] == 0
    assert runs[-1] == ("single", 8)
    tables = []
    for precision in ("single", "double"):
        flags = ["--channels", tmp_path / "h.pt", "--snr-db", 10, "--cutoff", 1, "--precision", precision]
        assert cli("benchmark", *flags, "--out", tmp_path)[0] == 0
        with (tmp_path / "benchmark.csv").open() as file:
            tables.append({row["method"]: float(row["mse"]) for row in csv.DictReader(file)})
    assert tables[0]["bcd"] == tables[1]["bcd"]
    assert 0 < abs(tables[0]["unfolded"] - tables[1]["unfolded"]) < 0.01 * tables[1]["unfolded"]
