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
from thp_torch.support.modules import may_be_recomputed
from thp_torch.support.precision import tiny
from thp_torch.support.tensors import diagonal, energy, identity_like

UNTRAINED = Steps()
P, F, T = range(3)


class Direction(NamedTuple):
    """A descent direction of J in P, F or T, with its size.

    Attributes:
        value: shaped like its matrix. For P it is a complex change, and for F and T a real angle in radians.
        size: real, and broadcasts against `value`. For P it is the norm of each user's change over that of its P, [S,
            K, users, 1, 1]. For F and T it is the root mean square angle of each RF chain, [S, 1, users, rx_chains, 1]
            and [S, 1, 1, tx_chains].

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> value, size = thp.blocks.tx_analog_direction(problem, iterate)
    >>> (value / (1 + size)).shape
    torch.Size([3, 1, 32, 8])
    """

    value: Tensor
    size: Tensor


def rx_digital_direction(problem: Problem, iterate: Iterate, steps: Steps = UNTRAINED) -> Direction:
    r"""The `Direction` of each user's digital filter P. Add a multiple of its value to P.

    .. math::

        \Delta P = g \, F^H / \text{rx\_antennas}

    g is minus the gradient of J in the user's combiner X = PF, over ‖TW‖². The direction is then stretched by
    `steps.rotation` along the rotations among the user's streams, where J is nearly flat.

    Shapes: the value is [S, K, users, streams, rx_chains]. The size is ‖ΔP‖ / ‖P‖ for each user, [S, K, users, 1, 1].

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.rx_digital_direction(problem, iterate).size.shape
    torch.Size([3, 1, 4, 1, 1])
    """
    iterate = solved(problem, iterate)
    compiled = _compiled(problem, iterate, steps, P)
    if compiled is not None:
        return compiled
    digital = iterate.state.rx_digital
    analog = iterate.state.rx_analog
    norm2 = energy(digital)[..., None, None] + tiny(digital)
    direction = solution_of(problem, iterate).negative_gradient @ analog.mH / problem.chain_energy[:, None, None]
    rotation = direction @ digital.mH
    stretch = per_sample(steps.rotation, norm2) / norm2
    direction = direction + (rotation - rotation.mH) @ digital * stretch
    size = (energy(direction)[..., None, None] / norm2 + tiny(direction)).sqrt()
    return _editable(direction, size)


def rx_analog_direction(problem: Problem, iterate: Iterate, steps: Steps = UNTRAINED) -> Direction:
    r"""The `Direction` of each user's analog combiner F, as angles for `turn`.

    .. math::

        \Delta F = (P^H P + \varepsilon I)^{-1} P^H g, \qquad \text{angle} = \operatorname{Im}(\Delta F \circ F^*)

    g is minus the gradient of J in the user's combiner X = PF, over ‖TW‖², and `steps.loading_f` sets ε. Subcarriers
    are weighted by ‖TW‖².

    Shapes: the value is [S, 1, users, rx_chains, rx_antennas]. The size is the root mean square angle of each RF chain,
    [S, 1, users, rx_chains, 1].

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.rx_analog_direction(problem, iterate).size.shape
    torch.Size([3, 1, 4, 2, 1])
    """
    iterate = solved(problem, iterate)
    compiled = _compiled(problem, iterate, steps, F)
    if compiled is not None:
        return compiled
    solution = solution_of(problem, iterate)
    system = problem.system
    digital = solution.state.rx_digital
    power = solution.power
    adjoint = digital.mH
    gram = _band_mean(adjoint @ digital, power)
    descent = _band_mean(adjoint @ solution.negative_gradient, power)
    mean = diagonal(gram).sum(-1) / problem.counts(system.user_chains)
    change = solve(gram, descent, per_sample(steps.loading_f, mean) * mean)
    angle = (change * solution.state.rx_analog.conj()).imag
    antennas = problem.counts(system.user_antennas)[:, None, None]
    size = (angle.square().sum(-1, keepdim=True) / antennas + tiny(angle)).sqrt()
    return _editable(angle, size)


def tx_analog_direction(problem: Problem, iterate: Iterate, steps: Steps = UNTRAINED) -> Direction:
    r"""The `Direction` of the analog precoder T, as angles for `turn`.

    .. math::

        \Delta T = (G^H R / c - T W) \, W^H (W W^H + \varepsilon I)^{-1}, \qquad
        \text{angle} = \operatorname{Im}(\Delta T \circ T^*)

    R = U − GTW is the interference that is left, c = ‖X‖², and `steps.loading_t` sets ε. Subcarriers are weighted by c.
    The direction is then stretched by `steps.in_span` along the moves that stay in the span of T, since W absorbs those
    at no cost.

    Shapes: the value is [S, 1, tx_antennas, tx_chains]. The size is the root mean square angle of each RF chain, [S, 1,
    1, tx_chains].

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> thp.blocks.tx_analog_direction(problem, iterate).size.shape
    torch.Size([3, 1, 1, 8])
    """
    iterate = solved(problem, iterate)
    compiled = _compiled(problem, iterate, steps, T)
    if compiled is not None:
        return compiled
    solution = solution_of(problem, iterate)
    analog = solution.state.tx_analog
    digital = solution.state.tx_digital
    reduced = solution.reduced
    gram = _band_mean(digital @ digital.mH, reduced.noise)
    conjugate = reduced.adjoint.mT
    mean = diagonal(gram).mean(-1)
    loading = per_sample(steps.loading_t, mean) * mean
    # From here on the large matrices are conjugated, which spares torch a copy of each.
    residual = (solution.weighted_residual * reduced.noise.reciprocal()).conj()
    towards = _band_mean(reduced.channels.mT @ residual, reduced.noise)
    if problem.wiring is None:  # this is ΔT + T, and T itself adds nothing to the angles
        inverse = solve(gram, identity_like(gram), loading)
        change = (towards + loading[..., None, None] * conjugate) @ inverse.mT
    else:  # an antenna cannot follow the chains that it is not wired to, so each chain moves alone
        curvature = diagonal(gram) + loading[..., None] + tiny(gram)
        change = (towards - conjugate @ gram.mT) / curvature[..., None, :]
    angle = -(change * analog).imag
    inside = reduced.whitener.mH @ reduced.whitener @ (reduced.adjoint @ (analog * angle))
    angle = angle + per_sample(steps.in_span, angle) * (analog @ inside * conjugate).real
    antennas = angle.shape[-2] if problem.wiring is None else problem.wiring.sum(0)
    size = (angle.square().sum(-2, keepdim=True) / antennas + tiny(angle)).sqrt()
    return _editable(angle, size)


def _compiled(problem: Problem, iterate: Iterate, steps: Steps, block: int) -> Direction | None:
    """The direction of P, F or T, if the last solve was compiled and the kernel takes these steps."""
    solution = iterate.solution
    numbers = [getattr(steps, name) for name in DIRECTION_STEPS]
    if not isinstance(solution, CompiledSolution) or solution.is_hooked:
        return None
    waiting = solution.unclaimed
    # The kernel gives all three directions at once. The other two are kept for later calls with the same steps.
    versions = [number._version for number in numbers if isinstance(number, Tensor) and not number.is_inference()]
    stamp = [torch.is_grad_enabled(), *versions]
    is_waiting = block in waiting and waiting["steps"] is steps and waiting["stamp"] == stamp
    if not is_waiting or may_be_recomputed():
        waiting.clear()
        waiting.update(enumerate(problem.compiled.directions(solution, steps) or ()))
        waiting.update(steps=steps, stamp=stamp)
    return _editable(*waiting.pop(block)) if block in waiting else None


def _editable(value: Tensor, size: Tensor) -> Direction:
    """A Direction that a layer may change in place: the backward pass keeps the originals."""
    return Direction(*(part.clone() if part.requires_grad else part for part in (value, size)))


def _band_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over the subcarriers, which are axis 1."""
    if values.shape[1] == 1:
        return values
    return (values * (weights / weights.sum(1, keepdim=True))).sum(1, keepdim=True)


def turn(phases: Tensor, angle: Tensor | float) -> Tensor:
    r"""Rotate each phase by the arctangent of its angle, so that even a long step stays below 90°.

    .. math::

        X \circ \frac{1 + j \cdot \text{angle}}{\sqrt{1 + \text{angle}^2}}

    `angle` is real, and broadcasts against `phases`. Zeros, which are padding or not wired, stay zero.

    >>> import torch
    >>> import thp_torch as thp
    >>> thp.blocks.turn(torch.tensor(1 + 0j), 1.0)
    tensor(0.7071+0.7071j)
    """
    tangent = torch.as_tensor(angle, dtype=phases.real.dtype, device=phases.device)
    cosine = (1 + tangent * tangent).rsqrt()
    return phases * torch.complex(cosine, tangent * cosine)
