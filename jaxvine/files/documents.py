"""JSON documents: strict reading that says where a fault is, and a layout that people can read."""

import json
import math
import reprlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import NoneType
from typing import Any, TypeVar

import numpy as np
from jax.typing import ArrayLike

INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}
"""JSON has no infinite numbers, so these strings stand for them."""
_SPELLINGS = {value: text for text, value in INFINITIES.items()}
_DTYPES = ("float64", "float32", "int64", "int32", "bool")
_TYPE_NAMES = {
    dict: "an object",
    list: "a list",
    str: "a string",
    int: "a whole number",
    bool: "true or false",
}

MOST_VARIABLES, MOST_LEVELS, DEEPEST_NESTING = 20_000, 1_000_000, 50
"""Far above real use. A few bytes could otherwise ask for all the memory there is."""

Record = dict[str, object]
"""A JSON object that is to be written."""

Value = TypeVar("Value")


class DocumentError(ValueError):
    """A fault whose message already says where it is."""


class JsonNode:
    """A value in a document, with the way to it, such as `model.trees[0][2].family`."""

    def __init__(self, value: Any, place: str = "", depth: int = 0) -> None:
        self.value, self.place, self.depth = value, place, depth
        if depth > DEEPEST_NESTING:
            raise DocumentError(f"it is nested deeper than the limit of {DEEPEST_NESTING} levels.")

    def fault(self, problem: str) -> DocumentError:
        """The error for a problem with this node."""
        return DocumentError(f"{self.place or 'the document'} {problem}.")

    def unknown_name(self) -> DocumentError:
        """The error for a family or a type that a later release may have added."""
        return self.fault(
            f"is {self.value!r}, which this release does not know; if a newer one wrote the file, "
            "upgrade jaxvine"
        )

    def expect(self, kind: type[Value]) -> Value:
        """The value, which must be of this JSON type."""
        if type(self.value) is not kind:
            raise self.fault(f"must be {_TYPE_NAMES[kind]}; found {reprlib.repr(self.value)}")
        return self.value

    def one_of(self, choices: Sequence[Value]) -> Value:
        """The value, which must be among the choices, and of their type."""
        if self.expect(type(choices[0])) not in choices:
            raise self.fault(f"must be one of {choices}; found {reprlib.repr(self.value)}")
        return self.value

    def __getitem__(self, key: str) -> "JsonNode":
        if key not in self.expect(dict):
            raise self.fault(f"lacks {key!r}")
        return self.get(key)

    def get(self, key: str, default: object = None) -> "JsonNode":
        """An optional member of an object."""
        value = self.expect(dict).get(key, default)
        return JsonNode(value, f"{self.place}.{key}".lstrip("."), self.depth + 1)

    def allow(self, *keys: str) -> None:
        """Refuse other members, because ignoring one could silently change the model."""
        if unknown := self.expect(dict).keys() - set(keys):
            raise self.fault(f"has the unknown member {min(unknown)!r}")

    def require_at_most(self, limit: int) -> None:
        """Refuse a whole number above the limit, and a list that is longer."""
        size = len(self.value) if isinstance(self.value, list) else self.value
        if type(size) is int and size > limit:
            raise self.fault(f"has the size {size:,}, which is above the limit of {limit:,}")

    def members(self) -> dict[str, "JsonNode"]:
        """The members of an object."""
        return {key: self.get(key) for key in self.expect(dict)}

    def elements(self, count: int | None = None) -> list["JsonNode"]:
        """The elements of a list, which must number `count` if that is given."""
        if count not in (None, len(self.expect(list))):
            raise self.fault(f"must have {count} elements; found {len(self.value)}")
        return [
            JsonNode(value, f"{self.place}[{k}]", self.depth + 1)
            for k, value in enumerate(self.value)
        ]

    def list_of(self, kind: type[Value], count: int | None = None) -> tuple[Value, ...]:
        """The elements of a list, which must all be of this JSON type."""
        return tuple(element.expect(kind) for element in self.elements(count))

    def numbers(self) -> np.ndarray:
        """A number or nested lists of numbers, as a float64 array."""
        nested = np.array(self.value, object)
        values = [INFINITIES.get(x, x) if isinstance(x, str) else x for x in nested.flat]
        if not set(map(type, values)) <= {int, float}:
            raise self.fault(f"must be a number or an array; found {reprlib.repr(self.value)}")
        return np.array(values, np.float64).reshape(nested.shape)

    def setting(self) -> Any:
        """The inverse of `write_setting`, with tuples for lists."""
        if isinstance(self.value, list):
            return tuple(element.setting() for element in self.elements())
        if isinstance(self.value, dict):
            raise self.fault("must not be an object")
        return INFINITIES.get(self.value, self.value)

    def array(self, *axes: int | None, may_be_nan: bool = False) -> np.ndarray:
        """The inverse of `write_array`. Any `axes` state the shape, with `None` for any length."""
        self.allow("shape", "dtype", "values")
        dtype, shape = self["dtype"].one_of(_DTYPES), self["shape"].list_of(int)
        values = self["values"]
        if min(shape, default=0) < 0 or len(values.expect(list)) != math.prod(shape):
            raise values.fault(f"does not fill the shape {list(shape)}")
        agree = (n in (None, m) for n, m in zip(axes, shape, strict=True))
        if axes and not (len(axes) == len(shape) and all(agree)):
            raise self["shape"].fault(f"must be {list(axes)}; found {list(shape)}")
        if may_be_nan:
            values = JsonNode([math.nan if x is None else x for x in values.value], values.place)
        with self.blamed():
            flat = values.list_of(int) if dtype.startswith("int") else values.numbers()
            return np.array(flat, dtype).reshape(shape)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Attribute to this node the complaints of a constructor that was given its values."""
        try:
            yield
        except DocumentError:
            raise
        except (ValueError, TypeError, LookupError, OverflowError) as error:
            raise self.fault(f"is invalid: {str(error).rstrip('.')}") from None


def parse(content: str | bytes) -> JsonNode:
    """The root of a document in UTF-8, UTF-16 or UTF-32."""
    if not content.strip():
        raise DocumentError("it is empty.")
    try:
        return JsonNode(json.loads(content, object_pairs_hook=_object, parse_constant=_refuse))
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}, column {error.colno}: {error.msg}"
    except UnicodeDecodeError:
        problem = "it is not text"
    except RecursionError:
        problem = "it is nested too deeply"
    except ValueError as error:
        problem = str(error)
    raise DocumentError(f"it is damaged, cut short or not JSON ({problem}).")


def _object(pairs: list[tuple[str, object]]) -> Record:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("an object has the same member twice")
    return members


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not a JSON number")


def write_setting(value: object, what: str) -> object:
    """Numbers, text and lists of them as JSON values; messages call them `what`."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [write_setting(part, what) for part in value]
    if isinstance(value, float):
        if math.isnan(value):
            raise ValueError(f"{what} is NaN.")
        return _SPELLINGS.get(value, value)
    if type(value) in (NoneType, bool, int, str) and value not in INFINITIES:
        return value
    raise ValueError(f"{what} is a {type(value).__name__}, which a model file cannot hold.")


def write_array(array: ArrayLike, what: str, *, may_be_nan: bool = False) -> Record:
    """An array's shape, its type, and its entries in one list, where `null` stands for NaN."""
    array = np.asarray(array)
    if array.dtype.name not in _DTYPES:
        raise ValueError(f"{what} holds {array.dtype}, but a model file only {list(_DTYPES)}.")
    flat = array.ravel().astype(int) if array.dtype == bool else array.ravel()
    if may_be_nan and np.isnan(flat).any():
        flat = np.where(np.isnan(flat), np.array(None), flat.astype(object))
    values = write_setting(flat, what)
    return {"shape": list(array.shape), "dtype": array.dtype.name, "values": values}


def format_json(value: object, indent: str = "") -> str:
    """JSON text with one family to a line. Floats get the shortest digits that restore them."""
    inner = indent + "  "
    if isinstance(value, dict) and value and not value.keys() & {"family", "storage"}:
        lines = [
            f"{inner}{json.dumps(key)}: {format_json(part, inner)}" for key, part in value.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(part, dict | list) for part in value):
        return (
            "[\n" + ",\n".join(inner + format_json(part, inner) for part in value) + f"\n{indent}]"
        )
    return json.dumps(value, allow_nan=False)
