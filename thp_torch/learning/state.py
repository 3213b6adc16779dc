"""What a training keeps besides the network's weights, and how that is saved in Lightning's checkpoints."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from thp_torch.learning.clipping import MOST_OVER_MEDIAN
from thp_torch.learning.losses import EVERY_LAYER, OwnLoss
from thp_torch.learning.snapshots import in_present_order, saved_places, snapshot
from thp_torch.learning.validation import Summary
from thp_torch.link.receivers import Receivers
from thp_torch.solvers.saving.weights import fit_layers
from thp_torch.support.importing import reference_to
from thp_torch.system import System

# These are in the state_dict, but are no buffers: weight averaging would average them.
RECORDS = ("best_weights", "best_loss", "skipped_steps")
SETTINGS = ("learning_rate", "layer_weight", "clip", "receivers")


class TrainingState(lightning.LightningModule):
    """The part of `PrecoderTraining` that saves and loads: its settings, its best weights and its summary."""

    loss: str | OwnLoss
    learning_rate: float
    layer_weight = EVERY_LAYER  # a pickle of release 0.1 lacks this and the next
    clip = MOST_OVER_MEDIAN
    receivers: Receivers = "designed"  # one of release 0.2 lacks this
    _loaded_criterion: dict[str, Any] | None = None  # that of loaded best weights, if it is not this module's

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.best_weights = snapshot(network)
        self.best_loss = torch.tensor(math.inf)
        self.skipped_steps = torch.tensor(0)
        self._clear_validation()

    def _clear_validation(self) -> None:
        self.summary = Summary()
        self._scores: list[Tensor] = []
        self._references: dict[int, tuple[str, Tensor]] = {}  # the name and the scores of each batch's
        self._validated_weights = self.best_weights
        self._system: System | None = None  # of the first validation batch

    def _criterion(self) -> dict[str, Any]:
        """What `best_loss` measures."""
        loss = self.loss if isinstance(self.loss, str) else reference_to(self.loss)
        return {"loss": loss, "receivers": self.receivers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "summary" not in state:  # a pickle of release 0.2 or earlier
            vars(self).update({name: self._buffers.pop(name) for name in RECORDS})
            self._clear_validation()

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: getattr(self, name) for name in RECORDS})
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        missing_keys = arguments[2]
        for name in RECORDS:
            saved = state_dict.pop(prefix + name, None)
            if saved is None:
                missing_keys.append(prefix + name)
            elif name == "best_weights":
                self.best_weights = in_present_order(saved, self.network, network_state(state_dict, prefix)).clone()
            else:
                setattr(self, name, saved.cpu().clone())
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["summary"] = asdict(self.summary)
        checkpoint["criterion"] = self._loaded_criterion or self._criterion()
        # `load_from_checkpoint` makes the module from these. A user's loss is left out: a file never causes an import.
        settings = {name: getattr(self, name) for name in SETTINGS}
        if isinstance(self.loss, str):
            settings["loss"] = str(self.loss)
        checkpoint["hyper_parameters"] = checkpoint.get("hyper_parameters", {}) | settings

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Put each of Adam's moments on its own weight, whatever order the weights had when they were saved."""
        self.summary = Summary(**checkpoint.get("summary", {}))
        self._note_criterion(checkpoint.get("criterion"))
        weights = network_state(checkpoint["state_dict"])
        fit_layers(self.network, list(weights))
        places = saved_places(self.network, weights).values()
        for optimizer in checkpoint.get("optimizer_states", []):
            for group in optimizer["param_groups"]:
                if len(group["params"]) == len(places):
                    group["params"] = [group["params"][place] for place in places]

    def _note_criterion(self, saved: dict[str, Any] | None) -> None:
        """If the saved best weights were judged otherwise than this module would, they keep their own label."""
        if saved is None and self._trainer is None:  # `load_from_checkpoint`, of release 0.3 or earlier
            saved = {"loss": getattr(self.network, "trained_for", None), "receivers": None}
        self._loaded_criterion = None if saved == self._criterion() else saved
        if self._loaded_criterion is not None:
            settings = "that it does not name" if self._loaded_criterion["receivers"] is None else saved
            warnings.warn(
                f"The checkpoint was trained with settings {settings}, and this module has {self._criterion()}. Give "
                "`loss` and `receivers` to resume as before. The next fit judges its best weights anew.",
                stacklevel=2,
            )


def network_state(state_dict: Mapping[str, Any], prefix: str = "") -> dict[str, Tensor]:
    """The network's part of a training's state_dict."""
    start = f"{prefix}network."
    return {key.removeprefix(start): value for key, value in state_dict.items() if key.startswith(start)}
