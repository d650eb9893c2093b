"""How the columns of a table become numbers, and numbers become such a table again."""

import dataclasses
import numbers
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from typing import Literal, NamedTuple, TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from jaxvine.data.data_types import DataType, TypeName
from jaxvine.data.frames import Native, UserData
from jaxvine.data.grids import Grid
from jaxvine.data.labels import (
    UNKNOWN,
    Label,
    canonical,
    distinct,
    is_gap,
    plain_label,
    sorted_levels,
)

Storage = Literal["float", "integer", "boolean", "plain", "category", "ordered"]
Name = TypeVar("Name", bound=int | str)
_DECIMAL_OBJECTS = "object", "Decimal"


class Coding(NamedTuple):
    """What the numbers of one column stand for.

    Attributes:
        storage: Its data type; `"plain"` is that of its labels, such as text.
        levels: If it has labels, that of the codes 0, 1, 2, ...
        categories: The same labels, in the order that its categorical type has.
        grid: What its values were rounded to.
        is_guessed: Whether it is discrete only because its values looked so.
        type_name: The exact data type, in the library of its table.
    """

    storage: Storage = "float"
    levels: tuple[Label, ...] | None = None
    categories: tuple[Label, ...] | None = None
    grid: Grid | None = None
    is_guessed: bool = False
    type_name: TypeName = ()

    @property
    def words(self) -> list[str]:
        """The levels that are text."""
        return [level for level in self.levels or () if isinstance(level, str)]

    def codes(self, entries: UserData) -> Native:
        """Labels as codes, and gaps as NaN.

        In a column of text, numbers are codes already, but an integer is the label that spells it.
        """
        if self.levels is None:
            return entries
        labels, numbered = np.asarray(entries), list(enumerate(self.levels))
        spelt = {int(k): code for code, k in numbered if str(k).removeprefix("-").isdecimal()}
        if len(self.words) == len(self.levels) and labels.dtype.kind in ("f" if spelt else "iuf"):
            return entries
        known: dict[Label, float] = {canonical(str(label)): code for code, label in numbered}
        known |= spelt | {label: code for code, label in numbered}
        code_of = cache(lambda label: known.get(label, known.get(canonical(label), UNKNOWN)))
        flat = [
            np.nan if is_gap(label) else code_of(plain_label(label))
            for label in np.asarray(entries, object).ravel().tolist()
        ]
        return np.array(flat, np.float64).reshape(labels.shape)

    def entries(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `codes`, in the column's data type as far as NumPy has it."""
        if self.levels is not None:
            labels = np.array([*self.levels, None], object)
            return labels[np.where(np.isnan(values), -1, values).astype(int)]
        is_whole = bool((values == np.round(values)).all() and (abs(values) < 2**63).all())
        if self.storage == "boolean" and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if self.type_name == _DECIMAL_OBJECTS:
            return np.array([Decimal(repr(x)) for x in values.tolist()], object)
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

    def entries(self, values: np.ndarray) -> list[np.ndarray]:
        """The columns of a matrix, with labels in the place of their codes."""
        return [self[j].entries(x) if self[j].levels else x for j, x in enumerate(values.T)]

    def levels(self, names: Sequence[Name]) -> dict[Name, tuple[Label, ...]]:
        """The labels of each column that has some, by its name."""
        columns = zip(names, self.codings, strict=False)
        return {name: coding.levels for name, coding in columns if coding.levels}

    def having(self, codings: Sequence[Coding]) -> "Schema":
        """The same kind of table with these columns."""
        return dataclasses.replace(self, codings=tuple(codings))


def of_array(entries: np.ndarray) -> tuple[np.ndarray, Coding] | None:
    """One variable's entries and their coding, if they are numbers, Booleans or text."""
    if entries.dtype.kind in "OUT":
        present = [entry for entry in entries.ravel().tolist() if not is_gap(entry)]
        if any(isinstance(entry, str) for entry in present):
            return entries, Coding("plain", sorted_levels(present))
        if not all(isinstance(entry, numbers.Number | np.bool_) for entry in present):
            return None
        kind = np.array(present).dtype.kind
        if len(present) == entries.size and kind in "iu":
            return of_array(np.reshape(present, entries.shape))
        flat = [np.nan if is_gap(entry) else entry for entry in entries.ravel().tolist()]
        entries = np.array(flat, np.float64).reshape(entries.shape)
    elif (kind := entries.dtype.kind) not in "biuf":
        return None
    if entries.dtype.kind in "iu" and np.abs(entries).max(initial=0) > 2**53:
        levels = np.unique(entries)
        if len(np.unique(levels.astype(float))) < len(levels) <= entries.size / 2:
            return entries, Coding("plain", tuple(levels.tolist()))  # codes too long for a float
    storages: dict[str, Storage] = {"b": "boolean", "i": "integer", "u": "integer"}
    return entries, Coding(storages.get(kind, "float"))


def entries_of(column: nw.Series[Native]) -> np.ndarray:
    """The entries of a data frame's column, as Python's objects."""
    return np.fromiter(column.to_list(), object, len(column))


def of_series(column: nw.Series[Native]) -> tuple[np.ndarray, Coding] | None:
    """The entries of a data frame's column and their coding, unless they are times or nested."""
    dtype = column.dtype
    if dtype.is_temporal() or dtype.is_nested():
        return None
    data_type = DataType.of(column)
    found: tuple[np.ndarray, Coding] | None
    if dtype.is_numeric() and not dtype.is_integer():
        found = column.cast(nw.Float64).to_numpy(), Coding()
    elif (dtype.is_integer() or dtype == nw.Boolean) and not column.null_count():
        found = of_array(column.to_numpy())
    elif data_type.categories is not None or dtype == nw.Categorical:
        entries, listed = entries_of(column), data_type.categories
        categories = sorted_levels(entries) if listed is None else tuple(map(plain_label, listed))
        storage: Storage = "ordered" if data_type.is_ordered else "category"
        found = entries, Coding(storage, distinct(categories), categories)
    else:
        found = of_array(entries := entries_of(column))
        if found and not found[1].levels and any(isinstance(x, Decimal) for x in entries):
            return found[0], Coding(type_name=_DECIMAL_OBJECTS)
    return found and (found[0], found[1]._replace(type_name=data_type.name))


def as_frame(values: np.ndarray, names: Sequence[str] | None, schema: Schema) -> Native:
    """A matrix of codes and numbers as a data frame of the schema's library, or of pandas."""
    library: Native = schema.library if schema.library in ("polars", "pyarrow") else "pandas"
    labels: Sequence[int | str] = names or range(values.shape[1])
    columns: dict[Native, Native] = {}
    for j, name in enumerate(labels):
        own = schema[j]
        entries = own.entries(values[:, j])
        data_type = DataType.named(library, own.type_name, own.categories, own.storage == "ordered")
        column = data_type.column(entries.tolist() if entries.dtype == object else entries)
        columns[int(name) if schema.is_numbered else name] = column
    return nw.from_dict(columns, backend=library).to_native()
