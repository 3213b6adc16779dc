"""A user's own class or function, named as `module:name`."""

import importlib
import re
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

REFERENCE = re.compile(r"(?P<module>[A-Za-z_][\w.]*|.+\.py):(?P<name>[A-Za-z_][\w.]*)")


def is_reference(text: object) -> bool:
    """Whether `text` is `module:name` or `file.py:name`, and no file's name."""
    return isinstance(text, str) and REFERENCE.fullmatch(text) is not None and not Path(text).exists()


def imported(reference: str) -> Any:
    """What `reference` names. A module may also lie in the working folder."""
    module, name = reference.rsplit(":", 1)
    file = Path(module).expanduser().resolve() if module.endswith(".py") else None
    if file is not None and not file.is_file():
        raise ValueError(f"Cannot import {reference}: {file} does not exist.")
    folder = file.parent if file else Path.cwd()
    module = file.stem if file else module
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that it hides no installed package
    importlib.invalidate_caches()
    try:
        source = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"Cannot import {reference}: {error}. Install it, or give the file as path/file.py:{name}."
        ) from error
    if file is not None and Path(source.__file__ or "").resolve() != file:
        raise ValueError(f"Cannot import {file}, as {source.__file__} has the same name. Rename yours.")
    try:
        return reduce(getattr, name.split("."), source)
    except AttributeError:
        own = [key for key, value in vars(source).items() if getattr(value, "__module__", None) == module]
        raise ValueError(f"{source.__file__} has no {name!r}. It defines: {', '.join(own) or 'nothing'}.") from None


def reference_to(thing: Any) -> str:
    """`module:name` of a class or a function, or of an instance's class."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}:{named.__qualname__}"


def located(reference: str, folder: Path) -> str:
    """`reference` with its file made absolute, if that lies in `folder`; other text as it is."""
    if not is_reference(reference):
        return reference
    module, name = reference.rsplit(":", 1)
    file = folder / (Path(module).expanduser() if module.endswith(".py") else f"{module}.py")
    return f"{file.resolve()}:{name}" if file.is_file() else reference


def moved(**homes: str) -> Callable[[str], Any]:
    """A module's `__getattr__` for the names that have moved to other modules. Pickles still ask for them here."""

    def look_up(name: str) -> Any:
        if name not in homes:
            raise AttributeError(name)
        return getattr(importlib.import_module(homes[name]), name)

    return look_up


def former_module(name: str, **homes: str) -> None:
    """Let pickles still find these names in the module `name`, which no longer exists."""
    sys.modules[name] = ModuleType(name)
    vars(sys.modules[name])["__getattr__"] = moved(**homes)
