"""What a run was made from, so that it never goes on from something else."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from thp_torch.files.access import shipped
from thp_torch.solvers.saving.fingerprints import Fingerprint, digest, library_digest, weights_digest

MOST_NAMED = 4
START_AGAIN = "Give --restart (restart=True), which sets that run aside, or another --out."


class Provenance:
    """The data and the code of a run, as digests. Its settings are in its config.

    Args:
        files: the digest of each file's content, by what it is for, such as "the channels in H.mat".
        is_given: the user made the network, so its first weights follow from no seed of the run's.
    """

    def __init__(self, network: nn.Module, loss: Any, files: Mapping[str, str], is_given: bool) -> None:
        self.network, self.loss, self.files = network, loss, dict(files)
        self.code = Fingerprint(network, loss)
        self.first_weights = weights_digest(network) if is_given else None
        shipped_files = (path.read_bytes() for path in sorted(shipped("checkpoints").glob("*.safetensors")))
        self.versions = {
            "python": "{}.{}".format(*sys.version_info),
            "library": digest(library_digest(), *shipped_files),
        }

    def record(self) -> dict[str, Any]:
        """What to save with the run. A value that has changed as it ran, like a counter, is state, and is left out."""
        now = Fingerprint(self.network, self.loss).digests
        self.code.digests = {name: value for name, value in self.code.digests.items() if now.get(name) == value}
        return {"files": self.files, "code": self.code.digests, "first_weights": self.first_weights, **self.versions}

    def check(self, saved: Mapping[str, Any] | None, out: Path) -> None:
        """Refuse to go on from the run in `out` if it was made from something else. Warn of what cannot be told."""
        own_code = ["your code"] if self.code.has_own_code else []
        if saved is None:
            _warn_of_doubt(out, [*self.files, *own_code], "an earlier release began it, and kept no record")
            return
        is_same_python = saved["python"] == self.versions["python"]
        changed = _differing(saved["files"], self.files)
        if is_same_python or not own_code:
            changed += _differing(saved["code"], self.code.digests)
        if changed:
            raise ValueError(f"{out} holds a run that was made from something else: {_listed(changed)}. {START_AGAIN}")
        _warn_of_doubt(out, [name for name in saved["files"] if name not in self.files], "that file is not there")
        _warn_of_doubt(out, [] if is_same_python else own_code, f"it began under Python {saved['python']}")
        _warn_of_doubt(out, self.code.unreadable, "such an object cannot be compared")
        if saved["library"] != self.versions["library"]:
            _warn_of_doubt(
                out, ["the library's results"], "it began under other sources or shipped networks of thp_torch"
            )
        if self.first_weights not in (None, saved["first_weights"]):
            warnings.warn(
                f"The weights of the network that you gave are not those that the run in {out} began with. They are "
                "replaced by the run's. To train from yours, give restart=True.",
                stacklevel=4,
            )
        self.first_weights = saved["first_weights"]


def _differing(saved: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [name for name in now if saved.get(name, now[name]) != now[name]]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return f"there is a change in {'; '.join(names[:MOST_NAMED])}{more}"


def _warn_of_doubt(out: Path, names: list[str], reason: str) -> None:
    if names:
        warnings.warn(
            f"Cannot tell whether there is a change in {' or '.join(dict.fromkeys(names))} since the run in {out} "
            f"began: {reason}. It goes on; if there is one, give --restart (restart=True).",
            stacklevel=5,
        )
