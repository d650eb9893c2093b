"""What a `"table"` record adds to a joint distribution: labels, data types and decimals."""

import math
import re
from typing import Any, get_args

from jaxvine.data.codings import Coding, Schema, Storage
from jaxvine.data.grids import Grid
from jaxvine.files.documents import MOST_LEVELS, Entry

_TYPE_NAME = re.compile(r"[0-9]{1,2}|(?![A-Za-z][0-9]{3})[A-Za-z].{0,99}")
"""NumPy would take a name such as `U999999999` for the width of each entry."""


def write_schema(schema: Schema) -> dict[str, Any]:
    """The record, without members that have their defaults."""
    columns = []
    for coding in schema.codings:
        record: dict[str, Any] = {"storage": coding.storage}
        for name, labels in ("levels", coding.levels), ("categories", coding.categories):
            record |= {} if labels is None else {name: list(labels)}
        record |= {} if coding.grid is None else {"step": coding.grid.step}
        record |= {"data_type": list(coding.type_name)} if coding.type_name else {}
        columns.append(record | ({"guessed": True} if coding.is_guessed else {}))
    return {"library": schema.library, "numbered": schema.is_numbered, "columns": columns}


def read_schema(entry: Entry, dim: int) -> Schema:
    """The inverse of `write_schema`."""
    entry.allow("type", "model", "library", "numbered", "columns")
    library = None if entry["library"].value is None else entry["library"].expect(str)
    columns = entry["columns"].elements(dim if entry["columns"].value else 0)
    return Schema(tuple(map(_coding, columns)), entry["numbered"].expect(bool), library)


def _coding(entry: Entry) -> Coding:
    entry.allow("storage", "levels", "categories", "step", "guessed", "data_type")
    if entry["storage"].value not in get_args(Storage):
        raise entry["storage"].fault(f"must be one of {get_args(Storage)}")
    step = entry.get("step")
    if step.value is not None and not (
        type(step.value) in (int, float) and 0 < step.value < math.inf
    ):
        raise step.fault("must be a positive number")
    levels, categories = _labels(entry.get("levels")), _labels(entry.get("categories"))
    if categories is not None and not (levels and set(levels) <= set(categories)):
        raise entry["categories"].fault("must hold all the levels")
    grid = None if step.value is None else Grid(float(step.value))
    is_guessed = entry.get("guessed", False).expect(bool)
    name = tuple(part.expect(str) for part in entry.get("data_type", []).elements())
    if not all(map(_TYPE_NAME.fullmatch, name)):
        raise entry["data_type"].fault("must name a data type of pandas, polars or Arrow")
    return Coding(entry["storage"].value, levels, categories, grid, is_guessed, name)


def _labels(entry: Entry) -> tuple[Any, ...] | None:
    if entry.value is None:
        return None
    entry.require_at_most(MOST_LEVELS)
    labels = tuple(entry.expect(list))
    is_plain = all(type(label) in (bool, int, float, str) for label in labels)
    if not (labels and is_plain and len(set(labels)) == len(labels)):
        raise entry.fault("must list distinct strings, numbers or Booleans")
    return labels
