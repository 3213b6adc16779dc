"""Compiled blocks give the designs of torch, and the gradients of autograd."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.autograd import forward_ad

import thp_torch as thp
from examples.own_layer import ChainSteps
from tests.helpers import PAPER, SMALL, UNEQUAL, assert_same_design, channels, make_csi, on_both_engines
from thp_torch import blocks
from thp_torch.kernels.block_job import DIRECTIONS, SOLVE, START, STEP
from thp_torch.learning.clipping import clipped_loss
from thp_torch.solvers.engines.blockwise import function

SYSTEMS = [PAPER, UNEQUAL, thp.System(3, 200, 7, 1, 1, 1), thp.System(2, 8, 8, 16, 6, 4)]
OPTIONS = [
    {},
    {"order": "paper", "balance": True},
    {"robust": False, "controller": False},
    {"objective": "rate"},
    {"objective": "fair"},
    {"feedback": False},
    {"feedback": False, "objective": "rate"},
]


class OwnSteps(thp.Iteration):
    """Steps for each sample, and a use of W and U."""

    def __init__(self):
        super().__init__()
        self.factors = torch.nn.Parameter(torch.ones(4))

    def forward(self, problem, iterate):
        loading_f, loading_t, rotation, in_span = self.factors[:, None] * iterate.state.score.sqrt()
        steps = blocks.Steps(loading_f=loading_f, loading_t=loading_t, rotation=rotation, in_span=in_span[0])
        state = blocks.update_rx_digital(problem, iterate.state)
        moved = iterate.updated(
            rx_digital=state.rx_digital + 0.1 * blocks.rx_digital_direction(problem, iterate, steps).value,
            rx_analog=blocks.turn(state.rx_analog, 0.3 * blocks.rx_analog_direction(problem, iterate, steps).value),
            tx_analog=blocks.turn(state.tx_analog, blocks.tx_analog_direction(problem, iterate).value),
        )
        return blocks.solve(
            problem,
            moved.updated(
                tx_analog=blocks.turn(
                    moved.state.tx_analog, 0.1 * blocks.tx_analog_direction(problem, moved, steps).value
                )
            ),
        )


def some_network(system, layers=3, **options):
    network = thp.Unfolded(system, layers, **({"controller": True} if layers == 3 else {}) | options).double()
    with torch.no_grad():
        for weights in network.parameters():
            weights += 0.1 * torch.randn_like(weights)
    return network


def loss_of(design, csi):
    return thp.mse(design, csi).sum(-1).log().mean()


def in_a_plain_loop(network, csi):
    """The loss, and its gradients in the weights and in the channel."""
    channel = csi.channel.clone().requires_grad_()
    value = loss_of(network(csi.with_channel(channel)), csi)
    return value, torch.autograd.grad(value, [*network.parameters(), channel], materialize_grads=True)


def in_the_trainer(network, csi):
    value = clipped_loss(network, csi, lambda found: loss_of(found.design, csi) + 0.1 * found.objectives.log().mean())
    return value, torch.autograd.grad(value, list(network.parameters()), materialize_grads=True)


def assert_as_in_torch(call, tolerance=1e-6):
    torch.testing.assert_close(*on_both_engines(call), rtol=tolerance, atol=1e-9)


@pytest.fixture
def calls(monkeypatch):
    """How often each block has run, forward and backward."""
    counts, execute = Counter(), function.execute
    monkeypatch.setattr(
        function, "execute", lambda job, *rest: counts.update([(job.block, job.backward)]) or execute(job, *rest)
    )
    return counts


@pytest.mark.parametrize("loop", [in_a_plain_loop, in_the_trainer])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("system", "batch"), list(zip(SYSTEMS, [(11,), (2, 3), (), (2,)], strict=True)))
def test_built_in_layers_have_autograds_gradients(system, batch, options, loop, calls):
    network = some_network(system, **options)
    csi = thp.CSI.from_snr(channels(system, batch), 25 * torch.rand(batch), 0.1)
    assert_as_in_torch(lambda: loop(network, csi))
    assert (calls[SOLVE, False], calls[STEP, False], calls[DIRECTIONS, False]) == (4, 3, 0)
    assert calls[SOLVE, True]
    has_start = loop is in_the_trainer and system is not UNEQUAL and system.tx_chains == system.total_streams
    assert calls[START, True] == (has_start and options.get("controller", True))


@pytest.mark.parametrize("loop", [in_a_plain_loop, in_the_trainer])
@pytest.mark.parametrize("options", [{}, {"objective": "rate", "weights": [1, 0, 2]}, {"feedback": False}], ids=str)
@pytest.mark.parametrize("system", [UNEQUAL, thp.System(3, 12, 6, connection="blocks")])
def test_own_and_mixed_layers_have_autograds_gradients(system, options, loop, calls):
    class Wider(thp.AcceleratedIteration):
        def next_tx_analog(self, problem, iterate, angle):
            return blocks.turn(iterate.state.tx_analog, 1.1 * angle)

    built_in = [thp.AcceleratedIteration(controller=True), thp.AcceleratedIteration(), Wider(learnable=True)]
    network, csi = some_network(system, [OwnSteps(), *built_in], **options), make_csi(system, 5)
    assert_as_in_torch(lambda: loop(network, csi))
    assert calls[STEP, False] == 1
    assert calls[DIRECTIONS, True]


def test_one_call_gives_a_layer_all_three_directions_also_without_gradients(calls):
    network, csi = thp.Unfolded(PAPER, [ChainSteps(), ChainSteps()]).requires_grad_(False), make_csi(PAPER)
    assert network.engine(csi).name == "blockwise"
    assert_same_design(*on_both_engines(lambda: network(csi)), tolerance=1e-6)
    assert calls == {(START, False): 1, (SOLVE, False): 3, (DIRECTIONS, False): 2}


@pytest.mark.parametrize("options", [{}, {"objective": "rate"}, {"feedback": False}], ids=str)
@pytest.mark.parametrize("in_channel", [True, False])
def test_second_and_batched_derivatives_go_through_torch(in_channel, options):
    network = some_network(
        SMALL,
        [
            thp.AcceleratedIteration(controller=True, learned_start=True),
            OwnSteps(),
            thp.AcceleratedIteration(controller=True),
        ],
        **options,
    )
    csi = make_csi(SMALL, 2)

    def derivatives():
        channel = csi.channel.clone().requires_grad_(in_channel)
        errors, free = thp.mse(network(csi.with_channel(channel)), csi).sum(-1), [*network.parameters(), channel]
        free = free if in_channel else free[:-1]
        rows = torch.autograd.grad(errors, free, torch.eye(2).double(), retain_graph=True, is_grads_batched=True)
        first = torch.autograd.grad(errors.sum(), free, create_graph=True)
        return rows, first, torch.autograd.grad(sum(each.abs().square().sum() for each in first), free)

    assert_as_in_torch(derivatives)


def test_what_it_does_not_know_runs_in_torch():
    network, csi = some_network(SMALL), make_csi(SMALL)
    assert network.engine(csi).name == "blockwise"
    assert "one subcarrier" in network.engine(thp.CSI(csi.channel, wideband=True)).reason
    assert "users' weights" in network.engine(csi, weights=torch.ones(2, requires_grad=True)).reason
    with forward_ad.dual_level():
        assert network.engine(csi).name == "torch"


@pytest.mark.parametrize(
    "change",
    [
        lambda state: {"tx_analog": state.tx_analog[:1]},
        lambda state: {"tx_analog": state.tx_analog.conj(), "rx_digital": state.rx_digital.mT},
        lambda state: {"order": state.order.flip(-1)},
        lambda state: {"order": torch.zeros_like(state.order)},
        lambda state: {"feedback": state.feedback + 0.1 * torch.ones(4, 4).tril(-1)},
    ],
)
@pytest.mark.parametrize("feedback", [True, False])
def test_unusual_states_are_solved_as_in_torch(change, feedback):
    found = []

    class Odd(thp.Iteration):
        def forward(self, problem, iterate):
            for own in (problem, replace(problem, channel=2 * problem.channel)):
                found.append(blocks.solve(own, iterate.updated(**change(iterate.state)), keep_order=True).state.score)
            return iterate

    on_both_engines(lambda: thp.Unfolded(SMALL, [Odd()], feedback=feedback)(make_csi(SMALL)))
    torch.testing.assert_close(found[:2], found[2:])


def test_an_order_out_of_range_is_torchs_error_and_no_write_to_memory():
    class Broken(thp.Iteration):
        def forward(self, problem, iterate):
            return blocks.solve(problem, iterate.updated(order=iterate.state.order + 10**6), keep_order=True)

    with pytest.raises(RuntimeError, match="out of bounds"):
        thp.Unfolded(SMALL, [Broken()])(make_csi(SMALL))


@pytest.mark.filterwarnings("ignore::thp_torch.BlockedUserWarning")
@pytest.mark.parametrize("loop", [in_a_plain_loop, in_the_trainer])
@pytest.mark.parametrize("options", [{}, {"objective": "rate"}, {"feedback": False}], ids=str)
def test_blocked_and_identical_users_have_finite_gradients(options, loop):
    channel = channels(PAPER, (3,))
    channel[0], channel[1, 2], channel[2, 1] = 0, 0, channel[2, 0]
    _, gradients = loop(some_network(PAPER, **options), thp.CSI.from_snr(channel, 40))
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_layers_whose_iterates_are_all_dropped_get_a_gradient_of_zero():
    class Worse(ChainSteps):
        def forward(self, problem, iterate):
            moved = super().forward(problem, iterate)
            return blocks.solve(problem, moved.updated(tx_analog=moved.state.tx_analog.conj()))

    network, csi = thp.Unfolded(PAPER, [Worse()]), make_csi(PAPER)
    loss_of(network(csi), csi).backward()
    assert all((weights.grad == 0).all() for weights in network.parameters())


@pytest.mark.parametrize(
    "sizes", [(1, 1024, 20, 20, 20, 20), (9, 340, 49, 1, 1, 1), (1, 64, 1, 64, 1, 1), (30, 60, 60, 2, 2, 2)]
)
def test_the_arena_suffices_at_extreme_shapes(sizes):
    system = thp.System(*sizes)
    csi = thp.CSI(torch.randn(system.channel_shape, dtype=torch.complex128))
    network = some_network(system, [thp.AcceleratedIteration(controller=True, learned_start=True), OwnSteps()])
    for loop in (in_a_plain_loop, in_the_trainer):
        assert all(gradient.isfinite().all() for gradient in loop(network, csi.with_hints(engine="blockwise"))[1])
