"""The data types of pandas, polars and Arrow: their names in a file, and columns that have them.

Narwhals reads all three alike, but its own types forget what only one of them has: nullable and
Arrow-backed columns, the type of categories, and the width of a dictionary's indices.
"""

import importlib
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxvine.data.frames import Native
from jaxvine.data.labels import Label, canonical, is_gap, plain_label

TypeName = tuple[str, ...]
"""A library's name for a data type, then its details: `("category", "int64")`."""

_FLOATS = {"pandas": "float64", "polars": "Float64", "pyarrow": "double"}


class DataType(NamedTuple):
    """A `library`'s `native` type, or `None` to let it choose, and any `categories` it has."""

    library: str
    native: Native = None
    categories: Sequence[object] | None = None

    @classmethod
    def of(cls, column: nw.Series[Native]) -> "DataType":
        """The type of a column."""
        own, library = column.to_native(), column.implementation.name.lower()
        native = own.type if library == "pyarrow" else own.dtype
        if hasattr(getattr(native, "pyarrow_dtype", native), "index_type"):
            chunks = own if library == "pyarrow" else own.array.__arrow_array__()
            return cls(library, native, chunks.combine_chunks().dictionary.to_pylist())
        # A Categorical of polars shares its categories with all others, so it has none of its own.
        is_listed = column.dtype == nw.Enum or (library == "pandas" and native == "category")
        return cls(library, native, list(native.categories) if is_listed else None)

    @property
    def is_ordered(self) -> bool:
        """Whether its categories have an order."""
        own = getattr(self.native, "pyarrow_dtype", self.native)
        return self.categories is not None and getattr(own, "ordered", True)

    @property
    def name(self) -> TypeName:
        """The name from which `named` makes it again; empty for plain float64."""
        if (native := self.native) is None:
            return ()
        if self.library == "pyarrow":
            name = _arrow_name(native)
        elif self.library == "polars":
            details = (native.precision, native.scale) if native.is_decimal() else ()
            name = type(native).__name__, *map(str, details)
        elif hasattr(native, "pyarrow_dtype"):
            name = "arrow", *_arrow_name(native.pyarrow_dtype)
        elif self.categories is not None:
            name = "category", str(native.categories.dtype)
        else:
            name = (f"string[{native.storage}]" if str(native) == "string" else str(native),)
        return () if name == (_FLOATS.get(self.library),) else name

    @classmethod
    def named(
        cls, library: str, name: TypeName, categories: Sequence[Label] | None, is_ordered: bool
    ) -> "DataType":
        """The type of this name. Without one, it is categorical if there are `categories`."""
        module = importlib.import_module(library)
        if library == "pyarrow":
            return cls(library, _arrow_type(name, categories, is_ordered), categories)
        if library == "polars":
            is_text = categories is not None and all(isinstance(k, str) for k in categories)
            if is_text and is_ordered:
                return cls(library, module.Enum(categories), categories)
            name = name or ("Categorical",) * is_text
            if name and not issubclass(getattr(module, name[0]), module.DataType):
                raise ValueError(f"{name[0]!r} is no data type of polars.")
            return cls(library, getattr(module, name[0])(*map(int, name[1:])) if name else None)
        if name[:1] == ("arrow",):
            native = module.ArrowDtype(_arrow_type(name[1:], categories, is_ordered))
            return cls(library, native, categories)
        if categories is not None:
            index = _pandas_categories(categories, *name[1:])
            return cls(library, module.CategoricalDtype(index, is_ordered), list(index))
        return cls(library, module.api.types.pandas_dtype(name[0]) if name else None)

    def column(self, entries: Native, kept: Sequence[object] = ()) -> Native:
        """A column of a list or an array, in this type if it can hold them, else in a wider one.

        A label in its plain form becomes the object among `kept` or the categories that it spells.
        """
        categories = self.categories
        if objects := {canonical(plain_label(k)): k for k in (*kept, *(categories or ()))}:
            own = set(objects.values()) | set(categories or ())
            entries = [
                x if is_gap(x) or x in own else objects.get(canonical(plain_label(x)), x)
                for x in np.asarray(entries, object).tolist()
            ]
        if categories is not None:
            categories = list(dict.fromkeys([*categories, *(x for x in entries if not is_gap(x))]))
        writers = {"pyarrow": _arrow_column, "polars": _polars_column}
        write = writers.get(self.library, _pandas_column)
        try:
            return write(_as_held(entries, self.name), self.native, categories)
        except (TypeError, ValueError, ArithmeticError, NotImplementedError):
            return write(entries, None, None)


def value_range(name: TypeName) -> tuple[float, float]:
    """The least and the greatest number that a type holds."""
    own = name[1:] if name[:1] == ("arrow",) else name
    if own and (whole := re.fullmatch(r"(u?)int(8|16|32|64)", own[0].lower())):
        size = 2.0 ** int(whole[2])
        return (0, size - 1) if whole[1] else (-size / 2, size / 2 - 1)
    if len(own) == 3 and own[0].lower().startswith("decimal"):
        most = (10 ** int(own[1]) - 1) / 10 ** int(own[2])
        return -most, most
    return -np.inf, np.inf


def _as_held(entries: Native, name: TypeName) -> Native:
    """Numbers as the integers or decimals that a type takes. It raises if that changes one."""
    low, high = value_range(name)
    if high == np.inf:
        return entries
    scale = int(name[-1]) if name[-1].isdigit() else None

    def held(x: Native) -> int | Decimal:
        exact = int(x) if scale is None else Decimal(f"{x:.{scale}f}")
        is_in_range = low <= exact <= high or isinstance(x, int | Decimal)
        if not is_in_range or (scale is None and exact != x):
            raise ValueError(x)
        return exact

    return [None if is_gap(x) else held(x) for x in np.asarray(entries, object).tolist()]


def _arrow_name(native: Native) -> TypeName:
    if hasattr(native, "index_type"):
        return "dictionary", str(native.index_type), str(native.value_type)
    return tuple(re.findall(r"\w+", str(native)))


def _arrow_type(name: TypeName, categories: Sequence[Label] | None, is_ordered: bool) -> Native:
    import pyarrow

    if categories is not None:
        is_text = all(isinstance(label, str) for label in categories)
        is_plain = name and ("string" in name[2] or not is_text)
        values = pyarrow.type_for_alias(name[2]) if is_plain else pyarrow.array(categories).type
        return pyarrow.dictionary(name[1] if name else "int32", values, is_ordered)
    if name and re.fullmatch(r"decimal\d+", name[0]):
        return getattr(pyarrow, name[0])(*map(int, name[1:]))
    return pyarrow.type_for_alias(name[0]) if name else None


def _pandas_categories(labels: Sequence[Label], name: str | None = None) -> Native:
    """Categories of this type, such as intervals or dates, from their plain form."""
    import pandas

    dtype = None if name is None else pandas.api.types.pandas_dtype(name)
    if not isinstance(dtype, pandas.IntervalDtype):
        return pandas.Index(labels, dtype)
    ends = zip(*(str(label)[1:-1].split(", ") for label in labels), strict=True)
    left, right = (pandas.Index(own).astype(dtype.subtype) for own in ends)
    return pandas.IntervalIndex.from_arrays(left, right, dtype.closed)


def _arrow_column(entries: Native, native: Native, categories: Sequence[object] | None) -> Native:
    import pyarrow

    if categories is None:
        is_float = native is not None and pyarrow.types.is_floating(native)
        found = pyarrow.array(entries, None if is_float else native)
        return pyarrow.chunked_array([found.cast(native) if is_float else found])
    codes = {label: k for k, label in enumerate(categories)}
    indices = pyarrow.array([codes.get(x) for x in entries], native.index_type)
    labels = pyarrow.array(categories, native.value_type)
    found = pyarrow.DictionaryArray.from_arrays(indices, labels, ordered=native.ordered)
    return pyarrow.chunked_array([found])


def _polars_column(entries: Native, native: Native, categories: Sequence[object] | None) -> Native:
    import polars

    if native == polars.Null:
        native = None
    if categories is not None:
        native = polars.Enum(map(str, categories))
    return polars.Series(entries, dtype=native)


def _pandas_column(entries: Native, native: Native, categories: Sequence[object] | None) -> Native:
    import pandas

    if hasattr(native, "pyarrow_dtype"):
        return pandas.Series(_arrow_column(entries, native.pyarrow_dtype, categories), dtype=native)
    if categories is not None and len(categories) > len(native.categories):
        native = pandas.CategoricalDtype(categories, native.ordered)
    return pandas.Series(entries, dtype=native)
