"""The normalised problem that every solver works on.

Dividing user m's channel by √ν_m, ν_m = σ_e,m² + σ_m² / P_t, turns the paper's objective into
J = ‖GB − U‖² + ‖X‖² ‖B‖², with X_m = P_m F_m, G the stacked X_m H_m and B = TW. No unit is left in it.

Tensors begin [samples, subcarriers]. Analog parts have one subcarrier, and so has a narrowband problem.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from thp_torch.blocks.gradient_limit import limit_gradient
from thp_torch.blocks.objective import SUM_MSE, Objective
from thp_torch.csi import CSI
from thp_torch.structure.limits import RIDGE
from thp_torch.structure.subbands import counted_subcarriers, mean_in_subband
from thp_torch.support.linalg import TINY
from thp_torch.support.modules import in_any_mode
from thp_torch.support.precision import PRECISIONS, tolerances
from thp_torch.support.tensors import check_device, count_mask, energy
from thp_torch.system import System

LEAST_NOISE = 1e-12  # relative to a user's channel energy: keeps a noiseless problem well posed
Function = TypeVar("Function", bound=Callable[..., Any])


def _with_earlier_keywords(function: Function) -> Function:
    """Let `function` take `goal` and `unit`, which were release 0.2's names of `objective` and `noise_scale`."""

    @wraps(function)
    def renamed(*arguments: Any, **named: Any) -> Any:
        for earlier, present in (("goal", "objective"), ("unit", "noise_scale")):
            if earlier in named:  # it overrules the present name, which `dataclasses.replace` always passes too
                named[present] = named.pop(earlier)
        return function(*arguments, **named)

    return cast(Function, renamed)


@dataclass(frozen=True)
class Problem:
    r"""What stays fixed while the layers run. It is the first argument of every layer and every block.

    Each user's channel is divided by the level of its noise and CSI error, so that no unit is left in the objective:

    .. math::

        H_m = \bar{H}_m / \sqrt{\nu_m}, \qquad \nu_m = \sigma_{e,m}^2 + \sigma_m^2 / P_t

    Its tensors begin [S, K], for the samples and the subcarriers. A narrowband problem has K = 1.

    Attributes:
        system: the sizes.
        channel: H, [S, K, users, rx_antennas, tx_antennas]. It is complex128, or complex64 with precision="single", and
            the blocks work in the same precision.
        hybrid: False for a fully digital design, whose T and F must stay identities.
        feedback: False for a linear design, whose U stays the identity.
        rx_subband: the number of neighbouring subcarriers that share P and the order. Each still holds a copy, and the
            blocks keep those equal.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> thp.blocks.Problem.of(system, csi).channel.shape
    torch.Size([3, 1, 4, 8, 32])
    """

    system: System
    channel: Tensor  # H̄ / √ν, [samples, subcarriers, users, rx, tx]
    noise_scale: Tensor  # √ν, which each user's channel is divided by; [samples, subcarriers, users]
    noise: Tensor  # σ / √P_t, floored; shaped like `noise_scale`
    power: Tensor  # [samples, subcarriers]
    ridge: float
    feedback: bool  # False holds U at I: a linear design
    hybrid: bool  # False holds T and F at I: a fully digital design
    objective: Objective
    training: bool = False  # whether the controller's inputs count as constants, as `Hints` explains
    start_probe: Tensor | None = None  # likewise
    make_compiled: Callable[["Problem"], Any] | None = None  # set by the engine that has compiled blocks
    rx_subband: int = 1
    chooses_folding: bool = False  # whether the solves choose which streams are folded
    is_crowded: Tensor | None = None  # [samples, subcarriers]: where that choice must be none; see crowding.py

    @classmethod
    @_with_earlier_keywords
    def of(
        cls,
        system: System,
        csi: CSI,
        *,
        feedback: bool = True,
        hybrid: bool = True,
        objective: Objective = SUM_MSE,
        error_floor: float = 0.0,
        precision: str = "double",
        rx_subband: int = 1,
        chooses_folding: bool = False,
    ) -> Self:
        """Normalise `csi`, with its samples along one axis. The blocks then work in this `precision`."""
        check_device(csi.channel.device, 'Move the CSI with .to("cpu").')
        channel = csi.channel.reshape(-1, csi.subcarriers, *system.channel_shape).to(torch.complex128)
        if csi.channel.dtype is torch.complex64:
            limit_gradient(channel)
        if min(system.user_antennas) < max(system.user_antennas):
            channel = channel * count_mask(system.user_antennas, channel.device)[..., None]
        power = csi.power.reshape(-1, csi.subcarriers).double()
        gain = energy(channel)
        error = csi.error_std.reshape(gain.shape).double().square()
        noise = csi.noise_std.reshape(gain.shape).double().square()
        if rx_subband > 1:  # a shared filter is designed for the mean noise level of its group
            counts = counted_subcarriers(gain.detach().sum(-1) > 0, rx_subband)
            gain = mean_in_subband(gain, rx_subband, 1, counts)
            error = mean_in_subband(error, rx_subband, 1, counts)
            noise = mean_in_subband(noise, rx_subband, 1, counts)
            power = mean_in_subband(power, rx_subband, 1, counts)
        noise = torch.maximum(noise / power[..., None], LEAST_NOISE * gain) + TINY
        if error_floor:
            error = error.maximum(error_floor**2 * gain)
        noise_scale = (noise + error).sqrt()
        dtype = PRECISIONS[precision]
        channel = (channel * noise_scale.reciprocal()[..., None, None]).to(dtype)
        channel = channel.contiguous()  # or else every product with it would make its own copy
        real = dtype.to_real()
        if objective.priorities is not None:
            objective = objective._replace(priorities=objective.priorities.to(real))
        return cls(
            system=system,
            channel=channel,
            noise_scale=noise_scale.to(real),
            noise=noise.sqrt().to(real),
            power=power.to(real),
            ridge=max(RIDGE[csi.channel.dtype], tolerances(channel).least_ridge),
            feedback=feedback,
            hybrid=hybrid,
            objective=objective,
            training=csi.hints.training,
            start_probe=csi.hints.start_probe,
            rx_subband=rx_subband,
            chooses_folding=chooses_folding,
        )

    @property
    def unit(self) -> Tensor:
        """Release 0.2's name of `noise_scale`."""
        return self.noise_scale

    @property
    def goal(self) -> Objective:
        """Release 0.2's name of `objective`."""
        return self.objective

    def counts(self, per_user: tuple[int, ...]) -> Tensor:
        """A count for each user, as a tensor [users]."""
        return torch.tensor(per_user, dtype=self.power.dtype, device=self.channel.device)

    def mask(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Tensor:
        """[users, max rows, max columns]: true where a user's matrix is not padding."""
        device = self.channel.device
        return count_mask(rows, device)[:, :, None] & count_mask(columns, device)[:, None, :]

    def shared(self, values: Tensor, live_only: bool = False) -> Tensor:
        """[S, K, ...], with each value replaced by the mean over the subcarriers that share its receive filter."""
        if self.rx_subband == 1:
            return values
        counts = counted_subcarriers(self.is_live, self.rx_subband) if live_only else None
        return mean_in_subband(values, self.rx_subband, 1, counts)

    @cached_property
    @in_any_mode
    def is_live(self) -> Tensor:
        """[S, K]: False on a null subcarrier."""
        return (self.channel.detach() != 0).flatten(2).any(-1)

    @cached_property
    @in_any_mode
    def compiled(self) -> Any:
        """The compiled `start`, `solve`, `directions` and `step`, each of which may decline; None if there are none."""
        return None if self.make_compiled is None else self.make_compiled(self)

    @cached_property
    @in_any_mode
    def adjoint(self) -> Tensor:
        """Hᴴ, stored in memory once for all the products that need it."""
        return self.channel.conj_physical().mT

    @cached_property
    @in_any_mode
    def wiring(self) -> Tensor | None:
        """[tx, tx_chains], true where T has a phase shifter; None if it has them everywhere, or is held at I."""
        if self.system.connection == "full" or not self.hybrid:
            return None
        return torch.from_numpy(self.system.wiring).to(self.channel.device)

    @cached_property
    @in_any_mode
    def chain_energy(self) -> Tensor:
        """[users]: the squared norm of a row of F."""
        antennas = self.counts(self.system.user_antennas)
        return antennas if self.hybrid else torch.ones_like(antennas)


Problem.__init__ = _with_earlier_keywords(Problem.__init__)  # type: ignore[method-assign]
