"""How the columns of a table become numbers, and numbers become such a table again."""

import dataclasses
import importlib.util
import numbers
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxvine.data.grids import Grid

Storage = Literal["float", "integer", "boolean", "plain", "category", "ordered"]
UNKNOWN = -1.0
"""The code of a label that a model does not know."""


class Coding(NamedTuple):
    """What the numbers of one column stand for.

    Attributes:
        storage: Its data type; `"plain"` is that of its labels, such as text.
        levels: If it has labels, that of the codes 0, 1, 2, ...
        categories: The same labels, in the order that its categorical type has.
        grid: What its values were rounded to.
        is_guessed: Whether it is discrete only because its values looked so.
    """

    storage: Storage = "float"
    levels: tuple[Any, ...] | None = None
    categories: tuple[Any, ...] | None = None
    grid: Grid | None = None
    is_guessed: bool = False

    def codes(self, entries: Any) -> Any:
        """Labels as codes, and gaps as NaN. In a column of text, numbers are codes already."""
        labels = np.asarray(entries)
        are_words = all(isinstance(level, str) for level in self.levels or ())
        if self.levels is None or (are_words and labels.dtype.kind in "iuf"):
            return entries
        known: dict[Any, float] = {str(level): k for k, level in enumerate(self.levels)}
        known |= {level: k for k, level in enumerate(self.levels)}
        flat = [
            np.nan if is_gap(label) else known.get(plain_label(label), UNKNOWN)
            for label in np.asarray(entries, object).ravel().tolist()
        ]
        return np.array(flat, np.float64).reshape(labels.shape)

    def entries(self, values: Any) -> np.ndarray:
        """The inverse of `codes`, in the column's data type as far as NumPy has it."""
        if self.levels is not None:
            labels = np.array([*self.levels, None], object)
            return labels[np.where(np.isnan(values), -1, values).astype(int)]
        is_whole = bool((values == np.round(values)).all() and (abs(values) < 2**63).all())
        if self.storage == "boolean" and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        return values.astype(np.int64) if self.storage == "integer" and is_whole else values


@dataclasses.dataclass(frozen=True)
class Schema:
    """What it takes to give draws as a table like the one that a model was fitted to.

    Attributes:
        codings: One for each column, or none if all hold plain numbers.
        is_numbered: Whether the names stand for integers, as pandas allows.
        library: `"pandas"`, `"polars"`, `"pyarrow"`, `"jaxvine"` or `"numpy"`, if it is known.
    """

    codings: tuple[Coding, ...] = ()
    is_numbered: bool = False
    library: str | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        is_plain = all(coding == Coding() for coding in self.codings)
        object.__setattr__(self, "codings", () if is_plain else tuple(self.codings))

    def __getitem__(self, column: int) -> Coding:
        return self.codings[column] if self.codings else Coding()

    def entries(self, values: Any) -> list[Any]:
        """The columns of a matrix, with labels in the place of their codes."""
        return [self[j].entries(x) if self[j].levels else x for j, x in enumerate(values.T)]

    def levels(self, names: Sequence[Any]) -> dict[Any, tuple[Any, ...]]:
        """The labels of each column that has some, by its name."""
        columns = zip(names, self.codings, strict=False)
        return {name: coding.levels for name, coding in columns if coding.levels}

    def having(self, codings: Sequence[Coding]) -> "Schema":
        """The same kind of table with these columns."""
        return dataclasses.replace(self, codings=tuple(codings))


def is_gap(label: Any) -> bool:
    """Whether an entry is `None`, NaN or pandas' `NA`."""
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def plain_label(label: Any) -> Any:
    """A label that a file can hold: a number or Boolean as it is, and anything else as text."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if type(label) in (bool, int, float, str) else str(label)


def sorted_levels(labels: Any) -> tuple[Any, ...]:
    """The distinct labels; numbers come before text."""
    found = {plain_label(label) for label in labels if not is_gap(label)}
    return tuple(sorted(found, key=lambda label: (isinstance(label, str), label)))


def of_array(entries: np.ndarray) -> tuple[np.ndarray, Coding] | None:
    """A vector and its coding, if it holds numbers, Booleans or text. Labels stay as they are."""
    if entries.dtype.kind in "OU":
        present = [entry for entry in entries.tolist() if not is_gap(entry)]
        if any(isinstance(entry, str) for entry in present):
            return entries, Coding("plain", sorted_levels(present))
        if not all(isinstance(entry, numbers.Number | np.bool_) for entry in present):
            return None
        kind = np.array(present).dtype.kind
        if len(present) == len(entries) and kind in "iu":
            return of_array(np.array(present))
        entries = np.array([np.nan if is_gap(x) else x for x in entries.tolist()], np.float64)
    elif (kind := entries.dtype.kind) not in "biuf":
        return None
    if entries.dtype.kind in "iu" and np.abs(entries).max(initial=0) > 2**53:
        levels = np.unique(entries)
        if len(np.unique(levels.astype(float))) < len(levels) <= len(entries) / 2:
            return entries, Coding("plain", tuple(levels.tolist()))  # codes too long for a float
    storages: dict[str, Storage] = {"b": "boolean", "i": "integer", "u": "integer"}
    return entries, Coding(storages.get(kind, "float"))


def of_series(column: nw.Series[Any]) -> tuple[np.ndarray, Coding] | None:
    """`of_array` for a column of a data frame."""
    dtype = column.dtype
    if dtype.is_numeric() and not dtype.is_integer():
        return column.cast(nw.Float64).to_numpy(), Coding()
    if (dtype.is_integer() or dtype == nw.Boolean) and not column.null_count():
        return of_array(column.to_numpy())
    if dtype.is_temporal() or dtype.is_nested():
        return None
    entries = np.fromiter(column.to_list(), object, len(column))
    if dtype not in (nw.Categorical, nw.Enum):
        return of_array(entries)
    if dtype == nw.Enum or column.implementation.is_pandas_like():
        levels = tuple(map(plain_label, column.cat.get_categories().to_list()))
    else:  # polars shares one list of categories among all its columns
        levels = sorted_levels(entries)
    return entries, Coding("ordered" if dtype == nw.Enum else "category", levels, levels)


def as_frame(values: np.ndarray, names: Sequence[str] | None, schema: Schema) -> Any:
    """A matrix of codes and numbers as a data frame of the schema's library."""
    codings = [schema[j] for j in range(values.shape[1])]
    columns = [coding.entries(column) for coding, column in zip(codings, values.T, strict=True)]
    if schema.library in ("polars", "pyarrow"):
        lists = (x.tolist() if x.dtype == object else x for x in columns)
        backend: Any = schema.library
        frame = nw.from_dict(dict(zip(names or (), lists, strict=True)), backend=backend)
        for name, coding in zip(names or (), codings, strict=True):
            if coding.categories and all(isinstance(label, str) for label in coding.categories):
                is_enum = coding.storage == "ordered" and schema.library == "polars"
                dtype = nw.Enum(coding.categories) if is_enum else nw.Categorical
                frame = frame.with_columns(nw.col(name).cast(dtype))
        return frame.to_native()
    import pandas

    def typed(entries: np.ndarray, coding: Coding) -> Any:
        if coding.categories is None:
            return entries.tolist() if entries.dtype == object else entries
        return pandas.Categorical(entries, coding.categories, coding.storage == "ordered")

    labels = (
        range(len(columns)) if names is None else map(int, names) if schema.is_numbered else names
    )
    return pandas.DataFrame(dict(zip(labels, map(typed, columns, codings), strict=True)))


def is_installed(library: str | None) -> bool:
    """Whether a library of data frames can be imported."""
    return library in ("pandas", "polars", "pyarrow") and bool(importlib.util.find_spec(library))
