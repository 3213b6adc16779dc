"""From a solver's state to a Design in the caller's units, and back."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from thp_torch.blocks.objective import Objective
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, beams, combiners, plain_streams, stream_channels
from thp_torch.blocks.steps import by_user
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.matrices import scaled_to_budget
from thp_torch.structure.fields import ANALOG_FIELDS
from thp_torch.structure.limits import LEAST_GAIN
from thp_torch.structure.streams import stack_streams
from thp_torch.support.precision import tiny, tolerances
from thp_torch.support.tensors import abs2, diagonal, identity_like, move

OVERFLOW = (
    "The design overflowed: the channel, power and noise are too far apart, or the weights have diverged. "
    "Check their units, or use complex128."
)


def denormalise(problem: Problem, state: State, csi: CSI) -> Design:
    """Theorem 1: with a = √P_t / ‖TW‖, W becomes aW and P_m becomes P_m / (a √ν_m)."""
    if problem.objective.is_weighted:
        state = _with_unit_diagonal(problem, state)
    state = _at_budget(problem, state)
    fields = {
        "tx_analog": state.tx_analog,
        "tx_digital": state.tx_digital,
        "feedback": state.feedback,
        "rx_analog": state.rx_analog,
        "rx_digital": state.rx_digital / problem.noise_scale[..., None, None],
        "order": state.order,
        "rx_gain": torch.ones_like(state.order, dtype=problem.power.dtype),
    }
    if not problem.feedback or state.plain_count is not None:
        plain = plain_streams(problem, state).gather(-1, state.order.argsort(-1))
        bias = _bias(problem, state)
        fields["rx_gain"] = bias.where(plain & (bias > LEAST_GAIN), fields["rx_gain"])
        if problem.feedback:
            fields["plain"] = plain
    shaped: dict[str, Any] = {name: _unflatten(field, csi) for name, field in fields.items()}
    system = problem.system
    design = Design.unchecked(
        **shaped, modulo=problem.feedback, streams=system.user_streams, qam=system.qam, wideband=csi.wideband
    )
    design = with_active(design, problem.objective)
    if problem.rx_subband == 1:
        return design
    is_on = design.active & problem.is_live.reshape(*csi.batch_shape, 1)
    return design.with_fields(rx_subband=problem.rx_subband, active=is_on)


def _with_unit_diagonal(problem: Problem, state: State) -> State:
    """Take the roots of the streams' weights off the rows of U and P."""
    roots = diagonal(state.feedback)[..., None]
    rx_digital = state.rx_digital * by_user(problem, 1 / roots, state.order)
    feedback = state.feedback.tril(-1) / roots + identity_like(state.feedback)
    return replace(state, rx_digital=rx_digital, feedback=feedback)


def _at_budget(problem: Problem, state: State) -> State:
    """W scaled to the power budget, and P the other way."""
    tx_digital, rx_factor = scaled_to_budget(
        state.tx_analog if problem.hybrid else None,
        state.tx_digital,
        problem.power,
        tolerances(problem.power).silent,
        problem.rx_subband,
        problem.is_live if problem.rx_subband > 1 else None,
    )
    return replace(state, tx_digital=tx_digital, rx_digital=state.rx_digital * rx_factor)


def _bias(problem: Problem, state: State) -> Tensor:
    """[S, K, D] in the users' order: the gain from each stream's symbol to its own estimate."""
    channels = stream_channels(problem, combiners(problem, state), state.order)
    gains = (channels * beams(problem, state).mT).real.sum(-1)
    return problem.shared(gains.gather(-1, state.order.argsort(-1)), live_only=True)


def is_finite(design: Design) -> Tensor:
    """[samples]: whether no entry of W or P has overflowed."""
    samples = math.prod(design.sample_shape)
    rows = (field.detach().reshape(samples, -1) for field in (design.tx_digital, design.rx_digital))
    return torch.cat(list(rows), -1).isfinite().all(-1)


def with_active(design: Design, objective: Objective) -> Design:
    """Mark the streams that `switch_off` has silenced."""
    if objective.exponent == 0:
        return with_silent_streams_off(design)
    if objective.priorities is None:
        return design
    is_wanted = (objective.priorities > 0).expand(-1, design.subcarriers, -1)
    return design.with_fields(active=is_wanted.reshape(design.order.shape))


def with_silent_streams_off(design: Design) -> Design:
    """Mark the streams whose receive filter is zero."""
    return design.with_fields(active=stack_streams(design.rx_digital != 0, design.streams).any(-1))


def state_of(problem: Problem, design: Design, constant: bool = True) -> State:
    """A design as a state, from which the iterations can resume after a solve. It undoes `denormalise`.

    No gradient passes through a `constant` one.
    """
    scale = problem.noise_scale
    if constant:
        design = design.detach()
        scale = scale.detach()
    flat = {}
    for name in ("rx_digital", "rx_analog", "tx_analog", "order", "tx_digital", "feedback"):
        field = getattr(design, name)
        field = field.reshape(-1, design.subcarriers, *field.shape[len(design.batch_shape) :])
        if name in ANALOG_FIELDS:
            field = field[:, :1]
        flat[name] = move(field, problem.channel.dtype)
    flat["rx_digital"] = flat["rx_digital"] * scale[..., None, None]
    if problem.rx_subband > 1:  # a null subcarrier holds no filter
        flat["rx_digital"] = problem.shared(flat["rx_digital"], live_only=True)
    if problem.chooses_folding:
        flat["plain_count"] = (~design.folded).sum(-1).clamp(min=1).reshape(problem.power.shape)
    state = State(**flat, objective=problem.power)
    return with_uplink_powers(problem, state) if problem.objective.is_weighted else state


def with_uplink_powers(problem: Problem, state: State) -> State:
    """For a weighted objective the iterations hold √w · P, whose rows are the powers of the dual uplink.

    Near an optimum each stream has about the same share of the power in both directions, so W tells them.
    """
    sent = problem.shared(abs2(beams(problem, state)).sum(-2)[..., None])
    heard = abs2(combiners(problem, state)).sum(-1, keepdim=True) + tiny(sent)
    ratios = (by_user(problem, sent, state.order) / heard).clamp(min=tiny(sent) ** 2)  # a root has no slope at 0
    return replace(state, rx_digital=state.rx_digital * ratios.sqrt())


def _unflatten(field: Tensor, csi: CSI) -> Tensor:
    """From [samples, subcarriers or 1, ...] to the batch axes and the precision of `csi`."""
    field = move(field, csi.channel.dtype).resolve_conj()
    if not csi.wideband:
        return field.reshape(*csi.batch_shape, *field.shape[2:])
    return field.reshape(*csi.batch_shape[:-1], *field.shape[1:]).expand(*csi.batch_shape, *field.shape[2:])
