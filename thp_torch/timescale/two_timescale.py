"""The paper's Algorithm 2: analog phases follow the channel's statistics, digital parts follow each slot."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, Self

import torch
from torch import Tensor, nn

from thp_torch.blocks.order import resolve_order
from thp_torch.blocks.start import matched_analog
from thp_torch.csi import CSI, check_fits
from thp_torch.design import Design, join_designs
from thp_torch.files.access import PathLike
from thp_torch.link.response import mse
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.base import options_of
from thp_torch.solvers.constrained.antennas import scaled_down
from thp_torch.solvers.constrained.constraints import with_total_limit
from thp_torch.solvers.custom import on_system
from thp_torch.solvers.fixed_analog import effective_csi, effective_system, whitened_csi, whiteners
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.quantized import rounded_phases
from thp_torch.solvers.request import Request, Weights
from thp_torch.solvers.warm import cost_of
from thp_torch.support.checks import check_count
from thp_torch.support.tensors import fits_into
from thp_torch.system import System
from thp_torch.timescale.behind_beams import (
    design_on_whitened,
    lifted,
    orthonormal_bases,
    over_subcarriers,
    whitened_system,
)
from thp_torch.timescale.saved_state import SavedParts, load_state, save_state
from thp_torch.timescale.shifters import check_beams, shifters
from thp_torch.timescale.tosca import TOSCA

PHASES = ("tx_phases", "rx_phases")
ROUNDED_FEEDBACK = 3e-4  # the least CSI error in complex64, as a share of the norm of each user's channel
FIRST_STEP = 0.15  # with tau="auto": the root mean square change of the phases in the first step, in radians
MOST_PHASE_BITS = 16


class TwoTimescale(nn.Module):
    r"""The paper's Algorithm 2: slow analog parts, and digital parts for each slot.

    A slot is the time for which the channel holds. A frame is several slots, and a super-frame is the many frames for
    which the paths' angles hold. Once a frame, `TOSCA` steps the phases of T and F towards

    .. math::

        \min_{T, F} \; \mathbb{E}_H \Big[ \min_{W, U, P} \sum_k \mathrm{MSE}_k \Big] .

    Each slot then needs only the small effective channel FH̄T.

    On OFDM all subcarriers share T and F, and the objective is their mean. Under a limit on each antenna, each slot's
    design is scaled down to the limit.

    Args:
        start: one full channel sample for each super-frame. Its batch shape, without the subcarriers, is that of the
            super-frames, and the phases are initialised to match it.
        solver: designs each slot's digital parts and order: a BCD, Accelerated or Unfolded module.
            The default is 30 accelerated iterations. Its objective, `feedback`, `subband` and `rx_subband` are the
            scheme's, and a call may give `weights`.
        analog: an initial T and F of your own, in place of the matched ones.
        phase_bits: the resolution of the phase shifters. TOSCA steps continuous phases, and T and F hold those phases
            rounded to the grid.
        tau: TOSCA's τ. With "auto" it follows the size of each super-frame's gradients, so that a step changes the
            phases by at most 0.15 rad in the root mean square. That is the default, except in the paper's case: the
            sum MSE on a narrowband channel with continuous phases has τ = 0.01.
        tosca: the other settings of `TOSCA`.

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

    phase_bits: int | None = None

    @torch.inference_mode(False)  # the phases need gradients, wherever the module is made
    def __init__(
        self,
        system: System,
        start: CSI,
        solver: Iterative | None = None,
        *,
        analog: tuple[Tensor, Tensor] | None = None,
        phase_bits: int | None = None,
        tau: float | str | None = None,
        **tosca: float,
    ) -> None:
        super().__init__()
        if not isinstance(solver, Iterative | None):
            raise TypeError(f"solver must be a BCD, Accelerated or Unfolded module; got {type(solver).__name__}.")
        check_fits(system, start)
        self.system = system
        self.solver = Accelerated(system, 30, tolerance=0) if solver is None else solver
        if phase_bits is not None:
            self.phase_bits = check_count("phase_bits", phase_bits, most=MOST_PHASE_BITS)
        tx_analog, rx_analog = self._matched(start) if analog is None else self._given(analog, start)
        self.tx_phases = _angles(tx_analog, start.power)
        self.rx_phases = _angles(rx_analog, start.power)
        self.optimizer = self._new_optimizer(start, tau, tosca)

    @property
    def frames(self) -> int:
        """How many updates the phases have had."""
        return int(self.optimizer.state.get(self.tx_phases, {}).get("step", 0))

    def analog(self) -> tuple[Tensor, Tensor]:
        """T and F, shaped like their phases."""
        tx_moduli, rx_moduli = shifters(self.system, self.tx_phases.dtype, self.tx_phases.device)
        tx_analog = torch.polar(tx_moduli, self.tx_phases)
        rx_analog = torch.polar(rx_moduli, self.rx_phases)
        if self.phase_bits is None:
            return tx_analog, rx_analog
        return _on_grid(tx_analog.mT, self.phase_bits).mT, _on_grid(rx_analog, self.phase_bits)

    def effective(self, csi: CSI) -> CSI:
        """A slot's CSI: FH̄T, [..., *super_frames, users, rx_chains, tx_chains], with any subcarriers."""
        check_fits(self.system, csi)
        self._check_batch(csi)
        return effective_csi(csi, *over_subcarriers(*self.analog(), csi.wideband))

    def design_slot(
        self, effective: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None
    ) -> Design:
        """The digital parts and the order, from the effective channel alone."""
        check_fits(effective_system(self.system), effective)
        self._check_batch(effective)
        if weights is not None and "weights" not in self.solver.call_options:
            raise ValueError("BCD takes no weights. Give TwoTimescale an Accelerated or Unfolded solver.")
        options = options_of(self.solver)
        if options.feedback == "auto" or (effective.wideband and options.group > 1):
            return self._constrained_design(effective, generator, weights)
        return self._plain_design(effective, generator, weights)

    def forward(self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None) -> Design:
        """The design of slots whose full channels are known: `design_slot(effective(csi))`."""
        return self.design_slot(self.effective(csi), generator, weights=weights)

    def objective(
        self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None
    ) -> Tensor:
        """The sum MSE at the short-timescale optimum, with its gradient in the phases; one value for each sample.

        With another objective it is that objective's cost; for the rate, minus the mean rate of a stream in nats.

        At an optimum the digital parts can be held fixed, as long as Theorem 1's scaling follows T. That
        scaling supplies the power constraint's multiplier, which the paper's Appendix B leaves out. A design that
        is scaled down to a limit on each antenna is no optimum, so there the gradient passes through the solver.
        """
        if self.system.power_limit == "antenna":
            design = self(csi, generator, weights=weights)
        else:
            design = self._with_fixed_digital_parts(csi, generator, weights)
        request = self._request(csi, weights)
        if not request.objective.is_weighted:
            sum_mse = mse(design, request.csi).sum(-1)
            return sum_mse.mean(-1) if csi.wideband else sum_mse
        cost = self._cost(design, request).to(csi.power.dtype)
        if request.objective.exponent != 0:
            return cost
        # The mean of the rate over the frames is what counts, and that is the mean of this logarithm.
        return (cost / self.system.total_streams).log()

    def _with_fixed_digital_parts(self, csi: CSI, generator: torch.Generator | None, weights: Weights | None) -> Design:
        """The slot's design, of which only T, F and the scaling to the budget depend on the phases."""
        with torch.no_grad():
            design = self(csi, generator, weights=weights)
        tx_analog, rx_analog = over_subcarriers(*self.analog(), csi.wideband)
        return design.with_fields(
            tx_analog=tx_analog.expand_as(design.tx_analog), rx_analog=rx_analog.expand_as(design.rx_analog)
        ).with_power(csi.power)

    def update(self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None) -> Tensor:
        """End a frame: one TOSCA step from one full sample for each super-frame. Returns `objective` before it.

        With further leading axes, the step takes the mean gradient of those samples.
        """
        if self.phase_bits is None:
            return self._step(csi, generator, weights)
        with torch.no_grad():
            objective = self.objective(csi, generator, weights=weights)
        with self._without_rounding():  # at one or two bits, the gradient at the rounded phases leads astray
            self._step(csi, generator, weights)
        return objective

    @torch.no_grad()
    def fit(
        self,
        frames: Iterable[CSI],
        validation: CSI,
        generator: torch.Generator | None = None,
        *,
        weights: Weights | None = None,
        check_every: int = 1,
    ) -> Tensor:
        """`update` from each of `frames`, and keep for each super-frame the phases that do best on `validation`.

        The phases are judged at first, after every `check_every` steps, and at the end. So on `validation` they never
        end worse than they began, whatever the objective and τ. Returns that mean `objective`, [*super_frames].
        """
        check_count("check_every", check_every)
        all_phases = (self.tx_phases, self.rx_phases)
        best_phases = [phases.clone() for phases in all_phases]
        least = self._mean_of_samples(self.objective(validation, generator, weights=weights))
        remaining = iter(frames)
        while True:
            steps_before = self.frames
            for csi in islice(remaining, check_every):
                self.update(csi, generator, weights=weights)
            if self.frames == steps_before:
                break
            value = self._mean_of_samples(self.objective(validation, generator, weights=weights))
            is_better = value < least
            least = value.where(is_better, least)
            for best, phases in zip(best_phases, all_phases, strict=True):
                best.copy_(phases.where(_with_axes_of(is_better, phases), best))
        for best, phases in zip(best_phases, all_phases, strict=True):
            phases.copy_(best)
        return least

    @torch.no_grad()
    def run(self, csi: CSI, generator: torch.Generator | None = None, *, weights: Weights | None = None) -> Design:
        """Design a sequence [frames, slots, *super_frames], updating from the last slot of each frame."""
        expected = ["frames", "slots", *self._super_frames]
        if len(csi.sample_shape) != len(expected):
            raise ValueError(f"run takes CSI of batch {expected}, but got {list(csi.sample_shape)}.")

        def frame(index: int) -> Design:
            design = self(csi[index : index + 1], generator, weights=weights)
            self.update(csi[index, -1], generator, weights=weights)
            return design

        return join_designs(map(frame, range(csi.batch_shape[0])), csi.batch_shape[0])

    def save(self, path: PathLike) -> None:
        """Write the phases and all of TOSCA's state, as a safetensors file."""
        save_state(path, self._saved_parts())

    @torch.inference_mode(False)
    def load(self, path: PathLike) -> Self:
        """Resume from a file written by `save`, for the same system, super-frames and `phase_bits`."""
        load_state(path, self._saved_parts())
        return self

    def get_extra_state(self) -> dict[str, Any]:
        """TOSCA's state, so that `state_dict` holds all that resuming needs."""
        state = self.optimizer.state_dict()
        return state | {"state": {index: dict(entry) for index, entry in state["state"].items()}}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state)

    def _saved_parts(self) -> SavedParts:
        phases = {name: getattr(self, name) for name in PHASES}
        return SavedParts(phases, self.optimizer, self.frames, self.phase_bits, self.system)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self.set_extra_state(self.get_extra_state())  # loading moves TOSCA's state to where the phases now are
        return self

    @property
    def _super_frames(self) -> torch.Size:
        return self.tx_phases.shape[:-2]

    def _matched(self, start: CSI) -> tuple[Tensor, Tensor]:
        """The T and F with which BCD would begin on `start`."""
        request = Request(
            self.system, start.detach().clone(), "greedy", objective=self.solver.objective_for(start, None)
        )
        tx_analog, rx_analog = matched_analog(request.scheduled().problem(feedback=True))
        samples = start.sample_shape
        return tx_analog.reshape(*samples, *tx_analog.shape[2:]), rx_analog.reshape(*samples, *rx_analog.shape[2:])

    def _given(self, analog: tuple[Tensor, Tensor], start: CSI) -> tuple[Tensor, Tensor]:
        """A user's T and F, for each super-frame."""
        if not isinstance(analog, tuple | list) or len(analog) != 2:
            raise TypeError(f"analog must be the pair (T, F); got {type(analog).__name__}.")
        tx_analog, rx_analog = analog
        check_beams(self.system, tx_analog, rx_analog)
        samples = start.sample_shape
        if not fits_into(tx_analog.shape[:-2], samples):
            raise ValueError(
                f"analog is for the super-frames {list(tx_analog.shape[:-2])}, but start has {list(samples)}. Give one "
                "T and F for all, or one for each, with no axis for the subcarriers."
            )
        return tx_analog.expand(*samples, -1, -1), rx_analog.expand(*samples, -1, -1, -1)

    def _new_optimizer(self, start: CSI, tau: float | str | None, settings: dict[str, float]) -> TOSCA:
        phases = [self.tx_phases, self.rx_phases]
        options = options_of(self.solver)
        is_papers_objective = options.objective == "mse" and options.feedback != "auto"
        if tau is None and is_papers_objective and not start.wideband and self.phase_bits is None:
            return TOSCA(phases, **settings)
        if tau is None or tau == "auto":
            return TOSCA([{"params": phases, "follows_scale": True}], tau=1 / (2 * FIRST_STEP), **settings)
        if isinstance(tau, str):
            raise ValueError(f'tau must be a number or "auto"; got {tau!r}.')
        return TOSCA(phases, tau=tau, **settings)

    def _request(self, csi: CSI, weights: Weights | None) -> Request:
        """What the solver is asked for on `csi`, but for the order."""
        options = options_of(self.solver)
        objective = self.solver.objective_for(csi, weights)
        request = Request(self.system, self.solver.believed(csi), "greedy", objective=objective)
        rx_subband = options.rx_subband if csi.wideband else 1
        return request.with_shared_receivers(rx_subband, options.feedback == "auto")

    def _plain_design(self, effective: CSI, generator: torch.Generator | None, weights: Weights | None) -> Design:
        """Where each subcarrier is designed alone, the solver's engine whitens, solves and lifts in one call."""
        # The effective channel is rounded itself, and without the full one no check can show what that spoils.
        floor = ROUNDED_FEEDBACK if effective.channel.dtype == torch.complex64 else 0.0
        request = self._request(effective, weights)._replace(
            system=with_total_limit(self.system),
            order=resolve_order(self.system, effective, self.solver.order, generator),
            error_floor=floor,
        )
        design = self.solver.solve_effective(request, *over_subcarriers(*self.analog(), effective.wideband))
        return design if self.system.power_limit == "total" else scaled_down(design, effective)

    def _constrained_design(self, effective: CSI, generator: torch.Generator | None, weights: Weights | None) -> Design:
        """For subbands and "auto", the solver designs on the whitened channel with all its options."""
        precision = effective.channel.dtype
        tx_analog, rx_analog = self.analog()
        both_whiteners = over_subcarriers(*whiteners(tx_analog, rx_analog, precision), effective.wideband)
        whitened = whitened_csi(effective, *both_whiteners).to(precision)
        with on_system(self.solver, self.system):
            small = design_on_whitened(self.solver, whitened, generator, weights=weights)
        return lifted(small, self.system, tx_analog, rx_analog, whitened)

    def _step(self, csi: CSI, generator: torch.Generator | None, weights: Weights | None) -> Tensor:
        self.optimizer.zero_grad()
        with torch.inference_mode(False), torch.enable_grad():
            samples = csi.detach().clone()  # a copy is no inference tensor
            objective = self.objective(samples, generator, weights=weights)
            loss = self._mean_of_samples(objective)
            loss.sum().backward()  # a sum, so that no super-frame's step depends on how many there are
            if self.optimizer.param_groups[0].get("follows_scale"):
                self._normalise_gradients()
            self.optimizer.step(lambda: loss.detach().mean())
        return objective.detach()

    def _cost(self, design: Design, request: Request) -> Tensor:
        """The cost that the solver lowers. A choice of folded streams judges the CSI error behind the beams."""
        if request.objective.inputs == "gaussian":
            return cost_of(design, request)
        csi = request.csi
        tx_basis, rx_basis = over_subcarriers(*orthonormal_bases(self.system, *self.analog()), csi.wideband)
        small = design.with_fields(tx_analog=tx_basis.mH @ design.tx_analog, rx_analog=design.rx_analog @ rx_basis.mH)
        whitened = effective_csi(csi, tx_basis, rx_basis)
        return cost_of(small, request._replace(system=whitened_system(self.system), csi=whitened))

    @contextmanager
    def _without_rounding(self) -> Iterator[None]:
        bits = self.phase_bits
        self.phase_bits = None
        try:
            yield
        finally:
            self.phase_bits = bits

    def _mean_of_samples(self, objective: Tensor) -> Tensor:
        """[..., *super_frames] to [*super_frames]."""
        return objective.reshape(-1, self._super_frames.numel()).mean(0).reshape(self._super_frames)

    @torch.no_grad()
    def _normalise_gradients(self) -> None:
        """Let τ follow the objective's scale: divide each super-frame's gradient by the largest size it has had.

        That is the same as multiplying its τ. The objective's curvature in one phase falls with the number of antennas
        that form the beam, so each end's gradient is first multiplied by that number.
        """
        tx_moduli, rx_moduli = shifters(self.system, self.tx_phases.dtype, self.tx_phases.device)
        assert self.tx_phases.grad is not None
        assert self.rx_phases.grad is not None
        tx_gradient = self.tx_phases.grad * tx_moduli.sum(-2, keepdim=True)
        rx_gradient = self.rx_phases.grad * rx_moduli.sum(-1, keepdim=True)
        squares = tx_gradient.double().square().sum((-2, -1)) + rx_gradient.double().square().sum((-3, -2, -1))
        size = (squares / (tx_moduli.sum() + rx_moduli.sum())).sqrt().to(tx_gradient)
        if not size.isfinite().all():
            return  # TOSCA refuses this step, which must then leave no trace
        state = self.optimizer.state[self.tx_phases]
        scale = size.maximum(state.get("gradient_scale", size)).clamp(min=torch.finfo(size.dtype).tiny)
        state["gradient_scale"] = scale
        self.tx_phases.grad = tx_gradient / _with_axes_of(scale, tx_gradient)
        self.rx_phases.grad = rx_gradient / _with_axes_of(scale, rx_gradient)

    def _check_batch(self, csi: CSI) -> None:
        super_frames = self._super_frames
        samples = csi.sample_shape
        if samples[len(samples) - len(super_frames) :] != super_frames:
            then = ", and then the subcarriers" if csi.wideband else ""
            raise ValueError(
                f"The CSI's batch {list(csi.batch_shape)} must end with the super-frames, {list(super_frames)}{then}."
            )
        if csi.power.dtype != self.tx_phases.dtype:
            raise ValueError(
                f"The CSI is {csi.channel.dtype} and the phases {self.tx_phases.dtype}. Convert one with .to()."
            )


def _angles(beams: Tensor, like: Tensor) -> nn.Parameter:
    return nn.Parameter(beams.detach().angle().to(like).contiguous())


def _on_grid(chains: Tensor, bits: int) -> Tensor:
    """Each row rounded to the grid. The gradient in a rounded phase passes straight through to the continuous one."""
    constant = chains.detach()
    unit_factor = 1 + (chains - constant) * constant.conj()
    return rounded_phases(constant, bits) * unit_factor


def _with_axes_of(values: Tensor, phases: Tensor) -> Tensor:
    """[*super_frames], with axes of length 1 so that it broadcasts against `phases`."""
    return values.reshape(*values.shape, *[1] * (phases.ndim - values.ndim))
