"""The compiled blocks of one problem. Each checks its tensors, and gives None for all that its kernel does not know."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from thp_torch.blocks.directions import Direction, rx_analog_direction, rx_digital_direction, tx_analog_direction
from thp_torch.blocks.iterate import CompiledSolution, Iterate, Moves, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.start import start_matrices
from thp_torch.blocks.state import State
from thp_torch.blocks.step_sizes import DIRECTION_STEPS, LEARNED_SETTINGS, StartSettings, Steps
from thp_torch.kernels.block_job import (
    DIRECTIONS,
    SOLVE,
    START,
    STEP,
    BlockJob,
    BlockSettings,
    Operands,
    product_shapes,
)
from thp_torch.solvers.accelerated import AcceleratedIteration
from thp_torch.solvers.engines.blockwise.function import PLAIN_CHANNEL, WEIGHTS, Block, Declined, Tensors
from thp_torch.solvers.engines.compiled.call import address_of, entry_module, sizes_of
from thp_torch.solvers.engines.compiled.support import PLAIN, WEIGHT_SHAPES, has_built_in_step
from thp_torch.solvers.engines.task import is_followed
from thp_torch.support.modules import in_forward_mode, is_transformed
from thp_torch.support.precision import PRECISIONS
from thp_torch.support.tensors import identity_like

MATRICES = Moves._fields
DIRECTION_NAMES, SIZE_NAMES, VELOCITY_NAMES = (
    tuple(f"{kind}_{block}" for block in "pft") for kind in ("direction", "size", "velocity")
)
EARLIER_NAMES = ("last_score", "best_score")
Layout = tuple[tuple[int, ...], torch.dtype]


class KernelBlocks:
    """What `Problem.compiled` holds."""

    def __init__(self, problem: Problem) -> None:
        self.problem = replace(problem, make_compiled=None)  # for the blocks' definitions
        system, channel, objective = problem.system, problem.channel, problem.objective
        samples, (users, antennas, tx_antennas), streams = len(channel), system.channel_shape, system.total_streams
        chains, slots, tx_chains = max(system.user_chains), max(system.user_streams), system.tx_chains
        real, each = channel.dtype.to_real(), (samples, 1)
        shapes = [(*each, users, slots, chains), (*each, users, chains, antennas), (*each, tx_antennas, tx_chains)]
        self.matrices: list[Layout] = [(shape, channel.dtype) for shape in shapes]
        self.moves: list[Layout] = [self.matrices[0], (shapes[1], real), (shapes[2], real)]
        self.sizes: list[Layout] = [
            ((*each, *shape), real) for shape in ((users, 1, 1), (users, chains, 1), (1, tx_chains))
        ]
        self.order, self.score = ((*each, streams), torch.long), ((samples,), real)
        self.precision = "single" if channel.dtype is torch.complex64 else "double"
        self.is_usable = (
            problem.hybrid
            and _fit([channel], [((*each, *system.channel_shape), PRECISIONS[self.precision])])
            and (objective.priorities is None or _fit([objective.priorities], [((*each, streams), real)]))
        )
        if not self.is_usable:  # a layer has made a problem of its own
            return
        lanes, products = (
            entry_module(self.precision).LANES,
            product_shapes(users, antennas, chains, slots, tx_antennas, tx_chains, streams),
        )
        entries = sum(count * rows * (columns | 1) for count, rows, columns in products)
        self.solved: dict[str, Layout] = {
            "products": ((-(-samples // lanes), entries, 2, lanes), real),
            "order": self.order,
            "tx_digital": ((*each, tx_chains, streams), channel.dtype),
            "feedback": ((*each, streams, streams), channel.dtype),
            "score": (each, real),
        }
        with torch.enable_grad():  # the first block may be called without gradients, and a later one with them
            self.channels = {"channel": _in_lanes(channel, lanes), PLAIN_CHANNEL: channel}
        self.held: list[Any] = []
        settings = BlockSettings(
            problem.ridge,
            bool(problem.feedback),
            objective.exponent,
            objective.caution,
            address_of(None if objective.priorities is None else objective.priorities.double(), self.held),
            problem.training,
            address_of(torch.tensor(products, device="cpu"), self.held),
        )
        none = Operands()
        self.job = BlockJob(
            sizes_of(system, samples, 1, self.held), settings, SOLVE, False, False, none, none, False, none, none
        )

    def start(self, settings: StartSettings) -> list[Tensor] | None:
        """P, F and T. The kernel has no gradient in the channel, and one in the settings only for the usual arrays."""
        problem, table = self.problem, self._table(settings[:LEARNED_SETTINGS])
        if table is None or is_followed([problem.channel]):
            return None
        is_usual = (
            settings.refined and problem.wiring is None and problem.system.tx_chains == problem.system.total_streams
        )
        if is_followed([table]) and not is_usual:
            return None
        results, definition = (
            dict(zip(MATRICES, self.matrices, strict=True)),
            partial(_start, problem, settings.refined),
        )
        job = self.job._replace(block=START, variant=bool(settings.refined))
        block = Block(job, self.precision, self.held, results, ("rx_analog",), (), definition)
        return list(block({"channel": self.channels["channel"].detach(), "settings": table}).values())

    def solve(self, state: State, joint: bool, reorder: bool) -> tuple[State, Tensor] | None:
        """The solved state, and the products that the other two blocks go on from."""
        problem, inputs = self.problem, _free_parts(state)
        holds_feedback = not problem.objective.is_weighted and not (problem.feedback and joint)
        if not (self.is_usable and _fit(list(inputs.values()), [*self.matrices, self.order])):
            return None
        if (reorder and not problem.feedback) or (
            holds_feedback and (problem.feedback or not _is_identity(state.feedback))
        ):
            return None
        job = self.job._replace(variant=bool(reorder))
        try:
            found = Block(job, self.precision, self.held, self.solved, ("order",), (), partial(_solve, problem))(
                self.channels | inputs
            )
        except Declined:
            return None
        feedback = state.feedback.expand_as(found["feedback"]) if holds_feedback else found["feedback"]
        state = State(
            **inputs | {"order": found["order"]},
            tx_digital=found["tx_digital"],
            feedback=feedback,
            objective=found["score"],
        )
        return state, found["products"]

    def directions(self, solution: CompiledSolution, steps: Steps) -> list[Direction] | None:
        """Those of P, F and T."""
        table = self._table([getattr(steps, name) for name in DIRECTION_STEPS])
        if table is None:
            return None
        results = dict(zip((*DIRECTION_NAMES, *SIZE_NAMES), (*self.moves, *self.sizes), strict=True))
        found = self._after_solve(
            self.job._replace(block=DIRECTIONS), results, (), _directions, solution, {"steps": table}
        )
        return [Direction(found[value], found[size]) for value, size in zip(DIRECTION_NAMES, SIZE_NAMES, strict=True)]

    def step(self, layer: AcceleratedIteration, iterate: Iterate) -> tuple[Moves, Moves] | None:
        """The new velocity of a built-in learnable layer, and P, F and T after that move."""
        solution, inputs = iterate.solution, self._weights(layer)
        if not (
            isinstance(solution, CompiledSolution) and solution.blocks is self and inputs and has_built_in_step(layer)
        ):
            return None
        given: dict[str, Any] = dict(zip(EARLIER_NAMES, iterate.earlier or (), strict=False))
        layouts: list[Layout] = [self.score] * len(given)
        if self.problem.training:
            given = {name: score.detach() for name, score in given.items()}
        for name, move, layout in zip(VELOCITY_NAMES, iterate.velocity, self.moves, strict=True):
            if isinstance(move, Tensor) or move != 0:
                given[name], layouts = move, [*layouts, layout]
        if isinstance(iterate.trust, Tensor) or iterate.trust != 1 or not _fit(list(given.values()), layouts):
            return None
        job = self.job._replace(block=STEP, single_weights=inputs["weights"].dtype is torch.float32)
        names = (*VELOCITY_NAMES, *MATRICES, *DIRECTION_NAMES)
        results = dict(zip(names, (*self.moves, *self.matrices, *self.moves), strict=True))
        found = self._after_solve(job, results, DIRECTION_NAMES, _step, solution, inputs | given)
        return Moves(*(found[name] for name in VELOCITY_NAMES)), Moves(*(found[name] for name in MATRICES))

    def _after_solve(
        self,
        job: BlockJob,
        results: dict[str, Layout],
        constants: tuple[str, ...],
        definition: Callable[[Problem, Tensors], Tensors],
        solution: CompiledSolution,
        inputs: Tensors,
    ) -> Tensors:
        block = Block(job, self.precision, self.held, results, constants, MATRICES, partial(definition, self.problem))
        return block(self.channels | _free_parts(solution.state) | {"products": solution.products} | inputs)

    def _table(self, numbers: Sequence[Any]) -> Tensor | None:
        """[samples, len(numbers)], from numbers and tensors [samples]."""
        (samples,), real = self.score
        if all(isinstance(number, int | float) for number in numbers):
            table = torch.tensor(numbers, dtype=real, device="cpu").expand(samples, -1)
        else:
            columns = [torch.as_tensor(number, dtype=real).reshape(-1) for number in numbers]
            if not all(column.is_cpu and len(column) in (1, samples) for column in columns):
                return None
            table = torch.stack([column.expand(samples) for column in columns], -1)
        return table if self.is_usable and _fit([table], [((samples, len(numbers)), real)]) else None

    def _weights(self, layer: AcceleratedIteration) -> Tensors | None:
        """The layer's, if they are of one type, and the same for all samples."""
        found = {name: weights for name in WEIGHTS if (weights := getattr(layer, name)) is not None}
        if list(found) not in (list(WEIGHTS), ["weights"]) or found["weights"].dtype not in (
            torch.float32,
            torch.float64,
        ):
            return None
        for name, weights in found.items():
            is_repeated = weights.ndim == 3 and (weights.stride(0) == 0 or len(weights) == 1)
            shape = (*(self.score[0] if is_repeated else ()), *WEIGHT_SHAPES[AcceleratedIteration][name])
            if not _fit([weights], [(shape, found["weights"].dtype)]):
                return None
        return found


def _fit(tensors: Sequence[object], layouts: Sequence[Layout]) -> bool:
    """Whether a kernel may read these from memory."""
    return not (is_transformed() or in_forward_mode()) and all(
        isinstance(x, Tensor) and type(x) in PLAIN and x.is_cpu and x.dtype is dtype and x.shape == shape
        for x, (shape, dtype) in zip(tensors, layouts, strict=True)
    )


def _is_identity(feedback: Tensor) -> bool:
    return not feedback.requires_grad and torch.equal(feedback, identity_like(feedback).expand_as(feedback))


def _free_parts(state: State) -> Tensors:
    """What W and U follow from."""
    return {name: getattr(state, name) for name in (*MATRICES, "order")}


def _in_lanes(channel: Tensor, lanes: int) -> Tensor:
    """[samples, ...] as the kernels hold it: [groups, entries, 2, lanes], with rows of an odd length."""
    parts = pad(torch.view_as_real(channel.resolve_conj()), (0, 0, 0, 1 - channel.shape[-1] % 2))
    spare = parts[-1:].detach().expand(-len(parts) % lanes, *parts.shape[1:])  # these lanes repeat the last sample
    return torch.cat([parts, spare]).reshape(-1, lanes, parts[0].numel()).mT.contiguous()


# The blocks' definitions, for a backward pass that has to go through torch.


def _start(problem: Problem, refined: bool, inputs: Tensors) -> Tensors:
    settings = StartSettings(*inputs["settings"].unbind(-1))._replace(refined=refined)  # type: ignore[arg-type]
    return dict(zip(MATRICES, start_matrices(problem, settings), strict=True))


def _solved(problem: Problem, inputs: Tensors) -> tuple[Problem, Iterate]:
    problem, order = replace(problem, channel=inputs[PLAIN_CHANNEL]), inputs["order"]
    identity = torch.eye(order.shape[-1], dtype=problem.channel.dtype, device=order.device)
    unsolved = State(
        **{name: inputs[name] for name in MATRICES},
        order=order,
        tx_digital=identity,
        feedback=identity,
        objective=problem.power,
    )
    return problem, solve(problem, Iterate(unsolved))


def _solve(problem: Problem, inputs: Tensors) -> Tensors:
    state = _solved(problem, inputs)[1].state
    return {"tx_digital": state.tx_digital, "feedback": state.feedback, "score": state.objective}


def _directions(problem: Problem, inputs: Tensors) -> Tensors:
    problem, iterate = _solved(problem, inputs)
    steps = Steps(**dict(zip(DIRECTION_STEPS, inputs["steps"].unbind(-1), strict=True)))
    values, sizes = zip(
        *(each(problem, iterate, steps) for each in (rx_digital_direction, rx_analog_direction, tx_analog_direction)),
        strict=True,
    )
    return dict(zip((*DIRECTION_NAMES, *SIZE_NAMES), (*values, *sizes), strict=True))


def _step(problem: Problem, inputs: Tensors) -> Tensors:
    problem, iterate = _solved(problem, inputs)
    earlier = (inputs["last_score"], inputs["best_score"]) if "last_score" in inputs else None
    iterate = replace(iterate, velocity=Moves(*(inputs.get(name, 0.0) for name in VELOCITY_NAMES)), earlier=earlier)
    layer = AcceleratedIteration()
    vars(layer).update({name: inputs.get(name) for name in WEIGHTS})
    moved = layer.moved(problem, iterate, layer.velocity(problem, iterate, layer.steps(problem, iterate)))
    return dict(zip(VELOCITY_NAMES, map(torch.as_tensor, moved.velocity), strict=True)) | _free_parts(moved.state)
