"""The compiled blocks of one problem. Each checks its tensors, and gives None for all that its kernel does not know."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from thp_torch.blocks.directions import Direction
from thp_torch.blocks.iterate import CompiledSolution, Iterate, Moves
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.blocks.step_sizes import DIRECTION_STEPS, LEARNED_SETTINGS, StartSettings, Steps
from thp_torch.kernels.block_job import (
    DIRECTIONS,
    SOLVE,
    START,
    STEP,
    BlockJob,
    BlockSettings,
    product_shapes,
)
from thp_torch.solvers.engines.blockwise import definitions
from thp_torch.solvers.engines.blockwise.definitions import (
    DIRECTION_NAMES,
    EARLIER_NAMES,
    MATRICES,
    SIZE_NAMES,
    VELOCITY_NAMES,
)
from thp_torch.solvers.engines.blockwise.function import PLAIN_CHANNEL, WEIGHTS, Block, Declined, Tensors
from thp_torch.solvers.engines.compiled.call import address_of, entry_module, sizes_of
from thp_torch.solvers.engines.compiled.capabilities import PLAIN, WEIGHT_SHAPES, has_built_in_step
from thp_torch.solvers.engines.task import is_followed
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.support.modules import in_forward_mode, is_transformed
from thp_torch.support.precision import PRECISIONS
from thp_torch.support.tensors import identity_like
from thp_torch.system import System

SOLVED_NAMES = ("tx_digital", "feedback", "score")
ShapeAndType = tuple[tuple[int, ...], torch.dtype]
Definition = Callable[[Problem, Tensors], Tensors]


class KernelBlocks:
    """What `Problem.compiled` holds."""

    def __init__(self, problem: Problem) -> None:
        self.problem = replace(problem, make_compiled=None)  # for the blocks' definitions
        channel = problem.channel
        priorities = problem.objective.priorities
        self.precision = "single" if channel.dtype is torch.complex64 else "double"
        self.layouts = _layouts(problem.system, len(channel), PRECISIONS[self.precision])
        # A layer may have made a problem of its own, from the one that it was given.
        given = {PLAIN_CHANNEL: channel} | ({} if priorities is None else {"priorities": priorities})
        self.bypassed: list[CompiledSolution] = []  # those whose W, U and J a kernel's gradient goes around
        self.is_usable = problem.hybrid and self._fit(given)
        if self.is_usable:
            self._prepare()

    def _prepare(self) -> None:
        """Lay the channel out for the kernels, and make the job that all blocks start from."""
        problem = self.problem
        system = self.problem.system
        objective = self.problem.objective
        samples = len(problem.channel)
        lanes = entry_module(self.precision).LANES
        shapes = product_shapes(system)
        entries = sum(count * rows * (columns | 1) for count, rows, columns in shapes)
        self.layouts["products"] = (math.ceil(samples / lanes), entries, 2, lanes), problem.channel.dtype.to_real()
        self.channels = {"channel": _in_lanes(problem.channel, lanes), PLAIN_CHANNEL: problem.channel}
        self.held: list[Any] = []
        settings = BlockSettings(
            ridge=problem.ridge,
            feedback=bool(problem.feedback),
            exponent=objective.exponent,
            caution=objective.caution,
            priorities=address_of(None if objective.priorities is None else objective.priorities.double(), self.held),
            training=problem.training,
            shapes=address_of(torch.tensor(shapes, device="cpu"), self.held),
        )
        self.job = BlockJob(sizes_of(system, samples, 1, self.held), settings)

    def start(self, settings: StartSettings) -> list[Tensor] | None:
        """P, F and T. The kernel has no gradient in the channel, and one in the settings only for the usual arrays."""
        problem = self.problem
        system = self.problem.system
        table = self._table(settings[:LEARNED_SETTINGS])
        if table is None or is_followed([problem.channel]):
            return None
        is_usual = settings.refined and problem.wiring is None and system.tx_chains == system.total_streams
        if is_followed([table]) and not is_usual:
            return None
        job = self.job._replace(block=START, variant=bool(settings.refined))
        block = self._block(job, partial(definitions.start, settings.refined), MATRICES, constants=("rx_analog",))
        return list(block({"channel": self.channels["channel"].detach(), "settings": table}).values())

    def solve(self, state: State, joint: bool, reorder: bool) -> tuple[State, Tensor] | None:
        """The solved state, and the products that the directions and the step build on."""
        problem = self.problem
        inputs = _free_parts(state)
        holds_feedback = not problem.objective.is_weighted and not (problem.feedback and joint)
        if not (self.is_usable and self._fit(inputs)) or (reorder and not problem.feedback):
            return None
        if holds_feedback and (problem.feedback or not _is_identity(state.feedback)):
            return None
        job = self.job._replace(block=SOLVE, variant=bool(reorder))
        results = ("products", "order", *SOLVED_NAMES)
        try:
            found = self._block(job, definitions.solve, results, constants=("order",))(self.channels | inputs)
        except Declined:
            return None
        feedback = state.feedback.expand_as(found["feedback"]) if holds_feedback else found["feedback"]
        solved = {"order": found["order"], "tx_digital": found["tx_digital"], "objective": found["score"]}
        return replace(state, feedback=feedback, **solved), found["products"]

    def directions(self, solution: CompiledSolution, steps: Steps) -> list[Direction] | None:
        """Those of P, F and T."""
        table = self._table([getattr(steps, name) for name in DIRECTION_STEPS])
        if table is None:
            return None
        block = self._block(self.job._replace(block=DIRECTIONS), definitions.directions, DIRECTION_NAMES + SIZE_NAMES)
        found = block(self._after(solution) | {"steps": table})
        return [Direction(found[value], found[size]) for value, size in zip(DIRECTION_NAMES, SIZE_NAMES, strict=True)]

    def step(self, layer: AcceleratedIteration, iterate: Iterate) -> tuple[Moves, Moves] | None:
        """The new velocity of a built-in learnable layer, and P, F and T after that move."""
        solution = iterate.solution
        weights = self._weights(layer)
        if not isinstance(solution, CompiledSolution) or solution.is_hooked:
            return None
        if weights is None or not has_built_in_step(layer) or isinstance(iterate.trust, Tensor) or iterate.trust != 1:
            return None
        scores = [score.detach() if self.problem.training else score for score in iterate.earlier or ()]
        past: dict[str, Any] = dict(zip(EARLIER_NAMES, scores, strict=False))
        moves = zip(VELOCITY_NAMES, iterate.velocity, strict=True)
        past |= {name: move for name, move in moves if isinstance(move, Tensor) or move != 0}
        if not self._fit(past):
            return None
        job = self.job._replace(block=STEP, single_weights=weights["weights"].dtype is torch.float32)
        results = VELOCITY_NAMES + MATRICES + DIRECTION_NAMES  # the last are only for the backward pass
        found = self._block(job, definitions.step, results, DIRECTION_NAMES)(self._after(solution) | weights | past)
        return Moves(*(found[name] for name in VELOCITY_NAMES)), Moves(*(found[name] for name in MATRICES))

    def _block(
        self, job: BlockJob, definition: Definition, results: Sequence[str], constants: tuple[str, ...] = ()
    ) -> Block:
        layouts = {name: self.layouts[name] for name in results}
        through_products = MATRICES if job.block in (DIRECTIONS, STEP) else ()
        return Block(
            job, self.precision, self.held, layouts, constants, through_products, partial(definition, self.problem)
        )

    def _after(self, solution: CompiledSolution) -> Tensors:
        """The inputs of a block that follows a solve."""
        if torch.is_grad_enabled():
            self.bypassed.append(solution)
        return self.channels | _free_parts(solution.state) | {"products": solution.products}

    def _fit(self, tensors: Tensors) -> bool:
        if _must_run_in_torch():
            return False
        return all(_is_readable(tensor, *self.layouts[name]) for name, tensor in tensors.items())

    def _table(self, numbers: Sequence[Any]) -> Tensor | None:
        """[samples, len(numbers)], from numbers and tensors [samples]."""
        (samples,), real = self.layouts["last_score"]
        if all(isinstance(number, int | float) for number in numbers):
            table = torch.tensor(numbers, dtype=real, device="cpu").expand(samples, -1)
        else:
            columns = [torch.as_tensor(number, dtype=real).reshape(-1) for number in numbers]
            if not all(column.is_cpu and len(column) in (1, samples) for column in columns):
                return None
            table = torch.stack([column.expand(samples) for column in columns], -1)
        may_run = self.is_usable and not _must_run_in_torch()
        return table if may_run and _is_readable(table, (samples, len(numbers)), real) else None

    def _weights(self, layer: AcceleratedIteration) -> Tensors | None:
        """The layer's, if they are of one type, and the same for all samples."""
        held = {name: getattr(layer, name) for name in WEIGHTS}
        found = {name: weights for name, weights in held.items() if weights is not None}
        if tuple(found) not in (WEIGHTS, ("weights",)):
            return None
        dtype = found["weights"].dtype
        samples = len(self.problem.channel)
        for name, weights in found.items():
            is_repeated = weights.ndim == 3 and (weights.stride(0) == 0 or samples == 1)
            shape = WEIGHT_SHAPES[AcceleratedIteration][name]
            if not _is_readable(weights, (samples, *shape) if is_repeated else shape, dtype):
                return None
        return found if dtype in (torch.float32, torch.float64) else None


def _layouts(system: System, samples: int, dtype: torch.dtype) -> dict[str, ShapeAndType]:
    """The shape and the type of each tensor that a kernel reads or writes."""
    users, antennas, tx_antennas = system.channel_shape
    streams = system.total_streams
    tx_chains = system.tx_chains
    chains = max(system.user_chains)
    real = dtype.to_real()
    p_shape = (users, max(system.user_streams), chains)
    f_shape = (users, chains, antennas)
    t_shape = (tx_antennas, tx_chains)
    each_sample: dict[str, ShapeAndType] = {
        PLAIN_CHANNEL: (system.channel_shape, dtype),
        "priorities": ((streams,), real),
        "order": ((streams,), torch.long),
        "rx_digital": (p_shape, dtype),
        "rx_analog": (f_shape, dtype),
        "tx_analog": (t_shape, dtype),
        "tx_digital": ((tx_chains, streams), dtype),
        "feedback": ((streams, streams), dtype),
        "score": ((), real),
        "size_p": ((users, 1, 1), real),
        "size_f": ((users, chains, 1), real),
        "size_t": ((1, tx_chains), real),
    }
    for kind in ("direction", "velocity"):  # a complex change of P, and angles for F and T
        each_sample[f"{kind}_p"] = (p_shape, dtype)
        each_sample[f"{kind}_f"] = (f_shape, real)
        each_sample[f"{kind}_t"] = (t_shape, real)
    layouts: dict[str, ShapeAndType] = {
        name: ((samples, 1, *shape), kind) for name, (shape, kind) in each_sample.items()
    }
    return layouts | dict.fromkeys(EARLIER_NAMES, ((samples,), real))


def _is_readable(x: object, shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    """Whether a kernel may read `x` from memory."""
    return isinstance(x, Tensor) and type(x) in PLAIN and x.is_cpu and x.dtype is dtype and x.shape == shape


def _must_run_in_torch() -> bool:
    """A layer may have entered a transform since the engine was chosen."""
    return is_transformed() or in_forward_mode()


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
