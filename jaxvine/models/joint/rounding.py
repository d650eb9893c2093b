"""Draws with the decimals that the data had, within the range of their data type."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvine.data.arrays import is_traced
from jaxvine.data.data_types import value_range
from jaxvine.models.joint.columnwise import AbstractJoint
from jaxvine.models.joint.conditional import Condition


def as_rows(model: AbstractJoint, columns: Sequence[Any], known: Condition | None) -> Any:
    """A float64 matrix, with the draws for one condition together. Given values stay as given."""
    if is_traced(*columns):
        raise TypeError("sample_table cannot be traced; use sample or sample_conditional.")
    columns = [np.asarray(column, np.float64) for column in columns]
    for j, margin in enumerate(model.margins):
        if (grid := model.table_schema[j].grid) is not None and not (known and j in known.values):
            x = grid.nearest(columns[j])
            low, high = known.limits.get(j, (-np.inf, np.inf)) if known else (-np.inf, np.inf)
            is_lost = (x < np.asarray(low)) | (x > np.asarray(high))
            if not margin.serial:  # a small amount must not be rounded to an impossible 0
                is_lost |= np.isneginf(margin.formula_at("_log_prob", x))
            other = grid.nearest(x + np.sign(columns[j] - x) * grid.step)
            columns[j] = np.where(is_lost, other, x)
        if not (known and j in known.values):
            columns[j] = columns[j].clip(*value_range(model.table_schema[j].type_name))
    return np.moveaxis(np.stack(columns, -1), 0, -2).reshape(-1, model.dim)
