"""From a solver's state to a Design in the caller's units, and back."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, at_level, beams, combiners, stream_channels
from thp_torch.blocks.steps import balance_streams, stream_errors, update_feedback, update_rx_digital
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.support.fields import ANALOG_FIELDS
from thp_torch.support.linalg import LEAST_GAIN
from thp_torch.support.tensors import energy, identity_like, move

SILENT = 1e-50  # ‖B‖² below which nobody can be reached
OVERFLOW = (
    "The design overflowed: the channel, power and noise are too far apart, or the weights have diverged. "
    "Check their units, or use complex128."
)


def polish(problem: Problem, state: State, balance: Tensor | None = None) -> State:
    """Steps 1 and 2, which can only lower J; between them the power loading for SER, if `balance` is given."""
    state = update_rx_digital(problem, state)
    if balance is not None:
        exponent = at_level(balance[..., None, :], state)[0]
        state = update_rx_digital(problem, balance_streams(problem, state, exponent))
    return update_feedback(problem, state)


def finish(problem: Problem, state: State, csi: CSI) -> Design:
    """Theorem 1: with a = √P_t / ‖TW‖, W becomes aW and P_m becomes P_m / (a √ν_m)."""
    silent = (energy(beams(problem, state)) < SILENT)[..., None, None]
    # With nobody to reach, any W that meets the power constraint is as good as another.
    state = replace(
        state,
        tx_digital=torch.where(silent, identity_like(state.tx_digital), state.tx_digital),
        rx_digital=state.rx_digital * ~silent[..., None],
    )
    transmit = beams(problem, state)
    scale = (problem.power / energy(transmit)).sqrt()[..., None, None]
    gain = torch.ones_like(state.order, dtype=torch.float64)
    if not problem.feedback:
        channels = stream_channels(problem, combiners(problem, state), state.order)
        bias = (channels * transmit.mT).real.sum(-1).gather(-1, state.order.argsort(-1))
        gain = bias.where(bias > LEAST_GAIN, gain)
    fields = {
        "tx_analog": state.tx_analog,
        "tx_digital": state.tx_digital * scale,
        "feedback": state.feedback,
        "rx_analog": state.rx_analog,
        "rx_digital": state.rx_digital / (scale[..., None] * problem.unit[..., None, None]),
        "order": state.order,
        "rx_gain": gain,
    }
    shaped: dict[str, Any] = {name: _unflatten(field, csi) for name, field in fields.items()}
    if not all(shaped[name].detach().isfinite().all() for name in ("tx_digital", "rx_digital")):
        raise FloatingPointError(OVERFLOW)
    system = problem.system
    return Design.unchecked(
        **shaped, modulo=problem.feedback, streams=system.user_streams, qam=system.qam, wideband=csi.wideband
    )


def state_of(problem: Problem, design: Design) -> State:
    """A design as a constant state, from which the iterations can go on. It undoes `finish`."""
    flat = {}
    for name in ("rx_digital", "rx_analog", "tx_analog", "order", "tx_digital", "feedback"):
        field = getattr(design, name).detach()
        field = field.reshape(-1, design.subcarriers, *field.shape[len(design.batch_shape) :])
        flat[name] = move(field[:, :1] if name in ANALOG_FIELDS else field, torch.complex128)
    flat["rx_digital"] = flat["rx_digital"] * problem.unit.detach()[..., None, None]
    state = State(**flat, objective=problem.power)
    return replace(state, objective=stream_errors(problem, state).sum(-1).detach())


def _unflatten(field: Tensor, csi: CSI) -> Tensor:
    field = move(field, csi.channel.dtype).resolve_conj()
    if not csi.wideband:
        return field.reshape(*csi.batch_shape, *field.shape[2:])
    return field.reshape(*csi.batch_shape[:-1], *field.shape[1:]).expand(*csi.batch_shape, *field.shape[2:])
