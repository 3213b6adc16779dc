"""Which layers a network has, in plain values that a file can hold."""

from dataclasses import dataclass, replace
from typing import Self

from torch import nn

from thp_torch.solvers.custom import new_layer
from thp_torch.solvers.iteration import Iteration
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.layers.bcd import BCDIteration
from thp_torch.support.importing import imported, is_reference, reference_to
from thp_torch.support.modules import uncompiled
from thp_torch.system import System

BUILT_IN_LAYERS: dict[str, type[AcceleratedIteration | BCDIteration]] = {
    "accelerated": AcceleratedIteration,
    "bcd": BCDIteration,
}


@dataclass(frozen=True)
class Architecture:
    """A network of like layers: the arguments of `Unfolded`. In a config `iteration` may be `module:name`."""

    layers: int = 12
    iteration: str = "accelerated"
    balance: bool = False
    controller: bool = False

    @classmethod
    def of(cls, network: nn.Module) -> Self | None:
        """None unless `network` is as `Unfolded` makes it from a count."""
        if type(network) is not Unfolded:
            return None
        layout = NetworkLayout.of(network)
        count = len(layout.layers)
        kind = layout.layers[0].kind
        controller = layout.layers[0].controller
        usual = Layer(kind, learnable=True, joint=kind == "bcd", controller=controller)
        first = replace(usual, learned_start=controller)
        expected = (first, *[usual] * (count - 1))
        if kind not in BUILT_IN_LAYERS or layout.layers != expected:
            return None
        return cls(count, kind, layout.balance, controller)

    def network(self, system: System) -> Unfolded:
        """An untrained network."""
        if not is_reference(self.iteration):
            return Unfolded(
                system, self.layers, iteration=self.iteration, balance=self.balance, controller=self.controller
            )
        kind = imported(self.iteration)
        if not (isinstance(kind, type) and issubclass(kind, Iteration)):
            raise ValueError(f"iteration must name a subclass of thp.Iteration, which {self.iteration} is not.")
        return self.network_of(kind, system)

    def network_of(self, kind: type[Iteration], system: System) -> Unfolded:
        """An untrained network of a user's layers. Only learnable accelerated ones get the controller."""
        layers = [new_layer(kind) for _ in range(self.layers)]
        can_control = all(isinstance(layer, AcceleratedIteration) and layer.weights is not None for layer in layers)
        return Unfolded(system, layers, balance=self.balance, controller=self.controller and can_control)


@dataclass(frozen=True)
class Layer:
    """One layer of any network."""

    kind: str  # "accelerated", "bcd", or the `module:name` of a user's class
    learnable: bool = False  # of a built-in layer or a subclass of one, like `joint`
    joint: bool = False
    same_as: int | None = None  # an earlier place at which this very layer stands
    controller: bool = False
    learned_start: bool = False

    @classmethod
    def of(cls, layer: nn.Module, same_as: int | None) -> Self:
        names = {kind: name for name, kind in BUILT_IN_LAYERS.items()}
        is_built_in = isinstance(layer, AcceleratedIteration | BCDIteration)
        learnable = is_built_in and layer.weights is not None
        joint = isinstance(layer, BCDIteration) and bool(layer.joint)
        return cls(
            kind=names.get(type(layer)) or reference_to(layer),  # type: ignore[arg-type]
            learnable=learnable,
            joint=joint,
            same_as=same_as,
            controller=getattr(layer, "control_output", None) is not None,
            learned_start=getattr(layer, "start_weights", None) is not None,
        )

    def made(self, classes: dict[str, type[Iteration]]) -> Iteration:
        """An untrained layer. `classes` holds the user's, by `class_name`."""
        layer: Iteration
        if self.kind in BUILT_IN_LAYERS:
            layer = BUILT_IN_LAYERS[self.kind]()
        else:
            layer = new_layer(classes[class_name(self.kind)])
        if isinstance(layer, BCDIteration):
            layer.joint = self.joint
        for built_in in BUILT_IN_LAYERS.values():
            if isinstance(layer, built_in) and self.learnable and layer.weights is None:
                layer.weights = built_in(learnable=True).weights
        if isinstance(layer, AcceleratedIteration):
            layer.equip(self.controller, self.learned_start)
        return layer


@dataclass(frozen=True)
class NetworkLayout:
    """Any module: its class, and its layers if it is an `Unfolded`. Names are only compared, never imported."""

    kind: str
    layers: tuple[Layer, ...] = ()
    balance: bool = False

    @classmethod
    def of(cls, network: nn.Module) -> Self:
        network = uncompiled(network)
        if not isinstance(network, Unfolded):
            return cls(reference_to(network))
        layers = [uncompiled(layer) for layer in network.layers]
        firsts = [layers.index(layer) for layer in layers]
        described = [Layer.of(layers[k], first if first < k else None) for k, first in enumerate(firsts)]
        return cls(reference_to(network), tuple(described), network.balance is not None)

    @property
    def is_unfolded(self) -> bool:
        """Whether it is an `Unfolded` itself, which its layers describe whole."""
        return self.kind == reference_to(Unfolded) and len(self.layers) > 0

    @property
    def own_classes(self) -> list[str]:
        """The classes that a user must supply."""
        if not self.is_unfolded:
            return [self.kind]
        return list(dict.fromkeys(layer.kind for layer in self.layers if layer.kind not in BUILT_IN_LAYERS))

    def network(self, system: System, classes: dict[str, type[Iteration]]) -> Unfolded:
        """An untrained `Unfolded`."""
        layers: list[Iteration] = []
        for layer in self.layers:
            layers.append(layer.made(classes) if layer.same_as is None else layers[layer.same_as])
        return Unfolded(system, layers, balance=self.balance)

    def __str__(self) -> str:
        """The classes without their modules, which differ between a script and an import of it."""
        names = [
            class_name(layer.kind) if layer.same_as is None else f"layer {layer.same_as} again" for layer in self.layers
        ]
        if len(set(names)) == 1:
            names = [f"{len(names)} × {names[0]}"]
        return class_name(self.kind) + (f" of [{', '.join(names)}]" if names else "")


def class_name(reference: str) -> str:
    """`Mine`, from `package.module:function.<locals>.Mine`."""
    return reference.rsplit(":", 1)[-1].rsplit(".", 1)[-1]
