"""Compiled implementation of solvers/fixed_analog.py, for one group of lanes."""

from thp_torch.kernels.job import Job
from thp_torch.kernels.simd.compiler import kernel

from .linalg import assign, cholesky, energy, invert_lower
from .problem import Problem, State
from .simd.lanes import Real, spread
from .simd.memory import COMPLEX_PARTS, load
from .simd.products import gram
from .simd.stack import Stack, empty, one


@kernel
def whiten_channel(job: Job, problem: Problem) -> None:
    """Turn the effective channel FH̄T into that of a fully digital system: L_F⁻¹ FH̄T L_T⁻ᴴ."""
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
    """T, and the inverse Cholesky factors L_T⁻¹ of TᴴT and L_F⁻¹ of each FFᴴ."""
    fixed_analog = job.fixed_analog
    channel = problem.channel
    single = job.request.single
    tx_analog = empty(channel.arena, 1, fixed_analog.tx_antennas, channel.columns)
    rx_analog = empty(channel.arena, channel.count, channel.rows, fixed_analog.rx_antennas)
    load(tx_analog, problem.span, fixed_analog.tx_analog, COMPLEX_PARTS, single)
    receive = gram(load(rx_analog, problem.span, fixed_analog.rx_analog, COMPLEX_PARTS, single))
    for m in range(channel.count):
        assign(
            one(receive, m),
            invert_lower(cholesky(one(receive, m), spread(fixed_analog.ridge * fixed_analog.rx_antennas))),
        )
    return (
        tx_analog,
        invert_lower(cholesky(gram(tx_analog.H), spread(fixed_analog.ridge * fixed_analog.tx_antennas))),
        receive,
    )
