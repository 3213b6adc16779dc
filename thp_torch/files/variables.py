"""The contents of a data file as a tree whose arrays are read only on demand, and paths through that tree."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from thp_torch.support.checks import DataError

MAX_DEPTH = 16  # of groups and cells; a file can also hold a loop of links
MAX_ENTRIES = 2**31  # of one variable: 16 GiB in complex64, or two million channels of the paper's size
COMPLEX_FIELDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@dataclass(frozen=True)
class Array:
    """Numbers, with the shape that their author sees. `cell_axes` of the leading axes were cells."""

    shape: tuple[int, ...]
    is_complex: Callable[[], bool]
    read: Callable[[], np.ndarray]
    cell_axes: int = 0
    unequal: "Unequal | None" = None


@dataclass(frozen=True)
class Unequal:
    """The cells differ in size along these axes of the array, and are padded with zeros to the largest."""

    axes: frozenset[int]
    refusal: str  # for a reader to which that makes no sense


@dataclass(frozen=True)
class Cells:
    """A cell array or struct array. `items` are in MATLAB's linear order, first axis fastest."""

    shape: tuple[int, ...]
    items: Sequence["Lazy"]


@dataclass(frozen=True)
class Other:
    """Anything that is not numbers; `what` says what it is."""

    what: str
    is_missing: bool = False  # it points to something that is not there, and so could be anything
    booleans: Array | None = None  # if that is what it holds: no channel, but perhaps a mask


Node = Array | Cells | Other | Mapping[str, "Lazy"]
Lazy = Callable[[], Node]


def check_entries(shape: tuple[int, ...]) -> None:
    """Refuse, from the header, an array beyond the limit."""
    if math.prod(shape) > MAX_ENTRIES:
        raise DataError(f"An array of shape {shape} is above the limit of {MAX_ENTRIES:,} entries. Split the file.")


def in_memory(array: np.ndarray) -> Node:
    """The node of an array that is already read, or mapped."""
    return numbers_or_other(Array(array.shape, lambda: array.dtype.kind == "c", lambda: array), array.dtype)


def numbers_or_other(array: Array, dtype: np.dtype) -> Node:
    """`array` if its type is one of numbers."""
    return array if dtype.kind in "iufc" else Other(f"of type {dtype}", booleans=array if dtype.kind == "b" else None)


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The names of the real and the imaginary part, if `dtype` is a compound of two such numbers."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pair = next((pair for pair in COMPLEX_FIELDS if {*pair} == names.keys() and len(dtype.names or ()) == 2), None)
    return pair and (names[pair[0]], names[pair[1]])


def find(root: Node, path: str) -> Node:
    """Follow `Data.Features.H`, `group/H` or `cells{2}`. A field of a cell of structs is taken from each."""
    node = root
    rest = path.strip().lstrip("/")
    while rest:
        index = re.match(r"[{(](\d+)[})]", rest)
        if index:
            if not isinstance(node, Cells) or not 1 <= int(index[1]) <= len(node.items):
                size = f"has cells 1 to {len(node.items)}" if isinstance(node, Cells) else "is not a cell array"
                raise DataError(f"There is no {path}: {path[: -len(rest)]} {size}.")
            node = node.items[int(index[1]) - 1]()
            rest = rest[index.end() :]
        elif isinstance(node, Cells):
            return Cells(node.shape, [_finder(item, rest) for item in node.items])
        else:
            fields = node if isinstance(node, Mapping) else {}
            # A name may itself hold a dot, so the longest that fits is taken.
            names = [name for name in fields if re.match(re.escape(name) + r"($|[./{(])", rest)]
            if not names:
                raise DataError(f"There is no variable {path!r}. The file holds:\n{describe(dict(leaves(root)))}")
            longest = max(names, key=len)
            node = fields[longest]()
            rest = rest[len(longest) :]
        rest = rest.lstrip("./")
    return node


def _finder(item: Lazy, path: str) -> Lazy:
    return lambda: find(item(), path)


def leaves(node: Node, name: str = "", depth: int = 0) -> Iterator[tuple[str, Node]]:
    """Every variable that is not a group or struct, with its path."""
    inner = _first(node)
    if not isinstance(inner, Mapping):
        yield name, node
    elif depth < MAX_DEPTH:
        for key in inner:
            child = node[key]() if isinstance(node, Mapping) else find(node, key)
            yield from leaves(child, f"{name}.{key}" if name else key, depth + 1)


def _first(node: Node) -> Node:
    """What the cells hold, judged by the first that holds anything."""
    for _ in range(MAX_DEPTH):
        if isinstance(node, Cells) and node.items:
            contents = (item() for item in node.items)
            node = next((inner for inner in contents if not _is_empty(inner)), None) or node.items[0]()
    return node


def _is_empty(node: Node) -> bool:
    return node == Other("empty") or (isinstance(node, Array) and 0 in node.shape)


def describe(variables: Mapping[str, Node]) -> str:
    """One line for each variable, with its shape."""

    def words(node: Node, depth: int = 0) -> str:
        if isinstance(node, Cells) and node.items and depth < MAX_DEPTH:
            return f"{len(node.items)} cells of {words(node.items[0](), depth + 1)}"
        if isinstance(node, Array):
            return str(node.shape)
        return node.what if isinstance(node, Other) else "empty"

    return "\n".join(f"  {name or 'one array'}: {words(node)}" for name, node in variables.items()) or "  nothing"


def _holds_complex(node: Node, depth: int = 0) -> bool:
    """MATLAB stores a cell as real if its imaginary part is zero, as a blocked user's is. So any cell counts."""
    if isinstance(node, Cells):
        return depth < MAX_DEPTH and any(_holds_complex(item(), depth + 1) for item in node.items)
    return isinstance(node, Array) and node.is_complex()


def _holds_several_numbers(node: Node) -> bool:
    first = _first(node)
    return isinstance(first, Array) and (math.prod(first.shape) > 1 or isinstance(node, Cells))


def only_candidate(root: Node) -> tuple[str, Node]:
    """The one variable that could be channels: complex if any is, and more than a single number."""
    variables = dict(leaves(root))
    if len(variables) == 1:
        return next(iter(variables.items()))
    for name, node in variables.items():
        if isinstance(node, Other) and node.is_missing:
            raise DataError(f"{name} is {node.what}. Put that back, or pick another variable with --variable.")
    arrays = [name for name, node in variables.items() if _holds_several_numbers(node)]
    names = [name for name in arrays if _holds_complex(variables[name])] or arrays
    if not names:
        raise DataError(f"The file holds no array of numbers. It holds:\n{describe(variables)}")
    if len(names) > 1:
        raise DataError(
            "Several variables could be the channels. Pick one with --variable NAME, or a real and an "
            f"imaginary part with --variable RE,IM:\n{describe({name: variables[name] for name in names})}"
        )
    return names[0], variables[names[0]]


def stacked(node: Node, name: str, depth: int = 0) -> Array:
    """`node` as one array, with a leading axis for each level of cells (two for a level that is a matrix)."""
    if isinstance(node, Array):
        return node
    if isinstance(node, Mapping):
        raise DataError(f"{name} is a struct or group. Name one of its parts:\n{describe(dict(leaves(node, name)))}")
    if isinstance(node, Other) or not node.items or depth > MAX_DEPTH:
        what = node.what if isinstance(node, Other) else "an empty or endless cell array"
        is_missing = isinstance(node, Other) and node.is_missing
        remedy = "Put that back." if is_missing else "Save the channels as an array of numbers."
        raise DataError(f"{name or 'The file'} is {what}. {remedy}")
    parts = [stacked(item(), f"{name}{{{index}}}", depth + 1) for index, item in enumerate(node.items, start=1)]
    leading = tuple(size for size in node.shape if size > 1) or (1,)
    shapes, unequal = _common_shapes(parts, name, len(leading))
    inner = tuple(map(max, zip(*shapes, strict=True)))

    def read() -> np.ndarray:
        arrays = [part.read().reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        array = np.zeros((len(parts), *inner), np.result_type(*{each.dtype for each in arrays}))
        for index, each in enumerate(arrays):
            array[index][tuple(map(slice, each.shape))] = each
        return np.moveaxis(array.reshape(*leading[::-1], *inner), range(len(leading)), range(len(leading))[::-1])

    def is_complex() -> bool:
        return any(part.is_complex() for part in parts)

    return Array((*leading, *inner), is_complex, read, len(leading) + parts[0].cell_axes, unequal)


def _common_shapes(parts: list[Array], name: str, leading: int) -> tuple[list[tuple[int, ...]], Unequal | None]:
    """The cells' shapes with one number of axes, and how they differ."""
    most = max(len(part.shape) for part in parts)
    # MATLAB drops the last axes if they have length 1. In Python a single antenna's channel may be a plain vector.
    shapes = [(1, *part.shape) if len(part.shape) == 1 < most else part.shape for part in parts]
    shapes = [(*shape, *[1] * (most - len(shape))) for shape in shapes]
    within = [part.unequal for part in parts if part.unequal]
    axes = {axis for axis, sizes in enumerate(zip(*shapes, strict=True)) if len({*sizes}) > 1}
    axes = axes.union(*(each.axes for each in within))
    if not axes:
        return shapes, None
    other = next((index for index, shape in enumerate(shapes) if shape != shapes[0]), None)
    if other is None:
        refusal = within[0].refusal
    else:
        refusal = (
            f"The cells of {name} are of unequal size: {name}{{1}} is {parts[0].shape} and {name}{{{other + 1}}} is "
            f"{parts[other].shape}. To read one of them, give --variable '{name}{{1}}'."
        )
    if any(0 in shape for shape in shapes):
        raise DataError(refusal)
    return shapes, Unequal(frozenset(leading + axis for axis in axes), refusal)
