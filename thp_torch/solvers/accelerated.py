"""One accelerated iteration: a preconditioned heavy-ball step on the reduced objective J(P, F, T)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from thp_torch.blocks.directions import Direction, rx_analog_direction, rx_digital_direction, turn, tx_analog_direction
from thp_torch.blocks.iterate import Iterate, Moves, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State, at_level, per_sample
from thp_torch.blocks.step_sizes import CONVERGING_STEPS, TRUST_LOST, TRUST_REGAINED, Steps
from thp_torch.solvers.iteration import Iteration


class AcceleratedIteration(Iteration):
    """Step P, F and T along their directions, then solve for the order, W and U at once.

    v ← momentum · v + step · d / (1 + damping · size of d); P ← P + v; F ← phase of F ∘ (1 + jv), T alike.

    With `learnable`, `weights` [13, 2] scales each of `Steps` by exp(offset + slope · level).
    Without, the momentum is high, and a sample whose J rises drops its velocity and shortens its steps.
    Override `steps` for other step sizes, or `next_tx_analog` for another update of T.
    """

    def __init__(self, *, learnable: bool = False) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(len(Steps._fields), 2)) if learnable else None

    def forward(self, problem: Problem, iterate: Iterate) -> Iterate:
        iterate = iterate if iterate.is_solved else solve(problem, iterate)
        state = iterate.state
        velocity = self.velocity(problem, iterate, self.steps(problem, iterate))
        moved = replace(state, rx_digital=state.rx_digital + velocity.rx_digital)
        if problem.hybrid:
            tx_analog = self.next_tx_analog(problem, iterate, velocity.tx_analog)
            moved = replace(moved, rx_analog=turn(state.rx_analog, velocity.rx_analog), tx_analog=tx_analog)
        following = solve(problem, replace(iterate, state=moved, velocity=velocity))
        return following if self.weights is not None else _restarted(following, state)

    def steps(self, problem: Problem, iterate: Iterate) -> Steps:
        """The numbers of this iteration, each one number or [samples]."""
        if self.weights is None:
            return CONVERGING_STEPS
        untrained = iterate.state.objective.new_tensor(Steps())[:, None]
        return Steps(*(untrained * at_level(self.weights, iterate.state).exp()))

    def velocity(self, problem: Problem, iterate: Iterate, steps: Steps) -> Moves:
        """The change of P, and the angles by which F and T turn."""

        def heavy_ball(
            last: Tensor | float,
            direction: Direction,
            step: Tensor | float,
            momentum: Tensor | float,
            damping: Tensor | float,
        ) -> Tensor:
            size = direction.size
            length = per_sample(step * iterate.trust * problem.goal.caution, size) / (
                1 + per_sample(damping, size) * size
            )
            return per_sample(momentum, size) * last + length * direction.value

        last, direction = iterate.velocity, rx_digital_direction(problem, iterate, steps)
        rx_digital = heavy_ball(last.rx_digital, direction, steps.step_p, steps.momentum_p, steps.damping_p)
        if not problem.hybrid:
            return Moves(rx_digital)
        direction = rx_analog_direction(problem, iterate, steps)
        rx_analog = heavy_ball(last.rx_analog, direction, steps.step_f, steps.momentum_f, steps.damping_f)
        direction = tx_analog_direction(problem, iterate, steps)
        tx_analog = heavy_ball(last.tx_analog, direction, steps.step_t, steps.momentum_t, steps.damping_t)
        return Moves(rx_digital, rx_analog, tx_analog)

    def next_tx_analog(self, problem: Problem, iterate: Iterate, angle: Tensor | float) -> Tensor:
        """The new T, of unit modulus. The stock one is the old T turned by `angle`, its velocity."""
        return turn(iterate.state.tx_analog, angle)


def _restarted(iterate: Iterate, before: State) -> Iterate:
    """Where J rose, drop the velocity and shorten the steps; elsewhere let them grow back."""
    rose = iterate.state.score > before.score
    velocity = Moves(*(v * per_sample(~rose, v) if isinstance(v, Tensor) else v for v in iterate.velocity))
    change = torch.full_like(before.score, TRUST_REGAINED).masked_fill(rose, TRUST_LOST)
    return replace(iterate, velocity=velocity, trust=(iterate.trust * change).clamp(max=1))
