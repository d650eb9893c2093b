"""JSON documents: strict reading that says where a fault is, and a layout that people can read."""

import json
import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}
"""JSON has no infinite numbers, so these strings stand for them."""

_KINDS = {
    dict: "an object",
    list: "a list",
    str: "a string",
    int: "a whole number",
    bool: "true or false",
}


MOST_VARIABLES, MOST_LEVELS, DEEPEST_NESTING = 20_000, 1_000_000, 50
"""Far above real use. A few bytes could otherwise ask for all the memory there is."""


class DocumentError(ValueError):
    """A fault whose message already says where it is."""


class Entry:
    """A value in a document, with the way to it, such as `model.trees[0][2].family`."""

    def __init__(self, value: Any, place: str = "", depth: int = 0) -> None:
        self.value, self.place, self.depth = value, place, depth
        if depth > DEEPEST_NESTING:
            raise DocumentError(f"it is nested deeper than the limit of {DEEPEST_NESTING} levels.")

    def fault(self, problem: str) -> DocumentError:
        """The error for a problem with this entry."""
        return DocumentError(f"{self.place or 'the document'} {problem}.")

    def unknown_name(self) -> DocumentError:
        """The error for a family or a type that a later release may have added."""
        return self.fault(
            f"is {self.value!r}, which this release does not know; if a newer one wrote the file, "
            "upgrade jaxvine"
        )

    def expect(self, kind: type) -> Any:
        """The value, which must be of this JSON type."""
        if type(self.value) is not kind:
            raise self.fault(f"must be {_KINDS[kind]}; found {reprlib.repr(self.value)}")
        return self.value

    def __getitem__(self, key: str) -> "Entry":
        if key not in self.expect(dict):
            raise self.fault(f"lacks {key!r}")
        return self.get(key)

    def get(self, key: str, default: Any = None) -> "Entry":
        """An optional member of an object."""
        return Entry(
            self.expect(dict).get(key, default), f"{self.place}.{key}".lstrip("."), self.depth + 1
        )

    def allow(self, *keys: str) -> None:
        """Refuse other members, because ignoring one could silently change the model."""
        if unknown := self.expect(dict).keys() - set(keys):
            raise self.fault(f"has the unknown member {min(unknown)!r}")

    def require_at_most(self, limit: int) -> None:
        """Refuse a whole number above the limit, and a list that is longer."""
        size = len(self.value) if isinstance(self.value, list) else self.value
        if type(size) is int and size > limit:
            raise self.fault(f"has the size {size:,}, which is above the limit of {limit:,}")

    def members(self) -> dict[str, "Entry"]:
        """The members of an object."""
        return {key: self.get(key) for key in self.expect(dict)}

    def elements(self, count: int | None = None) -> list["Entry"]:
        """The elements of a list, which must number `count` if that is given."""
        if count not in (None, len(self.expect(list))):
            raise self.fault(f"must have {count} elements; found {len(self.value)}")
        return [
            Entry(value, f"{self.place}[{k}]", self.depth + 1) for k, value in enumerate(self.value)
        ]

    def integers(self, count: int | None = None) -> list[int]:
        """A list of whole numbers."""
        return [element.expect(int) for element in self.elements(count)]

    def numbers(self) -> np.ndarray:
        """A number or nested lists of numbers, as a float64 array."""
        nested = np.array(self.value, object)
        values = [INFINITIES.get(x, x) if isinstance(x, str) else x for x in nested.flat]
        if not set(map(type, values)) <= {int, float}:
            raise self.fault(f"must be a number or an array; found {reprlib.repr(self.value)}")
        return np.array(values, np.float64).reshape(nested.shape)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Attribute to this entry the complaints of a constructor that was given its values."""
        try:
            yield
        except DocumentError:
            raise
        except (ValueError, TypeError, LookupError, OverflowError) as error:
            raise self.fault(f"is invalid: {str(error).rstrip('.')}") from None


def parse(content: str | bytes) -> Entry:
    """The root of a document in UTF-8, UTF-16 or UTF-32."""
    if not content.strip():
        raise DocumentError("it is empty.")
    try:
        return Entry(json.loads(content, object_pairs_hook=_object, parse_constant=_refuse))
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}, column {error.colno}: {error.msg}"
    except UnicodeDecodeError:
        problem = "it is not text"
    except RecursionError:
        problem = "it is nested too deeply"
    except ValueError as error:
        problem = str(error)
    raise DocumentError(f"it is damaged, cut short or not JSON ({problem}).")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("an object has the same member twice")
    return members


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not a JSON number")


def layout(value: Any, indent: str = "") -> str:
    """JSON text with one family to a line. Floats get the shortest digits that restore them."""
    inner = indent + "  "
    if isinstance(value, dict) and value and not value.keys() & {"family", "storage"}:
        lines = [f"{inner}{json.dumps(key)}: {layout(part, inner)}" for key, part in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(part, dict | list) for part in value):
        return "[\n" + ",\n".join(inner + layout(part, inner) for part in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
