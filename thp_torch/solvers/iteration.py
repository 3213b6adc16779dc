"""The base of every layer."""

from torch import Tensor, nn

from thp_torch.blocks.iterate import Iterate, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.start import accelerated_start
from thp_torch.blocks.state import State


class Iteration(nn.Module):
    """One layer of an `Unfolded` network: `forward(problem, iterate)` returns the next iterate.

    A layer usually moves P, F or T, and ends with `blocks.solve`. It may hold any parameters and sub-modules. `problem`
    is a `blocks.Problem`, and each iterate is a `blocks.Iterate`. Their tensors begin with the samples.

    >>> import thp_torch as thp
    >>> class MoveT(thp.Iteration):
    ...     def forward(self, problem, iterate):
    ...         angle = thp.blocks.tx_analog_direction(problem, iterate).value
    ...         rotated = thp.blocks.turn(iterate.state.tx_analog, angle)
    ...         return thp.blocks.solve(problem, iterate.updated(tx_analog=rotated))

    Attributes:
        has_wideband_form: set it to False if the layer cannot handle several subcarriers.
        default_order: the cancellation order of a network that begins with this layer.
    """

    has_wideband_form = True
    default_order = "greedy"

    def forward(self, problem: Problem, iterate: Iterate) -> Iterate:
        raise NotImplementedError(f"{type(self).__name__} must define forward(problem, iterate).")

    def begin(self, problem: Problem, order: str | Tensor) -> Iterate:
        """The iterate that a network's first layer takes. `order` is a rule's name, or [samples, subcarriers, D]."""
        return self.resume(problem, accelerated_start(problem, order), order)

    def resume(self, problem: Problem, state: State, order: str | Tensor) -> Iterate:
        """The first iterate, from a state whose W is not yet solved for this problem."""
        reorder = problem.feedback and isinstance(order, str) and order == "greedy"
        return solve(problem, Iterate(state, reorder=reorder))
