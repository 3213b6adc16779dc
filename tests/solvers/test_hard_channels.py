"""One seeded property suite, over random sizes and the channels that break solvers, for every method."""

import random

import pytest
import torch

import thp_torch as thp
from tests.helpers import (
    DIGITAL,
    PAPER,
    assert_feasible,
    assert_same_design,
    channels,
    on_both_engines,
    quick,
    sum_mse,
)
from thp_torch.solvers.blocked import count_blocked_users

pytestmark = pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
PRECISIONS = [torch.complex64, torch.complex128]


def random_system(seed):
    draw = random.Random(seed)
    users = draw.randint(2, 4)
    streams = [2] + [draw.randint(1, 3) for _ in range(users - 1)]
    chains = [n + draw.randint(0, 1) for n in streams]
    tx_chains = sum(streams) + draw.choice([0, 0, 1, 3])
    antennas = [n + draw.randint(0, 3) for n in chains]
    return thp.System(users, tx_chains + draw.randint(0, 8), tx_chains, antennas, chains, streams, draw.choice([4, 64]))


def hard_csi(system, seed, dtype, requires_grad=False):
    """[levels, cases]. The first case is an ordinary channel."""
    h = channels(system, 8, seed)
    h[1, 0] = 0  # a blocked user
    h[2] = 0  # nobody to reach
    h[3, 1] = h[3, 0]  # identical users
    h[4] = h[4, :, :, :1] * h[4, :, :1, :]  # rank 1
    h[5, 0] *= 1e-6  # 120 dB down
    h[6] = 1  # identical, rank 1 and real at once
    h[7, :, :, 0] = 0  # a dead antenna
    snr_db, error_std = torch.tensor([[-30, 0.1], [10, 0.1], [30, 0], [80, 0], [80, 0.3]]).T
    h = h.to(dtype).expand(5, -1, -1, -1, -1).clone().requires_grad_(requires_grad)
    return thp.CSI.from_snr(h, snr_db[:, None], error_std[:, None])


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_designs_are_feasible_useful_and_independent(name, seed, dtype):
    system = random_system(seed)
    csi, method = hard_csi(system, seed, dtype), quick(name, system)
    design = method(csi)
    assert_feasible(design, system, csi, hybrid=name not in DIGITAL)
    errors = thp.mse(design, csi)
    assert (errors.sum(-1) <= system.total_streams * (1 + 1e-4)).all()
    torch.testing.assert_close(errors[:, 2], torch.ones_like(errors[:, 2]))
    rates = thp.ser(design, csi, 16)
    assert ((rates >= 0) & (rates <= 1)).all()
    torch.testing.assert_close(errors[1, 0], thp.mse(method(csi[1, 0]), csi[1, 0]), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("seed", "dtype"), list(enumerate(PRECISIONS)))
@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_gradients_are_finite(name, seed, dtype):
    system = random_system(seed)
    csi = hard_csi(system, seed, dtype, requires_grad=True)
    method = quick(name, system).requires_grad_(True)
    design = method(csi)
    assert_feasible(design, system, csi.detach(), hybrid=name not in DIGITAL)
    loss = thp.mse(design, csi).sum() + thp.SERProxyLoss(system, 8)(design, csi)
    gradients = torch.autograd.grad(loss, [csi.channel, *method.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert gradients[0][1, 0].abs().max() > 0


@pytest.mark.parametrize(("seed", "engine"), [(1, "blockwise"), (2, "blockwise"), (3, "blockwise"), (3, "torch")])
def test_gradients_stay_finite_through_many_layers_on_a_saddle_point(seed, engine):
    system = random_system(seed)
    csi = hard_csi(system, seed, torch.complex64)[3]  # 80 dB and exact CSI
    shipped = quick("unfolded-linear", system).requires_grad_(True)
    deep = thp.Unfolded(system, 3 * list(shipped.layers), feedback=False)
    history = deep.trace(csi.with_hints(engine=engine))[1]
    gradients = torch.autograd.grad(history.objective[:, -1].sum(), list(deep.parameters()))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["bcd", "linear", "accelerated", "unfolded", "unfolded-ser", "unfolded-bcd"])
def test_the_fused_path_equals_torch(name, seed, dtype):
    system = random_system(seed)
    csi, method = hard_csi(system, seed, dtype), quick(name, system)
    fused, plain = on_both_engines(lambda: sum_mse(method, csi))
    # With no CSI error at 80 dB, the rounding of a singular channel decides the order.
    settled = torch.ones(5, 8, dtype=torch.bool)
    settled[3, [3, 4, 6]] = False
    settled[:, 6] = False  # in the all-ones channel every choice is a tie
    torch.testing.assert_close(fused[settled], plain[settled], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("name", ["bcd", "unfolded"])
def test_a_neighbour_changes_no_bit_of_a_fused_result(name):
    system = random_system(0)
    csi, method = hard_csi(system, 0, torch.complex64)[2], quick(name, system)
    together = method(csi)
    for case in range(8):
        assert_same_design(together[case], method(csi[[case, case]])[1])


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_the_unit_of_the_channel_does_not_matter(name, factor):
    h, method = channels(PAPER, 3, dtype=torch.complex64), quick(name, PAPER)
    scaled = sum_mse(method, thp.CSI(h * factor, 100, factor, 0.1 * factor))
    torch.testing.assert_close(scaled, sum_mse(method, thp.CSI(h, 100, 1, 0.1)), rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", thp.METHODS)
def test_blocked_users_are_counted_in_one_warning(name):
    system, narrowband = random_system(1), {"rx_subband": 1} if name == "unfolded-link" else {}
    with pytest.warns(thp.BlockedUserWarning) as caught:
        quick(name, system, **narrowband)(hard_csi(system, 1, torch.complex64)[0])
    assert len(caught) == 1
    assert f": {system.users + 1}." in str(caught[0].message)


@pytest.mark.parametrize("samples", [3, 40])
@pytest.mark.parametrize("view", [lambda h: h, lambda h: h[1:], lambda h: h.conj(), lambda h: h.mT.contiguous().mT])
def test_a_blocked_user_is_found_wherever_it_lies_in_memory(samples, view):
    system = thp.System()
    for user in range(system.users):
        channel = torch.ones(samples, *system.channel_shape, dtype=torch.complex64)
        assert count_blocked_users(system, thp.CSI(view(channel))) == 0
        channel[-1, user, 0, 0] = 0
        assert count_blocked_users(system, thp.CSI(view(channel))) == 0
        channel[-1, user] = 0
        assert count_blocked_users(system, thp.CSI(view(channel))) == 1


def test_1024_antennas_and_64_users_work():
    system = thp.System(64, 1024, 128, 2)
    csi = thp.CSI.from_snr(torch.randn(system.channel_shape, dtype=torch.complex64), 10)
    for name in ("unfolded", "bcd", "zf"):
        design = quick(name, system)(csi)
        assert_feasible(design, system, csi, hybrid=name not in DIGITAL)
        assert thp.mse(design, csi).mean() < 0.05
