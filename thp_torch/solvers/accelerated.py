"""The accelerated solver, which runs until it converges."""

from thp_torch.blocks.order import Order
from thp_torch.solvers.constrained.constraints import Constraints
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Weights
from thp_torch.support.checks import check_count, check_number
from thp_torch.system import System


class Accelerated(Iterative):
    r"""The accelerated iteration, run until it converges. Nothing is learned, and its designs are our best.

    Each iteration is an `AcceleratedIteration`, which lowers

    .. math::

        J = \|GTW - U\|^2 + \|X\|^2 \, \|TW\|^2 ,

    where X stacks the users' combiners P F, and G their rows P F H̄ of the channel, which is divided by its noise
    level. J is the sum MSE. Each sample returns its best iterate, which is never worse than the initialisation.

    A call takes a CSI of any batch shape, and returns a Design of the same. A sub-connected array has many local
    minima, so there each sample keeps the best of up to eight initialisations.

    Args:
        iterations: the largest number to run.
        tolerance: a sample stops once the relative decrease of its best J, averaged over 20 iterations, is below this
            value, and its iterate is within this tolerance of its best.
        order, robust: as for `Precoder`.
        feedback: True for THP, and False for a linear design. "auto" gives feedback and a modulo to just the streams
            that gain by them.
        objective: the sum "mse", the sum "rate", "fair", which favours the worst streams, or "throughput", the
            bits of each user's best MCS.
        weights: the users' priorities in the objective, for a call that gives none.
        backprop_iterations: makes the gradient cheap, but not exact. The run itself is then not differentiated. When it
            has converged it runs this many more iterations, and only these iterations and the closing solve are
            differentiated.
        subband: the number of neighbouring subcarriers that share W, U and the order.
        rx_subband: the number of neighbouring subcarriers that share each user's P, the order, which streams are on and
            folded, and their budget. Each has its own W and U.
        precision: "double", or "single" to work in complex64, which is faster. A sample that single precision cannot
            hold is designed again in double.
        mcs_table: the table of TS 38.214 whose schemes the objective "throughput" counts on, as for `select_mcs`.
            It has no effect on the other objectives.
        guards_feedback: for the throughput with feedback="auto": fold no stream where users are so close together that
            THP would need very strong feedback, which amplifies the CSI error.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design, history = thp.Accelerated(system, iterations=10).trace(csi)
    >>> history.objective.shape
    torch.Size([3, 11])
    """

    _restarts = True

    def __init__(
        self,
        system: System,
        iterations: int = 1000,
        *,
        tolerance: float = 1e-6,
        order: Order = "greedy",
        robust: bool = True,
        feedback: bool | str = True,
        objective: str = "mse",
        weights: Weights | None = None,
        backprop_iterations: int | None = None,
        subband: int = 1,
        precision: str = "double",
        rx_subband: int = 1,
        mcs_table: int = 2,
        guards_feedback: bool = True,
    ) -> None:
        super().__init__(system, order=order, robust=robust)
        self._configure(feedback=feedback, objective=objective, weights=weights, subband=subband, rx_subband=rx_subband)
        self._configure(precision=precision, backprop_iterations=backprop_iterations)
        self._configure(mcs_table=mcs_table, guards_feedback=guards_feedback)
        self.iterations = check_count("iterations", iterations, least=0)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.iteration = AcceleratedIteration()

    def constraints(self) -> Constraints:
        return Constraints(self._options, rounds=self.iterations, may_rotate_combiners=True)

    def plan(self) -> Plan:
        return self._plan([self.iteration], self.iterations, tolerance=self.tolerance, window=20, keep_best=True)
