"""Twin of solvers/fixed_analog.py, for one group of lanes."""

from thp_torch.kernels.job import Job
from thp_torch.kernels.linalg import assign, cholesky, energy, invert_lower
from thp_torch.kernels.problem import Problem, State
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import Real, spread
from thp_torch.kernels.simd.memory import COMPLEX_PARTS, load
from thp_torch.kernels.simd.products import gram
from thp_torch.kernels.simd.stack import Stack, empty, one


@kernel
def whiten_channel(job: Job, problem: Problem) -> None:
    _, tx_whitener, rx_whiteners = _whiteners(job, problem)
    assign(problem.channel, (rx_whiteners @ problem.channel) @ tx_whitener.H)


@kernel
def undo_whitening(job: Job, problem: Problem, state: State) -> Real:
    """Make W and P those of the given analog parts, and return ‖TW‖²."""
    tx_analog, tx_whitener, rx_whiteners = _whiteners(job, problem)
    assign(state.tx_digital, tx_whitener.H @ state.tx_digital)
    assign(state.rx_digital, state.rx_digital @ rx_whiteners)
    return energy(tx_analog @ state.tx_digital)


@kernel
def _whiteners(job: Job, problem: Problem) -> tuple[Stack, Stack, Stack]:
    behind, channel, single = job.behind, problem.channel, job.request.single
    tx_analog = empty(channel.arena, 1, behind.tx_antennas, channel.columns)
    rx_analog = empty(channel.arena, channel.count, channel.rows, behind.rx_antennas)
    load(tx_analog, problem.span, behind.tx_analog, COMPLEX_PARTS, single)
    receive = gram(load(rx_analog, problem.span, behind.rx_analog, COMPLEX_PARTS, single))
    for m in range(channel.count):
        assign(one(receive, m), invert_lower(cholesky(one(receive, m), spread(behind.ridge * behind.rx_antennas))))
    return tx_analog, invert_lower(cholesky(gram(tx_analog.H), spread(behind.ridge * behind.tx_antennas))), receive
