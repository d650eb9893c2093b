"""Data frames of pandas, polars, Arrow and their like, as narwhals sees them."""

from typing import Any, TypeAlias, TypeGuard

import jax
import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import is_into_dataframe, is_polars_lazyframe

UserData: TypeAlias = object
"""Whatever a user may pass as data: an array, a list, a dict or a table. Only a reader opens it."""

Native = Any
"""An object of a library that need not be installed, such as its data frame or its data type."""


def _is_batch(data: object) -> bool:
    """Whether it is a `RecordBatch` of Arrow."""
    return hasattr(data, "__arrow_c_array__") and hasattr(data, "column_names")


def is_frame(data: object) -> bool:
    """Whether `data` is a table of pandas, polars or Arrow."""
    if isinstance(data, np.ndarray | jax.Array):
        return False
    return is_into_dataframe(data) or is_polars_lazyframe(data) or _is_batch(data)


def is_series(data: object) -> TypeGuard[Native]:
    """Whether `data` is a pandas series, whose entries have labels."""
    return nw.dependencies.is_pandas_like_series(data)


def collected(data: UserData) -> Native:
    """The rows of a lazy frame; anything else as it is."""
    return data.collect() if is_polars_lazyframe(data) else data


def column_labels(data: Native) -> list[object]:
    """The labels of a frame's columns, which need be neither strings nor distinct."""
    if is_polars_lazyframe(data):
        return list(data.collect_schema())
    return list(data.column_names if hasattr(data, "column_names") else data.columns)


def open_frame(data: UserData) -> nw.DataFrame[Native]:
    """A frame with all its rows at hand."""
    if _is_batch(data):
        return nw.from_arrow(data, backend="pyarrow")
    return nw.from_native(collected(data), eager_only=True)


def in_kind_of(original: Native, frame: nw.DataFrame[Native]) -> Native:
    """The inverse of `open_frame`."""
    native = frame.to_native()
    if _is_batch(original):
        columns = [column.combine_chunks() for column in native.columns]
        return type(original).from_arrays(columns, schema=native.schema)
    return native.lazy() if is_polars_lazyframe(original) else native
