"""Every method by name."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from thp_torch.blocks.order import Order
from thp_torch.files.access import PathLike, shipped
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.baselines import Digital, DigitalParts, Separate, ZeroForcing
from thp_torch.solvers.checkpoints import load_checkpoint
from thp_torch.solvers.iterative import BCD, Accelerated
from thp_torch.support.checks import check_choice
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
    return partial(load_checkpoint, path)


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


def precoder(method: PathLike, system: System, **options: Any) -> Precoder:
    """The module for one of `METHODS`, or for the path of a checkpoint.

    Every method takes `robust`. THP methods take `order`, and unlearned iterative ones `iterations` and
    `tolerance`. A trained network's weights want gradients: call it under `torch.no_grad()`, or freeze it,
    for the compiled path.

    >>> precoder("bcd", System(), iterations=50, robust=False).iterations
    50
    """
    path = Path(method).expanduser()
    is_path = method not in METHODS and (path.suffix or len(path.parts) > 1 or path.is_file())
    make = _trained(path) if is_path else _MAKERS[check_choice("method", str(method), METHODS)]
    known = [name for name in signature(make).parameters if name != "system"]
    if unknown := [option for option in options if option not in known]:
        raise ValueError(f"{method} has no option {unknown[0]!r}. It takes: {', '.join(known)}.")
    return make(system, **options)
