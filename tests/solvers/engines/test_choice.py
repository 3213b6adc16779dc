"""One function chooses the engine, says why, and the choice changes neither a design nor its gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch
from torch.autograd import forward_ad

import thp_torch as thp
from tests.helpers import PAPER, SMALL, assert_same_design, channels, make_csi, on_engine, quick
from thp_torch.learning.clipping import clipped_loss
from thp_torch.solvers.engines import lists, select
from thp_torch.solvers.engines.task import Task
from thp_torch.solvers.loop import Plan


class EmptyLayer(thp.AcceleratedIteration):
    pass


class EmptyNetwork(thp.Unfolded):
    pass


def test_an_option_that_no_kernel_knows_is_declined():
    @dataclass(frozen=True)
    class TiltedSystem(thp.System):
        tilt: float = 0.0

    defaults = Plan._field_defaults | {"dither": 0.0}
    DitheredPlan = NamedTuple("DitheredPlan", [(name, object) for name in (*Plan._fields, "dither")])
    DitheredPlan._field_defaults = defaults
    method, csi = quick("accelerated", PAPER), make_csi(PAPER)

    def choice(system=PAPER, dither=0.0):
        request = method.validate_call(csi, None, None, None, None)._replace(system=system)
        engine, reason = select.choose(Task(request, DitheredPlan(*method.plan(), dither)), lists.DESIGN)
        return engine.name, reason

    assert choice() == choice(TiltedSystem()) == ("compiled", None)
    for (name, reason), option in [(choice(dither=0.1), "dither"), (choice(TiltedSystem(tilt=3)), "tilt")]:
        assert name == "torch"
        assert f"do not know the option `{option}`" in reason


def with_hook(network):
    network.layers[1].register_forward_hook(lambda *_: None)
    return network


def with_weights_of_another_shape(network):
    weights = network.layers[0].weights
    weights.data = weights.data.T  # the same tensor and the same address as before
    return network


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: thp.Unfolded(SMALL, [EmptyLayer(), EmptyLayer()]), "layer 0 is EmptyLayer"),
        (lambda: with_hook(thp.Unfolded(SMALL, 2)), "layer 1 has a hook"),
        (lambda: thp.Unfolded(SMALL, [thp.AcceleratedIteration(), thp.BCDIteration()]), "mixed kinds"),
    ],
)
def test_the_reason_names_what_keeps_a_network_from_the_whole_compiled_run(make, words):
    name, reason = make().requires_grad_(False).engine(make_csi(SMALL))
    assert name == "blockwise"
    assert words in reason


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_hook(thp.Unfolded(SMALL, 2, iteration="bcd")), "phase sweeps"),
        (lambda: thp.precoder("zf", SMALL), "no compiled implementation"),
        (lambda: thp.precoder("wmmse", SMALL), "no compiled implementation"),
    ],
)
def test_the_reason_names_what_keeps_a_precoder_in_torch(make, words):
    method, csi = make().requires_grad_(False), make_csi(SMALL)
    name, reason = method.engine(csi)
    assert name == "torch"
    assert words in reason
    with pytest.raises(AssertionError), on_engine("compiled"):  # no kernel runs, though all may
        method(csi)


@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of 48 subcarriers")
def test_the_engine_that_is_named_is_the_one_that_runs(name):
    method, csi = quick(name, SMALL), make_csi(SMALL)
    if method.engine(csi).name == "compiled":
        with on_engine("compiled"):
            method(csi.with_hints(engine="compiled"))
    with thp.use_fused(False):
        assert method.engine(csi).name == "torch"


def test_gradients_choose_the_engine():
    csi = make_csi(SMALL)
    assert "a gradient is wanted" in thp.Unfolded(SMALL, 3).engine(csi).reason
    assert thp.Unfolded(SMALL, 3, backprop_iterations=1).engine(csi).name == "truncated"
    with pytest.raises(RuntimeError, match="a gradient is wanted"):
        thp.Unfolded(SMALL, 3)(csi.with_hints(engine="compiled"))


def test_weights_are_checked_again_at_every_call():
    network, csi = thp.Unfolded(SMALL, 2).requires_grad_(False), make_csi(SMALL)
    with on_engine("compiled"):
        network(csi)
    assert "built-in shapes" in with_weights_of_another_shape(network).engine(csi).reason


def as_subclassed_layers(network):
    for layer in network.layers:
        layer.__class__ = EmptyLayer
    return network


def as_subclassed_network(network):
    network.__class__ = EmptyNetwork
    return network


@pytest.mark.parametrize(
    ("change", "clip"),
    [
        (as_subclassed_layers, 1.5),
        (as_subclassed_network, 1.5),
        (as_subclassed_layers, torch.inf),
        (with_hook, torch.inf),
    ],
)
def test_code_that_does_nothing_leaves_the_training_gradient(change, clip):
    csi = make_csi(PAPER, 6)

    def gradient(network):
        def loss(outcome):
            return thp.mse(outcome.design, csi).sum(-1).log().mean() + 0.1 * outcome.objectives.log().mean()

        return torch.autograd.grad(clipped_loss(network, csi, loss, clip), list(network.parameters()))

    built_in, changed = (thp.precoder("unfolded-fast", PAPER).double() for _ in range(2))
    torch.testing.assert_close(gradient(change(changed)), gradient(built_in), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("tail", [0, 3])
def test_truncation_keeps_the_design_of_layers_with_nothing_learned(tail):
    h = channels(PAPER, 16)
    whole, truncated = (
        thp.Unfolded(PAPER, [thp.AcceleratedIteration() for _ in range(40)], backprop_iterations=count)
        for count in (None, tail)
    )
    assert (whole.trace(thp.CSI.from_snr(h, 30))[1].objective.diff() > 0).any()  # so some steps were shortened
    design = truncated(thp.CSI.from_snr(h.clone().requires_grad_(), 30))
    assert_same_design(design.detach(), whole(thp.CSI.from_snr(h, 30)), 1e-6)


@pytest.mark.parametrize("name", ["unfolded-fast", "accelerated", "bcd"])
def test_forward_and_backward_mode_agree_under_truncation(name):
    method, h, direction = quick(name, SMALL, backprop_iterations=2), channels(SMALL), channels(SMALL, seed=1)

    def loss(h):
        csi = thp.CSI.from_snr(h, 10, 0.1)
        return thp.mse(method(csi), csi).sum()

    with forward_ad.dual_level():
        forward = forward_ad.unpack_dual(loss(forward_ad.make_dual(h, direction))).tangent
    (gradient,) = torch.autograd.grad(loss(h.requires_grad_()), h)
    torch.testing.assert_close(forward, (gradient.conj() * direction).real.sum())


@pytest.mark.parametrize("name", ["unfolded-fast", "unfolded-rate", "unfolded-bcd"])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_gives_the_batchs_designs_and_each_samples_gradient(name):
    network, h = thp.precoder(name, SMALL).requires_grad_(False), channels(SMALL, 3)

    def loss(h):
        csi = thp.CSI.from_snr(h, 10, 0.1)
        return thp.mse(network(csi), csi).sum(-1)

    torch.testing.assert_close(torch.func.vmap(loss)(h), loss(h))
    each = torch.func.vmap(torch.func.grad(loss))(h)
    torch.testing.assert_close(each, torch.autograd.grad(loss(h.requires_grad_()).sum(), h)[0])


def test_a_new_controller_ignores_the_default_device():
    with torch.device("meta"):
        assert thp.AcceleratedIteration(controller=True).control_hidden.is_meta


def test_a_subclass_may_still_override_a_method_by_its_earlier_name():
    class Counting(thp.Accelerated):
        calls = 0

        def serve(self, request):
            self.calls += 1
            return super().serve(request)

    method, csi = Counting(SMALL, 3), make_csi(SMALL)
    assert_same_design(method(csi), thp.Accelerated(SMALL, 3)(csi))
    assert method.calls == 1
