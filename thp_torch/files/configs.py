"""YAML files into dataclasses, as people's editors save them."""

import dataclasses
import json
import re
import types
import typing
import warnings
from pathlib import Path
from typing import Any, TypeVar

import yaml

from thp_torch.files.access import PathLike, check_readable, shipped
from thp_torch.files.text import decode
from thp_torch.support.checks import check_choice, check_version

CONFIG_VERSION = 1
Config = TypeVar("Config")
# The keys whose values are picked from a list of lower-case words.
CHOICES = (
    "accelerator",
    "connection",
    "feedback",
    "figure",
    "gains",
    "init",
    "iteration",
    "loss",
    "methods",
    "model",
    "objective",
    "power_limit",
)
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class _Loader(yaml.SafeLoader):
    """Safe YAML in which a repeated key is an error and numbers are decimal, 1e-3 included."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise ValueError(f"The key {key.value!r} is repeated on line {key.start_mark.line + 1}. Keep one.")
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        digits = node.value.replace("_", "")
        return int(digits) if re.fullmatch(r"[-+]?\d+", digits) else str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+.0123456789")
)


def find_config(name_or_file: PathLike, folder: str = "") -> Path:
    """A file, or else the shipped config of that name."""
    path = Path(name_or_file).expanduser()
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return check_readable(path)
    known = {config.stem: config for config in sorted((shipped("configs") / folder).glob("*.yaml"))}
    return known[check_choice("config", str(name_or_file), known)]


def load_config(kind: type[Config], path: Path) -> Config:
    """Read `path` as the dataclass `kind`. A file with no `version` is taken as version 1.

    If the class has `unused(content)`, what that says of the file's keys becomes a warning.
    """
    try:
        text, guessed = decode(path.read_bytes())
        content = yaml.load(text, _Loader)
        if not isinstance(content, dict):
            raise ValueError("A config is a mapping of `key: value` lines.")
        if guessed and not str(content).isascii():  # in a comment a wrong guess does no harm
            warnings.warn(f"{path} is not UTF-8, and was read as {guessed}. Save it as UTF-8 to be sure.", stacklevel=2)
        check_version("the config", build(int, content.pop("version", 1), "version"), CONFIG_VERSION)
        config = build(kind, content)
        if hasattr(config, "unused") and (unused := config.unused(content)):
            warnings.warn(f"{path}: {unused}", stacklevel=2)
        return config
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def dump_config(config: Any) -> str:
    """The YAML text that `load_config` reads back."""
    return yaml.safe_dump(
        {"version": CONFIG_VERSION, **dataclasses.asdict(config)}, sort_keys=False, allow_unicode=True
    )


def as_mapping(config: Any) -> dict[str, Any]:
    """A dataclass as the plain values that `build` takes. Empty lists are left to their default."""
    return dict(json.loads(json.dumps(dataclasses.asdict(config)), object_hook=_without_empty_lists))


def _without_empty_lists(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if value != []}


def build(kind: Any, value: Any, where: str = "") -> Any:
    """`value` as the annotated type `kind`, or an error that names the key at `where`."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        if value is None and types.NoneType in arguments:
            return None
        fitting = (
            o for o in arguments if o is type(value) or (typing.get_origin(o) and isinstance(value, list | tuple))
        )
        return build(next(fitting, arguments[0]), value, where)
    if dataclasses.is_dataclass(kind):
        return value if type(value) is kind else _build_dataclass(kind, value, where)
    if origin is not None:
        fixed = origin is tuple and ... not in arguments
        if type(value) in (int, float, str):  # one value is a list of one, or a range of no width
            value = [value] * (len(arguments) if fixed else 1)
        if not isinstance(value, list | tuple) or not value or (fixed and len(value) != len(arguments)):
            raise ValueError(f"{where} must be a list of {len(arguments) if fixed else 'one or more'}; got {value!r}.")
        return tuple(build(arguments[0], item, f"{where}[{index}]") for index, item in enumerate(value))
    if kind is str and isinstance(value, Path):
        return str(value)
    if type(value) is kind or (kind is float and type(value) is int):
        return kind(value)
    if kind is not str and isinstance(value, str) and not isinstance(unquoted := _unquoted(value), str):
        return build(kind, unquoted, where)
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    raise ValueError(f"{where} must be {_KINDS[kind]}; got {value!r}.")


def _unquoted(text: str) -> Any:
    """The number or the truth value that `text` would be without its quotes, or else `text`."""
    if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?|true|false", text.strip(), re.IGNORECASE):
        return yaml.load(text.lower(), _Loader)
    return text


def _in_lower_case(value: Any) -> Any:
    """MSE for mse, and so on. A path or a `module:name` stays as it is."""
    if isinstance(value, list | tuple):
        return [_in_lower_case(item) for item in value]
    is_word = isinstance(value, str) and re.fullmatch(r"[A-Za-z-]+", value) and not Path(value).is_file()
    return value.lower() if is_word else value


def _build_dataclass(kind: Any, value: Any, where: str) -> Any:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a mapping of keys to values; got {value!r}.")
    hints = typing.get_type_hints(kind)
    prefix = f"{where}." if where else ""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in value:
        check_choice(f"key in {where}:" if where else "key", key, fields)
    for name, field in fields.items():
        if name not in value and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"The key {prefix}{name} is missing.")
    value = {key: _in_lower_case(item) if key in CHOICES else item for key, item in value.items()}
    return kind(**{key: build(hints[key], item, prefix + key) for key, item in value.items()})
