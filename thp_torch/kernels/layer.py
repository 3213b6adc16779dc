"""The two halves of one layer and their gradients, as solvers/engines/layerwise.py asks for them."""

from thp_torch.blocks.step_sizes import Steps
from thp_torch.kernels.adjoint import layer_gradients
from thp_torch.kernels.directions import rx_analog_direction, rx_digital_direction, tx_analog_direction
from thp_torch.kernels.iterate import blank_gradients, solve
from thp_torch.kernels.job import DIRECTIONS, SOLVE, Fields, Job
from thp_torch.kernels.linalg import assign
from thp_torch.kernels.loading import blank_state
from thp_torch.kernels.order import load_order, store_order
from thp_torch.kernels.problem import Problem, State
from thp_torch.kernels.simd.compiler import kernel
from thp_torch.kernels.simd.lanes import join
from thp_torch.kernels.simd.memory import COMPLEX_PARTS, REAL_PARTS, load, store
from thp_torch.kernels.simd.stack import Stack, zeros

STEP_COUNT = len(Steps._fields)


@kernel
def run_layer(job: Job, problem: Problem) -> None:
    """One call of the layerwise engine: a solve, the three directions, or the gradients of either."""
    layer, span, arena = job.layer, problem.span, problem.channel.arena
    state = _loaded(problem, layer.state, COMPLEX_PARTS)
    assign(state.order, load_order(problem, layer.state.order))
    values, score = zeros(arena, 1, 1, STEP_COUNT), zeros(arena, 1, 1, 1)
    if layer.steps:
        load(values, span, layer.steps, REAL_PARTS, False)
    if layer.task in (SOLVE, DIRECTIONS):
        gradients = blank_gradients(problem, state)
        solution = solve(
            problem, state, layer.task == SOLVE and job.request.greedy, True, gradients, layer.task != SOLVE
        )
        if layer.task == SOLVE:
            score[0, 0] = join(solution.score, 0.0)
            store(score, span, layer.score, REAL_PARTS, False)
            store_order(problem, state.order, layer.result.order)
            return
        rx_digital_direction(problem, state, gradients, values)
        rx_analog_direction(problem, state, gradients, solution, values)
        tx_analog_direction(problem, state, gradients, solution, values)
        _store(problem, gradients.rx_digital, gradients.rx_analog, gradients.tx_analog, layer.result, REAL_PARTS)
        return
    if layer.score:
        load(score, span, layer.score, REAL_PARTS, False)
    d_moves = _loaded(problem, layer.d_directions, REAL_PARTS)
    d = layer_gradients(problem, state, values, score[0, 0].real, d_moves, layer.steps != 0)
    _store(problem, d.rx_digital, d.rx_analog, d.tx_analog, layer.result, COMPLEX_PARTS)
    if layer.steps:
        store(d.values, span, layer.d_steps, REAL_PARTS, False)


@kernel
def _loaded(problem: Problem, fields: Fields, analog_parts: int) -> State:
    """P, F and T, or zeros if there are none. The analog two are complex, or real angles."""
    state = blank_state(problem)
    if fields.rx_digital:
        load(state.rx_digital, problem.span, fields.rx_digital, COMPLEX_PARTS, False)
        load(state.rx_analog, problem.span, fields.rx_analog, analog_parts, False)
        load(state.tx_analog, problem.span, fields.tx_analog, analog_parts, False)
    return state


@kernel
def _store(
    problem: Problem, rx_digital: Stack, rx_analog: Stack, tx_analog: Stack, fields: Fields, analog_parts: int
) -> None:
    store(rx_digital, problem.span, fields.rx_digital, COMPLEX_PARTS, False)
    store(rx_analog, problem.span, fields.rx_analog, analog_parts, False)
    store(tx_analog, problem.span, fields.tx_analog, analog_parts, False)
