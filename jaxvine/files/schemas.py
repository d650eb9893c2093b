"""What a `"table"` record adds to a joint distribution: labels, data types and decimals."""

import math
import re
from typing import get_args

from jaxvine.data.codings import Coding, Schema, Storage
from jaxvine.data.grids import Grid
from jaxvine.files.documents import MOST_LEVELS, JsonNode, Record

_TYPE_NAME = re.compile(r"[0-9]{1,2}|(?![A-Za-z][0-9]{3})[A-Za-z].{0,99}")
"""NumPy would take a name such as `U999999999` for the width of each entry."""


def write_schema(schema: Schema) -> Record:
    """The record, without members that have their defaults."""
    columns = []
    for coding in schema.codings:
        record: Record = {"storage": coding.storage}
        for name, labels in ("levels", coding.levels), ("categories", coding.categories):
            record |= {} if labels is None else {name: list(labels)}
        record |= {} if coding.grid is None else {"step": coding.grid.step}
        record |= {"data_type": list(coding.type_name)} if coding.type_name else {}
        columns.append(record | ({"guessed": True} if coding.is_guessed else {}))
    return {"library": schema.library, "numbered": schema.is_numbered, "columns": columns}


def read_schema(node: JsonNode, dim: int) -> Schema:
    """The inverse of `write_schema`."""
    node.allow("type", "model", "library", "numbered", "columns")
    library = None if node["library"].value is None else node["library"].expect(str)
    columns = node["columns"].elements(dim if node["columns"].value else 0)
    return Schema(tuple(map(_coding, columns)), node["numbered"].expect(bool), library)


def _coding(node: JsonNode) -> Coding:
    node.allow("storage", "levels", "categories", "step", "guessed", "data_type")
    storage, step = node["storage"].one_of(get_args(Storage)), node.get("step").value
    if step is not None and not (type(step) in (int, float) and 0 < step < math.inf):
        raise node["step"].fault("must be a positive number")
    levels, categories = _labels(node.get("levels")), _labels(node.get("categories"))
    if categories is not None and not (levels and set(levels) <= set(categories)):
        raise node["categories"].fault("must hold all the levels")
    grid = None if step is None else Grid(float(step))
    is_guessed = node.get("guessed", False).expect(bool)
    name = node.get("data_type", []).list_of(str)
    if not all(map(_TYPE_NAME.fullmatch, name)):
        raise node["data_type"].fault("must name a data type of pandas, polars or Arrow")
    return Coding(storage, levels, categories, grid, is_guessed, name)


def _labels(node: JsonNode) -> tuple[bool | int | float | str, ...] | None:
    if node.value is None:
        return None
    node.require_at_most(MOST_LEVELS)
    labels = tuple(node.expect(list))
    is_plain = all(type(label) in (bool, int, float, str) for label in labels)
    if not (labels and is_plain and len(set(labels)) == len(labels)):
        raise node.fault("must list distinct strings, numbers or Booleans")
    return labels
