"""What a gradient costs, and how good the cheap ones are. Prints the tables of docs/speed.md and docs/pipelines.md.

python -m benchmarks.training [cost] [cheap_gradients]
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import thp_torch as thp
from benchmarks.common import PAPER, RAY, fresh, median_seconds, processor, run_parts
from examples.own_layer import ChainSteps
from thp_torch.learning.clipping import Outcome, clipped_loss
from thp_torch.learning.losses import EVERY_LAYER, mean_loss
from thp_torch.studies.report import table

NUDGE, STEP = 0.01, 0.03  # of the norm of a channel


def in_a_plain_loop(network: nn.Module, loss: str, csi: thp.CSI) -> None:
    with torch.enable_grad():
        mean_loss(loss, network(csi), csi, torch.Generator()).backward()


def in_the_trainer(network: nn.Module, loss: str, csi: thp.CSI) -> None:
    """The forward and the backward pass of `PrecoderTraining`, with its term for every layer and its clipping."""

    def total(outcome: Outcome) -> Tensor:
        assert outcome.objectives is not None
        every_layer = outcome.objectives[..., 1:].log().mean()
        return mean_loss(loss, outcome.design, csi, torch.Generator()) + EVERY_LAYER * every_layer

    with torch.enable_grad():
        clipped_loss(network, csi, total).backward(inputs=list(network.parameters()))


def cost() -> str:
    torch.set_num_threads(1)
    csi = thp.CSI.from_snr(fresh(thp.Scenario(), 32), 20, 0.1)
    networks = {
        "unfolded": (thp.precoder("unfolded", PAPER), "mse"),
        "unfolded-rate": (thp.precoder("unfolded-rate", PAPER), "rate"),
        "unfolded, linear": (thp.precoder("unfolded", PAPER, feedback=False), "mse"),
        "unfolded, single precision": (thp.precoder("unfolded", PAPER, precision="single"), "mse"),
        "13 layers of examples/own_layer.py": (thp.Unfolded(PAPER, [ChainSteps() for _ in range(13)]), "mse"),
    }
    loops = (in_a_plain_loop, in_the_trainer)
    calls: dict[str, Callable[[], object]] = {"design": partial(thp.precoder("unfolded", PAPER), csi)}
    calls |= {name + loop.__name__: partial(loop, *case, csi) for name, case in networks.items() for loop in loops}
    seconds = median_seconds(calls, 40)
    rows = {name: [f"{seconds[name + loop.__name__] / seconds['design']:.1f}" for loop in loops] for name in networks}
    title = f"Forward and backward at batch 32, over a compiled design ({seconds['design'] * 1e3:.1f} ms)"
    return f"{processor()}\n" + table(title, ["in a plain loop", "in the trainer"], rows)


def cheap_gradients() -> str:
    """Of each sample's log MSE on the true channel, in a noisy estimate of it."""
    draws, channel = torch.Generator().manual_seed(0), fresh(RAY, 256).to(torch.complex128)
    noise, nudge = (torch.randn(channel.shape, dtype=channel.dtype, generator=draws) for _ in range(2))
    truth, estimate = thp.CSI.from_snr(channel, 10), channel + 0.3 * noise

    def losses(estimate: Tensor, iterations: int | None = None) -> Tensor:
        network = thp.precoder("unfolded", PAPER, backprop_iterations=iterations).requires_grad_(False)
        return thp.mse(network(truth.with_channel(estimate, 0.3)), truth).sum(-1).log()

    @torch.enable_grad()
    def gradient(estimate: Tensor, iterations: int | None) -> Tensor:
        estimate = estimate.clone().requires_grad_()
        return torch.view_as_real(torch.autograd.grad(losses(estimate, iterations).sum(), estimate)[0]).flatten(1)

    exact, before, rows = gradient(estimate, None), losses(estimate), {}
    for iterations in (0, 1, 3, None):
        own, nudged = gradient(estimate, iterations), gradient(estimate + NUDGE * nudge, iterations)
        norms = own.norm(dim=1)
        step = torch.view_as_complex((own / norms[:, None]).view(*channel.shape, 2)) * channel[0].numel() ** 0.5
        rows["exact" if iterations is None else str(iterations)] = [
            f"{torch.cosine_similarity(own, exact).median():.2f}",
            f"{torch.cosine_similarity(own, nudged).median():.2f}",
            f"{norms.max() / norms.median():.1f}",
            f"{1 - (losses(estimate - STEP * step) - before).mean().exp():.0%}",
        ]
    columns = ["cosine with the exact", "with itself after a nudge", "largest norm over the median", "gain of a step"]
    return table("backprop_iterations", columns, rows)


if __name__ == "__main__":
    run_parts(__doc__, cost, cheap_gradients)
