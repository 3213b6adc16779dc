"""The paper's Algorithm 2: analog phases follow the channel's statistics, digital parts follow each slot."""

from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor, nn

from thp_torch.blocks.order import resolve_order
from thp_torch.blocks.start import matched_analog
from thp_torch.csi import CSI, check_fits
from thp_torch.design import Design, join_designs
from thp_torch.files.access import PathLike
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.link.response import mse
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.design import with_total_limit
from thp_torch.solvers.fixed_analog import effective_csi, effective_system
from thp_torch.solvers.iterative import Accelerated, Iterative
from thp_torch.solvers.request import Request, Weights
from thp_torch.support.tensors import count_mask
from thp_torch.system import System
from thp_torch.timescale.tosca import TOSCA

STATE_FORMAT = "two-timescale state"
STATE_VERSION = 1
ROUNDED_FEEDBACK = 3e-4  # the least CSI error in complex64, as a share of the norm of each user's channel


class TwoTimescale(nn.Module):
    r"""The paper's Algorithm 2: slow analog parts, and digital parts for each slot.

    A slot is the time for which the channel holds. A frame is several slots, and a super-frame is the many frames for
    which the paths' angles hold. Once a frame, `TOSCA` steps the phases of T and F towards

    .. math::

        \min_{T, F} \; \mathbb{E}_H \Big[ \min_{W, U, P} \sum_k \mathrm{MSE}_k \Big] .

    Each slot then needs only the small effective channel FH̄T.

    Under a limit on each antenna, each slot's design is scaled down to that.

    Args:
        start: one full channel sample for each super-frame. Its batch shape is that of the super-frames,
            and the phases start matched to it.
        solver: designs each slot's digital parts and order: a BCD, Accelerated or Unfolded module.
            The default is 30 accelerated iterations. Its objective is the scheme's, and a call may give `weights`.
        tosca: settings of `TOSCA`.

    Attributes:
        tx_phases: the angles of T, [*super_frames, tx_antennas, tx_chains].
        rx_phases: the angles of F, [*super_frames, users, rx_chains, rx_antennas].

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> scheme = thp.TwoTimescale(system, csi, thp.Accelerated(system, 5))
    >>> scheme.effective(csi).channel.shape
    torch.Size([3, 4, 2, 8])
    """

    @torch.inference_mode(False)  # the phases need gradients, wherever the module is made
    def __init__(self, system: System, start: CSI, solver: Iterative | None = None, **tosca: float) -> None:
        super().__init__()
        if not isinstance(solver, Iterative | None):
            raise TypeError(f"solver must be a BCD, Accelerated or Unfolded module; got {type(solver).__name__}.")
        if solver is not None and solver.feedback == "auto":
            raise ValueError('TwoTimescale has no feedback="auto". Give its solver feedback=True or False.')
        check_fits(system, start)
        _check_narrowband(start)
        self.system = system
        self.solver = Accelerated(system, 30, tolerance=0) if solver is None else solver
        first = Request(system, start.detach().clone(), "greedy", objective=self.solver.objective_for(start, None))
        self.tx_phases, self.rx_phases = (
            nn.Parameter(part.angle().reshape(*start.batch_shape, *part.shape[2:]).to(start.power.dtype).contiguous())
            for part in matched_analog(first.scheduled().problem(feedback=True))
        )
        self.optimizer = TOSCA([self.tx_phases, self.rx_phases], **tosca)

    @property
    def frames(self) -> int:
        """How many updates the phases have had."""
        return int(self.optimizer.state.get(self.tx_phases, {}).get("step", 0))

    def analog(self) -> tuple[Tensor, Tensor]:
        """T and F."""
        tx_present, rx_present = _shifters(self.system, self.tx_phases.dtype, self.tx_phases.device)
        return torch.polar(tx_present, self.tx_phases), torch.polar(rx_present, self.rx_phases)

    def effective(self, csi: CSI) -> CSI:
        """What a slot feeds back: FH̄T, [..., *super_frames, users, rx_chains, tx_chains]."""
        check_fits(self.system, csi)
        self._check_batch(csi)
        return effective_csi(csi, *self.analog())

    def design_slot(
        self, effective: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None
    ) -> Design:
        """The digital parts and the order, from the effective channel alone."""
        system = self.system
        check_fits(effective_system(system), effective)
        self._check_batch(effective)
        order = resolve_order(system, effective, self.solver.order, generator)
        effective = self.solver.believed(effective)
        if weights is not None and "weights" not in self.solver.call_options:
            raise ValueError("BCD takes no weights. Give TwoTimescale an Accelerated or Unfolded solver.")
        # The effective channel is rounded itself, and without the full one no check can show what that spoils.
        floor = ROUNDED_FEEDBACK if effective.channel.dtype == torch.complex64 else 0.0
        request = Request(
            system, effective, order, objective=self.solver.objective_for(effective, weights), error_floor=floor
        )
        if system.power_limit == "total":
            return self.solver.solve_effective(request, *self.analog())
        design = self.solver.solve_effective(request._replace(system=with_total_limit(system)), *self.analog())
        return scaled_down(design, effective)

    def forward(self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None) -> Design:
        """The design of slots whose full channels are known: `design_slot(effective(csi))`."""
        return self.design_slot(self.effective(csi), generator, weights=weights)

    def objective(
        self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None
    ) -> Tensor:
        """The sum MSE at the short-timescale optimum, [...], with its gradient in the phases.

        With another objective it is that one's cost; for the rate, minus the mean rate of a stream in nats.

        At an optimum the digital parts can be held fixed, as long as Theorem 1's scaling follows T. That
        scaling supplies the power constraint's multiplier, which the paper's Appendix B leaves out.
        """
        with torch.no_grad():
            design = self(csi, generator, weights=weights)
        tx_analog, rx_analog = self.analog()
        design = design.with_fields(
            tx_analog=tx_analog.expand_as(design.tx_analog), rx_analog=rx_analog.expand_as(design.rx_analog)
        ).with_power(csi.power)
        errors = mse(design, self.solver.believed(csi))
        objective = self.solver.objective_for(csi, weights)
        if not objective.is_weighted:
            return errors.sum(-1)
        cost = objective.cost(errors.reshape(-1, 1, errors.shape[-1]).double()).reshape(csi.batch_shape).to(errors)
        # The mean of the rate over the frames is what counts, and that is the mean of this logarithm.
        return (cost / errors.shape[-1]).log() if objective.exponent == 0 else cost

    def update(self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None) -> Tensor:
        """End a frame: one TOSCA step from one full sample for each super-frame. Returns `objective` before it."""
        self.optimizer.zero_grad()
        with torch.inference_mode(False), torch.enable_grad():
            objective = self.objective(
                csi.detach().clone(), generator, weights=weights
            )  # a copy is no inference tensor
            loss = objective.reshape(-1, self.tx_phases.shape[:-2].numel()).mean(0)
            loss.sum().backward()  # a sum, so that no super-frame's step depends on how many there are
            self.optimizer.step(lambda: loss.detach().mean())
        return objective.detach()

    @torch.no_grad()
    def run(self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None) -> Design:
        """Design a sequence [frames, slots, *super_frames], updating from the last slot of each frame."""
        if len(csi.batch_shape) != self.tx_phases.ndim:
            expected = ["frames", "slots", *self.tx_phases.shape[:-2]]
            raise ValueError(f"run takes CSI of batch {expected}, but got {list(csi.batch_shape)}.")

        def frame(index: int) -> Design:
            design = self(csi[index : index + 1], generator, weights=weights)
            self.update(csi[index, -1], generator, weights=weights)
            return design

        return join_designs(map(frame, range(csi.batch_shape[0])), csi.batch_shape[0])

    def save(self, path: PathLike) -> None:
        """Write the phases and all of TOSCA's state, as a safetensors file."""
        tensors = {"tx_phases": self.tx_phases, "rx_phases": self.rx_phases}
        for name, phases in list(tensors.items()) if self.frames else ():
            tensors[f"{name}_gradient"] = self.optimizer.state[phases]["running_gradient"]
        header = {"frames": self.frames, "param_groups": self.optimizer.state_dict()["param_groups"]}
        save_tensors(path, STATE_FORMAT, STATE_VERSION, tensors, header)

    @torch.inference_mode(False)
    def load(self, path: PathLike) -> Self:
        """Go on from a file written by `save`, for the same system and super-frames."""
        tensors, header = load_tensors(path, STATE_FORMAT, STATE_VERSION)
        names = ("tx_phases", "rx_phases")
        for name in names:
            if tensors[name].shape != getattr(self, name).shape:
                found = list(tensors[name].shape)
                own = list(getattr(self, name).shape)
                raise ValueError(f"{path} holds {name} of shape {found}, but this module's are {own}.")
        state = {
            index: {"step": header["frames"], "running_gradient": tensors[f"{name}_gradient"]}
            for index, name in enumerate(names if header["frames"] else ())
        }
        self.load_state_dict({name: tensors[name] for name in names}, strict=False)
        self.set_extra_state({"state": state, "param_groups": header["param_groups"]})
        return self

    def get_extra_state(self) -> dict[str, Any]:
        """TOSCA's state, so that `state_dict` holds all that resuming needs."""
        state = self.optimizer.state_dict()
        return state | {"state": {index: dict(entry) for index, entry in state["state"].items()}}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self.set_extra_state(self.get_extra_state())  # loading moves TOSCA's state to where the phases now are
        return self

    def _check_batch(self, csi: CSI) -> None:
        _check_narrowband(csi)
        super_frames = self.tx_phases.shape[:-2]
        if csi.batch_shape[len(csi.batch_shape) - len(super_frames) :] != super_frames:
            raise ValueError(
                f"The CSI's batch {list(csi.batch_shape)} must end with the super-frames, {list(super_frames)}."
            )
        if csi.power.dtype != self.tx_phases.dtype:
            raise ValueError(
                f"The CSI is {csi.channel.dtype} and the phases {self.tx_phases.dtype}. Convert one with .to()."
            )


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _shifters(system: System, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """1 where T and F have a phase shifter, and else 0."""
    chains, antennas = (count_mask(counts, device) for counts in (system.user_chains, system.user_antennas))
    return torch.from_numpy(system.wiring).to(device, dtype), (chains[:, :, None] & antennas[:, None]).to(dtype)


def _check_narrowband(csi: CSI) -> None:
    if csi.wideband:
        raise ValueError("TwoTimescale has no wideband form. Pick one subcarrier.")
