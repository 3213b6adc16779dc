"""Twin of blocks/finish.py."""

from thp_torch.blocks.finish import SILENT
from thp_torch.kernels.job import COMPLEX_PARTS, REAL_PARTS, Job, store
from thp_torch.kernels.linalg import add_to_diagonal, energy, scale
from thp_torch.kernels.order import users_order
from thp_torch.kernels.problem import POWER, UNIT, Problem, State
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import LANES, any_lane, join, spread, sqrt, where
from thp_torch.kernels.simd.stack import empty, one, read_double, regroup, write_int, zeros
from thp_torch.kernels.steps import arrive, response
from thp_torch.support.linalg import LEAST_GAIN

LARGEST_SINGLE = 3e38


@kernel
def finish(job: Job, first: int, problem: Problem, state: State) -> bool:
    """Write the designs. Returns whether they are all finite."""
    if problem.is_weighted:
        _to_unit_diagonal(state)
    silent = energy(state.tx_analog @ state.tx_digital) < SILENT
    scale(state.tx_digital, 1.0 - silent)
    add_to_diagonal(state.tx_digital, silent)
    scale(state.rx_digital, 1.0 - silent)
    _write_order_and_gain(job, first, problem, state)
    factor = sqrt(problem.levels[POWER, 0].real / energy(state.tx_analog @ state.tx_digital))
    scale(state.tx_digital, factor)
    for m in range(problem.channel.count):
        scale(one(state.rx_digital, m), 1.0 / (factor * problem.levels[UNIT, m].real))
    store(job, first, job.design.tx_analog, state.tx_analog, COMPLEX_PARTS)
    store(job, first, job.design.tx_digital, state.tx_digital, COMPLEX_PARTS)
    store(job, first, job.design.feedback, state.feedback, COMPLEX_PARTS)
    store(job, first, job.design.rx_analog, state.rx_analog, COMPLEX_PARTS)
    store(job, first, job.design.rx_digital, state.rx_digital, COMPLEX_PARTS)
    finite = energy(state.tx_digital) + energy(state.rx_digital) < (LARGEST_SINGLE**2 if job.single else 1e308)
    return not any_lane(1.0 - finite)


@kernel
def _to_unit_diagonal(state: State) -> None:
    factors = empty(state.order.arena, 1, 1, state.order.rows)
    for k in range(factors.columns):
        factors[0, k] = join(1.0 / state.feedback[k, k].real, 0.0)
        scale(one(regroup(state.feedback, factors.columns), k), factors[0, k].real)
        state.feedback[k, k] = join(1.0, 0.0)
    by_slot, rows = factors @ state.order, regroup(state.rx_digital, state.order.columns)
    for slot in range(rows.count):
        scale(one(rows, slot), by_slot[0, slot].real)


@kernel
def _write_order_and_gain(job: Job, first: int, problem: Problem, state: State) -> None:
    positions, size = state.order @ users_order(problem).H, state.order.rows
    streams, gain = zeros(positions.arena, 1, 1, size), zeros(positions.arena, 1, 1, size)
    received = state.feedback if problem.feedback else response(state, arrive(problem, state)[0])
    for k in range(size):
        bias = where(received[k, k].real > LEAST_GAIN, received[k, k].real, spread(1.0))
        for stream in range(size):
            streams[0, k] = streams[0, k] + positions[k, stream] * float(stream)
            gain[0, stream] = gain[0, stream] + join(positions[k, stream].real * bias, 0.0)
        for lane in range(min(LANES, job.sizes.samples - first)):
            write_int(
                job.design.order, (first + lane) * size + k, int(read_double(streams.address, 2 * LANES * k + lane))
            )
    store(job, first, job.design.rx_gain, gain, REAL_PARTS)
