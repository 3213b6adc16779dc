"""Every method by name."""

import os
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Any

from thp_torch.blocks.order import Order, check_order
from thp_torch.files.access import PathLike, shipped
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.baselines import Digital, DigitalParts, Separate, ZeroForcing
from thp_torch.solvers.custom import as_precoder, built, with_settings
from thp_torch.solvers.field.altmin import PEAltMin
from thp_torch.solvers.field.block_diagonal import BlockDiagonal
from thp_torch.solvers.field.omp import OMP
from thp_torch.solvers.field.wmmse import WMMSE
from thp_torch.solvers.iterative import BCD, Accelerated, Unfolded, check_feedback_option, check_tail
from thp_torch.solvers.request import Weights
from thp_torch.solvers.saving.architecture import Architecture
from thp_torch.solvers.saving.checkpoints import load_checkpoint
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.importing import imported, is_reference
from thp_torch.support.precision import PRECISIONS
from thp_torch.system import System


def _linear(
    system: System,
    iterations: int = 3000,
    tolerance: float = 1e-6,
    robust: bool = True,
    backprop_iterations: int | None = None,
) -> Precoder:
    return BCD(
        system, iterations, tolerance=tolerance, robust=robust, feedback=False, backprop_iterations=backprop_iterations
    )


def _linear_accelerated(
    system: System,
    iterations: int = 1000,
    tolerance: float = 1e-6,
    order: Order = "greedy",
    robust: bool = True,
    objective: str = "mse",
    weights: Weights | None = None,
    backprop_iterations: int | None = None,
    subband: int = 1,
    precision: str = "double",
) -> Precoder:
    return Accelerated(
        system,
        iterations,
        tolerance=tolerance,
        order=order,
        robust=robust,
        feedback=False,
        objective=objective,
        weights=weights,
        backprop_iterations=backprop_iterations,
        subband=subband,
        precision=precision,
    )


def _accelerated(kind: type[DigitalParts], feedback: bool, most: int, least_fall: float) -> Callable[..., Precoder]:
    """The accelerated solver, for the parts that `kind` leaves to it."""

    def make(
        system: System,
        iterations: int = most,
        tolerance: float = least_fall,
        order: Order = "greedy",
        robust: bool = True,
        objective: str = "mse",
        weights: Weights | None = None,
        backprop_iterations: int | None = None,
        subband: int = 1,
    ) -> Precoder:
        solver = Accelerated(
            system, iterations, tolerance=tolerance, order=order, robust=robust, feedback=feedback, subband=subband
        )
        solver.set_objective(objective, weights)
        solver.backprop_iterations = check_tail(backprop_iterations)
        return kind(solver)

    return make


def _trained(path: PathLike) -> Callable[..., Precoder]:
    def make(
        system: System,
        order: Order | None = None,
        robust: bool | None = None,
        network: Any = None,
        objective: str | None = None,
        weights: Weights | None = None,
        feedback: bool | str | None = None,
        backprop_iterations: int | None = None,
        subband: int | None = None,
        precision: str | None = None,
    ) -> Precoder:
        module = as_precoder(load_checkpoint(path, system, network), system)
        module = with_settings(module, system=system, **({} if robust is None else {"robust": robust}))
        if order is not None:
            module.order = check_order(system, order)
        if any(
            option is not None for option in (objective, weights, feedback, backprop_iterations, subband, precision)
        ):
            if not isinstance(module, Unfolded):
                raise ValueError(f"{path} holds no Unfolded network, and so takes only order, robust and network.")
            module.set_objective(objective or module.objective, module.user_weights if weights is None else weights)
            module.backprop_iterations = check_tail(backprop_iterations)
            module.feedback = module.feedback if feedback is None else check_feedback_option(feedback)
            module.subband = module.subband if subband is None else check_count("subband", subband)
            module.precision = check_choice("precision", precision or module.precision, PRECISIONS)
        return module if Architecture.of(module) else module.eval()  # a user's layers may hold dropout

    return make


_MAKERS: dict[str, Callable[..., Precoder]] = {
    "bcd": BCD,
    "separate": _accelerated(Separate, True, 200, 1e-5),
    "digital": _accelerated(Digital, True, 200, 1e-5),
    "linear": _linear,
    "linear-separate": _accelerated(Separate, False, 200, 1e-5),
    "zf": ZeroForcing,
    "accelerated": Accelerated,
    **{
        name: _trained(shipped("checkpoints") / f"{name}.safetensors")
        for name in ("unfolded-bcd", "unfolded", "unfolded-ser")
    },
    "linear-accelerated": _linear_accelerated,
    "wmmse": WMMSE,
    "bd": BlockDiagonal,
    "omp": OMP,
    "pe-altmin": PEAltMin,
    **{name: _trained(shipped("checkpoints") / f"{name}.safetensors") for name in ("unfolded-fast", "unfolded-rate")},
}
METHODS = tuple(_MAKERS)


def is_checkpoint(method: object) -> bool:
    """Whether `method` is the path of a file, and neither one of `METHODS` nor `module:name`."""
    if not isinstance(method, str | os.PathLike) or method in METHODS or is_reference(method):
        return False
    path = Path(method).expanduser()
    return bool(path.suffix) or len(path.parts) > 1 or path.is_file()


def options_of(method: Any) -> list[str]:
    """The options that `precoder` takes for a method's name or a checkpoint's path."""
    return [name for name in signature(_maker(method)).parameters if name != "system"]


def _maker(method: Any) -> Callable[..., Precoder]:
    return _trained(method) if is_checkpoint(method) else _MAKERS[check_choice("method", str(method), METHODS)]


def precoder(method: Any, system: System, **options: Any) -> Precoder:
    """The module for one of `METHODS`, for the path of a checkpoint, or for something of your own.

    Every method takes `robust`. THP methods take `order`, and unlearned iterative ones `iterations` and
    `tolerance`. The networks and all that use the accelerated iteration take `objective`, `weights` and
    `subband`, and `accelerated` and the networks take `feedback` and `precision`.
    A checkpoint brings the settings that it was saved with, unless you give others, and takes your own classes as
    `network`. A trained network's weights want gradients: call it under `torch.no_grad()`, or freeze it, for the
    compiled path.

    Your own is a precoder or its class, a layer's class, a function of `system` that makes a precoder, or a function
    from CSI to a Design or to beams. Each may be named as `module:name`.

    >>> import thp_torch as thp
    >>> thp.precoder("bcd", thp.System(), iterations=50, robust=False).iterations
    50
    """
    own = imported(method) if is_reference(method) else method
    if not isinstance(own, str | os.PathLike):
        robust = options.pop("robust", True)
        module = as_precoder(built(own, system, **options), system)
        return module if robust else with_settings(module, robust=False)
    known = options_of(method)
    if unknown := [option for option in options if option not in known]:
        others = (
            " accelerated, linear-accelerated and the networks have it."
            if unknown[0] in ("objective", "weights", "subband", "precision")
            else ""
        )
        raise ValueError(f"{method} has no option {unknown[0]!r}. It takes: {', '.join(known)}.{others}")
    return _maker(method)(system, **options)
