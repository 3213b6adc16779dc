"""Digests of a user's code and of the values that it reads, to tell whether they have changed.

Code is judged by its bytecode, so comments and layout do not count, and a notebook's cell is as good as a file. From
the network and the loss, the walk follows all that they name: classes, functions, constants and attributes. It stops at
installed libraries.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thp_torch.solvers.saving.weights import plain_name
from thp_torch.support.batched import Batched
from thp_torch.support.importing import reference_to
from thp_torch.support.modules import uncompiled

BY_TEXT = (
    types.NoneType,
    types.EllipsisType,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    PurePath,
    enum.Enum,
    np.generic,
    np.dtype,
)
BY_TEXT_IN_TORCH = (torch.dtype, torch.device)
LIBRARIES = ("thp_torch", "torch", "numpy", *sys.stdlib_module_names)
# The data gives the system, and the config the loss.
IGNORED_ATTRIBUTES = {*vars(nn.Module()), "system", "trained_for"}


def digest(*parts: str | bytes | Tensor | np.ndarray) -> str:
    """Sixteen hex digits that change with the text, or with the shape, type or any entry of an array."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            hasher.update(f"{part.dtype}{list(part.shape)}".encode())
            flat = part.detach().cpu().to_dense().resolve_conj().resolve_neg().reshape(-1).contiguous()
            hasher.update(flat.view(torch.uint8).numpy().data)
        elif isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            hasher.update(part.encode(errors="replace") if isinstance(part, str) else part)
        hasher.update(b"\0")
    return hasher.hexdigest()[:16]


def library_digest() -> str:
    """Of all the sources of thp_torch."""
    return digest(*(source.read_bytes() for source in sorted(Path(__file__).resolve().parents[2].rglob("*.py"))))


def weights_digest(module: nn.Module) -> str:
    """Of all the tensors in a state_dict, whatever their order."""
    state = sorted(module.state_dict().items())
    return digest(*(value for _, value in state if isinstance(value, Tensor) and not nn.parameter.is_lazy(value)))


class Fingerprint:
    """What `network` and `loss` are made of. The network's weights are left out, since training changes them.

    Attributes:
        digests: for each class, function and value, by a name that the user would know it by.
        unreadable: the names of what cannot be compared, such as an open file or a random generator.
        has_own_code: whether the walk met any code that is not a library's.
    """

    def __init__(self, network: nn.Module, loss: Any) -> None:
        self.digests: dict[str, str] = {}
        self.unreadable: list[str] = []
        self.has_own_code = False
        self._seen: dict[int, Any] = {id(tensor): tensor for tensor in (*network.parameters(), *network.buffers())}
        # A package that defines the network or the loss is the user's, even if it is installed.
        self._own_packages = {_package(reference_to(thing)) for thing in (loss, *network.modules())}
        self._add_module("network", network)
        self._add("loss", loss)

    def _record(self, name: str, *parts: Any) -> None:
        self.digests[name] = digest(self.digests.get(name, ""), *parts)

    def _add(self, name: str, value: Any, attributes_read: Collection[str] = ()) -> None:
        """`attributes_read` are the names in the code that refers to `value`: of a namespace, only those count."""
        if isinstance(value, (*BY_TEXT, *BY_TEXT_IN_TORCH)):
            self._record(name, repr(value))
        elif isinstance(value, types.ModuleType | types.SimpleNamespace | Namespace):
            self._add_namespace(name, value, attributes_read)
        elif id(value) in self._seen and not isinstance(value, tuple | frozenset):
            self._record(name, getattr(value, "__qualname__", type(value).__name__))
        else:
            self._seen[id(value)] = value
            self._add_object(name, value)

    def _add_object(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor | np.ndarray):
            self._record(name, value)
        elif isinstance(value, list | tuple | set | frozenset | Mapping):
            self._add_collection(name, value)
        elif isinstance(value, nn.Module):
            self._add_module(name, value)
            self._record(f"the weights of {name}", weights_digest(value))
        elif isinstance(value, type):
            self._add_class(name, value)
        elif isinstance(value, types.FunctionType):
            self._add_function(name, value)
        elif (wrapped := _wrapped_by(value)) is not None:
            self._add(name, wrapped)
        elif isinstance(value, types.BuiltinFunctionType | np.ufunc):
            self._record(name, value.__name__)
        else:
            self._add_instance(name, value)

    def _add_namespace(self, name: str, space: Any, attributes_read: Collection[str]) -> None:
        self._record(name, getattr(space, "__name__", ""))
        if isinstance(space, types.ModuleType) and self._is_library(space.__name__):
            return
        for key in sorted(vars(space).keys() & attributes_read):
            self._add(f"{name}.{key}", vars(space)[key], set(attributes_read) - {key})

    def _add_collection(self, name: str, items: Any) -> None:
        self._record(name, str(len(items)))
        if isinstance(items, set | frozenset):
            items = sorted(items, key=repr)
        for item in [part for pair in items.items() for part in pair] if isinstance(items, Mapping) else items:
            self._add(name, item)

    def _add_module(self, name: str, module: nn.Module) -> None:
        for path, part in module.named_modules():
            self._seen[id(part)] = part
            if uncompiled(part) is not part:
                continue
            where = plain_name(f"{name}.{path}").rstrip(".")
            shapes = [f"{key}{list(w.shape)}{w.requires_grad}" for key, w in part.named_parameters(recurse=False)]
            self._record(where, *sorted(shapes))
            self._add(f"the class of {where}", type(part))
            self._add(f"the hooks of {where}", (*part._forward_pre_hooks.values(), *part._forward_hooks.values()))
            for key in sorted(vars(part).keys() - IGNORED_ATTRIBUTES):
                value = vars(part)[key]
                is_cache = key.startswith("_") and self._is_library(type(part).__module__)
                if not is_cache and not (isinstance(value, Tensor) and not value.is_leaf):  # as pruning leaves
                    self._add(f"{where}.{key}", value)

    def _add_class(self, name: str, kind: type) -> None:
        self._record(name, kind.__qualname__)
        for base in kind.__mro__:
            if self._is_library(base.__module__):
                continue
            members = {key: item for key, item in vars(base).items() if not key.startswith(("__", "_abc"))}
            members |= {key: item for key, item in vars(base).items() if isinstance(item, types.FunctionType)}
            methods = sorted(key for key, item in members.items() if callable(item))
            self._record(f"the methods of {base.__name__}", *methods, *(parent.__name__ for parent in base.__bases__))
            for key in sorted(members):
                self._add(f"{base.__name__}.{key}", members[key])

    def _add_function(self, name: str, function: types.FunctionType) -> None:
        self._record(name, function.__qualname__)
        if self._is_library(function.__globals__.get("__name__", "")):
            if hasattr(function, "__wrapped__"):  # a library's decorator around the user's function
                self._add(name, function.__wrapped__)
            return
        self.has_own_code = True
        codes = list(_with_inner_code(function.__code__))
        names = {word for code in codes for word in code.co_names}
        for code in codes:
            self._record(name, code.co_code, *code.co_names)
            constants = [c for c in code.co_consts if not isinstance(c, types.CodeType)]
            self._add(name, tuple(None if c is function.__doc__ else c for c in constants))
        self._add(name, (function.__defaults__, tuple((function.__kwdefaults__ or {}).items())))
        for step in (step for code in codes for step in dis.get_instructions(code)):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                self._add(f"{step.argval} in {name}", function.__globals__[step.argval], names)
            elif step.opname == "IMPORT_NAME" and not self._is_library(step.argval):
                self.unreadable.append(f"{step.argval}, which {name} imports")
        for key, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():  # an empty cell has no value yet
                self._add(f"{key} in {name}", cell.cell_contents, names)

    def _add_instance(self, name: str, value: Any) -> None:
        self._add(f"the class of {name}", type(value))
        if dataclasses.is_dataclass(value):
            attributes = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        elif hasattr(value, "__dict__") and (
            isinstance(value, Batched) or not self._is_library(type(value).__module__)
        ):
            attributes = vars(value)
        else:
            attributes = {}
            if _package(type(value).__module__) not in ("torch", "logging", "typing") or hasattr(value, "manual_seed"):
                self.unreadable.append(name)
        for key in sorted(attributes):
            self._add(f"{name}.{key}", attributes[key])

    def _is_library(self, module: str) -> bool:
        package = _package(module)
        if package in LIBRARIES or package in self._own_packages:
            return package in LIBRARIES
        folders = PurePath(getattr(sys.modules.get(package), "__file__", None) or "").parts
        return "site-packages" in folders or "dist-packages" in folders


def _package(name: str) -> str:
    """`torch`, from `torch.nn` or `torch.nn:Linear`."""
    return name.partition(":")[0].partition(".")[0]


def _with_inner_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """`code`, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner_code(constant)


def _wrapped_by(value: Any) -> tuple[Any, ...] | None:
    """What a bound method, a partial function, a property or a decorator's object stands for."""
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, property | functools.cached_property):
        return (value.fget if isinstance(value, property) else value.func,)
    return (value.__wrapped__,) if hasattr(value, "__wrapped__") else None
