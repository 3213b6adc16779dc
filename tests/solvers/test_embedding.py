"""Precoders inside other people's models: gradients, and the habits of torch modules."""

import copy
import pickle

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, assert_same_design, channels, generator, make_csi, quick


def assert_gradient_matches_differences(loss, inputs):
    gradients = torch.autograd.grad(loss(), inputs)
    for tensor, gradient in zip(inputs, gradients, strict=True):
        direction, step, values = torch.randn_like(tensor), 1e-8, []
        for sign in (1, -2, 1):
            tensor.data += sign * step * direction
            with torch.no_grad():
                values.append(loss().item())
        assert (gradient.conj() * direction).real.sum().item() == pytest.approx(
            (values[0] - values[1]) / (2 * step), rel=1e-3, abs=2e-5
        )


@pytest.mark.parametrize("metric", ["mse", "ser"])
@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_gradients_agree_with_finite_differences(name, metric):
    truth = channels(UNEQUAL, 2)
    estimate = (truth + 0.1 * torch.randn_like(truth)).requires_grad_()
    power, noise, error = (
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([8.0, 30.0], [1.0, 0.7, 1.2], 0.15)
    )
    method = quick(name, UNEQUAL).double().requires_grad_(True)

    def loss():
        csi = thp.CSI(estimate, power, noise, error)
        design, actual = method(csi), csi.with_channel(truth, error_std=0)
        return (
            thp.mse(design, actual).sum()
            if metric == "mse"
            else thp.SERProxyLoss(UNEQUAL, 16)(design, actual, generator())
        )

    assert_gradient_matches_differences(loss, [estimate, power, noise, error, *list(method.parameters())[:2]])


def test_gradients_pass_through_a_wideband_design_and_soft_bits():
    h, bits = channels(SMALL, (1, 3)).requires_grad_(), torch.randint(2, (1, 3, 4, 32))

    def loss():
        csi = thp.CSI.from_snr(h, 10, 0.1, wideband=True)
        design = quick("unfolded", SMALL)(csi)
        received = thp.propagate(csi, thp.Transmitter()(design, thp.QAM(16).map_bits(bits, h.dtype)), generator())
        return thp.achievable_rate(
            thp.Demapper(16)(thp.Receiver()(design, received), *thp.equivalent_channel(design, csi)), bits
        ).sum()

    assert_gradient_matches_differences(loss, [h])


def test_truncated_backward_keeps_the_design_and_bounds_the_memory():
    h = channels(SMALL, 2).requires_grad_()
    csi = thp.CSI.from_snr(h, 5, 0.1)

    def run(iterations, tail):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()) or t, lambda t: t):
            design, history = thp.BCD(SMALL, iterations, backprop_iterations=tail).trace(csi)
        assert history.objective.shape == (2, iterations + 1)
        return design, sum(saved), torch.autograd.grad(thp.mse(design, csi).sum(), h)[0]

    (full, full_memory, _), (short, memory, _), (long, long_memory, truncated) = (
        run(60, None),
        run(60, 3),
        run(5000, 3),
    )
    assert_same_design(full.detach(), short.detach(), 1e-7)
    assert memory == long_memory < full_memory / 10
    # At the optimum the MSE's gradient is that with the design held fixed.
    torch.testing.assert_close(
        truncated, torch.autograd.grad(thp.mse(long.detach(), csi).sum(), h)[0], atol=2e-3, rtol=0
    )


@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_modules_copy_pickle_and_convert(name):
    csi, method = make_csi(SMALL), quick(name, SMALL)
    expected = method(csi)
    for other in (copy.deepcopy(method), pickle.loads(pickle.dumps(method)), copy.deepcopy(method).to("cpu").double()):
        assert_same_design(other(csi), expected)
    with torch.inference_mode():
        assert_same_design(method(csi), expected)


@pytest.mark.filterwarnings("ignore:This state_dict adds")
def test_state_dict_carries_a_network_to_another_system():
    fresh = thp.Unfolded(UNEQUAL, 16, balance=True).requires_grad_(False)
    fresh.load_state_dict(thp.precoder("unfolded-ser", SMALL).state_dict())
    csi = make_csi(UNEQUAL)
    assert_same_design(fresh(csi), quick("unfolded-ser", UNEQUAL)(csi))


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.filterwarnings("ignore:Dynamo does not know how to trace")
def test_a_model_around_a_frozen_precoder_compiles(gradients):
    gain, precoder, h = (
        torch.nn.Parameter(torch.ones(6)),
        quick("unfolded", SMALL),
        channels(SMALL, dtype=torch.complex64),
    )

    def model(h):
        csi = thp.CSI.from_snr(h * gain, 10, 0.1)
        return thp.mse(precoder(csi), csi.with_channel(h)).mean()

    with torch.set_grad_enabled(gradients):
        compiled, eager = torch.compile(model, backend="aot_eager")(h), model(h)
    torch.testing.assert_close(compiled, eager)
    if gradients:
        torch.testing.assert_close(torch.autograd.grad(compiled, gain), torch.autograd.grad(eager, gain))


def test_designs_and_csi_are_indexed_moved_and_detached():
    csi = thp.CSI.from_snr(channels(SMALL, (2, 3)).requires_grad_(), torch.rand(2, 3), 0.1)
    design = quick("bcd", SMALL)(csi)
    errors = thp.mse(design, csi)
    for index in (1, (slice(None), 2), (..., 0), torch.tensor([True, False])):
        batch_index = (*index, slice(None)) if isinstance(index, tuple) else index
        torch.testing.assert_close(thp.mse(design[index], csi[index]), errors[batch_index])
    single = thp.mse(design.to(torch.complex64).detach(), csi.to("cpu", torch.complex64).detach())
    assert (single.dtype, single.requires_grad, errors.requires_grad) == (torch.float32, False, True)
    with pytest.raises(IndexError):
        design[0, 0, 0]
