"""Finished points on disk, so that an interrupted run resumes where it stopped."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from thp_torch.files.access import atomic, reading
from thp_torch.studies.measure import Estimate
from thp_torch.support.checks import check_version

POINTS_VERSION = 1


class Store:
    """A folder of results, each named by a hash of all the settings that it depends on."""

    def __init__(self, folder: Path, on_point: Callable[[], object] = lambda: None) -> None:
        self.folder = folder.expanduser()
        self.on_point = on_point

    def path(self, settings: Any, suffix: str) -> Path:
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=_plain).encode()).hexdigest()
        return self.folder / f"{digest[:20]}{suffix}"

    def estimates(self, settings: Any, compute: Callable[[], list[Estimate]]) -> list[Estimate]:
        """The saved result for `settings`; computed and saved first if there is none."""
        path = self.path(settings, ".json")
        if not path.exists():
            content = {"version": POINTS_VERSION, "settings": settings, "estimates": compute()}
            with atomic(path) as temporary:
                temporary.write_text(json.dumps(content, default=asdict))
        self.on_point()
        with reading(path, "a saved point (delete it to compute it again)"):
            content = json.loads(path.read_text())
            check_version(str(path), content["version"], POINTS_VERSION)
            return [Estimate(**estimate) for estimate in content["estimates"]]


def _plain(value: Any) -> dict[str, Any]:
    """A dataclass as a mapping. Defaults that release 0.1 did not have are left out, as in the points that it saved."""
    later_defaults = (("connection", "full"), ("power_limit", "total"))
    return {key: item for key, item in asdict(value).items() if (key, item) not in later_defaults}
