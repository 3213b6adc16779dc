"""A user's own class, module or function as a precoder."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.iterative import Unfolded
from thp_torch.support.importing import reference_to
from thp_torch.support.modules import copied
from thp_torch.system import System

DEFAULT_LAYERS = 12


class Function(Precoder):
    """`function(csi)`, which returns a Design, or the beams [..., tx_antennas, D] of a linear one."""

    def __init__(self, system: System, function: Callable[[CSI], Any]) -> None:
        super().__init__(system)
        self.function = function

    def design(self, csi: CSI) -> Design:
        result = self.function(csi)
        if isinstance(result, Design):
            return result
        if not hasattr(result, "shape"):
            raise TypeError(
                f"{reference_to(self.function)} must return a Design or an array of beams, "
                f"but returned {type(result).__name__}."
            )
        fits = result.shape[-1:] == (self.system.total_streams,)
        streams = self.system.user_streams if fits else None
        return Design.from_matrices(csi, result, streams=streams, qam=self.system.qam)


def is_layer_class(thing: object) -> bool:
    return isinstance(thing, type) and issubclass(thing, Iteration)


def is_maker(thing: Any) -> bool:
    """Whether `thing` makes a precoder: a class, or a function whose first argument is named `system`."""
    if isinstance(thing, nn.Module) or not callable(thing):
        return False
    return isinstance(thing, type) or list(inspect.signature(thing).parameters)[:1] == ["system"]


def new_layer(kind: type[Iteration]) -> Iteration:
    """An instance of a user's layer, made with no arguments."""
    try:
        inspect.signature(kind.__init__).bind(None)
    except TypeError as error:
        raise ValueError(
            f"{kind.__name__} cannot be made without arguments ({error}). In its place give a function of `system` "
            "that returns the whole network."
        ) from None
    return kind()


def built(thing: Any, system: System, **options: Any) -> nn.Module:
    """The module that `thing` is or makes: a layer's class makes an untrained network of such layers."""
    if is_layer_class(thing):
        count = options.pop("layers", DEFAULT_LAYERS)
        return Unfolded(system, [new_layer(thing) for _ in range(count)], **options)
    if isinstance(thing, Iteration) or not callable(thing):
        raise TypeError(f"A method is a name, a precoder, a class or a function; got {thing!r}.")
    if is_maker(thing):
        thing = thing(system, **options)
    elif options:
        raise ValueError(f"{reference_to(thing)} is already made, and takes no options; got {', '.join(options)}.")
    if not callable(thing):
        raise TypeError(f"A function of `system` must return a precoder, but returned {type(thing).__name__}.")
    return thing if isinstance(thing, nn.Module) else Function(system, thing)


def analog_source(thing: Any, system: System) -> Callable[[CSI], Any]:
    """The module or the function of a CSI that `thing` is or makes, to give T and F."""
    if is_layer_class(thing):
        return built(thing, system)
    source = thing(system) if is_maker(thing) else thing
    if isinstance(source, Iteration) or not callable(source):
        raise TypeError(
            f"analog must be a precoder, or a function from a CSI to (T, F); got {type(source).__name__}. For fixed "
            "matrices give `lambda csi: (T, F)`."
        )
    return source


def as_precoder(module: nn.Module, system: System) -> Precoder:
    """`module`, behind the checks of a Precoder if it is none."""
    return module if isinstance(module, Precoder) else Function(system, module)


def precoders_in(module: nn.Module) -> list[Precoder]:
    """`module` and all inside it, as far as they are precoders."""
    return [part for part in module.modules() if isinstance(part, Precoder)]


def with_settings(module: Precoder, **settings: Any) -> Precoder:
    """A copy in which every precoder has these attributes, such as `system` or `robust`."""
    if all(getattr(part, name) == value for part in precoders_in(module) for name, value in settings.items()):
        return module
    changed = copied(module)
    for part in precoders_in(changed):
        for name, value in settings.items():
            setattr(part, name, value)
    return changed


@contextmanager
def on_system(module: nn.Module, system: System | None) -> Iterator[None]:
    """Let `module` and its weights serve another system for a while."""
    before = [(part, part.system) for part in precoders_in(module)]
    for part, own in before:
        part.system = system or own
    try:
        yield
    finally:
        for part, own in before:
            part.system = own
