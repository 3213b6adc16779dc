"""A user's own analog parts, with our digital stage behind them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.base import has_plain_call
from thp_torch.solvers.baselines import Separate
from thp_torch.solvers.engines.select import EngineChoice
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.request import AnalogParts, Request
from thp_torch.solvers.warm import MODULUS_TOLERANCE, wired_rx_entries
from thp_torch.support.export import require, same_shape
from thp_torch.support.importing import reference_to
from thp_torch.support.tensors import as_tensor
from thp_torch.system import System


class OwnAnalog(Separate):
    """T and F come from `analog`, and `solver` finds the digital parts behind them.

    `analog(csi)` returns a Design, or the pair (T, F). It runs once in each call, on all the subcarriers.
    """

    def __init__(self, solver: Iterative, analog: Callable[[CSI], Any]) -> None:
        super().__init__(solver)
        if isinstance(analog, OwnAnalog) and has_plain_call(analog):  # its own digital stage would be thrown away
            analog = analog.analog
        self.analog: Callable[[CSI], Any] = analog

    def _configure(self, **options: Any) -> None:
        if options.get("precision", "double") != "double":
            raise ValueError('The digital stage behind your own analog parts works only with precision="double".')
        super()._configure(**options)

    def _with_analog_parts(self, request: Request) -> Request:
        csi = request.csi
        # A copy, so that code which scales its input in place leaves the digital stage the true values.
        result = self.analog(csi.clone().with_hints(blocked_users_reported=True))
        return request._replace(analog=_checked_parts(result, request, reference_to(self.analog)))

    def _analog_parts(self, request: Request) -> tuple[Tensor, Tensor]:
        parts = request.analog or self._with_analog_parts(request).analog
        assert parts is not None
        return parts

    def engine_for(self, request: Request) -> EngineChoice:
        """That of the digital stage."""
        weights = self.analog.parameters() if isinstance(self.analog, nn.Module) else ()
        is_trained = any(each.requires_grad for each in weights)
        placeholder = request.csi.channel.new_empty(0, requires_grad=is_trained)
        return self.solver.engine_for(request, (placeholder, placeholder))


def _checked_parts(result: Any, request: Request, source: str) -> AnalogParts:
    """T and F from what the user's code, which is named `source`, has returned."""
    if isinstance(result, Design):
        result = (result.tx_analog, result.rx_analog)
    if not (isinstance(result, tuple | list) and len(result) == 2 and all(hasattr(each, "shape") for each in result)):
        raise TypeError(
            f"{source} must return a Design or the two arrays (T, F), but returned {type(result).__name__}."
        )
    system = request.system
    device = request.csi.channel.device
    tx_wired = torch.from_numpy(system.wiring).to(device)
    rx_wired = wired_rx_entries(system, device)
    tx_name = f"The T of {source}"
    rx_name = f"The F of {source}"
    tx_analog = _for_each_sample(result[0], tx_wired.shape, request.csi, tx_name, "tx_antennas, tx_chains")
    rx_analog = _for_each_sample(result[1], rx_wired.shape, request.csi, rx_name, "users, rx_chains, rx_antennas")
    _check_phases(tx_analog.detach(), tx_wired, tx_name, "Multiply it by system.wiring.")
    _check_phases(rx_analog.detach(), rx_wired, rx_name, _padding_advice(system))
    return AnalogParts(tx_analog, rx_analog)


def _for_each_sample(matrix: Any, shape: torch.Size, csi: CSI, name: str, axes: str) -> Tensor:
    """[samples, 1, *shape], from one matrix for all samples, one for each, or equal ones on each's subcarriers."""
    values = as_tensor(matrix).to(csi.channel)
    batches = [(), tuple(csi.sample_shape)]
    if csi.wideband:
        batches += [(*csi.sample_shape, 1), tuple(csi.batch_shape)]
    if not any(same_shape(values.shape, (*batch, *shape)) for batch in batches):
        raise ValueError(
            f"{name} has shape {list(values.shape)}, but must have {[*csi.sample_shape, *shape]}: the samples, and "
            f"then {axes}. Analog parts must follow the sizes of the CSI, which in training are those of the config's "
            "scenarios. A fully digital design has none to give."
        )
    require(
        values.isfinite(),
        f"{name} is not finite. Its weights may have diverged, or it may divide by zero.",
        FloatingPointError,
    )
    samples = math.prod(csi.sample_shape)
    if same_shape(values.shape, shape):
        return values.expand(samples, 1, *shape)
    values = values.reshape(samples, -1, *shape)
    first = values[:, :1]
    require(
        (values.detach() - first.detach()).abs() < MODULUS_TOLERANCE,
        f"{name} differs between the subcarriers, but phase shifters act alike on all of them. Return one matrix "
        f"for each sample, {[*csi.sample_shape, *shape]}.",
    )
    return first


def _check_phases(matrix: Tensor, is_wired: Tensor, name: str, advice: str) -> None:
    """Refuse all but unit modulus where `is_wired`, and zero elsewhere."""
    modulus = matrix.abs()
    require(
        is_wired | (modulus < MODULUS_TOLERANCE), f"{name} is not zero where the system has no phase shifter. {advice}"
    )
    require(
        ~is_wired | ((modulus - 1).abs() < MODULUS_TOLERANCE),
        f"{name} must have unit modulus wherever there is a phase shifter. Return torch.exp(1j * phases), with no "
        "factor: the digital stage sets the power.",
    )


def _padding_advice(system: System) -> str:
    return (
        f"The users have {system.user_chains} RF chains and {system.user_antennas} antennas: pad the rest with zeros."
    )
