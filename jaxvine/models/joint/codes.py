"""Rows on the scale of the data, with labels as their codes and the decimals of the data.

Tables, dicts and NumPy arrays of integers or objects hold labels. JAX arrays and arrays of floats,
such as the draws of `sample`, hold codes.
"""

from collections.abc import Container, Mapping, Sequence

import numpy as np

from jaxvine.data.arrays import is_readable, is_traced
from jaxvine.data.codings import Coding
from jaxvine.data.data_types import value_range
from jaxvine.data.frames import UserData
from jaxvine.data.labelled import read_labelled
from jaxvine.data.labels import UNKNOWN
from jaxvine.data.matching import Names, column_label
from jaxvine.model import AbstractModel
from jaxvine.numerics.host import Numbers

Ranges = Mapping[int, Sequence[Numbers]]
"""The inclusive ranges `(low, high)` of some variables, by their numbers."""

AS_LABELS = "To give labels, pass a data frame, a dict of columns, or the matrix.astype(object)."


def require_codes(values: Numbers, coding: Coding, label: str) -> None:
    """Raise if a column whose labels are numbers holds a finite value that is no code.

    Such a value is most likely a label, and as a code it would just have no probability.
    """
    levels = coding.levels or ()
    if all(isinstance(level, str) for level in levels) or not is_readable(values):
        return
    values = np.asarray(values)
    faults = values[np.isfinite(values) & ~np.isin(values, [UNKNOWN, *range(len(levels))])]
    if faults.size:
        raise ValueError(
            f"{label} has {faults[0]:g}, but this kind of array is read as the codes 0 to "
            f"{len(levels) - 1} of its labels, {list(levels)}. {AS_LABELS}"
        )


def read_coded(model: AbstractModel, data: UserData, argument: str) -> tuple[Numbers, Names]:
    """The numbers and codes `(..., dim)` of a model's rows, and their names. Gaps are NaN."""
    schema = model.table_schema
    values, names, _ = read_labelled(data, argument, model.names, model.dim, schema)
    if values.shape[-1:] != (model.dim,):
        raise ValueError(f"{argument} must have shape (..., {model.dim}); got {values.shape}.")
    if schema.codings and is_readable(values):
        rows = np.asarray(values)
        for j, coding in enumerate(schema.codings):
            require_codes(rows[..., j], coding, f"{column_label(names, j)} of {argument}")
    return values, names


def as_rows(
    model: AbstractModel, draws: Sequence[Numbers], given: Container[int], limits: Ranges
) -> np.ndarray:
    """Round columns of draws as the data were, within their `limits` and their data type.

    The result is a float64 matrix, with the draws for one condition together. The variables that
    were `given` stay as they are.
    """
    if is_traced(*draws):
        raise TypeError("sample_table cannot be traced; use sample or sample_conditional.")
    columns = [np.asarray(column, np.float64) for column in draws]
    for j, margin in enumerate(model.margin_parts):
        if j in given:
            continue
        if (grid := model.table_schema[j].grid) is not None:
            x = grid.nearest(columns[j])
            low, high = limits.get(j, (-np.inf, np.inf))
            is_lost = (x < np.asarray(low)) | (x > np.asarray(high))
            if not margin.serial:  # a small amount must not be rounded to an impossible 0
                is_lost |= np.isneginf(margin.formula_at("_log_prob", x))
            other = grid.nearest(x + np.sign(columns[j] - x) * grid.step)
            columns[j] = np.where(is_lost, other, x)
        columns[j] = columns[j].clip(*value_range(model.table_schema[j].type_name))
    return np.moveaxis(np.stack(columns, -1), 0, -2).reshape(-1, model.dim)


def rounded(model: AbstractModel, x: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """The rows of `x`, with the values of `complete` in their gaps, to the decimals of the data."""
    return np.where(np.isnan(x), as_rows(model, list(complete.T[:, None]), (), {}), x)
