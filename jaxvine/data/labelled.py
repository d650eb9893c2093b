"""Tables whose columns may hold text, categories, Booleans or integers."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvine.data.arrays import is_traced
from jaxvine.data.codings import Coding, Schema, as_frame, of_array, of_series
from jaxvine.data.frames import Native, UserData, is_frame
from jaxvine.data.labels import UNKNOWN
from jaxvine.data.matching import Names, aligned, column_label, in_order, matched
from jaxvine.data.tables import Table, coded_table, frame_columns, is_row, read_table
from jaxvine.numerics.host import Numbers

_Columns = tuple[list[tuple[np.ndarray, Coding] | None], Names, Schema]
"""Each column's entries and coding, if it has one; their names; and the kind of table."""


def _columns(data: Native, argument: str, wanted: Names, dim: int | None) -> _Columns | None:
    """The columns that a model takes, unless `data` is an array of floats, which may be traced."""
    if isinstance(data, Table) and data._schema.codings and not is_traced(data.values):
        order, names = matched(data.columns, wanted, dim, argument)
        coded = ((data.to_numpy()[:, j], data._schema[j]) for j in order)
        return [(own.entries(x) if own.levels else x, own) for x, own in coded], names, data._schema
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        labels = list(data if isinstance(data, Mapping) else data.dtype.names)
        order, names = matched(labels, wanted, dim, argument)
        entries = aligned({labels[k]: data[labels[k]] for k in order}, data, argument)
        arrays = np.broadcast_arrays(*map(_array, entries.values()))
        return list(map(of_array, arrays)), names, Schema(library="jaxvine")
    if is_frame(data):
        series, names = frame_columns(data, argument, wanted, dim)
        are_numbers = all(isinstance(column.name, int | np.integer) for column in series)
        library = series[0].implementation.name.lower() if series else None
        return list(map(of_series, series)), names, Schema((), bool(names) and are_numbers, library)
    if is_row(data, wanted, dim):
        data = in_order(data, wanted, dim, argument).to_numpy()
    if isinstance(data, list | tuple) and _has_text(data):
        data = np.array(data, object)
    if type(data) is np.ndarray and data.dtype.kind in "OUTbiu" and data.ndim:
        columns = [of_array(_array(x)) for x in np.moveaxis(data, -1, 0)]
        return columns, wanted, Schema(library="numpy")
    return None


def _has_text(items: object) -> bool:
    return any(map(_has_text, items)) if isinstance(items, list | tuple) else isinstance(items, str)


def _array(entries: object) -> np.ndarray:
    return np.array(entries, object) if _has_text(entries) else np.asarray(entries)


def read_labelled(
    data: UserData,
    argument: str,
    wanted: Names = None,
    dim: int | None = None,
    known: Schema | None = None,
) -> tuple[Any, Names, Schema]:
    """Split data into numbers, names and a schema. Labels get the `known` codes, or new ones."""
    if (found := _columns(data, argument, wanted, dim)) is None:
        library = "jaxvine" if isinstance(data, Table) else "numpy"
        return *read_table(data, argument, wanted, dim), known or Schema(library=library)
    columns, names, schema = found
    if not columns or len(columns) != (dim or len(columns)):
        raise ValueError(
            f"{argument} must have shape (rows, {dim or 'dim'}); got {len(columns)} columns."
        )
    arrays, codings = [], []
    for j, column in enumerate(columns):
        label = f"{column_label(names, j)} of {argument}"
        if column is None:
            raise TypeError(
                f"{label} holds neither numbers nor labels. Leave it out; or, for times, use the "
                "days or seconds since a start."
            )
        entries, own = column
        codings.append(coding := own if known is None else known[j])
        if own.words and coding.levels is None:
            raise TypeError(f"{label} holds text, such as {own.words[0]!r}, but must be numeric.")
        arrays.append(np.asarray(coding.codes(entries), np.float64))
    return np.stack(arrays, -1), names, known or schema.having(codings)


def unknown_labels(values: np.ndarray, coding: Coding) -> np.ndarray:
    """Which entries of a column had a label that its coding lacks."""
    return (values == UNKNOWN) & (coding.levels is not None)


def read_ordered(data: UserData, argument: str, wanted: Names = None) -> tuple[Numbers, Names]:
    """Split data into numbers and names for work on ranks, which ordered categories have too."""
    if not is_frame(data):
        return read_table(data, argument, wanted)
    values, names, schema = read_labelled(data, argument, wanted)
    for j, coding in enumerate(schema.codings):
        if coding.storage != "ordered" and coding.words:
            raise TypeError(
                f"{column_label(names, j)} of {argument} has labels without an order. Make it an "
                "ordered categorical or leave it out; jaxvine.fit_joint takes it as it is."
            )
    return values, names


def write_labelled(values: np.ndarray, names: Names, schema: Schema) -> Native:
    """Numbers and codes as the schema's kind of table, by default pandas' if that is installed."""
    library = schema.library or "pandas"
    is_installed = library in ("pandas", "polars", "pyarrow") and importlib.util.find_spec(library)
    if is_installed and (names is not None or library == "pandas"):
        return as_frame(values, names, schema)
    if names is not None:
        return coded_table(values, names, schema)
    columns = [schema[j].entries(column) for j, column in enumerate(values.T)]
    has_labels = any(column.dtype == object for column in columns)
    return np.stack([column.astype(object) if has_labels else column for column in columns], 1)
