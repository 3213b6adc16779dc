"""The list of layers of an unfolded network."""

from collections.abc import Iterable

from torch import nn

from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.support.checks import check_count

MAX_LAYERS = 1000


def listed_layers(layers: int | Iterable[Iteration], kind: str, controller: bool) -> list[Iteration]:
    """A given number of new built-in layers of this kind, or the user's own after a check."""
    listed = _own_layers(layers) if isinstance(layers, Iterable) else _built_in_layers(layers, kind)
    if controller:
        _equip(listed)
    return listed


def _built_in_layers(count: int, kind: str) -> list[Iteration]:
    if isinstance(count, nn.Module | type):
        raise TypeError("layers must be a count or a list of layers, as in [Mine() for _ in range(6)].")
    return [
        AcceleratedIteration(learnable=True) if kind == "accelerated" else BCDIteration(learnable=True, joint=True)
        for _ in range(check_count("layers", count, most=MAX_LAYERS))
    ]


def _own_layers(layers: Iterable[Iteration]) -> list[Iteration]:
    if isinstance(layers, str):
        raise ValueError(f"layers must be a whole number or a list of layers; got {layers!r}.")
    listed = list(layers)
    check_count("The number of layers", len(listed), most=MAX_LAYERS)
    for index, layer in enumerate(listed):
        if not isinstance(layer, Iteration):
            raise TypeError(f"Layer {index} must be an instance of a subclass of thp.Iteration; got {layer!r}.")
    return listed


def _equip(layers: list[Iteration]) -> None:
    for layer in layers:
        if not isinstance(layer, AcceleratedIteration) or layer.weights is None:
            raise ValueError("The controller is a part of learnable accelerated layers. Leave it out for others.")
        layer.equip(controller=True, learned_start=layer is layers[0])
