"""From a request and its tensors to a Job, which the kernels take."""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thp_torch.kernels.job import (
    NO_FIELDS,
    Behind,
    Fields,
    Inputs,
    Job,
    Layer,
    Schedule,
    Sizes,
    Sweep,
    Unfinished,
)
from thp_torch.solvers import fused
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Request
from thp_torch.support.fields import ANALOG_FIELDS, TENSOR_FIELDS, field_dtype, field_shapes
from thp_torch.support.linalg import RIDGE
from thp_torch.system import System

_CPU = torch.device("cpu")
STATE_FIELDS = tuple(name for name in Fields._fields if name != "rx_gain")
NOT_BEHIND, _FINISHED, _NO_SWEEP, _NO_LAYER = Behind(), Unfinished(), Sweep(), Layer()


class KernelCall:
    """A job in the making. The job holds only addresses, so this keeps the memory behind them alive."""

    def __init__(self, request: Request, feedback: bool, is_behind: bool = False) -> None:
        self.request, self.feedback, self.is_behind = request, feedback, is_behind
        self.order, self.held = request.order, list[Any]()

    def address(self, tensor: Tensor | None) -> int:
        """Of the values as they lie in memory, one after another."""
        if tensor is None:
            return 0
        if tensor.is_conj() or tensor.is_neg():
            tensor = tensor.resolve_conj().resolve_neg()
        self.held.append(tensor := tensor.contiguous())
        return tensor.data_ptr()

    def outputs(self, names: Iterable[str], dtype: torch.dtype, flat: bool = False) -> dict[str, Tensor]:
        """Empty fields with the batch of the CSI, or if `flat` with [samples, subcarriers]."""
        csi = self.request.csi
        batch = torch.Size((csi.sample_shape.numel(), csi.subcarriers)) if flat else csi.batch_shape
        specified = _output_shapes(self.request.system, batch, flat or csi.wideband, dtype)
        return {name: torch.empty(*specified[name][0], dtype=specified[name][1], device=_CPU) for name in names}

    def history_table(self, plan: Plan) -> Tensor:
        return torch.empty(
            self.request.csi.sample_shape.numel(), plan.iterations + 3, dtype=torch.float64, device="cpu"
        )

    def schedule(self, plan: Plan, stock: fused.Stock) -> Schedule:
        if isinstance(self.order, str) and self.order == "exhaustive":  # which has no twin
            self.order = plan.layers[0].begin(self.request.problem(self.feedback), self.order).state.order
        self.held.append(weights := stock.weights)
        return Schedule(
            iterations=plan.iterations,
            tolerance=float(plan.tolerance),
            window=plan.window,
            keep_best=plan.keep_best,
            joint=stock.flag and stock.variant == "bcd",
            eases_in=stock.flag and stock.variant == "accelerated",
            weights=weights.buffer_info()[0] if weights else 0,
            start_weights=stock.start_weights,
            balance=stock.balance,
            single=stock.single,
        )

    def run(
        self,
        variant: str,
        schedule: Schedule,
        design: Fields = NO_FIELDS,
        behind: Behind = NOT_BEHIND,
        unfinished: Unfinished = _FINISHED,
        sweep: Sweep = _NO_SWEEP,
        layer: Layer = _NO_LAYER,
        table: Tensor | None = None,
        only_compile: bool = False,
    ) -> int | None:
        """The status; or None, if numba cannot compile the kernels."""
        request, system, csi = self.request, self.request.system, self.request.csi
        user_sizes, _, wiring = _layout(system)
        start = request.start
        job = Job(
            sizes=Sizes(
                csi.sample_shape.numel(),
                csi.subcarriers,
                user_sizes,
                system.tx_antennas,
                system.tx_chains,
                self.address(wiring),
            ),
            plan=schedule,
            request=self._inputs(),
            start=NO_FIELDS
            if start is None
            else Fields(*(self.address(getattr(start, name)) for name in STATE_FIELDS)),
            behind=behind,
            design=design,
            unfinished=unfinished,
            sweep=sweep,
            layer=layer,
            history=self.address(table),
        )
        try:
            entry = _kernels()
            compiled = entry.prepared(job, variant)
        except Exception as error:
            fused.give_up(error)
            return None
        return 0 if only_compile else int(entry.execute(compiled, job, torch.get_num_threads()))

    def _inputs(self) -> Inputs:
        request, csi, goal = self.request, self.request.csi, self.request.goal
        has_order = isinstance(self.order, Tensor)
        return Inputs(
            channel=self.address(csi.channel),
            power=self.address(csi.power),
            noise_std=self.address(csi.noise_std),
            error_std=self.address(csi.error_std),
            single=csi.channel.dtype is torch.complex64,
            ridge=RIDGE[torch.complex128 if self.is_behind else csi.channel.dtype],
            error_floor=float(request.error_floor),
            feedback=bool(self.feedback),
            hybrid=request.hybrid,
            exponent=goal.exponent,
            caution=goal.caution,
            priorities=0 if goal.priorities is None else self.address(goal.priorities.expand(-1, csi.subcarriers, -1)),
            greedy=not has_order and self.order == "greedy",
            order=self.address(self.order) if isinstance(self.order, Tensor) else 0,
        )


@cache
def _kernels() -> Any:
    from thp_torch.kernels import entry  # numba loads only when it is needed

    return entry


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
