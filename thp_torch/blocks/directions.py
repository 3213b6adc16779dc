"""Directions in which P, F and T lower J, with W and U following at their best.

Each is minus the gradient, scaled by the curvature of the noise term alone, and belongs to the iterate's last solve.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.iterate import CompiledSolution, Iterate, solution_of, solved
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import per_sample
from thp_torch.blocks.step_sizes import DIRECTION_STEPS, Steps
from thp_torch.support.linalg import solve
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import diagonal, energy, identity_like

UNTRAINED = Steps()
P, F, T = range(3)


class Direction(NamedTuple):
    """`value` is shaped like its matrix. `size` broadcasts against it: one for each user's P, or each RF chain."""

    value: Tensor
    size: Tensor


def rx_digital_direction(problem: Problem, iterate: Iterate, steps: Steps = UNTRAINED) -> Direction:
    """ΔP = g Fᴴ / N_d, stretched by `steps.rotation` along the rotations of a user's streams, where J is flat.

    Its size is ‖ΔP‖ / ‖P‖.
    """
    iterate = solved(problem, iterate)
    if found := _compiled(problem, iterate, steps, P):
        return found
    digital, analog = iterate.state.rx_digital, iterate.state.rx_analog
    norm2 = energy(digital)[..., None, None] + tiny(digital)
    direction = solution_of(problem, iterate).negative_gradient @ analog.mH / problem.chain_energy[:, None, None]
    rotation = direction @ digital.mH
    direction = direction + (rotation - rotation.mH) @ digital * (per_sample(steps.rotation, norm2) / norm2)
    return Direction(direction, (energy(direction)[..., None, None] / norm2 + tiny(direction)).sqrt())


def rx_analog_direction(problem: Problem, iterate: Iterate, steps: Steps = UNTRAINED) -> Direction:
    """The angles of ΔF = (PᴴP + εI)⁻¹ Pᴴ g, with ε set by `steps.loading_f` and subcarriers weighted by ‖B‖².

    Its size is the root mean square angle of each RF chain.
    """
    iterate = solved(problem, iterate)
    if found := _compiled(problem, iterate, steps, F):
        return found
    solution, system = solution_of(problem, iterate), problem.system
    digital, power = solution.state.rx_digital, solution.power
    adjoint = digital.mH
    gram, descent = _band_mean(adjoint @ digital, power), _band_mean(adjoint @ solution.negative_gradient, power)
    mean = diagonal(gram).sum(-1) / problem.counts(system.user_chains)
    angle = (solve(gram, descent, per_sample(steps.loading_f, mean) * mean) * solution.state.rx_analog.conj()).imag
    antennas = problem.counts(system.user_antennas)[:, None, None]
    return Direction(angle, (angle.square().sum(-1, keepdim=True) / antennas + tiny(angle)).sqrt())


def tx_analog_direction(problem: Problem, iterate: Iterate, steps: Steps = UNTRAINED) -> Direction:
    """The angles of ΔT = (GᴴR / c − B) Wᴴ (WWᴴ + εI)⁻¹, with ε set by `steps.loading_t` and subcarriers weighted by c.

    It is stretched by `steps.in_span` along the moves that stay in the span of T, since W absorbs those at no cost.
    Its size is the root mean square angle of each RF chain.
    """
    iterate = solved(problem, iterate)
    if found := _compiled(problem, iterate, steps, T):
        return found
    solution = solution_of(problem, iterate)
    analog, digital, reduced = solution.state.tx_analog, solution.state.tx_digital, solution.reduced
    gram, conjugate = _band_mean(digital @ digital.mH, reduced.noise), reduced.adjoint.mT
    mean = diagonal(gram).mean(-1)
    loading = per_sample(steps.loading_t, mean) * mean
    # From here on the large matrices are conjugated, which spares torch a copy of each.
    towards = _band_mean(
        reduced.channels.mT @ (solution.weighted_residual * reduced.noise.reciprocal()).conj(), reduced.noise
    )
    if problem.wiring is None:  # this is ΔT + T, and T itself adds nothing to the angles
        inverse = solve(gram, identity_like(gram), loading)
        change = (towards + loading[..., None, None] * conjugate) @ inverse.mT
    else:  # an antenna cannot follow the chains that it is not wired to, so each chain moves alone
        change = (towards - conjugate @ gram.mT) / (diagonal(gram) + loading[..., None] + tiny(gram))[..., None, :]
    angle = -(change * analog).imag
    inside = reduced.whitener.mH @ reduced.whitener @ (reduced.adjoint @ (analog * angle))
    angle = angle + per_sample(steps.in_span, angle) * (analog @ inside * conjugate).real
    antennas = angle.shape[-2] if problem.wiring is None else problem.wiring.sum(0)
    return Direction(angle, (angle.square().sum(-2, keepdim=True) / antennas + tiny(angle)).sqrt())


def _compiled(problem: Problem, iterate: Iterate, steps: Steps, block: int) -> Direction | None:
    """The direction of P, F or T, if the last solve was compiled and the kernel takes these steps."""
    solution, numbers = iterate.solution, [getattr(steps, name) for name in DIRECTION_STEPS]
    if not isinstance(solution, CompiledSolution) or solution.blocks is not problem.compiled:
        return None
    waiting = solution.unclaimed
    # The kernel gives all three at once. The others are good for the very same steps, unless those have been changed.
    stamp = [torch.is_grad_enabled(), *(x._version for x in numbers if isinstance(x, Tensor) and not x.is_inference())]
    if block not in waiting or waiting["steps"] is not steps or waiting["stamp"] != stamp:
        waiting.clear()
        waiting.update(enumerate(solution.blocks.directions(solution, steps) or ()))
        waiting.update(steps=steps, stamp=stamp)
    return waiting.pop(block, None)


def _band_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over the subcarriers, which are axis 1."""
    if values.shape[1] == 1:
        return values
    return (values * (weights / weights.sum(1, keepdim=True))).sum(1, keepdim=True)


def turn(phases: Tensor, angle: Tensor | float) -> Tensor:
    """X ∘ the phase of (1 + j · angle): a turn by arctan(angle). Zeros, which are padding or not wired, stay zero."""
    tangent = torch.as_tensor(angle, dtype=phases.real.dtype, device=phases.device)
    cosine = (1 + tangent * tangent).rsqrt()
    return phases * torch.complex(cosine, tangent * cosine)
