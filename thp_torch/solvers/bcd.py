"""The paper's algorithm."""

from thp_torch.blocks.order import Order
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import check_chains
from thp_torch.support.checks import check_count, check_number
from thp_torch.system import System


class BCD(Iterative):
    r"""Block coordinate descent: the paper's Algorithm 1, exactly.

    Each iteration is a `BCDIteration`. It sets P, U, F, T and W in turn to the minimiser of

    .. math::

        J = \|GTW - U\|^2 + \|X\|^2 \, \|TW\|^2 ,

    where X stacks the users' combiners P F, and G their rows P F H̄ of the channel, which is divided by its noise
    level. J is the sum MSE.

    On wideband CSI the steps minimise the sum of J over the subcarriers, which share F and T.

    A call takes a CSI of any batch shape, and returns a Design of the same. Under a limit on each antenna, that design
    is scaled down to the limit.

    Args:
        iterations: how many to run; with a `tolerance`, the largest number.
        tolerance: a sample stops once the relative decrease of its objective in one iteration is below this value.
        feedback: False holds U at I, which gives the linear joint design.
        joint: step 5 solves for W and U at once. This is no longer the paper's algorithm.
        backprop_iterations: differentiate only the last solve for W and this number of iterations, taking the state
            before them as a constant. Memory then does not grow with `iterations`. The design is the same.
        rx_subband: the number of neighbouring subcarriers that share each user's P, the order and their budget.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(2), snr_db=20)
    >>> thp.BCD(system, iterations=5)(csi)
    Design(batch=[2], streams=(2, 2, 2, 2), modulo=True)
    """

    call_options = ("order", "start")

    def __init__(
        self,
        system: System,
        iterations: int = 300,
        *,
        tolerance: float = 0.0,
        order: Order = "paper",
        robust: bool = True,
        feedback: bool = True,
        joint: bool = False,
        backprop_iterations: int | None = None,
        rx_subband: int = 1,
    ) -> None:
        super().__init__(system, order=order, robust=robust)
        self.iterations = check_count("iterations", iterations, least=0)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self._configure(feedback=feedback, backprop_iterations=backprop_iterations, rx_subband=rx_subband)
        if feedback == "auto":
            raise ValueError('BCD is the paper\'s algorithm, and has no feedback="auto". Use accelerated or a network.')
        check_chains(system)
        self.iteration = BCDIteration(joint=joint)
        if backprop_iterations and tolerance:
            raise ValueError("backprop_iterations counts from the last iteration, so it needs tolerance=0.")

    def plan(self) -> Plan:
        return self._plan([self.iteration], self.iterations, tolerance=self.tolerance)


def has_exact_form(system: System) -> bool:
    """Whether BCD can run for this system, on any number of subcarriers."""
    return system.total_streams <= system.tx_chains


def is_default_reference(system: System, wideband: bool) -> bool:
    """Whether a network is shown beside exact BCD, as its control or in training: where BCD is compiled.

    On wideband CSI it runs in torch, so its time is no match for a compiled network's, and 300 iterations are slow.
    """
    return has_exact_form(system) and not wideband
