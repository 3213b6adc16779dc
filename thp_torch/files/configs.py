"""YAML files into dataclasses, as people's editors save them."""

import dataclasses
import json
import re
import types
import typing
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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
    "sounding",
    "precision",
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
    """Read `path` as the dataclass `kind`.

    If the class has `unused(content)`, what that says of the file's keys becomes a warning.
    """
    with config_content(path) as content:
        config: Config = build(kind, content)
        unused = config.unused(content) if hasattr(config, "unused") else None
    if unused:
        warnings.warn(f"{path}: {unused}", stacklevel=2)
    return config


@contextmanager
def config_content(path: Path) -> Iterator[dict[str, Any]]:
    """The keys of a YAML file but its `version`, which is 1 if left out. An error in the block names the file."""
    try:
        text, guessed = decode(path.read_bytes())
        content = yaml.load(text, _Loader)
        if not isinstance(content, dict):
            raise ValueError("A config is a mapping of `key: value` lines.")
        if guessed and not str(content).isascii():  # in a comment a wrong guess does no harm
            warnings.warn(f"{path} is not UTF-8, and was read as {guessed}. Save it as UTF-8 to be sure.", stacklevel=4)
        version = build(int, content.pop("version", 1), "version")
        check_version("the config", version, CONFIG_VERSION)
        yield content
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
    if origin in (types.UnionType, typing.Union):
        return _build_union(typing.get_args(kind), value, where)
    if origin is dict:
        return _build_mapping(value, where)
    if origin is not None:
        return _build_tuple(kind, value, where)
    if dataclasses.is_dataclass(kind):
        return value if type(value) is kind else _build_dataclass(kind, value, where)
    return _build_scalar(kind, value, where)


def build_fields(kind: Any, value: Any, where: str = "") -> dict[str, Any]:
    """Some of the fields of the dataclass `kind`, each as its annotated type."""
    _check_mapping(value, where)
    hints = typing.get_type_hints(kind)
    names = [field.name for field in dataclasses.fields(kind)]
    for key in value:
        check_choice(f"key in {where}:" if where else "key", key, names)
    lowered = {key: _in_lower_case(item) if key in CHOICES else item for key, item in value.items()}
    return {key: build(hints[key], item, _inside(where, key)) for key, item in lowered.items()}


def _build_dataclass(kind: Any, value: Any, where: str) -> Any:
    given = build_fields(kind, value, where)
    for field in dataclasses.fields(kind):
        has_default = field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING
        if field.name not in given and not has_default:
            raise ValueError(f"The key {_inside(where, field.name)} is missing.")
    return kind(**given)


def _build_union(options: tuple[Any, ...], value: Any, where: str) -> Any:
    """As the option that has the value's form, or else as the first."""
    if value is None and types.NoneType in options:
        return None
    for option in options:
        takes_list = typing.get_origin(option) is not None and isinstance(value, list | tuple)
        if option is type(value) or takes_list:
            return build(option, value, where)
    return build(options[0], value, where)


def _build_mapping(value: Any, where: str) -> dict[str, Any]:
    """Of any keys. Its user checks the values, so only the quotes around numbers are taken off here."""
    _check_mapping(value, where)
    built = {}
    for key, item in value.items():
        if isinstance(item, dict):
            built[str(key)] = _build_mapping(item, _inside(where, key))
        else:
            built[str(key)] = _unquoted(item) if isinstance(item, str) else item
    return built


def _build_tuple(kind: Any, value: Any, where: str) -> tuple[Any, ...]:
    arguments = typing.get_args(kind)
    is_fixed = typing.get_origin(kind) is tuple and ... not in arguments
    if type(value) in (int, float, str):  # one value is a list of one, or a range of no width
        value = [value] * (len(arguments) if is_fixed else 1)
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if not is_list or (is_fixed and len(value) != len(arguments)):
        raise ValueError(f"{where} must be a list of {len(arguments) if is_fixed else 'one or more'}; got {value!r}.")
    return tuple(build(arguments[0], item, f"{where}[{index}]") for index, item in enumerate(value))


def _build_scalar(kind: Any, value: Any, where: str) -> Any:
    if kind is str and isinstance(value, Path):
        return str(value)
    if kind is not str and isinstance(value, str):
        value = _unquoted(value)
    is_whole_float = kind is int and isinstance(value, float) and value.is_integer()
    if type(value) is kind or (kind is float and type(value) is int) or is_whole_float:
        return kind(value)
    raise ValueError(f"{where} must be {_KINDS[kind]}; got {value!r}.")


def _check_mapping(value: Any, where: str) -> None:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a mapping of keys to values; got {value!r}.")


def _inside(where: str, key: str) -> str:
    return f"{where}.{key}" if where else key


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
