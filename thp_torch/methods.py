"""Every method by name."""

import os
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from thp_torch.csi import CSI
from thp_torch.files.access import PathLike, shipped
from thp_torch.solvers.base import Precoder, configure
from thp_torch.solvers.custom import analog_source, as_precoder, built, with_settings
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.method_table import CHECKPOINT, TABLE, Method, those_that
from thp_torch.solvers.own_analog import OwnAnalog
from thp_torch.solvers.saving.architecture import Architecture
from thp_torch.solvers.saving.checkpoints import load_checkpoint
from thp_torch.support.checks import check_choice
from thp_torch.support.importing import imported, is_reference
from thp_torch.system import System

METHODS = tuple(TABLE)


def is_checkpoint(method: object) -> bool:
    """Whether `method` is the path of a file, and neither one of `METHODS` nor `module:name`."""
    if not isinstance(method, str | os.PathLike) or method in METHODS or is_reference(method):
        return False
    path = Path(method).expanduser()
    return bool(path.suffix) or len(path.parts) > 1 or path.is_file()


def row_of(method: Any) -> Method:
    """What a method's name or a checkpoint's path stands for."""
    return CHECKPOINT if is_checkpoint(method) else TABLE[check_choice("method", str(method), METHODS)]


def _trained(path: PathLike, system: System, network: Any = None, robust: bool | None = None, **given: Any) -> Precoder:
    module = as_precoder(load_checkpoint(path, system, network), system)
    module = with_settings(module, system=system)
    if robust is not None:
        module = with_settings(module, robust=robust)
    options = {name: value for name, value in given.items() if value is not None}
    if options.keys() - {"order"} and not isinstance(module, Unfolded | OwnAnalog):
        raise ValueError(f"{path} holds no Unfolded network, and so takes only order, robust and network.")
    configure(module, **options)
    return module if Architecture.of(module) else module.eval()  # a user's layers may hold dropout


def _analog(analog: Any, system: System) -> Callable[[CSI], Any]:
    own = imported(analog) if is_reference(analog) else analog
    return precoder(own, system) if isinstance(own, str | os.PathLike) else analog_source(own, system)


def _check_stays_linear(name: str, feedback: Any) -> None:
    if feedback is not None and feedback != False:  # noqa: E712 (0 and NumPy's False say the same)
        raise ValueError(
            f"{name} is a linear design, and so has no option 'feedback' other than False; got {feedback!r}. For THP "
            f"use one of: {those_that(lambda other: 'feedback' in other.takes)}."
        )


def precoder(method: Any, system: System, **options: Any) -> Precoder:
    """The module for one of `METHODS`, for the path of a checkpoint, or for something of your own.

    Every method takes `robust`. THP methods take `order`, and unlearned iterative ones `iterations` and
    `tolerance`. The networks and all that use the accelerated iteration take `objective`, `weights` and
    `subband`, `rx_subband` and `mcs_table`, and `accelerated` and the networks take `feedback` and `precision`.
    BCD and the field's baselines take `rx_subband`, and `rzf` takes `loading`, a factor on its regularisation.
    `separate` and `digital` take `feedback` too. A method with "linear" in its name stays linear.
    `separate` and `linear-separate` take your own beams as `analog`: any precoder, or a function or a module from a
    CSI to (T, F). They then add our digital stage, and gradients pass through it to your weights.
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
    row = row_of(method)
    if row.is_linear and "feedback" in options:
        _check_stays_linear(method, options.pop("feedback"))
    for option in options:
        if option not in row.takes:
            others = those_that(lambda other, option=option: option in other.takes)  # type: ignore[misc]
            hint = f" These have it: {others}." if others else ""
            raise ValueError(f"{method} has no option {option!r}. It takes: {', '.join(row.takes)}.{hint}")
    if row.maker is None:
        path = method if row is CHECKPOINT else shipped("checkpoints") / f"{method}.safetensors"
        return _trained(path, system, **options)
    analog = options.pop("analog", None)
    made = pkgutil.resolve_name(f"thp_torch.solvers.{row.maker}")(system, **{**row.settings, **options})
    if analog is not None:
        return OwnAnalog(made, _analog(analog, system))
    return made if row.around is None else pkgutil.resolve_name(f"thp_torch.solvers.{row.around}")(made)
