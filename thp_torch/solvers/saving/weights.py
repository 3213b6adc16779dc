"""A network's weights under the names that a file gives them, and back."""

from collections.abc import Mapping

from torch import Tensor, nn

from thp_torch.solvers.layers.accelerated import AcceleratedIteration
from thp_torch.solvers.saving.architecture import NetworkLayout
from thp_torch.support.modules import COMPILED_PART

MOST_KEYS_NAMED = 4


def plain_name(key: str) -> str:
    """A key of a state_dict, as it would be without `torch.compile`."""
    return ".".join(part for part in key.split(".") if part != COMPILED_PART)


def fit_layers(module: nn.Module, keys: list[str]) -> None:
    """Give each accelerated layer the controller and the learned initialisation of a state_dict with these keys."""
    names = [plain_name(key) for key in keys]
    for name, part in module.named_modules():
        if isinstance(part, AcceleratedIteration):
            part.fit_to(names, plain_name(f"{name}."))


def load_weights(module: nn.Module, saved: Mapping[str, Tensor], source: str) -> None:
    """Load a state_dict at its own precision, or say which keys do not fit."""
    fit_layers(module, list(saved))
    state = module.state_dict(keep_vars=True)
    own = {plain_name(key): value for key, value in state.items()}
    weights = {plain_name(key): value for key, value in saved.items()}
    for name in own.keys() - weights.keys():
        if {f"{name}_orig", f"{name}_mask"} <= weights.keys():  # saved while pruned: the product is the weight
            weights[name] = weights.pop(f"{name}_orig") * weights.pop(f"{name}_mask")
    shared = [name for name in own if name in weights]
    faults = {
        "lacks": [name for name in own if name not in weights],
        "has no place for": [name for name in weights if name not in own],
        "has other shapes in": [
            f"{name} ({list(weights[name].shape)}, not {list(own[name].shape)})"
            for name in shared
            if not nn.parameter.is_lazy(own[name]) and weights[name].shape != own[name].shape
        ],
    }
    if any(faults.values()):
        words = "; it ".join(f"{fault} {_some(names)}" for fault, names in faults.items() if names)
        raise ValueError(
            f"{source} does not fit {NetworkLayout.of(module)}: it {words}. Supply the class as it was when saved, "
            "or a function of `system` that makes the whole network as it was."
        )
    for name in shared:
        own[name].data = own[name].data.to(weights[name].dtype)
    module.load_state_dict({key: weights[plain_name(key)] for key in state})


def _some(names: list[str]) -> str:
    more = len(names) - MOST_KEYS_NAMED
    return ", ".join(names[:MOST_KEYS_NAMED]) + (f" and {more} more" if more > 0 else "")
