"""What a run was made from, so that it never resumes from something else.

Data is known by its digest, and code by what it does: the loss and its gradient on a few fixed channels, at the saved
weights and under a fixed seed.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from thp_torch.channels.scenarios import seeded
from thp_torch.files.access import shipped
from thp_torch.learning.clipping import outcome_of
from thp_torch.learning.data import Batch, ChannelData
from thp_torch.learning.module import PrecoderTraining, training_loss
from thp_torch.learning.optimisation import Training
from thp_torch.solvers.custom import on_system
from thp_torch.solvers.saving.digests import digest, library_digest, weights_digest
from thp_torch.solvers.saving.probe import runs_own_code
from thp_torch.solvers.saving.weights import load_weights, plain_name
from thp_torch.support.modules import copied
from thp_torch.support.seeds import own_draws
from thp_torch.support.threads import threads_for

START_AGAIN = "Give --restart (restart=True), which sets that run aside, or another --out."
PROBE_SAMPLES = 4
TOLERANCE = 1e-5  # relative
OTHER_MACHINE = {"loss": 1e-3, "gradient": 0.1}  # the layers amplify rounding, and most of all in the gradient
Probe = dict[str, Tensor]


class Provenance:
    """The data and the code of a run. Its settings are in its config. A subclass says how its code is tried.

    Args:
        files: the digest of each file's content, by what it is for, such as "the channels in H.mat".
        is_given: the user made the network, so its first weights follow from no seed of the run's.
        is_double: the run has Lightning's precision 64.
    """

    def __init__(
        self, module: Training, files: Mapping[str, str], has_own_code: bool, is_given: bool, is_double: bool
    ) -> None:
        self.module = module
        self.files = dict(files)
        self.is_double = is_double
        self.has_own_code = has_own_code
        self.first_weights = weights_digest(module.network) if is_given else None
        shipped_files = (path.read_bytes() for path in sorted(shipped("checkpoints").glob("*.safetensors")))
        self.versions = {
            "library": digest(library_digest(), *shipped_files),
            "machine": f"torch {torch.__version__} on {torch.backends.cpu.get_cpu_capability()}",
        }

    def record(self) -> dict[str, Any]:
        """What to save with the run."""
        return {"files": self.files, "probe": self.probe(), "first_weights": self.first_weights, **self.versions}

    def probe(self, weights: Mapping[str, Tensor] | None = None, source: str = "") -> Probe | None:
        """At the module's `weights`, or the present ones. None if there is no own code, or if two tries differ."""
        if not self.has_own_code:
            return None
        with own_draws():
            network = _copy_on_cpu(self.module.network, self.is_double)
            loss = _copy_on_cpu(self.module.loss, self.is_double)
        for name, part in (("network.", network), ("loss.", loss)):
            if weights is not None and isinstance(part, nn.Module):
                own_weights = {key.removeprefix(name): x for key, x in weights.items() if key.startswith(name)}
                load_weights(part, own_weights, source)
        batches = [batch.to(torch.complex128) if self.is_double else batch for batch in self._trial_batches()]
        first = self._tried(network.train(), loss, batches)
        second = self._tried(network.train(), loss, batches)
        return None if _differing(first, second, {}) else first

    def _trial_batches(self) -> list[Any]:
        raise NotImplementedError

    def _loss_on(self, network: nn.Module, loss: Any, batch: Any) -> Tensor:
        raise NotImplementedError

    def _tried(self, network: nn.Module, loss: Any, batches: list[Any]) -> Probe:
        named = sorted(((plain_name(name), x) for name, x in network.named_parameters()), key=lambda pair: pair[0])
        weights = [x for _, x in named if x.requires_grad]
        buffers = [(x, x.clone()) for x in network.buffers()]
        losses = list[Tensor]()
        gradients = list[Tensor]()
        with own_draws(0), threads_for(0), torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            for batch in batches:
                with suppress(FloatingPointError):
                    value = self._loss_on(network, loss, batch)
                    losses.append(value)
                    if value.requires_grad and weights:
                        gradients += torch.autograd.grad(value, weights, materialize_grads=True)
        for buffer, before in buffers:  # such as running statistics
            buffer.detach().copy_(before)
        return {"loss": _joined(losses), "gradient": _joined(gradients)}

    def check(self, saved: Mapping[str, Any] | None, weights: Mapping[str, Tensor], file: Path) -> None:
        """Refuse to resume the run in `file` if it was made from something else. Warn of what cannot be told."""
        out = file.parent
        own_code = ["your code"] if self.has_own_code else []
        if saved is None:
            _warn_of_doubt(out, [*self.files, *own_code], "an earlier release began it, and kept no record")
            return
        changed = [name for name, now in self.files.items() if saved["files"].get(name, now) != now]
        if changed:
            _refuse(out, f"there is a change in {'; '.join(changed)}")
        _warn_of_doubt(out, [name for name in saved["files"] if name not in self.files], "that file is not there")
        is_same_library = saved["library"] == self.versions["library"]
        if "probe" not in saved:
            _warn_of_doubt(out, own_code, "an earlier release began it")
        else:
            now = self.probe(weights, str(file))
            if now is None or saved["probe"] is None:
                _warn_of_doubt(out, own_code, "it does not give the same result twice, even under one seed")
            else:
                tolerances = {} if saved["machine"] == self.versions["machine"] else OTHER_MACHINE
                changed = _differing(saved["probe"], now, tolerances)
                if changed and is_same_library:
                    _refuse(out, f"your code, or a value that it reads, now gives another {' and '.join(changed)}")
                if changed:
                    _warn_of_doubt(out, own_code, "it gives other results, which may come from the new thp_torch")
        if not is_same_library:
            reason = "it began under other sources or shipped networks of thp_torch"
            _warn_of_doubt(out, ["the library's results"], reason)
        if self.first_weights not in (None, saved["first_weights"]):
            warnings.warn(
                f"The weights of the network that you gave are not those that the run in {out} began with. They are "
                "replaced by the run's. To train from yours, give restart=True.",
                stacklevel=5,
            )
        self.first_weights = saved["first_weights"]


class PrecoderProvenance(Provenance):
    """Tries a precoder on a few channels of each scenario."""

    module: PrecoderTraining

    def __init__(
        self, module: PrecoderTraining, data: ChannelData, files: Mapping[str, str], is_given: bool, is_double: bool
    ) -> None:
        has_own_code = runs_own_code(module.network) or callable(module.loss)
        super().__init__(module, files, has_own_code, is_given, is_double)
        self.data = data

    def _trial_batches(self) -> list[Batch]:
        return [self.data.trial_batch(scenario, PROBE_SAMPLES) for scenario in self.data.scenarios]

    def _loss_on(self, network: nn.Module, loss: Any, batch: Batch) -> Tensor:
        with on_system(network, batch.system):
            outcome = outcome_of(network, batch.csi)
            return training_loss(loss, batch, outcome, self.module.receivers, self.module.layer_weight, seeded(0))


def _joined(parts: list[Tensor]) -> Tensor:
    """One finite vector, which is not empty even if there are no parts."""
    vectors = [part.detach().to(torch.complex128).flatten() for part in parts]
    return torch.cat([torch.zeros(1), *vectors]).nan_to_num()


def _copy_on_cpu(thing: Any, is_double: bool) -> Any:
    """A module's copy, in which a probe leaves no trace. What is no module, or cannot be copied, stays as it is."""
    if isinstance(thing, nn.Module):
        with suppress(TypeError, RuntimeError):  # it may hold an open file or a lock
            return copied(thing).cpu().double() if is_double else copied(thing).cpu()
    return thing


def _differing(then: Probe, now: Probe, tolerances: Mapping[str, float]) -> list[str]:
    return [
        name
        for name, old in then.items()
        if old.shape != now[name].shape or (now[name] - old).norm() > tolerances.get(name, TOLERANCE) * old.norm()
    ]


def _refuse(out: Path, reason: str) -> None:
    raise ValueError(f"{out} holds a run that was made from something else: {reason}. {START_AGAIN}")


def _warn_of_doubt(out: Path, names: list[str], reason: str) -> None:
    if names:
        warnings.warn(
            f"Cannot tell whether there is a change in {' or '.join(dict.fromkeys(names))} since the run in {out} "
            f"began: {reason}. It resumes; if there is one, give --restart (restart=True).",
            stacklevel=6,
        )
