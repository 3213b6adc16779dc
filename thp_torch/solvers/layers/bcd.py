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
    r"""One pass of the paper's Algorithm 1, for one subcarrier: P, U, F, T and W in turn take their best values.

    With `learnable`, each of P, F and T moves from its value X past its exact update X̂:

    .. math::

        X \leftarrow \hat{X} + \text{relaxation} \cdot (\hat{X} - X) + \text{momentum} \cdot (\text{its last move}) .

    Args:
        learnable: adds `weights` [6, 2]: the three relaxations and the three momenta, each as offset + slope ·
            `state.log_mse_feature`. At zero the iteration is the exact one.
        joint: step 5 solves for W and U at once.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> problem = thp.blocks.Problem.of(system, csi)
    >>> iterate = thp.Iteration().begin(problem, "greedy")
    >>> following = thp.BCDIteration()(problem, iterate)
    >>> bool((following.state.score < iterate.state.score).all())
    True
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
        state = iterate.state
        moves = iterate.relaxed._asdict()

        def relax(block: str, exact: State) -> State:
            if self.weights is None:
                return exact
            before = getattr(state, block)
            after = getattr(exact, block)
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
