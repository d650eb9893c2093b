"""Rows on the scale of the data, with labels as their codes.

Tables, dicts and NumPy arrays of integers or objects hold labels. JAX arrays and arrays of floats,
such as the draws of `sample`, hold codes.
"""

from typing import Any

import numpy as np

from jaxvine.data.arrays import is_readable
from jaxvine.data.codings import Coding
from jaxvine.data.labelled import read_labelled
from jaxvine.data.labels import UNKNOWN
from jaxvine.data.matching import Names, column_label
from jaxvine.model import AbstractModel

AS_LABELS = "To give labels, pass a data frame, a dict of columns, or the matrix.astype(object)."


def require_codes(values: Any, coding: Coding, label: str) -> None:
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


def read_coded(model: AbstractModel, data: Any, argument: str) -> tuple[Any, Names]:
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
