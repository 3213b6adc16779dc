"""The controller: a small network that fits a layer's steps to how each sample's run is going.

Its 11 inputs have no unit, and do not depend on the system's sizes. For each of P, F and T they are the cosine between
direction and velocity, and the logarithm of the direction's size. The others are the log-MSE feature, the ratios of J
to its last and to its best value, whether the array is sub-connected, and a constant. It has 7 outputs for each of the
three matrices. Three are factors on the step, the momentum and the damping. The other four adjust the step and the
momentum of each user or RF chain, by how far its own cosine and size are from those of the whole matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.directions import Direction
from thp_torch.blocks.iterate import Iterate
from thp_torch.blocks.problem import Problem
from thp_torch.support.tensors import energy

INPUTS = 11
HIDDEN = 16
BLOCK_OUTPUTS = 7
ROW_FEATURES = 3
# Adam moves every weight at one rate. These scales make the controller learn more slowly than the table.
INPUT_SCALE = 0.25
OUTPUT_SCALE = 0.06
LEAST_SIZE2 = 1e-8
SIZE_SCALE = 0.2
PROGRESS_SCALE = 20.0
LEAST_OVERLAP = 1e-28  # a direction that is only rounding error, as for one antenna's F, gets a cosine of 0


class Factors(NamedTuple):
    """The factors on one matrix's step, momentum and damping. Each broadcasts against the size of its Direction."""

    step: Tensor
    momentum: Tensor
    damping: Tensor


class Observation(NamedTuple):
    """What the controller sees of one matrix."""

    whole: Tensor  # the cosine between its direction and its velocity, and its log size: [samples, 2]
    by_row: Tensor  # a 1, and each user's or RF chain's offsets from those two: [samples, ROW_FEATURES, rows]


def first_weights(generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The initial weights of the hidden and the output layer. The latter are zero, so every factor begins at 1."""
    hidden = torch.randn(HIDDEN, INPUTS, generator=generator, device=generator.device) * (0.4 / INPUT_SCALE)
    return hidden, torch.zeros(3 * BLOCK_OUTPUTS, HIDDEN)


def factors(
    problem: Problem, iterate: Iterate, directions: Sequence[Direction], hidden: Tensor, output: Tensor
) -> list[Factors]:
    """The `Factors` for each of the `directions`: those of P, and then of F and T unless the design is digital."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and not problem.training):
        system = problem.system
        rows = (system.users * problem.channel.shape[1], sum(system.user_chains), system.tx_chains)
        seen = [_observe(*block) for block in zip(directions, iterate.velocity, rows, strict=False)]
        inputs = _inputs(problem, iterate, [each.whole for each in seen])
    sums = (hidden.to(inputs.dtype) @ inputs[..., None]) * INPUT_SCALE
    activations = sums * (1 + sums.square()).rsqrt()
    outputs = (output.to(inputs.dtype) @ activations) * OUTPUT_SCALE
    blocks = outputs.split(BLOCK_OUTPUTS, 1)
    return [_factors_of(*each) for each in zip(blocks, seen, directions, strict=False)]


def _factors_of(outputs: Tensor, seen: Observation, direction: Direction) -> Factors:
    """From one matrix's outputs [samples, BLOCK_OUTPUTS, 1]. The last of them is for the damping."""
    coefficients = outputs[:, :-1].view(-1, 2, ROW_FEATURES)  # for the step, and for the momentum
    step_and_momentum = _positive(coefficients @ seen.by_row).view(-1, 2, *direction.size.shape[1:])
    damping = _positive(outputs[:, -1]).view(-1, *[1] * (direction.size.ndim - 1))
    return Factors(step_and_momentum[:, 0], step_and_momentum[:, 1], damping)


def strength(problem: Problem) -> Tensor:
    """[samples]: the log of the users' mean SNR, mapped to about ±1. The learned initialisation depends on it."""
    snr = energy(problem.channel).mean((1, 2)) / problem.system.total_streams
    return (torch.log1p(snr) / 6 - 1).clamp(max=1.5)


def _observe(direction: Direction, velocity: Tensor | float, rows: int) -> Observation:
    """What the controller sees of one matrix, which has this number of users or RF chains."""
    value = direction.value
    if not isinstance(velocity, Tensor):
        velocity = torch.zeros_like(value)
    within_row = [axis for axis in (-2, -1) if direction.size.shape[axis] == 1]
    pairs = ((value, velocity), (value, value), (velocity, velocity))
    products = torch.stack([(a * b.conj()).real.sum(within_row) for a, b in pairs]).flatten(2)
    dot, new, old = torch.cat([products.sum(-1, keepdim=True), products], -1)  # the whole matrix, and then each row
    cosines = dot / (new * old + LEAST_OVERLAP).sqrt()  # the derivative of rsqrt would overflow in single precision
    whole_cosine = cosines[:, :1]
    size2 = direction.size.flatten(1).square() + LEAST_SIZE2
    mean_size2 = (size2 - LEAST_SIZE2).sum(-1, keepdim=True) / rows + LEAST_SIZE2
    log_size = SIZE_SCALE * mean_size2.log() + 1
    cosine_offsets = cosines[:, 1:] - whole_cosine
    size_offsets = (size2 - mean_size2) / (size2 + mean_size2)
    return Observation(
        whole=torch.cat([whole_cosine, log_size], -1),
        by_row=torch.stack([torch.ones_like(size2), cosine_offsets, size_offsets], 1),
    )


def _inputs(problem: Problem, iterate: Iterate, blocks: list[Tensor]) -> Tensor:
    """What the controller sees, [samples, INPUTS]: each block's features, the log MSE, and its recent progress."""
    score = iterate.state.score
    last_and_best = torch.stack(iterate.earlier or (score, score), -1)
    progress = torch.asinh(PROGRESS_SCALE * (score[:, None] / last_and_best).log()) / 2
    absent = [torch.zeros_like(blocks[0])] * (3 - len(blocks))  # F and T, in a digital design
    is_sub_connected = problem.wiring is not None
    constants = score.new_tensor([is_sub_connected, 1]).expand(score.shape[0], -1)
    return torch.cat([*blocks, *absent, iterate.state.log_mse_feature[:, None], progress, constants], -1)


def _positive(x: Tensor) -> Tensor:
    """exp(asinh x): 1 at 0, and x and −x give reciprocals."""
    return x + (1 + x.square()).sqrt()
