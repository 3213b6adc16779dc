"""One iteration of the paper's block coordinate descent."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from thp_torch.blocks.iterate import Iterate, Moves, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.start import matched_start
from thp_torch.blocks.state import State, at_feature, per_sample
from thp_torch.blocks.steps import update_feedback, update_rx_analog, update_rx_digital, update_tx_analog
from thp_torch.solvers.iteration import Iteration
from thp_torch.support.precision import tiny

BLOCKS = Moves._fields


class BCDIteration(Iteration):
    """Algorithm 1's five steps: P, U, F, T, W.

    With `learnable`, each of P, F and T moves from X past its exact update X* to
    X* + relaxation · (X* − X) + momentum · (its last move). `weights` [6, 2] holds the three relaxations and
    the three momenta as offset + slope · `state.log_mse_feature`.
    At zero the iteration is the exact one.
    With `joint`, step 5 solves for W and U at once.
    """

    weights: nn.Parameter | None
    has_wideband_form = False
    default_order = "paper"

    def __init__(self, *, learnable: bool = False, joint: bool = False) -> None:
        super().__init__()
        self.joint = joint
        self.register_parameter("weights", nn.Parameter(torch.zeros(2 * len(BLOCKS), 2)) if learnable else None)

    def begin(self, problem: Problem, order: str | Tensor) -> Iterate:
        return self.resume(problem, matched_start(problem, order), order)

    def resume(self, problem: Problem, state: State, order: str | Tensor) -> Iterate:
        return solve(problem, Iterate(state), joint=False)

    def forward(self, problem: Problem, iterate: Iterate) -> Iterate:
        state, moves = iterate.state, iterate.relaxed._asdict()

        def relax(block: str, exact: State) -> State:
            if self.weights is None:
                return exact
            before, after = getattr(state, block), getattr(exact, block)
            relaxation, momentum = at_feature(self.weights, state).unflatten(0, (2, -1))[:, BLOCKS.index(block)]
            after = (
                after + per_sample(relaxation, after) * (after - before) + per_sample(momentum, after) * moves[block]
            )
            if block != "rx_digital":
                after = (after + tiny(before) * before).sgn()
            moves[block] = after - before
            return replace(exact, **{block: after})

        state = relax("rx_digital", update_rx_digital(problem, state))
        state = update_feedback(problem, state)
        if problem.hybrid:
            state = relax("rx_analog", update_rx_analog(problem, state))
            state = relax("tx_analog", update_tx_analog(problem, state))
        return solve(problem, replace(iterate, state=state, relaxed=Moves(**moves)), joint=self.joint, keep_order=True)
