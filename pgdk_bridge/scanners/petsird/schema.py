"""The schema at the start of a yardl file, which says how everything after it is laid out."""

import json
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np

from ...core.errors import InputError

_RAW = {
    "bool": "?",
    "int8": "i1",
    "uint8": "u1",
    "float32": "<f4",
    "float64": "<f8",
    "complexfloat32": "<c8",
    "complexfloat64": "<c16",
}
_UNSIGNED = ("uint16", "uint32", "uint64", "size")
_SIGNED = ("int16", "int32", "int64", "date", "time", "datetime")
_DEEPEST = 60
_MOST_NODES = 20_000
_LARGEST_FIXED = 1 << 20  # items, and bytes, of a value whose size the schema fixes
MOST_DIMENSIONS = 16


@dataclass(frozen=True)
class Raw:
    """A number that is stored as it is in memory."""

    dtype: str


@dataclass(frozen=True)
class Varint:
    """A whole number, an enum, or a date-time in nanoseconds since 1970."""

    is_signed: bool


@dataclass(frozen=True)
class Text:
    """UTF-8 after its length."""


@dataclass(frozen=True)
class Record:
    """Fields, one after another."""

    fields: dict[str, "Node"]


@dataclass(frozen=True)
class Choice:
    """A union: the number of a case, and then its value. An optional value has the two cases None and itself."""

    names: tuple[str, ...]
    cases: tuple["Node | None", ...]


@dataclass(frozen=True)
class Repeated:
    """A vector, an array or a map. The file holds `rank` if that is None, and then `shape` if that is None."""

    items: "Node"
    rank: int | None = 1
    shape: tuple[int, ...] | None = None


Node: TypeAlias = Raw | Varint | Text | Record | Choice | Repeated


def parse_schema(text: bytes) -> tuple[Node, Node]:
    """The types of the header and of a time block, from the JSON `text`. Another protocol is refused by its name."""
    try:
        content = json.loads(text)
        protocol = content["protocol"]
        if protocol["name"] != "PETSIRD":
            raise InputError(f"this is a yardl file of the protocol {protocol['name']!r:.40}, not of PETSIRD")
        steps = {step["name"]: step["type"] for step in protocol["sequence"]}
        if list(steps) != ["header", "timeBlocks"]:
            raise unknown_layout(f"its parts are {list(steps)!r:.100}, not header and timeBlocks")
        types = _Types(content["types"])
        return types.node(steps["header"]), types.node(steps["timeBlocks"]["stream"]["items"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError("the schema at its start is damaged") from None


def unknown_layout(difference: str) -> InputError:
    """The error for a schema that differs from the known ones in this way."""
    return InputError(f"this layout of PETSIRD is not known: {difference}. Those from release 0.7.2 to 0.12 are")


def fixed_dtype(node: Node) -> np.dtype | None:
    """The NumPy type of a value that always takes the same bytes, or else None."""
    if isinstance(node, Raw):
        return np.dtype(node.dtype)
    if isinstance(node, Record):
        fields = [(name, fixed_dtype(field)) for name, field in node.fields.items()]
        sizes = [dtype.itemsize for _, dtype in fields if dtype is not None]
        return np.dtype(fields) if len(sizes) == len(fields) and sum(sizes) <= _LARGEST_FIXED else None
    if isinstance(node, Repeated) and node.shape is not None:
        items = fixed_dtype(node.items)
        if items is not None and items.itemsize * prod(node.shape) <= _LARGEST_FIXED:
            return np.dtype((items.base, node.shape + items.shape))
    return None


class _Types:
    """Follows the names of types. Every value that it admits takes at least one byte, so no count can be endless."""

    def __init__(self, definitions: list[dict[str, Any]]) -> None:
        self._definitions = {definition["name"]: definition for definition in definitions}
        self._n_nodes = 0

    def node(self, spec: Any, arguments: dict[str, Node] | None = None, depth: int = 0) -> Node:
        """The type `spec`, inside a generic type with these `arguments`."""
        arguments = arguments or {}
        self._n_nodes += 1
        if depth > _DEEPEST or self._n_nodes > _MOST_NODES:
            raise unknown_layout("its types contain themselves, or are too many")

        def inner(inner_spec: Any) -> Node:
            return self.node(inner_spec, arguments, depth + 1)

        if isinstance(spec, str):
            return arguments.get(spec) or self._named(spec, [], depth)
        if isinstance(spec, list):
            cases = [_case(case) for case in spec]
            nodes = tuple(None if case is None else inner(case) for _, case in cases)
            return Choice(tuple(name for name, _ in cases), nodes)
        if "vector" in spec:
            vector = spec["vector"]
            return _repeated(inner(vector["items"]), [vector])
        if "array" in spec:
            return _repeated(inner(spec["array"]["items"]), spec["array"].get("dimensions"))
        if "map" in spec:
            return Repeated(Record({"key": inner(spec["map"]["keys"]), "value": inner(spec["map"]["values"])}))
        return self._named(spec["name"], [inner(each) for each in spec.get("typeArguments", [])], depth)

    def _named(self, name: str, arguments: list[Node], depth: int) -> Node:
        if name in _RAW:
            return Raw(_RAW[name])
        if name in _UNSIGNED or name in _SIGNED:
            return Varint(is_signed=name in _SIGNED)
        if name == "string":
            return Text()
        definition = self._definitions.get(name.rpartition(".")[2])
        if definition is None:
            raise unknown_layout(f"its schema does not define the type {name!r:.60}")
        if "values" in definition:
            return self.node(definition.get("base", "int32"), None, depth + 1)
        bound = dict(zip(definition.get("typeParameters", []), arguments, strict=True))
        if "fields" not in definition:
            return self.node(definition["type"], bound, depth + 1)
        fields = {str(field["name"]): self.node(field["type"], bound, depth + 1) for field in definition["fields"]}
        if not fields or "" in fields or len(fields) != len(definition["fields"]):
            raise unknown_layout(f"the fields of {name!r:.60} are missing, or have no names of their own")
        return Record(fields)


def _case(case: Any) -> tuple[str, Any]:
    """The name and the type of a union's case. Older schemas call the tag a label."""
    if isinstance(case, dict) and "type" in case:
        return str(case.get("tag") or case["label"]), case["type"]
    return "", case


def _repeated(items: Node, dimensions: Any) -> Repeated:
    if dimensions is None:
        return Repeated(items, rank=None)
    rank = dimensions if isinstance(dimensions, int) else len(dimensions)
    if not 0 < rank <= MOST_DIMENSIONS:
        raise unknown_layout(f"an array has {rank} dimensions")
    if isinstance(dimensions, int) or not all("length" in dimension for dimension in dimensions):
        return Repeated(items, rank)
    shape = tuple(dimension["length"] for dimension in dimensions)
    if not all(type(length) is int and length > 0 for length in shape) or prod(shape) > _LARGEST_FIXED:
        raise unknown_layout(f"an array has the shape {shape!r:.60}")
    return Repeated(items, rank, shape)
