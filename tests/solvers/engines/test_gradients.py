"""Whatever a user's layer does with the blocks, both engines give the gradient of finite differences."""

from dataclasses import replace

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import thp_torch as thp
from tests.helpers import PAPER, ROOT, SMALL, channels, make_csi, on_both_engines, on_engine
from tests.processes import run_python
from thp_torch import blocks

DIRECTIONS = (blocks.rx_digital_direction, blocks.rx_analog_direction, blocks.tx_analog_direction)


def step(problem, iterate, length, edit=lambda direction: direction.value):
    p, f, t = (edit(direction(problem, iterate)) for direction in DIRECTIONS)
    state = iterate.state
    moved = {
        "rx_analog": blocks.turn(state.rx_analog, length * f),
        "tx_analog": blocks.turn(state.tx_analog, length * t),
    }
    return iterate.updated(rx_digital=state.rx_digital + 0.2 * length * p, **moved)


def logging(mode):
    def move(problem, iterate, length):
        with mode():
            for direction in DIRECTIONS:
                direction(problem, iterate).size.mean().item()
        return step(problem, iterate, length)

    return move


def checkpointed(problem, iterate, length):
    blocks.rx_digital_direction(problem, iterate)  # so that the other two are at hand, and the second run has none
    blocks.tx_analog_direction(problem, iterate)
    turn = lambda x: x * blocks.rx_analog_direction(problem, iterate).value  # noqa: E731
    length = length + checkpoint(turn, length, use_reentrant=False).square().mean()
    return checkpoint(step, problem, iterate, length, use_reentrant=False)


def on_another_problem(problem, iterate, length):
    return step(replace(problem, channel=problem.channel * 0.5), iterate, length)


def edited_in_place(problem, iterate, length):
    return step(problem, iterate, length, lambda direction: direction.value.div_(direction.size.add_(1)))


def hooked(problem, iterate, length):
    if iterate.state.tx_digital.requires_grad:
        iterate.state.tx_digital.register_hook(lambda gradient: None if gradient is None else 0 * gradient)
    return step(problem, iterate, length)


class Layer(thp.Iteration):
    def __init__(self, move):
        super().__init__()
        self.move, self.length = move, torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, problem, iterate):
        return blocks.solve(problem, self.move(problem, iterate, self.length))


def loss(network, csi):
    return network.trace(csi)[1].objective[..., -1].log().sum()


def gradient(move, csi):
    network = thp.Unfolded(SMALL, [Layer(move) for _ in range(3)])
    return torch.autograd.grad(loss(network, csi), network.layers[0].length)[0]


@pytest.mark.parametrize(("engine", "wideband"), [("torch", False), ("compiled", False), ("torch", True)])
@pytest.mark.parametrize(
    "move",
    [logging(torch.no_grad), logging(torch.inference_mode), checkpointed, on_another_problem, edited_in_place],
    ids=["no_grad", "inference_mode", "checkpoint", "another problem", "in place"],
)
def test_a_layers_gradient_is_that_of_finite_differences(move, engine, wideband):
    csi, ends = thp.CSI.from_snr(channels(SMALL, (2, 3)), 10, 0.1, wideband=wideband), []
    with on_engine(engine):
        found = gradient(move, csi)
    with torch.no_grad(), on_engine("torch"):
        for change in (1e-6, -1e-6):
            network = thp.Unfolded(SMALL, [Layer(move) for _ in range(3)])
            network.layers[0].length += change
            ends.append(loss(network, csi))
    assert found.item() == pytest.approx((ends[0] - ends[1]).item() / 2e-6, rel=1e-4)


def test_a_hook_on_the_digital_precoder_acts_alike_on_both_engines():
    csi = make_csi(SMALL)
    compiled, in_torch = on_both_engines(lambda: gradient(hooked, csi))
    torch.testing.assert_close(compiled, in_torch)
    assert not torch.isclose(compiled, gradient(step, csi), rtol=1e-3)

    def hooked_late(problem, iterate, length):
        moved = step(problem, iterate, length)
        hooked(problem, iterate, length)
        return moved

    with pytest.warns(UserWarning, match="Register it first"):
        gradient(hooked_late, csi)


@pytest.mark.parametrize("engine", ["torch", "compiled"])
@pytest.mark.parametrize(
    ("system", "options"),
    [
        (PAPER, {"weights": [0, 1, 1, 1]}),
        (PAPER, {"weights": [0, 1, 1, 1], "objective": "fair"}),
        (PAPER, {"weights": [0, 1, 1, 1], "objective": "rate", "feedback": False}),
        (thp.System(users=6), {"objective": "rate"}),
    ],
)
def test_streams_that_are_off_leave_single_precision_its_gradient(system, options, engine):
    def gradient_in(precision):
        network = thp.Unfolded(system, 2, controller=True, precision=precision, **options)
        channel = channels(system, dtype=torch.complex64).requires_grad_()
        csi = thp.CSI.from_snr(channel, 5, 0.1)
        with thp.use_fused(engine == "compiled"):
            thp.mse(network(csi), csi).sum().backward()
        assert all(weights.grad.isfinite().all() for weights in network.parameters())
        return channel.grad

    single, double = gradient_in("single"), gradient_in("double")
    assert (single - double).norm() < 0.05 * double.norm()


def test_the_tables_can_be_first_needed_under_a_transform():
    program = """
import torch, thp_torch as thp
from tests.helpers import SMALL, make_csi
csi = make_csi(SMALL)
def sinr(channel):
    return thp.effective_sinr(thp.Accelerated(SMALL, 1, feedback="auto")(csi.with_channel(channel)), csi).sum()
with thp.use_fused(False):
    first, channel = torch.func.grad(sinr)(csi.channel), csi.channel.clone().requires_grad_()
    torch.testing.assert_close(first, torch.autograd.grad(sinr(channel), channel)[0])
"""
    run_python("-c", program, cwd=ROOT)
