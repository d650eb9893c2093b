"""Named columns: a minimal table, and the one reader of whatever users pass as data."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxvine.data.codings import Coding, Schema, as_frame
from jaxvine.data.frames import (
    Native,
    UserData,
    column_labels,
    in_kind_of,
    is_frame,
    is_series,
    open_frame,
)
from jaxvine.data.labels import Label, plain_label
from jaxvine.data.matching import (
    Names,
    checked_names,
    column_label,
    has_integer_labels,
    in_order,
    matched,
    positions,
    variable_indices,
)
from jaxvine.numerics.host import Numbers


@jax.tree_util.register_pytree_node_class
class Table(NDArrayOperatorsMixin):
    """A matrix with column names, for use without pandas or polars.

    It indexes like a NumPy array, and by name: `table["USD"]`, `table[["USD", "JPY"]]`,
    `table[:500]`. It is a pytree, so it can be an argument of a jitted function.
    If a name is an integer, integers choose columns by name too. Arithmetic gives plain arrays.

    Args:
        values: An array of shape `(rows, columns)`.
        columns: One distinct name for each column.
        levels: For columns that have labels, those of the codes 0, 1, 2, ... Such a column, taken
            alone, gives its labels.
    """

    _schema = Schema()

    def __init__(
        self, values: Any, columns: Sequence[str], levels: Mapping[Any, Sequence[Any]] | None = None
    ) -> None:
        self.values = values if isinstance(values, jax.Array) else np.asarray(values)
        if self.values.ndim != 2:
            raise ValueError(f"values must have two axes; got shape {self.values.shape}.")
        self.columns = checked_names(columns, self.values.shape[1], "columns")
        self._schema = schema_of(levels or {}, len(self.columns), self.columns, "jaxvine")

    @property
    def levels(self) -> dict[str, tuple[Label, ...]]:
        """For each column that has labels, those of its codes."""
        return self._schema.levels(self.columns)

    def tree_flatten(self) -> tuple[tuple[Numbers], tuple[tuple[str, ...], Schema]]:
        return (self.values,), (self.columns, self._schema)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], Schema], leaves: tuple[Numbers]) -> Self:
        table = object.__new__(cls)
        table.values = leaves[0]
        table.columns, table._schema = static
        return table

    def __getattr__(self, name: str) -> Any:
        """Whatever else an array offers, such as `shape` or `mean`."""
        if name.startswith("_") or name in ("values", "aval"):
            raise AttributeError(name)
        return getattr(self.values, name)

    def to_numpy(self) -> np.ndarray:
        """The entries, without names.

        Returns:
            An array of shape `(rows, columns)`, with codes in the place of labels.
        """
        return np.asarray(self.values)

    def to_pandas(self) -> Native:
        """The table as a pandas data frame.

        Returns:
            A `DataFrame` with the same columns, and labels in the place of codes.
        """
        return as_frame(self.to_numpy(), self.columns, self._schema)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Numbers]:
        return iter(self.values)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, Table) for x in options.get("out", ())):
            raise TypeError("A Table cannot be changed in place; write `x = x * 2`.")
        arrays = [x.values if isinstance(x, Table) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, key: Any) -> Any:
        if getattr(key, "ndim", 0) > 1:
            return self.values[key]
        if not isinstance(key, tuple):
            key = (slice(None), key) if _is_named(key) else (key, slice(None))
        if len(key) != 2 or any(part is None or part is Ellipsis for part in key):
            return self.values[key]
        rows, columns = key
        columns = self._by_label(columns)
        chosen = np.arange(len(self.columns))[columns]
        values = self.values[rows, columns if isinstance(columns, slice) else chosen]
        if chosen.ndim == 1 and values.ndim == 2:
            names = checked_names([self.columns[k] for k in chosen], len(chosen), "columns")
            return coded_table(values, names, Schema(tuple(self._schema[k] for k in chosen)))
        if not chosen.ndim and self._schema[chosen].levels and not isinstance(values, jax.Array):
            return self._schema[chosen].entries(values)
        return values

    def _by_label(self, key: Any) -> Any:
        """The positions of the columns that a key names; any other key as it is."""
        is_listed = isinstance(key, list | tuple)
        items = key if is_listed else [key]
        are_numbers = all(
            isinstance(k, int | np.integer) and not isinstance(k, bool) for k in items
        )
        if not (_is_named(key) or (are_numbers and has_integer_labels(self.columns))):
            return key
        found = positions(self.columns, list(map(str, items)), "the table")
        return found if is_listed else found[0]

    def __repr__(self) -> str:
        if not isinstance(self.values, np.ndarray) or self.ndim != 2:
            return f"Table({self.values!r}, columns={self.columns})"
        shown = self.values if len(self) <= 20 else self.values[:5]
        columns = [
            [name, *(map(str, own.entries(x)) if own.levels else (f"{v:.4g}" for v in x))]
            for j, (name, x) in enumerate(zip(self.columns, shown.T, strict=True))
            for own in [self._schema[j]]
        ]
        width = max(10, *(len(text) + 1 for column in columns for text in column))
        lines = ["".join(text.rjust(width) for text in row) for row in zip(*columns, strict=True)]
        return "\n".join([*lines, f"[{len(self)} rows x {len(self.columns)} columns]"])


def _is_named(key: object) -> bool:
    return isinstance(key, str) or (
        isinstance(key, list | tuple) and bool(key) and all(isinstance(k, str) for k in key)
    )


def schema_of(levels: object, dim: int, names: Names, library: str | None = None) -> Schema:
    """The schema that a `levels` argument describes."""
    if not isinstance(levels, Mapping):
        raise TypeError(f"levels must be a dict from columns to lists of labels; got {levels!r}.")
    codings = [Coding()] * dim
    columns = variable_indices(levels, dim, names, "levels")
    for j, labels in zip(columns, levels.values(), strict=True):
        own = tuple(map(plain_label, labels))
        if isinstance(labels, str) or not own or len(set(own)) < len(own):
            raise ValueError(
                f"levels must list distinct labels for {column_label(names, j)}; got {labels!r}."
            )
        codings[j] = Coding("plain", own)
    return Schema(tuple(codings), library=library)


def is_row(data: object, wanted: Names, dim: int | None) -> bool:
    """Whether it is a series that stands for one row. One variable's may be a whole column."""
    if not is_series(data) or not (width := len(wanted) if wanted else dim):
        return False
    return width > 1 or bool(wanted and wanted[0] in map(str, data.index))


def read_table(
    data: UserData, argument: str, wanted: Names = None, dim: int | None = None
) -> tuple[Any, Names]:
    """Split data into a floating-point array and names; see `matched` for the order of columns."""
    if is_frame(data):
        columns, names = frame_columns(data, argument, wanted, dim)
        return _stacked(columns, argument), names
    if isinstance(data, Table):
        order, names = matched(data.columns, wanted, dim, argument)
        is_whole = order == list(range(len(data.columns)))
        values = data.values if is_whole else data.values[..., np.array(order, int)]
        return _floats(values, argument), names
    if is_row(data, wanted, dim):
        data = in_order(data, wanted, dim, argument)
    return _floats(data, argument), wanted


def _floats(data: UserData, argument: str) -> Numbers:
    """A JAX array as it is; else NumPy floats, with NaN for masked entries."""
    if isinstance(data, jax.Array):
        return data
    try:
        values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
        if values.dtype.kind not in "biufO":
            raise ValueError(f"found entries of type {values.dtype}")
        return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(data)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{argument} must be a rectangular array of numbers: {error}.") from None


def frame_columns(
    data: UserData, argument: str, wanted: Names, dim: int | None
) -> tuple[list[nw.Series[Native]], Names]:
    """The columns of a data frame that are `matched`, and their names."""
    order, names = matched(column_labels(data), wanted, dim, argument)
    frame = open_frame(data)
    labels = frame.columns
    return [frame.get_column(labels[k]) for k in order], names


def _stacked(columns: list[nw.Series[Native]], argument: str) -> np.ndarray:
    """Columns of numbers as a matrix, in float32 only if they all have that type."""
    for column in columns:
        if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
            raise TypeError(
                f"{argument} must be numeric, but column {column.name!r} holds {column.dtype}; "
                "leave that column out, or use jaxvine.fit_joint."
            )
    single = all(column.dtype == nw.Float32 for column in columns)
    arrays = [column.cast(nw.Float32 if single else nw.Float64).to_numpy() for column in columns]
    return np.stack(arrays, -1) if arrays else np.empty((0, 0))


def as_table_like(original: Native, values: np.ndarray) -> Native:
    """`values` in the kind of table that `original` is, with its names and index."""
    if isinstance(original, Table):
        return Table(values, original.columns)
    if nw.dependencies.is_pandas_like_dataframe(original):
        return type(original)(values, index=original.index, columns=original.columns)
    if is_frame(original):
        frame = open_frame(original)
        columns = dict(zip(frame.columns, values.T, strict=True))
        return in_kind_of(original, nw.from_dict(columns, backend=frame.implementation))
    return values


def coded_table(values: Numbers, columns: tuple[str, ...], schema: Schema) -> Table:
    """A table whose numbers stand for what `schema` says, without any library's data types."""
    codings = tuple(coding._replace(type_name=()) for coding in schema.codings)
    return Table.tree_unflatten((columns, Schema(codings, library="jaxvine")), (values,))
