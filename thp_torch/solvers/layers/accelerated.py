"""One accelerated iteration: a preconditioned heavy-ball step on the reduced objective J(P, F, T)."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod

from thp_torch.blocks.control import factors, first_weights, strength
from thp_torch.blocks.directions import Direction, rx_analog_direction, rx_digital_direction, turn, tx_analog_direction
from thp_torch.blocks.iterate import Iterate, Moves, solve, solved
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.start import accelerated_start
from thp_torch.blocks.state import State, at_feature, per_sample
from thp_torch.blocks.step_sizes import (
    CONVERGING_STEPS,
    LEARNED_SETTINGS,
    RELEASED_START,
    RELEASED_STEPS,
    START_SCALE,
    TRUST_LOST,
    TRUST_REGAINED,
    StartSettings,
    Steps,
    easing,
)
from thp_torch.solvers.iteration import Iteration
from thp_torch.support.modules import is_loading_strictly

OPTIONAL_WEIGHTS = ("control_hidden", "control_output", "start_weights")


class AcceleratedIteration(Iteration):
    r"""The layer of `Accelerated` and of the shipped networks: a gradient step with momentum, and then `blocks.solve`.

    Each of P, F and T has a direction d of some size, as `blocks.tx_analog_direction` and its two siblings give them,
    and a velocity v:

    .. math::

        v \leftarrow \text{momentum} \cdot v + \frac{\text{step}}{1 + \text{damping} \cdot \text{size}} \, d .

    P moves by its v, and the phases of F and T rotate by theirs. The numbers are the 13 of `blocks.Steps`. Override
    `steps` for other step sizes, `velocity` for other moves, or `next_tx_analog` for another update of T.

    Args:
        learnable: adds `weights` [13, 2], which scale each of the numbers by exp(offset + slope ·
            `state.log_mse_feature`). Without them the steps and momenta grow over the first 60 iterations, and a sample
            whose J rises drops its velocity and shortens its steps.
        controller: adds a small network that fits the steps to each sample, user and RF chain.
        learned_start: for a first layer, adds weights for the initialisation. Loading a state_dict adds these and the
            controller if it holds them, and a strict load drops them if it does not.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> following = thp.AcceleratedIteration()(problem, iterate)
    >>> following.velocity.tx_analog.shape
    torch.Size([3, 1, 32, 8])
    """

    weights: nn.Parameter | None
    control_hidden: nn.Parameter | None
    control_output: nn.Parameter | None
    start_weights: nn.Parameter | None

    def __init__(self, *, learnable: bool = False, controller: bool = False, learned_start: bool = False) -> None:
        super().__init__()
        learnable = learnable or controller or learned_start
        # Every weight has its place from the start, even if empty: an optimiser's saved state goes by their order.
        self.register_parameter("weights", nn.Parameter(torch.zeros(len(Steps._fields), 2)) if learnable else None)
        self.eases_in = True
        self.equip(controller, learned_start)

    def equip(self, controller: bool, learned_start: bool) -> None:
        """Give the layer these parts, untrained, or take them away. Those that it has and keeps stay as they are."""
        initial = {}
        if controller:
            initial["control_hidden"], initial["control_output"] = first_weights(torch.Generator().manual_seed(0))
        if learned_start:
            initial["start_weights"] = torch.zeros(LEARNED_SETTINGS, 2)
        for name in OPTIONAL_WEIGHTS:
            first = initial.get(name)
            if hasattr(self, name) and name not in self._parameters:
                continue  # pruned or parametrised, and so no longer this layer's to replace
            if first is None or self.weights is None:
                self.register_parameter(name, None)
            elif getattr(self, name, None) is None:
                self.register_parameter(name, nn.Parameter(first.to(self.weights), self.weights.requires_grad))

    def begin(self, problem: Problem, order: str | Tensor) -> Iterate:
        settings = StartSettings() if self.weights is None and self.eases_in else RELEASED_START
        if self.start_weights is not None:
            for hook in self._forward_pre_hooks.values():
                if isinstance(hook, BasePruningMethod):  # it would apply its mask only at `forward`, which comes later
                    hook(self, ())
            offset, slope = self.start_weights.to(problem.power.dtype).unbind(-1)
            untrained = offset.new_tensor(settings[:LEARNED_SETTINGS])
            log_factors = START_SCALE * (offset + slope * strength(problem)[:, None])
            settings = StartSettings(*(untrained * log_factors.exp()).T)
        return self.resume(problem, accelerated_start(problem, order, settings), order)

    def forward(self, problem: Problem, iterate: Iterate) -> Iterate:
        iterate = solved(problem, iterate)
        compiled = problem.compiled and problem.compiled.step(self, iterate)
        if compiled:
            velocity, matrices = compiled
            moved = _stepped(iterate, replace(iterate.state, **matrices._asdict()), velocity)
        else:
            steps = self.steps(problem, iterate)
            velocity = self.velocity(problem, iterate, steps)
            moved = self.moved(problem, iterate, velocity)
        following = solve(problem, moved)
        if self.weights is not None:
            return following
        return _restarted(following, following.state.score > iterate.state.score)

    def moved(self, problem: Problem, iterate: Iterate, velocity: Moves) -> Iterate:
        """The iterate after this step, before its solve."""
        state = iterate.state
        moved = replace(state, rx_digital=state.rx_digital + velocity.rx_digital)
        if problem.hybrid:
            tx_analog = self.next_tx_analog(problem, iterate, velocity.tx_analog)
            moved = replace(moved, rx_analog=turn(state.rx_analog, velocity.rx_analog), tx_analog=tx_analog)
        return _stepped(iterate, moved, velocity)

    def steps(self, problem: Problem, iterate: Iterate) -> Steps:
        """The numbers of this iteration, each one number or [samples]."""
        if self.weights is None and not self.eases_in:
            return RELEASED_STEPS
        if self.weights is None:
            share = easing(iterate.count)
            ends = zip(Steps(), CONVERGING_STEPS, strict=True)
            return Steps._make(short + share * (long - short) for short, long in ends)
        untrained = iterate.state.objective.new_tensor(Steps())[:, None]
        return Steps(*(untrained * at_feature(self.weights, iterate.state).exp()))

    def velocity(self, problem: Problem, iterate: Iterate, steps: Steps) -> Moves:
        """The change of P, and the angles by which the phases of F and T rotate."""
        directions = [rx_digital_direction(problem, iterate, steps)]
        if problem.hybrid:
            directions.append(rx_analog_direction(problem, iterate, steps))
            directions.append(tx_analog_direction(problem, iterate, steps))
        return self.heavy_ball(problem, iterate, steps, directions)

    def heavy_ball(self, problem: Problem, iterate: Iterate, steps: Steps, directions: list[Direction]) -> Moves:
        """The velocity that these directions give."""
        step_sizes = (steps.step_p, steps.step_f, steps.step_t)
        momenta = (steps.momentum_p, steps.momentum_f, steps.momentum_t)
        dampings = (steps.damping_p, steps.damping_f, steps.damping_t)
        controls = None
        if self.control_hidden is not None and self.control_output is not None:
            controls = factors(problem, iterate, directions, self.control_hidden, self.control_output)
        shortening = iterate.trust * problem.objective.caution
        moves = []
        for block, (value, size) in enumerate(directions):
            step = per_sample(step_sizes[block], size)
            momentum = per_sample(momenta[block], size)
            damping = per_sample(dampings[block], size)
            if controls is not None:
                own = controls[block]
                step = step * own.step
                momentum = momentum * own.momentum
                damping = damping * own.damping
            if isinstance(shortening, Tensor) or shortening != 1:
                step = step * per_sample(shortening, size).to(size.dtype)
            moves.append(momentum * iterate.velocity[block] + step / (1 + damping * size) * value)
        return Moves(*moves)

    def next_tx_analog(self, problem: Problem, iterate: Iterate, angle: Tensor | float) -> Tensor:
        """The new T, of unit modulus. The built-in one is the old T rotated by `angle`, its velocity."""
        return turn(iterate.state.tx_analog, angle)

    def fit_to(self, names: Collection[str], prefix: str, drop: bool = True) -> None:
        """Add the parts that a state_dict with these keys has and, with `drop`, take away those that it lacks."""

        def is_saved(name: str) -> bool:
            # Pruning and the weight norms add a suffix to a name, and a parametrisation a prefix too.
            return any(key.startswith((prefix + name, f"{prefix}parametrizations.{name}.")) for key in names)

        def is_wanted(name: str) -> bool:
            return is_saved(name) or (not drop and getattr(self, name) is not None)

        if self.weights is not None and is_saved("weights"):
            self.equip(is_wanted("control_output"), is_wanted("start_weights"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        before = len(list(self.parameters()))
        self.fit_to(state_dict, prefix, drop=is_loading_strictly())
        if len(list(self.parameters())) > before:
            warnings.warn(
                "This state_dict adds a controller or a learned initialisation to the network. An optimiser made "
                "before the load will never train them: make it afterwards, or build the network with controller=True.",
                stacklevel=1,
            )
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "eases_in" not in state:  # a pickle of release 0.1, which still gives its designs
            self.eases_in = False
            self.equip(controller=False, learned_start=False)


def _stepped(iterate: Iterate, moved: State, velocity: Moves) -> Iterate:
    """The iterate that a step of this velocity leads to, with the scores that the next controller looks back on."""
    score = iterate.state.score
    best = score.minimum(iterate.earlier[1]) if iterate.earlier else score
    return replace(iterate, state=moved, velocity=velocity, count=iterate.count + 1, earlier=(score, best))


def _restarted(iterate: Iterate, rose: Tensor) -> Iterate:
    """In the samples where J rose, drop the velocity and shorten the steps; elsewhere let them grow back."""
    velocity = Moves(*(v * per_sample(~rose, v) if isinstance(v, Tensor) else v for v in iterate.velocity))
    return replace(iterate, velocity=velocity, trust=_next_trust(iterate.trust, rose))


def _next_trust(trust: Tensor | float, rose: Tensor) -> Tensor:
    change = torch.full_like(rose, TRUST_REGAINED, dtype=torch.float64).masked_fill(rose, TRUST_LOST)
    return (trust * change).clamp(max=1)


def with_trust_after(iterate: Iterate, scores: Tensor) -> Iterate:
    """The iterate as layers with nothing learned leave it, if its J has gone through `scores` [samples, steps + 1]."""
    if scores.shape[1] == 1:
        return iterate
    *earlier, last = (scores[:, 1:] > scores[:, :-1]).unbind(1)
    return _restarted(replace(iterate, trust=reduce(_next_trust, earlier, iterate.trust)), last)
