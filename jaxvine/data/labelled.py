"""Tables whose columns may hold text, categories, Booleans or integers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvine.data import codings
from jaxvine.data.arrays import is_traced
from jaxvine.data.codings import Coding, Schema
from jaxvine.data.frames import is_frame, is_installed
from jaxvine.data.labels import UNKNOWN
from jaxvine.data.matching import Names, aligned, column_label, in_order, matched
from jaxvine.data.tables import Table, frame_columns, is_row, read_table

_Column = tuple[Any, Coding]
_Columns = tuple[list[_Column | None], Names, Schema]
"""Each column's entries and coding, if it has one; their names; and the kind of table."""


def _of_table(table: Table, argument: str, wanted: Names, dim: int | None) -> _Columns:
    order, names = matched(table.columns, wanted, dim, argument)
    pairs = ((table.values[:, j], table._schema[j]) for j in order)
    return [(own.entries(x) if own.levels else x, own) for x, own in pairs], names, table._schema


def _of_mapping(data: Any, argument: str, wanted: Names, dim: int | None) -> _Columns:
    labels = list(data if isinstance(data, Mapping) else data.dtype.names)
    order, names = matched(labels, wanted, dim, argument)
    columns = {labels[k]: data[labels[k]] for k in order}
    arrays = np.broadcast_arrays(*map(_array, aligned(columns, data, argument).values()))
    return list(map(_of_array, arrays)), names, Schema(library="jaxvine")


def _of_frame(data: Any, argument: str, wanted: Names, dim: int | None) -> _Columns:
    columns, names = frame_columns(data, argument, wanted, dim)
    is_numbered = names is not None and all(
        isinstance(column.name, int | np.integer) for column in columns
    )
    library = columns[0].implementation.name.lower() if columns else None
    return list(map(codings.of_series, columns)), names, Schema((), is_numbered, library)


def _columns(data: Any, argument: str, wanted: Names, dim: int | None) -> _Columns | None:
    """`None` for an array of floats, which has nothing to decode and may be traced."""
    if isinstance(data, Table) and data._schema.codings and not is_traced(data.values):
        return _of_table(data, argument, wanted, dim)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return _of_mapping(data, argument, wanted, dim)
    if is_frame(data):
        return _of_frame(data, argument, wanted, dim)
    if is_row(data, wanted, dim):
        data = in_order(data, wanted, dim, argument).to_numpy()
    if isinstance(data, list | tuple) and _has_text(data):
        data = np.array(data, object)
    if type(data) is np.ndarray and data.dtype.kind in "OUTbiu" and data.ndim:
        return list(map(_of_array, np.moveaxis(data, -1, 0))), wanted, Schema(library="numpy")
    return None


def _has_text(items: Any) -> bool:
    return isinstance(items, str) or (
        isinstance(items, list | tuple) and any(map(_has_text, items))
    )


def _array(entries: Any) -> np.ndarray:
    return np.array(entries, object) if _has_text(entries) else np.asarray(entries)


def _of_array(entries: Any) -> _Column | None:
    """`codings.of_array` for any shape."""
    entries = _array(entries)
    found = codings.of_array(entries.ravel())
    return found and (found[0].reshape(entries.shape), found[1])


def read_labelled(
    data: Any,
    argument: str,
    wanted: Names = None,
    dim: int | None = None,
    known: Schema | None = None,
) -> tuple[Any, Names, Schema]:
    """`read_table`, with labels as codes: those of a model's `known` schema, or else new ones."""
    found = _columns(data, argument, wanted, dim)
    if found is None:
        library = "jaxvine" if isinstance(data, Table) else "numpy"
        return *read_table(data, argument, wanted, dim), known or Schema(library=library)
    if not found[0] or len(found[0]) != (dim or len(found[0])):
        raise ValueError(
            f"{argument} must have shape (rows, {dim or 'dim'}); got {len(found[0])} columns."
        )
    (columns, names, schema), arrays, found_codings = found, [], []
    for j, column in enumerate(columns):
        label = f"{column_label(names, j)} of {argument}"
        if column is None:
            raise TypeError(
                f"{label} holds neither numbers nor labels. Leave it out; or, for times, use the "
                "days or seconds since a start."
            )
        entries, own = column
        coding, words = (
            own if known is None else known[j],
            [k for k in own.levels or () if isinstance(k, str)],
        )
        if words and coding.levels is None:
            raise TypeError(f"{label} holds text, such as {words[0]!r}, but must be numeric.")
        arrays.append(np.asarray(coding.codes(entries), np.float64))
        found_codings.append(own)
    return np.stack(arrays, -1), names, known or schema.having(found_codings)


def unknown_labels(values: np.ndarray, coding: Coding) -> np.ndarray:
    """Which entries of a column had a label that its coding lacks."""
    return (values == UNKNOWN) & (coding.levels is not None)


def read_ordered(data: Any, argument: str, wanted: Names = None) -> tuple[Any, Names]:
    """`read_table` for work on ranks, which ordered categories have too."""
    if not is_frame(data):
        return read_table(data, argument, wanted)
    values, names, schema = read_labelled(data, argument, wanted)
    for j, coding in enumerate(schema.codings):
        if coding.storage != "ordered" and any(isinstance(k, str) for k in coding.levels or ()):
            raise TypeError(
                f"{column_label(names, j)} of {argument} has labels without an order. Make it an "
                "ordered categorical or leave it out; jaxvine.fit_joint takes it as it is."
            )
    return values, names


def write_labelled(values: np.ndarray, names: Names, schema: Schema) -> Any:
    """Numbers and codes as the schema's kind of table, by default pandas' if that is installed."""
    library = schema.library or "pandas"
    if is_installed(library) and (names is not None or library == "pandas"):
        return codings.as_frame(values, names, schema)
    if names is not None:
        return Table._coded(values, names, schema)
    columns = [schema[j].entries(column) for j, column in enumerate(values.T)]
    has_labels = any(column.dtype == object for column in columns)
    return np.stack([column.astype(object) if has_labels else column for column in columns], 1)
