"""Every method by name."""

import os
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Any

from thp_torch.blocks.order import Order, check_order
from thp_torch.files.access import PathLike, shipped
from thp_torch.solvers.architecture import Architecture
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.baselines import Digital, DigitalParts, Separate, ZeroForcing
from thp_torch.solvers.checkpoints import load_checkpoint
from thp_torch.solvers.custom import as_precoder, built, with_settings
from thp_torch.solvers.iterative import BCD, Accelerated
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import imported, is_reference
from thp_torch.system import System


def _linear(system: System, iterations: int = 3000, tolerance: float = 1e-6, robust: bool = True) -> Precoder:
    return BCD(system, iterations, tolerance=tolerance, robust=robust, feedback=False)


def _digital_parts(kind: type[DigitalParts], feedback: bool) -> Callable[..., Precoder]:
    def make(
        system: System, iterations: int = 200, tolerance: float = 1e-5, order: Order = "greedy", robust: bool = True
    ) -> Precoder:
        return kind(Accelerated(system, iterations, tolerance=tolerance, order=order, robust=robust, feedback=feedback))

    return make


def _trained(path: PathLike) -> Callable[..., Precoder]:
    def make(system: System, order: Order | None = None, robust: bool = True, network: Any = None) -> Precoder:
        module = as_precoder(load_checkpoint(path, system, network), system)
        module = with_settings(module, system=system, **({} if robust else {"robust": False}))
        if order is not None:
            module.order = check_order(system, order)
        return module if Architecture.of(module) else module.eval()  # a user's layers may hold dropout

    return make


_MAKERS: dict[str, Callable[..., Precoder]] = {
    "bcd": BCD,
    "separate": _digital_parts(Separate, feedback=True),
    "digital": _digital_parts(Digital, feedback=True),
    "linear": _linear,
    "linear-separate": _digital_parts(Separate, feedback=False),
    "zf": ZeroForcing,
    "accelerated": Accelerated,
    **{
        name: _trained(shipped("checkpoints") / f"{name}.safetensors")
        for name in ("unfolded-bcd", "unfolded", "unfolded-ser")
    },
}
METHODS = tuple(_MAKERS)


def is_checkpoint(method: object) -> bool:
    """Whether `method` is the path of a file, and neither one of `METHODS` nor `module:name`."""
    if not isinstance(method, str | os.PathLike) or method in METHODS or is_reference(method):
        return False
    path = Path(method).expanduser()
    return bool(path.suffix) or len(path.parts) > 1 or path.is_file()


def precoder(method: Any, system: System, **options: Any) -> Precoder:
    """The module for one of `METHODS`, for the path of a checkpoint, or for something of your own.

    Every method takes `robust`. THP methods take `order`, and unlearned iterative ones `iterations` and
    `tolerance`. A checkpoint of your own classes takes them as `network`. A trained network's weights want
    gradients: call it under `torch.no_grad()`, or freeze it, for the compiled path.

    Your own is a precoder or its class, a layer's class, a function of `system` that makes a precoder, or a function
    from CSI to a Design or to beams. Each may be named as `module:name`.

    >>> precoder("bcd", System(), iterations=50, robust=False).iterations
    50
    """
    own = imported(method) if is_reference(method) else method
    if not isinstance(own, str | os.PathLike):
        robust = options.pop("robust", True)
        module = as_precoder(built(own, system, **options), system)
        return module if robust else with_settings(module, robust=False)
    make = _trained(method) if is_checkpoint(method) else _MAKERS[check_choice("method", str(method), METHODS)]
    known = [name for name in signature(make).parameters if name != "system"]
    if unknown := [option for option in options if option not in known]:
        raise ValueError(f"{method} has no option {unknown[0]!r}. It takes: {', '.join(known)}.")
    return make(system, **options)
