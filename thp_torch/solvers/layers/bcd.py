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
    r"""One pass of the paper's Algorithm 1: P, U, F, T and W in turn take their best values.

    On OFDM each step is still exact, for the sum of J over the subcarriers. All of them share F and T, and those of a
    group of `problem.rx_subband` share P.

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
    default_order = "paper"

    def __init__(self, *, learnable: bool = False, joint: bool = False) -> None:
        super().__init__()
        self.joint = joint
        self.register_parameter("weights", nn.Parameter(torch.zeros(2 * len(BLOCKS), 2)) if learnable else None)

    def begin(self, problem: Problem, order: str | Tensor) -> Iterate:
        return self.resume(problem, matched_start(problem, order), order)

    def resume(self, problem: Problem, state: State, order: str | Tensor) -> Iterate:
        return solve(problem, Iterate(state), joint=problem.chooses_folding)

    def forward(self, problem: Problem, iterate: Iterate) -> Iterate:
        state = iterate.state
        moves = iterate.relaxed._asdict()
        # Every block's relaxation follows the score of the iterate that came in.
        coefficients = None if self.weights is None else at_feature(self.weights, state).unflatten(0, (2, -1))

        def relaxed(block: str, before: State, exact: State) -> State:
            if coefficients is None:
                return exact
            relaxation, momentum = coefficients[:, BLOCKS.index(block)]
            old = getattr(before, block)
            new = getattr(exact, block)
            new = new + per_sample(relaxation, new) * (new - old) + per_sample(momentum, new) * moves[block]
            if block != "rx_digital":
                new = (new + tiny(old) * old).sgn()  # back to unit modulus; an entry that cancels keeps its phase
            moves[block] = new - old
            return replace(exact, **{block: new})

        state = relaxed("rx_digital", state, update_rx_digital(problem, state))
        state = update_feedback(problem, state)
        if problem.hybrid:
            state = relaxed("rx_analog", state, update_rx_analog(problem, state))
            state = relaxed("tx_analog", state, update_tx_analog(problem, state))
        iterate = replace(iterate, state=state, relaxed=Moves(**moves))
        if problem.chooses_folding:  # feedback="auto": the solve also chooses which streams have a modulo
            return solve(problem, iterate)
        return solve(problem, iterate, joint=self.joint, keep_order=True)
