"""From a request and its tensors to a Job, which the kernels take."""

from array import array
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thp_torch.blocks.coding import rate_tables
from thp_torch.blocks.final_update import MOST_CODED_ERROR
from thp_torch.kernels.block_job import BlockJob
from thp_torch.kernels.copies import entry_in
from thp_torch.kernels.job import (
    NO_FIELDS,
    Codes,
    Fields,
    FixedAnalog,
    Handover,
    Inputs,
    Job,
    Schedule,
    Sizes,
    Sweep,
)
from thp_torch.solvers.engines.compiled.switch import give_up
from thp_torch.solvers.engines.select import Unavailable
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Request
from thp_torch.structure.fields import ANALOG_FIELDS, TENSOR_FIELDS, field_dtype, field_shapes
from thp_torch.structure.limits import RIDGE
from thp_torch.system import System

_CPU = torch.device("cpu")
STATE_FIELDS = tuple(name for name in Fields._fields if name != "rx_gain")
NO_FIXED_ANALOG = FixedAnalog()
_NO_HANDOVER = Handover()
_NO_SWEEP = Sweep()
NO_CODES = Codes()
LAYER_WEIGHTS = ("weights", "control_hidden", "control_output")


def variant_of(plan: Plan) -> str:
    """Which of the kernels' entry points runs these layers."""
    return "bcd" if type(plan.layers[0]) is BCDIteration else "accelerated"


class KernelCall:
    """A job in the making. The job holds only addresses, so this keeps the memory behind them alive."""

    def __init__(self, request: Request, plan: Plan, has_fixed_analog: bool = False) -> None:
        self.request = request
        self.has_fixed_analog = has_fixed_analog
        self.feedback = plan.feedback
        self.precision = plan.precision
        self.order = request.order
        self.held = list[Any]()

    def address(self, tensor: Tensor | None) -> int:
        return address_of(tensor, self.held)

    def outputs(self, names: Iterable[str], dtype: torch.dtype, flat: bool = False) -> dict[str, Tensor]:
        """Empty fields with the batch of the CSI, or if `flat` with [samples, subcarriers]."""
        csi = self.request.csi
        batch = torch.Size((csi.sample_shape.numel(), csi.subcarriers)) if flat else csi.batch_shape
        specified = _output_shapes(self.request.system, batch, flat or csi.wideband, dtype)
        return {name: torch.empty(*specified[name][0], dtype=specified[name][1], device=_CPU) for name in names}

    def history_table(self, plan: Plan) -> Tensor:
        """Each sample's J at the start and after each iteration, its count of those, and whether it converged."""
        samples = self.request.csi.sample_shape.numel()
        return torch.empty(samples, plan.iterations + 3, dtype=torch.float64, device=_CPU)

    def schedule(self, plan: Plan) -> Schedule:
        """The plan, with the addresses of its weights, whose types and shapes `declines_run` has checked."""
        if isinstance(self.order, str) and self.order == "exhaustive":  # which is not compiled
            self.order = plan.layers[0].begin(self.request.problem(self.feedback), self.order).state.order
        first = vars(plan.layers[0])
        held = [vars(layer)["_parameters"] for layer in plan.layers]
        is_learnable = held[0].get("weights") is not None
        start = held[0].get("start_weights")
        by_layer = [each.get(name) for each in held for name in LAYER_WEIGHTS] if is_learnable else []
        addresses = array("q", [0 if weights is None else weights.data_ptr() for weights in by_layer])
        self.held += [by_layer, addresses]
        some = by_layer[0] if is_learnable else plan.balance
        return Schedule(
            iterations=plan.iterations,
            tolerance=float(plan.tolerance),
            window=plan.window,
            keep_best=plan.keep_best,
            joint=bool(first.get("joint")),
            eases_in=bool(first.get("eases_in")),
            weights=addresses.buffer_info()[0] if is_learnable else 0,
            start_weights=self.address(start),
            balance=self.address(plan.balance),
            single=some is not None and some.dtype is torch.float32,
        )

    def codes(self, plain: Tensor | None, crowded: Tensor | None = None) -> Codes:
        """What a design for the throughput needs. `plain` is the output of that name, if the folding is chosen."""
        request = self.request
        tables = rate_tables("coded", request.objective.mcs_table)
        return Codes(
            tables=self.address(tables),
            qams=tables.shape[1],
            most_error=MOST_CODED_ERROR[request.objective.mcs_table],
            rx_subband=request.rx_subband,
            chooses_folding=plain is not None,
            crowded=self.address(None if crowded is None else crowded.double()),
            plain=self.address(plain),
        )

    def run(
        self,
        variant: str,
        schedule: Schedule,
        design: Fields = NO_FIELDS,
        fixed_analog: FixedAnalog = NO_FIXED_ANALOG,
        handover: Handover = _NO_HANDOVER,
        sweep: Sweep = _NO_SWEEP,
        codes: Codes = NO_CODES,
        table: Tensor | None = None,
        reliable: Tensor | None = None,
    ) -> int:
        """Run the job, and return its status."""
        request = self.request
        system = self.request.system
        csi = self.request.csi
        start = NO_FIELDS
        if request.start is not None:
            start = Fields(*(self.address(getattr(request.start, name)) for name in STATE_FIELDS))
        job = Job(
            sizes=sizes_of(system, csi.sample_shape.numel(), csi.subcarriers, self.held),
            plan=schedule,
            request=self._inputs(),
            start=start,
            fixed_analog=fixed_analog,
            design=design,
            handover=handover,
            sweep=sweep,
            codes=codes,
            history=self.address(table),
            reliable=self.address(reliable),
        )
        return execute(job, variant, self.precision)

    def _inputs(self) -> Inputs:
        request = self.request
        csi = self.request.csi
        objective = self.request.objective
        order = self.order if isinstance(self.order, Tensor) else None
        priorities = objective.priorities
        if priorities is not None:
            priorities = priorities.expand(-1, csi.subcarriers, -1)
        return Inputs(
            channel=self.address(csi.channel),
            power=self.address(csi.power),
            noise_std=self.address(csi.noise_std),
            error_std=self.address(csi.error_std),
            single=csi.channel.dtype is torch.complex64,
            ridge=RIDGE[torch.complex128 if self.has_fixed_analog else csi.channel.dtype],
            error_floor=float(request.error_floor),
            feedback=bool(self.feedback),
            hybrid=request.hybrid,
            exponent=objective.exponent,
            caution=objective.caution,
            priorities=self.address(priorities),
            greedy=order is None and self.order == "greedy",
            order=self.address(order),
        )


def is_readable_start(request: Request) -> bool:
    """Whether the request's start has the very shapes and types that a kernel reads from memory."""
    csi = request.csi
    expected = _output_shapes(request.system, csi.batch_shape, False, csi.channel.dtype)
    fields = {name: getattr(request.start, name) for name in STATE_FIELDS}
    return all(field.is_cpu and (field.shape, field.dtype) == expected[name] for name, field in fields.items())


def address_of(tensor: Tensor | None, held: list[Any]) -> int:
    """Of the values as they lie in memory, one after another. `held` keeps that memory alive."""
    if tensor is None:
        return 0
    if tensor.is_conj() or tensor.is_neg() or not tensor.is_contiguous():
        tensor = tensor.resolve_conj().resolve_neg().contiguous()
    held.append(tensor)
    return tensor.data_ptr()


def sizes_of(system: System, samples: int, subcarriers: int, held: list[Any]) -> Sizes:
    user_sizes, _, wiring = _layout(system)
    return Sizes(samples, subcarriers, user_sizes, system.tx_antennas, system.tx_chains, address_of(wiring, held))


def execute(job: Job | BlockJob, variant: str, precision: str) -> int:
    """Run the job in the entry point of this name, and return its status."""
    entry = entry_module(precision)
    try:
        compiled = entry.prepared(job, variant)
    except Exception as error:
        raise _given_up(error) from error
    return int(entry.execute(compiled, job, torch.get_num_threads()))


@cache
def entry_module(precision: str) -> Any:
    """kernels/entry.py. numba loads only when it is needed."""
    try:
        return entry_in(precision)
    except Exception as error:
        raise _given_up(error) from error


def _given_up(error: Exception) -> Unavailable:
    give_up(repr(error)[:160])
    return Unavailable()


@lru_cache(maxsize=256)
def _output_shapes(
    system: System, batch: torch.Size, is_shared: bool, dtype: torch.dtype
) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
    """Each field's shape and type. With `is_shared` the analog ones have one subcarrier."""
    analog_batch = (*batch[:-1], 1) if is_shared else batch
    return {
        name: ((*(analog_batch if name in ANALOG_FIELDS else batch), *shape), field_dtype(name, dtype))
        for name, shape in _layout(system)[1].items()
    }


@lru_cache(maxsize=64)
def _layout(system: System) -> tuple[np.ndarray, dict[str, tuple[int, ...]], Tensor | None]:
    """Each user's sizes, the shape of each field of one Design, and the wiring if it is not full."""
    sizes = np.array([system.user_antennas, system.user_chains, system.user_streams], np.int64)
    antennas, chains, _ = sizes.max(1).tolist()
    shapes = field_shapes((system.tx_antennas, system.tx_chains, chains, antennas), system.user_streams)
    wiring = None if system.connection == "full" else torch.from_numpy(system.wiring.astype(np.float64))
    return sizes, dict(zip(TENSOR_FIELDS, shapes, strict=True)), wiring
