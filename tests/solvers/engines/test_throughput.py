"""The kernel of the throughput, with its shared receive filters and its choice of folded streams, against torch."""

import itertools
from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, assert_same_design, generator, on_both_engines, on_engine, quick
from thp_torch.solvers.engines.task import Task
from thp_torch.solvers.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
SNRS_DB = (-25.0, 0.0, 12.0, 30.0)


def wideband_csi(system, subcarriers, dtype=torch.complex128):
    """A sample at each SNR. The budget, the noise and the CSI error all vary over the band."""
    rays = thp.ClusteredChannel(system, gains="ray").sample_rays(len(SNRS_DB), generator())
    channel = rays.wideband_channel(subcarriers, 240e3).to(dtype)
    variations = 0.5 + torch.rand(3, len(SNRS_DB), subcarriers, system.users, generator=generator(1))
    power = 10 ** (torch.tensor(SNRS_DB)[:, None] / 10) * variations[0, ..., 0]
    return thp.CSI(channel, power, variations[1], 0.04 * variations[2], wideband=True)


def assert_engines_agree(method, csi, tolerance=1e-6):
    with on_engine("compiled"):
        design = method(csi.with_hints(engine="compiled"))
    with on_engine("torch"):
        expected = method(csi)
    assert_same_design(design, expected, tolerance)
    assert (design.plain is None) == (expected.plain is None)
    return design


@pytest.mark.parametrize("feedback", ["auto", True, False])
@pytest.mark.parametrize(
    ("system", "subcarriers", "rx_subband"),
    [(PAPER, 20, 48), (UNEQUAL, 23, 10), (UNEQUAL, 7, 3), (SMALL, 5, 1), (SMALL, 1, 48)],
)
def test_the_link_network_equals_torch(system, subcarriers, rx_subband, feedback):
    """A subband may be longer or shorter than a group of lanes, and the last one may be cut short."""
    network = quick("unfolded-link", system, rx_subband=rx_subband, feedback=feedback)
    assert_engines_agree(network, wideband_csi(system, subcarriers))


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (UNEQUAL, {"weights": [0.5, 0, 2]}),
        (UNEQUAL, {"mcs_table": 3}),
        (UNEQUAL, {"mcs_table": 1, "robust": False}),
        (replace(PAPER, connection="blocks"), {}),
        (replace(SMALL, power_limit="antenna"), {}),
        (replace(SMALL, qam=(4, 64)), {}),
    ],
)
def test_the_solver_equals_torch_with_other_options(system, options):
    solver = thp.Accelerated(system, 5, objective="throughput", feedback="auto", rx_subband=12, **options)
    assert_engines_agree(solver, wideband_csi(system, 12))


@pytest.mark.parametrize("rx_subband", [1, 5, 12])
@pytest.mark.parametrize("name", ["digital", "linear-digital", "separate"])
def test_digital_parts_equal_torch(name, rx_subband):
    """Behind held beams the networks make such designs too."""
    options = {} if name.startswith("linear") else {"feedback": "auto"}
    method = quick(name, UNEQUAL, objective="throughput", rx_subband=rx_subband, **options)
    csi = wideband_csi(UNEQUAL, 14)
    assert_same_design(*on_both_engines(lambda: method(csi)), 1e-6)
    assert method.engine(csi).name == ("torch" if name == "separate" else "compiled")


@pytest.mark.parametrize("batch", [0, slice(None)])
def test_narrowband_designs_and_their_history_equal_torch(batch):
    """The lanes then hold samples, or the antennas of one channel."""
    wideband = wideband_csi(PAPER, 3)[2]
    csi = thp.CSI(wideband.channel, wideband.power, wideband.noise_std, wideband.error_std)[batch]
    network = quick("unfolded-link", PAPER, rx_subband=1)
    (design, history), (expected, expected_history) = on_both_engines(lambda: network.trace(csi))
    assert_same_design(design, expected, 1e-6)
    torch.testing.assert_close(vars(history), vars(expected_history))


def test_nulls_and_blocked_users_equal_torch():
    csi = wideband_csi(UNEQUAL, 30)
    channel = csi.channel.clone()
    channel[:, [0, 4, 29]] = 0
    channel[1:3, 10:20] = 0  # a whole subband
    channel[2, :, 1] = 0
    for rx_subband in (5, 10):
        design = assert_engines_agree(quick("unfolded-link", UNEQUAL, rx_subband=rx_subband), csi.with_channel(channel))
        assert torch.equal(design.active.any(-1)[1:], channel.flatten(2).any(-1)[1:])


def test_the_guard_against_strong_feedback_equals_torch():
    csi = wideband_csi(PAPER, 8)
    channel = csi.channel.clone()
    channel[:, :4, 1:] = channel[:, :4, :1] + 0.02 * channel[:, :4, 1:]  # the users of the first subband are close
    csi = csi.with_channel(channel)
    network = quick("unfolded-link", PAPER, rx_subband=4)
    request = Request(PAPER, csi, "greedy", rx_subband=4, chooses_folding=True, guards_feedback=True)
    is_crowded = Task(request, network.plan()).problem().is_crowded
    assert is_crowded[-1].tolist() == [True] * 4 + [False] * 4
    design = assert_engines_agree(network, csi)
    assert torch.equal(design.folded[-1].any(-1), ~is_crowded[-1])


def test_rounding_does_not_decide_the_order_of_the_plain_streams():
    csi = wideband_csi(PAPER, 16)
    network = quick("unfolded-link", PAPER, rx_subband=2)
    with on_engine("torch"):
        assert torch.equal(network(csi).order, network(csi.with_channel(csi.channel * (1 + 1e-15))).order)


def test_single_precision_delivers_as_much():
    csi = wideband_csi(PAPER, 20, torch.complex64)
    with on_engine("compiled"):
        single = quick("unfolded-link", PAPER, precision="single")(csi.with_hints(engine="compiled"))
    double = assert_engines_agree(quick("unfolded-link", PAPER), csi, 1e-4)
    torch.testing.assert_close(thp.mse(single, csi), thp.mse(double, csi), rtol=2e-3, atol=0)


def test_what_the_kernel_does_not_know_runs_in_torch():
    csi = wideband_csi(SMALL, 12)
    network = quick("unfolded-link", SMALL)
    assert network.engine(csi).name == "compiled"
    assert "greedy order" in quick("unfolded-link", SMALL, order="paper").engine(csi).reason
    assert "rx_subband" in quick("unfolded-link", SMALL, objective="rate").engine(csi).reason
    with pytest.raises(RuntimeError, match="its own start"):
        network(csi.with_hints(engine="compiled"), start=network(csi))
    network.requires_grad_()
    assert network.engine(csi).name == "torch"
    thp.mse(network(csi), csi).sum().backward()  # through the closing solve too
    assert network.layers[0].weights.grad.any()


def test_broken_weights_are_reported():
    network = quick("unfolded-link", SMALL)
    network.layers[0].start_weights.fill_(torch.nan)
    with on_engine("compiled"), pytest.raises(FloatingPointError, match="diverged"):
        network(wideband_csi(SMALL, 12))


def test_the_arena_suffices_at_extreme_shapes():
    for users, rx_antennas, has_all_streams in itertools.product((1, 9), (1, 6), (False, True)):
        streams = rx_antennas if has_all_streams else 1
        system = thp.System(users, users * streams, users * streams, rx_antennas, streams, streams)
        channel = torch.randn(50, *system.channel_shape, dtype=torch.complex64, generator=generator())
        solver = thp.Accelerated(system, 1, objective="throughput", feedback="auto", rx_subband=9)
        with on_engine("compiled"):
            assert solver(thp.CSI(channel, wideband=True)).tx_digital.isfinite().all()
