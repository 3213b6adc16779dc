"""Trained networks in files."""

from dataclasses import asdict, dataclass
from pathlib import Path

from thp_torch.blocks.order import Order
from thp_torch.files.access import PathLike, reading
from thp_torch.files.configs import build
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.solvers.iterative import Unfolded
from thp_torch.system import System

CHECKPOINT_FORMAT, CHECKPOINT_VERSION = "checkpoint", 1


@dataclass(frozen=True)
class Architecture:
    """The arguments of `Unfolded` that decide which weights it has."""

    layers: int = 12
    iteration: str = "accelerated"
    balance: bool = False

    @classmethod
    def of(cls, network: Unfolded) -> "Architecture":
        return cls(len(network.layers), network.kind, network.balance is not None)

    def network(self, system: System, order: Order | None = None, robust: bool = True) -> Unfolded:
        """An untrained network."""
        return Unfolded(system, **asdict(self), order=order, robust=robust)


def save_checkpoint(network: Unfolded, path: PathLike, config: str = "") -> None:
    """Write `network` for `precoder(path, system)`. `config` is kept with it, to say how it was trained."""
    if not isinstance(network, Unfolded):
        raise TypeError(f"Only an Unfolded network has weights to save; got {type(network).__name__}.")
    header = {"network": asdict(Architecture.of(network)), "config": config}
    save_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION, network.state_dict(), header)


def load_checkpoint(path: PathLike, system: System, order: Order | None = None, robust: bool = True) -> Unfolded:
    """The network in `path`, for any `system`."""
    weights, header = load_tensors(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)
    network = build(Architecture, header.get("network"), f"{path}: network").network(system, order, robust)
    with reading(Path(path), "a checkpoint"):
        network.load_state_dict(weights, assign=True)
    return network
