"""Writing values into the gaps of a user's table, and leaving all else as it is."""

from collections.abc import Mapping
from numbers import Number
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxvine.data.codings import Coding, Schema, entries_of
from jaxvine.data.data_types import DataType
from jaxvine.data.frames import (
    Native,
    UserData,
    column_labels,
    in_kind_of,
    is_frame,
    is_series,
    open_frame,
)
from jaxvine.data.labels import is_gap
from jaxvine.data.matching import Names, aligned, in_order, matched
from jaxvine.data.tables import Table, coded_table


class _Patch(NamedTuple):
    """The gaps of one column, and the numbers or codes for them."""

    rows: np.ndarray
    values: np.ndarray
    coding: Coding

    def entries(self, is_numeric: bool) -> np.ndarray:
        """The values as labels, unless a column of numbers holds the codes of text."""
        are_codes = is_numeric and self.coding.levels == tuple(self.coding.words)
        return self.values if are_codes else self.coding.entries(self.values)

    def into(self, column: np.ndarray) -> list[object]:
        """The entries of a completed column. The new ones are of the kind of those that it has."""
        entries = column.tolist()
        present = [entry for entry in entries if not is_gap(entry)]
        is_numeric = bool(present) and all(isinstance(entry, Number) for entry in present)
        new = self.entries(is_numeric).tolist()
        kinds = {type(entry) for entry in present}
        if kinds <= {bool, np.bool_} and kinds and set(new) <= {0, 1}:
            new = list(map(bool, new))
        elif kinds == {int} and all(isinstance(x, float) and x.is_integer() for x in new):
            new = list(map(int, new))
        elif kinds == {float} and not any(isinstance(entry, str) for entry in new):
            new = list(map(float, new))
        for row, entry in zip(self.rows.tolist(), new, strict=True):
            entries[row] = entry
        return entries


def is_table(data: object) -> bool:
    """Whether `filled` can give `data` back in its own kind."""
    return is_frame(data) or is_series(data) or isinstance(data, Table | Mapping)


def filled(
    data: UserData, values: np.ndarray, gaps: np.ndarray, names: Names, schema: Schema
) -> Native:
    """A copy of a table, whose `gaps` have got their entries of `values`.

    Both have shape `(rows, dim)`, and the order of a model with these `names` and this `schema`.
    """
    dim = values.shape[1]
    patches = [
        _Patch(np.flatnonzero(gaps[:, j]), values[gaps[:, j], j], schema[j]) for j in range(dim)
    ]
    if is_series(data):
        return _one_row(data, in_order(data, names, dim, "x").index, patches)
    labels = list(data) if isinstance(data, Mapping) else column_labels(data)
    places = matched(labels, names, dim, "x")[0]
    needed = {k: patch for k, patch in zip(places, patches, strict=True) if len(patch.rows)}
    if isinstance(data, Table):
        return _table(data, needed)
    if isinstance(data, Mapping):
        own = {labels[k]: aligned(data[labels[k]], data, "x") for k in needed}
        return {**data, **{labels[k]: _entry(own[labels[k]], needed[k], len(gaps)) for k in needed}}
    frame = open_frame(data)
    for k, patch in needed.items():
        frame = frame.with_columns(_column(frame.get_column(frame.columns[k]), patch))
    return in_kind_of(data, frame if needed else frame.clone())


def _one_row(row: Native, labels: Native, patches: list[_Patch]) -> Native:
    """A pandas series that is one row, filled; `labels` are its own, in the model's order."""
    result = row.astype(object if any(patch.coding.levels for patch in patches) else row.dtype)
    for label, patch in zip(labels, patches, strict=True):
        if len(patch.rows):
            result.loc[label] = patch.entries(row.dtype.kind == "f").tolist()[0]
    return result


def _entry(column: Native, patch: _Patch, rows: int) -> Native:
    """An entry of a dict, filled. It may be one value that stands for all `rows`."""
    if is_series(column):
        found = _column(nw.from_native(column, series_only=True), patch)
        return found.to_native().set_axis(column.index)
    entries = patch.into(np.broadcast_to(np.asarray(column, object), rows))
    if not np.ndim(column) and rows == 1:
        return entries[0]
    is_kept = isinstance(column, np.ndarray) and column.dtype.kind in "fT"
    if is_kept and isinstance(entries[patch.rows[0]], str) == (column.dtype.kind == "T"):
        return np.array(entries, column.dtype)
    return np.array(entries, object if patch.coding.levels else None)


def _table(table: Table, patches: Mapping[int, _Patch]) -> Table:
    """A `Table`, filled. It has codes of its own, and may lack some of the model's labels."""
    values, codings = np.array(table.values, np.float64), []
    for k, name in enumerate(table.columns):
        levels, patch = table.levels.get(name), patches.get(k)
        if patch and patch.coding.levels and (levels or len(patch.rows) == len(table)):
            levels = tuple(dict.fromkeys([*(levels or ()), *patch.coding.levels]))
            values[patch.rows, k] = [levels.index(label) for label in patch.entries(False)]
        elif patch:
            values[patch.rows, k] = patch.values
        codings.append(Coding("plain", levels) if levels else Coding())
    return coded_table(values, table.columns, Schema(tuple(codings)))


def _column(column: nw.Series[Native], patch: _Patch) -> nw.Series[Native]:
    """A column of a data frame, filled; in its own data type, if that can hold the new entries."""
    entries = entries_of(column)
    kept = [] if column.dtype.is_numeric() else [x for x in entries if not is_gap(x)]
    found = DataType.of(column).column(patch.into(entries), list(dict.fromkeys(kept)))
    return nw.from_native(found, series_only=True).alias(column.name)
