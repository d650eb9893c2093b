"""Matching by labels: variables by their names, and rows by their index.

A label wins over a position. The labels 0, 1, 2, ... are what pandas gives where it was told none,
so they stand for positions, but only if none of them occurs on the other side.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from jaxvine.data.frames import Native, UserData, is_series

Names = tuple[str, ...] | None
Value = TypeVar("Value")

_INTEGER = re.compile(r"0|-?[1-9][0-9]*")


def checked_names(names: Sequence[object], count: int, argument: str) -> tuple[str, ...]:
    """`count` distinct names, as strings."""
    result = tuple(str(name) for name in names)
    if isinstance(names, str) or len(result) != count:
        raise ValueError(f"{argument} must hold {count} names; got {names!r}.")
    repeated = [name for name, times in Counter(result).items() if times > 1]
    if repeated:
        raise ValueError(f"{argument} has the name {repeated[0]!r} more than once.")
    return result


def column_label(names: Names, column: int) -> str:
    """How messages refer to a column."""
    return f"column {column}" if names is None else f"column {names[column]!r}"


def positions(available: Sequence[str], wanted: Sequence[str], argument: str) -> list[int]:
    """Where each of the wanted names stands."""
    index = {name: k for k, name in enumerate(available)}
    missing = [name for name in wanted if name not in index]
    if missing:
        raise ValueError(f"There is no column {missing[0]!r} in {argument}: {list(available)}.")
    return [index[name] for name in wanted]


def has_integer_labels(names: Names) -> bool:
    """Whether some name is an integer, so that no integer stands for a position."""
    return any(map(_INTEGER.fullmatch, names or ()))


def variable_key(names: Names, column: int) -> int | str:
    """What a public function takes for the variable at this position."""
    return int(column) if names is None else names[column]


def variable_index(variable: object, dim: int, names: Names, argument: str) -> int:
    """The column that a label stands for or, where no label is an integer, a number from 0."""
    is_number = isinstance(variable, int | np.integer) and not isinstance(variable, bool)
    if is_number and not has_integer_labels(names) and variable in range(dim):
        return int(str(variable))
    labels = names or tuple(map(str, range(dim)))
    if (is_number or isinstance(variable, str)) and str(variable) in labels:
        return labels.index(str(variable))
    known = f"numbered from 0 to {dim - 1}" + (f" and named {list(names)}" if names else "")
    if has_integer_labels(names):
        known = f"labelled {list(labels)}, so an integer is a label and no position"
    raise ValueError(f"{argument} has {variable!r}, but the variables are {known}.")


def variable_indices(
    variables: int | str | Iterable[object], dim: int, names: Names, argument: str
) -> list[int]:
    """The distinct columns that one or several names or numbers stand for."""
    items = [variables] if isinstance(variables, str | int | np.integer) else list(variables)
    found = [variable_index(item, dim, names, argument) for item in items]
    if len(set(found)) < len(found):
        raise ValueError(f"{argument} has a variable more than once: {items}.")
    return found


def stand_for_positions(labels: Iterable[object], wanted: Names) -> bool:
    """Whether these are 0, 1, 2, ... in some order, and none of them is among the `wanted`."""
    own = list(labels)
    return set(own) == set(range(len(own))) and not set(map(str, own)) & set(wanted or ())


def matched(
    labels: Sequence[object], wanted: Names, dim: int | None, argument: str
) -> tuple[list[int], Names]:
    """Which of the labelled columns a model takes, in its order, and their names.

    The model has the names `wanted`, or else only a `dim`, or is yet to be made.
    """
    own, numbers = checked_names(labels, len(labels), argument), list(map(str, range(len(labels))))
    if wanted is None:
        is_shuffled = dim == len(own) and set(own) == set(numbers)
        if is_shuffled or list(labels) == list(range(len(own))):
            return positions(own, numbers, argument), None
        return list(range(len(own))), own
    is_unnamed = stand_for_positions(labels, wanted)
    return positions(own, numbers if is_unnamed else wanted, argument), wanted


def in_order(vector: Value, wanted: Names, dim: int | None, argument: str) -> Value:
    """A series with an entry for each variable, in their order; anything else as it is."""
    if not is_series(vector):
        return vector
    return vector.iloc[matched(list(vector.index), wanted, dim, argument)[0]]


def _is_nested(value: object) -> bool:
    """Whether it is a range, data with their covariates, or a list of limits."""
    return isinstance(value, tuple | list) and (len(value) == 2 or any(x is None for x in value))


def row_labels(data: Native) -> Native | None:
    """The index of a pandas object or of cells made from one; of several columns, the first."""
    if isinstance(data, Mapping) or _is_nested(data):
        found = map(row_labels, data.values() if isinstance(data, Mapping) else data)
        return next((index for index in found if index is not None), None)
    if nw.dependencies.is_pandas_like_index(data):
        return data
    index = getattr(data, "index", None)
    return index if nw.dependencies.is_pandas_like_index(index) else None


def rows_among(*arguments: object) -> Native | None:
    """The first `row_labels` of arguments that go by variable, where a series is a single row."""
    return row_labels({k: own for k, own in enumerate(arguments) if not is_series(own)})


def aligned(value: Native, reference: object, argument: str) -> Native:
    """`value` with the rows of `reference`, in their order, if the rows of both have labels."""
    if (wanted := row_labels(reference)) is None or (own := row_labels(value)) is None:
        return value
    if isinstance(value, Mapping):
        return {key: aligned(x, wanted, f"{argument}[{key!r}]") for key, x in value.items()}
    if _is_nested(value):
        return type(value)(aligned(part, wanted, argument) for part in value)
    if own.equals(wanted):
        return value
    advice = "Give both the same index or, to match them by position, pass a NumPy array."
    if not own.is_unique:
        raise ValueError(
            f"{argument} has the row label {own[own.duplicated()][0]} more than once, so its rows "
            f"cannot be matched with those of the other argument. {advice}"
        )
    places = own.get_indexer(wanted) if own.nlevels == wanted.nlevels else np.full(len(wanted), -1)
    if (places >= 0).all():
        return value.take(places) if hasattr(value, "iloc") else value[places]
    is_unlabelled = any(np.array_equal(index, np.arange(len(own))) for index in (own, wanted))
    if is_unlabelled and len(own) == len(wanted) and (places < 0).all():
        return value
    raise ValueError(
        f"{argument} lacks {np.sum(places < 0)} of the {len(wanted)} row labels of the other "
        f"argument, such as {wanted[places < 0][0]}. {advice}"
    )


def aligned_tables(**arguments: UserData) -> list[Native]:
    """Arguments that go by variable, all with the rows of `rows_among`."""
    rows = rows_among(*arguments.values())
    return [x if is_series(x) else aligned(x, rows, name) for name, x in arguments.items()]
